"""Input that would have no effect takes effect, or is named in a warning."""

import re

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import add_generator, fleet_of, quietly, short_feeder, warnings_of
from numpy.testing import assert_allclose
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

import pp_dlmp as dlmp
from pp_dlmp._inputs.tables.spelling import likely_names
from pp_dlmp._participants import kinds


def market():
    net = short_feeder([50, 60, 70], emission_t_per_mwh=0.5)
    add_generator(net, 1, 1.0, 55)
    dlmp.create_battery(net, 1, 1.0, 2.0)
    dlmp.set_profile(net, "load", "p_mw", pd.DataFrame({0: [0.5, 1.0, 0.8]}))
    return net


def cell(table, column, value):
    def change(net):
        net[table].loc[0, column] = value

    return change


def options(**chosen):
    def change(net):
        pp.create_sgen(net, 2, 3.0, 0.5, max_p_mw=1.0, max_q_mvar=0.1)
        pp.set_user_pf_options(net, **chosen)

    return change


def with_gen(net):
    pp.create_gen(net, 2, 0.1, 0.99, controllable=False, min_q_mvar=-9, max_q_mvar=9)
    pp.set_user_pf_options(net, enforce_q_lims=True)


def profile(table, column):
    return lambda net: dlmp.set_profile(net, table, column, {0: [0.4, 0.5, 0.6]})


IDLE = {
    "sgen.ramp_up_mw_per_hour, .* Use ramp_up_mw_per_h": cell("sgen", "ramp_up_mw_per_hour", 0.1),
    "storage.ramp_up_mw_per_hour, .* net.sgen": cell("storage", "ramp_up_mw_per_hour", 0.1),
    "load.scalling, index 0: .* Use scaling": cell("load", "scalling", 0.5),
    "poly_cost.cp1_eur_per_mwh, .* Use cp1_eur_per_mw": cell("poly_cost", "cp1_eur_per_mwh", 9.0),
    "sgen.marginal_cost, index 0: .* create_poly_cost": cell("sgen", "marginal_cost", 9.0),
    "sgen.cos_phi, index 0: has no effect": cell("sgen", "cos_phi", 0.95),
    "load.cos_phi, index 1: has no effect": lambda net: pp.create_load(net, 1, 0.1, cos_phi=0.8),
    "storage.efficiency_percent, index 0: is not read": cell("storage", "efficiency_percent", 80.0),
    "line.endtemp_degree, index 0: the profile has no": profile("line", "endtemp_degree"),
    "line.alpha, index 0: the profile has no effect": profile("line", "alpha"),
    "sgen.max_p_kw, index 0: the profile .* Use max_p_mw": profile("sgen", "max_p_kw"),
    "load.p_mw, index 0: the cell was edited": cell("load", "p_mw", 2.0),
    "ext_grid.buy_price, index 0: the cell was edited": cell("ext_grid", "buy_price", 500.0),
    "sgen.max_p_kw, index 0: .* Use max_p_mw": cell("sgen", "max_p_kw", 5.0),
    "sgen.ramp_up, index 0: .* Use ramp_up_mw_per_h": cell("sgen", "ramp_up", 0.1),
    "storage.charge_eficiency, .* Use charge_efficiency": cell("storage", "charge_eficiency", 0.5),
    "load.controlable, .* Use controllable": cell("load", "controlable", 1.0),
    "line.max_loading, .* Use max_loading_percent": cell("line", "max_loading", 5.0),
    "bus.vm_min_pu, .* Use min_vm_pu": cell("bus", "vm_min_pu", 0.95),
    "load.emission_t_per_mwh, index 0: has no effect": cell("load", "emission_t_per_mwh", 0.5),
    "load.utility_per_mwh, .* load_aggregator": cell("load", "utility_per_mwh", 90.0),
    "storage.dlmp_kind, index 0: .* not controllable": cell("storage", "controllable", False),
    "line.max_s_mva, index 0: has no effect": cell("line", "max_s_mva", 0.5),
    "load.in_service, index 0: is text": cell("load", "in_service", "False"),
    "sgen.dlmp_kind, index 0: names no kind": cell("sgen", "dlmp_kind", "battery"),
    "poly_cost, index 0: names no sgen": cell("poly_cost", "element", 7),
    "sgen.p_mw, index 1: .* enforce_p_lims": options(enforce_p_lims=True),
    "sgen.q_mvar, index 1: .* enforce_q_lims": options(enforce_q_lims=True),
    "gen.vm_pu, index 0: with enforce_q_lims": with_gen,
    "user_pf_options.distributed_slack": options(distributed_slack=True),
    "user_pf_options.ac: is set aside": options(ac=False),
    "trafo_modle: .* Use trafo_model": options(trafo_modle="pi"),
    "nothing emits": lambda net: (
        dlmp.set_grid_tariff(net, 0, 50, emission_t_per_mwh=0.0),
        dlmp.set_carbon_tiers(net, [], [40]),
    ),
}


@pytest.mark.parametrize("message", IDLE)
def test_what_has_no_effect_is_named_and_the_day_still_clears(message):
    net = market()
    quietly(IDLE[message], net)
    assert re.search(message, warnings_of(dlmp.run_market, net))


@pytest.mark.parametrize(
    ("column", "meant"), [("max_i_kA", "max_i_ka"), ("r_ohm_km", "r_ohm_per_km")]
)
def test_a_misspelt_profile_on_a_branch_is_refused(column, meant):
    profile("line", column)(net := market())
    with pytest.raises(dlmp.InputError, match=f"line.{column}, index 0: .* Use {meant} if"):
        dlmp.run_market(net)


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("ramp_down_kw_per_min", "ramp_down_mw_per_h"),
        ("max_ramp_up", "ramp_up_mw_per_h"),
        ("rampup_rate", "ramp_up_mw_per_h"),
        ("min_up_hours", "min_up_h"),
        ("emision_kg_per_mwh", "emission_t_per_mwh"),
        ("emission_factor", "emission_t_per_mwh"),
        ("max_power_kw", "max_p_mw"),
        ("power_factor", "cos_phi"),
        ("self_discharge_per_hour", "self_discharge_per_h"),
    ],
)
def test_a_name_is_known_in_other_units_and_words(name, meant):
    assert likely_names(name, {c.name for kind in kinds() for c in kind.columns}) == [meant]


def test_a_description_that_holds_is_no_cause_for_warning():
    net = market()
    net.load["cos_phi"], net.load["max_s_mva"], net.sgen["cos_phi"] = 0.97, 2.0, 1.0
    net.storage["efficiency_percent"] = 90.0  # 0.95 each way
    assert warnings_of(dlmp.run_market, net) == ""


def test_an_edit_under_a_profile_shows_after_saving():
    net = quietly(pp.from_json_string, pp.to_json(market()))
    assert warnings_of(dlmp.run_market, net) == ""
    net.load["p_mw"] *= 1.1
    assert "was edited" in warnings_of(dlmp.run_market, net)


def test_limits_overwrite_their_profiles_or_say_that_they_changed_nothing():
    net = market()
    dlmp.set_limits(net)
    dlmp.set_profile(net, "bus", "min_vm_pu", {2: [0.8] * 3})
    assert "bus.min_vm_pu: every row keeps" in warnings_of(dlmp.set_limits, net, 0.95)
    dlmp.set_limits(net, overwrite=True)
    assert_allclose(dlmp.get_series(net, "bus", "min_vm_pu"), 0.9)


def test_a_price_under_a_controller_is_named():
    net = market()
    ConstControl(net, "ext_grid", "buy_price", 0, 0, DFData(pd.DataFrame([10.0] * 3)))
    assert "a ConstControl overrules" in warnings_of(dlmp.set_grid_tariff, net, 0, 100)


def test_a_users_own_columns_and_a_renewed_profile_are_no_cause_for_warning():
    net = market()
    net.load["owner"], net.sgen["p_mw_measured"], net.line["year_built"] = "Ann", 0.3, 1990
    dlmp.create_battery(net, 2, 0.1, 0.1, owner="Ben", meter_id=17)
    dlmp.set_profile(net, "line", "max_loading_percent", pd.DataFrame({0: [90.0, 80, 70]}))
    dlmp.set_limits(net)
    net.load["p_mw"] *= 2
    dlmp.set_profile(net, "load", "p_mw", pd.DataFrame({0: [1.0, 2.0, 1.6]}))
    assert warnings_of(dlmp.run_market, net) == ""


def test_a_study_names_an_edit_under_a_profile_once(tmp_path):
    net = market()
    net.load["p_mw"] = 3.0
    assert warnings_of(dlmp.run_rolling, net, tmp_path, window_hours=1).count("was edited") == 1


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"efficiency": 0.5}, "Use charge_efficiency or discharge_efficiency"),
        ({"min_p_kw": -5}, "Use min_p_mw"),
        ({"in_servise": False}, "Use in_service"),
        ({"cycles_per_day": 1}, "Use max_cycles_per_day"),
        ({"warranty": 10}, "is only stored"),
        ({"scaling": 0.5}, "counts only in runpp"),
    ],
)
def test_a_creator_names_a_keyword_that_it_only_stores(keywords, message):
    with pytest.warns(dlmp.MarketWarning, match=message):
        dlmp.create_battery(market(), 1, 1.0, 2.0, **keywords)


@pytest.mark.parametrize("column", ["min_p_kw", "charge_efficiency", "v2g", "count"])
def test_a_fleets_unread_column_is_named(column):
    with pytest.warns(dlmp.MarketWarning, match=f"fleet.{column}"):
        dlmp.create_ev_aggregator(market(), 1, fleet_of((0, 2, 0.01, 0.02), **{column: 0.0}))


def fleet_file(folder, header, *cells):
    path = folder / "fleet.csv"
    lead = "arrival,departure,arrival_e_kwh,departure_e_kwh,min_e_kwh,max_e_kwh,max_p_kw"
    path.write_text(
        "\n".join([f"{lead},{header}", *(f"16:00,07:00,40,50,5,60,11,{c}" for c in cells)])
    )
    return path


@pytest.mark.parametrize("header", ["min_p_kw", "Min power [kW]"])
def test_a_fleet_file_can_bar_feeding_back(tmp_path, header):
    fleet = dlmp.read_fleet(fleet_file(tmp_path, header, "0", "-3.7", ""))
    vehicles = dlmp.run_market(dlmp.paper_case(fleet=fleet)).vehicles
    assert_allclose(vehicles.groupby("stay")["p_mw"].min(), [0, -0.0037, -0.011], atol=1e-6)


@pytest.mark.parametrize(
    ("header", "value", "message"),
    [
        ("min_p_kw", "1.4", "positive 'min_p_kw' is taken as 0"),
        ("min_p_kw", "some", "is not read, so every vehicle may feed back"),
        ("v2g", "no", "'v2g' is not read.* min_p_kw"),
        ("efficiency", "0.9", "'efficiency' is not read"),
    ],
)
def test_a_fleet_file_still_reads_with_a_column_that_does_not_fit(tmp_path, header, value, message):
    with pytest.warns(dlmp.MarketWarning, match=message):
        assert len(dlmp.read_fleet(fleet_file(tmp_path, header, value))) == 1


def test_new_prices_keep_the_emissions_and_new_tiers_the_quota():
    net = short_feeder([50, 60], emission_t_per_mwh=[0.5, 0.7])
    dlmp.set_carbon_tiers(net, [], [10], 0.2)
    before = dlmp.run_market(net).carbon
    dlmp.set_grid_tariff(net, 0, [70, 80])
    dlmp.set_carbon_tiers(net, [], [20])
    after = dlmp.run_market(net).carbon
    assert (after.emissions_t, after.quota_t) == pytest.approx((before.emissions_t, before.quota_t))
    assert before.quota_t > 0


def test_what_a_later_call_resets_is_named():
    net = short_feeder([50, 60], sell_price=20, emission_t_per_mwh=[0.5, 0.7])
    with pytest.warns(dlmp.MarketWarning, match="last 0.25 h in place of 1 h"):
        dlmp.set_horizon(net, 2, 0.25)
    dlmp.set_horizon(net, 3)
    messages = warnings_of(dlmp.set_grid_tariff, net, 0, np.full(3, 10.0))
    assert "sell_price, index 0: the earlier one is dropped" in messages
    assert "emission_t_per_mwh, index 0: the earlier profile does not fit" in messages
    assert dlmp.run_market(net).carbon.emissions_t == 0
