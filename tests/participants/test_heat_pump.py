"""Heat pumps against a linear program."""

import numpy as np
import pandas as pd
import pytest
from checks import copper_plate, series, short_feeder
from linear_program import LinearProgram
from numpy.testing import assert_allclose

import pp_dlmp as dlmp

STEPS, HOURS = 12, 0.5


@pytest.mark.parametrize("seed", range(6))
def test_it_matches_a_linear_program(seed):
    random = np.random.default_rng(seed)
    price, cop = random.uniform(-20, 150, STEPS), random.uniform(2, 4, STEPS)
    demand, store = random.uniform(0, 0.009, STEPS), [0.0, 0.01, 1e9][seed % 3]
    loss = 0.1 * (seed > 1)
    net = copper_plate(price, HOURS, load_mw=0.0)
    pump = dlmp.create_heat_pump(net, 0, 0.005, demand, cop, store_mwh=store, store_loss_per_h=loss)
    result = dlmp.run_market(net)

    lp, kept = LinearProgram(), (1 - loss) ** HOURS
    p = [lp.variable(0, 0.005, HOURS * own) for own in price]
    e = [lp.variable(0, store) for _ in price]
    for t in range(STEPS):
        row = [(1, e[t]), (-kept, e[t - 1]), (-HOURS * cop[t], p[t])]
        lp.require(row, "==", -HOURS * demand[t])
    assert -result.welfare == pytest.approx(lp.least_cost(), abs=1e-6)
    drawn, heat = (series(net, "res_load", column)[:, pump] for column in ("p_mw", "e_mwh"))
    assert_allclose(heat, kept * np.roll(heat, 1) + HOURS * (cop * drawn - demand), atol=1e-8)


def test_a_demand_beyond_its_power_names_the_step():
    net = copper_plate([50] * 4)
    dlmp.create_heat_pump(net, 0, 0.002, [0, 0, 0.02, 0], 3.0, store_mwh=0.01)
    with pytest.raises(dlmp.InputError, match=r"load.heat_demand_mw, index 1: .* at step 2"):
        dlmp.run_market(net)


def test_in_an_outage_its_demand_is_lost_load_and_its_store_rests():
    net = short_feeder([10, 90, 90, 90])
    net.load["p_mw"] = 0.0
    dlmp.create_heat_pump(net, 2, 0.1, 0.06, 3.0, store_mwh=0.2, store_loss_per_h=0.05)
    dlmp.set_profile(net, "line", "in_service", pd.DataFrame({1: [1, 0, 1, 1]}))
    assert dlmp.run_market(net).shed_mwh == pytest.approx(0.02)
    heat = series(net, "res_load", "e_mwh")[:, 1]
    assert heat[1] == pytest.approx(heat[0]) and heat[0] > 0.1


def test_rolling_windows_carry_the_heat(tmp_path):
    random = np.random.default_rng(0)
    net = copper_plate(random.uniform(20, 150, 18), 4.0)
    cop, demand = random.uniform(2, 4, 18), random.uniform(0.1, 0.5, 18)
    dlmp.create_heat_pump(net, 0, 0.3, demand, cop, store_mwh=3.0, store_loss_per_h=0.01)
    study = dlmp.run_rolling(net, tmp_path)
    p, heat = (study.get_series("res_load", column)[1].to_numpy() for column in ("p_mw", "e_mwh"))
    assert_allclose(heat, 0.99**4 * np.roll(heat, 1) + 4 * (cop * p - demand), atol=1e-6)
