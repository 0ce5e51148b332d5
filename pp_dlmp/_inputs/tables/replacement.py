"""Noticing that pandapower's toolbox has replaced an element and left its market data behind.

Functions such as replace_sgen_by_gen move a row to another table, with its bus, name and power but
none of our columns. So each bus keeps a mark for every element there with a kind, curves or a
profile. A branch is marked at its from_bus.
"""

from __future__ import annotations

import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._types import Array, Net
from .cells import (
    CURVE_COLUMNS,
    KIND_COLUMN,
    POINTER_SUFFIX,
    flags,
    names_of,
    numbers,
    set_cells,
    text_cells,
)
from .findings import Findings

MARKS_COLUMN = "dlmp_marks"
_POWER = dict.fromkeys(["load", "sgen", "gen", "storage"], "p_mw") | {
    "ward": "ps_mw",
    "xward": "ps_mw",
}
_BRANCHES = ("line", "impedance")
_BRIDGE = "REPLACEMENT_"  # starts the name of a switch that the toolbox puts in a branch's place
_BRANCH = "branch"  # the likeness of all branches, since the toolbox keeps only their buses


class _Row(NamedTuple):
    table: str
    element: int
    likeness: str  # of its name and power, or of its limits if it has neither
    has_data: bool
    holds_others: bool  # merge_same_bus_generation_plants has added other plants to it
    replaces: str = ""  # the branch that a switch's name says it stands for


class _Mark(NamedTuple):
    """How many rows of one likeness a bus had in `table`, and in all other tables."""

    table: str
    likeness: str
    in_table: int
    others: int

    @classmethod
    def of(cls, table: str, likeness: str, rows: list[_Row]) -> _Mark:
        alike = [row for row in rows if row.likeness == likeness]
        if likeness == _BRANCH:
            alike = [row for row in alike if row.has_data or row.table != table]
        counts = Counter(row.table == table for row in alike)
        return cls(table, likeness, counts[True], counts[False])

    def heirs(self, rows: list[_Row]) -> list[_Row]:
        """Return the rows that have taken the place of a marked one."""
        now = _Mark.of(self.table, self.likeness, rows)
        twins = [r for r in rows if r.likeness == self.likeness and r.table != self.table]
        moved = [row for row in twins if not row.has_data] if now.others > self.others else []
        if now.in_table >= self.in_table:  # A branch stays in its table when a switch bridges it.
            return [row for row in moved if row.replaces in _profiled(rows, self.table)]
        if self.likeness == _BRANCH:  # The toolbox appends its rows.
            return moved[self.others - now.others :]
        return moved or [row for row in rows if row.holds_others and self.table in ("gen", "sgen")]


def _profiled(rows: list[_Row], table: str) -> set[str]:
    return {f"{table}_{row.element}" for row in rows if row.table == table and row.has_data}


def mark_elements(net: Net, table: str, elements: Any) -> None:
    """Note that the user has just set or removed these elements' market data."""
    if table not in (*_POWER, *_BRANCHES, "switch"):
        return
    touched = {(table, element) for element in elements}
    buses = net.bus.index.intersection(net[table].loc[elements, _bus_column(table)].unique())
    marks_at, cells = dict(_marks_at(net, buses)), []
    rows_at = _rows_at(net, buses, table not in _POWER or _marks_branches(marks_at))
    for bus in buses:
        rows = rows_at[bus]
        marks = {
            mark[:2]: mark
            for mark in marks_at.get(bus, [])
            if not any(heir[:2] in touched for heir in mark.heirs(rows))
        }
        for likeness in {row.likeness for row in rows if row[:2] in touched}:
            marks.pop((table, likeness), None)
            if table != "switch" and any(
                r.has_data and (r.table, r.likeness) == (table, likeness) for r in rows
            ):
                marks[table, likeness] = _Mark.of(table, likeness, rows)
        cells.append(" ".join(":".join(map(str, mark)) for mark in sorted(marks.values())) or None)
    if any(cells) or MARKS_COLUMN in net.bus:
        set_cells(net.bus, buses, MARKS_COLUMN, cells, object)


def check_nothing_replaced(net: Net, findings: Findings) -> None:
    marks_at = dict(_marks_at(net, net.bus.index))
    rows_at = _rows_at(net, list(marks_at), _marks_branches(marks_at))
    heirs = defaultdict(list)
    for bus, marks in marks_at.items():
        for mark in marks:
            for heir in mark.heirs(rows_at[bus]):
                heirs[mark.table, heir.table].append(heir.element)
    for (old, new), elements in heirs.items():
        problem = (
            f"has taken the place of a row of net.{old}, whose profiles, curves or kind of "
            "participant pandapower's toolbox left behind"
        )
        column = "p_mw" if old in _POWER else "closed" if new == "switch" else "in_service"
        remedy = (
            "Give its profiles again with set_profile. To go on without them, call "
            f'set_profile(net, "{new}", "{column}", {{index: None}})'
        )
        if old in _POWER:
            findings.add(new, "", sorted(set(elements)), problem, remedy)
        else:  # Branches have nothing by which to tell an heir from a new row for certain.
            problem = f"seems to have replaced a row of net.{old}, but has none of its profiles"
            findings.note(new, "", sorted(set(elements)), problem, remedy)


def _bus_column(table: str) -> str:
    return "from_bus" if table in _BRANCHES else "bus"


def _marks_at(net: Net, buses: pd.Index) -> Iterator[tuple[int, list[_Mark]]]:
    cells = text_cells(net.bus, MARKS_COLUMN)
    is_marked = net.bus.index.isin(buses) & (cells != "")
    for bus, cell in zip(net.bus.index[is_marked], cells[is_marked], strict=True):
        fields = (text.split(":") for text in cell.split())
        yield (
            bus,
            [
                _Mark(table, like, int(in_table), int(rest))
                for table, like, in_table, rest in fields
            ],
        )


def _marks_branches(marks_at: dict[int, list[_Mark]]) -> bool:
    return any(mark.likeness == _BRANCH for marks in marks_at.values() for mark in marks)


def _rows_at(net: Net, buses: Any, with_branches: bool) -> dict[int, list[_Row]]:
    found = defaultdict(list)
    for table, rows in _tables_at(net, (*_POWER, "ext_grid"), buses):
        has_data = _has_data(rows)
        powers = np.abs(numbers(rows, _POWER.get(table, "p_disp_mw")))
        merged = flags(rows, "includes_other_plants", False)
        limits = np.sort(np.abs([numbers(rows, f"{end}_p_mw") for end in ("min", "max")]).T)
        for bus, index, name, power, ends, *facts in zip(
            rows["bus"], rows.index, names_of(rows), powers, limits, has_data, merged, strict=True
        ):
            name = name or ("" if power else "{:.6g} {:.6g}".format(*ends))
            likeness = zlib.crc32(f"{name} {power:.6g}".encode(errors="replace"))
            found[bus].append(_Row(table, index, f"{likeness:08x}", *facts))
    for table, rows in _tables_at(net, (*_BRANCHES, "switch") if with_branches else (), buses):
        cells = rows[_bus_column(table)], rows.index, names_of(rows), _has_data(rows)
        for bus, index, name, is_marked in zip(*cells, strict=True):
            if table != "switch" or name.startswith(_BRIDGE):
                replaces = name.removeprefix(_BRIDGE) if table == "switch" else ""
                found[bus].append(_Row(table, index, _BRANCH, is_marked, False, replaces))
    return found


def _tables_at(net: Net, tables: Iterable[str], buses: Any) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield each table's rows at these buses, if it has any."""
    for table in tables:
        if len(buses) and len(rows := net[table]):
            here = np.isin(rows[_bus_column(table)].to_numpy(), buses)
            if here.any():
                yield table, rows if here.all() else rows[here]


def _has_data(rows: pd.DataFrame) -> Array:
    ours = [
        c
        for c in rows.columns.tolist()
        if c in (KIND_COLUMN, *CURVE_COLUMNS) or str(c).endswith(POINTER_SUFFIX)
    ]
    return np.any([np.zeros(len(rows)), *(text_cells(rows, c) != "" for c in ours)], axis=0)
