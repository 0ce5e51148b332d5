"""An Excel workbook's cells as text, with its formulas, merged cells and percentages as shown."""

import datetime as dt
import io
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cache
from typing import Any
from zipfile import ZipFile

import pandas as pd

from ..._errors import InputError, warn
from .cells import StoredNumber, fold, is_missing, is_value

NO_VALUE = "#FORMULA?"  # spelled like Excel's own errors, so that it is never read as a number
RECALCULATE = "Open the file in Excel and save it, or write numbers in place of the formulas"
REMARKS = re.compile(r"(?!#formula\?)#.*|notes?|comments?|remarks?|description|unnamed: \d+")
_HEADER_ROWS = 20
_TOTAL = re.compile(r"(SUM|AVERAGE|SUBTOTAL)\(", re.IGNORECASE)
_NEVER_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)|calcOnSave=["'](0|false)""")
_LITERALS = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')  # in a number format
_PERCENT = re.compile(r"%|percent|prozent|(?<![a-z])pct(?![a-z])", re.IGNORECASE)

Place = tuple[int, int]  # a row's number, and a column's position


class Share(StoredNumber):
    """The 0.8 of a cell that shows 80%."""


class Percent(StoredNumber):
    """The 80 of a cell that shows 80%."""


class Covered(str):
    """A merged cell that is left empty, since it may be part of a header. It shows `shown`."""

    shown: str


def as_shown(cell: str) -> str:
    return cell.shown if isinstance(cell, Covered) else cell


def in_percent(cell: str) -> str:
    return Percent(f"{Decimal(cell).scaleb(2):f}") if isinstance(cell, Share) else cell


@dataclass
class ExcelSheet:
    """`zeros` are the formulas whose stored value of 0 may be a placeholder."""

    source: str
    rows: dict[int, list[str]] = field(default_factory=dict)
    formulas: dict[Place, str] = field(default_factory=dict)  # those without a value, or with 0
    zeros: list[Place] = field(default_factory=list)
    merged: list[tuple[int, int, int, int]] = field(default_factory=list)
    has_results: bool = False
    has_shares: bool = False

    def checked_rows(self, needs_numbers: bool = True) -> dict[int, list[str]]:
        """Return the rows of a sheet that is going to be read, and warn of its formulas."""
        if not self.formulas:
            return self.rows
        filled = [row for row, cells in self.rows.items() if any(cells)]
        above = (self.rows[row] for row in filled[:_HEADER_ROWS])
        remarks = {at for cells in above for at, cell in enumerate(cells) if _is_remark(cell)}
        places = [
            (row, at)
            for (row, at), formula in self.formulas.items()
            if at not in remarks and not (row == filled[-1] and _TOTAL.match(formula))
        ]
        if empty := [(row, at) for row, at in places if self.rows[row][at] == NO_VALUE]:
            message = f"{self._name(empty)}: a formula was saved without its value"
            cells = (cell for row in filled for cell in self.rows[row])
            if needs_numbers and not any(isinstance(cell, StoredNumber) for cell in cells):
                raise InputError(f"{message}. {RECALCULATE}.")
            warn(f"{message}, and counts as {NO_VALUE}. {RECALCULATE}.")
        if zeros := sorted(set(self.zeros).intersection(places).difference(empty)):
            cause = "a formula is read as 0, which may be a placeholder for its value"
            warn(f"{self._name(zeros)}: {cause}. {RECALCULATE}.")
        return self.rows

    def _name(self, places: list[Place]) -> str:
        from openpyxl.utils import get_column_letter

        (row, at), more = places[0], f" and {len(places) - 1} more" * (len(places) > 1)
        return f"{self.source}, cell {get_column_letter(at + 1)}{row}{more}"


def _is_remark(cell: str) -> bool:
    return bool(REMARKS.fullmatch(fold(cell))) and not (cell.isupper() and is_missing(cell))


def read_workbook(data: bytes, source: str) -> dict[str, ExcelSheet]:
    import openpyxl  # Slow to import, and CSV files do without it.

    try:
        # It warns of styles and extensions that it skips; only the values matter here.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = {sheet.title: _read_sheet(sheet, source) for sheet in book.worksheets}
        has_placeholders = _awaits_calculation(data)
    except Exception as error:  # A damaged workbook fails in zipfile, zlib, XML or openpyxl.
        raise InputError(
            f"{source}: this is not a readable workbook ({error}). Save it as .xlsx or CSV."
        ) from error
    # XlsxWriter stores 0 for each formula, unless the program that uses it supplies the values.
    has_results = any(sheet.has_results for sheet in sheets.values())
    for sheet in sheets.values():
        if not has_placeholders:
            sheet.zeros.clear()
        for row, at in () if has_results else sheet.zeros:
            sheet.rows[row][at] = NO_VALUE
        if sheet.merged:
            _fill_merged(sheet)
        if sheet.has_shares:
            _scale_shares(sheet)
    return sheets


def _awaits_calculation(data: bytes) -> bool:
    # openpyxl reports fullCalcOnLoad as true where the file does not state it.
    with ZipFile(io.BytesIO(data)) as parts:
        names = (name for name in parts.namelist() if name.endswith("workbook.xml"))
        return any(_NEVER_CALCULATED.search(parts.read(name)) for name in names)


def _read_sheet(stored: Any, source: str) -> ExcelSheet:
    """openpyxl's public reading takes three passes for values, formulas and merged cells."""
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._reader import FORMULA_TAG, VALUE_TAG, WorkSheetParser

    sheet, book = ExcelSheet(f"{source}, sheet {stored.title!r}"), stored.parent

    @cache
    def shows_percent(style: int) -> bool:
        try:
            spelling = ReadOnlyCell(stored, 1, 1, None, style_id=style).number_format
        except IndexError:  # Some writers leave out the styles that their cells name.
            return False
        return "%" in _LITERALS.sub("", spelling)

    class Parser(WorkSheetParser):
        def parse_cell(self, element: Any) -> tuple[int, str]:
            cell = super().parse_cell(element)
            text, place = _as_text(cell["value"]), (self.row_counter, cell["column"] - 1)
            if cell["style_id"] and type(text) is StoredNumber and shows_percent(cell["style_id"]):
                text, sheet.has_shares = Share(text), True
            if (formula := element.find(FORMULA_TAG)) is not None:
                if cell["value"] is None and cell["data_type"] != "str":
                    text, sheet.formulas[place] = NO_VALUE, formula.text or ""
                elif element.findtext(VALUE_TAG) == "0":
                    sheet.formulas[place] = formula.text or ""
                    sheet.zeros.append(place)
                else:
                    sheet.has_results = True
            return place[1], text

    with stored._get_source() as xml:
        formats = book._date_formats, book._timedelta_formats
        parser = Parser(xml, stored._shared_strings, True, book.epoch, *formats)
        sheet.rows = dict(_numbered(parser.parse()))
    if parser.merged_cells:
        sheet.merged = [cells.bounds for cells in parser.merged_cells.mergeCell]
    return sheet


def _numbered(
    stored: Iterator[tuple[int, list[tuple[int, str]]]],
) -> Iterator[tuple[int, list[str]]]:
    """A file leaves out its empty rows and cells."""
    last = 0
    for row, cells in stored:
        yield from ((empty, []) for empty in range(last + 1, row))
        texts = [""] * (max(cells)[0] + 1 if cells else 0)
        for at, text in cells:
            texts[at] = text
        yield row, texts
        last = max(last, row)


def _fill_merged(sheet: ExcelSheet) -> None:
    """Repeat a merged cell's content in the rows of data, but not across titles and headers.

    Rows and columns with nothing of their own only make others higher or wider, and stay empty.
    """
    rows = sheet.rows
    counts = {row: sum(map(bool, cells)) for row, cells in rows.items()}
    used = {at for cells in rows.values() for at, cell in enumerate(cells) if cell}
    last = max(rows, default=0)
    has_value = cache(lambda row: any(is_value(c) or c == NO_VALUE for c in rows[row]))
    for left, top, right, bottom in sheet.merged:
        if not (shown := next(iter(rows.get(top, [])[left - 1 : left]), "")):
            continue
        covered = Covered()
        covered.shown = shown
        places = sorted(at for at in used if left - 1 <= at < right)
        is_number = isinstance(shown, StoredNumber) or shown == NO_VALUE
        for row in range(top, min(bottom, last) + 1):
            if counts[row] <= (row == top):
                continue
            is_data = has_value(top) and (has_value(row) or is_value(shown) or is_number)
            rows[row] += [""] * (places[-1] + 1 - len(rows[row]))
            for at in places[row == top :]:
                rows[row][at] = shown if is_data and (is_number or at == left - 1) else covered


def _scale_shares(sheet: ExcelSheet) -> None:
    """A cell that shows 80% means 80 under a header in percent, and 0.8 under any other."""
    is_in_percent: dict[int, bool] = {}
    for cells in sheet.rows.values():
        if not any(isinstance(cell, StoredNumber) for cell in cells):
            labels = ((at, c) for at, c in enumerate(cells) if not (is_missing(c) or is_value(c)))
            is_in_percent |= {at: bool(_PERCENT.search(label)) for at, label in labels}
        for at, cell in enumerate(cells):
            if type(cell) is Share and is_in_percent.get(at):
                cells[at] = in_percent(cell)


def _as_text(value: object) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return StoredNumber(repr(value).removesuffix(".0"))
    if isinstance(value, dt.time):
        value = pd.Timedelta(value.isoformat())
    elif isinstance(value, dt.datetime) and value.year == 1900:  # How Excel stores 24:00.
        value = value - dt.datetime(1899, 12, 31)
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, dt.datetime):  # Times filled down by formula drift by milliseconds.
        return f"{value + dt.timedelta(seconds=0.5):%Y-%m-%d %H:%M:%S}"
    return "" if value is None else str(value).strip()
