"""Cutting a horizon into windows neither makes energy nor refuses a day that clears as a whole."""

import copy

import numpy as np
import pandas as pd
import pytest
from checks import add_generator, copper_plate, first, fleet_of, short_feeder
from numpy.testing import assert_allclose

import pp_dlmp as dlmp
from pp_dlmp._studies import look_ahead

LOSSLESS = {"charge_efficiency": 1, "discharge_efficiency": 1}
OUTAGE = np.repeat([-0.5, 0, -0.5], 8)
FALLING = np.repeat([200.0, 100, 20], 8)


def three_days(price=FALLING):
    return short_feeder(price, step_hours=3)


def site_closes_early():
    net = three_days()
    fleet = fleet_of((6, 15, 0.01, 0.05), max_p_mw=0.004)
    dlmp.create_ev_aggregator(net, 2, fleet, max_p_mw=[0.004] * 10 + [0] * 14)
    return net


def site_opens_after_midnight():
    net = three_days()
    fleet = fleet_of((6, 10, 0.01, 0.05), (22, 2, 0.01, 0.05))
    dlmp.create_ev_aggregator(net, 2, fleet, max_p_mw=([0.01] * 2 + [0] * 6) * 3)
    return net


def grid_is_full_later():
    net = three_days()
    dlmp.create_ev_aggregator(net, 2, fleet_of((2, 23, 0.0, 1.0), max_e_mwh=1.0, max_p_mw=0.1))
    dlmp.set_profile(net, "ext_grid", "max_p_mw", {0: [2.0] * 9 + [1.012] * 15})
    return net


def evening_load():
    net = three_days()
    dlmp.create_shiftable_load(net, 2, ([0] * 5 + [1] * 2 + [0]) * 3, 2.0)
    return net


def slow_battery():
    net = three_days()
    dlmp.create_battery(net, 2, 0.07, 4, soc_percent=0, end_soc_percent=100)
    return net


def reserve_at_noon():
    net = three_days()
    dlmp.create_battery(net, 2, 1, 4, min_e_mwh=([0] * 3 + [3] + [0] * 4) * 3, soc_percent=25)
    return net


def slow_must_run():
    net = three_days()
    engine = add_generator(net, 2, 1.0, 500, ramp_up_mw_per_h=0.02, previous_p_mw=0.0)
    dlmp.set_profile(net, "sgen", "min_p_mw", {engine: [0] * 20 + [1.0] * 4})
    return net


@pytest.mark.parametrize("look_ahead_hours", first(1, [0, 12]))
@pytest.mark.parametrize(
    "build",
    [
        site_closes_early,
        site_opens_after_midnight,
        grid_is_full_later,
        evening_load,
        slow_battery,
        reserve_at_noon,
        slow_must_run,
    ],
)
def test_rolling_clears_what_clears_as_a_whole(build, look_ahead_hours, tmp_path):
    whole = dlmp.run_market(build()).welfare
    study = dlmp.run_rolling(build(), tmp_path, look_ahead_hours=look_ahead_hours)
    assert study.summary["status"].tolist() == ["cleared"] * 3
    assert 1.1 * whole < study.summary["welfare"].sum() <= whole + 1e-3
    again = dlmp.run_rolling(build(), tmp_path, look_ahead_hours=look_ahead_hours)
    pd.testing.assert_frame_equal(again.summary, study.summary)


def test_a_day_that_fails_on_its_own_starts_no_search(tmp_path, monkeypatch):
    net = slow_must_run()
    dlmp.set_profile(net, "sgen", "min_p_mw", None)
    dlmp.set_profile(net, "ext_grid", "max_p_mw", {0: [2.0] * 12 + [-1.0] + [2.0] * 11})
    monkeypatch.setattr(look_ahead.LookAhead, "_spans", lambda *_: pytest.fail("it searched"))
    with pytest.warns(dlmp.MarketWarning, match="step 8: not cleared"):
        dlmp.run_rolling(net, tmp_path)


def test_a_fault_of_the_whole_net_is_still_an_error(tmp_path):
    net = three_days()
    dlmp.create_shiftable_load(net, 2, 0.01, 2.0)
    with pytest.raises(dlmp.InputError, match="cannot be met"):
        dlmp.run_rolling(net, tmp_path)


def split(net, folder):
    return dlmp.run_scenarios(dlmp.split_days(net), folder)


@pytest.mark.parametrize("run", [split, dlmp.run_rolling])
@pytest.mark.parametrize(
    ("cells", "start", "end"),
    [
        ({"max_e_mwh": 4, "soc_percent": 100, "end_soc_percent": 0}, 4, 0),
        ({"max_e_mwh": 4, "soc_percent": [25] * 24, "end_soc_percent": [75] * 24}, 1, 3),
        ({"max_e_mwh": np.repeat([4, 8, 6], 8), "soc_percent": 50}, 2, 2),
        ({"max_e_mwh": 4, "soc_percent": 100, "end_soc_percent": 0, "min_p_mw": OUTAGE}, 4, 0),
    ],
)
def test_no_energy_appears_at_midnight(run, cells, start, end, tmp_path):
    net = three_days(np.tile([50.0, 150], 12))
    dlmp.create_battery(net, 2, 0.5, **cells, **LOSSLESS)
    study = run(net, tmp_path)
    p, e = (study.get_series("res_storage", name)[0].to_numpy() for name in ("p_mw", "e_mwh"))
    assert_allclose(e, start + 3 * p.cumsum(), atol=1e-6)
    assert e[-1] == pytest.approx(end, abs=1e-6)


def test_the_level_that_the_first_window_picks_is_kept_in_mwh(tmp_path):
    net = three_days(np.tile([50.0, 150], 12))
    dlmp.create_battery(net, 2, 0.2, np.repeat([2, 2, 4], 8), **LOSSLESS)
    power = dlmp.run_rolling(net, tmp_path).get_series("res_storage", "p_mw")
    assert power.sum().item() == pytest.approx(0, abs=1e-6)


def test_split_days_follow_a_sites_opening_hours(tmp_path):
    study = split(site_opens_after_midnight(), tmp_path)
    assert 3 * 0.95 * study.get_series("res_storage", "p_mw").clip(0).sum().item() >= 0.08 - 1e-6
    assert study.summary["status"].tolist() == ["cleared"] * 3


def test_a_pool_carries_its_energy_into_the_next_window(tmp_path):
    net = copper_plate(FALLING[::-1].copy(), step_hours=3)
    dlmp.create_ev_aggregator(net, 0, fleet_of((4, 12, 0.01, 0.05)), model="pooled", **LOSSLESS)
    with pytest.warns(dlmp.MarketWarning, match="a pool does not know"):
        power = dlmp.run_rolling(net, tmp_path).get_series("res_storage", "p_mw")
    assert 3 * power.sum().item() == pytest.approx(0.04, abs=1e-7)


def in_real_time(net, _):
    actual = copy.deepcopy(net)
    dlmp.set_profile(actual, "load", "scaling", {0: [1, 1, 1 - 1e-6, 1]})
    day = dlmp.run_realtime(dlmp.run_market(net), actual)
    assert day.steps["status"].iloc[2] == "cleared again"
    return day


@pytest.mark.parametrize("run", [split, dlmp.run_rolling, in_real_time])
def test_a_fleet_without_a_stay_keeps_its_reactive_offer_and_charges_nobody(run, tmp_path):
    net = short_feeder([40, 50, 60, 70], step_hours=12)
    net.load["q_mvar"], net.line["max_i_ka"], net.line["max_loading_percent"] = 0.8, 0.035, 100
    for cells in {"max_s_mva": 1.0}, {}:
        dlmp.create_ev_aggregator(net, 2, fleet_of((0, 2, 0.0, 0.04)), **cells, **LOSSLESS)
    dlmp.set_profile(net, "storage", "in_service", {1: [1, 1, 1, 0]})
    found = run(net, tmp_path)
    assert_allclose(12 * found.get_series("res_storage", "p_mw").sum(), 0.04, atol=1e-7)
    assert (found.get_series("res_storage", "q_mvar")[0] < -0.1).sum() == 4


@pytest.mark.parametrize("run", [split, dlmp.run_rolling, in_real_time])
def test_no_heat_vanishes_where_the_store_shrinks(run, tmp_path):
    net = short_feeder([40, 40, 160, 50], step_hours=12)
    dlmp.create_heat_pump(net, 2, 0.6, 0.05, 3, store_mwh=[1, 1, 0.1, 1], start_store_mwh=0.2)
    found = run(net, tmp_path)
    p, e = (found.get_series("res_load", column)[1] for column in ("p_mw", "e_mwh"))
    assert_allclose(e, 0.2 + 12 * (3 * p - 0.05).cumsum(), atol=1e-6)


def test_a_window_that_nothing_feeds_is_recorded_and_stores_wait_it_out(tmp_path):
    net = short_feeder([40, 30, 60, 70, 90, 20], step_hours=12)
    dlmp.create_battery(net, 2, 0.002, 0.1, soc_percent=50, **LOSSLESS)
    dlmp.set_profile(net, "ext_grid", "in_service", {0: [1, 1, 0, 0, 1, 1]})
    with pytest.warns(dlmp.MarketWarning, match="step 2: not cleared"):
        study = dlmp.run_rolling(net, tmp_path, look_ahead_hours=0)
    assert "Nothing feeds the grid from step 2 to step 3" in study.summary["message"].iloc[1]
    p, e = (study.get_series("res_storage", column)[0] for column in ("p_mw", "e_mwh"))
    assert_allclose(e, 0.05 + 12 * p.cumsum(), atol=1e-7)


@pytest.mark.parametrize("max_p_mw", [0.01, 0.001])
def test_a_car_whose_stay_wraps_round_sells_no_energy_that_it_never_had(max_p_mw, tmp_path):
    net = copper_plate([90.0, 80, 70, 60, 150, 160], step_hours=2)
    fleet = fleet_of((4, 2, 0.02, 0.05), min_e_mwh=0.01, max_p_mw=max_p_mw)
    dlmp.create_ev_aggregator(net, 0, fleet, unmet_cost_per_mwh=40, **LOSSLESS)
    study = dlmp.run_rolling(net, tmp_path, window_hours=4, look_ahead_hours=0)
    p, unmet = (study.get_series("res_storage", name)[0] for name in ("p_mw", "unmet_mwh"))
    assert_allclose(unmet, np.eye(6)[1] * (0.03 - 2 * p.sum()), atol=1e-7)


def test_a_window_pays_a_hooks_cost_for_its_own_steps(tmp_path):
    def wear(model):
        model.cost.expr += 100 * sum(p**2 for p in model.battery.p.values())

    dlmp.create_battery(net := three_days(), 2, 0.5, 4, soc_percent=50)
    study = dlmp.run_rolling(net, tmp_path, look_ahead_hours=48, hook=wear)
    assert study.summary["welfare"].sum() == pytest.approx(dlmp.run_market(net, hook=wear).welfare)
