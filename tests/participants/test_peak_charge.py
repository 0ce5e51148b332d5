"""The peak charge against a linear program and finite differences."""

import numpy as np
import pytest
from checks import PARTS, copper_plate, prices, series, short_feeder, warnings_of, welfare_slope
from linear_program import LinearProgram
from numpy.testing import assert_allclose

import pp_dlmp as dlmp

STEPS, HOURS = 12, 0.5


@pytest.mark.parametrize("so_far_mw", [0.0, 1.3, 5.0])
def test_it_matches_a_linear_program(so_far_mw):
    random = np.random.default_rng(1)
    price, load = random.uniform(20, 150, STEPS), random.uniform(0.5, 1.6, STEPS)
    net = copper_plate(price, HOURS, peak_price_per_mw=40.0, peak_so_far_mw=so_far_mw)
    dlmp.set_profile(net, "load", "p_mw", {0: load})
    dlmp.create_battery(net, 0, 0.5, 0.6, charge_efficiency=1, discharge_efficiency=1)
    result = dlmp.run_market(net)

    lp = LinearProgram()
    bought = [lp.variable(None, None, HOURS * own) for own in price]
    e, rise = [lp.variable(0, 0.6) for _ in price], lp.variable(cost=40.0)
    for t in range(STEPS):
        p = lp.variable(-0.5, 0.5)
        lp.require([(1, e[t]), (-1, e[t - 1]), (-HOURS, p)], "==", 0)
        lp.require([(1, bought[t]), (-1, p)], "==", load[t])
        lp.require([(1, bought[t]), (-1, rise)], "<=", so_far_mw)
    assert -result.welfare == pytest.approx(lp.least_cost(), rel=1e-7)
    assert result.steps["welfare"].sum() == pytest.approx(result.welfare)
    assert_allclose(prices(net, "lam_p_energy")[:, 0], price, atol=1e-4)
    assert prices(net, "lam_p_peak").sum() * HOURS == pytest.approx(40 * (so_far_mw < 5), abs=1e-4)


@pytest.mark.parametrize("engine", ["full", "condensed"])
def test_it_is_a_part_of_the_price_and_of_the_operators_account(engine):
    net = short_feeder([40, 90, 60], peak_price_per_mw=100.0, peak_so_far_mw=0.5)
    dlmp.set_profile(net, "load", "p_mw", {0: [1.0, 0.6, 1.4]})
    dlmp.create_load_aggregator(net, 1, 2.0, 150.0, 80.0)
    result = dlmp.run_market(net, engine=engine)
    total = sum(prices(net, f"lam_p_{part}") for part in (*PARTS, "peak"))
    assert_allclose(total, prices(net), atol=1e-3)
    assert prices(net)[2, 2] == pytest.approx(welfare_slope(net, 2, 2), rel=1e-4)
    operator = result.settlement.loc["operator"]
    assert operator["peak_rent"] == pytest.approx(100 * 0.5, abs=1e-3)
    assert operator.filter(regex="_rent|_surplus").sum() == pytest.approx(operator["surplus"], 1e-4)
    assert "peak: the import is at its peak" in result.explain(2, 2)


def test_rolling_windows_pay_for_the_peak_once(tmp_path):
    net = copper_plate([50] * 9, 8.0, peak_price_per_mw=1000.0, peak_so_far_mw=0.5)
    load = np.array([1, 2, 1, 1, 1.5, 1, 3, 1, 1])
    dlmp.set_profile(net, "load", "p_mw", {0: load})
    study = dlmp.run_rolling(net, tmp_path)
    energy = 400 * load.reshape(3, 3).sum(axis=1)
    assert_allclose(-study.summary["welfare"], energy + np.array([1500, 0, 1000]), rtol=1e-6)
    assert_allclose(study.get_series("res_bus", "lam_p_peak")[0][[4, 6]], [0, 125], atol=1e-3)


def test_a_second_tariff_says_that_it_drops_the_peak_price():
    net = copper_plate([50] * 2, peak_price_per_mw=10.0)
    assert "peak_price_per_mw, index 0: the earlier" in warnings_of(dlmp.set_grid_tariff, net, 0, 5)
    dlmp.set_grid_tariff(net, 0, 5, peak_price_per_mw=10.0)
    assert not warnings_of(dlmp.set_grid_tariff, net, 0, 5, peak_price_per_mw=0.0)
    assert dlmp.run_market(net).welfare == pytest.approx(-5 * series(net, "load", "p_mw").sum())
    with pytest.raises(dlmp.InputError, match="ext_grid.peak_price_per_mw"):
        dlmp.set_grid_tariff(net, 0, 5, peak_price_per_mw=-1)
