"""Who pays whom at the cleared prices, and what each is left with."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._inputs.market.sites import site_names
from .._inputs.tables.cells import SITE_TABLE, names_of
from .._market.market import Market
from .._market.solution import Clearing, joined
from .._participants.commitment import committable
from .._types import Array, Net
from .price_parts import connection_surcharge
from .reserve import reserve_steps, reserve_trades
from .tracing import Traced

OPERATOR = "operator"
_WHO = ["table", "element", "kind", "name", "bus", "node"]
OPERATOR_COLUMNS = (
    "loss_surplus",
    "congestion_rent",
    "voltage_rent",
    "exchange_rent",
    "carbon_rent",
)


class _Accounts(NamedTuple):
    """The arrays are steps x elements."""

    node: Array
    withdrawal_mvah: Array
    cost: Array
    emissions_t: Array

    def worth(self, prices: dict[str, Array], *parts: str) -> Array:
        """Return what the withdrawals cost at some parts of the prices, or at the whole."""
        node, energy = self.node, self.withdrawal_mvah
        amounts = {"lam_p": energy.real, "lam_q": energy.imag}
        names = [
            (f"{price}_{part}".rstrip("_"), price) for price in amounts for part in parts or [""]
        ]
        costs = [prices[name][:, node] * amounts[price] for name, price in names if name in prices]
        return np.sum(costs, axis=0)


class Trades(NamedTuple):
    """Steps x the customers' elements, with the `account` that each is billed to."""

    elements: pd.MultiIndex
    account: pd.Index
    withdrawal_mvah: Array
    price: Array  # lam_p + j lam_q, and NaN where the bus is cut off
    emissions_t: Array
    node: Array
    price_parts: dict[str, Array]  # steps x nodes
    site_charges: dict[str, pd.DataFrame]  # by the item of a bill, steps x the sites' accounts
    reserve: dict[str, tuple[Array, Array]]  # by direction, the MW h held and their price


class Settlement(NamedTuple):
    table: pd.DataFrame
    profit: pd.DataFrame


def settle(
    net: Net,
    market: Market,
    clearing: Clearing,
    prices: dict[str, Array],
    carbon_cost: Array,
    other_cost: Array,
) -> tuple[Settlement, Trades]:
    """Bill each customer at its node's prices, with the operator as everyone's counterpart.

    payment = Σ (lam_p p + lam_q q) h over the steps, for withdrawals p in MW and q in Mvar, and
    surplus = -payment - cost, both in money. `carbon_cost` and `other_cost`, which is that of tap
    moves and a hook, are the operator's, by step.
    """
    trade, hours = clearing.upstream, market.horizon.step_hours
    upstream = _Accounts(
        market.upstream.node, trade.withdrawal_mva * hours, trade.cost, trade.emissions_t
    )
    who = _customers(net, clearing)
    zeros = [np.zeros(group.withdrawal_mva.shape) for group in market.fixed]
    customers = _Accounts(
        who.pop("node").to_numpy(int),
        clearing.customers_mva * hours,
        np.hstack([trade.cost[:, :0], *(s.cost for s in clearing.schedules), *zeros]),
        np.hstack([trade.cost[:, :0], *(s.emissions_t for s in clearing.schedules), *zeros]),
    )
    trade_cost = upstream.cost.sum(axis=1) + other_cost
    peak_cost = market.upstream.peak_cost(trade.p_mw).sum()

    def with_counterpart(values: Array) -> Array:
        return np.column_stack([values, -values.sum(axis=1)])

    reserve = reserve_trades(clearing, prices, customers.node)
    income = sum((held * price for held, price in reserve.values()), np.zeros(customers.cost.shape))
    sales = reserve_steps(clearing).get("reserve_sales", 0.0)
    payment = with_counterpart(customers.worth(prices) - income)
    cost = np.column_stack([customers.cost, trade_cost + carbon_cost - sales])
    table = _with_operator(who).assign(
        energy_mwh=with_counterpart(customers.withdrawal_mvah.real).sum(axis=0),
        payment=payment.sum(axis=0),
        cost=cost.sum(axis=0),
        emissions_t=np.append(customers.emissions_t.sum(axis=0), upstream.emissions_t.sum()),
        surplus=-(payment + cost).sum(axis=0),
    )
    # The upstream grid withdraws a negative amount, so its worth is minus that of its supply.
    charged = customers.worth(prices, "energy", "carbon", "peak", "loss").sum()
    rents = (
        charged + upstream.worth(prices).sum(),
        customers.worth(prices, "congestion").sum(),
        customers.worth(prices, "voltage").sum(),
        -upstream.worth(prices, "energy").sum() - (trade_cost.sum() - peak_cost),
        -upstream.worth(prices, "carbon").sum() - carbon_cost.sum(),
    )
    for column, rent in zip(OPERATOR_COLUMNS, rents, strict=True):
        table[column] = np.where(table.index == OPERATOR, rent, 0.0)
    is_operator = table.index == OPERATOR
    if "lam_p_unbalance" in prices:
        table["unbalance_rent"] = is_operator * customers.worth(prices, "unbalance").sum()
    if "lam_p_peak" in prices:
        table["peak_rent"] = is_operator * (-upstream.worth(prices, "peak").sum() - peak_cost)
    if clearing.calls:  # a limit on the exchange in a call has a price at the source too
        at_sources = upstream.worth(prices, *market.grid.limit_parts).sum()
        table["loss_surplus"] -= is_operator * at_sources
        table["reserve_rent"] = is_operator * (np.sum(sales) - income.sum())
        table.insert(len(_WHO), "reserve_income", with_counterpart(income).sum(axis=0))
    profit = pd.DataFrame(-(payment + cost), market.horizon.index, table.index)
    labels, node = table.index[:-1], customers.node
    price = np.where(market.grid.supplied, prices["lam_p"] + 1j * prices["lam_q"], np.nan)[:, node]
    # An element with a power for each phase comes several times.
    elements = pd.MultiIndex.from_arrays([labels, labels.to_series().groupby(level=0).cumcount()])
    billed_to = _site_accounts(market)
    account = pd.Index([billed_to.get(label, label) for label in labels])
    parts = {name: values for name, values in prices.items() if name.startswith("lam_p_")}
    parts["lam_p_connection"] = connection_surcharge(market, clearing, prices["lam_p_energy"])
    at_sites = _site_charges(market, clearing)
    trades = Trades(
        elements,
        account,
        customers.withdrawal_mvah,
        price,
        customers.emissions_t,
        node,
        parts,
        at_sites,
        reserve,
    )
    if table.index.has_duplicates:
        table, profit = _added_up(table, profit)
    units = [
        f"{group.table} {element}"
        for group in market.participants
        if group.has_choices
        for element in group.index[committable(group)]
    ]
    if units:
        table["make_whole"] = (-table["surplus"]).clip(lower=0).where(table.index.isin(units), 0.0)
    if len(market.sites.index):
        table, profit = _with_one_bill_a_site(net, market, at_sites, table, profit)
    return Settlement(table, profit), trades


def with_footprints(accounts: pd.DataFrame, trades: Trades, traced: Traced) -> pd.DataFrame:
    """The operator answers for what the grid loses and exports."""
    customers_t = pd.Series(traced.footprints_t, trades.account).groupby(level=0).sum()
    table, is_operator = accounts.copy(), accounts.index == OPERATOR
    rest_t = accounts["emissions_t"].sum() - customers_t.sum()
    footprints = {
        "footprint_t": customers_t.reindex(table.index, fill_value=rest_t),
        "loss_footprint_t": is_operator * (rest_t - traced.exports_t),
        "export_footprint_t": is_operator * traced.exports_t,
    }
    for column, tonnes in footprints.items():  # the operator's rents stay the last columns
        table.insert(table.columns.get_loc("surplus"), column, tonnes)
    return table


def _site_accounts(market: Market) -> dict[str, str]:
    return {
        f"{table} {element}": f"{SITE_TABLE} {market.sites.index[place]}"
        for table, members in market.sites.members.items()
        for element, place in members.items()
    }


def _added_up(table: pd.DataFrame, profit: pd.DataFrame) -> Settlement:
    """Join the accounts that have the same label."""
    rules = {name: "first" if name in _WHO else "sum" for name in table}
    return Settlement(
        table.groupby(level=0, sort=False).agg(rules),
        profit.T.groupby(level=0, sort=False).sum().T,
    )


def _site_charges(market: Market, clearing: Clearing) -> dict[str, pd.DataFrame]:
    labels = [f"{SITE_TABLE} {site}" for site in market.sites.index]
    return {
        "fees" if name == "import_fee" else name: pd.DataFrame(by_step, columns=labels)
        for name, by_step in market.sites.charges(clearing).items()
    }


def _with_one_bill_a_site(
    net: Net,
    market: Market,
    charges: dict[str, pd.DataFrame],
    table: pd.DataFrame,
    profit: pd.DataFrame,
) -> Settlement:
    sites = market.sites
    labels = pd.Index([f"{SITE_TABLE} {site}" for site in sites.index])
    billed_to = _site_accounts(market)
    table, profit = _added_up(table.rename(billed_to), profit.rename(columns=billed_to))
    has_bill = labels.isin(table.index)
    billed = labels[has_bill]
    table.loc[billed, ["table", "kind"]] = SITE_TABLE
    table.loc[billed, "element"] = sites.index[has_bill]
    table.loc[billed, "name"] = site_names(net[SITE_TABLE], "name").to_numpy()[has_bill]
    for item, by_step in charges.items():
        column = "import_fee" if item == "fees" else item
        table[column] = by_step.sum().reindex(table.index, fill_value=0.0)
        table["cost"] += table[column]
        table["surplus"] -= table[column]
        profit[billed] -= by_step[billed].to_numpy()
    return Settlement(table, profit)


def _customers(net: Net, clearing: Clearing) -> pd.DataFrame:
    groups: list[tuple[Any, str]] = [
        (s.participants, s.participants.name) for s in clearing.schedules
    ]
    tables = []
    for group, kind in [*groups, *((fixed, "fixed") for fixed in clearing.fixed)]:
        rows = net[group.table].loc[group.index]
        facts = group.table, group.index, kind, names_of(rows), rows["bus"], group.node
        tables.append(pd.DataFrame(dict(zip(_WHO, facts, strict=True))))
    return joined(tables, _WHO)


def _with_operator(who: pd.DataFrame) -> pd.DataFrame:
    labels = [f"{table} {element}" for table, element in who[["table", "element"]].to_numpy()]
    table = who.astype({"element": "Int64", "bus": "Int64"}).reindex(range(len(who) + 1))
    table.index = pd.Index([*labels, OPERATOR], name="participant")
    table.loc[OPERATOR, ["table", "kind", "name"]] = OPERATOR, OPERATOR, ""
    return table
