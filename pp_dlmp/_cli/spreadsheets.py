"""Writing tables as CSV files or as one workbook, with no text that could run as a formula."""

import datetime as dt
import math
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xlsxwriter
from xlsxwriter.exceptions import FileCreateError

from .._results.whole_files import as_csv, flat
from .output_tables import Tables
from .plain_tables import BILLS, CHARGING, SUMMARY

WORKBOOK = "results.xlsx"
SHEET_ROWS, SHEET_COLUMNS = 1_048_576, 16_384
_NUMBER_FORMATS = {SUMMARY: "General", BILLS: "#,##0.00", CHARGING: "0.0"}


def write_csv_files(tables: Tables, folder: Path) -> None:
    for name, table in tables:
        (folder / f"{name}.csv").write_bytes(as_csv(table))


def write_workbook(tables: Tables, folder: Path) -> None:
    options = {"constant_memory": True, "tmpdir": folder, "default_date_format": "yyyy-mm-dd hh:mm"}
    book = xlsxwriter.Workbook(folder / WORKBOOK, options | {"use_zip64": True})
    for name, table in tables:
        # A table that is too large for a sheet goes on in the next, with its labels.
        height, width = SHEET_ROWS - 1, SHEET_COLUMNS - 1
        corners = product(range(0, len(table) or 1, height), range(0, table.shape[1] or 1, width))
        for number, (top, left) in enumerate(corners, start=1):
            sheet = book.add_worksheet(name if number == 1 else f"{name} ({number})")
            cells = flat(table.iloc[top : top + height, left : left + width])
            if name in _NUMBER_FORMATS:
                _style(book, sheet, name, cells)
            else:
                sheet.set_column(0, 0, 25)
                sheet.set_column(1, cells.shape[1] - 1, 14)
            _fill(sheet, cells)
    try:
        book.close()
    except FileCreateError as error:
        raise error.args[0] from None  # the OSError


def _style(book: Any, sheet: Any, name: str, cells: pd.DataFrame) -> None:
    """Lay out a sheet that people read, with columns as wide as their texts."""
    numbers = book.add_format({"num_format": _NUMBER_FORMATS[name], "align": "right"})
    sheet.set_row(0, None, book.add_format({"bold": True, "bottom": 1, "align": "center"}))
    for place, (header, values) in enumerate(cells.items()):
        is_numeric = pd.api.types.is_numeric_dtype(values)
        texts = [header, *(["0" * (12 if name == BILLS else 6)] if is_numeric else values)]
        width = min(max(len(str(text)) for text in texts) + 2, 60)
        sheet.set_column(place, place, width, numbers if is_numeric or header == "value" else None)
    if name == SUMMARY:  # A line with no value is a remark, which may be long.
        remark = book.add_format({"text_wrap": True, "valign": "top", "font_color": "#9C4500"})
        for row in np.flatnonzero(cells["value"].isna()):
            sheet.set_row(row + 1, 15 * (len(cells["figure"].iloc[row]) // 55 + 1), remark)
    if name == CHARGING:
        rule = {"type": "cell", "criteria": "not between", "minimum": -0.05, "maximum": 0.05}
        shade = {"format": book.add_format({"bg_color": "#DDEBF7"})}
        first = list(cells.columns).index("total") + 1 if "total" in cells else 1
        sheet.conditional_format(1, first, len(cells), cells.shape[1] - 1, rule | shade)


def _fill(sheet: Any, cells: pd.DataFrame) -> None:
    sheet.freeze_panes(1, 1)
    for column, header in enumerate(cells.columns):
        sheet.write_string(0, column, str(header))
    for row, values in enumerate(cells.itertuples(index=False, name=None), start=1):
        for column, cell in enumerate(values):
            if pd.isna(cell):
                continue
            if isinstance(cell, bool | np.bool_):
                sheet.write_boolean(row, column, bool(cell))
            elif isinstance(cell, int | float | np.number) and math.isfinite(cell):
                sheet.write_number(row, column, cell)
            elif isinstance(cell, dt.datetime) and cell.tzinfo is None:
                sheet.write_datetime(row, column, cell)
            else:  # also times with a zone, since Excel would lose the offset
                sheet.write_string(row, column, str(cell))
