"""The index of a series, checked so that no step is missing or given twice."""

import datetime as dt
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import pandas as pd

from ..._errors import Advice, InputError, warn
from .account import note_file
from .cells import is_missing, words
from .dates import HOUR, parse_day
from .day_counts import CLOCK_CHANGE
from .file_table import Table
from .long_tables import refuse_several_series
from .numbers import read_numbers
from .step_starts import read_starts
from .time_columns import HOUR_WORDS, SETTLED_STEPS, STEP_WORDS, TimeColumns
from .zones import Zone, checked_zone, zone_with_offsets

Day = str | dt.date
_Values = TypeVar("_Values", pd.Series, pd.DataFrame)


class Undated(InputError):
    """A day was asked of a file that only counts its rows."""


class Timeline(NamedTuple):
    """`facts` has what the file tells of its shortest `step_hours` and its `first_hour`.

    Where its times have several offsets and no zone, `clock_zone` is a zone whose clocks show
    those times, or empty. `may_be_late` is as in `Starts`.
    """

    table: Table
    steps: pd.Index
    facts: dict[Any, Any]

    def label(self, values: _Values) -> _Values:
        values.index = self.steps
        values.attrs = self.facts
        return values


def read_timeline(
    table: Table,
    keys: TimeColumns,
    values: list[int],
    day: Day | None,
    timezone: Zone | None,
    dayfirst: bool | None,
) -> Timeline:
    """The rows in which to read the columns `values`, in the order of time, and their index."""
    date, zone = _checked_day(day, dayfirst), checked_zone(timezone) or table.zone
    table, keys = _block_of_values(table, keys, values)
    try:
        return _timeline(table, keys, values, date, zone, dayfirst)
    except InputError:
        refuse_several_series(table, keys, values)
        raise


def _block_of_values(
    table: Table, keys: TimeColumns, values: list[int]
) -> tuple[Table, TimeColumns]:
    """Tables side by side repeat their headers. Values go with the times to their left."""

    def twins(columns: list[int]) -> list[int]:
        return [c for c in columns if table.headers[c] == table.headers[columns[0]]]

    def nearest(columns: list[int], value: int) -> list[int]:
        left = [column for column in twins(columns) if column < value]
        return sorted(columns, key=lambda column: column != max(left, default=columns[0]))

    if len(alike := twins(keys.dates or keys.clocks)) < 2 or keys.unused:
        return table, keys
    owners = {nearest(alike, value)[0] for value in values}
    if not all(table.cells[owner].equals(table.cells[min(owners)]) for owner in owners):
        cause = f"the columns of times {table.listed(sorted(owners))} differ"
        raise table.error(table.header_row, cause, Advice("Read one {column=} at a time"))
    dates, clocks = (nearest(candidates, values[0]) for candidates in (keys.dates, keys.clocks))
    is_filled = (table.cells[[*dates[:1], *clocks[:1], *values]] != "").any(axis=1)
    return table.only(table.cells.index[is_filled]), replace(keys, dates=dates, clocks=clocks)


def _timeline(
    table: Table,
    keys: TimeColumns,
    values: list[int],
    date: pd.Timestamp | None,
    zone: dt.tzinfo | None,
    dayfirst: bool | None,
) -> Timeline:
    facts: dict[str, Any] = {}
    if keys.dates or keys.clocks:
        starts, offsets, may_be_late, columns, are_ends = read_starts(
            table, keys, date, zone, dayfirst
        )
        spelling = "%Y-%m-%d %H:%M" if keys.dates else "%H:%M"
        _check_spacing(table, starts, spelling)
        if offsets is not None and (keys.dates or date):
            facts["clock_zone"] = zone_with_offsets(starts, offsets)
        if may_be_late:
            facts["may_be_late"] = True
        starts = _without_filler_rows(table, values, starts)
        index = pd.DatetimeIndex(starts.rename(None))
        facts["first_hour"] = index[0].hour + index[0].minute / 60
        if len(index) > 1:
            facts["step_hours"] = starts.diff().min() / HOUR
        steps = index if keys.dates or date else pd.RangeIndex(len(index))
        note_file(
            table,
            f"times: {table.listed(columns)}; {'ends' if are_ends else 'starts'} of the steps; "
            + (f"in {index.tz}" if index.tz else "no time zone"),
            f"steps: {len(index)}{_length(facts)}; the first starts at "
            f"{index[0]:{spelling}} and the last at {index[-1]:{spelling}}",
        )
        return Timeline(table.only(starts.index), steps, facts)
    if date:
        raise Undated(
            f"{table.source}: there are no dates to pick a day from. " + Advice("Leave out {day=}.")
        )
    times = "none; each row is a step"
    if keys.counters:
        counter = max(keys.counters, key=lambda column: table.cells[column].nunique())
        facts, times = _read_count(table, counter), f"{table.listed([counter])} counts the steps"
    elif table.empty_rows:
        cause = "the row is empty, and without a time or step column that may be a gap"
        raise table.error(table.empty_rows[0], cause, "Fill it in or delete it")
    if keys.stamps:
        warn(f"{table.source}: the file has no times, so " + Advice("{stamps=} has no effect."))
    note_file(table, f"times: {times}", f"steps: {len(table.cells)}{_length(facts)}")
    return Timeline(table, pd.RangeIndex(len(table.cells)), facts)


def _length(facts: dict[str, Any]) -> str:
    return f" of {60 * facts['step_hours']:g} min" if "step_hours" in facts else ""


def _checked_day(day: Day | None, dayfirst: bool | None) -> pd.Timestamp | None:
    if day is None:
        return None
    if date := parse_day(day, dayfirst):
        return date
    raise InputError(f"day={day!r} is not an unambiguous date. Write it like '2025-03-30'.")


def _check_spacing(table: Table, starts: pd.Series, spelling: str) -> None:
    lengths = starts.diff().iloc[1:]
    hint = ". " + CLOCK_CHANGE if starts.dt.tz is None else ""
    if (is_repeated := lengths == pd.Timedelta(0)).any():
        row = is_repeated.idxmax()
        cause = (
            f"{starts[row]:{spelling}} is also in {table.place((starts == starts[row]).idxmax())}"
        )
        raise table.error(row, cause, "Keep one row for each step" + hint)
    if lengths.empty:
        return
    # Europe's auctions went from hours to quarter hours in 2025, so a file may get finer once.
    opening = int((lengths == lengths.iloc[0]).cummin().sum())
    rest = lengths.iloc[opening:]
    if opening >= SETTLED_STEPS and HOUR >= lengths.iloc[0] > rest.max() and len(rest) > 1:
        lengths = rest
    step = lengths.mode().iloc[0]
    if (lengths != step).any():
        row = (lengths != step).idxmax()
        cause = (
            f"{starts[row]:{spelling}} follows {starts[row] - lengths[row]:{spelling}}, "
            f"but the steps are {step.total_seconds() / 60:g} minutes long"
        )
        raise table.error(row, cause, "Give a row for every step" + hint)


def _without_filler_rows(table: Table, values: list[int], starts: pd.Series) -> pd.Series:
    """Hourly values may stand in quarter-hour rows, with the other rows of each hour left empty.

    That holds from the first row on, to the last or until the values turn finer.
    """
    on_the_hour = starts.dt.minute == 0
    if not on_the_hour.iloc[0] or on_the_hour.iloc[:2].all():
        return starts
    if not all(is_missing(table.cells.at[starts.index[1], column]) for column in values):
        return starts
    fits = pd.Series(True, starts.index)
    for column in values:
        fits &= table.cells[column].loc[starts.index].map(is_missing) != on_the_hour
    is_hourly = fits.groupby(on_the_hour.cumsum()).transform("all").cummin()
    if (is_hourly & on_the_hour).sum() < (2 if is_hourly.all() else SETTLED_STEPS):
        return starts
    return starts[on_the_hour | ~is_hourly]


def _read_count(table: Table, column: int) -> dict[str, float]:
    """Check that the rows count on evenly. A count of hours also tells the step length."""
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
    in_hours = HOUR_WORDS & set(words(header)) and not STEP_WORDS & set(words(header))
    return {"step_hours": round(60 * rise) / 60} if in_hours else {}
