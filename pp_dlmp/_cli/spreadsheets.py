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

from .output_tables import Tables

WORKBOOK = "results.xlsx"
SHEET_ROWS, SHEET_COLUMNS = 1_048_576, 16_384
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_csv_files(tables: Tables, folder: Path) -> None:
    for name, table in tables:
        cells = _flat(table)
        for column in cells.select_dtypes(["object", "string"]):
            cells[column] = cells[column].map(_as_text)
        # Without a byte-order mark, Excel garbles accents.
        encoding = "utf-8" if _is_ascii(cells) else "utf-8-sig"
        cells.to_csv(folder / f"{name}.csv", index=False, encoding=encoding)


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    return table.reset_index(drop=table.index.name is None)


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def _is_ascii(cells: pd.DataFrame) -> bool:
    return all(
        str(cell).isascii() for cell in cells.select_dtypes(["object", "string"]).values.flat
    )


def write_workbook(tables: Tables, folder: Path) -> None:
    options = {"constant_memory": True, "tmpdir": folder, "default_date_format": "yyyy-mm-dd hh:mm"}
    book = xlsxwriter.Workbook(folder / WORKBOOK, options | {"use_zip64": True})
    for name, table in tables:
        # A table that is too large for a sheet goes on in the next, with its labels.
        height, width = SHEET_ROWS - 1, SHEET_COLUMNS - 1
        corners = product(range(0, len(table) or 1, height), range(0, table.shape[1] or 1, width))
        for number, (top, left) in enumerate(corners, start=1):
            sheet = book.add_worksheet(name if number == 1 else f"{name} ({number})")
            _fill(sheet, _flat(table.iloc[top : top + height, left : left + width]))
    try:
        book.close()
    except FileCreateError as error:
        raise error.args[0] from None  # the OSError


def _fill(sheet: Any, cells: pd.DataFrame) -> None:
    sheet.freeze_panes(1, 1)
    sheet.set_column(0, 0, 25)
    sheet.set_column(1, cells.shape[1] - 1, 14)
    sheet.write_row(0, 0, cells.columns)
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
