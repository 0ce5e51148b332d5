"""Wear and the limit on cycles, against an LP and cases solved on paper."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.optimize import linprog

import pp_dlmp as dlmp

LOSSLESS = {"charge_efficiency": 1.0, "discharge_efficiency": 1.0}


def one_bus(prices, hours):
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 20.0))
    pp.create_load(net, 0, 2.0)
    dlmp.set_horizon(net, len(prices), hours)
    dlmp.set_grid_tariff(net, 0, prices)
    return net


def released(result):
    return result.get_series("res_storage", "released_mwh")[0].to_numpy()


@pytest.mark.parametrize(
    "options", [{"engine": "full"}, {"engine": "condensed"}, {"method": "admm"}]
)
def test_wear_and_cycles_agree_with_an_lp(options):
    price, hours, one = np.random.default_rng(1).uniform(20, 200, 12), 3.0, np.ones(12)
    net = one_bus(price, hours)
    dlmp.create_battery(net, 0, 0.5, 2.0, soc_percent=50, wear_per_mwh=9, max_cycles_per_day=0.8)
    result = dlmp.run_market(net, **options)

    gained = np.hstack([np.tri(12) * 0.95, np.tri(12) / -0.95]) * hours
    rows = np.vstack([gained, -gained, np.append(0 * one, one * hours / 0.95)])
    cost = hours * np.append(price, 9 - price)
    best = linprog(cost, rows, [*one, *one, 0.8 * 2 * 1.5], gained[-1:], [0], (0, 0.5))
    assert result.welfare == pytest.approx(-best.fun - 2 * hours * price.sum(), abs=0.05)
    assert released(result).sum() == pytest.approx(2.4, abs=1e-4)
    assert net.dlmp_format["version"].item() == 3
    if "engine" in options:
        limit = result.binding_limits.set_index("column").loc["max_cycles_per_day"]
        assert limit["shadow_price"] == pytest.approx(-best.ineqlin.marginals[-1] * 3, rel=1e-3)


@pytest.mark.parametrize("model", ["vehicles", "pooled"])
def test_a_fleet_pays_wear_and_keeps_its_cycles(model):
    net = one_bus([10, 100, 10, 60], 6.0)
    stay = {"arrival_step": 0, "departure_step": 4, "arrival_e_mwh": 0.5, "departure_e_mwh": 0.5}
    fleet = pd.DataFrame([stay | {"min_e_mwh": 0, "max_e_mwh": 1, "max_p_mw": 1}] * 2)
    dlmp.create_ev_aggregator(
        net, 0, fleet, model=model, wear_per_mwh=20, max_cycles_per_day=0.75, **LOSSLESS
    )
    result = dlmp.run_market(net)
    assert released(result) == pytest.approx([0, 1.5, 0, 0], abs=1e-5)
    assert result.welfare == pytest.approx(1.5 * (100 - 10 - 20) - 12 * 180, abs=1e-3)


def test_windows_and_real_time_share_one_budget(tmp_path):
    """The first day has no use for its cycles, and leaves them to the second."""
    net = one_bus([50, 50, 50, 50, 10, 100, 10, 90], 6.0)
    cells = {"soc_percent": 0, "wear_per_mwh": 1, "max_cycles_per_day": 0.75}
    dlmp.create_battery(net, 0, 1.0, 1.0, **cells, **LOSSLESS)
    expected = pytest.approx([0, 0, 0, 0, 0, 1, 0, 0.5], abs=1e-4)
    assert released(dlmp.run_rolling(net, tmp_path / "a", look_ahead_hours=0)) == expected
    days = dlmp.run_scenarios(dlmp.split_days(net), tmp_path / "b")
    assert released(days).sum() == pytest.approx(0.75, abs=1e-4)
    actual = copy.deepcopy(net)
    dlmp.set_profile(actual, "load", "p_mw", {0: [2, 2, 2, 2, 2, 2, 2.1, 2.1]})
    assert released(dlmp.run_realtime(dlmp.run_market(net), actual)) == expected


@pytest.mark.parametrize("engine", ["full", "condensed"])
def test_a_budget_of_nothing_rests_or_is_named_as_the_cause(engine):
    net = one_bus([-50, 100, -20, 80], 6.0)
    dlmp.create_battery(net, 0, 1.0, 1.0, soc_percent=50, max_cycles_per_day=0)
    assert released(dlmp.run_market(net, engine=engine)) == pytest.approx(0, abs=1e-6)
    net.storage["end_soc_percent"] = 0.0
    with pytest.raises(dlmp.InfeasibleError, match="max_cycles_per_day"):
        dlmp.run_market(net, engine=engine)


def test_a_battery_without_them_needs_no_newer_format():
    net = one_bus([10, 20], 1.0)
    dlmp.create_batteries(net, [0, 0], 1.0, 1.0, degradation_per_mwh=8)
    assert net.dlmp_format["version"].item() == 1 and "wear_per_mwh" not in net.storage
    with pytest.warns(dlmp.MarketWarning, match="as wear_per_mwh") as caught:
        dlmp.run_market(net)
    assert len(caught) == 1


def test_the_windows_shadow_prices_add_up_to_the_worth_of_a_cycle(tmp_path):
    def rolled(cycles):
        net = one_bus([40, 90, 150, 60] * 2, 6.0)
        dlmp.create_battery(net, 0, 0.4, 2.4, soc_percent=50, max_cycles_per_day=cycles)
        return dlmp.run_rolling(net, tmp_path / str(cycles), look_ahead_hours=24)

    study, more = rolled(0.2), rolled(0.21)
    prices = study.binding_limits.query("column == 'max_cycles_per_day'")["shadow_price"]
    gain = (more.summary["welfare"] - study.summary["welfare"]).sum() / 0.01
    assert prices.sum() == pytest.approx(gain, rel=1e-3)
