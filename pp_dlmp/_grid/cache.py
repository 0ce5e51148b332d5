"""What the days of a study share: pandapower's model of the grid, and its warm power flow."""

from typing import Any

import pandas as pd

from .._inputs.tables.cells import element_tables
from .._participants import kinds
from .._types import Net

_POWERS = ("p_mw", "q_mvar", "scaling")
_UNREAD_TABLES = ("poly_cost", "pwl_cost", "controller")


class GridCache:
    """It holds pandapower's nets, and so serves one thread."""

    def __init__(self) -> None:
        self._facts: dict[str, Any] = {}
        self._store: dict[Any, Any] = {}

    def store_for(self, net: Net) -> dict[Any, Any]:
        """Return the store for this grid: the last one's if that was the same, or a new one."""
        if not _are_same(facts := _facts(net), self._facts):
            self._facts, self._store = facts, {}
        return self._store

    def clear(self) -> None:
        self._facts = {}


def powers_of(net: Net) -> list[tuple[str, str]]:
    """Return the columns that may differ between nets of one store, and that runpp reads."""
    tables = (table for table in ("load", "sgen", "storage", "gen") if len(net[table]))
    return [(table, column) for table in tables for column in _POWERS if column in net[table]]


def _facts(net: Net) -> dict[str, Any]:
    facts: dict[str, Any] = {name: net[name] for name in ("sn_mva", "f_hz")}
    facts["options"] = dict(net.user_pf_options)
    for name, rows in element_tables(net):
        if name not in _UNREAD_TABLES:
            offers = {c.name for kind in kinds() if kind.table == name for c in kind.columns}
            free = (offers - {"vm_pu"}) | {c for table, c in powers_of(net) if table == name}
            ours = (column for column in rows if "dlmp_" in str(column))
            facts[name] = rows.drop(columns=[*free, *ours], errors="ignore")
    return facts


def _are_same(one: dict[str, Any], other: dict[str, Any]) -> bool:
    return one.keys() == other.keys() and all(
        value.equals(other[name]) if isinstance(value, pd.DataFrame) else value == other[name]
        for name, value in one.items()
    )
