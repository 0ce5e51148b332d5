"""Rolling windows and independent scenarios."""

import copy
import gc
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from checks import add_generator, assert_same_net, copper_plate, fleet_of, prices, short_feeder
from numpy.testing import assert_allclose

import pp_dlmp as dlmp
from pp_dlmp.plot._sources import view_of

PRICE = np.array([50, 90, 40, 10, 95, 30, 20, 15, 99, 60, 45, 70.0])


def three_days():
    """Four steps a day, with everything that reaches over midnight."""
    net = short_feeder(PRICE, step_hours=6)
    dlmp.create_battery(net, 1, 0.1, 1.0, soc_percent=40, degradation_per_mw2h=5)
    fleet = fleet_of((2, 6, 0.01, 0.05), (7, 9, 0.02, 0.04), max_p_mw=0.003)
    dlmp.create_ev_aggregator(net, 2, fleet, degradation_per_mw2h=100)
    add_generator(net, 2, 1.0, 55, ramp_up_mw_per_h=0.05, ramp_down_mw_per_h=0.05)
    dlmp.create_shiftable_load(net, 1, 0.2, 1.5)
    return net


def test_enough_look_ahead_gives_the_whole_horizons_prices_and_leaves_the_net(tmp_path):
    net = three_days()
    before = copy.deepcopy(net)
    study = dlmp.run_rolling(net, tmp_path, look_ahead_hours=48)
    assert_same_net(net, before)
    whole = dlmp.run_market(net)
    assert_allclose(study.get_series("res_bus", "lam_p"), prices(net), rtol=1e-4)
    for column in "shifting_gain", "supply_cost", "welfare":  # which the report adds up
        assert view_of(study).steps[column].sum() == pytest.approx(whole.steps[column].sum(), 1e-4)


@pytest.mark.parametrize("look_ahead_hours", [0, 6])
def test_energy_vehicles_and_ramps_carry_over(tmp_path, look_ahead_hours):
    study = dlmp.run_rolling(three_days(), tmp_path, look_ahead_hours=look_ahead_hours)
    p, e = (study.get_series("res_storage", column) for column in ("p_mw", "e_mwh"))
    gained = 6 * np.where(p > 0, 0.95 * p, p / 0.95)
    assert p.index.tolist() == list(range(12))
    assert_allclose(e[0], 0.4 + gained[:, 0].cumsum(), atol=1e-6)
    assert_allclose([gained[2:6, 1].sum(), gained[7:9, 1].sum()], [0.04, 0.02], atol=1e-6)
    assert study.get_series("res_sgen", "p_mw")[0].diff().abs().max() == pytest.approx(
        0.3, abs=1e-6
    )


@pytest.mark.parametrize(
    ("period", "carbon_cost"), [("window", [30, 30, 30]), ("study", [30, 60, 60])]
)
def test_carbon_thresholds_count_for_each_window_or_for_all(period, carbon_cost, tmp_path):
    net = copper_plate(np.full(12, 10.0), step_hours=6, emission_t_per_mwh=0.5)
    dlmp.set_carbon_tiers(net, [10], [2, 5])
    study = dlmp.run_rolling(net, tmp_path, carbon_period=period)
    assert_allclose(study.summary["welfare"], -240 - np.array(carbon_cost))
    assert_allclose(study.summary["mean_price"], 12.5, rtol=1e-6)


def test_tonnes_below_the_quota_give_back_those_of_earlier_windows(tmp_path):
    factors = np.repeat([1.0, 0.25, 0.0, 1.0], 4)
    net = copper_plate(np.full(16, 10.0), step_hours=6, emission_t_per_mwh=factors)
    dlmp.set_carbon_tiers(net, [10], [2, 5], 0.5)  # the account is at 12, 6, -6 and 6 tonnes
    study = dlmp.run_rolling(net, tmp_path, carbon_period="study", look_ahead_hours=0)
    assert_allclose(study.summary["welfare"], -240 - np.diff([0, 30, 12, 0, 12]))
    assert_allclose(study.summary["mean_price"], [12.5, 9.5, 10, 11], rtol=1e-6)


def test_windows_follow_the_calendar_and_split_a_wrapped_stay(tmp_path):
    net = copper_plate(np.full(49, 10.0))
    dlmp.set_horizon(net, pd.date_range("2024-10-26", periods=49, freq="h", tz="Europe/Berlin"))
    dlmp.create_ev_aggregator(
        net, 0, fleet_of((46, 3, 0.01, 0.04)), model="pooled", charge_efficiency=1
    )
    with pytest.warns(dlmp.MarketWarning, match="a pool does not know"):
        study = dlmp.run_rolling(net, tmp_path)
    assert study.summary.index.tolist() == ["2024-10-26 00:00+02:00", "2024-10-27 00:00+02:00"]
    power = study.get_series("res_storage", "p_mw")[0]
    assert_allclose([power.iloc[:3].sum(), power.iloc[46:].sum()], 0.015, atol=1e-7)


@pytest.mark.parametrize(
    "run", [dlmp.run_rolling, lambda net, to: dlmp.run_scenarios(dlmp.split_days(net), to)]
)
def test_an_infeasible_day_does_not_lose_the_others(tmp_path, run):
    net = three_days()
    net.ext_grid["max_p_mw"] = 3.0
    dlmp.set_profile(net, "load", "p_mw", pd.DataFrame({0: np.where(np.arange(12) == 5, 6.0, 1.0)}))
    with pytest.warns(dlmp.MarketWarning, match="step 4: not cleared"):
        study = run(net, tmp_path)
    assert study.summary["status"].tolist() == ["cleared", "infeasible", "cleared"]
    assert "ext_grid 0 needs max_p_mw higher" in study.summary["message"].iloc[1]
    assert len(dlmp.Study(tmp_path).get_series("res_bus", "lam_p")) == 8


def test_scenarios_give_statistics_and_the_same_on_other_processes(tmp_path):
    nets = {f"day {day}": short_feeder(PRICE[4 * day : 4 * day + 4]) for day in range(3)}
    serial = dlmp.run_scenarios(nets, tmp_path / "serial")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        shared = dlmp.run_scenarios(nets, tmp_path / "shared", executor=pool)
    pd.testing.assert_frame_equal(
        shared.get_series("res_bus", "lam_p"), serial.get_series("res_bus", "lam_p")
    )
    expected = [PRICE.mean(), PRICE.std(), PRICE.min(), PRICE.max()]
    assert_allclose(serial.price_statistics().loc[0], expected, rtol=1e-6)
    welfare = [dlmp.run_market(net).welfare for net in nets.values()]
    assert serial.welfare_statistics()["mean"] == pytest.approx(np.mean(welfare))


def test_scenarios_can_share_a_process_as_threads(tmp_path):
    nets = [short_feeder(PRICE - shift) for shift in range(0, 60, 10)]
    filters = list(warnings.filters)
    with ThreadPoolExecutor(3) as pool:
        shared = dlmp.run_scenarios(nets, tmp_path, executor=pool)
    assert_allclose(shared.summary["welfare"], [dlmp.run_market(net).welfare for net in nets])
    assert gc.isenabled()
    assert warnings.filters == filters
