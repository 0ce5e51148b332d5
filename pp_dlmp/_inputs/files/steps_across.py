"""Turning tables whose columns are the steps of a day into tables with a row a step."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import islice, takewhile
from sys import intern
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._errors import warn
from ..._types import Array
from .cells import fold, is_missing, is_value, words
from .dates import time_kind
from .file_table import SUMMARY, Sheet, Table
from .long_tables import Where, pick_rows
from .packed_rows import Row, Rows
from .rows import SAMPLE_ROWS
from .time_columns import HOUR_WORDS, STEP_WORDS, STEPS_A_DAY
from .units import is_unit

# Whether these headers name the series that the user asks for.
Wanted = Callable[[list[str]], bool]

_PREFIXES = "|".join(sorted(HOUR_WORDS | STEP_WORDS | {"hour ending", "interval", "hh", "q", "sp"}))
_COUNT = re.compile(rf"(?:(?:{_PREFIXES})[ _]?)?(\d+)|h(\d+)q([1-4])")
_MOST_DAYS = 10_000
_FEWEST_STEPS = min(STEPS_A_DAY)


class DayRow(NamedTuple):
    """A day's `values`, which begin at `position` in a `row` of the file."""

    row: int
    position: int
    labels: list[str]
    date: str
    values: list[str]


def table_across(sheet: Sheet, wanted: Wanted, where: Where | None) -> Table | None:
    """None unless each row is a day, or a series of one day."""
    rows = {row: cells for row, cells in sheet.rows.items() if any(cells)}
    wide = (row for row in islice(rows, SAMPLE_ROWS) if sum(map(bool, rows[row])) >= _FEWEST_STEPS)
    if (first := next(wide, None)) is None:
        return None
    above = [cells for row, cells in rows.items() if row < first]
    title, header = [cell for cells in above for cell in cells if cell], rows[first]
    span = _step_span(header)
    if span is None:
        return _days_without_header(sheet, title, first)
    if not span.start:
        return None

    def body() -> Iterator[Row]:
        for row, cells in sheet.filled_rows():
            is_data = row > first and cells != header and any(map(is_value, cells[: span.stop]))
            if is_data and not SUMMARY.fullmatch(fold(cells[0])):
                yield row, cells + [""] * (len(header) - len(cells))

    leads = [cells[: span.start] for _, cells in islice(body(), SAMPLE_ROWS)]
    if not leads:
        return None
    if not any(is_value(cell) for lead in leads for cell in lead) and all(map(any, leads)):
        if wanted(header[span]) and not wanted([" ".join(filter(None, lead)) for lead in leads]):
            return None
        return _series_table(sheet, title, _title_date([*above, header]), first, span, dict(body()))
    date = _date_position(header[: span.start], leads)
    if date is None:
        return None
    if wanted(header[span]):
        warn(
            f"{sheet.source}, row {first}: the headers {header[span.start]} to "
            f"{header[span.stop - 1]} are taken for series, and each row for one step. If they "
            "are the steps of a day, head them like 'period 1'."
        )
        return None
    # The unit may stand in the date's header, in a row below the header or in any other column.
    below = next(cells for row, cells in rows.items() if row > first)
    title += [header[date], *dict.fromkeys(filter(is_unit, below[span]))]
    day = next(body())[1]
    units = [at for at in range(span.stop, len(header)) if is_unit(day[at])]
    others = [position for position in range(span.start) if position != date] + units
    days = (
        DayRow(row, span.start, [cells[at] for at in others], cells[date], cells[span])
        for row, cells in body()
    )
    return day_table(sheet, title, first, [header[at] for at in others], days, where, header[span])


def _count(header: str) -> int | None:
    if not (match := _COUNT.fullmatch(fold(header))):
        return None
    return int(match[1]) if match[1] else 4 * (int(match[2]) - 1) + int(match[3])


def _step_span(header: list[str]) -> slice | None:
    """The headers that are the times of a day, or count its steps from 0 or 1."""
    for start, cell in enumerate(header[: 1 - _FEWEST_STEPS]):
        rest = enumerate(header[start:], first := _count(cell) or 0)
        if time_kind(cell) == "clock":
            length = len(list(takewhile(lambda cell: time_kind(cell[1]) == "clock", rest)))
        else:
            length = len(list(takewhile(lambda cell: _count(cell[1]) == cell[0], rest)))
        if length >= _FEWEST_STEPS:
            return slice(start, start + length) if first < 2 and length in STEPS_A_DAY else None
    return None


def _is_day(cell: str) -> bool:
    if re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d", cell):
        return True
    return time_kind(cell) == "date" and ":" not in re.sub(r"[ T]0?0:00(:00)?$", "", cell)


def _date_position(headers: list[str], leads: list[list[str]]) -> int | None:
    """Where the rows have their day, unless they also tell a time within it."""
    if (HOUR_WORDS | STEP_WORDS) & set(words(" ".join(headers))):
        return None
    if any(time_kind(cell) and not _is_day(cell) for lead in leads for cell in lead):
        return None
    days = [position for position, cell in enumerate(leads[0]) if _is_day(cell)]
    # A customer's number may look like 20250618, so a date that is spelled out goes first.
    return min(days, key=lambda position: leads[0][position].isdecimal(), default=None)


def _days_without_header(sheet: Sheet, title: list[str], first: int) -> Table | None:
    _, *values = filter(None, sheet.rows[first])
    if len(values) not in STEPS_A_DAY or any(map(time_kind, values)):
        return None
    rows = (filled for filled in sheet.filled_rows() if filled[0] >= first)
    if not all(map(is_value, values)) or not all(_is_day(cells[0]) for _, cells in rows):
        return None
    rows = (filled for filled in sheet.filled_rows() if filled[0] >= first)
    days = (DayRow(row, 1, [], cells[0], cells[1:]) for row, cells in rows)
    return day_table(sheet, title, None, [], days, None)


def _title_date(rows: list[list[str]]) -> str | None:
    """The one date that stands alone. One that follows a label may be that of the export."""
    pairs = (pair for cells in rows for pair in zip(["", *cells], cells, strict=False))
    dates = {cell for before, cell in pairs if not before and _is_day(cell)}
    return dates.pop() if len(dates) == 1 else None


def _steps(headers: list[str] | None, values: list[str]) -> list[str]:
    """The time or number of each value. A day may leave the columns of a longer one empty."""
    if headers and time_kind(headers[0]):
        return headers
    filled = len(values) - len(list(takewhile(is_missing, reversed(values))))
    is_shorter = filled in STEPS_A_DAY and (not headers or filled >= len(values) * 23 // 25)
    return [intern(str(step + 1)) for step in range(filled if is_shorter else len(values))]


def _step_header(headers: list[str] | None) -> str:
    if headers and time_kind(headers[0]):
        return "time"
    return "hour" if headers and len(headers) <= 25 else "period"


def day_table(
    sheet: Sheet,
    title: list[str],
    header_row: int | None,
    label_headers: list[str],
    days: Iterable[DayRow],
    where: Where | None,
    step_headers: list[str] | None = None,
) -> Table:
    """The table with each day's labels and date, and a row for each of its values."""
    days = _wanted_days(sheet, label_headers, days, where)
    steps = [_steps(step_headers, day.values) for day in days]
    counts = np.array(list(map(len, steps)), int)
    starts = counts.cumsum() - counts
    headers = [*label_headers, "date", _step_header(step_headers), "value"]
    cells = np.empty((counts.sum(), len(headers)), object)
    for day, day_steps, start in zip(days, steps, starts, strict=True):
        rows = cells[start : start + len(day_steps)]
        rows[:, :-2] = np.array([*day.labels, day.date], object)
        rows[:, -2], rows[:, -1] = (
            np.array(day_steps, object),
            np.array(day.values[: len(day_steps)], object),
        )
    origins = [day[:2] for day in days]

    def place(record: int) -> str:
        at = starts.searchsorted(record, side="right") - 1
        return f"row {origins[at][0]}, column {origins[at][1] + record - starts[at] + 1}"

    return _table(sheet, title, header_row, headers, cells, place, len(label_headers))


def _wanted_days(
    sheet: Sheet, label_headers: list[str], days: Iterable[DayRow], where: Where | None
) -> list[DayRow]:
    """Of a long file, only the days that `where` may pick, since a row a step takes much memory."""
    if not sheet.blocks:
        return list(days)
    days = [day._replace(values=["\0".join(day.values)]) for day in days]  # One text is smaller.
    cells = np.array([[*day.labels, day.date] for day in days], object)
    table = _table(sheet, [], None, [*label_headers, "date"], cells, str, len(label_headers))
    folded = set(map(fold, table.headers.values()))
    if isinstance(where, Mapping):
        known = {header: value for header, value in where.items() if fold(str(header)) in folded}
        table = pick_rows(table, known)
    dates = table.cells[len(label_headers)]
    if len(dates) > _MOST_DAYS and dates.duplicated().mean() > 0.5:
        dates = dates[dates == dates.mode()[0]]  # One date is enough to name the several series.
    picked = (days[at] for at in dates.index - max(sheet.rows) - 1)
    return [day._replace(values=day.values[0].split("\0")) for day in picked]


def _series_table(
    sheet: Sheet, title: list[str], date: str | None, header_row: int, span: slice, body: Rows
) -> Table:
    step_headers = sheet.rows[header_row][span]
    steps = max((_steps(step_headers, cells[span]) for cells in body.values()), key=len)
    names = [" ".join(" ".join(cells[: span.start]).split()) for cells in body.values()]
    dated = {"date": date} if date else {}
    records = [
        [*dated.values(), step, *(cells[position] for cells in body.values())]
        for position, step in enumerate(steps, span.start)
    ]
    headers = [*dated, _step_header(step_headers), *names]
    cells = np.array(records, object)
    return _table(
        sheet, title, header_row, headers, cells, lambda at: f"column {span.start + at + 1}", 0
    )


def _table(
    sheet: Sheet,
    title: list[str],
    header_row: int | None,
    headers: list[str],
    cells: Array,
    place: Callable[[int], str],
    label_count: int,
) -> Table:
    # Numbered on from the file's last row, so that none is taken for a row of the file.
    first = max(sheet.rows) + 1
    return Table(
        source=sheet.source,
        title=title,
        header_row=header_row,
        headers=dict(enumerate(headers)),
        cells=pd.DataFrame(cells, range(first, first + len(cells)), dtype=object, copy=False),
        empty_rows=[],
        decimal=sheet.decimal,
        implied_decimal=sheet.implied_decimal,
        labels=frozenset(range(label_count)),
        place=lambda row: place(row - first) if row >= first else f"row {row}",
    )
