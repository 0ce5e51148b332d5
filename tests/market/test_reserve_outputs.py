"""Reserve in real time's settlement, in explanations and in the report."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import add_generator, copper_plate, fleet_of, prices, series, short_feeder

import pp_dlmp as dlmp


def plant_behind_a_line():
    """The plant is too dear to run, and the line carries 1.7 MW of its reserve."""
    net = short_feeder([40.0, 40.0, 40.0], load_mw=0.0)
    dlmp.set_limits(net, 0.9, 1.1, 20.0)
    add_generator(net, 2, 3.0, 90.0, reserve_cost_per_mw_h=2.0)
    add_generator(net, 0, 1.0, 90.0, reserve_cost_per_mw_h=1.0)
    dlmp.set_reserve(net, "up", price_per_mw_h=10.0)
    return net


def test_reserve_that_is_not_kept_is_bought_back_at_the_real_time_price():
    net = plant_behind_a_line()
    result, actual = dlmp.run_market(net), copy.deepcopy(net)
    dlmp.set_profile(actual, "sgen", "max_p_mw", pd.DataFrame({1: [1.0, 0.4, 1.0]}))
    dlmp.set_profile(actual, "line", "in_service", pd.DataFrame({1: [True, True, False]}))
    dlmp.set_reserve(actual, "up", price_per_mw_h=[10.0, 25.0, 10.0])
    day = dlmp.run_realtime(result, actual)
    accounts, carried = day.settlement, series(net, "res_sgen", "reserve_up_mw")[0, 0]
    columns = ["day_ahead_payment", "realtime_payment", "reserve_income", "cost"]
    np.testing.assert_allclose(accounts.loc["sgen 1", columns].tolist(), [-30, 15, 15, 2.4], 1e-4)
    assert accounts.at["sgen 0", "reserve_income"] == pytest.approx(2 * 2 * carried, rel=1e-4)
    np.testing.assert_allclose(day.bills["reserve"], -accounts["reserve_income"])
    np.testing.assert_allclose(day.bills["total"], accounts["payment"], atol=1e-9)
    losses = 40 * day.steps["exchange_mw"].sum()
    assert day.welfare == pytest.approx(18 + 24 * 0.4 + (8 + 23) * carried - losses, rel=1e-4)


@pytest.mark.parametrize("engine", ["full", "condensed"])
def test_a_limit_that_binds_only_in_a_call_says_so(engine, tmp_path):
    net = plant_behind_a_line()
    result = dlmp.run_market(net, engine=engine)
    assert set(result.binding_limits.query("kind == 'branch'")["called"]) == {"up"}
    assert "max_loading_percent = 20 when reserve up is called" in result.explain(2, 1)
    dlmp.write_report(pp.from_json_string(pp.to_json(net)), tmp_path / "day.html")
    assert "The price of reserve by bus" in (tmp_path / "day.html").read_text("utf-8")


def test_an_island_sells_no_reserve_upstream():
    net = plant_behind_a_line()
    limits = {"min_p_mw": -2.0, "max_p_mw": 2.0, "min_q_mvar": -2.0, "max_q_mvar": 2.0}
    gen = pp.create_gen(net, 2, 0.0, slack=True, controllable=True, **limits)
    pp.create_poly_cost(net, gen, "gen", 40.0, cp2_eur_per_mw2=50.0)
    dlmp.set_profile(net, "line", "in_service", pd.DataFrame({0: [True, False, True]}))
    dlmp.run_market(net)
    held = series(net, "res_sgen", "reserve_up_mw")
    assert held[0, 0] > 1
    np.testing.assert_allclose(held[1], [0, 1], atol=1e-5)
    np.testing.assert_allclose(prices(net, "lam_reserve_up")[1], [10, 0, 0], atol=1e-4)


def test_reserve_survives_when_pandapower_clears_its_results():
    net = plant_behind_a_line()
    part = pp.toolbox.select_subnet(net, net.bus.index, keep_everything_else=True)
    assert dlmp.run_market(part).steps["reserve_up_mw"].min() > 2.7


def test_required_reserve_that_an_outage_cuts_off_is_a_broken_limit():
    net = plant_behind_a_line()
    net.sgen["bus"] = 2
    dlmp.set_reserve(net, "up", required_mw=1.0)
    result = dlmp.run_market(net)
    dlmp.set_profile(net, "line", "in_service", pd.DataFrame({1: [True, False, True]}))
    with pytest.warns(dlmp.MarketWarning, match="step 1 cannot keep the limits"):
        day = dlmp.run_realtime(result, net)
    broken = day.broken_limits[["column", "step", "change"]].to_numpy().tolist()
    assert broken == [["required_mw", 1, -1.0]]


def test_vehicles_take_turns_and_still_hold_their_reserve():
    net = copper_plate([50.0] * 4)
    vans = fleet_of((0, 4, 0.01, 0.025), (0, 4, 0.02, 0.03), min_p_mw=0.0)
    dlmp.create_ev_aggregator(net, 0, vans, reserve_cost_per_mw_h=0.0)
    dlmp.set_reserve(net, "up", required_mw=0.005)
    p_mw = dlmp.run_market(net).vehicles.pivot(index="step", columns="stay", values="p_mw")
    assert p_mw.sum(axis=1).min() > 0.005 - 1e-7
    assert (p_mw.min(axis=1) > 1e-6).sum() <= 1
