"""Real time and the two settlements."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pyomo.environ as pyo
import pytest
import reference_days
from checks import (
    add_generator,
    assert_physical,
    copper_plate,
    first,
    fleet_of,
    quietly,
    short_feeder,
    warnings_of,
)
from numpy.testing import assert_allclose

import pp_dlmp as dlmp
from pp_dlmp._cli import outputs
from pp_dlmp._cli.main import main


def happened(net, table, column, values):
    dlmp.set_profile(actual := copy.deepcopy(net), table, column, values)
    return actual


def test_with_no_surprise_it_is_the_day_ahead_result():
    result = dlmp.run_market(net := reference_days.congested())
    day = dlmp.run_realtime(result, net)
    pd.testing.assert_frame_equal(*(own.get_series("res_bus", "lam_p") for own in (day, result)))
    columns = ["energy_mwh", "payment", "cost", "emissions_t", "surplus"]
    assert_allclose(day.settlement[columns], result.settlement[columns], atol=1e-8)
    assert not day.settlement["realtime_payment"].any()


def test_two_settlements_on_paper():
    net = copper_plate([50.0, 60.0])
    net.ext_grid["max_p_mw"] = 1.5
    add_generator(net, 0, 2.0, 100.0)
    day = dlmp.run_realtime(dlmp.run_market(net), happened(net, "load", "p_mw", {0: [0.8, 2.0]}))
    assert_allclose(day.get_series("res_bus", "lam_p")[0], [50, 100], rtol=1e-6)
    columns = ["day_ahead_payment", "deviation_mwh", "realtime_payment", "cost", "surplus"]
    expected = [[0, -0.5, -50, 50, 0], [110, 0.8, 90, 0, -200], [-110, -0.3, -40, 130, 20]]
    assert_allclose(day.settlement[columns], expected, atol=1e-4)
    assert day.welfare == pytest.approx(-180)


def test_no_step_knows_later_actuals():
    net = copper_plate([50.0, 40.0, 60.0, 55.0])
    lossless = {"charge_efficiency": 1, "discharge_efficiency": 1}
    dlmp.create_battery(net, 0, 1.0, 1.0, soc_percent=0, **lossless)
    actual = happened(net, "ext_grid", "buy_price", {0: [50.0, 45.0, 60.0, 900.0]})
    day = dlmp.run_realtime(dlmp.run_market(net), actual)
    assert_allclose(day.get_series("res_storage", "p_mw")[0], [0, 1, -1, 0], atol=1e-5)
    assert list(day.steps["status"]) == ["as planned", "cleared again"] * 2


@pytest.mark.parametrize("quota", [0.0, 0.6])
def test_the_carbon_account_goes_on(quota):
    net = copper_plate([50.0] * 4, emission_t_per_mwh=[0.5, 0.5, 1.0, 1.0])
    dlmp.set_carbon_tiers(net, [2.5], [10, 100], quota)
    add_generator(net, 0, 0.1, 0.0, emission_t_per_mwh=1.0)
    actual = happened(net, "load", "p_mw", {0: [2.1, 2.1, 1.2, 1.2]})
    day, hindsight = dlmp.run_realtime(dlmp.run_market(net), actual), dlmp.run_market(actual)
    assert day.welfare == pytest.approx(hindsight.welfare, rel=1e-7)
    assert_allclose(*(own.get_series("res_bus", "lam_p")[2:] for own in (day, hindsight)), 1e-5)


@pytest.mark.parametrize("build", first(1, [reference_days.vehicles, reference_days.pooled]))
def test_a_day_of_surprises_is_physical_and_keeps_its_links(build):
    net = build()
    dlmp.create_shiftable_load(net, 5, 0.1, 1.0)
    result, actual = dlmp.run_market(net), copy.deepcopy(net)
    for key in ("load", "p_mw"), ("sgen", "max_p_mw"):
        outcome = dlmp.get_series(net, *key)[
            (drawn := dlmp.random_samples(net, *key, 1, error=0.1)[0]).columns
        ]
        outcome.iloc[::3] = drawn.iloc[::3]
        dlmp.set_profile(actual, *key, outcome)
    day = dlmp.run_realtime(result, actual)
    assert list(day.steps["status"]) == ["cleared again", "as planned", "as planned"] * 8
    assert_physical(day.net, [0, 13, 23])
    assert day.welfare <= dlmp.run_market(actual).welfare + 1e-3
    assert day.settlement["payment"].sum() == pytest.approx(0, abs=1e-6)
    assert day.get_series("res_load", "p_mw").iloc[:, -1].sum() == pytest.approx(1.0, abs=1e-6)
    planned, real = (own.get_series("res_storage", "e_mwh") for own in (result, day))
    assert_allclose(real.iloc[-1], planned.iloc[-1], atol=1e-6)
    rises = day.get_series("res_sgen", "p_mw").diff().abs().max()
    assert not (rises > net.sgen["ramp_up_mw_per_h"] + 1e-6).any()


def overloaded(p_mw):
    net = short_feeder([50.0] * 3)
    net.line["max_loading_percent"] = 20.0
    return dlmp.run_market(net), happened(net, "load", "p_mw", {0: [1.0, p_mw, 1.0]})


def test_a_step_that_cannot_keep_its_limits_sheds_or_is_recorded():
    result, actual = overloaded(2.5)
    assert "step 1 cannot keep" in warnings_of(dlmp.run_realtime, result, actual)
    day = quietly(dlmp.run_realtime, result, actual)
    assert list(day.steps["status"]) == ["as planned", "limits broken", "as planned"]
    assert day.broken_limits[["table", "step"]].to_numpy().tolist() == [["line", 1]] * 2
    assert day.get_series("res_bus", "lam_p").max(axis=None) < 55
    assert_physical(day.net)
    shed = quietly(dlmp.run_realtime, result, actual, lost_load_per_mwh=3000)
    assert shed.get_series("res_line", "loading_percent").max(axis=None) == pytest.approx(20, 1e-4)
    assert (shed.get_series("res_load", "shed_p_mw")[0] > 0).tolist() == [False, True, False]


def test_a_step_with_no_power_flow_has_no_price_and_the_day_goes_on():
    with pytest.warns(dlmp.MarketWarning, match="step 1 did not clear"):
        day = dlmp.run_realtime(*overloaded(500.0))
    assert list(day.steps["status"]) == ["as planned", "failed", "cleared again"]
    assert day.get_series("res_bus", "lam_p")[2].isna().tolist() == [False, True, False]


def test_an_outage_refunds_what_was_not_delivered():
    result = dlmp.run_market(net := short_feeder([50.0] * 3))
    day = dlmp.run_realtime(result, happened(net, "line", "in_service", {1: [1, 0, 1]}))
    bill = day.settlement.loc["load 0"]
    assert bill["realtime_payment"] == pytest.approx(-bill["day_ahead_payment"] / 3)


def test_targets_give_way_to_an_outage_and_no_energy_is_made_up():
    net = short_feeder([90.0, 80.0, 20.0, 10.0])
    dlmp.create_battery(net, 2, 0.5, 1.0, soc_percent=100, charge_efficiency=1.0)
    dlmp.create_ev_aggregator(net, 2, fleet_of((1, 4, 0.0, 0.019), min_p_mw=0.0))
    dlmp.create_shiftable_load(net, 2, 0.1, 1.2)
    dlmp.create_heat_pump(net, 2, 0.05, 0.06, 3.0, store_mwh=0.2)
    actual = happened(net, "line", "in_service", {1: [1, 1, 1, 0]})
    result = dlmp.run_market(net)
    assert "From step 3" in warnings_of(dlmp.run_realtime, result, actual)
    day = quietly(dlmp.run_realtime, result, actual)
    assert day.steps["status"].iloc[-1] == "cleared again" and day.steps["targets_eased"].iloc[-1]
    assert day.get_series("res_storage", "e_mwh").at[3, 0] == pytest.approx(0.5, abs=1e-6)
    assert day.get_series("res_storage", "unmet_mwh").at[3, 1] == pytest.approx(0.0095, abs=1e-6)
    assert day.settlement.at["load 1", "energy_mwh"] == pytest.approx(0.1, abs=1e-6)


@pytest.mark.parametrize("lost_load", [None, 5000])
def test_a_battery_gives_up_its_end_level_before_a_limit_breaks_or_load_is_shed(lost_load):
    net = copper_plate([90.0, 10.0])
    net.ext_grid["max_p_mw"] = 1.6
    dlmp.create_battery(net, 0, 0.5, 0.5, soc_percent=100, charge_efficiency=1.0)
    actual = happened(net, "load", "p_mw", {0: [1.0, 1.5]})
    day = quietly(dlmp.run_realtime, dlmp.run_market(net), actual, lost_load_per_mwh=lost_load)
    assert day.get_series("res_storage", "p_mw").at[1, 0] == pytest.approx(0.1, abs=1e-6)
    assert day.broken_limits.empty and day.welfare == pytest.approx(-0.525 * 90 - 16, rel=1e-6)


def test_what_is_available_overrules_a_ramp_and_a_heat_pump_reports_what_it_lacks():
    net = copper_plate([90.0] * 4)
    add_generator(net, 0, 2.0, 10.0, min_p_mw=0.2, ramp_up_mw_per_h=0.4, ramp_down_mw_per_h=0.4)
    dlmp.create_heat_pump(net, 0, 0.1, 0.15, 3.0)
    actual = happened(net, "sgen", "max_p_mw", {0: [2.0, -0.001, 2.0, 2.0]})
    dlmp.set_profile(actual, "load", "heat_demand_mw", {1: [0.15, 0.15, 0.15, 0.36]})
    day = quietly(dlmp.run_realtime, dlmp.run_market(net), actual)
    assert_allclose(day.get_series("res_sgen", "p_mw")[0], [2, 0, 0.4, 0.8], atol=1e-6)
    assert_allclose(day.get_series("res_load", "shed_p_mw")[1], [0, 0, 0, 0.02], atol=1e-6)


@pytest.mark.parametrize("lost_load", [None, 300])
def test_a_target_is_missed_only_where_that_helps_a_limit(lost_load):
    net = short_feeder([40, 50, 45, 42])
    net.line["max_loading_percent"], net.line["max_i_ka"] = 100, [1.0, 0.046]
    park = pp.create_bus(net, 20)
    pp.create_line(net, 0, park, 1, "NA2XS2Y 1x95 RM/25 12/20 kV")
    stay = pd.DataFrame(
        {"arrival_step": [0], "departure_step": 4, "energy_mwh": 2, "max_p_mw": 0.5}
    )
    for bus in park, 2:  # both pay more for a MWh than the penalty on missing one
        dlmp.create_ev_aggregator(net, bus, stay, site=f"at {bus}")
        dlmp.set_site(net, f"at {bus}", import_fee_per_mwh=120)
    actual = happened(net, "load", "p_mw", {0: [1, 1.3, 1, 1]})
    day = quietly(dlmp.run_realtime, dlmp.run_market(net), actual, lost_load_per_mwh=lost_load)
    p_mw, loading = (
        day.get_series("res_storage", "p_mw"),
        day.get_series("res_line", "loading_percent"),
    )
    assert_allclose([*p_mw[0], *p_mw[1].drop(1)], 0.5, atol=1e-6)
    assert loading.at[1, 1] == pytest.approx(100, abs=0.01) and day.broken_limits.empty
    assert day.get_series("res_bus", "lam_p").max(axis=None) < 151


def test_a_load_that_depends_on_the_voltage_stays_while_others_are_shed():
    net = short_feeder([50.0] * 3)
    net.line["max_loading_percent"] = 20.0
    pp.create_load(net, 1, 0.1, const_z_p_percent=100)
    result, actual = dlmp.run_market(net), happened(net, "load", "p_mw", {0: [1.0, 2.5, 1.0]})
    with pytest.warns(dlmp.MarketWarning, match="index 1: a load that depends .* cannot be shed"):
        day = dlmp.run_realtime(result, actual, lost_load_per_mwh=3000)
    assert day.get_series("res_line", "loading_percent").max(axis=None) == pytest.approx(20, 1e-4)
    assert (day.get_series("res_load", "shed_p_mw").loc[1] > 0).tolist() == [True, False]
    assert_physical(day.net)


def test_flexible_loads_give_way_before_a_fixed_one_is_shed_and_follow_a_derating():
    net = copper_plate([160.0] * 2)
    net.ext_grid["max_p_mw"] = 1.25
    dlmp.create_heat_pump(net, 0, 0.2, 0.3, 3.0)
    dlmp.create_shiftable_load(net, 0, 0.1, 1.2, min_p_mw=0.02)
    dlmp.create_ev_aggregator(net, 0, fleet_of((0, 2, 0.0, 0.005), min_p_mw=0.0))
    actual = happened(net, "load", "p_mw", {0: [1.0, 1.2]})
    dlmp.set_profile(actual, "load", "max_p_mw", {2: [0.1, 0.0]})
    dlmp.set_profile(actual, "storage", "max_p_mw", {0: [0.01, 0.0]})
    day = quietly(dlmp.run_realtime, dlmp.run_market(net), actual, lost_load_per_mwh=1000)
    assert_allclose(day.get_series("res_load", "p_mw").loc[1], [1.2, 0.05, 0], atol=1e-5)


def test_a_step_with_a_wrong_value_fails_alone():
    net = copper_plate([50.0] * 3)
    dlmp.create_heat_pump(net, 0, 0.1, 0.15, 3.0)
    actual = happened(net, "load", "cop", {1: [3.0, -1.0, 2.0]})
    with pytest.warns(dlmp.MarketWarning, match="step 1 did not clear. load.cop, index 1"):
        day = dlmp.run_realtime(dlmp.run_market(net), actual)
    assert list(day.steps["status"]) == ["as planned", "failed", "cleared again"]


@pytest.mark.parametrize("budget", [3.2, 3.5, 3.8])
def test_a_hooks_budget_may_be_used_up_to_the_last_digit(budget):
    net = short_feeder([40, 150, 160, 50])
    add_generator(net, 1, 2.0, 90, min_p_mw=1.0, committable=True, start_cost=20)

    def fuel(model):
        model.fuel = pyo.Constraint(expr=sum(model.sgen.p[0, t] for t in range(4)) <= budget)

    actual = happened(net, "load", "scaling", {0: [1.1] * 4})
    day = dlmp.run_realtime(dlmp.run_market(net, hook=fuel), actual)
    assert day.get_series("res_sgen", "p_mw")[0].sum() == pytest.approx(budget)


def test_three_phases_go_through_real_time():
    net = short_feeder([50.0] * 2)
    net.load["phases"] = "a"
    dlmp.fill_zero_sequence(net)
    actual = happened(net, "load", "p_mw", {0: [1.0, 1.2]})
    day = dlmp.run_realtime(dlmp.run_market(net, phases=3), actual)
    expected = dlmp.run_market(actual, phases=3).get_series("res_bus_3ph", "lam_p_a")
    assert_allclose(day.get_series("res_bus_3ph", "lam_p_a"), expected, rtol=1e-6)
    assert day.settlement.at["load 0", "realtime_payment"] == pytest.approx(
        0.2 * expected.at[1, 2], 1e-6
    )


def test_what_cannot_differ_is_refused_by_name():
    net = copper_plate([50.0] * 2)
    dlmp.create_battery(net, 0, 1.0, 1.0, soc_percent=50)
    result, actual = dlmp.run_market(net), copy.deepcopy(net)
    actual.storage["soc_percent"] = 20.0
    with pytest.raises(dlmp.InputError, match="storage.soc_percent, index 0: cannot differ"):
        dlmp.run_realtime(result, actual)
    pp.create_load(actual, 0, 1.0)
    with pytest.raises(dlmp.InputError, match="load, index 1: is in only one"):
        dlmp.run_realtime(result, actual)


def test_the_command_line_clears_safely_and_settles_twice(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(outputs, "write_report", lambda _, path, **__: path.touch())
    net = copper_plate([50.0, 60.0])
    net.ext_grid["max_p_mw"] = 1.05
    add_generator(net, 0, 2.0, 100.0)
    pp.to_json(net, "day.json")
    (tmp_path / "real.csv").write_text("step,index 0 [kW]\n0,1000\n1,1500\n")
    options = "--risk 0.1 --forecast-error load.p_mw=0.1 --samples 50 --actual load.p_mw=real.csv"
    assert main(["run", "day.json", *options.split()]) == 0
    assert "Safe at a risk of 0.1 in 50 samples" in capsys.readouterr().out
    assert pd.read_csv("results/risk_limits.csv")["probability"].max() == 0.1
    assert len(pd.read_csv("results/risk_margins.csv")) == 2
    assert pd.read_csv("results/realtime_prices.csv").at[1, "bus 0"] == pytest.approx(100)
    assert np.isclose(pd.read_csv("results/realtime_settlement.csv")["payment"].sum(), 0)
