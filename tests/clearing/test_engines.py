"""The condensed engine against the reference days, the full engine and runpp."""

import copy
import pickle

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
import reference_days
from checks import (
    PARTS,
    add_generator,
    assert_parts_sum,
    assert_physical,
    copper_plate,
    first,
    price_error,
    prices,
    quietly,
    short_feeder,
)
from random_nets import random_day

import pp_dlmp as dlmp
from pp_dlmp._clearing import bounds, engines
from pp_dlmp._optimise.solvers import interior


def condensed(net, **options):
    result = dlmp.run_market(net, engine="condensed", **options)
    assert result.engine == "condensed"
    return result


def long_feeder(price, buses=60):
    net = pp.create_empty_network()
    pp.create_buses(net, buses, 20.0, min_vm_pu=0.9, max_vm_pu=1.03)
    pp.create_ext_grid(net, 0)
    children = np.arange(1, buses)
    pp.create_lines(net, children - 1, children, 0.4, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_loads(net, children, 0.04, 0.01)
    dlmp.set_horizon(net, len(price))
    dlmp.set_grid_tariff(net, 0, price)
    dlmp.create_battery(net, buses - 1, 0.3, 0.6)
    return net


@pytest.mark.parametrize("build", reference_days.CASES, ids=lambda build: build.__name__)
def test_the_reference_days_have_their_prices_and_their_route(build):
    net, name = build(), build.__name__
    result = condensed(net)
    assert price_error(net, reference_days.expected_prices(name)) < 1e-5
    assert result.welfare == pytest.approx(reference_days.expected_welfare(name), rel=1e-6)
    is_exact = name in ("pooled", "vehicles", "congested")
    assert result.exactness.route == ("socp" if is_exact else "repaired")
    assert len(result.exactness.failures) > 0 or is_exact
    assert_parts_sum(net)


@pytest.mark.parametrize("seed", first(4, [0, 1, 2, 5, 7, 9, 11, 13, 17, 18, 20, 21]))
def test_both_engines_clear_a_random_day_alike(seed):
    net, options = random_day(seed), {"branch_limits": "mva" if seed % 4 == 1 else "current"}
    whole = copy.deepcopy(net)
    full, result = dlmp.run_market(whole, engine="full", **options), condensed(net, **options)

    assert result.welfare == pytest.approx(full.welfare, rel=1e-5)
    assert price_error(net, prices(whole)) < 1e-3
    for part in PARTS:
        column = f"lam_p_{part}"
        np.testing.assert_allclose(prices(net, column), prices(whole, column), atol=0.1)
    assert result.exactness.route == "repaired" or full.exactness.gap < 1e-4
    assert_physical(net, steps=[0])


def test_the_same_limits_bind_at_the_same_shadow_prices():
    full, result = (
        dlmp.run_market(reference_days.congested(), engine=engine).binding_limits
        for engine in ("full", "condensed")
    )
    grids = [own[own["kind"] != "energy"].reset_index(drop=True) for own in (full, result)]
    pd.testing.assert_frame_equal(*grids, rtol=1e-3)


@pytest.mark.parametrize("price", [[0.0] * 4, [0, 50, 0, -30], [-40, -60, -20, -50]])
def test_linear_offers_against_a_voltage_limit_settle(price):
    net = long_feeder(price)
    for bus in (30, 45, 46, 59):
        add_generator(net, bus, 2.5, -70.0)
    full = dlmp.run_market(copy.deepcopy(net), engine="full")
    result = condensed(net)
    assert "voltage" in set(result.binding_limits["kind"])
    assert result.welfare == pytest.approx(full.welfare, rel=1e-4)


def test_one_bus_needs_no_grid():
    net = copper_plate([40, 140])
    dlmp.create_battery(net, 0, 1, 1, charge_efficiency=1, discharge_efficiency=1)
    assert condensed(net).welfare == pytest.approx(-80)


def test_tap_profiles_give_each_step_its_own_admittances():
    net = pn.create_cigre_network_mv()
    net.trafo[["tap_side", "tap_changer_type"]] = "hv", "Ratio"
    net.trafo[["tap_neutral", "tap_pos", "tap_step_percent"]] = 0.0, 0.0, 1.5
    dlmp.set_horizon(net, 3)
    dlmp.set_grid_tariff(net, 0, [40, 90, 60])
    dlmp.set_profile(net, "trafo", "tap_pos", pd.DataFrame({0: [-2, 0, -2]}))
    dlmp.create_battery(net, 6, 0.5, 1, max_s_mva=0.6)
    whole = copy.deepcopy(net)
    assert condensed(net).welfare == pytest.approx(dlmp.run_market(whole).welfare, rel=1e-7)
    assert price_error(net, prices(whole)) < 1e-5


def test_auto_takes_the_condensed_engine_for_large_grids_without_a_hook():
    net = long_feeder([40, 90])
    assert dlmp.run_market(net).engine == "condensed"
    assert dlmp.run_market(net, hook=lambda _: None).engine == "full"
    assert dlmp.run_market(short_feeder([40, 90])).engine == "full"


@pytest.mark.parametrize(
    ("batteries", "night_price", "engine"),
    [(7, 30, "full"), (11, 30, "condensed"), (1, -30, "condensed")],
)
def test_auto_weighs_the_participants_and_prices_of_a_long_day(batteries, night_price, engine):
    net = short_feeder(np.linspace(night_price, 90, 96), 0.25)
    dlmp.create_batteries(net, [2] * batteries, 0.05, 0.1)
    assert dlmp.run_market(net).engine == engine


@pytest.mark.parametrize(
    ("options", "name"),
    [({"hook": lambda model: model.grid.p}, "hook"), ({"method": "admm"}, "ADMM")],
)
def test_what_needs_the_whole_model_is_refused_by_name(options, name):
    with pytest.raises(dlmp.InputError, match=f'{name} .* engine="full"'):
        dlmp.run_market(short_feeder([40]), engine="condensed", **options)


def test_the_full_engine_answers_if_the_iterations_do_not_converge(monkeypatch):
    net = long_feeder([40, 90])
    welfare = condensed(net).welfare
    monkeypatch.setattr(interior, "_MOST_ITERATIONS", 1)
    result = dlmp.run_market(net)
    assert (result.engine, result.welfare) == ("full", pytest.approx(welfare))
    with pytest.warns(dlmp.MarketWarning, match="no optimum.*the full one answers"):
        dlmp.run_market(net, engine="condensed")


def test_an_inexact_day_still_raises_if_asked_to():
    with pytest.raises(dlmp.SolverError, match="not physical"):
        dlmp.run_market(long_feeder([40, -90]), inexact="raise")


def test_an_infeasible_day_is_diagnosed_without_the_whole_model(monkeypatch):
    net = long_feeder([40, 90])
    net.storage["in_service"], net.bus["min_vm_pu"] = False, 0.99
    monkeypatch.setattr(engines, "clear_centrally", lambda _: pytest.fail("it fell back"))
    with pytest.raises(dlmp.InfeasibleError, match="bus 59 needs min_vm_pu lower") as caught:
        dlmp.run_market(net)
    quietly(pp.runpp, net, numba=False)
    worst = caught.value.findings["change"].min()
    assert worst == pytest.approx(net.res_bus["vm_pu"].min() - 0.99, abs=1e-6)


def test_the_bound_is_close_and_is_worked_out_only_when_asked_for(monkeypatch):
    price = [40, -90, -130, 60]
    net = long_feeder(price)
    monkeypatch.setattr(bounds, "_QUICK_NODE_STEPS", 0)
    with monkeypatch.context() as patches:
        patches.setattr(bounds, "solve_convex", lambda *_: pytest.fail("it solved"))
        result = pickle.loads(pickle.dumps(dlmp.run_market(net)))
        assert "exactness.gap works out" in repr(result)
    traded = np.abs(result.steps["exchange_mw"] * price).sum()
    assert 0 <= result.exactness.gap < 0.02 * traded
    assert set(result.exactness.failures["step"]) == {1, 2}


@pytest.mark.parametrize("seed", range(4))
def test_no_dispatch_beats_the_bound(seed):
    """runpp values a grid of dispatches of two generators at a negative price."""
    random = np.random.default_rng(seed)
    net = short_feeder([-80.0])
    net.line["length_km"] = random.uniform(5, 25, 2)
    costs = random.uniform(-90, -75, 2)
    for bus, cost in enumerate(costs, 1):
        add_generator(net, bus, 4.0, cost)
    bound = bounds._Relaxation(dlmp.run_market(net)._market).bound()
    for powers in np.array(np.meshgrid([0, 2, 4.0], [0, 2, 4.0])).reshape(2, -1).T:
        net.sgen["p_mw"] = powers
        quietly(pp.runpp, net, numba=False)
        assert 80 * net.res_ext_grid.at[0, "p_mw"] - costs @ powers <= bound + 1e-4
