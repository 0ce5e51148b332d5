"""The day as it went, and its two settlements."""

from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._clearing.softening import CHANGE_COLUMNS
from ..._inputs.tables.cells import RESULT_TABLE, working_copy
from ..._inputs.tables.findings import counted
from ..._market.solution import joined
from ..._participants import kinds
from ..._results.bills import charges, item_prices, itemised, site_charges
from ..._results.by_step import followed, in_sequence
from ..._results.curtailment import CURTAILED
from ..._results.result import MarketResult
from ..._results.settlement import OPERATOR, Trades
from ..._results.stored import Tables, all_series, get_series, result_items
from ..._types import Array, Net
from .easing import missed_mwh

_WHO = ["table", "element", "kind", "name", "bus"]


class Plan(NamedTuple):
    """A clearing of the steps from `first` on, with the limits that it had to widen."""

    first: int
    result: MarketResult
    widened: pd.DataFrame = pd.DataFrame(columns=CHANGE_COLUMNS)

    def row(self, column: str, step: int) -> float:
        return float(self.result.steps[column].iloc[step - self.first])

    def value(self, kind: str, variable: str, element: int, step: int) -> float:
        """Return a participant's variable: zero if it takes no part, and NaN if it is not kept."""
        for group in (schedule.participants for schedule in self.result._dispatch.all_schedules):
            if group.name == kind and element in group.index:
                values = self.result._values.get(f"{kind}.{variable}", np.zeros(0))
                if values.shape[1:] != group.index.shape:
                    return np.nan
                return float(values[step - self.first, group.index.get_loc(element)])
        return 0.0


@dataclass(frozen=True, repr=False, eq=False)
class RealTime:
    """A day as it really happened, with its settlement, as `run_realtime` returns it.

    Attributes:
        welfare: The actual utility less all actual costs, over the horizon.
        settlement: One row for each account. `day_ahead_mwh` and `day_ahead_payment` are its
            schedule at day-ahead prices, and `deviation_mwh` and `realtime_payment` its deviation
            at real-time prices. `energy_mwh` and `payment` are their sums. `cost`, `emissions_t`
            and `surplus` are as in `MarketResult.settlement`, and the surpluses sum to `welfare`.
            Reserve is settled in the same two steps, and the payments are net of `reserve_income`.
        bills: What each account pays in both settlements together, as in `MarketResult.bills`.
            Fees and a site's own peak charge are on what it really took.
        vehicles: What each vehicle really did, as in `MarketResult.vehicles`.
        binding_limits: The limits that bind in the plan that each step followed. A limit on several
            steps together is listed at the first step of each plan in which it binds.
        bids: How much of each bid was really accepted, as in `MarketResult.bids`.
        steps: One row for each step, with its `status` ("as planned", "cleared again",
            "limits broken" or "failed"), `exchange_mw`, `losses_mw`, `emissions_t` and a failure's
            `message`. `targets_eased` is True where the plan lets a store miss its end level, or
            a vehicle, heat pump or shiftable load its energy.
        broken_limits: The limits that could not be kept, with `table`, `column`, `element`, `step`,
            `limit`, and the `change` by which each was widened.
        net: The actual net with these results, for `select_step`, `dispatched_net` and saving.
    """

    welfare: float
    settlement: pd.DataFrame
    bills: pd.DataFrame
    vehicles: pd.DataFrame
    binding_limits: pd.DataFrame
    bids: pd.DataFrame
    steps: pd.DataFrame
    broken_limits: pd.DataFrame
    net: Net
    _day_ahead: MarketResult

    def get_series(self, table: str, column: str) -> pd.DataFrame:
        """Return a real-time result or an actual input column for all steps.

        Args:
            table: A result table such as "res_bus", or an input table such as "load".
            column: A column of that table, such as "lam_p" or "p_mw".

        Returns:
            One row for each step and one column for each element, in the unit of `column`.
        """
        return get_series(self.net, table, column)

    def __repr__(self) -> str:
        counts = ", ".join(f"{n} {name}" for name, n in self.steps["status"].value_counts().items())
        customers = self.settlement.drop(OPERATOR)
        return (
            f"Real time of {counted(len(self.steps), 'step')} ({counts})\n"
            f"Welfare {self.welfare:,.2f}; emissions {self.steps['emissions_t'].sum():,.2f} t\n"
            f"Customers pay {customers['day_ahead_payment'].sum():,.2f} for their schedules, and "
            f"{customers['realtime_payment'].sum():,.2f} for their deviations"
        )


def record(
    day_ahead: MarketResult, actual: Net, plans: list[Plan], failures: dict[int, str]
) -> RealTime:
    """`plans` has the one that each step followed."""
    horizon, spans = day_ahead._horizon, []
    for _, steps in groupby(range(len(plans)), lambda step: id(plans[step])):
        span = np.array(list(steps))
        spans.append((plans[span[0]], span))
    broken = [plan.widened[plan.widened["step"].isin(span)] for plan, span in spans]
    broken = [rows[~rows["step"].isin(failures)] for rows in broken]
    broken_limits = joined(broken, CHANGE_COLUMNS)
    steps = pd.concat(plan.result.steps.iloc[span - plan.first] for plan, span in spans)
    steps = steps.set_axis(horizon.index)
    carbon_cost = day_ahead._market.carbon.use(steps["net_t"].sum())["cost"].sum()
    # Each plan shares a hook's cost out over its steps, but only the last knows the day's.
    shared_out = sum(plan.result._hook_cost / len(plan.result.steps) for plan in plans)
    more_cost = carbon_cost - steps["carbon_cost"].sum() + plans[-1].result._hook_cost - shared_out
    settlement, bills = _settle(day_ahead, spans, more_cost)

    numbers, welfare = np.arange(horizon.steps), float(settlement["surplus"].sum())
    is_new = [
        plan.first == step and plan.result is not day_ahead for step, plan in enumerate(plans)
    ]
    has_failed = np.isin(numbers, list(failures))
    cases = has_failed, np.isin(numbers, broken_limits["step"]), is_new
    steps = steps[["exchange_mw", "losses_mw", "emissions_t"]].copy()
    steps[has_failed] = np.nan
    status = np.select(cases, ["failed", "limits broken", "cleared again"], "as planned")
    steps.insert(0, "status", status)
    steps.insert(1, "targets_eased", [missed_mwh(plan.result) > 0 for plan in plans])
    steps["message"] = [failures.get(step, "") for step in range(horizon.steps)]

    net = working_copy(actual)
    summary = {"version": int(day_ahead._net[RESULT_TABLE]["version"].iloc[0]), "welfare": welfare}
    tables = _tables(net, spans, has_failed)
    net.update(result_items(net, horizon, tables, summary), res_cost=-welfare)
    names = "vehicles", "binding_limits", "bids"
    vehicles, binding, bids = (_as_followed(spans, name) for name in names)
    return RealTime(
        welfare, settlement, bills, vehicles, binding, bids, steps, broken_limits, net, day_ahead
    )


def _as_followed(spans: list[tuple[Plan, Array]], table: str) -> pd.DataFrame:
    parts = []
    for (first, result, _), span in spans:
        rows = followed(getattr(result, table), span[0] - first, span[-1] + 1 - first)
        parts.append((first, rows))
    return in_sequence(parts)


def _tables(net: Net, spans: list[tuple[Plan, Array]], has_failed: Array) -> Tables:
    """A column that only some plans have, such as the load shed, has its default in the others."""
    defaults = {(kind.table, c.name): c.default for kind in kinds() for c in kind.results}
    defaults |= {(kind.table, column): 0.0 for kind in kinds() for column in CURTAILED}
    tables: Tables = {}
    for plan, steps in spans:
        for (table, column), (elements, values) in all_series(plan.result._net).items():
            rows, results = net[table.removesuffix("_3ph")].index, tables.setdefault(table, {})
            if column not in results:
                default = defaults.get((table.removesuffix("_3ph"), column), np.nan)
                results[column] = np.full((len(has_failed), len(rows)), default, float)
            results[column][np.ix_(steps, rows.get_indexer(elements))] = values[steps - plan.first]
            results[column][has_failed] = np.nan
    return tables


def _aligned(trades: Trades, steps: Array, elements: pd.Index) -> list[Array]:
    """Return the elements' withdrawals, prices and emissions. An absent one has no price."""
    place = trades.elements.get_indexer(elements)
    parts = [(trades.withdrawal_mvah, 0.0), (trades.price, np.nan), (trades.emissions_t, 0.0)]
    return [np.c_[values[steps], np.full(len(steps), absent)][:, place] for values, absent in parts]


def _reserve(trades: Trades, name: str, steps: Array, elements: pd.Index) -> list[Array]:
    """Return the MW h that the elements hold of one reserve, and their prices."""
    place, none = trades.elements.get_indexer(elements), np.zeros(trades.price.shape)
    parts = trades.reserve.get(name, (none, none))
    return [np.c_[values[steps], np.zeros(len(steps))][:, place] for values in parts]


def _item_prices(trades: Trades, steps: Array, elements: pd.Index) -> dict[str, Array]:
    place, prices = trades.elements.get_indexer(elements), item_prices(trades, steps)
    return {item: np.c_[own, np.zeros(len(steps))][:, place] for item, own in prices.items()}


def _settle(
    day_ahead: MarketResult, spans: list[tuple[Plan, Array]], more_operator_cost: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Two settlements: payment = Σ λ_DA E_DA + λ_RT (E_RT - E_DA) over the steps, in money.

    E is in MWh and Mvarh, and in MW h of reserve, which earns. A bus with no real-time price, as in
    an outage, keeps its day-ahead one.
    """
    scheduled, parts, costs, items = day_ahead._trades, [], [], []
    account_of = dict(zip(scheduled.elements, scheduled.account, strict=True))
    for plan, steps in spans:
        real, in_plan = plan.result._trades, steps - plan.first
        elements = scheduled.elements.union(real.elements, sort=False)
        planned, first_price, _ = _aligned(scheduled, steps, elements)
        taken, price, emissions_t = _aligned(real, in_plan, elements)
        first_price = np.nan_to_num(first_price)
        ahead, now = _item_prices(scheduled, steps, elements), _item_prices(real, in_plan, elements)
        now = {item: np.where(np.isnan(price), ahead[item], now[item]) for item in now}
        price = np.where(is_cut_off := np.isnan(price), first_price, price)
        account_of.update(zip(real.elements, real.account, strict=True))
        sums = {
            "day_ahead_mwh": planned.real,
            "deviation_mwh": (taken - planned).real,
            "day_ahead_payment": (first_price.conj() * planned).real,
            "realtime_payment": (price.conj() * (taken - planned)).real,
            "at_plans_prices": (price.conj() * taken).real,
            "emissions_t": emissions_t,
        }
        for name in scheduled.reserve | real.reserve:
            sold, sold_at = _reserve(scheduled, name, steps, elements)
            held, held_at = _reserve(real, name, in_plan, elements)
            first, second = sold_at * sold, np.where(is_cut_off, sold_at, held_at) * (held - sold)
            sums["day_ahead_payment"] -= first
            sums["realtime_payment"] -= second
            sums["at_plans_prices"] -= held_at * held
            sums["reserve_income"] = sums.get("reserve_income", 0.0) + first + second
        accounts = [account_of[element] for element in elements]
        parts.append(pd.DataFrame({name: sums[name].sum(axis=0) for name in sums}, accounts))
        items += [charges(ahead, planned, accounts), charges(now, taken - planned, accounts)]
        items.append(site_charges(real, in_plan))
        costs.append(-plan.result.profit.iloc[in_plan].sum())
    results = [day_ahead, *(plan.result for plan, _ in spans)]
    who = pd.concat([r._accounts[_WHO] for r in results]).groupby(level=0, sort=False).head(1)
    who = who.loc[[*who.index.drop(OPERATOR), OPERATOR]]
    table = pd.concat(parts).groupby(level=0).sum().reindex(who.index, fill_value=0.0)
    table.loc[OPERATOR] = -table.sum()
    table.loc[OPERATOR, "emissions_t"] += sum(
        p.row("emissions_t", s) for p, span in spans for s in span
    )
    cost = pd.concat(costs).groupby(level=0).sum().reindex(who.index, fill_value=0.0)
    cost -= table.pop("at_plans_prices")
    cost[OPERATOR] += more_operator_cost
    payment = table["day_ahead_payment"] + table["realtime_payment"]
    emitted_t = table.pop("emissions_t")
    settlement = who.join(table).assign(
        energy_mwh=table["day_ahead_mwh"] + table["deviation_mwh"],
        payment=payment,
        cost=cost,
        emissions_t=emitted_t,
        surplus=-payment - cost,
    )
    return settlement, itemised(settlement, items)
