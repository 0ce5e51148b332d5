"""Days on which the relaxation fails, days that cannot clear, and solves that are cut short."""

import copy
import signal

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
import reference_days
from checks import (
    add_generator,
    assert_parts_sum,
    assert_physical,
    assert_same_net,
    copper_plate,
    fleet_of,
    power_flow,
    price_error,
    prices,
    series,
    short_feeder,
    welfare_slope,
)  # fmt: skip
from numpy.testing import assert_allclose

import pp_dlmp as dlmp
from pp_dlmp._clearing import central
from pp_dlmp._optimise.solvers import nonlinear
from pp_dlmp._optimise.solvers.programs import NoSolution


def test_an_error_or_the_relaxed_answer_can_be_had_instead():
    net = short_feeder([50, -50])
    dlmp.set_limits(net)
    with pytest.raises(dlmp.SolverError, match="step 1 .*negative") as caught:
        dlmp.run_market(net, inexact="raise")
    assert set(caught.value.findings["table"]) == {"line"}
    with pytest.warns(dlmp.MarketWarning, match="not physical"):
        relaxed = dlmp.run_market(net, inexact="warn")
    assert relaxed.ac_check.steps["passed"].tolist() == [True, False]
    assert "NOT PHYSICAL" in repr(relaxed)
    assert relaxed.welfare == pytest.approx(relaxed.exactness.welfare_bound)
    assert relaxed.welfare > dlmp.run_market(net).exactness.welfare_bound  # which has cuts


@pytest.mark.parametrize("stalls", ["solve_convex", "solve_nonlinear"])
def test_a_stalled_solver_has_a_fallback(stalls, monkeypatch):
    solve, calls = getattr(central, stalls), []

    def stall_once(*arguments, **options):
        calls.append(1)
        if len(calls) == 1:
            raise NoSolution("InsufficientProgress")
        return solve(*arguments, **options)

    monkeypatch.setattr(central, stalls, stall_once)
    net = reference_days.overvoltage()
    assert dlmp.run_market(net).exactness.route == "repaired"
    assert price_error(net, reference_days.expected_prices("overvoltage")) < 1e-4


@pytest.mark.parametrize("price", [0.0, np.where(np.arange(24) % 12 < 5, -400.0, 300.0)])
@pytest.mark.parametrize("model", ["pooled", "vehicles"])
def test_nothing_charges_and_discharges_at_once(price, model):
    cheap = {"battery_degradation_per_mw2h": 0, "ev_degradation_per_mw2h": 0}
    fleet = dlmp.random_fleet(8)
    net = dlmp.paper_case(buy_price=price, ev_model=model, fleet=fleet, **cheap)
    result = dlmp.run_market(net)
    assert result.ac_check.passed

    def gained(p):
        return np.where(p > 0, 0.95 * p, p / 0.95)

    p, e = series(net, "res_storage", "p_mw"), series(net, "res_storage", "e_mwh")
    assert_allclose(e[:, 0], 0.999 * np.roll(e[:, 0], 1) + gained(p[:, 0]), atol=1e-6)
    stays = gained(result.vehicles["p_mw"])
    needed = fleet["departure_e_mwh"] - fleet["arrival_e_mwh"]
    assert_allclose(np.bincount(result.vehicles["stay"], stays), needed, atol=1e-7)
    if model == "pooled":
        assert gained(p[:, 1]).sum() == pytest.approx(needed.sum(), abs=1e-6)


def test_a_full_battery_still_cycles_at_negative_prices():
    net = copper_plate([-100, -100])
    dlmp.create_battery(
        net, 0, 1.0, 1.0, soc_percent=100, charge_efficiency=0.5, discharge_efficiency=1
    )
    dlmp.run_market(net)
    assert_allclose(series(net, "res_storage", "p_mw")[:, 0], [-0.5, 1.0], atol=1e-6)
    assert_allclose(prices(net), -100, rtol=1e-6)


def unequal_transformers():
    net = pn.create_cigre_network_mv()
    pp.create_transformer_from_parameters(
        net, 0, 1, 10, 110, 20.2, 0.5, 8, 10, 0.1, shift_degree=30
    )
    dlmp.set_grid_tariff(net, 0, 50.0)
    return net


def two_ext_grids():
    net = pn.case33bw()
    dlmp.set_grid_tariff(net, pp.create_ext_grid(net, 17, vm_pu=0.98, va_degree=-0.5), 35.0)
    return net


@pytest.mark.parametrize("build", [unequal_transformers, two_ext_grids])
def test_grids_with_loops_clear_at_true_prices(build):
    net = build()
    dlmp.create_load_aggregator(net, 8, 0.5, 60, 100)
    assert dlmp.run_market(net).exactness.route == "repaired"
    assert_physical(net)
    assert_parts_sum(net)
    assert_allclose(prices(net, "lam_p_congestion"), 0, atol=1e-5)
    assert net.res_bus.at[8, "lam_p"] == pytest.approx(welfare_slope(net, 8, 0), rel=1e-4)


def infeasible(net, **options):
    before = copy.deepcopy(net)
    with pytest.raises(dlmp.InfeasibleError) as caught:
        dlmp.run_market(net, **options)
    assert_same_net(net, before)
    return caught.value


def test_undervoltage_is_named_with_its_amount():
    net = pn.case33bw()
    net.bus.loc[1:, "min_vm_pu"] = 0.9135
    error = infeasible(net)
    assert "bus 17 needs min_vm_pu lower by 0.00041 at step 0" in str(error)
    lowest = power_flow(net).res_bus["vm_pu"].min()
    assert error.findings["change"].tolist() == pytest.approx([lowest - 0.9135], abs=1e-6)


def test_a_day_that_only_the_relaxation_satisfies_is_infeasible():
    net = short_feeder([50, 50])
    pp.create_sgen(net, 2, 5.0)
    net.bus["max_vm_pu"] = [np.nan, np.nan, 1.025]
    findings = infeasible(net).findings
    highest = power_flow(net).res_bus["vm_pu"].max()
    assert findings[["column", "element"]].drop_duplicates().to_numpy().tolist() == [
        ["max_vm_pu", 2]
    ]
    assert findings["change"].tolist() == pytest.approx([highest - 1.025] * 2, abs=1e-6)


@pytest.mark.parametrize(
    ("table", "column", "value"),
    [("line", "max_loading_percent", 5.0), ("ext_grid", "max_p_mw", 0.5)],
)
def test_the_named_changes_let_the_day_clear(table, column, value):
    net = short_feeder([50, 60])
    net[table][column] = value
    findings = infeasible(net).findings
    assert set(findings["table"]) == {table}
    net[table][column] += 1.001 * findings.groupby("element")["change"].max()
    assert dlmp.run_market(net).ac_check.passed


def test_a_participants_own_limit_can_be_to_blame():
    net = short_feeder([50, 60])
    dlmp.create_battery(net, 1, 0.1, 1.0, soc_percent=0, end_soc_percent=100)
    findings = infeasible(net).findings
    assert set(findings["table"] + "." + findings["column"]) == {"storage.max_p_mw"}
    assert findings["change"].sum() == pytest.approx(1 / 0.95 - 0.2, abs=1e-5)


def test_a_load_beyond_any_power_flow_is_named():
    net = short_feeder([50.0], load_mw=80.0)
    findings = infeasible(net).findings
    assert findings.loc[0, ["table", "column", "element"]].tolist() == ["load", "p_mw", 0]
    assert -80 < findings.at[0, "change"] < -40


def test_shedding_clears_the_day_at_the_value_of_lost_load():
    net = short_feeder([50, 60], step_hours=0.5)
    net.ext_grid["max_p_mw"] = 0.5
    result = dlmp.run_market(net, lost_load_per_mwh=3000)
    shed = series(net, "res_load", "shed_p_mw")
    assert_allclose(shed, 0.5, atol=0.01)
    assert result.shed_mwh == pytest.approx(0.5 * shed.sum())
    assert_allclose(series(net, "res_load", "q_mvar"), 0.2 * (1 - shed), atol=1e-7)
    assert_allclose(prices(net)[:, 2] + 0.2 * prices(net, "lam_q")[:, 2], 3000, rtol=1e-5)
    assert_physical(net)


def test_endless_trade_is_an_error():
    net = copper_plate([50.0])
    add_generator(net, 0, np.nan, 10)
    with pytest.raises(dlmp.SolverError, match="without limits"):
        dlmp.run_market(net)


def test_a_time_limit_leaves_the_net_as_it_was():
    net = reference_days.negative_prices()
    before = copy.deepcopy(net)
    with pytest.raises(dlmp.SolverError, match="time limit"):
        dlmp.run_market(net, time_limit_s=1e-3)
    assert_same_net(net, before)


def test_ctrl_c_inside_the_solver_leaves_the_net_as_it_was(monkeypatch):
    jacobian, calls = nonlinear._Callbacks.jacobian, []

    def interrupted(self, x):
        calls.append(1)
        signal.raise_signal(signal.SIGINT)
        return jacobian(self, x)

    monkeypatch.setattr(nonlinear._Callbacks, "jacobian", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    net = short_feeder([50, -50])
    dlmp.create_ev_aggregator(net, 1, fleet_of((0, 2, 0.02, 0.03)))
    before = copy.deepcopy(net)
    with pytest.raises(KeyboardInterrupt):
        dlmp.run_market(net)
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler
    assert len(calls) < 5
    assert_same_net(net, before)
