"""Who pays whom at the cleared prices, and what each is left with."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._model.solution import Clearing
from .._net.tables import names_of
from .._participants.ext_grid import ExternalGrids
from .._prepare.market import Market
from .._types import Array, Net

OPERATOR = "operator"
OPERATOR_COLUMNS = (
    "loss_surplus",
    "congestion_rent",
    "voltage_rent",
    "exchange_rent",
    "carbon_rent",
)


class _Accounts(NamedTuple):
    """Some elements' accounts, steps x elements."""

    table: str
    kind: str
    index: pd.Index
    node: Array
    withdrawal_mva: Array
    cost: Array
    emissions_t: Array


class Settlement(NamedTuple):
    table: pd.DataFrame
    profit: pd.DataFrame


def settle(
    net: Net,
    market: Market,
    clearing: Clearing,
    prices: dict[str, Array],
    carbon_cost: Array,
    hook_cost: float,
) -> Settlement:
    """`carbon_cost` is the operator's, by step; `hook_cost` is a hook's added cost."""
    customers, upstream = _accounts(market, clearing)
    hours, steps = market.horizon.step_hours, market.horizon.steps

    def worth(accounts: _Accounts, *parts: str) -> Array:
        active = sum(prices[f"lam_p{part}"][:, accounts.node] for part in parts)
        reactive = sum(
            prices[name][:, accounts.node] for part in parts if (name := f"lam_q{part}") in prices
        )
        return hours * (
            active * accounts.withdrawal_mva.real + reactive * accounts.withdrawal_mva.imag
        )

    def collected(accounts: list[_Accounts], *parts: str) -> float:
        return float(sum(worth(own, *parts).sum() for own in accounts))

    def joined(values: list[Array]) -> Array:
        return np.hstack([np.zeros((steps, 0)), *values])

    payment = joined([worth(own, "") for own in customers])
    cost = joined([own.cost for own in customers])
    grid_cost = joined([own.cost for own in upstream]).sum(axis=1)
    payment = np.column_stack([payment, -payment.sum(axis=1)])
    cost = np.column_stack([cost, grid_cost + carbon_cost + hook_cost / steps])

    def by_row(values_of: list[Array], operator: float) -> Array:
        return np.append(joined(values_of).sum(axis=0), operator)

    energy = by_row([hours * own.withdrawal_mva.real for own in customers], 0.0)
    energy[-1] = -energy.sum()
    emitted = sum(own.emissions_t.sum() for own in upstream)
    rows = [
        (own.table, element, own.kind, name, bus)
        for own in customers
        for element, name, bus in zip(
            own.index,
            names_of(net[own.table]).loc[own.index],
            net[own.table]["bus"].loc[own.index],
            strict=True,
        )
    ]
    labels = pd.Index(
        [*(f"{table} {element}" for table, element, *_ in rows), OPERATOR], name="participant"
    )
    table = pd.DataFrame(
        [*rows, (OPERATOR, None, OPERATOR, "", None)],
        labels,
        ["table", "element", "kind", "name", "bus"],
    )
    table = table.astype({"element": "Int64", "bus": "Int64"}).assign(
        energy_mwh=energy,
        payment=payment.sum(axis=0),
        cost=cost.sum(axis=0),
        emissions_t=by_row([own.emissions_t for own in customers], emitted),
        surplus=-(payment + cost).sum(axis=0),
    )
    # Sources withdraw a negative amount, so what is "collected" from them is the worth of supply.
    breakdown = (
        collected(customers, "_energy", "_carbon", "_loss") + collected(upstream, ""),
        collected(customers, "_congestion"),
        collected(customers, "_voltage"),
        -collected(upstream, "_energy") - grid_cost.sum() - hook_cost,
        -collected(upstream, "_carbon") - carbon_cost.sum(),
    )
    for column, value in zip(OPERATOR_COLUMNS, breakdown, strict=True):
        table[column] = np.append(np.zeros(len(rows)), value)
    return Settlement(table, pd.DataFrame(-(payment + cost), market.horizon.index, labels))


def _accounts(market: Market, clearing: Clearing) -> tuple[list[_Accounts], list[_Accounts]]:
    """Return the accounts of the operator's customers, and of its own ext_grids."""
    customers: list[_Accounts] = []
    upstream: list[_Accounts] = []
    for schedule in clearing.schedules:
        group = schedule.participants
        own = _Accounts(
            group.table, group.name, group.index, group.node,
            schedule.withdrawal_mva, schedule.cost, schedule.emissions_t,
        )  # fmt: skip
        (upstream if isinstance(group, ExternalGrids) else customers).append(own)
    for fixed in market.fixed:
        nothing = np.zeros(fixed.withdrawal_mva.shape)
        customers.append(
            _Accounts(
                fixed.table,
                "fixed",
                fixed.index,
                fixed.node,
                fixed.withdrawal_mva,
                nothing,
                nothing,
            )
        )
    return customers, upstream
