"""What envelopes rest on besides the net's own inputs, and why they may fail to make it safe."""

import numpy as np
import pandas as pd

from .._inputs.grid.tap_changers import POSITION
from .._inputs.market.sites import TABLE as SITE_TABLE
from .._inputs.tables.findings import listing
from .._market.causes import is_by_fixed_infeed
from .._market.market import Market
from .._optimise.expressions import NONE
from .._participants.base import Participants
from .._participants.shedding import SheddableLoads
from .._results.result import MarketResult
from .._types import Array
from .members import Customer, owners

_COLUMNS = {"table": object, "element": int, "column": object, "step": int, "value": float}
_POWERS = ["p_mw", "q_mvar"]
_MOST_NAMED = 3


def is_dispatched(group: Participants) -> Array:
    """Mark the elements whose power a clearing chooses. A slack only follows the others."""
    open_p = np.not_equal(*group.power_range()) & np.isnan(group.data.get("wanted_mw", np.nan))
    open_q = (group["min_q_mvar"] < group["max_q_mvar"]) & pd.isna(group.data.get("curves", np.nan))
    is_slack = np.asarray(group.data.get("is_slack", False))
    return np.asarray(((open_p | open_q) & group.is_live & ~is_slack).any(axis=0))


def assumed_by(result: MarketResult, market: Market, customers: list[Customer]) -> pd.DataFrame:
    """Return the positions, the sources' voltages and the others' powers that `result` chose."""
    upstream = result._market.upstream
    series = [
        (table, index, POSITION[table], positions)
        for (table, index), positions in result._market.taps.positions.items()
    ]
    for at in np.flatnonzero((np.isnan(upstream.held_vm_pu()) & upstream.is_live).any(axis=0)):
        vm_pu = result._vm_pu[:, upstream.node[at]]
        series.append((upstream.table, upstream.index[at], "vm_pu", vm_pu))
    for schedule in result._dispatch.schedules:
        group = schedule.participants
        is_other = is_dispatched(group) & (owners(market, group, customers) == NONE)
        if isinstance(group, SheddableLoads):
            is_other &= (group.power_range()[1] - schedule.p_mw > 1e-4 * group.typical_mw).any(0)
        series += [
            (group.table, group.index[at], column, getattr(schedule, column)[:, at])
            for at in np.flatnonzero(is_other)
            for column in _POWERS
        ]
    rows = [(*whose, step, value) for *whose, values in series for step, value in enumerate(values)]
    return pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)


def in_words(assumed: pd.DataFrame) -> str:
    """Word some rows, as in "trafo 0 at tap_pos 1; the cleared power of storage 0, 1"."""
    is_power, settings = assumed["column"].isin(_POWERS), []
    for (table, element, column), of_element in assumed[~is_power].groupby(
        ["table", "element", "column"]
    ):
        ends = dict.fromkeys(
            f"{end + 0:.4g}" for end in (of_element["value"].min(), of_element["value"].max())
        )
        settings.append(f"{table} {element} at {column} {' to '.join(ends)}")
    powers = [
        f"the cleared power of {table} {listing(of_table['element'].unique(), _MOST_NAMED)}"
        for table, of_table in assumed[is_power].groupby("table")
    ]
    return "; ".join(filter(None, [listing(settings, _MOST_NAMED), *powers]))


def remedy_for(
    limit: pd.DataFrame, market: Market, customers: list[Customer], assumed: pd.DataFrame
) -> str:
    """Say what to do about the one `limit` that breaks with envelopes of zero."""
    row = limit.iloc[0]
    held_pu = market.upstream.held_vm_pu()[row["step"]]
    side = {"max_vm_pu": 1, "min_vm_pu": -1}.get(row["column"], 0)
    if len(beyond := held_pu[side * (held_pu - row["limit"]) > 0]):
        return (
            f"The source itself is at {beyond[0]:g} pu. Change ext_grid.vm_pu, a tap or the limit"
        )
    if is_by_fixed_infeed(market, limit, lambda g: owners(market, g, customers) == NONE)[0]:
        return "Fixed infeed that has no envelope is the likely cause. Give it envelopes too"
    if customers[0][0] == SITE_TABLE:
        return (
            "Look at what is outside these sites, and at sites with members on different phases or "
            "buses, which can trade through the grid whatever their meter reads"
        )
    if assumed["column"].isin(_POWERS).any():
        return (
            "The others' schedules may count on these customers. Give envelopes to all that is "
            "flexible, with one site for each meter"
        )
    return "The grid breaks it without these customers. Look at the fixed load and the taps"
