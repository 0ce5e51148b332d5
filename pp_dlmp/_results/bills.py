"""What each account pays, item by item."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from .._types import Array
from .settlement import OPERATOR, Trades

ITEMS = (
    "energy", "losses", "congestion", "reactive_power", "fees", "peak_charge", "carbon", "reserve",
)  # fmt: skip
COLUMNS = ("name", *ITEMS, "total")
_PARTS_OF = {
    "losses": ("loss",),
    "congestion": ("congestion", "voltage", "unbalance", "connection"),
    "peak_charge": ("peak",),
    "carbon": ("carbon",),
}


def item_prices(trades: Trades, steps: Array | slice) -> dict[str, Array]:
    """Split each element's price lam_p + j lam_q by item, as steps x elements.

    Energy takes what the other items leave, so that rounding cannot part a bill from its payment.
    """

    def price(name: str) -> Array:
        by_node = trades.price_parts.get(name)
        return np.zeros(whole.shape) if by_node is None else by_node[steps][:, trades.node]

    whole = np.nan_to_num(trades.price[steps])
    is_supplied = ~np.isnan(trades.price[steps])
    parts = {
        item: np.where(is_supplied, np.sum([price(f"lam_p_{part}") for part in parts], axis=0), 0.0)
        for item, parts in _PARTS_OF.items()
    }
    return parts | {"energy": whole.real - sum(parts.values()), "reactive_power": 1j * whole.imag}


def charges(prices: dict[str, Array], mvah: Array, account: Iterable[str]) -> pd.DataFrame:
    """Return Σ (lam_p p + lam_q q) h by item and account, with the operator as the counterpart."""
    sums = {item: (price.conj() * mvah).real.sum(axis=0) for item, price in prices.items()}
    table = pd.DataFrame(sums, pd.Index(list(account), object))
    return pd.concat([table, -table.sum().to_frame(OPERATOR).T])


def site_charges(trades: Trades, steps: Array | slice) -> pd.DataFrame:
    """Return the sites' fees and own peak charges, which leave the market."""
    return pd.DataFrame({item: own.iloc[steps].sum() for item, own in trades.site_charges.items()})


def bills_of(accounts: pd.DataFrame, trades: Trades, kept: int | None = None) -> pd.DataFrame:
    """Return the bills of a clearing, or of its first `kept` steps."""
    steps = slice(kept)
    mvah = trades.withdrawal_mvah[steps]
    parts = [charges(item_prices(trades, steps), mvah, trades.account), site_charges(trades, steps)]
    if kept is None or kept == len(trades.price):
        return itemised(accounts, parts)
    for held, price in trades.reserve.values():
        parts.append(charges({"reserve": -price[steps]}, held[steps], trades.account))
    return itemised(accounts[["name"]], parts)


def itemised(accounts: pd.DataFrame, parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Add up charges by account, in the order of the `accounts`, and with their reserve income."""
    sums = pd.concat([part for part in parts if len(part)]).groupby(level=0).sum()
    table = sums.reindex(index=accounts.index, columns=list(ITEMS), fill_value=0.0).astype(float)
    table["reserve"] -= accounts.get("reserve_income", 0.0)
    table["total"] = table.sum(axis=1)
    return pd.concat([accounts[["name"]], table + 0.0], axis=1)  # adding zero clears a -0.0


def added_up(bills: list[pd.DataFrame]) -> pd.DataFrame:
    """Sum the bills of several clearings by account. The operator stays last."""
    if not bills:
        return pd.DataFrame(index=pd.Index([], name="participant"), columns=list(COLUMNS))
    rules = dict.fromkeys(COLUMNS, "sum") | {"name": "first"}
    table = pd.concat(bills).groupby(level=0, sort=False).agg(rules)
    return table.loc[[*table.index.drop(OPERATOR), OPERATOR]]
