"""The rankings against clearing again after a small change."""

import copy

import numpy as np
import pandapower.networks as pn
import pandas as pd
import pytest
import reference_days
from checks import add_generator, copper_plate, first, short_feeder

import pp_dlmp as dlmp


def gain(net, change, clear=lambda net: dlmp.run_market(net).welfare):
    change(changed := copy.deepcopy(net))
    return clear(changed) - clear(net)


def test_a_branchs_value_is_the_gain_from_a_higher_rating():
    net = pn.create_cigre_network_mv()
    dlmp.set_horizon(net, 3, 0.5)
    dlmp.set_grid_tariff(net, 0, [40.0, 70.0, 300.0])
    net.line["max_loading_percent"], net.trafo["max_loading_percent"] = 80.0, [200.0, 80.0]
    add_generator(net, 6, 3.0, 150.0)
    add_generator(net, 13, 3.0, 100.0)
    ranking = dlmp.rank_reinforcements(dlmp.run_market(net)).set_index("table")
    assert ranking["value_per_mva"].is_monotonic_decreasing
    assert ranking.loc["trafo", ["element", "name", "hours"]].tolist() == [1, "Trafo 0-12", 1.0]

    def raised(table, column, amount):
        def change(own):
            own[table].loc[ranking.at[table, "element"], column] += amount

        return gain(net, change)

    assert ranking.at["trafo", "value_per_mva"] == pytest.approx(
        raised("trafo", "df", 0.01 / 25) / 0.01, 0.02
    )
    more_ka = 1e-3 / np.sqrt(3) / 20
    assert ranking.at["line", "value_per_mva"] == pytest.approx(
        raised("line", "max_i_ka", more_ka) / 1e-3, 0.02
    )


def test_a_voltage_limits_value_is_the_gain_from_widening_it():
    best = dlmp.rank_voltage_limits(dlmp.run_market(net := reference_days.congested())).iloc[0]

    def widen(own):
        own.bus.loc[best["element"], best["column"]] -= 1e-5

    assert best["value_per_pu"] == pytest.approx(gain(net, widen) / 1e-5, rel=0.02)


@pytest.mark.parametrize(("day", "hours"), first(1, [("congested", 2.0), ("negative_prices", 3.5)]))
def test_a_sites_value_is_the_gain_from_a_small_battery(day, hours):
    ranking = dlmp.rank_battery_sites(dlmp.run_market(net := getattr(reference_days, day)()), hours)
    assert ranking.set_index("bus").at[net.ext_grid.at[0, "bus"], "above_source_per_mw"] == 0
    for bus, value in ranking.iloc[[0, -1]][["bus", "value_per_mw"]].itertuples(index=False):
        more = gain(net, lambda own, bus=bus: dlmp.create_battery(own, bus, 5e-4, 5e-4 * hours))
        assert value == pytest.approx(more / 5e-4, rel=0.02)


@pytest.mark.parametrize("seed", range(6))
def test_a_price_taker_earns_the_value_at_any_step_length(seed):
    random = np.random.default_rng(seed)
    step_hours, hours = [0.25, 1.0, 3.0][seed % 3], random.uniform(0.5, 6)
    net = copper_plate(random.uniform(-10, 150, 24), step_hours)
    value = dlmp.rank_battery_sites(dlmp.run_market(net), hours).at[0, "value_per_mw"]
    assert value == pytest.approx(
        gain(net, lambda own: dlmp.create_battery(own, 0, 1, hours)), 0.01
    )


def test_a_spread_below_the_losses_earns_nothing():
    net = copper_plate(80 + 3 * np.sin(np.arange(48) * np.pi / 24))
    assert dlmp.rank_battery_sites(dlmp.run_market(net), 1.0).at[0, "value_per_mw"] == 0


@pytest.mark.parametrize("way", ["rolling", "days"])
def test_a_study_is_ranked_as_a_whole(way, tmp_path):
    random = np.random.default_rng(3)
    net = short_feeder(random.uniform(30, 130, 24), 3.0)
    dlmp.set_profile(net, "load", "p_mw", {0: random.uniform(0.5, 1.5, 24)})
    net.line["max_loading_percent"], net.bus["name"] = [50.0, 14.0], ["a", "b", "=c"]
    add_generator(net, 2, 2.0, 200.0)
    folders = (tmp_path / str(number) for number in range(9))

    def study(own):
        if way == "rolling":
            return dlmp.run_rolling(own, next(folders), look_ahead_hours=24)
        return dlmp.run_scenarios(dlmp.split_days(own), next(folders))

    def welfare(own):
        return study(own).summary["welfare"].sum()

    study(net)
    opened, whole = dlmp.Study(tmp_path / "0"), dlmp.rank_reinforcements(dlmp.run_market(net))
    pd.testing.assert_frame_equal(dlmp.rank_reinforcements(opened), whole, check_dtype=False)
    best = dlmp.rank_battery_sites(opened, 4.0).iloc[0]
    more = gain(net, lambda own: dlmp.create_battery(own, 2, 1e-3, 4e-3), welfare)
    at_source = dlmp.rank_battery_sites(opened, 4.0).set_index("bus").at[0, "value_per_mw"]
    assert best["above_source_per_mw"] == best["value_per_mw"] - at_source > 0
    assert (best["name"], best["value_per_mw"]) == ("=c", pytest.approx(more / 1e-3, rel=0.02))


def test_a_released_study_ranks_battery_sites_and_says_what_it_lacks(request):
    study = dlmp.Study(request.config.rootpath / "tests" / "saved" / "rolling_1")
    assert (dlmp.rank_battery_sites(study)["value_per_mw"] > 0).all()
    with pytest.raises(dlmp.InputError, match="kept no binding limits"):
        dlmp.rank_reinforcements(study)
