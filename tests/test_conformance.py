"""Every registered kind of participant in every mode, against what must always hold."""

import copy
import inspect
import warnings
from functools import cache
from pathlib import Path

import conformance
import numpy as np
import pytest
from checks import PARTS
from conformance import FLEET, HOURS, MODES, case, is_usual_for, market_with, run_in
from numpy.testing import assert_allclose

import pp_dlmp as dlmp
from pp_dlmp._cli import outputs
from pp_dlmp._participants import kinds

KINDS = {kind.name: kind for kind in kinds()}


@cache
def reference(name):
    net = market_with(KINDS[name])
    return net, conformance.central(copy.deepcopy(net), None)


@pytest.mark.parametrize(
    ("name", "mode"),
    [  # a buyer has the equations of a seller
        case(name, mode, is_usual=name != "buyer" and is_usual_for(row, mode))
        for row, name in enumerate(KINDS)
        for mode in sorted(MODES)
    ],
)
def test_a_kind_keeps_the_rules_in_a_mode(name, mode, tmp_path, monkeypatch):
    monkeypatch.setattr(outputs, "write_report", lambda _, path, **__: path.touch())
    kind, (net, central) = KINDS[name], reference(name)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", dlmp.MarketWarning)
        run = run_in(mode, net, central, tmp_path)
    # A mode may clear a kind as another, if it says so.
    is_changed = any("cleared with model=" in str(warning.message) for warning in caught)
    assert is_changed or not caught, caught[0].message

    assert_power_balances(net, run)
    assert_limits_hold(net, kind, run, mode)
    assert_energy_balances(net, kind, run)
    assert_prices_and_accounts_add_up(run)
    prices, expected = run.series("bus", "lam_p"), central.series("bus", "lam_p")
    if run.agreement in ("same", "near"):
        assert run.welfare == pytest.approx(
            central.welfare, rel=1e-7 if run.agreement == "same" else 1e-5
        )
        assert_allclose(prices, expected, rtol=1e-4 if run.agreement == "same" else 2e-3)
    elif run.agreement == "at most":
        assert central.welfare * 1.02 < run.welfare <= central.welfare + 1e-3


def assert_power_balances(net, run):
    signs = {"ext_grid": 1, "sgen": 1, "gen": 1, "load": -1, "storage": -1}
    fed = sum(sign * run.series(t, "p_mw").sum(axis=1) for t, sign in signs.items() if len(net[t]))
    assert_allclose(fed, run.series("line", "pl_mw").sum(axis=1), atol=1e-6)


def own(net, kind, run, column="p_mw"):
    rows = net[kind.table]
    place = int(np.argmax(rows["name"] == kind.name))
    return rows.iloc[place].dropna(), run.series(kind.table, column)[:, place]


def assert_limits_hold(net, kind, run, mode):
    assert np.abs(run.series("bus", "vm_pu") - 1).max() <= 0.05 + 1e-5
    assert mode == "branch_limits=mva" or run.series("line", "loading_percent").max() <= 14.002
    row, p = own(net, kind, run)
    chosen = p - row.get("fixed_p_mw", 0.0)
    assert np.ptp(p) > 0.01, "the example should give the element something to do"
    assert row.get("min_p_mw", -np.inf) - 1e-5 <= chosen.min()
    assert chosen.max() <= row.get("max_p_mw", np.inf) + 1e-5
    rise = np.diff(p.reshape(2 if mode == "split_days" else 1, -1)) / HOURS
    assert rise.max() <= row.get("ramp_up_mw_per_h", np.inf) + 1e-6
    assert -rise.min() <= row.get("ramp_down_mw_per_h", np.inf) + 1e-6


def assert_energy_balances(net, kind, run):
    row, p = own(net, kind, run)
    if "energy_mwh_per_day" in row:
        assert_allclose(p.reshape(2, -1).sum(axis=1) * HOURS, row["energy_mwh_per_day"], atol=1e-5)
    if "cop" in row:
        heat = row["start_store_mwh"] + HOURS * (row["cop"] * p - row["heat_demand_mw"]).cumsum()
        assert_allclose(own(net, kind, run, "e_mwh")[1], heat, atol=1e-5)
        assert heat[-1] == pytest.approx(row["end_store_mwh"], abs=1e-5)
    if kind.table != "storage" or kind.name == "fixed_storage":
        return
    gained = HOURS * np.where(p > 0, p * row["charge_efficiency"], p / row["discharge_efficiency"])
    soc_percent = own(net, kind, run, "soc_percent")[1]
    assert -1e-3 <= np.nanmin(soc_percent) <= np.nanmax(soc_percent) <= 100 + 1e-3
    if "dlmp_fleet" in row:
        needed = (FLEET["departure_e_mwh"] - FLEET["arrival_e_mwh"]).sum()
        assert gained.sum() == pytest.approx(needed, abs=1e-5)
    else:
        levels = row["soc_percent"] / 100 * row["max_e_mwh"] + gained.cumsum()
        assert_allclose(own(net, kind, run, "e_mwh")[1], levels, atol=1e-5)
        assert soc_percent[-1] == pytest.approx(row["end_soc_percent"], abs=1e-3)


def assert_prices_and_accounts_add_up(run):
    parts = sum(run.series("bus", f"lam_p_{part}") for part in PARTS)
    assert_allclose(parts, run.series("bus", "lam_p"), atol=0.01)
    if run.result is not None:
        settlement = run.result.settlement
        assert run.result.ac_check.passed
        assert settlement["surplus"].sum() == pytest.approx(run.welfare)
        rents = settlement.filter(regex="_rent|_surplus").loc["operator"].sum()
        assert rents == pytest.approx(settlement.at["operator", "surplus"], abs=0.05)


@pytest.mark.parametrize("name", KINDS)
def test_the_example_is_of_its_kind_and_congested(name):
    result = reference(name)[1].result
    assert name == "ext_grid" or result.settlement.query("name == @name")["kind"].item() == name
    assert "branch" in set(result.binding_limits["kind"]) or KINDS[name].table != "ext_grid"


def test_every_way_to_clear_is_a_mode():
    plans = Path(__file__).with_name("test_conformance_of_operation.py").read_text()
    source = inspect.getsource(conformance) + plans
    entries = [name for name in dlmp.__all__ if name.startswith(("run_", "compare_"))]
    assert [name for name in entries if f"dlmp.{name}(" not in source] == []


def test_a_pair_that_cannot_work_is_refused_by_name():
    message = 'hook cannot work with method="admm", since .* method="central"'
    with pytest.raises(dlmp.InputError, match=message):
        dlmp.run_market(market_with(KINDS["battery"]), "admm", hook=print)
