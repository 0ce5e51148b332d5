"""Reading a sheet's rows into numbers, texts and the names of series."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from math import isclose
from typing import Any

import pandas as pd

from .._errors import InputError, warn
from .._inputs.files.account import note_file, note_values
from .._inputs.files.cells import StoredNumber, fold, is_missing, is_value
from .._inputs.files.excel import NO_VALUE, RECALCULATE, REMARKS, as_shown, in_percent
from .._inputs.files.file_table import SUMMARY, Sheet, Table
from .._inputs.files.numbers import is_number, read_numbers
from .._inputs.files.units import is_unit
from .._inputs.tables.reader import Column
from .headers import Scale, header_of, is_in_percent, plain, scale_of_header, stem_of
from .layouts import FLAG, TEXT, Layout
from .series_sheets import SeriesSheets

_TRUTHS = dict.fromkeys(["yes", "true", "y", "x", "ja", "wahr", "vrai", "on"], 1.0)
_TRUTHS |= dict.fromkeys(["no", "false", "n", "nein", "falsch", "faux", "off"], 0.0)
_LIKE_A_UNIT = re.compile(r"(1|[^\s\d_/]{1,6}2?)( ?/ ?[^\s_]+)?")
_BUS_HEADERS = {"bus name": "name ", "bus index": "index "}


@dataclass
class Entry:
    """One row. A value is a number, a text or a `Use` of a series; an empty cell has none."""

    layout: Layout
    table: Table
    row: int
    places: dict[str, int]  # of the sheet's columns, by our names
    values: dict[str, Any] = field(default_factory=dict)

    def where(self, name: str) -> str:
        label = self.table.label(self.places[name]) if name in self.places else repr(name)
        return f"{self.table.source}, row {self.row}, column {label}"

    def error(self, name: str, problem: str, remedy: str) -> InputError:
        return InputError(f"{self.where(name)}: {problem}. " + remedy + ".")


def read_entries(
    sheet: Sheet, layout: Layout, series: SeriesSheets, names: Iterable[str]
) -> list[Entry]:
    """`names` are those that a row may have without adding anything at a bus."""
    if (table := _find_table(sheet, layout, series)) is None:
        return []
    table = _uncovered(_without_totals(table, layout, series, names))
    if table.cells.empty:
        return []
    columns = _find_columns(table, layout)
    named = ((place, _named(header, layout)) for place, header in table.headers.items())
    places = {match[0].name: place for place, match in named if match}
    places |= {column.name: place for place, (column, _) in columns.items()}
    entries = {row: Entry(layout, table, row, places) for row in table.cells.index}
    note_file(table, f"rows: {len(entries)}")
    for place, (column, scale) in columns.items():
        values = _values(table, place, column, scale, series)
        for row, value in values.items():
            entries[row].values[column.name] = value
        if column.unit not in (TEXT, FLAG):
            numbers = pd.Series([cell for cell in values.values() if isinstance(cell, float)])
            note_values(table, [place], f"for {column.name}", numbers, column.unit)
    return [entry for entry in entries.values() if entry.values]


def _named(header: str, layout: Layout) -> tuple[Column, Scale] | None:
    header = "bus" if plain(header) in _BUS_HEADERS else header
    scales = ((column, scale_of_header(header, column)) for column in layout.columns)
    return next(((column, scale) for column, scale in scales if scale is not None), None)


def _find_table(sheet: Sheet, layout: Layout, series: SeriesSheets) -> Table | None:
    """The header is the first of the rows that name most columns. What is above it is help."""
    rows = {row: cells for row, cells in sheet.rows.items() if any(cells)}
    if not rows:
        return None
    stems = {plain(stem_of(column)) for column in layout.columns}

    def fit(row: int) -> int:
        cells = filter(None, map(as_shown, rows[row]))
        return sum(plain(cell) in stems or bool(_named(cell, layout)) for cell in cells)

    header_row = max(list(rows)[:20], key=fit)
    if not fit(header_row):
        names = ", ".join(map(header_of, layout.columns[:5]))
        raise InputError(f"{sheet.source}: has no header. Add a row with {names} and so on.")
    for row in (row for row in rows if row < header_row and sum(map(is_number, rows[row])) > 1):
        warn(f"{sheet.source}, row {row}: is not read, since it is above the header.")
    width = max(map(len, rows.values()))
    rows = {row: cells + [""] * (width - len(cells)) for row, cells in rows.items()}
    headers = [" ".join(as_shown(cell).split()) for cell in rows[header_row]]
    data = {row: cells for row, cells in rows.items() if row > header_row}
    data = {row: cells for row, cells in data.items() if not re.match(r"#+( |$)", cells[0])}
    if data and _holds_units(headers, data[min(data)], layout, series, len(data) == 1):
        units = data.pop(min(data))
        headers = [
            h if is_missing(u) else f"{h} [{u}]" for h, u in zip(headers, units, strict=True)
        ]
    cells = pd.DataFrame(list(data.values()), list(data), range(width), object)
    named = dict(enumerate(headers))
    return Table(
        sheet.source, [], header_row, named, cells, [], sheet.decimal, sheet.implied_decimal
    )


def _holds_units(
    headers: list[str], cells: list[str], layout: Layout, series: SeriesSheets, is_only_row: bool
) -> bool:
    """Names such as 'A/B' and headers of series such as 'price [ct/kWh]' are no units."""

    def is_unit_of(header: str, cell: str) -> bool:
        if _is_text(header, layout) or (cell in series and (is_only_row or not is_unit(cell))):
            return False
        is_short = cell != "1" and _LIKE_A_UNIT.fullmatch(cell.strip("[]()"))
        return is_unit(cell) or bool(is_short and _named(f"{header} [{cell}]", layout))

    filled = [(h, cell) for h, cell in zip(headers, cells, strict=True) if not is_missing(cell)]
    return bool(filled) and all(is_unit_of(*pair) for pair in filled)


def _is_text(header: str, layout: Layout) -> bool:
    return (match := _named(header, layout)) is not None and match[0].unit == TEXT


def _without_totals(
    table: Table, layout: Layout, series: SeriesSheets, names: Iterable[str]
) -> Table:
    """A row that begins with 'Total' is an element if it says which, or where it stands."""
    totals: list[int] = []
    for row, *cells in table.cells.itertuples():
        first, *others = (place for place, cell in enumerate(cells) if cell)
        if not SUMMARY.fullmatch(label := fold(cells[first])):
            continue
        above = (table.cells.index < row) & ~table.cells.index.isin(totals)
        is_name = _is_text(table.headers[first], layout)
        if label in map(fold, names) if is_name else label in series:
            continue
        texts = [
            place
            for place in others
            if cells[place].strip("-") not in ("", NO_VALUE)
            and _is_text(table.headers[place], layout)
        ]
        sums = {at for at in others if _is_sum(cells[at], table.cells.loc[above, at])}
        numbers = {at for at in others if at not in texts and is_number(cells[at])}
        is_drawn_across = above.sum() > 1 and sums >= set(texts) and (sums & numbers or not numbers)
        if texts and not is_drawn_across:
            # Two elements may well be alike, unless their bus is the same too.
            if sums & numbers and (above.sum() > 1 or sums >= set(texts)):
                warn(
                    f"{table.source}, row {row}: is read as an element, but has the sums of the "
                    "rows above. Begin it with # and a space if it holds totals, or else rename it."
                )
            continue
        if texts or (others and not above.any()):
            warn(
                f"{table.source}, row {row}: is not read, since it looks like a row of totals. "
                "Give it another name, or begin it with # and a space."
            )
        totals.append(row)
    return table.only(table.cells.index.drop(totals))


def _is_sum(cell: str, above: pd.Series) -> bool:
    texts = pd.Series([*map(as_shown, above), cell]).str.replace(",", ".")
    numbers = pd.to_numeric(texts, errors="coerce")
    return numbers.count() > 1 and isclose(numbers.iloc[-1], numbers.iloc[:-1].sum())


def _uncovered(table: Table) -> Table:
    """Below the header, a merged cell holds for all the rows and columns that it covers."""
    cells = table.cells.copy()
    for place in (place for place, header in table.headers.items() if header):
        cells[place] = cells[place].map(as_shown)
    return replace(table, cells=cells)


def _find_columns(table: Table, layout: Layout) -> dict[int, tuple[Column, Scale]]:
    found: dict[int, tuple[Column, Scale]] = {}
    for place, header in table.headers.items():
        cells = table.cells[place]
        is_row_count = not place and not header and cells.str.isdecimal().all()  # as pandas writes
        if not cells.any() or REMARKS.fullmatch(fold(header)) or is_row_count:
            continue
        if not header:
            remedy = (
                "Add one, or if a decimal comma split a number, separate columns with semicolons"
            )
            table.refuse(cells != "", place, "has no header", remedy)
        if (match := _named(header, layout)) is None:
            raise table.error(table.header_row, *_why_unknown(table, place, layout))
        for other in (at for at, (column, _) in found.items() if column is match[0]):
            cause = f"columns {table.label(other)} and {table.label(place)} say the same"
            raise table.error(table.header_row, cause, "Keep one")
        found[place] = match
    return found


def _why_unknown(table: Table, place: int, layout: Layout) -> tuple[str, str]:
    text, lead = plain(table.headers[place]), f"column {table.label(place)}"
    spellings = {plain(header_of(column)): header_of(column) for column in layout.columns}
    for column in sorted(layout.columns, key=lambda declared: -len(stem_of(declared))):
        if re.match(rf"{re.escape(plain(stem_of(column)))}($|[ /])", text):
            remedy = f"Head it like {header_of(column)!r}"
            if column.name == "peak_price_per_mw":
                remedy += ". It is paid once for the whole horizon, so for one day divide a yearly "
                remedy += "price by 365, or a monthly one by 30"
            return f"{lead} has no unit that suits it", remedy
    likely = [spellings[spelling] for spelling in get_close_matches(text, spellings, 2)]
    remedy = (
        f"Head it {' or '.join(map(repr, likely))} if you meant that" if likely else "Rename it"
    )
    return (
        f"{lead} is unknown for {layout.name}",
        f"{remedy}, or begin its header with # to skip it",
    )


def _values(
    table: Table, place: int, column: Column, scale: Scale, series: SeriesSheets
) -> dict[int, Any]:
    cells = table.cells[place]
    cells = cells[~cells.map(lambda cell: not fold(cell).strip("-"))]
    table.refuse(cells == NO_VALUE, place, "has no value", RECALCULATE)
    is_error = cells.str.fullmatch(r"#[A-Z/0 ]+[!?]|#N/A")
    table.refuse(is_error, place, "has no value", "Correct the formula, and save the file in Excel")
    if column.unit == TEXT:
        prefix = _BUS_HEADERS.get(plain(table.headers[place]), "")
        return {row: prefix + " ".join(cell.split()) for row, cell in cells.items()}
    values: dict[int, Any] = {}
    for row, cell in cells.items():
        if column.unit == FLAG and fold(cell) in _TRUTHS:
            values[row] = _TRUTHS[fold(cell)]
        elif not isinstance(cell, StoredNumber) and (use := series.use(cell, column, scale)):
            values[row] = use
    cells = cells.drop(list(values))
    remedy = "Give yes or no" if column.unit == FLAG else "Give a number, or a header of the series"
    table.refuse(~cells.map(is_value), place, "is no number, and no series has this header", remedy)
    numbers = _numbers(table, place, cells, column, scale)
    if column.unit == FLAG:
        table.refuse(~numbers.isin([0, 1]), place, "is neither yes nor no", remedy)
    return values | numbers.to_dict()


def _numbers(table: Table, place: int, cells: pd.Series, column: Column, scale: Scale) -> pd.Series:
    """The other rows stay in the table, since they may tell the decimal mark."""
    if is_in_percent(column, scale):
        cells = cells.map(in_percent)
    is_percent = cells.str.endswith("%") & (column.unit in ("", "1/h", "%"))
    texts = table.cells.copy()
    texts[place] = cells.mask(is_percent, cells.str.rstrip(" %")).reindex(texts.index).fillna("0")
    numbers = read_numbers(replace(table, cells=texts), place, scale.exponent)[cells.index]
    if is_in_percent(column, scale):
        is_share = cells.map(lambda cell: type(cell) is StoredNumber and 0 < float(cell) <= 1)
        if is_share.any() and column.unit != "1/h":
            warn(
                f"{table.source}, row {is_share.idxmax()}, column {table.label(place)}: is taken "
                f"as {cells[is_share].iloc[0]} percent. Type 50 or 50% for a half."
            )
        return numbers
    return numbers.mask(is_percent, numbers / 100) * scale.factor
