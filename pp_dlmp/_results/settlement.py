"""Who pays whom at the cleared prices, and what each is left with."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._inputs.net.tables import names_of
from .._market.reading import Market
from .._market.solution import Clearing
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
    """`who` has a row an element. The arrays are steps x elements."""

    who: pd.DataFrame
    withdrawal_mvah: Array
    cost: Array
    emissions_t: Array

    def select(self, chosen: Array) -> _Accounts:
        return _Accounts(self.who[chosen], *(values[:, chosen] for values in self[1:]))

    def worth(self, prices: dict[str, Array], *parts: str) -> Array:
        """Return what the withdrawals cost at some parts of the prices, or at the whole."""
        node, energy = self.who["node"].to_numpy(), self.withdrawal_mvah
        amounts = {"lam_p": energy.real, "lam_q": energy.imag}
        names = [
            (f"{price}_{part}".rstrip("_"), price) for price in amounts for part in parts or [""]
        ]
        costs = [prices[name][:, node] * amounts[price] for name, price in names if name in prices]
        return np.sum(costs, axis=0)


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
    everyone = _accounts(net, market, clearing)
    is_upstream = (everyone.who["table"] == "ext_grid").to_numpy()
    customers, upstream = everyone.select(~is_upstream), everyone.select(is_upstream)
    trade_cost = upstream.cost.sum(axis=1) + hook_cost / market.horizon.steps

    def with_counterpart(values: Array) -> Array:
        return np.column_stack([values, -values.sum(axis=1)])

    payment = with_counterpart(customers.worth(prices))
    cost = np.column_stack([customers.cost, trade_cost + carbon_cost])
    table = _with_operator(customers.who).assign(
        energy_mwh=with_counterpart(customers.withdrawal_mvah.real).sum(axis=0),
        payment=payment.sum(axis=0),
        cost=cost.sum(axis=0),
        emissions_t=np.append(customers.emissions_t.sum(axis=0), upstream.emissions_t.sum()),
        surplus=-(payment + cost).sum(axis=0),
    )
    # The upstream grid withdraws a negative amount, so its worth is minus that of its supply.
    charged = customers.worth(prices, "energy", "carbon", "loss").sum()
    rents = (
        charged + upstream.worth(prices).sum(),
        customers.worth(prices, "congestion").sum(),
        customers.worth(prices, "voltage").sum(),
        -upstream.worth(prices, "energy").sum() - trade_cost.sum(),
        -upstream.worth(prices, "carbon").sum() - carbon_cost.sum(),
    )
    for column, rent in zip(OPERATOR_COLUMNS, rents, strict=True):
        table[column] = np.where(table.index == OPERATOR, rent, 0.0)
    return Settlement(table, pd.DataFrame(-(payment + cost), market.horizon.index, table.index))


def _accounts(net: Net, market: Market, clearing: Clearing) -> _Accounts:
    groups: list[tuple[Any, str]] = [
        (s.participants, s.participants.name) for s in clearing.schedules
    ]
    groups += [(fixed, "fixed") for fixed in market.fixed]
    who = pd.concat(
        pd.DataFrame(
            {
                "table": group.table,
                "element": group.index,
                "kind": kind,
                "name": names_of(net[group.table]).loc[group.index],
                "bus": net[group.table]["bus"].loc[group.index],
                "node": group.node,
            }
        )
        for group, kind in groups
    )
    nothing = [np.zeros(fixed.withdrawal_mva.shape) for fixed in market.fixed]
    return _Accounts(
        who,
        clearing.withdrawals_mva * market.horizon.step_hours,
        np.hstack([schedule.cost for schedule in clearing.schedules] + nothing),
        np.hstack([schedule.emissions_t for schedule in clearing.schedules] + nothing),
    )


def _with_operator(who: pd.DataFrame) -> pd.DataFrame:
    labels = [f"{table} {element}" for table, element in who[["table", "element"]].to_numpy()]
    table = who.drop(columns="node").astype({"element": "Int64", "bus": "Int64"}).set_axis(labels)
    table = table.reindex(pd.Index([*labels, OPERATOR], name="participant"))
    table.loc[OPERATOR, ["table", "kind", "name"]] = OPERATOR, OPERATOR, ""
    return table
