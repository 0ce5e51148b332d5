"""The stays of a workbook's fleets, from a sheet or from a file beside the workbook."""

from dataclasses import replace
from typing import Any

import pandas as pd

from .._errors import InputError, warn, worded
from .._inputs.files.cells import fold, is_value
from .._inputs.files.file_table import Table, find_table, read_sheet
from .._inputs.files.fleet_file import fleet_in
from .._inputs.files.session_times import NoSessions
from .._inputs.files.stay_times import checked_horizon
from .._inputs.files.zones import checked_zone
from .._inputs.net.horizon import Horizon
from .entries import Entry
from .layouts import STAYS
from .series_sheets import Use
from .sheets import Sheets, role_of

_OWNER = "fleet"


class FleetSheets:
    """Several fleets may share a table, whose column `fleet` then says which row is whose."""

    def __init__(self, sheets: Sheets, fleets: list[Entry], **reading: Any) -> None:
        self.sheet_names: set[str] = set()
        self._sheets, self._reading = sheets, reading
        self._tables: dict[str, Table] = {}
        users: dict[str, list[Entry]] = {}
        for entry in fleets:
            users.setdefault(self._open(entry), []).append(entry)
        self._own = {
            id(entry): rows
            for name, entries in users.items()
            for entry, rows in zip(entries, _share_out(self._tables[name], entries), strict=True)
        }
        for name, sheet in sheets.by_name.items():
            has_rows = any(any(map(is_value, cells)) for cells in sheet.rows.values())
            if role_of(name) == STAYS and name not in self.sheet_names and has_rows:
                warn(f"{sheet.source}: has no effect. Name it in the cell {STAYS} of a fleet.")

    def table_of(self, entry: Entry) -> Table:
        return self._own[id(entry)]

    def read(
        self, entry: Entry, horizon: Horizon, timezone: Any, dayfirst: Any
    ) -> pd.DataFrame | None:
        """Return a fleet, whose stays have the numbers of their rows, or None if nobody comes."""
        if not len(self.table_of(entry).cells):
            return None
        if isinstance(charger_mw := entry.values.get("charger_mw"), Use):
            raise entry.error("charger_mw", "cannot vary by step", "Give one number")
        steps = checked_horizon(horizon.index, horizon.step_hours)  # type: ignore[arg-type]
        try:
            return fleet_in(
                self.table_of(entry), steps, charger_mw, checked_zone(timezone), dayfirst
            )
        except NoSessions:
            return None
        except InputError as error:
            if "{charger_mw" not in getattr(error.args[0], "template", ""):
                raise
            raise InputError(worded(error.args[0], lambda _: entry.where("charger_mw"))) from None

    def _open(self, entry: Entry) -> str:
        stated = entry.values.get(STAYS, STAYS)
        names = self._sheets.by_name
        name = next(
            (own for own in (fold(stated), fold(stated.rsplit(".")[0])) if own in names), ""
        )
        file = self._sheets.folder / stated
        if name and (name == fold(stated) or self._sheets.source == str(self._sheets.folder)):
            self.sheet_names.add(name)
        elif file.is_file():
            name = str(file)
        else:
            problem = f"there is no sheet or file {stated!r}"
            raise entry.error(STAYS, problem, "Name the one that has the fleet's stays")
        if name not in self._tables:
            sheet = names.get(name) or read_sheet(file, sheet=None, **self._reading)
            self._tables[name] = find_table(sheet)
        return name


def _share_out(table: Table, entries: list[Entry]) -> list[Table]:
    place = next((at for at, header in table.headers.items() if fold(header) == _OWNER), None)
    if place is None:
        if len(entries) > 1 and any(STAYS not in entry.values for entry in entries):
            cause = "several fleets have these stays, and no column says which row is whose"
            raise table.error(table.header_row, cause, f"Add a column {_OWNER!r} with their names")
        return [table] * len(entries)
    owners, names = table.cells[place].map(fold), [fold(e.values.get("name", "")) for e in entries]
    table.refuse(~owners.isin(names), place, "names no fleet", "Give a name from the fleets' sheet")
    for entry, name in zip(entries, names, strict=True):
        if names.count(name) > 1:
            raise entry.error("name", "is another fleet's too", "Give each its own name")
    headers = {at: header for at, header in table.headers.items() if at != place}
    table = replace(table, headers=headers, cells=table.cells.drop(columns=place))
    return [table.only(owners.index[owners == name]) for name in names]
