"""The schemes of compare_tariffs, against runpp and cases that can be worked out on paper."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import add_generator, copper_plate, short_feeder
from numpy.testing import assert_allclose

import pp_dlmp as dlmp

HONEST = {"storage_responds": True}


def cars(count, arrival, departure, energy_mwh, max_p_mw=0.011):
    stay = {"arrival_step": arrival, "departure_step": departure, "max_p_mw": max_p_mw}
    return pd.DataFrame(stay | {"energy_mwh": energy_mwh}, range(count))


def station(price, step="h"):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, [20.0, 0.4])
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "0.25 MVA 20/0.4 kV")
    dlmp.set_limits(net)
    dlmp.set_horizon(net, pd.date_range("2026-01-05", periods=len(price), freq=step))
    dlmp.set_grid_tariff(net, 0, price)
    return net


def bought_mw(comparison, scheme, price):
    """On a copper plate with no other cost, the welfare gives each step's exchange away."""
    return -comparison.welfare_by_step[scheme].to_numpy() / price


def test_indifferent_cars_charge_on_arrival_and_the_verdict_is_that_of_runpp():
    net = station([60, 50, 90, 100])
    dlmp.create_ev_aggregator(net, 1, cars(30, 2, 1, 0.011))
    found = dlmp.compare_tariffs(net, {"flat": 300}, also=["uncontrolled"], **HONEST)
    net.storage["p_mw"] = 0.33
    pp.runpp(net, numba=False)
    loading = net.res_trafo.loading_percent[0]
    broken = found.broken_limits.set_index("pricing")
    assert broken["step"].to_dict() == {
        "flat": 2,
        "best flat": 2,
        "grid tariff": 0,
        "uncontrolled": 2,
    }
    assert_allclose(broken["value"], loading, rtol=1e-6)
    extremes = found.table.loc["flat", ["max_loading_percent", "min_vm_pu", "max_vm_pu"]]
    assert_allclose(extremes, [loading, net.res_bus.vm_pu[1], 1.0], rtol=1e-6)
    assert (
        found.verdicts["flat"]
        == f"Transformer 0 reaches {loading:.0f}% at 02:00. Its limit is 100%."
    )
    assert found.table["welfare"].idxmax() == "grid tariff" and found.best == "DLMP"


def test_ties_are_broken_exactly_and_nothing_is_shifted_for_nothing():
    price = np.array([80, 50.001, 50, 50, 50, 80])
    net = copper_plate(price, load_mw=0.0)
    dlmp.create_ev_aggregator(net, 0, cars(1, 0, 6, 1.5, 1.0))
    dlmp.create_heat_pump(net, 0, 1.0, 0.3, 3.0, store_mwh=0.3)
    dlmp.create_battery(net, 0, 0.2, 0.2, charge_efficiency=1, discharge_efficiency=1)
    found = dlmp.compare_tariffs(net, {"flat": 70}, also=["uncontrolled"], **HONEST)
    for scheme in "flat", "uncontrolled":
        assert_allclose(bought_mw(found, scheme, price), [1.1, 0.6, 0.1, 0.1, 0.1, 0.1], atol=1e-7)
    car, pump, battery = [0, 0, 1, 0.5, 0, 0], [0.1, 0.1, 0.1, 0.1, 0.2, 0], [0, 0, 0.2, 0, 0, 0]
    taken = bought_mw(found, "grid tariff", price) - np.sum([car, pump, battery], axis=0)
    assert_allclose(taken[1:5], 0, atol=1e-7)
    assert taken.sum() == pytest.approx(-0.2)


def test_an_uncontrolled_battery_serves_its_site_and_gains_add_up():
    price = np.array([100, 100, 10, 300])
    net = copper_plate(price, load_mw=1.0)
    pv = pp.create_sgen(net, 0, 0.0, site="home")
    dlmp.set_profile(net, "sgen", "p_mw", pd.DataFrame({pv: [2.0, 0, 0, 0]}))
    lossless = {"charge_efficiency": 1, "discharge_efficiency": 1, "soc_percent": 0}
    dlmp.create_battery(net, 0, 1.0, 2.0, site="home", **lossless)
    dlmp.create_battery(net, 0, 1.0, 2.0, **lossless)
    net.load["site"] = "home"
    dlmp.set_site(net, "home")
    found = dlmp.compare_tariffs(net, {"flat": 200}, also=["uncontrolled"], **HONEST)
    assert_allclose(bought_mw(found, "uncontrolled", price), [0, 0, 1, 1], atol=1e-6)
    assert_allclose(found.surplus.sum(), found.table["welfare"])
    assert_allclose(
        found.surplus["flat"][["site 0", "storage 1", "operator"]], [-400, 0, 90], atol=1e-4
    )
    assert_allclose(found.gains.loc[["site 0", "bus 0"], "uncontrolled"], [290, 290], atol=1e-3)


def test_the_default_says_that_the_operator_steers_and_pv_is_not_curtailed_in_silence():
    net = station([50, 60])
    add_generator(net, 1, 0.3, 0.0)
    dlmp.create_battery(net, 1, 0.001, 0.001)
    with pytest.warns(dlmp.MarketWarning, match="storage_responds=True"):
        steered = dlmp.compare_tariffs(net)
    assert steered.table["storage_responds"].tolist() == [True, False, False]
    assert "the operator steers" in repr(steered)
    at_its_rating_mw = 0.25 * steered.table.at["grid tariff", "max_vm_pu"]
    curtailed_mwh = steered.table.at["grid tariff", "curtailed_mwh"]
    assert curtailed_mwh == pytest.approx(2 * (0.3 - at_its_rating_mw), abs=1e-3)
    honest = dlmp.compare_tariffs(net, **HONEST).table.loc["grid tariff"]
    assert (honest["curtailed_mwh"], honest["broken_limits"]) == (0, 2)


@pytest.mark.parametrize("is_meshed", [False, True])
def test_dimming_caps_each_car_behind_the_limit_until_no_new_cap_is_needed(is_meshed):
    price = np.array([10, 20, 30])
    net = copper_plate(price, load_mw=0.0)
    pp.create_buses(net, 2, 20.0)
    ends = [1, 2, 1][: 2 + is_meshed]
    rating = {"max_i_ka": 0.05 / np.sqrt(3) / 20 / (1 + is_meshed), "max_loading_percent": 100.0}
    pp.create_lines_from_parameters(net, [0] * len(ends), ends, 1.0, 0.1, 0.1, 0.0, **rating)
    dlmp.create_ev_aggregator(net, 1, cars(10, 0, 3, 0.014))
    dlmp.create_ev_aggregator(net, 2, cars(1, 0, 3, 0.011))
    found = dlmp.compare_tariffs(net, also=["dimming"], **HONEST)
    assert_allclose(bought_mw(found, "dimming", price), [0.053, 0.042, 0.042], rtol=1e-4)
    assert found.table.at["dimming", "unserved_mwh"] == pytest.approx(10 * (0.014 - 3 * 0.0042))
    assert found.verdicts["dimming"] == "It keeps every limit. It leaves 14 kWh of demand unserved."
    assert found.table.at["dimming", "welfare"] > found.table.at["DLMP", "welfare"]
    assert found.best == "DLMP"


def test_dimming_for_a_voltage_on_one_phase():
    net = station([10, 20, 30])
    pp.create_line(net, 1, pp.create_bus(net, 0.4, min_vm_pu=0.95), 0.3, "NAYY 4x50 SE")
    dlmp.create_ev_aggregator(net, 2, cars(1, 0, 3, 0.008), phases="b")
    dlmp.fill_zero_sequence(net)
    found = dlmp.compare_tariffs(net, also=["dimming"], dim_to_mw=0.003, phases=3, **HONEST)
    broken = found.broken_limits.set_index("pricing").loc["grid tariff"]
    assert (broken["column"], broken["phase"]) == ("min_vm_pu", "b")
    assert broken["value"] == pytest.approx(found.table.at["grid tariff", "min_vm_pu"])
    assert found.verdicts["dimming"] == "It keeps every limit."
    assert found.gains["distance_km"].tolist() == [0.3]


@pytest.mark.parametrize("has_sites", [False, True])
def test_equal_envelopes_cap_fixed_pv_and_cars(has_sites):
    net = station([10, 20, 30])
    roofs = pp.create_sgens(net, [1, 1], 0.0)
    dlmp.set_profile(
        net, "sgen", "p_mw", pd.DataFrame(np.outer([0, 0, 1], [0.05, 0.3]), columns=roofs)
    )
    dlmp.create_battery(net, 1, 0.15, 0.15, soc_percent=0, end_soc_percent=90, min_p_mw=0.0)
    dlmp.create_ev_aggregator(net, 1, cars(30, 0, 2, 0.011))
    for table, row in [(t, row) for t in ("sgen", "storage") for row in (0, 1)] * has_sites:
        net[table].loc[row, "site"] = f"{table} {row}"
        dlmp.set_site(net, f"{table} {row}")
    found = dlmp.compare_tariffs(net, also=["envelopes"], **HONEST)
    row = found.table.loc["envelopes"]
    assert row["broken_limits"] == 0 and 98 < row["max_loading_percent"] <= 100
    # About 0.25 MW may flow either way. The small roof gets all it asks, and the fleet half.
    assert row["curtailed_mwh"] == pytest.approx(0.3 - 0.2, abs=0.006)
    assert row["unserved_mwh"] == pytest.approx(0.33 - 0.25, abs=0.008)
    assert_allclose(found.surplus.sum(), found.table["welfare"])


def test_a_battery_plans_again_for_what_volt_watt_denies():
    net = station([10, 10, 100, 90])
    pp.create_line(net, 1, pp.create_bus(net, 0.4), 0.5, "NAYY 4x50 SE")
    dlmp.create_battery(net, 2, 0.02, 0.02, sn_mva=0.02, soc_percent=0)
    dlmp.set_inverter_curves(net, "storage", volt_watt=[(1.01, 1), (1.04, 0.2)])
    found = dlmp.compare_tariffs(net, **HONEST).table
    # Alone behind a line with no limit, it does what DLMP would have it do, but for the losses.
    assert found.at["grid tariff", "welfare"] == pytest.approx(
        found.at["DLMP", "welfare"], rel=0.02
    )
    assert found.at["grid tariff", "max_vm_pu"] < 1.03


def test_days_add_up_and_the_verdict_names_the_day():
    net = station([60, 50, 90, 100] * 2, "6h")
    fleet = pd.concat([cars(20, 0, 4, 0.066), cars(30, 4, 8, 0.066)], ignore_index=True)
    dlmp.create_ev_aggregator(net, 1, fleet)
    whole = dlmp.compare_tariffs(net, **HONEST)
    with ThreadPoolExecutor(1) as executor:
        days = dlmp.compare_tariffs(dlmp.split_days(net), executor=executor, **HONEST)
    assert_allclose(days.table.drop(columns="price"), whole.table.drop(columns="price"), rtol=1e-4)
    assert_allclose(days.gains["grid tariff"], whole.gains["grid tariff"], rtol=1e-3)
    assert set(days.broken_limits["day"]) == {"2026-01-06 00:00"}
    assert "at 06:00 of day 2026-01-06." in days.verdicts["grid tariff"]
    assert "at 06:00 on 06 Jan." in whole.verdicts["grid tariff"]


def test_load_that_dlmp_sheds_is_an_overload_where_nobody_is_steered():
    net = station([50])
    pp.create_load(net, 1, 0.3)
    found = dlmp.compare_tariffs(net, also=["uncontrolled"], lost_load_per_mwh=5000)
    assert found.table["broken_limits"].tolist() == [0, 0, 0, 1]
    assert_allclose(found.table["unserved_mwh"], [0.054, 0.054, 0.054, 0], atol=1e-3)
    assert found.best == "DLMP"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"also": ["diming"]}, "also has 'diming'"),
        ({"dim_to_mw": -1}, "dim_to_mw is -1"),
        ({"tariffs": {"dimming": 1}, "also": "dimming"}, "a name of its own"),
    ],
)
def test_wrong_arguments_are_named(arguments, message):
    with pytest.raises(dlmp.InputError, match=message):
        dlmp.compare_tariffs(short_feeder([50]), **arguments)
