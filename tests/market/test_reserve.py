"""Reserve against a linear program, finite differences and runpp with the reserve called."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pyomo.core as pyo
import pytest
from checks import (
    add_generator,
    assert_parts_sum,
    copper_plate,
    fleet_of,
    power_flow,
    prices,
    series,
    short_feeder,
    welfare_slope,
)
from scipy.optimize import linprog

import pp_dlmp as dlmp

PRICE = np.array([40.0, 20, 90, 130, 60, 35])
UP, DOWN = np.array([5.0, 30, 25, 10, 45, 8]), np.array([22.0, 4, 9, 28, 3, 14])
WAYS = {
    "full": {"engine": "full"},
    "condensed": {"engine": "condensed"},
    "admm": {"method": "admm"},
}


def held(net, table, direction):
    return series(net, f"res_{table}", f"reserve_{direction}_mw")


@pytest.mark.parametrize("way", WAYS)
def test_a_battery_sells_energy_and_reserve_as_a_linear_program_does(way):
    net = copper_plate(PRICE, 0.5)
    efficiencies = {"charge_efficiency": 0.9, "discharge_efficiency": 0.8}
    dlmp.create_battery(net, 0, 1.0, 2.0, soc_percent=40, reserve_cost_per_mw_h=2.0, **efficiencies)
    dlmp.set_reserve(net, "up", price_per_mw_h=UP, hours=1.5)
    dlmp.set_reserve(net, "down", price_per_mw_h=DOWN, required_mw=0.3)
    result = dlmp.run_market(net, **WAYS[way])

    # The columns are charge, discharge, up and down.
    one, zero, rows, sides = np.eye(6), np.zeros((6, 6)), [], []
    for sums in np.tri(6), np.tri(6, k=-1):
        gained = np.hstack([0.5 * 0.9 * sums, -0.5 / 0.8 * sums])
        rows += [np.hstack([-gained, 1.5 / 0.8 * one, zero]), np.hstack([gained, zero, 0.9 * one])]
        sides += [0.8] * 6 + [1.2] * 6
    rows += [np.hstack([-one, one, one, zero]), np.hstack([one, -one, zero, one])]
    ends = [[0.9] * 6 + [-1 / 0.8] * 6 + [0] * 12], [0]
    cost, bounds = np.concatenate([PRICE, -PRICE, 2 - UP, 2 - DOWN]) / 2, [(0, 1)] * 12
    bounds += [(0, None)] * 6 + [(0.3, None)] * 6
    best = linprog(cost, np.vstack(rows), sides + [1] * 12, *ends, bounds)
    assert result.welfare == pytest.approx(-best.fun - PRICE.sum() / 2, rel=1e-5)
    found = np.vstack([held(net, "storage", "up"), held(net, "storage", "down")])
    np.testing.assert_allclose(found.ravel(), best.x[12:], atol=2e-3)
    np.testing.assert_allclose(prices(net, "lam_reserve_up").ravel(), UP, atol=0.02)
    scarcity = 2 * best.lower.marginals[18:]
    np.testing.assert_allclose(prices(net, "lam_reserve_down").ravel(), DOWN + scarcity, atol=0.05)


def test_each_kind_offers_what_its_power_ramp_and_energy_allow():
    net, offer = copper_plate([50.0, 50.0]), {"reserve_cost_per_mw_h": 0.0}
    add_generator(net, 0, 2.0, 80.0, ramp_up_mw_per_h=0.7, **offer)
    add_generator(net, 0, 2.0, 10.0, min_p_mw=0.5, **offer)
    add_generator(net, 0, 2.0, 10.0)
    levels = {"store_mwh": 1.0, "start_store_mwh": 0.3}
    dlmp.create_heat_pump(net, 0, 1.0, 1.5, 3.0, min_p_mw=[0.5, 0], **levels, **offer)
    dlmp.create_load_aggregator(net, 0, 1.0, 90.0, 100.0, **offer)
    vans = fleet_of((0, 2, 0.004, 0.004), (0, 2, 0.059, 0.059), min_p_mw=[-0.01, -0.002])
    lossless = {"charge_efficiency": 1.0, "discharge_efficiency": 1.0, "degradation_per_mw2h": 1e5}
    dlmp.create_ev_aggregator(net, 0, vans, **lossless, **offer)
    for direction in "up", "down":
        dlmp.set_reserve(net, direction, price_per_mw_h=1e-2)
    dlmp.run_market(net)
    expected = {
        "sgen": ([0.7, 0, 0], [0, 1.5, 0]),
        "load": ([0, 0.1, 0.4], [0, 0.7 / 3, 0.6]),
        "storage": ([0.004 + 0.002], [0.01 + 0.001]),
    }
    for table, ways in expected.items():
        for direction, mw in zip(("up", "down"), ways, strict=True):
            np.testing.assert_allclose(held(net, table, direction)[1], mw, rtol=2e-3, atol=1e-5)


def weak_feeder():
    """A cheap plant and a battery are behind a line that takes 1.7 MW, and a dear plant is not."""
    net = short_feeder(PRICE[:3], load_mw=0.3)
    dlmp.set_limits(net, 0.9, 1.1, 20.0)
    add_generator(net, 2, 3.0, 30.0, reserve_cost_per_mw_h=1.0)
    add_generator(net, 0, 3.0, 200.0, reserve_cost_per_mw_h=20.0)
    net.poly_cost["cp2_eur_per_mw2"] = 15.0
    dlmp.create_battery(net, 2, 3.0, 8.0, degradation_per_mw2h=20.0, reserve_cost_per_mw_h=3.0)
    dlmp.set_reserve(net, "up", required_mw=2.5)
    dlmp.set_reserve(net, "down", price_per_mw_h=12.0)
    return net


def called(net, step, direction):
    flow, sign = dlmp.dispatched_net(net, step), 1 if direction == "up" else -1
    for table, way in ("sgen", 1), ("gen", 1), ("storage", -1), ("load", -1):
        if f"reserve_{direction}_mw" in net[f"res_{table}"]:
            flow[table]["p_mw"] += sign * way * held(net, table, direction)[step]
    return power_flow(flow)


@pytest.mark.parametrize("way", WAYS)
def test_reserve_behind_a_full_line_is_worth_less_and_the_accounts_balance(way):
    net = weak_feeder()
    result = dlmp.run_market(net, **WAYS[way])
    assert result.ac_check.steps[["passed", "reserve_up_passed"]].all(axis=None)
    for direction in "up", "down":
        loading = [called(net, t, direction).res_line["loading_percent"].max() for t in range(3)]
        np.testing.assert_allclose(loading, 20.0, rtol=2e-4)
    np.testing.assert_allclose(result.steps["reserve_up_mw"], 2.5, rtol=1e-4)
    np.testing.assert_allclose(
        prices(net, "lam_reserve_up")[::2, ::2], [[20, 1], [20, 0]], atol=0.05
    )
    assert_parts_sum(net)
    accounts = result.settlement
    assert accounts["surplus"].sum() == pytest.approx(result.welfare)
    rents = accounts.filter(regex="_rent|_surplus").loc["operator"].sum()
    assert rents == pytest.approx(accounts.at["operator", "surplus"], abs=0.05)
    earned = (prices(net, "lam_reserve_up")[:, 0] * held(net, "sgen", "up")[:, 1]).sum()
    assert accounts.at["sgen 1", "reserve_income"] == pytest.approx(earned, abs=0.05)
    assert result.bills.at["sgen 1", "reserve"] == pytest.approx(-earned, abs=0.05)
    assert (accounts["surplus"].drop(["operator", "load 0"]) > -0.05).all()


def test_the_prices_of_energy_and_reserve_match_finite_differences():
    net = weak_feeder()
    net.bus["max_vm_pu"] = 1.008
    base = dlmp.run_market(net)
    assert prices(net)[1, 2] == pytest.approx(welfare_slope(net, 2, 1), abs=0.05)
    assert abs(prices(net, "lam_p_voltage")[1, 2]) > 1
    for direction, step, bus in ("up", 1, 1), ("down", 1, 2), ("up", 2, 1):  # the last is a kink
        probe, mw = copy.deepcopy(net), 2e-3 * (np.arange(3) == step)
        ends = {"up": (0 * mw, mw), "down": (-mw, 0 * mw)}[direction]
        unit = add_generator(probe, bus, 0.0, 0.0, reserve_cost_per_mw_h=0.0)
        probe.poly_cost = probe.poly_cost.iloc[:-1]
        pp.create_pwl_cost(probe, unit, "sgen", [[-1, 0, -1e3], [0, 1, 1e3]])
        for column, end in zip(("min_p_mw", "max_p_mw"), ends, strict=True):
            dlmp.set_profile(probe, "sgen", column, pd.DataFrame({unit: end}))
        slope = (dlmp.run_market(probe).welfare - base.welfare) / 2e-3
        assert prices(net, f"lam_reserve_{direction}")[step, bus] == pytest.approx(slope, abs=0.05)


@pytest.mark.parametrize("engine", ["full", "condensed"])
def test_a_gen_keeps_its_voltage_and_a_site_and_the_exchange_their_limits_in_a_call(engine):
    net = weak_feeder()
    limits = {"min_p_mw": 0.0, "max_p_mw": 0.1, "min_q_mvar": -3.0, "max_q_mvar": 3.0}
    pp.create_poly_cost(net, pp.create_gen(net, 1, 0.0, controllable=True, **limits), "gen", 70.0)
    net.storage["site"], net.ext_grid["min_p_mw"] = "store", -3.0
    dlmp.set_site(net, "store", max_import_mw=0.4)
    dlmp.set_reserve(net, "up", price_per_mw_h=25.0)
    result = dlmp.run_market(net, engine=engine)
    assert result.engine == engine
    drawn = []
    for step in range(3):
        up, down = called(net, step, "up"), called(net, step, "down")
        assert up.res_ext_grid.at[0, "p_mw"] == pytest.approx(-3.0, abs=1e-4)
        assert up.res_line["loading_percent"].max() <= 20.002
        drawn.append(down.storage.at[0, "p_mw"])
    assert max(drawn) == pytest.approx(0.4, abs=1e-4)
    assert_parts_sum(net)
    rents = result.settlement.filter(regex="_rent|_surplus").loc["operator"].sum()
    assert rents == pytest.approx(result.settlement.at["operator", "surplus"], abs=0.05)


def test_volt_var_answers_the_call_and_so_lets_more_through():
    net = short_feeder([10.0], load_mw=0.0)
    dlmp.set_limits(net, 0.9, 1.01)
    add_generator(net, 2, 3.0, 30.0, reserve_cost_per_mw_h=0.0, sn_mva=4.0)
    dlmp.set_reserve(net, "up", price_per_mw_h=10.0)
    plain = dlmp.run_market(net).steps.at[0, "reserve_up_mw"]
    dlmp.set_inverter_curves(net, "sgen", volt_var=[(1.0, 0.0), (1.02, -0.4)])
    more = dlmp.run_market(net).steps.at[0, "reserve_up_mw"]
    net.sgen[["p_mw", "q_mvar"]] = more, -0.2 * 4.0
    assert more > 1.1 * plain
    assert power_flow(net).res_bus.at[2, "vm_pu"] == pytest.approx(1.01, abs=3e-5)


def test_too_much_required_reserve_is_diagnosed():
    net = weak_feeder()
    dlmp.set_reserve(net, "up", required_mw=[1.0, 40.0, 1.0])
    with pytest.raises(dlmp.InfeasibleError, match="reserve 0 needs required_mw lower .* step 1"):
        dlmp.run_market(net)


def test_bad_input_is_named():
    net = copper_plate([50.0])
    for arguments, message in (
        ({"direction": "both", "required_mw": 1}, "reserve.direction: is 'both'"),
        ({"direction": "up"}, "is neither sold nor required"),
        ({"direction": "up", "required_mw": -1}, "reserve.required_mw, index up: is negative"),
    ):
        with pytest.raises(dlmp.InputError, match=message):
            dlmp.set_reserve(net, **arguments)
    add_generator(net, 0, np.inf, 80.0, reserve_cost_per_mw_h=0.0)
    with pytest.warns(dlmp.MarketWarning, match="no reserve is sold or required. Call set_reserve"):
        dlmp.run_market(net)
    dlmp.set_reserve(net, "up", required_mw=1.0)
    with pytest.raises(dlmp.InputError, match="sgen.max_p_mw, index 0: .* reserve up without end"):
        dlmp.run_market(net)
    net.sgen["reserve_cost_per_mw_h"] = np.nan
    with pytest.raises(dlmp.InputError, match="reserve, index 0: nobody offers reserve"):
        dlmp.run_market(net)


def test_a_hooks_limit_on_the_grid_holds_in_a_call_only_if_it_says_so():
    def hook(model, names):
        for name in names:
            grid = getattr(model, name)
            flow = grid.p[grid.branch_of["line", 0], 0]
            model.add_component(f"most_in_{name}", pyo.Constraint(expr=flow <= 0.5))

    for edit in (lambda model: hook(model, ["grid"])), (lambda model: model.grid.p.setub(0.5)):
        with pytest.warns(dlmp.MarketWarning, match="do not hold when reserve is called"):
            dlmp.run_market(net := weak_feeder(), hook=edit)
    assert called(net, 0, "down").res_line.p_from_mw[0] > 0.6
    dlmp.run_market(net, hook=lambda model: hook(model, ["grid", "grid_up", "grid_down"]))
    assert called(net, 0, "down").res_line.p_from_mw[0] == pytest.approx(0.5, abs=1e-3)
