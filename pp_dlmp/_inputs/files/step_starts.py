"""The moment at which each row of a series starts."""

import datetime as dt

import pandas as pd

from ..._errors import Advice
from .cells import is_missing, words
from .dates import DAY, HOUR, find_dayfirst, read_times
from .file_table import Table
from .numbers import read_numbers
from .time_columns import HOUR_WORDS, TimeColumns, marks_ends, written_zone
from .zones import Zone

CLOCK_CHANGE = Advice("If the clocks change on that day, give {timezone=}")
_STEPS_AN_HOUR = (1, 2, 4, 12)


def read_starts(
    table: Table,
    keys: TimeColumns,
    day: pd.Timestamp | None,
    timezone: dt.tzinfo | None,
    dayfirst: bool | None,
) -> pd.Series:
    """The starts of all rows, or of those on `day`, in the order of time."""
    columns = keys.dates[:1] + keys.clocks[:1]
    zone = written_zone(table, columns) or timezone
    if dayfirst is None:
        is_entsoe = "mtu" in words(table.headers[columns[0]])  # Day first for every country.
        dayfirst = is_entsoe or find_dayfirst(table, columns[:1])
    times = read_times(table, columns[0], dayfirst, zone)
    if not keys.dates:
        days_passed = (times["clock"].diff() <= -DAY / 2).cumsum()
        times["date"] = (day or pd.Timestamp(0)) + days_passed * DAY
        zone, timezone = (zone, timezone) if day else (None, None)
    first, last = times["date"].min(), times["date"].max()
    if day:
        # Its neighbours too, because the day may be that of another zone.
        times = times[times["date"].between(day - DAY, day + DAY)]
    if not times.empty:
        table = table.only(times.index)
        if keys.dates and not (times["clock"] > pd.Timedelta(0)).any():
            times = _with_time_of_day(table, keys, times, zone)
        starts = _localized(table, keys, times, zone, day)
        # A day of 01:00 to 24:00 is labelled by the ends of its steps.
        runs_to_24 = times["clock"].max() == DAY and times["clock"].min() > pd.Timedelta(0)
        if len(starts) > 1 and (runs_to_24 or marks_ends(table.headers[columns[-1]])):
            starts -= starts.diff().mode().iloc[0]
        starts = _on_day(table, starts, times["offset"], timezone or zone, day)
        if not starts.empty:
            return starts
    span = f"Pick a day from {first:%Y-%m-%d} to {last:%Y-%m-%d}"
    raise table.error(None, f"there are no rows on {day:%Y-%m-%d}", span)


def _with_time_of_day(
    table: Table, keys: TimeColumns, times: pd.DataFrame, zone: Zone | None
) -> pd.DataFrame:
    """Complete plain dates from a column of clock times, hours or steps of the day."""
    if keys.clocks:
        return read_times(table, keys.clocks[0], True, zone).assign(date=times["date"])
    counters = [column for column in keys.counters if table.headers[column] or not table.header_row]
    if not counters:
        return times.assign(clock=pd.Timedelta(0))
    clocks, ends = _counted_clocks(table, counters[0], times["date"], zone)
    times = times.assign(clock=clocks)
    if zone is None:
        table.refuse(clocks >= DAY, counters[0], "is past the day's end", CLOCK_CHANGE)
        return times
    # A count that ends at 23 or 25 hours runs on through the clock change.
    midnights = times["date"].dt.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    at_midnight = times["date"] - midnights.dt.tz_convert(None)
    return times.assign(offset=at_midnight.where(ends != DAY))


def _counted_clocks(
    table: Table, column: int, dates: pd.Series, zone: Zone | None
) -> tuple[pd.Series, pd.Series]:
    """Each row's time since midnight, and the time at which its day's count ends."""
    counts, header = read_numbers(table, column), table.headers[column]
    table.refuse(~counts.between(0, 300), column, "is no step of a day", "Correct it")
    if counts.min() == 1 or (counts.min() > 1 and (counts.max() >= 24 or marks_ends(header))):
        if counts.max() == 23 and not _has_23_hours(dates.iloc[0], zone):
            cause = f"column {table.label(column)} runs from 1 to 23, so hour 0 or 24 is missing"
            raise table.error(counts.index[0], cause, "Add it. " + CLOCK_CHANGE)
        counts -= 1
    totals = counts.groupby(dates).transform("max") + 1
    if HOUR_WORDS & set(words(header)) and totals.max() <= 25:
        return counts * HOUR, totals * HOUR
    if not any(totals.max() / parts in (23, 24, 25) for parts in _STEPS_AN_HOUR):
        cause = f"column {table.label(column)} does not count the steps of a whole day"
        raise table.error(None, cause, "Give times of day such as 14:15 instead")
    parts = totals.map(lambda total: next(n for n in _STEPS_AN_HOUR if total <= 25 * n)).cummax()
    return counts * HOUR / parts, totals * HOUR / parts


def _has_23_hours(date: pd.Timestamp, zone: Zone | None) -> bool:
    start, end = pd.date_range(date, periods=2).tz_localize(zone, "NaT", "shift_forward")
    return end - start == DAY - HOUR


def _localized(
    table: Table,
    keys: TimeColumns,
    times: pd.DataFrame,
    zone: Zone | None,
    day: pd.Timestamp | None,
) -> pd.Series:
    """Sorted moments: in UTC where a zone or offsets tell, else as written."""
    column = (keys.clocks or keys.dates)[0]
    wall = times["date"] + times["clock"].fillna(pd.Timedelta(0))
    if wall.iloc[0] > wall.iloc[-1]:
        wall = wall.iloc[::-1]
    offsets = times["offset"].loc[wall.index]
    if zone is None and offsets.isna().all():
        return wall.sort_values(kind="stable")
    moments = (wall - offsets).dt.tz_localize("UTC")
    if zone is None:
        table.refuse(
            offsets.isna(), column, "lacks the offset of other rows", Advice("Give {timezone=}")
        )
        return moments.sort_values(kind="stable")
    is_summer_time = ~wall.duplicated().to_numpy()
    local = wall.dt.tz_localize(zone, ambiguous=is_summer_time, nonexistent="NaT")
    moments = moments.fillna(local.dt.tz_convert("UTC"))

    # ENTSO-E keeps an empty row for the hour that the clocks skip.
    skipped = moments.isna() & (wall.dt.normalize() == day if day else True)
    values = table.cells.loc[skipped[skipped].index, [c for c in table.headers if c not in keys]]
    filled = values.map(lambda cell: not is_missing(cell) and not cell[0].isalpha()).any(axis=1)
    table.refuse(filled, column, f"is skipped by the clocks in {zone}", "Check the time zone")
    return moments.dropna().sort_values(kind="stable")


def _on_day(
    table: Table, starts: pd.Series, offsets: pd.Series, zone: Zone | None, day: pd.Timestamp | None
) -> pd.Series:
    """The starts in the local zone, and with a `day` only those on it, which must fill it."""
    offsets = offsets.loc[starts.index]
    if starts.dt.tz is None:
        wall = starts
    elif zone is None:
        wall = starts.dt.tz_localize(None) + offsets
    else:
        starts = starts.dt.tz_convert(zone)
        wall = starts.dt.tz_localize(None)
    if day:
        rows = wall.dt.normalize() == day
        starts, wall, offsets = starts[rows], wall[rows], offsets[rows]
        _check_whole_day(table, starts, wall, day)
    if zone is None and offsets.nunique() == 1:
        return starts.dt.tz_convert(dt.timezone(offsets.iloc[0].to_pytimedelta()))
    return starts


def _check_whole_day(table: Table, starts: pd.Series, wall: pd.Series, day: pd.Timestamp) -> None:
    steps = starts.drop_duplicates().diff()
    if starts.empty:
        return
    remedy = Advice("Add the missing rows, or give the {timezone=} whose day you mean")
    # Where the clocks skip midnight, the day begins later.
    midnight = day.tz_localize(starts.dt.tz, ambiguous=True, nonexistent="shift_forward")
    if wall.iloc[0] > midnight.tz_localize(None):
        cause = f"{day:%Y-%m-%d} begins only at {wall.iloc[0]:%H:%M}"
        raise table.error(wall.index[0], cause, remedy)
    end = wall.iloc[-1] + (steps.iloc[-1] if len(steps) > 1 else HOUR)
    if end < day + DAY:
        raise table.error(wall.index[-1], f"{day:%Y-%m-%d} ends at {end:%H:%M} already", remedy)
