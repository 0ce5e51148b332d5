"""The tables that a net keeps beside its series, so that a saved net can still be reported."""

import numpy as np
import pandas as pd

from .._inputs.tables.cells import RESULT_TABLE
from .._inputs.tables.packing import pack, unpack
from .._types import Net
from .settlement import Settlement

_ACCOUNTS, _LIMITS, _PROFITS = "res_dlmp_account", "res_dlmp_limit", "res_dlmp_profit"
_BILLS = "res_dlmp_bill"
_WHOLE_NUMBERS = ("element", "bus", "step")


def tables_to_keep(
    settlement: Settlement, limits: pd.DataFrame, bills: pd.DataFrame
) -> dict[str, pd.DataFrame]:
    """Not every file format takes an index of text, or whole numbers with gaps."""
    accounts, is_generator = settlement.table, settlement.table["kind"].isin(["sgen", "gen"])
    profits = settlement.profit.loc[:, is_generator.to_numpy()]
    tables = {_ACCOUNTS: accounts.reset_index(), _LIMITS: limits, _BILLS: bills.reset_index()}
    kept = {
        name: table.astype(dict.fromkeys(table.columns.intersection(_WHOLE_NUMBERS), float))
        for name, table in tables.items()
    }
    return kept | {
        _PROFITS: pack(pd.DataFrame({"participant": profits.columns}), profits.to_numpy())
    }


def kept_tables(net: Net) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame] | None:
    """Return accounts, binding limits and generators' profits, unless 0.1 cleared last."""
    if not len(net.get(_ACCOUNTS, ())):
        return None
    if not np.isclose(net[_ACCOUNTS]["surplus"].sum(), net[RESULT_TABLE]["welfare"].iloc[0]):
        return None
    accounts, limits = (_as_it_was(net.get(name, pd.DataFrame())) for name in (_ACCOUNTS, _LIMITS))
    profits = unpack(net[_PROFITS], "participant") if len(net.get(_PROFITS, ())) else pd.DataFrame()
    return accounts.set_index("participant"), limits, profits


def kept_bills(net: Net, accounts: pd.DataFrame) -> pd.DataFrame | None:
    """Return the bills of these accounts, unless a release without bills cleared last."""
    if len(net.get(_BILLS, ())) != len(accounts):
        return None
    bills = _as_it_was(net[_BILLS]).set_index("participant")
    owed = accounts.filter(["payment", "import_fee", "peak_charge"]).sum(axis=1)
    return bills if np.allclose(bills["total"], owed) else None


def _as_it_was(table: pd.DataFrame) -> pd.DataFrame:
    texts = dict.fromkeys(table.columns.intersection(["name", "phase", "called"]), "")
    table = table.astype(dict.fromkeys(texts, object))
    table = table.assign(**{name: table[name].where(table[name].notna(), "") for name in texts})
    return table.astype(dict.fromkeys(table.columns.intersection(_WHOLE_NUMBERS), "Int64"))
