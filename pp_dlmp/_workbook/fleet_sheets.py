"""The stays of a workbook's fleets, from a sheet or from a file beside the workbook."""

import re
from collections import Counter, defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, warn, worded
from .._inputs.files.cells import fold, is_value
from .._inputs.files.file_table import Sheet, Table, find_table, read_sheet
from .._inputs.files.fleet_columns import find_columns
from .._inputs.files.fleet_file import fleet_in
from .._inputs.files.session_times import NoSessions
from .._inputs.files.stay_times import checked_horizon
from .._inputs.files.zones import checked_zone
from .._inputs.market.fleets import as_stays
from .._inputs.series.horizon import Horizon
from .._types import Array
from .entries import Entry
from .layouts import STAYS, Layout
from .series_sheets import Use
from .sheets import Sheets, role_of

_OWNER = "fleet"
_TIMES = ("arrival", "departure", "arrival_date", "departure_date", "date")
_DIGITS = re.compile(r"\d+")
_TIME_OF_DAY = re.compile(r"\d+:[\d:.]+|^\d{1,4}([.,]\d+)?$")


class FleetSheets:
    """Several fleets may share a table, whose column `fleet` then says which row is whose."""

    def __init__(self, sheets: Sheets, fleets: list[Entry], **reading: Any) -> None:
        self.sheet_names: set[str] = set()
        self.missed: dict[int, str] = {}  # by the entry's id, why none of its stays was read
        self._sheets, self._reading = sheets, reading
        self._tables: dict[str, Table] = {}
        users: dict[str, list[Entry]] = {}
        for entry in fleets:
            users.setdefault(self._open(entry), []).append(entry)
        self._rows: dict[int, tuple[str, Array]] = {}  # by the entry's id: a table, and positions
        for name, entries in users.items():
            self._tables[name], shares = _share_out(self._tables[name], entries)
            self._rows |= {id(e): (name, rows) for e, rows in zip(entries, shares, strict=True)}
        for name, sheet in sheets.by_name.items():
            if role_of(name) == STAYS and name not in self.sheet_names and _has_rows(sheet):
                remedy = f"Name it in the cell {STAYS} of a fleet"
                if not fleets and name == STAYS:
                    remedy = "Give the vehicles' fleet a row in the sheet ev_aggregator"
                warn(f"{sheet.source}: has no effect. {remedy}.")

    def table_of(self, entry: Entry) -> Table:
        return self._tables[self._rows[id(entry)][0]]

    def read(
        self, entries: list[Entry], horizon: Horizon, timezone: Any, dayfirst: Any
    ) -> tuple[pd.DataFrame, Array]:
        """Return the fleets' stays, which have the numbers of their rows, and their `owner`."""
        parts, owners = [], [np.zeros(0, int)]
        for group in self._alike(entries, horizon):
            entry, shares = entries[group[0]], [self._rows[id(entries[k])][1] for k in group]
            table, rows = self.table_of(entry), np.concatenate(shares)
            part = table.only(table.cells.index[np.unique(rows)])
            try:
                fleet = self._read(entry, part, horizon, timezone, dayfirst)
            except NoSessions as error:
                self.missed |= {id(entries[k]): str(error) for k in group}
                continue
            found = fleet.index.get_indexer(table.cells.index[rows])
            owners.append(np.repeat(group, list(map(len, shares)))[found >= 0])
            place = f"{table.source}, row"
            parts.append(as_stays(fleet.iloc[found[found >= 0]], owners[-1], place))
        order = np.argsort(owner := np.concatenate(owners), kind="stable")
        return pd.concat(parts or [pd.DataFrame()]).iloc[order], owner[order]

    def _alike(self, entries: list[Entry], horizon: Horizon) -> list[list[int]]:
        """Group the fleets that can be read together: they spell their times in the same way.

        A horizon without dates begins on each fleet's first day, so their dates must agree too.
        """
        ignored = _TIME_OF_DAY if horizon.start is None else _DIGITS
        groups, spellings = defaultdict(list), {}
        for position, entry in enumerate(entries):
            (name, rows), charger_mw = self._rows[id(entry)], entry.values.get("charger_mw")
            if not len(rows):
                continue
            if name not in spellings:
                table = self._tables[name]
                columns = find_columns(table, charger_mw is not None)
                times = table.cells[[columns[role] for role in _TIMES if role in columns]]
                spellings[name] = [
                    tuple(ignored.sub("0", cell) for cell in row) for row in times.to_numpy()
                ]
            spelled = frozenset(spellings[name][row] for row in rows)
            groups[name, charger_mw, spelled].append(position)
        return list(groups.values())

    def _read(
        self, entry: Entry, table: Table, horizon: Horizon, timezone: Any, dayfirst: Any
    ) -> pd.DataFrame:
        if isinstance(charger_mw := entry.values.get("charger_mw"), Use):
            raise entry.error("charger_mw", "cannot vary by step", "Give one number")
        steps = checked_horizon(horizon.index, horizon.step_hours)  # type: ignore[arg-type]
        try:
            return fleet_in(table, steps, charger_mw, checked_zone(timezone), dayfirst)
        except InputError as error:
            if "{charger_mw" not in getattr(error.args[0], "template", ""):
                raise
            if charger_mw is None:
                lead = f"{entry.where('charger_mw')}: is empty, and " * bool(entry.places)
                other = ", or fill in that cell" * bool(entry.places)
                raise InputError(
                    f"{lead}{table.source} gives no charging power. Add a column like "
                    f"'max_p [kW]' to the stays{other}."
                ) from None
            raise InputError(worded(error.args[0], lambda _: entry.where("charger_mw"))) from None

    def _open(self, entry: Entry) -> str:
        stated = entry.values.get(STAYS, STAYS)
        names = self._sheets.by_name
        name = next(
            (
                spelling
                for spelling in (fold(stated), fold(stated.rsplit(".")[0]))
                if spelling in names
            ),
            "",
        )
        if name and (name == fold(stated) or self._sheets.source == str(self._sheets.folder)):
            self.sheet_names.add(name)
        elif (file := self._sheets.folder / stated).is_file():
            name = str(file)
        else:
            problem = f"there is no sheet or file {stated!r}"
            raise entry.error(STAYS, problem, "Name the one that has the fleet's stays")
        if name not in self._tables:
            sheet = names.get(name) or read_sheet(file, sheet=None, **self._reading)
            self._tables[name] = find_table(sheet, of_stays=True)
        return name


def implied_fleet(sheets: Sheets, layout: Layout) -> list[Entry]:
    """Return a row for the one fleet that the sheet of stays describes, if it has any."""
    if (sheet := sheets.by_name.get(STAYS)) is None or not _has_rows(sheet):
        return []
    table = find_table(sheet, of_stays=True)
    return [Entry(layout, table, table.header_row or 1, {}, {"name": "vehicles"})]


def _has_rows(sheet: Sheet) -> bool:
    return any(any(map(is_value, cells)) for cells in sheet.rows.values())


def _share_out(table: Table, entries: list[Entry]) -> tuple[Table, list[Array]]:
    """Return the table without its column of fleets, and the positions of each fleet's rows."""
    place = next((at for at, header in table.headers.items() if fold(header) == _OWNER), None)
    if place is None:
        if len(entries) > 1 and any(STAYS not in entry.values for entry in entries):
            cause = "several fleets have these stays, and no column says which row is whose"
            raise table.error(table.header_row, cause, f"Add a column {_OWNER!r} with their names")
        return table, [np.arange(len(table.cells))] * len(entries)
    owners, names = table.cells[place].map(fold), [fold(e.values.get("name", "")) for e in entries]
    table.refuse(~owners.isin(names), place, "names no fleet", "Give a name from the fleets' sheet")
    counts = Counter(names)
    for entry, name in zip(entries, names, strict=True):
        if counts[name] > 1:
            raise entry.error("name", "is another fleet's too", "Give each its own name")
    headers = {at: header for at, header in table.headers.items() if at != place}
    table = replace(table, headers=headers, cells=table.cells.drop(columns=place))
    rows = owners.groupby(owners).indices
    return table, [rows.get(name, np.zeros(0, int)) for name in names]
