"""Distributed clearing against the central one."""

import copy
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import admm_days
import numpy as np
import pandapower.networks as pn
import pandas as pd
import pytest
import reference_days
from checks import (
    add_generator,
    assert_parts_sum,
    assert_physical,
    assert_same_net,
    price_error,
    prices,
    series,
    short_feeder,
)  # fmt: skip
from distributed import Client, LocalCluster

import pp_dlmp as dlmp
from pp_dlmp._clearing.admm import agents, exchange, operator
from pp_dlmp._clearing.workers import Workers
from pp_dlmp._market.reading import read_market
from pp_dlmp._optimise.solvers.deadline import Deadline


def small_market(currency=1.0, price=(20, 100, 60)):
    net = short_feeder(currency * np.array(price), emission_t_per_mwh=0.5)
    dlmp.set_carbon_tiers(net, [1], currency * np.array([10, 30]))
    net.line["max_loading_percent"] = 25.0
    dlmp.create_load_aggregator(net, 2, 2.0, currency * 200, currency * 100)
    dlmp.create_battery(net, 1, 0.5, 1.0, degradation_per_mw2h=currency * 5)
    dlmp.create_shiftable_load(net, 1, 0.4, 4.0)
    add_generator(net, 2, 0.5, currency * 90, min_q_mvar=-0.1, max_q_mvar=0.1)
    return net


def assert_as_central(net, **options):
    central = dlmp.run_market(net)
    expected = prices(net)
    result = dlmp.run_market(net, method="admm", **options)
    assert result.ac_check.passed
    assert price_error(net, expected) < 2e-3
    turnover = central.settlement["payment"].abs().sum()
    assert result.welfare == pytest.approx(central.welfare, abs=1e-5 * turnover)
    assert result.settlement["surplus"].sum() == pytest.approx(result.welfare)
    assert result.exactness.route == central.exactness.route
    assert_parts_sum(net)
    return result


@pytest.mark.parametrize(
    ("build", "most_rounds"),
    [
        (reference_days.pooled, 50),
        pytest.param(reference_days.vehicles, 50, marks=pytest.mark.thorough),
        (reference_days.congested, 150),
        (reference_days.negative_prices, 150),
        (reference_days.meshed, 150),
        (admm_days.cigre_with_a_binding_transformer, 150),
        pytest.param(admm_days.simbench_lv, 150, marks=pytest.mark.thorough),
    ],
)
def test_prices_are_the_central_ones(build, most_rounds):
    net = build()
    result = assert_as_central(net)
    assert len(result.residuals) == result.rounds <= most_rounds
    assert_physical(net, steps=[13])


def test_the_cigre_day_is_congested():
    net = admm_days.cigre_with_a_binding_transformer()
    assert "branch" in set(dlmp.run_market(net).binding_limits["kind"])


def test_the_currency_needs_no_tuning():
    rounds = [assert_as_central(small_market(currency)).rounds for currency in (1e-3, 1, 1e4)]
    assert max(rounds) - min(rounds) <= 3


def test_no_battery_charges_and_discharges_at_once():
    net = small_market(price=(-90, -80, 60))
    net.storage["soc_percent"] = 100.0
    assert dlmp.run_market(net, method="admm").ac_check.passed
    p, e = series(net, "res_storage", "p_mw")[:, 0], series(net, "res_storage", "e_mwh")[:, 0]
    np.testing.assert_allclose(e - np.roll(e, 1), np.where(p > 0, 0.95 * p, p / 0.95), atol=1e-6)


def test_a_market_with_no_participants_clears():
    assert assert_as_central(pn.case33bw()).rounds == 1


def test_the_operators_problem_holds_no_costs_or_limits_of_participants():
    def operators_arrays(net):
        market, _ = read_market(net)
        groups = [group for group in market.participants if group.table != "ext_grid"]
        connections = [agents.Agent(group).connection for group in groups]
        problem = operator.Operator(
            operator.operators_market(market, connections, np.ones(4))
        ).subproblem
        return problem.program.matrix.toarray(), problem.program.sides, problem.objective.linear

    net, secretive = small_market(), small_market()
    secretive.poly_cost["cp1_eur_per_mw"] = 1234.0
    secretive.sgen[["max_p_mw", "max_q_mvar"]] = 3.0
    secretive.storage[["max_p_mw", "max_e_mwh", "degradation_per_mw2h"]] = 7.0
    secretive.load[["max_p_mw", "utility_per_mwh", "energy_mwh_per_day"]] = 9.0
    for ours, theirs in zip(operators_arrays(net), operators_arrays(secretive), strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_each_subproblem_is_compiled_once(monkeypatch):
    compiled = []
    for module in (agents, operator):
        compile_ = module.Compiled
        monkeypatch.setattr(
            module, "Compiled", lambda m, c=compile_: compiled.append(m.name) or c(m)
        )
    assert dlmp.run_market(small_market(), method="admm").rounds > 5
    assert sorted(compiled) == ["battery", "load_aggregator", "market", "sgen", "shiftable_load"]


def test_no_convergence_is_an_error_with_the_residuals(capsys):
    net = small_market()
    before = copy.deepcopy(net)
    with pytest.raises(dlmp.SolverError, match="after 3 rounds: primal residual") as caught:
        dlmp.run_market(net, method="admm", max_rounds=3, progress=True)
    assert len(caught.value.findings) == 3
    assert "ADMM: 3 rounds" in capsys.readouterr().err
    assert_same_net(net, before)


def test_an_executor_gives_the_same_rounds():
    alone = dlmp.run_market(small_market(), method="admm")
    with ThreadPoolExecutor(2) as pool:
        shared = dlmp.run_market(small_market(), method="admm", executor=pool)
    pd.testing.assert_frame_equal(shared.residuals, alone.residuals)


def in_round_three(monkeypatch, action):
    ask, calls = exchange.Exchange.ask_operator, []

    def asking(self, signal):
        calls.append(1)
        if len(calls) == 3:
            action()
        return ask(self, signal)

    monkeypatch.setattr(exchange.Exchange, "ask_operator", asking)


def test_a_process_lost_mid_run_costs_only_time(monkeypatch):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        in_round_three(monkeypatch, lambda: pool.submit(os._exit, 1))
        with pytest.warns(dlmp.MarketWarning, match="lost a worker"):
            assert_as_central(small_market(), executor=pool)


@pytest.mark.filterwarnings("ignore::UserWarning:distributed")
def test_dask_survives_a_lost_worker_and_clears_days_alike(monkeypatch, tmp_path):
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options, silence_logs=50) as cluster, Client(cluster) as client:
        in_round_three(monkeypatch, lambda: os.kill(min(client.run(os.getpid).values()), 9))
        assert_as_central(small_market(), executor=client)
        nets = [small_market(currency) for currency in (1, 2)]
        shared = dlmp.run_scenarios(nets, tmp_path / "dask", executor=client)
    pd.testing.assert_frame_equal(
        shared.summary, dlmp.run_scenarios(nets, tmp_path / "here").summary
    )


def test_a_jobs_own_error_is_not_taken_for_a_lost_worker():
    with ThreadPoolExecutor(1) as pool, pytest.raises(ZeroDivisionError):
        list(Workers(pool).run(divmod, [("key", (1, 0))], Deadline()))


@pytest.mark.parametrize("buy_price", [1e6, [40, 1e6, 60], [1e4, 1e6, 1e6]])
def test_one_high_price_excuses_no_error_in_the_others(buy_price):
    net = short_feeder(np.broadcast_to(buy_price, 3), sell_price=20)
    dlmp.create_load_aggregator(net, 2, 3, 100, 40)
    dlmp.create_battery(net, 1, 0.5, 1, degradation_per_mw2h=2)
    add_generator(net, 1, 9, 30, min_q_mvar=np.nan, max_q_mvar=np.nan)
    net.poly_cost["cp2_eur_per_mw2"] = 5.0
    best = dlmp.run_market(net).welfare
    expected = prices(net)
    exactness = dlmp.run_market(net, "admm").exactness
    np.testing.assert_allclose(prices(net), expected, rtol=1e-3)
    assert best - 1e-4 <= exactness.welfare_bound < best + 1


@pytest.mark.parametrize(("end", "message"), [("close", "was closed"), ("empty", "has no worker")])
def test_a_cluster_without_workers_does_not_hang(end, message, tmp_path):
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with (
        LocalCluster(n_workers=1, processes=False, **options) as cluster,
        Client(cluster) as client,
    ):

        def nets():
            yield small_market()
            client.close() if end == "close" else cluster.sync(cluster.workers[0].close)
            yield small_market()

        with pytest.warns(dlmp.MarketWarning, match=message):
            study = dlmp.run_scenarios(nets(), tmp_path, executor=client)
    assert study.summary["status"].tolist() == ["cleared"] * 2
