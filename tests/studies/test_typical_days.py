"""Typical days and yearly costs, on years whose answer is known."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_dlmp as dlmp


def two_feeders(days, start=None):
    """The first load has three kinds of day, and the second is small but for one evening."""
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 20.0)
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 0], [1, 2], 1.0, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_loads(net, [1, 2], 0.1)
    pp.create_sgen(net, 1, 0.0)
    dlmp.set_horizon(
        net, pd.date_range(start, periods=4 * days, freq="6h") if start else 4 * days, 6.0
    )
    dlmp.set_grid_tariff(net, 0, 50.0)
    large = np.repeat(np.resize([1.0, 1.0, 1.0, 2.0, 2.0, 3.0], days), 4)
    small, pv = np.full(4 * days, 0.1), np.zeros(4 * days)
    large[4 * 11 + 2], small[4 * 18 + 3], pv[4 * 25 + 2] = 4.0, 0.6, 2.0
    dlmp.set_profile(net, "load", "p_mw", {0: large, 1: small})
    dlmp.set_profile(net, "sgen", "p_mw", {0: pv})
    return net, large + small - pv


def test_the_days_keep_each_peak_and_the_energy():
    net, demand = two_feeders(60)
    days, weights = dlmp.typical_days(net, 6)
    assert {"step 44", "step 72", "step 100"} < set(days) == set(weights)
    assert (len(days), sum(weights.values())) == (6, pytest.approx(365))
    energy = sum(weights[name] * demand[int(name[5:]) :][:4].sum() for name in days)
    assert energy == pytest.approx(demand.sum() * 365 / 60)
    dlmp.run_market(days["step 72"])
    assert dlmp.get_series(days["step 72"], "res_load", "p_mw")[1].max() == pytest.approx(0.6)


def test_a_day_of_many_cars_stresses_the_grid():
    net, _ = two_feeders(30)
    car = {
        "arrival_step": 28,
        "departure_step": 30,
        "max_p_mw": 9.0,
        "max_e_mwh": 90.0,
        "min_e_mwh": 0.0,
    }
    fleet = pd.DataFrame([car | {"arrival_e_mwh": 0.0, "departure_e_mwh": 80.0}])
    dlmp.create_ev_aggregator(net, 2, fleet)
    assert list(dlmp.typical_days(net, 1, stress_days=1)[0]) == ["step 28"]


def test_only_whole_days_count_and_one_may_stand_for_all():
    net, _ = two_feeders(30, "2024-01-01 12:00")
    with pytest.warns(dlmp.MarketWarning, match="whole days"):
        days, weights = dlmp.typical_days(net, 1)
    assert list(weights.values()) == [365]
    assert len(dlmp.run_market(*days.values()).steps) == 4
    assert len(dlmp.typical_days(two_feeders(30)[0], 99)[0]) == 30
    with pytest.raises(dlmp.InputError, match="count is 0"):
        dlmp.typical_days(net, 0)


@pytest.mark.parametrize("interest", [0.0, 0.06, -0.01])
def test_the_yearly_payments_are_worth_the_price(interest):
    payment = dlmp.annual_cost(1000, 15, interest, upkeep_share=0.02) - 20
    assert sum(payment / (1 + interest) ** year for year in range(1, 16)) == pytest.approx(1000)
    with pytest.raises(dlmp.InputError, match=r"0\.05 for 5%"):
        dlmp.annual_cost(1000, 15, 5)
