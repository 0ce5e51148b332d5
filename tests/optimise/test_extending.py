"""Hooks, other solvers and new kinds of participant; and the bridge that they all rest on."""

import numpy as np
import pandapower as pp
import pyomo.environ as pyo
import pytest
import reference_days
from checks import (
    add_generator,
    assert_parts_sum,
    copper_plate,
    price_error,
    prices,
    series,
    short_feeder,
)
from numpy.testing import assert_allclose
from random_nets import random_net

import pp_dlmp as dlmp
from pp_dlmp._inputs.tables.reader import Column
from pp_dlmp._market.model import build_market_model
from pp_dlmp._market.reading import read_market
from pp_dlmp._optimise.blocks import write_out
from pp_dlmp._optimise.expressions import squares
from pp_dlmp._optimise.solvers.compiler import Compiled
from pp_dlmp._optimise.solvers.deadline import Deadline
from pp_dlmp._optimise.solvers.external import find_solver
from pp_dlmp._optimise.solvers.solving import solve_convex, solve_nonlinear
from pp_dlmp._participants.base import MAX_P, MIN_P, Offer, Participants


def two_generators():
    net = copper_plate([100.0], load_mw=10.0)
    add_generator(net, 0, 5.0, 70)
    add_generator(net, 0, 5.0, 60)
    return net


def ruled_by(rule):
    def hook(model):
        model.rule = pyo.Constraint(expr=rule(model.sgen.p[0, 0], model.sgen.p[1, 0], model))

    return hook


def within_cone(a, b, model):
    model.radius = pyo.Var(bounds=(0, 5))
    return a**2 + b**2 <= model.radius**2


@pytest.mark.parametrize(
    ("rule", "dispatch"),
    [
        (lambda a, b, _: a + 2 * b <= 7, [5, 1]),
        (lambda a, b, _: pyo.inequality(1, (a + b) / 2, 3), [1, 5]),
        (lambda a, b, _: a**2 + b**2 <= 25, [3, 4]),
        (lambda a, b, _: 1 - (a - 1) ** 2 - (b - 1) ** 2 >= 0, [1.6, 1.8]),
        (lambda a, b, _: (a + b) ** 2 <= 36, [1, 5]),
        (within_cone, [3, 4]),
    ],
)
def test_a_hook_adds_linear_and_convex_constraints(rule, dispatch):
    net = two_generators()
    dlmp.run_market(net, hook=ruled_by(rule))
    assert_allclose(net.res_sgen["p_mw"], dispatch, atol=1e-3)


@pytest.mark.parametrize("exact", [False, True])
def test_a_hook_sees_the_very_model_that_the_bridge_solves(exact):
    model = build_market_model(read_market(random_net(3, loops=2))[0], exact=exact, screen=False)
    direct = Compiled(model).constraints()
    write_out(model)
    written = Compiled(model).constraints()
    x = np.random.default_rng(0).normal(size=len(direct.x_lower))
    assert len(model.grid.current) == len(model.grid.p) > 0
    for side in ("lower", "upper"):
        ours, theirs = (rows.values(x) - getattr(rows, side) for rows in (direct, written))
        assert_allclose(ours, theirs, atol=1e-9)


def test_a_hooks_cost_counts_in_welfare_and_settlement():
    def hook(model):
        model.cost.expr += 10 * (model.sgen.p[0, 0] + model.sgen.p[1, 0]) ** 2

    result = dlmp.run_market(two_generators(), hook=hook)
    assert result.welfare == pytest.approx(-(800 + 120 + 40))
    assert result.settlement["surplus"].sum() == pytest.approx(result.welfare)


@pytest.mark.parametrize("price", [50.0, -50.0])
def test_a_hooks_limit_on_the_grid_shows_as_congestion(price):
    def hook(model):
        model.cap = pyo.Constraint(expr=model.grid.p[model.grid.branch_of["line", 1], 0] <= 1.5)

    net = short_feeder([price])
    dlmp.set_limits(net)
    dlmp.create_load_aggregator(net, 2, 5.0, 200, 100)
    dlmp.run_market(net, hook=hook)
    assert net.res_line.at[1, "p_from_mw"] == pytest.approx(1.5, abs=1e-6)
    assert net.res_bus.at[2, "lam_p_congestion"] > 90
    assert_parts_sum(net)


def with_integer(a, _, model):
    model.on = pyo.Var(within=pyo.Binary)
    return a <= 5 * model.on


@pytest.mark.parametrize(
    ("hook", "message"),
    [
        (ruled_by(lambda a, b, _: pyo.exp(a) <= 3), "rule is neither linear nor quadratic"),
        (ruled_by(lambda a, b, _: a * b <= 3), "rule is not convex"),
        (ruled_by(lambda a, b, _: a**2 == 3), "rule is not convex"),
        (ruled_by(lambda a, b, _: a**2 >= 3), "rule is not convex"),
        (ruled_by(with_integer), "on is an integer variable"),
        (lambda m: m.cost.set_value(m.cost.expr - m.sgen.p[0, 0] ** 2), "cost is not convex"),
        (lambda m: m.add_component("s", pyo.SOSConstraint(var=m.sgen.p, sos=1)), "SOSConstraint"),
        (lambda m: m.add_component("other", pyo.Objective(expr=m.sgen.p[0, 0])), "one minimised"),
    ],
)
def test_what_the_bridge_cannot_translate_is_an_error(hook, message):
    with pytest.raises(dlmp.InputError, match=message):
        dlmp.run_market(two_generators(), hook=hook)


@pytest.mark.parametrize("solve", [solve_convex, solve_nonlinear])
def test_the_bridges_multipliers_by_hand(solve):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(4), initialize=1.0)
    x = model.x
    model.cost = pyo.Objective(expr=-3 * x[0] - 4 * x[1] + x[2] ** 2 + 5 * x[3])
    model.disc = pyo.Constraint(expr=x[0] ** 2 + x[1] ** 2 <= 25)
    model.level = pyo.Constraint(expr=x[2] == 3)
    model.floor = pyo.Constraint(expr=2 * x[3] >= 4)
    solution = solve(Compiled(model), Deadline())
    found = [solution.multipliers(row)[0] for row in (model.disc, model.level, model.floor)]
    assert_allclose([solution.cost, *found], [-6, 0.5, -6, -2.5], rtol=1e-5)


@pytest.mark.parametrize("option", ["solver", "nlp_solver"])
def test_another_pyomo_solver_can_be_named(option):
    net = reference_days.overvoltage()
    assert dlmp.run_market(net, **{option: "pounce"}).ac_check.passed
    assert price_error(net, reference_days.expected_prices("overvoltage")) < 1e-3


class Tampering:
    """A solver whose duals are changed on their way back."""

    def __init__(self, factor):
        self.factor = factor

    def solve(self, model, **options):
        report = find_solver("pounce").solve(model, **options)
        rows = report.solution(0).constraint
        for name in list(rows):
            if self.factor:
                rows[name]["Dual"] *= self.factor
            else:
                del rows[name]
        return report


def test_a_named_solvers_duals_are_checked():
    net = short_feeder([50, 60])
    dlmp.run_market(net, solver=Tampering(-1))
    assert_allclose(prices(net)[:, 0], [50, 60], rtol=1e-5)
    for factor, message in ((0, "no duals"), (2, "neither sign")):
        with pytest.raises(dlmp.SolverError, match=message):
            dlmp.run_market(net, solver=Tampering(factor))
    with pytest.raises(dlmp.InputError, match="cannot run the solver 'nonesuch'"):
        dlmp.run_market(net, solver="nonesuch")


@pytest.mark.parametrize("method", ["central", "admm"])
def test_a_new_kind_needs_one_class_and_nothing_else(method, monkeypatch):
    monkeypatch.setattr(Participants, "registry", dict(Participants.registry))

    class Thermostats(Participants):
        name, table = "thermostat", "load"
        columns = (MIN_P, MAX_P, Column("wanted_mw"))

        def formulate(self, block):
            p = self.bounded_power(block)
            return Offer(p, squares(50.0, p - self["wanted_mw"]))

    net = copper_plate([20, 60])
    pp.create_load(
        net,
        0,
        0.0,
        controllable=True,
        dlmp_kind="thermostat",
        wanted_mw=1.0,
        min_q_mvar=0,
        max_q_mvar=0,
    )
    result = dlmp.run_market(net, method=method)
    assert_allclose(series(net, "res_load", "p_mw")[:, 1], [0.8, 0.4], atol=1e-3)
    assert result.settlement.at["load 1", "cost"] == pytest.approx(2 + 18, abs=0.05)
    assert np.isfinite(dlmp.compare_tariffs(net).table["welfare"]).all()
