"""Tap changers and switched shunts in a net, and handing them to the market."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..._types import Array, Net
from ..tables.cells import BUS_COLUMNS, check_format, flags, need_format, numbers, set_cells, texts
from ..tables.findings import Findings, input_error, listing
from ..tables.reader import Column, Reader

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

    A tap ranges from `tap_min` to `tap_max`, and a shunt from 0 to `max_step`. `tap2_pos` stays
    where it is. Parallel transformers keep the difference between their positions, and the moves of
    each are paid for.

    The call writes the columns `dlmp_tap_control`, `cost_per_move` and `max_moves_per_day`. Set
    `dlmp_tap_control` to 0 to fix the tap again. A count in a column `moves_made` is deducted from
    the first day's limit. A second call drops the earlier cost and limit, with a warning.

    Args:
        net: The pandapower net, which is changed in place.
        table: "trafo", "trafo3w" or "shunt".
        index: One or several indices of that table. By default all rows that can move.
        cost_per_move: The money that a move by one position costs. The first step's moves are
            counted from the position in the table.
        max_moves_per_day: The highest number of moves in a day. By default there is no limit.

    Example:
        >>> set_tap_control(net, "trafo", cost_per_move=0.5)  # doctest: +SKIP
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


def check_step_tables(reader: Reader) -> None:
    """Check that each row's characteristic table has every position that the row can take."""
    for table, column in POSITION.items():
        rows = reader.net[table]
        rows = rows[uses_step_table(rows, table)]
        if table != "shunt":  # pandapower looks up even a shunt that is out of service
            rows = rows[flags(rows, "in_service", True)]
        if not len(rows):
            continue
        given, ranges = reader.peek(table, column, rows.index).T, position_range(rows, table).T
        is_chosen = (numbers(rows, CHOSEN) > 0) & can_move(rows, table)
        for index, positions, (low, high), moves in zip(
            rows.index, given, ranges, is_chosen, strict=True
        ):
            reached = np.append(positions, np.arange(low, high + 1) if moves else [])
            check_tabulated(reader, table, index, reached)


def uses_step_table(rows: pd.DataFrame, table: str) -> Array:
    return flags(rows, f"{'step' if table == 'shunt' else 'tap'}_dependency_table", False)


def check_tabulated(reader: Reader, table: str, index: int, positions: Array) -> None:
    """Where its table has no row, pandapower makes up a transformer with vk = vkr = 1%."""
    name = f"{'shunt' if table == 'shunt' else 'trafo'}_characteristic_table"
    steps = reader.net.get(name, pd.DataFrame())
    wanted = numbers(reader.net[table].loc[[index]], "id_characteristic_table")
    tabulated = numbers(steps, "step")[numbers(steps, "id_characteristic") == wanted]
    if len(missing := np.unique(positions[~np.isin(positions, tabulated)])):
        problem = (
            f"can be {listing(f'{position:g}' for position in missing)}, for which {name} "
            "has no row with its id_characteristic_table"
        )
        limits = "max_step" if table == "shunt" else "tap_min and tap_max"
        remedy = f"Add those rows, or keep the position and {limits} within the table"
        reader.findings.add(table, POSITION[table], [index], problem, remedy)


def banks(net: Net, table: str) -> pd.Series:
    """Number the rows so that transformers between the same busbars have the same number."""
    rows, buses = net[table], net.bus.index
    if table == "shunt" or not len(rows):
        return pd.Series(np.arange(len(rows)), rows.index)
    busbar = busbars(net)
    sides = [
        busbar[buses.get_indexer(rows[side])] for side in rows.columns.intersection(BUS_COLUMNS)
    ]
    return pd.Series(np.unique(sides, return_inverse=True, axis=1)[1].ravel(), rows.index)


def busbars(net: Net) -> Array:
    """Number the buses so that those which closed switches join have the same number."""
    buses = net.bus.index
    couplers = net.switch[(net.switch["et"] == "b") & flags(net.switch, "closed", True)]
    ends = tuple(buses.get_indexer(couplers[column]) for column in ("bus", "element"))
    links = sparse.csr_array((np.ones(len(couplers)), ends), shape=(len(buses),) * 2)
    return connected_components(links, directed=False)[1]
