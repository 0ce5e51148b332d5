"""What the days of a study share: pandapower's model of the grid, and its warm power flow."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ..._inputs.net.tables import element_tables
from ..._participants import kinds
from ..._types import Net
from ..sharing import shared_items

_POWERS = ("p_mw", "q_mvar", "scaling")
_UNREAD_TABLES = ("poly_cost", "pwl_cost", "controller")


@dataclass
class Reusable:
    """`made` holds whatever was worked out for the grid that `facts` describe."""

    facts: dict[str, Any]
    made: dict[Any, Any] = field(default_factory=dict)


def reusable(net: Net) -> dict[Any, Any]:
    """Return the store for this grid: the last day's if that had the same, or else a new one."""
    if (items := shared_items()) is None:
        return {}
    facts, last = _facts(net), items.get("grid")
    if last is None or not _are_same(facts, last.facts):
        items["grid"] = Reusable(facts)
    return items["grid"].made


def powers_of(net: Net) -> list[tuple[str, str]]:
    """Return the columns that may differ between nets of one store, and that runpp reads."""
    tables = (table for table in ("load", "sgen", "storage", "gen") if len(net[table]))
    return [(table, column) for table in tables for column in _POWERS if column in net[table]]


def _facts(net: Net) -> dict[str, Any]:
    facts: dict[str, Any] = {name: net[name] for name in ("sn_mva", "f_hz")}
    facts["options"] = dict(net.user_pf_options)
    for name, rows in element_tables(net):
        if name not in _UNREAD_TABLES:
            offers = {own.name for kind in kinds() if kind.table == name for own in kind.columns}
            free = (offers - {"vm_pu"}) | {c for table, c in powers_of(net) if table == name}
            own = (column for column in rows if "dlmp_" in str(column))
            facts[name] = rows.drop(columns=[*free, *own], errors="ignore")
    return facts


def _are_same(one: dict[str, Any], other: dict[str, Any]) -> bool:
    return one.keys() == other.keys() and all(
        value.equals(other[name]) if isinstance(value, pd.DataFrame) else value == other[name]
        for name, value in one.items()
    )
