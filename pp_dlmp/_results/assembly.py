"""Pricing, settling and tabulating an outcome."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._clearing.task import Outcome, Task
from .._grid.ac_check import BRANCH_TABLES
from .._inputs.tables.cells import working_copy
from .._participants.bidder import accepted_bids
from .._participants.dispatch import Dispatch
from .._types import Array, Net
from .bills import bills_of
from .emissions import carbon_account, tonnes_by_step
from .kept_tables import tables_to_keep
from .key_figures import key_figures
from .price_parts import price_columns
from .reserve import reserve_prices, reserve_steps
from .result import MarketResult
from .result_tables import result_tables
from .settlement import settle
from .stored import Tables, result_items

_BIDS = "res_dlmp_bid"  # so that a saved net has them too


def assemble(net: Net, task: Task, outcome: Outcome) -> tuple[MarketResult, dict[str, Any]]:
    """Return the result, and the items to put in the net."""
    market, clearing = task.market, outcome.answer.clearing
    if task.hook is not None:
        task.hook.give_duals(clearing.duals)
    prices = price_columns(market, clearing)
    prices |= reserve_prices(market, clearing, prices)
    tables = result_tables(net, market, outcome.answer, prices)

    tonnes = tonnes_by_step(market, clearing)
    carbon = carbon_account(market.carbon, tonnes, clearing.carbon_price_per_t)
    net_t = tonnes["grid_t"] - tonnes["quota_t"]
    carbon_cost = carbon.cost * net_t / net_t.sum() if carbon.cost else np.zeros_like(net_t)
    moving_cost = market.taps.cost_by_step() + market.switching_cost()
    known_cost = (
        carbon.cost
        + moving_cost.sum()
        - np.sum(reserve_steps(clearing).get("reserve_sales", 0.0))
        + sum(charge.sum() for charge in market.sites.charges(clearing).values())
        + sum(schedule.cost.sum() for schedule in clearing.all_schedules)
    )
    penalties = sum(schedule.penalty for schedule in clearing.schedules)
    hook_cost = 0.0 if task.hook is None else clearing.cost - known_cost - penalties
    settlement, trades = settle(
        net, market, clearing, prices, carbon_cost, moving_cost + hook_cost / market.horizon.steps
    )
    welfare = -float(known_cost + hook_cost)

    by_step = settlement.profit.to_numpy().sum(axis=1)
    steps = pd.DataFrame(
        {
            "welfare": by_step,
            "exchange_mw": _step_sums(tables, (market.upstream.table,), "p_mw"),
            "losses_mw": _step_sums(tables, BRANCH_TABLES, "pl_mw"),
            "emissions_t": tonnes["grid_t"] + tonnes["generators_t"],
            "net_t": net_t,
            "carbon_cost": carbon_cost,
            **key_figures(clearing, by_step, prices["lam_p"]),
            **reserve_steps(clearing),
        },
        market.horizon.index,
    )
    # Release 0.1 would misread these, or clear the net again without them.
    is_new = [
        market.taps.positions,
        market.has_choices,
        market.by_voltage.any(),
        market.grid.phase_nodes,
        len(market.sites.index),
        market.upstream.has_peak_charge.any(),
    ]
    summary = {
        "version": 3 if market.switches else 2 if any(is_new) else 1,
        "welfare": welfare,
        "emissions_t": carbon.emissions_t,
        "quota_t": carbon.quota_t,
        "net_t": carbon.net_t,
        "carbon_tier": carbon.tier,
        "carbon_price_per_t": carbon.price_per_t,
        "route": outcome.exactness.route,
        "ac_check_passed": outcome.answer.check.passed,
    }
    items = result_items(net, market.horizon, tables, summary) | {
        "res_dlmp_carbon": carbon.tiers.reset_index(),
        "res_dlmp_step": steps.reset_index(drop=True),
        "res_cost": -welfare,
        "converged": True,
        "OPF_converged": outcome.answer.check.passed,
    }
    limits = _tidy_limits(clearing.binding).drop(columns=[] if market.grid.phase_nodes else "phase")
    limits = limits.drop(columns=[] if market.reserves else "called")
    bills = bills_of(settlement.table, trades)
    items |= tables_to_keep(settlement, limits, bills)
    if len(bids := accepted_bids(net, clearing.schedules, prices["lam_p"])) or _BIDS in net:
        items[_BIDS] = bids
    own_net = working_copy(net)
    own_net.update(items)
    result = MarketResult(
        welfare=welfare,
        ac_check=outcome.answer.check,
        exactness=replace(outcome.exactness, _has_curves=market.has_curves),
        carbon=carbon,
        bills=bills,
        profit=settlement.profit,
        steps=steps,
        binding_limits=limits,
        engine=outcome.engine,
        rounds=0 if outcome.residuals is None else len(outcome.residuals),
        residuals=outcome.residuals,
        _net=own_net,
        _horizon=market.horizon,
        _market=market,
        _dispatch=Dispatch(clearing.upstream, clearing.schedules, clearing.fixed),
        _accounts=settlement.table,
        _trades=trades,
        _lam_p=prices["lam_p"],
        _task=task,
        _hook_cost=hook_cost,
        _values={} if task.hook is None else clearing.values,
        _vm_pu=clearing.state.vm_pu,
        _flow=market.grid.outcome_flow(outcome.answer.replay),
    )
    return result, items


def _step_sums(tables: Tables, names: tuple[str, ...], column: str) -> Array:
    steps = len(tables["bus"]["vm_pu"])
    present = [tables[name][column] for name in names if name in tables]
    return np.nansum(np.hstack([np.zeros((steps, 0)), *present]), axis=1)


def _tidy_limits(binding: pd.DataFrame) -> pd.DataFrame:
    """Add up a branch's two ends, and a fleet's vehicles; a carbon tier has no step."""
    binding = binding.astype({"element": int, "step": int, "limit": float, "shadow_price": float})
    keys = ["step", "kind", "table", "column", "element", "phase", "limit"]
    table = binding.groupby(keys, as_index=False).agg({"shadow_price": "sum", "called": "min"})
    table["step"] = table["step"].astype("Int64").mask(table["step"] < 0)
    return table[binding.columns]
