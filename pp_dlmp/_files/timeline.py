"""The index of a series, checked so that no step is missing or given twice."""

from __future__ import annotations

import datetime as dt

import pandas as pd

from pp_dlmp._errors import InputError
from pp_dlmp._files.cells import words
from pp_dlmp._files.numbers import read_numbers
from pp_dlmp._files.starts import CLOCK_CHANGE, read_starts
from pp_dlmp._files.table import Table
from pp_dlmp._files.time_columns import STEP_WORDS, TimeColumns
from pp_dlmp._files.times import HOUR, parse_day
from pp_dlmp._files.zones import Zone, checked_zone

Day = str | dt.date

# Fewer long steps than this before shorter ones are gaps, not a change of resolution.
_SETTLED_STEPS = 12


def read_timeline(
    table: Table, keys: TimeColumns, day: Day | None, timezone: Zone | None, dayfirst: bool | None
) -> tuple[Table, pd.Index]:
    """The table's rows, or those of `day`, in the order of time, and their index."""
    date, zone = _checked_day(day, dayfirst), checked_zone(timezone)
    if keys.dates or keys.clocks:
        starts = read_starts(table, keys, date, zone, dayfirst)
        _check_spacing(table, starts, "%Y-%m-%d %H:%M" if keys.dates else "%H:%M")
        index = pd.DatetimeIndex(starts.rename(None))
        return table.only(starts.index), index if keys.dates or date else pd.RangeIndex(len(index))
    if date:
        raise table.error(None, "there are no dates to pick a day from", "Leave out day=")
    if keys.counters:
        _check_count(table, max(keys.counters, key=lambda column: table.cells[column].nunique()))
    elif table.empty_rows:
        cause = "the row is empty, and without a time or step column that may be a gap"
        raise table.error(table.empty_rows[0], cause, "Fill it in or delete it")
    return table, pd.RangeIndex(len(table.cells))


def _checked_day(day: Day | None, dayfirst: bool | None) -> pd.Timestamp | None:
    if day is None:
        return None
    if date := parse_day(day, dayfirst):
        return date
    raise InputError(f"day={day!r} is not one certain date. Write it like '2025-03-30'.")


def _check_spacing(table: Table, starts: pd.Series, spelling: str) -> None:
    lengths = starts.diff().iloc[1:]
    hint = f". {CLOCK_CHANGE}" if starts.dt.tz is None else ""
    if starts.duplicated().any():
        row = starts.duplicated().idxmax()
        cause = f"{starts[row]:{spelling}} is also in row {(starts == starts[row]).idxmax()}"
        raise table.error(row, cause, f"Keep one row a step{hint}")
    if lengths.empty:
        return
    # Europe's auctions went from hours to quarter hours in 2025, so a file may get finer once.
    opening = int((lengths == lengths.iloc[0]).cummin().sum())
    rest = lengths.iloc[opening:]
    if opening >= _SETTLED_STEPS and HOUR >= lengths.iloc[0] > rest.max() and len(rest) > 1:
        lengths = rest
    step = lengths.mode().iloc[0]
    if (lengths != step).any():
        row = (lengths != step).idxmax()
        cause = (
            f"{starts[row]:{spelling}} follows {starts[row] - lengths[row]:{spelling}}, "
            f"but the steps are {step.total_seconds() / 60:g} minutes long"
        )
        raise table.error(row, cause, f"Give a row for every step{hint}")


def _check_count(table: Table, column: int) -> None:
    counts, header = read_numbers(table, column), table.headers[column]
    rises = counts.diff().iloc[1:]
    # Hours and minutes may rise by any amount, steps only by one.
    by_one = rises.empty or not header or STEP_WORDS & set(words(header)) or rises.max() <= 0
    rise = 1 if by_one else rises[rises > 0].mode().iloc[0]
    if header:
        late = ~counts.iloc[:1].isin([0, 1, rise])
        table.refuse(late, column, "is not the first step", "Count from 0 or 1")
    uneven = (rises - rise).abs() > rise / 10  # Thirds of an hour are written rounded.
    table.refuse(uneven, column, "does not follow the row before", "Give a row for every step")
