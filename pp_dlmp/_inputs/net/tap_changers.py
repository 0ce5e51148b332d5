"""Tap changers and switched shunts in a net, and handing them to the market."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..._types import Array, Net
from .findings import Findings, input_error
from .reader import Column
from .tables import BUS_COLUMNS, check_format, flags, need_format, numbers, set_cells, texts

POSITION = {"trafo": "tap_pos", "trafo3w": "tap_pos", "shunt": "step"}
CHOSEN = "dlmp_tap_control"
COST = Column("cost_per_move", "money", "Cost of going one position further", 0.0, at_least=0)
MOST_MOVES = Column("max_moves_per_day", "", "Highest number of moves in a day", np.inf, at_least=0)
MOVES_MADE = Column("moves_made", "", "Moves on the first day before the horizon", 0.0, at_least=0)
_WORKING = ("Ratio", "Symmetrical", "Ideal")


def set_tap_control(
    net: Net,
    table: str,
    index: Any = None,
    *,
    cost_per_move: float = 0.0,
    max_moves_per_day: int | None = None,
) -> None:
    """Let the market choose the positions of tap changers or switched shunts at each step.

    Transformers in parallel with the chosen ones are included, and move with them. An empty
    `tap_changer_type` is set to "Ratio", since pandapower otherwise ignores `tap_pos`.

    Args:
        net: The pandapower net, which is changed in place.
        table: "trafo", "trafo3w" or "shunt".
        index: One or several indices of that table. By default all rows that can move.
        cost_per_move: The money that a move by one position costs. The first step's moves are
            counted from the position in the table.
        max_moves_per_day: The highest number of moves in a day. By default there is no limit.
    """
    check_format(net)
    if table not in POSITION:
        raise input_error(str(table), "", [], "has no positions", "Give trafo, trafo3w or shunt")
    rows, findings = net[table], Findings()
    most = np.inf if max_moves_per_day is None else max_moves_per_day
    for column, value in ((COST, cost_per_move), (MOST_MOVES, most)):
        if not (
            isinstance(value, Real) and value >= 0 and (value < np.inf or column is MOST_MOVES)
        ):
            findings.add(table, column.name, [], f"is {value!r}", "Give one number, 0 or more")
    movable = rows.index[can_move(rows, table)]
    named = movable if index is None else pd.Index(np.atleast_1d(index))
    unknown = ~named.isin(rows.index)
    findings.flag(
        table, "", named, unknown, "there is no such row", f"Give an index of net.{table}"
    )
    findings.flag(table, POSITION[table], named, ~unknown & ~named.isin(movable), *stuck(table))
    if not len(named):
        findings.add(table, POSITION[table], [], "no row can move", stuck(table)[1])
    findings.raise_any()

    bank = banks(net, table)
    chosen = movable[bank[movable].isin(bank[named])]
    cells = {
        CHOSEN: 1.0,
        COST.name: cost_per_move,
        MOST_MOVES.name: most if most < np.inf else np.nan,
    }
    for column, value in ((COST, cost_per_move), (MOST_MOVES, most)):
        earlier = pd.Series(numbers(rows, column.name), rows.index)[
            numbers(rows, CHOSEN) > 0
        ].dropna()
        lost = earlier.index[(earlier != value) & (value == column.default)].intersection(chosen)
        findings.note(
            table, column.name, lost, "the earlier one is dropped", "Give it again to keep it"
        )
    findings.warn_of_notes()
    for name, value in cells.items():
        set_cells(rows, chosen, name, value, float)
    if table != "shunt":
        if len(idle := chosen[~has_effect(rows.loc[chosen])]):
            kind = (
                rows["tap_changer_type"].dtype if "tap_changer_type" in rows else np.dtype(object)
            )
            set_cells(rows, idle, "tap_changer_type", "Ratio", kind if kind.kind == "O" else object)
        if len(unset := chosen[rows.loc[chosen, "tap_pos"].isna()]):
            set_cells(rows, unset, "tap_pos", rows.loc[unset, "tap_neutral"], float)
    need_format(net, 2)


def position_range(rows: pd.DataFrame, table: str) -> Array:
    if table == "shunt":
        return np.array([np.zeros(len(rows)), numbers(rows, "max_step")])
    return np.sort([numbers(rows, "tap_min"), numbers(rows, "tap_max")], axis=0)


def can_move(rows: pd.DataFrame, table: str) -> Array:
    low, high = position_range(rows, table)
    if table == "shunt":
        return low < high
    step = np.nan_to_num([numbers(rows, f"tap_step_{unit}") for unit in ("percent", "degree")])
    has_step = step.any(axis=0) & ~np.isnan(numbers(rows, "tap_neutral"))
    has_side = texts(rows, "tap_side").isin(("hv", "mv", "lv")).to_numpy()
    return (low < high) & has_side & (has_step | flags(rows, "tap_dependency_table", False))


def stuck(table: str) -> tuple[str, str]:
    """Return the problem and the remedy for a row that cannot move."""
    needs = "tap_side, tap_neutral, tap_min, tap_max and tap_step_percent"
    return "cannot move", f"Give it {'max_step' if table == 'shunt' else needs}"


def has_effect(trafos: pd.DataFrame) -> Array:
    """Mark the transformers whose tap_pos pandapower reads."""
    has_type = texts(trafos, "tap_changer_type").isin(_WORKING).to_numpy()
    return has_type | flags(trafos, "tap_dependency_table", False)


def banks(net: Net, table: str) -> pd.Series:
    """Number the rows so that transformers between the same busbars have the same number."""
    rows, buses = net[table], net.bus.index
    if table == "shunt" or not len(rows):
        return pd.Series(np.arange(len(rows)), rows.index)
    couplers = net.switch[(net.switch["et"] == "b") & flags(net.switch, "closed", True)]
    ends = tuple(buses.get_indexer(couplers[column]) for column in ("bus", "element"))
    links = sparse.csr_array((np.ones(len(couplers)), ends), shape=(len(buses),) * 2)
    busbar = connected_components(links, directed=False)[1]
    sides = [busbar[buses.get_indexer(rows[own])] for own in rows.columns.intersection(BUS_COLUMNS)]
    return pd.Series(np.unique(sides, return_inverse=True, axis=1)[1].ravel(), rows.index)
