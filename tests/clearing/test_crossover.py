"""Among equally cheap schedules, vehicles charge early and at full power."""

import numpy as np
import pandapower as pp
import pandas as pd
import pyomo.environ as pyo
import pytest

import pp_dlmp as dlmp
from pp_dlmp._market import crossover

ENGINES = pytest.mark.parametrize("engine", ["full", "condensed"])
PRICES = [90.0] * 2 + [50.0] * 10
KWH = [25.0, 20.0, 14.0, 30.0]


def depot(has_line=False, model="vehicles", **tariff):
    net = pp.create_empty_network()
    bus = pp.create_bus(net, 0.4)
    pp.create_ext_grid(net, bus, s_sc_max_mva=10, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    if has_line:
        pp.create_line(net, bus, bus := pp.create_bus(net, 0.4), 0.2, "NAYY 4x150 SE")
    dlmp.set_horizon(net, 12)
    dlmp.set_grid_tariff(net, 0, PRICES, **tariff)
    stays = {"arrival_step": 0, "departure_step": [9, 10, 11, 12], "max_p_mw": 0.01}
    stays = pd.DataFrame(stays | {"energy_mwh": np.array(KWH) / 1e3})
    dlmp.create_ev_aggregator(net, bus, stays, model=model)
    return net


def kw_of(result):
    return 1e3 * result.vehicles.pivot(index="step", columns="stay", values="p_mw").fillna(0)


def partial_cells(kw):
    return int(((kw > 0.01) & (kw < 9.99)).sum().sum())


@ENGINES
def test_vans_charge_at_full_power_from_the_first_cheap_hour(engine):
    result = dlmp.run_market(depot(), engine=engine)
    expected = np.clip(KWH - 10.0 * np.arange(10)[:, None], 0, 10)
    assert kw_of(result).to_numpy() == pytest.approx(np.pad(expected, ((2, 0), (0, 0))), abs=1e-3)
    assert result.get_series("res_bus", "lam_p")[0].to_numpy() == pytest.approx(PRICES, abs=1e-3)
    assert result.ac_check.passed


def limit_by_hook(model):
    model.cap = pyo.Constraint(range(12), rule=lambda m, t: m.ev_aggregator.p[0, t] <= 0.025)


@ENGINES
@pytest.mark.parametrize("limit", ["connection", "site", "hook"])
def test_a_limit_is_filled_from_the_start_and_kept(engine, limit):
    net = depot()
    if limit == "connection":
        net.ext_grid["max_p_mw"] = 0.025
    if limit == "site":
        net.storage["site"] = "yard"
        dlmp.set_site(net, "yard", max_import_mw=0.025, import_fee_per_mwh=20)
    result = dlmp.run_market(net, engine=engine, hook=limit_by_hook if limit == "hook" else None)
    total = kw_of(result).sum(axis=1).to_numpy()
    assert total == pytest.approx([0, 0, 25, 25, 25, 14, 0, 0, 0, 0, 0, 0], abs=1e-3)


@ENGINES
@pytest.mark.parametrize("case", [{"has_line": True}, {"peak_price_per_mw": 100}])
def test_where_a_flat_total_is_cheapest_the_vans_take_turns(engine, case, monkeypatch):
    result = dlmp.run_market(depot(**case), engine=engine)
    monkeypatch.setattr(crossover, "_MOST_FLOWS", 0)
    centre = dlmp.run_market(depot(**case), engine=engine)
    assert result.welfare == pytest.approx(centre.welfare, abs=1e-6)
    for column in ("res_bus", "lam_p"), ("res_storage", "p_mw"):
        assert np.allclose(result.get_series(*column), centre.get_series(*column), atol=1e-6)
    assert kw_of(result).sum().to_numpy() == pytest.approx(KWH, abs=1e-3)
    # A vertex of a transportation problem has fewer such cells than rows and columns.
    assert partial_cells(kw_of(result)) < 10 + 4 < partial_cells(kw_of(centre))
    assert result.ac_check.passed


@pytest.mark.parametrize(
    ("model", "options"),
    [("vehicles", {"method": "admm"}), ("vehicles", {"phases": 3}), ("pooled", {})],
)
def test_a_fleet_shares_out_a_total_that_is_given(model, options):
    kw = kw_of(dlmp.run_market(depot(model=model), **options))
    assert kw.sum().to_numpy() == pytest.approx(KWH, abs=1e-2)
    assert partial_cells(kw) < 10 + 4


def test_rolling_windows_charge_early_too(tmp_path):
    study = dlmp.run_rolling(depot(), tmp_path, window_hours=4, look_ahead_hours=8)
    total = 1e3 * study.get_series("res_storage", "p_mw")[0].to_numpy()
    assert total == pytest.approx([0, 0, 40, 34, 15, 0, 0, 0, 0, 0, 0, 0], abs=1e-3)
