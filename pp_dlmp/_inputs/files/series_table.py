"""From the layouts in which time series are published to one table with a row a step."""

import re
from dataclasses import replace
from functools import cache
from itertools import chain, islice, pairwise, takewhile

import pandas as pd

from .cells import fold, is_missing, is_value, words
from .dates import time_kind
from .file_table import Sheet, Table, find_table
from .long_tables import Where, pick_rows
from .nem12 import nem12_table
from .numbers import is_number
from .packed_rows import Rows, packed
from .publishers import UNWRITTEN_HEADERS, publisher_of
from .rows import SAMPLE_ROWS
from .steps_across import Wanted, table_across
from .time_columns import KEY_WORDS
from .units import is_unit, split_unit

_WITH_UNIT = re.compile(r"([-+]?\d[\d.,]*) ?([^\d\s.,].{0,15})")
_DATE_PARTS = (
    {"year", "jahr", "año", "ano", "année"},
    {"month", "monat", "mes", "mois"},
    {"day", "tag", "día", "dia", "jour"},
)


def series_table(
    sheet: Sheet, where: Where | None, wanted: Wanted, numbers_as_headers: bool = False
) -> Table:
    table = nem12_table(sheet, where) or table_across(sheet, wanted, where)
    if table is None:
        sheet = _with_unwritten_header(sheet)
        rows, footer = _split_footer(_with_one_header(sheet.rows, wanted))
        table = find_table(replace(sheet, rows=rows), numbers_as_headers)
        table = _with_whole_dates(replace(table, footer=table.footer + footer))
    return _with_units_in_headers(pick_rows(table, where))


def _with_unwritten_header(sheet: Sheet) -> Sheet:
    rows = sheet.rows
    first = next((row for row, cells in rows.items() if any(cells)), None)
    if first is None or any(rows[first][1:]) or fold(rows[first][0]) not in UNWRITTEN_HEADERS:
        return sheet
    # The word and a closing mark recur where the files of several days were joined.
    frame = rows[first][0], "*"
    data = (filled for filled in sheet.filled_rows() if filled[1][0] not in frame)
    top = [(first - 1, rows[first]), (first, UNWRITTEN_HEADERS[fold(rows[first][0])])]
    rows, blocks = packed(chain(top, data)) if sheet.blocks else (dict(chain(top, data)), [])
    return replace(sheet, rows=rows, blocks=blocks)


def _with_one_header(rows: Rows, wanted: Wanted) -> Rows:
    """Join the header with a row below it that has dashes, or texts like 'Power (MW)'."""
    for (_, upper), (row, lower) in pairwise(islice(rows.items(), SAMPLE_ROWS)):
        if any(map(is_value, lower)):
            continue
        times = [at for at, name in enumerate(upper[: len(lower)]) if _names_time(name)]
        is_header = times and sum(map(bool, upper)) > 1 and not any(map(is_value, upper[:1]))
        if not (is_header and any(lower) and is_missing(lower[times[0]])):
            continue
        texts = [cell for cell in lower if not is_missing(cell)]
        if texts and (
            wanted(texts) or any(is_unit(text) or text[-1] not in ")]" for text in texts)
        ):
            break
        below = lower + [""] * (len(upper) - len(lower))
        joined = [
            f"{name} {'' if is_missing(text) else text}".strip()
            for name, text in zip(upper + [""] * (len(below) - len(upper)), below, strict=True)
        ]
        return {
            at: joined if row_cells is upper else row_cells
            for at, row_cells in rows.items()
            if at != row
        }
    return rows


def _names_time(header: str) -> bool:
    return bool(KEY_WORDS & set(words(header))) or fold(header).endswith("date")


def _split_footer(rows: Rows) -> tuple[Rows, list[str]]:
    """Take off the prose that an empty row parts from the last time."""

    def is_prose(row: int) -> bool:
        first, *others = rows[row] or [""]
        is_text = " " in fold(first) and not is_value(first) and not any(map(is_number, others))
        return is_text or not any(rows[row])

    below = list(takewhile(is_prose, reversed(rows)))[::-1]
    above = dict(islice(rows.items(), len(rows) - len(below)))
    if not below or not above or any(rows[below[0]]) or not time_kind(rows[max(above)][0]):
        return rows, []
    return above, [cell for row in below for cell in rows[row] if cell]


def _with_whole_dates(table: Table) -> Table:
    """Join columns of the year, the month and the day."""
    headers = {fold(header): column for column, header in table.headers.items()}
    parts = [headers[name] for names in _DATE_PARTS for name in sorted(names & set(headers))[:1]]
    if len(parts) < len(_DATE_PARTS):
        return table
    year, month, day = (table.cells[column] for column in parts)
    spelled = cache(lambda year, month, day: f"{year}-{month.zfill(2)}-{day.zfill(2)}")
    dates = pd.Series(list(map(spelled, year, month, day)), year.index)
    if dates.nunique() == 1 and not publisher_of(table).zone:  # It fits any day as it is.
        return table
    cells = table.cells.drop(columns=parts[1:])
    cells[parts[0]] = dates
    named = {column: table.headers[column] for column in cells} | {parts[0]: "date"}
    return replace(table, headers=named, cells=cells)


def _with_units_in_headers(table: Table) -> Table:
    """Move a unit that follows every value, as in '50 g/kWh', into a header that has none."""
    for (column, header), first in zip(table.headers.items(), table.cells.iloc[0], strict=True):
        unit = parts[2] if (parts := _WITH_UNIT.fullmatch(first)) else ""
        states_unit = split_unit(header)[1] or ("wh" in fold(header) and unit not in header)
        if re.search("w|va", fold(unit)) and is_unit(unit) and not states_unit:
            bare = table.cells[column].map(lambda cell, unit=unit: cell.removesuffix(unit).rstrip())
            if bare[bare == table.cells[column]].map(is_missing).all():
                cells = table.cells.copy(deep=False)
                cells[column] = bare
                headers = table.headers | {
                    column: header if unit in header else f"{header} [{unit}]"
                }
                table = replace(table, headers=headers, cells=cells)
    return table
