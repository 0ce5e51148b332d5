"""Picking a result's elements and their values by step."""

from collections.abc import Iterable
from typing import TypeAlias

import pandas as pd

from .._inputs.tables.findings import input_error
from .._participants.generator import Generators
from ._labels import plain
from ._view import View

Indices: TypeAlias = int | Iterable[int]
GENERATORS = ("sgen", "gen")
FLEXIBLE_LOADS = (
    "load_aggregator",
    "shiftable_load",
    "controllable_load",
    "heat_pump",
    "elastic_load",
    "buyer",
)
FLEETS = ("ev_aggregator", "ev_pool")


def of_kinds(view: View, table: str, *kinds: str) -> pd.Index:
    """Return the indices of a table's participants of these kinds."""
    kind_of = view.kinds(table)
    return pd.Index(kind_of.index[kind_of.isin(kinds)], dtype=int)


def chosen(given: Indices, known: pd.Index, table: str, what: str) -> pd.Index:
    index = pd.Index(list(given) if isinstance(given, Iterable) else [given]).unique()
    if len(unknown := index[~index.isin(known)]):
        raise input_error(table, "", unknown, f"is no {what}", f"Give an index of net.{table}")
    return index


def labelled(view: View, table: str, values: pd.DataFrame) -> pd.DataFrame:
    """Replace the columns' element indices by names, or by table and index where those fail."""
    names = pd.Index(
        [plain(name) for name in view.names(table).reindex(values.columns, fill_value="")]
    )
    tells_apart = (names != "") & ~names.duplicated(keep=False)
    return values.set_axis(names.where(tells_apart, values.add_prefix(f"{table} ").columns), axis=1)


def named_results(view: View, table: str, column: str, index: pd.Index) -> pd.DataFrame:
    if index.empty:
        return pd.DataFrame(index=view.index)
    return labelled(view, table, view.get_series(f"res_{table}", column)[index])


def power_limits(view: View, table: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the least and the most MW that each participant of a table could take or give."""
    low = high = pd.DataFrame(index=view.index)
    for group in (group for group in view.participants if group.table == table):
        least, most = (pd.DataFrame(mw, view.index, group.index) for mw in group.power_range())
        low = low.join(least.clip(lower=group["min_p_mw"]))
        if isinstance(group, Generators):
            high = high.join(pd.DataFrame(group.offered_mw, view.index, group.index))
        else:
            high = high.join(most.clip(upper=group["max_p_mw"]))
    return low, high


def branch_loadings(view: View) -> dict[str, pd.DataFrame]:
    tables = (
        table
        for table in ("line", "trafo", "trafo3w")
        if (f"res_{table}", "loading_percent") in view.columns
    )
    return {table: view.get_series(f"res_{table}", "loading_percent") for table in tables}
