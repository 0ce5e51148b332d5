"""What a hook does to the model's own components is honoured, or refused by name."""

import numpy as np
import pyomo.environ as pyo
import pytest
from checks import add_generator, assert_parts_sum, prices, series, short_feeder
from numpy.testing import assert_allclose

import pp_dlmp as dlmp

PRICES = [[40, 50, 140, 90], [40, -50, 140, 90]]  # the second day needs the exact model


def cleared(hook, price=PRICES[0], **options):
    net = short_feeder(price)
    dlmp.set_limits(net)
    dlmp.create_battery(net, 2, 0.2, 0.5, soc_percent=50)
    add_generator(net, 2, 1.5, 200)
    net.poly_cost["cp2_eur_per_mw2"] = 10.0
    return net, dlmp.run_market(net, hook=hook, **options)


def constraint(rule):
    return lambda model: model.add_component("rule", pyo.Constraint(expr=rule(model)))


def flow(model):
    return model.grid.p[model.grid.branch_of["line", 0], 2]


def voltage(model):
    return model.grid.v2[model.grid.node_of_bus[2], 2]


def set_domain(model):
    model.grid.p[0, 2].domain = pyo.NonPositiveReals


@pytest.mark.parametrize("price", PRICES)
@pytest.mark.parametrize(
    ("edit", "rule"),
    [
        (lambda m: flow(m).setub(0.5), lambda m: flow(m) <= 0.5),
        (lambda m: flow(m).fix(0.5), lambda m: flow(m) == 0.5),
        (set_domain, lambda m: m.grid.p[0, 2] <= 0),
        (lambda m: voltage(m).setlb(0.99), lambda m: voltage(m) >= 0.99),
        (lambda m: m.grid.i2[0, 2].setub(0.25), lambda m: m.grid.i2[0, 2] <= 0.25),
    ],
)
def test_a_bound_on_the_grid_has_the_price_parts_of_its_constraint(edit, rule, price):
    (net, result), (expected, _) = cleared(edit, price), cleared(constraint(rule), price)
    assert_parts_sum(net)
    congestion = prices(net, "lam_p_congestion")
    assert congestion[2, 2] > 10
    assert_allclose(congestion, prices(expected, "lam_p_congestion"), atol=0.01)
    operator = result.settlement.loc["operator"]
    assert operator.iloc[-5:].sum() == pytest.approx(operator["surplus"], abs=1e-3)


@pytest.mark.parametrize("price", PRICES)
@pytest.mark.parametrize(
    "hook",
    [
        lambda m: m.battery.charge[0, 2].fix(0.1),
        lambda m: m.battery.charge[0, 2].setlb(0.1),
        constraint(lambda m: m.battery.charge[0, 2] >= 0.1),
        constraint(lambda m: m.battery.charge[0, 2] + 0.01 * m.sgen.q[0, 2] >= 0.1),
    ],
)
def test_a_charge_that_the_hook_asks_for_is_not_overruled(hook, price):
    net, _ = cleared(hook, price)
    assert series(net, "res_storage", "p_mw")[2, 0] == pytest.approx(0.1, abs=1e-6)


def test_a_least_throughput_is_met_without_burning_energy():
    net, _ = cleared(constraint(lambda m: sum(m.battery.charge[0, :]) >= 0.38), [90, 90, 90, 90])
    assert series(net, "res_storage", "p_mw").clip(0).sum() == pytest.approx(0.38, abs=1e-6)


def test_an_unfixed_variable_keeps_the_nets_limits():
    net, _ = cleared(lambda m: m.battery.e[0, 3].unfix())
    assert series(net, "res_storage", "e_mwh")[3, 0] == pytest.approx(0, abs=1e-6)
    net, _ = cleared(lambda m: m.grid.v2.unfix())
    assert_allclose(prices(net, "vm_pu")[:, 0], 1.1, atol=1e-4)
    with pytest.warns(dlmp.MarketWarning, match="storage.max_q_mvar, index 0: .* equal limits"):
        net, _ = cleared(lambda m: m.battery.q.unfix())
    assert_allclose(series(net, "res_storage", "q_mvar"), 0, atol=1e-7)


def references(model):
    model.power = pyo.Reference(model.battery.p[0, :])
    model.rows = pyo.Reference(model.battery.e_max[0, :])
    model.again = pyo.Reference(model.sgen)


def fixed_factor(model):
    model.factor = pyo.Var()
    model.factor.fix(3.0)
    model.cost.expr += model.factor * model.battery.p[0, 2] - 3 * model.battery.p[0, 2]


def new_objective(model):
    model.cost.deactivate()
    model.goal = pyo.Objective(expr=model.cost.expr)


@pytest.mark.parametrize(
    "hook",
    [
        references,
        fixed_factor,
        new_objective,
        lambda m: m.battery.e_max.__delitem__((0, 0)),
        lambda m: m.grid.bus_vm_max.clear(),
        lambda m: m.grid.del_component("bus_vm_min"),
    ],
)
def test_an_edit_that_changes_nothing_clears_as_without_it(hook):
    (net, result), (expected, plain) = cleared(hook), cleared(None)
    assert_allclose(prices(net), prices(expected), rtol=1e-5)
    assert result.binding_limits["step"].tolist() == plain.binding_limits["step"].tolist()


@pytest.mark.parametrize(
    ("hook", "most_mwh"),
    [
        (lambda m: m.battery.e_max.__delitem__((0, 1)), 0.63),
        (lambda m: m.battery.e_max[0, 1].set_value(m.battery.e[0, 1] <= 0.55), 0.55),
    ],
)
def test_a_participants_row_can_be_deleted_or_rewritten(hook, most_mwh):
    net, _ = cleared(hook)
    assert series(net, "res_storage", "e_mwh").max() == pytest.approx(most_mwh, abs=1e-6)


def integer(model):
    model.sgen.p[0, 2].domain = pyo.Integers


def both_ways(model):
    model.battery.charge[0, 1].setlb(0.1)
    model.battery.discharge[0, 1].setlb(0.1)


def empty_parameter(model):
    model.limit = pyo.Param(mutable=True)
    model.rule = pyo.Constraint(expr=model.limit * flow(model) <= 1)


def lifts_a_binding_limit(model):
    model.grid.bus_vm_max.deactivate()
    model.grid.v2[0, 0].unfix()
    model.grid.v2[0, 0].setub(1.5)
    model.grid.v2[0, 0].fix(1.4)


@pytest.mark.parametrize(
    ("hook", "message"),
    [
        (integer, "sgen.p is an integer variable"),
        (both_ways, r"battery.charge\[0,1\] and battery.discharge\[0,1\]"),
        (empty_parameter, "rule cannot be worked out"),
        (lifts_a_binding_limit, "bus.max_vm_pu, .* lifts this limit in grid.bus_vm_max"),
        (lambda m: m.battery.e[0, 3].setub(0.1), r"battery.e\[0,3\] .* fixed at 0.25"),
        (lambda m: m.sgen.p[0, 0].fix(), r"fixes sgen.p\[0,0\] at None"),
        (lambda m: m.grid.balance_p.__delitem__((1, 0)), "rows of grid.balance_p"),
        (lambda m: m.grid.deactivate(), "rows of grid"),
        (lambda m: m.del_component("battery"), "deletes the variable battery"),
        (lambda m: m.ev_pool.p, "AttributeError.* battery, ext_grid"),
        (lambda m: m.battery.p[7, 0], "KeyError"),
        (constraint(lambda m: np.nan * flow(m) <= 1), "rule holds a NaN"),
        ("cap", "hook is a str"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(hook, message):
    with pytest.raises(dlmp.InputError, match=message):
        cleared(hook)


def test_an_error_class_of_the_users_own_passes_through():
    class Enough(Exception):
        pass

    def hook(_):
        raise Enough

    with pytest.raises(Enough):
        cleared(hook)


def test_a_constraint_that_is_only_returned_is_named():
    with pytest.warns(dlmp.MarketWarning, match="returns has no effect"):
        cleared(lambda m: flow(m) <= 0.5)


def test_a_solver_of_pyomos_new_interface_gives_the_same_prices():
    import pyomo_pounce  # noqa: F401 (registers the solver)
    from pyomo.contrib.solver.common.factory import SolverFactory

    net, _ = cleared(None, solver=SolverFactory("pounce"))
    assert_allclose(prices(net), prices(cleared(None)[0]), rtol=1e-4)
