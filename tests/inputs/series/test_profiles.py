"""Horizons, and fitting series of other step lengths to them."""

import numpy as np
import pandas as pd
import pytest
from checks import copper_plate, prices, series
from numpy.testing import assert_allclose

import pp_dlmp as dlmp


def timed(values, start="2024-05-12", freq="h", tz="Europe/Berlin"):
    return pd.Series(values, pd.date_range(start, periods=len(values), freq=freq, tz=tz), float)


def fitted(values, horizon):
    net = copper_plate([0.0])
    dlmp.set_horizon(net, horizon)
    dlmp.set_grid_tariff(net, 0, values)
    return series(net, "ext_grid", "buy_price")[:, 0]


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (timed([1, 2], freq="2h"), [1, 1, 2, 2]),
        (timed(np.arange(8), freq="30min"), [0.5, 2.5, 4.5, 6.5]),
        (timed(np.arange(9), start="2024-05-11 20:00", tz="UTC"), [2, 3, 4, 5]),
        (timed([3, 6, 9], freq="90min", tz=None), [3, 4.5, 6, 9]),
        (pd.concat([timed([1, 2, 3]), timed([4, 6], "2024-05-12 03:00", "30min")]), [1, 2, 3, 5]),
    ],
)
def test_a_series_is_held_or_averaged_by_time(values, expected):
    assert_allclose(fitted(values, timed(np.zeros(4)).index), expected)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (timed(np.arange(6)).drop(timed(np.arange(6)).index[2]), "gap after 2024-05-12 01:00"),
        (timed([1, 2, 3]), "does not cover"),
        (timed(np.arange(6)).iloc[[0, 1, 1, 2, 3, 4]], "repeats"),
    ],
)
def test_a_gap_is_never_filled(values, message):
    with pytest.raises(dlmp.InputError, match=message):
        fitted(values, timed(np.zeros(4)).index)


def test_another_days_series_is_taken_in_order_with_a_warning():
    with pytest.warns(dlmp.MarketWarning, match="in their order"):
        assert_allclose(fitted(timed([1, 2], "2016-01-01"), timed([0, 0]).index), [1, 2])


@pytest.mark.parametrize(
    ("day", "freq", "steps"),
    [
        ("2024-03-31", "h", 23),
        ("2024-10-27", "h", 25),
        ("2024-03-31", "15min", 92),
        ("2024-10-27", "15min", 100),
    ],
)
def test_days_on_which_clocks_change_clear(day, freq, steps):
    price = timed(np.arange(steps) + 10, day, freq)
    net = copper_plate([0.0])
    dlmp.set_horizon(net, price.index)
    dlmp.set_grid_tariff(net, 0, price)
    result = dlmp.run_market(net)
    assert result.steps.index.equals(price.index)
    assert_allclose(prices(net)[:, 0], price, rtol=1e-6)
    assert result.welfare == pytest.approx(-price.sum() * (1 if freq == "h" else 0.25))


def test_a_profile_can_be_replaced_and_removed_and_scaling_applies():
    net = copper_plate([10, 10])
    net.load["scaling"] = 0.5
    for values in ([1, 2], [4, 6]):
        dlmp.set_profile(net, "load", "p_mw", pd.DataFrame({0: values}))
    assert net.dlmp_profile["profile"].nunique() == 2  # this one and the tariff
    assert dlmp.run_market(net).welfare == pytest.approx(-50)
    dlmp.set_profile(net, "load", "p_mw", None)
    assert dlmp.run_market(net).welfare == pytest.approx(-10)


def test_times_that_the_horizon_contradicts_give_a_warning():
    net = copper_plate([0, 0, 0, 0])
    with pytest.warns(dlmp.MarketWarning, match="steps of 0.25 h, but is taken .* of 1 h"):
        dlmp.set_grid_tariff(net, 0, timed([1, 2, 3, 4], freq="15min"))
    dlmp.set_horizon(net, timed([0, 0, 0, 0]).index)
    with pytest.warns(dlmp.MarketWarning, match="profiles keep their order"):
        dlmp.set_horizon(net, timed([0, 0, 0, 0], "2024-05-13").index)
