"""Elements that are controllable but state no offer, and results that rest on missing limits."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
import simbench
from checks import NO_REACTIVE, power_flow, quietly, series, short_feeder, warnings_of
from numpy.testing import assert_allclose

import pp_dlmp as dlmp


@pytest.mark.parametrize(
    ("table", "cells"),
    [
        ("sgen", {}),
        ("sgen", {"min_p_mw": 0.0}),
        ("sgen", {"min_p_mw": -1e9, "max_p_mw": 1e9, "min_q_mvar": -9999, "max_q_mvar": 9999}),
        ("load", {}),
        ("load", {"max_p_mw": 1.0}),
        ("storage", {"max_e_mwh": 2.0}),
    ],
)
def test_an_element_without_an_offer_keeps_its_set_point_as_in_runpp(table, cells):
    net = short_feeder([50, 90])
    create = getattr(pp, f"create_{table}")
    element = create(net, 1, 0.3, q_mvar=0.1, scaling=0.5, controllable=True, **cells)
    expected = power_flow(copy.deepcopy(net))
    with pytest.warns(dlmp.MarketWarning, match=f"{table}, index {element}: .* keeps its p_mw"):
        dlmp.run_market(net)
    assert_allclose(net.res_bus[["vm_pu", "p_mw"]], expected.res_bus[["vm_pu", "p_mw"]], atol=1e-7)


def test_an_sgen_with_only_reactive_limits_still_offers_those():
    net = short_feeder([50.0])
    pp.create_sgen(net, 2, 0.1, controllable=True, min_q_mvar=-0.05, max_q_mvar=0.05)
    assert "keeps its p_mw" in warnings_of(dlmp.run_market, net)
    assert net.res_sgen.loc[0, ["p_mw", "q_mvar"]].tolist() == pytest.approx([0.1, 0.05], abs=1e-4)


def test_a_load_without_an_offer_can_be_shed():
    net = short_feeder([50.0])
    net.load["controllable"], net.ext_grid["max_p_mw"] = True, 0.5
    with pytest.warns(dlmp.MarketWarning, match="keeps its p_mw"):
        assert dlmp.run_market(net, lost_load_per_mwh=1e3).shed_mwh == pytest.approx(0.5, abs=0.01)


@pytest.fixture(scope="module")
def village():
    return quietly(simbench.get_simbench_net, "1-LV-rural1--2-sw")


def simbench_day(village, day="2016-01-15", **options):
    net = copy.deepcopy(village)
    dlmp.set_simbench_profiles(net, day, step_hours=2, **options)
    dlmp.set_grid_tariff(net, 0, 80)
    return net


def test_one_more_sgen_leaves_a_simbench_day_as_it_was(village):
    net = simbench_day(village)
    welfare = dlmp.run_market(net).welfare
    pp.create_sgen(net, 3, 0.0)  # pandapower turns the others' empty `controllable` into True
    with pytest.warns(dlmp.MarketWarning, match="keeps its p_mw"):
        assert dlmp.run_market(net).welfare == pytest.approx(welfare)
    assert series(net, "res_sgen", "p_mw")[0].sum() == 0


def test_our_creators_leave_other_rows_fixed(village):
    net = simbench_day(village)
    net.storage["controllable"] = net.load["controllable"] = np.nan
    dlmp.create_battery(net, 3, 0.01, 0.02)
    dlmp.create_load_aggregator(net, 3, 0.01, 100, 10)
    assert dlmp.run_market(net).settlement["kind"].isin(["battery", "load_aggregator"]).sum() == 2


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("second", [False, True])
def test_a_second_simbench_day_is_what_a_fresh_net_gives(village, first, second):
    net = simbench_day(village, "2016-06-21", curtailable=first, flexible_storage=first)
    offers = {"curtailable": second, "flexible_storage": second}
    fresh = simbench_day(village, "2016-12-21", **offers)
    for own in (net, fresh):
        engine = pp.create_sgen(
            own, 3, 0, controllable=True, min_p_mw=0, max_p_mw=0.01, **NO_REACTIVE
        )
        if own is fresh or not second:
            own.sgen.loc[own.sgen.index != engine, "controllable"] = first if own is net else second
        pp.create_poly_cost(own, engine, "sgen", 10)
        dlmp.create_battery(own, 3, 0.01, 0.02)
    dlmp.set_simbench_profiles(net, "2016-12-21", step_hours=2, **offers)
    assert dlmp.run_market(net).welfare == pytest.approx(dlmp.run_market(fresh).welfare)


def test_a_second_simbench_day_names_the_users_own_profiles(village):
    net = simbench_day(village)
    dlmp.set_grid_tariff(net, 0, np.arange(12.0))
    with pytest.warns(dlmp.MarketWarning, match="Set ext_grid.buy_price again"):
        dlmp.set_simbench_profiles(net, "2016-01-16", step_hours=2)


def priced(net, table, cost, **cells):
    element = getattr(pp, f"create_{table}")(net, 2, 0.0, controllable=True, **cells)
    if cost is not None:
        pp.create_poly_cost(net, element, table, cost)


LIMITS = {"min_p_mw": 0.0, "max_p_mw": 0.5, **NO_REACTIVE}
DOUBTS = {
    "gen, index 0: .* price of zero": lambda net: priced(net, "gen", None, **LIMITS),
    "load, index 1: .* worth nothing": lambda net: priced(net, "load", None, **LIMITS),
    "sgen.max_p_mw, index 0: .* its sn_mva": lambda net: priced(
        net, "sgen", 10, min_p_mw=0, sn_mva=0.1, **NO_REACTIVE
    ),
    "sgen.max_p_mw, index 0: .* twice what": lambda net: priced(
        net, "sgen", 10, min_p_mw=0, **NO_REACTIVE
    ),
    "load.max_p_mw, index 1: .* what the grid allows": lambda net: priced(
        net, "load", -90, min_p_mw=0, **NO_REACTIVE
    ),
    "sgen.min_p_mw, index 0: .* turns negative": lambda net: priced(
        net, "sgen", 90, max_p_mw=1, **NO_REACTIVE
    ),
    "sgen.max_q_mvar, index 0: .* beyond its sn_mva": lambda net: priced(
        net, "sgen", 10, min_p_mw=0, max_p_mw=0.05, sn_mva=0.06
    ),
}


@pytest.mark.parametrize("message", DOUBTS)
def test_a_doubtful_offer_is_named(message):
    net = short_feeder([50.0])
    dlmp.set_limits(net)
    DOUBTS[message](net)
    with pytest.warns(dlmp.MarketWarning, match=message):
        dlmp.run_market(net)


def test_a_result_at_a_placeholder_limit_is_named():
    net = short_feeder([50.0])
    pp.create_poly_cost(net, pp.create_gen(net, 0, 0, min_p_mw=0, max_p_mw=9999), "gen", 10)
    assert "gen.max_p_mw, index 0: the result rests on" in warnings_of(dlmp.run_market, net)


def test_a_voltage_that_is_free_without_limits_is_named():
    net = pn.case33bw()
    net.ext_grid["controllable"] = True
    assert warnings_of(dlmp.run_market, net) == ""
    net.bus = net.bus.drop(columns=["min_vm_pu", "max_vm_pu"])
    messages = warnings_of(dlmp.run_market, net)
    assert "ext_grid, index 0: is controllable, so its voltage is free" in messages
    assert "bus.max_vm_pu, index 0: the voltage ends at 2 pu" in messages


@pytest.mark.parametrize(
    "build",
    [pn.case9, pn.case30, pn.create_cigre_network_lv, pn.create_kerber_dorfnetz, pn.mv_oberrhein],
)
def test_an_untouched_net_gets_no_warning(build):
    net = quietly(build)
    for ext_grid in net.ext_grid.index.difference(pd.Index(net.poly_cost["element"])):
        dlmp.set_grid_tariff(net, ext_grid, 50)
    assert warnings_of(dlmp.run_market, net) == ""
