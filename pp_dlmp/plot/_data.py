"""Picking a result's elements and their values by step."""

from collections.abc import Iterable
from typing import TypeAlias

import pandas as pd

from .._inputs.net.findings import input_error
from .._inputs.net.tables import names_of
from .._results.result import MarketResult
from ._labels import plain

Indices: TypeAlias = int | Iterable[int]
GENERATORS = ("sgen", "gen")
FLEXIBLE_LOADS = ("load_aggregator", "shiftable_load", "controllable_load", "heat_pump")
FLEETS = ("ev_aggregator", "ev_pool")


def of_kinds(result: MarketResult, *kinds: str) -> pd.Index:
    """Return the indices of the participants of these kinds, which must share a table."""
    groups = (own.participants for own in result._dispatch.schedules)
    return pd.Index([i for own in groups if own.name in kinds for i in own.index], dtype=int)


def chosen(given: Indices, known: pd.Index, table: str, what: str) -> pd.Index:
    index = pd.Index(list(given) if isinstance(given, Iterable) else [given]).unique()
    if len(unknown := index[~index.isin(known)]):
        raise input_error(table, "", unknown, f"is no {what}", f"Give an index of net.{table}")
    return index


def labelled(result: MarketResult, table: str, values: pd.DataFrame) -> pd.DataFrame:
    """Replace the columns' element indices by names, or by table and index where those fail."""
    names = pd.Index([plain(name) for name in names_of(result._net[table]).loc[values.columns]])
    tells_apart = (names != "") & ~names.duplicated(keep=False)
    return values.set_axis(names.where(tells_apart, values.add_prefix(f"{table} ").columns), axis=1)


def named_results(result: MarketResult, table: str, column: str, index: pd.Index) -> pd.DataFrame:
    if index.empty:
        return pd.DataFrame(index=result.steps.index)
    return labelled(result, table, result.get_series(f"res_{table}", column)[index])


def power_limits(result: MarketResult, table: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the least and the most MW that each participant of a table could take or give."""
    none = pd.DataFrame(index=result.steps.index)
    low, high = none, none
    for schedule in result._dispatch.schedules:
        group = schedule.participants
        if group.table == table:
            least, most = (pd.DataFrame(mw, none.index, group.index) for mw in group.power_range())
            low = low.join(least.clip(lower=group["min_p_mw"]))
            high = high.join(most.clip(upper=group["max_p_mw"]))
    return low, high
