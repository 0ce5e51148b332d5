"""The sheets of time series, whose headers may stand in any other sheet in place of a number."""

import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import warn
from .._inputs.files.account import note_values
from .._inputs.files.cells import fold, is_value
from .._inputs.files.excel import NO_VALUE, RECALCULATE, in_percent
from .._inputs.files.file_table import Sheet, Table
from .._inputs.files.numbers import read_columns
from .._inputs.files.one_series import value_headers
from .._inputs.files.quantities import all_unit_notes
from .._inputs.files.series_table import series_table
from .._inputs.files.time_columns import find_time_columns
from .._inputs.files.timeline import read_timeline
from .._inputs.files.units import is_unit, split_unit
from .._inputs.tables.findings import listing
from .._inputs.tables.reader import Column
from .headers import Scale, is_in_percent, scale_of_unit

_IN_NOTES = re.compile(r"(?:^|\bin |[\[(]|: )([^\s\]),;]+)")
_BRACKETS = re.compile(r"(.+?) ?[\[(](.+)[\])]")


class Use(NamedTuple):
    """A series in the unit of a column that names it."""

    sheet: int
    place: int
    scale: Scale
    is_energy: bool  # a step, and wanted as power
    is_in_percent: bool
    unit: str

    def __neg__(self) -> "Use":
        return self._replace(scale=Scale(self.scale.exponent, -self.scale.factor))


class SeriesSheets:
    def __init__(self, sheets: list[Sheet]) -> None:
        filled = [
            sheet for sheet in sheets if any(any(map(is_value, c)) for c in sheet.rows.values())
        ]
        self._tables = [series_table(sheet, None, lambda _: False) for sheet in filled]
        self._keys = [find_time_columns(table) for table in self._tables]
        self._notes = [all_unit_notes(table) for table in self._tables]
        self._named: dict[str, list[tuple[int, int]]] = {}
        for sheet, (table, keys) in enumerate(zip(self._tables, self._keys, strict=True)):
            for place, header in value_headers(table, keys).items():
                for name in {header, _label_and_unit(header)[0]} - {""}:
                    self._named.setdefault(name, []).append((sheet, place))

    def __contains__(self, cell: str) -> bool:
        return fold(cell) in self._named

    def use(self, cell: str, column: Column, cell_scale: Scale) -> Use | None:
        """A series with no unit is in that of the column which names it."""
        if not (found := self._named.get(fold(cell))):
            return None
        (sheet, place), table = found[-1], self._tables[found[-1][0]]
        if len(found) > 1:
            raise table.error(table.header_row, f"{cell!r} names several series", "Rename one")
        unit = _label_and_unit(fold(table.headers[place]))[1]
        unit = unit or _noted_unit(table, place, column, self._notes[sheet][place])
        scale = scale_of_unit(unit, column) if unit else cell_scale
        is_energy = scale is None and column.unit in ("MW", "Mvar") and unit.endswith("h")
        if (scale := scale_of_unit(unit[:-1], column) if is_energy else scale) is None:
            cause = f"the unit of column {table.label(place)} does not suit {column.name}"
            remedy = f"Give one like {column.unit}" if column.unit else "Leave it out"
            raise table.error(table.header_row, cause, remedy)
        return Use(sheet, place, scale, is_energy, is_in_percent(column, scale), column.unit)

    def header_of(self, use: Use) -> str:
        return self._tables[use.sheet].headers[use.place]

    def read(self, uses: list[Use], day: Any, **options: Any) -> dict[str, pd.DataFrame]:
        """Return by source a frame with a column for each use, headed by its position."""
        frames = {}
        for sheet, (table, keys) in enumerate(zip(self._tables, self._keys, strict=True)):
            on_sheet = {number: use for number, use in enumerate(uses) if use.sheet == sheet}
            places = sorted({use.place for use in on_sheet.values()})
            _warn_of_unused(table, set(value_headers(table, keys)) - set(places))
            if not on_sheet:
                continue
            for place in [at for at in table.headers if at in keys or at in places]:
                table.refuse(table.cells[place] == NO_VALUE, place, "has no value", RECALCULATE)
            timeline = read_timeline(table, keys, places, day if keys.dates else None, **options)
            frame = _numbers(timeline.table, on_sheet)
            if energies := [number for number, use in on_sheet.items() if use.is_energy]:
                frame[energies] /= _hours(table, timeline.steps, timeline.facts)[:, None]
            frames[table.source] = timeline.label(frame)
            for unit in dict.fromkeys(use.unit for use in on_sheet.values()):
                numbers = [number for number, use in on_sheet.items() if use.unit == unit]
                used = sorted({on_sheet[number].place for number in numbers})
                note_values(table, used, "as series", frame[numbers], unit)
        return frames


def _numbers(table: Table, uses: dict[int, Use]) -> pd.DataFrame:
    values = np.empty((len(table.cells), len(uses)))
    places = np.array([use.place for use in uses.values()])
    exponents, factors = np.array([use.scale for use in uses.values()]).T
    percents = np.array([use.is_in_percent for use in uses.values()])
    for exponent, is_percent in sorted(set(zip(exponents, percents, strict=True))):
        chosen, source_table = (exponents == exponent) & (percents == is_percent), table
        if is_percent:  # A series with no unit learns only here that 80% means 80.
            source_table = replace(table, cells=table.cells.copy())
            for place in set(places[chosen].tolist()):
                source_table.cells[place] = source_table.cells[place].map(in_percent)
        numbers = read_columns(source_table, dict.fromkeys(places[chosen].tolist(), int(exponent)))
        values[:, chosen] = numbers[places[chosen]].to_numpy() * factors[chosen]
    return pd.DataFrame(values, table.cells.index, list(uses))


def _label_and_unit(header: str) -> tuple[str, str]:
    if parts := _BRACKETS.fullmatch(header):
        return parts[1], parts[2]
    label, base, _ = split_unit(header)
    is_rate = base and re.search(r"(/|per[ _])[kmg]?wh?$", header)
    if is_rate and (parts := re.fullmatch(r"(.+?)[ _]((?:\w{1,3}|\W)?(?:/|_?per[ _])\w+)", header)):
        return parts[1], parts[2]
    return label, header[len(label) :].strip(" _,")


def _noted_unit(table: Table, place: int, column: Column, notes: list[str]) -> str:
    """A title such as 'Price in ct/kWh', or a column of units, counts where it suits."""
    found = (unit for note in notes for unit in _IN_NOTES.findall(fold(note)))
    stated = {unit for unit in found if "w" in unit and is_unit(unit)}
    as_power = {
        spelled: spelled.removesuffix("h") if column.unit == "MW" else spelled for spelled in stated
    }
    if (
        len(fitting := [spelled for spelled in stated if scale_of_unit(as_power[spelled], column)])
        > 1
    ):
        cause = f"the unit of column {table.label(place)} is unclear"
        raise table.error(table.header_row, cause, "Put it in the header, like 'heat [kW]'")
    return fitting[0] if fitting else ""


def _hours(table: Table, steps: pd.Index, facts: dict[str, Any]) -> Any:
    if "step_hours" not in facts:
        cause = (
            "energy per step cannot be converted to power, since no column gives the steps' length"
        )
        raise table.error(table.header_row, cause, "Add a column of times")
    hours = np.full(len(steps), facts["step_hours"], float)
    if isinstance(steps, pd.DatetimeIndex):
        hours[:-1] = (steps[1:] - steps[:-1]) / pd.Timedelta(hours=1)
    return hours


def _warn_of_unused(table: Table, places: set[int]) -> None:
    unused = [
        table.label(place)
        for place in sorted(places)
        if table.cells[place].map(is_value).any() and table.headers[place][:1] not in ("", "#")
    ]
    if unused:
        warn(
            f"{table.source}, column {listing(unused)}: has no effect, since no cell names it. "
            "Write its header in place of a number, or begin the header with #."
        )
