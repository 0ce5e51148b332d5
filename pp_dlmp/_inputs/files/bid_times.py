"""From the times at which bids hold to steps of the horizon."""

import datetime as dt
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._errors import warn
from ..._types import Array
from ..series.horizon import Horizon
from ..tables.findings import input_error, listing
from .cells import fold, is_missing
from .dates import DAY, HOUR, find_dayfirst, is_range, read_times
from .file_table import Table
from .numbers import read_numbers
from .stay_times import moments_of
from .zones import header_zone

_DASH = re.compile(r" - |- ?(?=\d\d?(?::\d\d)*\D*$)| to | bis ")
_NO_CLOCK = "has no time of day", "Add one, like 08:00"


def at_their_times(blocks: pd.DataFrame, given: pd.DataFrame, horizon: Horizon) -> pd.DataFrame:
    """Repeat each block at the steps that the columns `time` and `until` of a user's table name."""
    names = [name for name in ("time", "until") if name in given]
    if not names:
        return blocks
    if "time" not in names:
        raise input_error("bids", "until", [], "needs a start", "Add the column time")
    cells = given[names].astype(object).map(lambda cell: "" if pd.isna(cell) else str(cell))
    cells = cells.set_axis(range(len(names)), axis=1).reset_index(drop=True)
    if (twice := (cells[0] != "") & blocks["step"].notna()).any():
        problem, wrong = "is given beside a step", given.index[twice.to_numpy()]
        raise input_error("bids", "time", wrong, problem, "Give only one of them")
    headers = dict(enumerate(names))
    table = Table(
        "bids", [], None, headers, cells, [], ".", ".", place=lambda n: f"index {given.index[n]}"
    )
    steps = steps_of(table, {name: place for place, name in headers.items()}, horizon)
    repeated = blocks.loc[steps.index]
    return repeated.assign(step=np.fmax(steps, repeated["step"].to_numpy())).reset_index(drop=True)


def steps_of(
    table: Table,
    columns: dict[str, int],
    horizon: Horizon,
    zone: dt.tzinfo | None = None,
    dayfirst: bool | None = None,
) -> pd.Series:
    """Return by row the steps at which it holds, or NaN for all. A row may have several, or none.

    `columns` has those of `step`, `time`, `until` and `date` that the table has.
    """
    steps = pd.Series(np.nan, table.cells.index)
    has_time, has_step = _has_time(table, columns), _filled(table, columns.get("step"))
    if has_step.any():
        table.refuse(has_step & has_time, columns["step"], "is beside a time", "Keep one of them")
        steps[has_step] = read_numbers(table.only(steps.index[has_step]), columns["step"])
        wrong = has_step & ~steps.isin(range(horizon.steps))
        remedy = f"Give a whole number from 0 to {horizon.steps - 1}"
        table.refuse(wrong, columns["step"], "is not a step of the horizon", remedy)
    if not has_time.any():
        return steps
    timed = table.only(steps.index[has_time])
    row, step = _steps_at_times(timed, columns, horizon, zone, dayfirst)
    at_times = pd.Series(step, timed.cells.index[row], float)
    return pd.concat([steps[~has_time], at_times]).sort_index(kind="stable")


def times_as_text(
    table: Table, columns: dict[str, int], dayfirst: bool | None
) -> dict[str, pd.Series]:
    """Return the columns `time` and `until`, spelled in a way that needs no options to be read."""

    def text(date: pd.Timestamp, clock: pd.Timedelta, offset: pd.Timedelta) -> str | None:
        if pd.isna(clock):
            return None
        zone = None if pd.isna(offset) else dt.timezone(offset)
        moment = ((pd.Timestamp(0) if pd.isna(date) else date) + clock).tz_localize(zone)
        return str(moment.timetz() if pd.isna(date) else moment)

    timed = table.only(table.cells.index[_has_time(table, columns)])
    ends = (end[["date", "clock", "offset"]] for end in _read_ends(timed, columns, None, dayfirst))
    texts = (pd.Series([text(*row) for row in end.to_numpy(object)], end.index) for end in ends)
    return dict(zip(("time", "until"), texts, strict=True))


def _filled(table: Table, column: int | None) -> pd.Series:
    if column is None:
        return pd.Series(False, table.cells.index)
    return ~table.cells[column].astype(object).map(is_missing).astype(bool)


def _has_time(table: Table, columns: dict[str, int]) -> pd.Series:
    has_time = _filled(table, columns.get("time"))
    for column in (columns[role] for role in ("until", "date") if role in columns):
        table.refuse(_filled(table, column) & ~has_time, column, "has no start", "Give its time")
    return has_time


def _steps_at_times(
    table: Table,
    columns: dict[str, int],
    horizon: Horizon,
    zone: dt.tzinfo | None,
    dayfirst: bool | None,
) -> tuple[Array, Array]:
    """Return pairs of a row's position and a step."""
    column, length = columns["time"], horizon.step_length
    starts = pd.date_range(horizon.start or 0, periods=horizon.steps, freq=length, unit="ns")
    local = starts.tz or zone
    written_in = header_zone(table.headers[column]) or zone or local
    first, last = _read_ends(table, columns, written_in, dayfirst)
    is_dated, has_end = first["date"].notna().all(), last["clock"].notna()
    _warn_of_hourly_times(table, first["clock"][~has_end], length)
    if is_dated and horizon.start is not None:
        wall = first["date"] + first["clock"]
        is_unclear = wall.dt.tz_localize(written_in, ambiguous="NaT", nonexistent="NaT").isna()
        remedy = "Add the offset from UTC to the times, as in 02:00+01:00, or give steps"
        cause = "is skipped or repeated when the clocks change"
        table.refuse(is_unclear & first["offset"].isna(), column, cause, remedy)
        start, end = (moments_of(times, written_in, local) for times in (first, last))
        if starts.tz is None:
            start, end = start.dt.tz_localize(None), end.dt.tz_localize(None)
        since, span, clocks = start - starts[0], end - start, starts - starts[0]
    elif is_dated:  # a horizon without dates begins on the bids' first day
        start, end = (times["date"] + times["clock"] for times in (first, last))
        since, span, clocks = start - first["date"].min(), end - start, starts - starts[0]
    else:
        wall = (starts.tz_convert(written_in) if starts.tz else starts).tz_localize(None)
        since, clocks = first["clock"], wall - wall.normalize()
        span = DAY - (first["clock"] - last["clock"]) % DAY
    span, none = span.fillna(length), pd.Timedelta(0)
    remedy = f"Give times at which steps of {horizon.step_hours:g} h start and end"
    table.refuse((since - clocks[0]) % length != none, column, "starts no step", remedy)
    wrong = (span % length != none) | (span <= none)
    table.refuse(wrong, columns.get("until", column), "ends no later step", remedy)

    codes, spans = pd.MultiIndex.from_arrays([since, span]).factorize()
    found = [
        np.flatnonzero(
            ((clocks - at) % DAY < lasts) if not is_dated else _within(clocks, at, lasts)
        )
        for at, lasts in spans
    ]
    counts = pd.Series(np.array(list(map(len, found)))[codes], table.cells.index)
    if not counts.any():
        cause = f"is outside the horizon of {horizon.hours:g} h from {horizon.start or '00:00'}"
        table.refuse(counts == 0, column, cause, "Correct it, or set the horizon first")
    if not counts.all():
        places = listing(map(table.place, counts.index[counts == 0]))
        warn(f"{table.source}, {places}: left out, since the time is outside the horizon.")
    return np.arange(len(codes)).repeat(counts), np.concatenate([found[code] for code in codes])


def _within(clocks: pd.TimedeltaIndex, start: pd.Timedelta, span: pd.Timedelta) -> Array:
    return (clocks >= start) & (clocks < start + span)


def _read_ends(
    table: Table, columns: dict[str, int], zone: dt.tzinfo | str | None, dayfirst: bool | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the `date`, `clock` and `offset` of the starts and of the ends, which may be NaT."""
    column = columns["time"]
    if dayfirst is None:
        dated = [columns[role] for role in ("time", "until", "date") if role in columns]
        dayfirst = find_dayfirst(table, dated)
    is_count = table.cells[column].astype(object).str.fullmatch(r"\d{1,3}([.,]\d+)?")
    remedy = "Write times like 08:00, or head the column 'step' and count from 0"
    table.refuse(is_count, column, "may be a step or an hour", remedy)
    first = read_times(table, column, dayfirst, zone)
    table.refuse(first["clock"].isna() & first["clock"].isna().all(), column, *_NO_CLOCK)
    first["clock"] = first["clock"].fillna(pd.Timedelta(0))
    if "date" in columns and first["date"].isna().all():
        first["date"] = read_times(table, columns["date"], dayfirst)["date"]
    ends = table.cells[column := columns.get("until", column)].astype(object)
    if "until" not in columns:
        ends = ends.map(lambda cell: _range_end(cell) if is_range(cell) else "")
    last = first.iloc[:0]
    if len(ends := ends[~ends.map(is_missing).astype(bool)]):
        last = read_times(replace(table, cells=ends.to_frame(column)), column, dayfirst, zone)
        last["clock"] = last["clock"].fillna(pd.Timedelta(0))
    last = last.reindex(first.index)
    # An end without a date is the next such time of day.
    last["date"] = last["date"].fillna(first["date"] + DAY * (last["clock"] <= first["clock"]))
    return first, last


def _range_end(cell: str) -> str:
    end = _DASH.split(fold(cell))[-1].strip()
    return f"{end}:00" if end.isdecimal() else end


def _warn_of_hourly_times(table: Table, clocks: pd.Series, length: pd.Timedelta) -> None:
    is_hourly = (clocks % HOUR == pd.Timedelta(0)).all() and (clocks + HOUR).isin(clocks).any()
    if length < HOUR and is_hourly:
        warn(
            f"{table.source}: the times are whole hours, but each block holds for one step of "
            f"{length / HOUR:g} h. Add a column 'until' if it holds for longer."
        )
