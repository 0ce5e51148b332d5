"""A sell price above the buy price, against every choice of the directions of trade."""

import copy
from itertools import product

import numpy as np
import pytest
from checks import (
    add_generator,
    assert_parts_sum,
    copper_plate,
    prices,
    short_feeder,
    welfare_slope,
)
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import pp_dlmp as dlmp
from pp_dlmp._clearing import trade_directions

STEPS = 6


def sunny(seed, build=copper_plate):
    random = np.random.default_rng(seed)
    buy, sun = random.uniform(-20, 120, STEPS), random.uniform(0, 2, STEPS)
    net = build(buy, sell_price=80)
    dlmp.set_profile(net, "sgen", "max_p_mw", {add_generator(net, net.bus.index[-1], 2, 0): sun})
    losses = {"charge_efficiency": 1, "discharge_efficiency": 1}
    dlmp.create_battery(net, net.bus.index[-1], 1.5, 2.0, soc_percent=50, **losses)
    return net, buy, sun


def best_of_all(buy, sun):
    """An LP in the PV's and the battery's power for each choice, with the exchange held to it."""
    eye, running, best = np.eye(STEPS), np.tri(STEPS), -np.inf
    exchange, level = np.hstack([-eye, eye]), np.hstack([0 * eye, running])
    for signs in product([1, -1], repeat=STEPS):
        price = np.where(np.array(signs) > 0, buy, 80)
        rows = np.vstack([-np.array(signs)[:, None] * exchange, level, -level])
        bounds = [(0, most) for most in sun] + [(-1.5, 1.5)] * STEPS
        found = linprog(price @ exchange, rows, [*signs, *[1] * 2 * STEPS], level[-1:], [0], bounds)
        best = max(best, -found.fun - price.sum()) if found.success else best
    return best


@pytest.mark.parametrize("seed", range(4))
def test_the_directions_are_the_best_of_all(seed, monkeypatch):
    net, buy, sun = sunny(seed)
    best, result = best_of_all(buy, sun), dlmp.run_market(net)
    assert result.welfare == pytest.approx(best, abs=0.05)
    assert result.exactness.welfare_bound >= best - 1e-3 or buy.min() < 0
    monkeypatch.setattr(trade_directions, "_FEW_CELLS", 0)  # as in a large market
    result = dlmp.run_market(net)
    assert best - 0.15 * 80 * sun.sum() < result.welfare < best + 1e-3
    assert np.isnan(result.exactness.choice_gap)


def grid_hook(model):
    model.grid.v2.setub(1.2)


@pytest.mark.parametrize(
    "options",
    [{"engine": "condensed"}, {"method": "admm"}, {"phases": 3}, {"hook": grid_hook}, {"risk": 0}],
)
def test_each_mode_pays_and_prices_the_direction_that_it_trades_in(options):
    net, buy, _ = sunny(5, short_feeder)
    dlmp.fill_zero_sequence(net)
    dlmp.set_samples(net, "load", "p_mw", dlmp.random_samples(net, "load", "p_mw", 5, error=0.02))
    result = dlmp.run_market(net, **options)
    exchange = result.steps["exchange_mw"].to_numpy()
    price, trades = np.where(exchange > 0, buy, 80), np.abs(exchange) > 1e-3
    assert result.ac_check.passed and exchange.min() < -0.1 < 0.1 < exchange.max()
    assert result.welfare == pytest.approx(-price @ exchange, abs=0.02)
    assert_allclose(prices(net)[trades, 0], price[trades], rtol=1e-3)
    assert_parts_sum(net)


def test_a_price_is_the_slope_of_the_welfare():
    dlmp.run_market(net := sunny(5, short_feeder)[0])
    assert prices(net)[2, 2] == pytest.approx(welfare_slope(net, 2, 2), rel=1e-3)


def test_windows_real_time_and_units_choose_directions_too(tmp_path):
    net, _, _ = sunny(6, short_feeder)
    add_generator(net, 1, 1.0, 70, min_p_mw=0.5, committable=True, start_cost=5)
    result, actual = dlmp.run_market(net), copy.deepcopy(net)
    dlmp.set_profile(actual, "load", "scaling", {0: [1, 1, 1 - 1e-6, 1, 1, 1]})
    study = dlmp.run_rolling(net, tmp_path, window_hours=3)
    found = study.summary["welfare"].sum(), dlmp.run_realtime(result, actual).welfare
    assert_allclose(found, result.welfare, rtol=1e-3)


def test_a_grid_that_cannot_export_ignores_the_sell_price():
    welfares = []
    for sell_price in None, 0:
        net = short_feeder([40, -5, 140, 90], sell_price=sell_price)
        dlmp.create_battery(net, 2, 0.2, 0.5)
        welfares.append((result := dlmp.run_market(net)).welfare)
    assert welfares[0] == pytest.approx(welfares[1]) and result.exactness.choice_gap == 0
    table = dlmp.compare_tariffs(net, storage_responds=True).table
    assert table["welfare"].max() == pytest.approx(welfares[0])
