"""Real grids as they are, and the time series that users already have."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
import simbench
from checks import (
    assert_parts_sum,
    assert_physical,
    power_flow,
    prices,
    quietly,
    series,
    short_feeder,
)
from numpy.testing import assert_allclose
from pandapower.control import ConstControl, DiscreteTapControl
from pandapower.timeseries import DFData

import pp_dlmp as dlmp

GRIDS = {
    "cigre_mv": pn.create_cigre_network_mv,
    "cigre_mv_der": lambda: pn.create_cigre_network_mv("all"),
    "cigre_lv": pn.create_cigre_network_lv,
    "oberrhein_load": pn.mv_oberrhein,
    "oberrhein_generation": lambda: pn.mv_oberrhein("generation"),
    "kerber_village": pn.create_kerber_dorfnetz,
    "kerber_extreme": pn.kb_extrem_landnetz_freileitung_trafo,
    "dickert": lambda: pn.create_dickert_lv_network("long", "C&OHL", "multiple", "bad"),
    "european_lv": pn.ieee_european_lv_asymmetric,
    "simple": pn.example_simple,
    "multivoltage": pn.example_multivoltage,
    "schutterwald": pn.lv_schutterwald,
}


def add_market(net, price):
    buses = np.concatenate([net.load["bus"], net.asymmetric_load["bus"]])
    size = max(net.load["p_mw"].median() if len(net.load) else 0.0, 0.003)
    for ext_grid in net.ext_grid.index:
        dlmp.set_grid_tariff(net, ext_grid, price)
    dlmp.create_battery(net, buses[-1], size, 2 * size)
    dlmp.create_load_aggregator(net, buses[len(buses) // 2], size, 150, 100 / size)


@pytest.mark.filterwarnings("ignore:gen, index 0. with no cost")
@pytest.mark.parametrize("name", GRIDS)
def test_a_flexible_day_clears(name):
    net = quietly(GRIDS[name])
    dlmp.set_horizon(net, 3, 8.0)
    add_market(net, [40, 120, 80])
    assert dlmp.run_market(net).ac_check.passed
    assert series(net, "res_storage", "p_mw")[1, -1] < 0
    assert_physical(net, steps=[1])
    assert_parts_sum(net)


@pytest.fixture(scope="module")
def rural():
    return quietly(simbench.get_simbench_net, "1-LV-rural1--2-sw")


def test_simbench_profiles_are_taken_for_a_date(rural):
    net = copy.deepcopy(rural)
    dlmp.set_simbench_profiles(net, "2016-10-30")
    dlmp.set_grid_tariff(net, 0, 50.0)
    dlmp.set_limits(net, 0.8, 1.2, 500, overwrite=True)
    dlmp.run_market(net)
    theirs = quietly(simbench.get_absolute_values, rural, True)
    rows = rural.profiles["load"]["time"].str.startswith("30.10.2016")
    assert rows.sum() == 100
    for table, column in (
        ("load", "p_mw"),
        ("load", "q_mvar"),
        ("sgen", "p_mw"),
        ("storage", "p_mw"),
    ):
        assert_allclose(
            series(net, f"res_{table}", column), theirs[table, column][rows], atol=1e-12
        )


def test_simbench_storage_can_charge_and_pv_be_curtailed(rural):
    net = copy.deepcopy(rural)
    options = {"step_hours": 1, "curtailable": True, "flexible_storage": True}
    dlmp.set_simbench_profiles(net, "2016-06-21", **options)
    dlmp.set_limits(net, 0.8, 1.2, 500, overwrite=True)
    dlmp.set_grid_tariff(net, 0, np.where(np.arange(24) == 12, -30.0, 60.0))
    assert dlmp.run_market(net).ac_check.passed
    assert_allclose(series(net, "res_sgen", "p_mw")[12], 0, atol=1e-6)
    assert_allclose(series(net, "res_storage", "p_mw")[12], net.storage["sn_mva"], rtol=1e-2)
    gained = np.diff(series(net, "res_storage", "e_mwh")[11:13], axis=0)[0]
    assert_allclose(gained, 0.95 * series(net, "res_storage", "p_mw")[12], rtol=1e-3)
    with pytest.raises(dlmp.InputError, match="2016-01-01 to 2016-12-31"):
        dlmp.set_simbench_profiles(net, "2024-06-21")


def test_const_control_series_are_taken_as_they_are():
    net = pn.create_cigre_network_mv()
    taps = {
        "tap_side": "hv",
        "tap_neutral": 0,
        "tap_step_percent": 1.5,
        "tap_changer_type": "Ratio",
    }
    net.trafo = net.trafo.assign(**taps, tap_pos=0.0)
    data = DFData(
        pd.DataFrame({"a": [1.0, 2, 3], "b": [4.0, 2, 1], "tap": [0, -2, 1], "vm": [1, 1.02, 1.04]})
    )
    ConstControl(net, "load", "p_mw", [2, 3], ["a", "b"], data, scale_factor=0.1)
    ConstControl(net, "trafo", "tap_pos", 0, "tap", data)
    ConstControl(net, "ext_grid", "vm_pu", 0, "vm", data)
    dlmp.set_horizon(net, 3)
    dlmp.set_grid_tariff(net, 0, 50.0)
    dlmp.run_market(net)
    for step in range(3):
        theirs = copy.deepcopy(net)
        for controller in theirs.controller["object"]:
            controller.time_step(theirs, step)
        assert_allclose(prices(net, "vm_pu")[step], power_flow(theirs).res_bus["vm_pu"], atol=1e-7)
    assert_physical(net)


def test_a_rating_may_change_by_step():
    net = short_feeder([50, 50])
    dlmp.create_load_aggregator(net, 2, 9.0, 500, 0)
    dlmp.set_profile(net, "line", "max_loading_percent", pd.DataFrame({0: [30, 60]}))
    dlmp.run_market(net)
    assert_allclose(series(net, "res_line", "loading_percent")[:, 0], [30, 60], atol=1e-3)


@pytest.mark.parametrize("options", [{"trafo_model": "pi"}, {"calculate_voltage_angles": False}])
def test_the_nets_own_power_flow_options_hold(options):
    net = pn.example_simple()
    net.gen = net.gen.iloc[:0]
    pp.set_user_pf_options(net, **options)
    plain = power_flow(copy.deepcopy(net))
    dlmp.set_grid_tariff(net, 0, 50.0)
    dlmp.run_market(net)
    assert_allclose(
        net.res_bus[["vm_pu", "va_degree"]], plain.res_bus[["vm_pu", "va_degree"]], atol=1e-8
    )


def test_a_line_without_reactance_clears():
    net = short_feeder([50, 60])
    net.line.loc[0, "x_ohm_per_km"] = 0.0
    assert dlmp.run_market(net).ac_check.passed


def test_a_slack_gen_can_feed_an_island():
    net = short_feeder([50.0])
    net.ext_grid = net.ext_grid.iloc[:0]
    gen = pp.create_gen(net, 0, 0.0, slack=True, controllable=False)
    pp.create_poly_cost(net, gen, "gen", 30, cp2_eur_per_mw2=5)
    dlmp.run_market(net)
    assert net.res_bus.at[0, "lam_p"] == pytest.approx(30 + 10 * net.res_gen.at[gen, "p_mw"])


def test_sources_on_one_bus_share_out_by_price():
    net = short_feeder([50.0])
    net.ext_grid[["min_p_mw", "max_p_mw"]] = 0.0, 0.4
    dlmp.set_grid_tariff(net, pp.create_ext_grid(net, 0, min_p_mw=0.0), 70.0)
    dlmp.run_market(net)
    assert net.res_ext_grid.at[0, "p_mw"] == pytest.approx(0.4)
    assert net.res_bus.at[0, "lam_p"] == pytest.approx(70)


def test_unsupplied_buses_get_nan_and_a_warning():
    net = short_feeder([50, 60])
    island = pp.create_bus(net, 20.0)
    pp.create_load(net, island, 1.0)
    dlmp.create_battery(net, island, 1.0, 1.0)
    with pytest.warns(dlmp.MarketWarning, match="bus, index 3: unsupplied"):
        result = dlmp.run_market(net)
    assert np.isnan(prices(net)).all(axis=0).tolist() == [False, False, False, True]
    assert "no price" in result.explain(island)
    assert_physical(net)


def test_a_gen_without_an_offer_keeps_its_set_points():
    net = short_feeder([50.0])
    pp.create_gen(net, 2, 0.5, vm_pu=1.01)
    with pytest.warns(dlmp.MarketWarning, match="keeps its p_mw"):
        dlmp.run_market(net)
    assert net.res_gen.loc[0, ["p_mw", "vm_pu"]].tolist() == pytest.approx([0.5, 1.01])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda net: DiscreteTapControl(net, 0, 0.99, 1.01), "DiscreteTapControl"),
        (lambda net: pp.create_poly_cost(net, 0, "sgen", 10), "poly_cost, index 0: left out"),
        (
            lambda net: dlmp.set_profile(net, "load", "max_p_mw", pd.DataFrame({0: [1]})),
            "no effect",
        ),
        (
            lambda net: ConstControl(net, "load", "p_mw", 0, 0, DFData(pd.DataFrame([1, 2]))),
            "first 1 rows",
        ),
    ],
)
def test_what_is_left_out_is_named(change, message):
    net = pn.example_simple()
    net.gen = net.gen.iloc[:0]
    dlmp.set_grid_tariff(net, 0, 50.0)
    change(net)
    with pytest.warns(dlmp.MarketWarning, match=message):
        dlmp.run_market(net)
