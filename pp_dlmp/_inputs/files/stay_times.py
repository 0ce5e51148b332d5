"""From the arrivals and departures in a fleet's file to steps of the horizon."""

import datetime as dt
import re
from dataclasses import dataclass
from numbers import Integral, Real
from typing import NamedTuple

import pandas as pd

from ..._errors import InputError
from ..series import horizon as net_horizon
from .cells import words
from .dates import DAY, HOUR, find_dayfirst, read_times
from .file_table import Table
from .fleet_columns import spaced
from .numbers import is_number, read_numbers
from .time_columns import HOUR_WORDS, STEP_WORDS
from .zones import Zone, header_zone

_ENDS = ("arrival", "departure")


@dataclass(frozen=True)
class Horizon:
    """The starts of the steps and the end of the last. Undated ones begin at any midnight."""

    boundaries: pd.DatetimeIndex
    is_dated: bool

    def as_steps(self) -> net_horizon.Horizon:
        first, second = self.boundaries[:2]
        start = first if self.is_dated else None
        return net_horizon.Horizon(len(self.boundaries) - 1, (second - first) / HOUR, start)


class Moments(NamedTuple):
    """A horizon's boundaries, and the arrivals and departures on the same clock."""

    boundaries: pd.DatetimeIndex
    arrival: pd.Series
    departure: pd.Series
    is_dated: bool
    states_zone: bool
    is_utc: bool

    @property
    def whole_days(self) -> pd.Timedelta | None:
        """The horizon's length by the clock, if that is a number of days."""
        length = self.boundaries[-1].tz_localize(None) - self.boundaries[0].tz_localize(None)
        return None if length % DAY else length


def checked_horizon(steps: int | pd.DatetimeIndex, step_hours: float) -> Horizon:
    if not (isinstance(step_hours, Real) and 0 < step_hours <= 24 * 366):
        raise InputError(f"step_hours must be a positive number of hours, not {step_hours!r}.")
    step = (step_hours * HOUR).round("s")
    if isinstance(steps, pd.RangeIndex):  # The index of prices without dates.
        steps = len(steps)
    if isinstance(steps, Integral) and int(steps) > 0:
        return Horizon(pd.date_range(0, periods=int(steps) + 1, freq=step), is_dated=False)
    is_index = isinstance(steps, pd.DatetimeIndex)
    starts = pd.DatetimeIndex(steps if is_index else []).as_unit("ns")
    if starts.empty or not (starts.is_monotonic_increasing and starts.is_unique):
        raise InputError("steps must be a positive count or a DatetimeIndex of rising step starts.")
    end = starts[-1] + (starts[-1] - starts[-2] if len(starts) > 1 else step)
    return Horizon(starts.insert(len(starts), end), is_dated=True)


def read_stays(
    table: Table,
    columns: dict[str, int],
    horizon: Horizon,
    timezone: dt.tzinfo | None,
    dayfirst: bool | None,
) -> pd.DataFrame:
    """Each row's `arrival_step` and `departure_step`."""
    count = len(horizon.boundaries) - 1
    if is_in_steps(table, columns):
        first, last = (_read_steps(table, columns[end], count) for end in _ENDS)
        wraps = last < first
    else:
        moments = read_moments(table, columns, horizon, timezone, dayfirst)
        boundaries, (arrival, departure) = (
            moments.boundaries,
            within_horizon(table, columns, moments),
        )
        first = pd.Series(boundaries.searchsorted(arrival, side="left"), arrival.index)
        last = pd.Series(boundaries.searchsorted(departure, side="right") - 1, arrival.index)
        wraps = departure < arrival
    table.refuse(
        last - first + count * wraps <= 0,
        columns["departure"],
        "leaves the stay without a whole step",
        "Lengthen the stay, use shorter steps or delete the row",
    )
    stays = {"arrival_step": first % count, "departure_step": last.where(last > 0, count)}
    return pd.DataFrame(stays, dtype="int64")


def is_in_steps(table: Table, columns: dict[str, int]) -> bool:
    first, last = (bool(STEP_WORDS & set(words(table.headers[columns[end]]))) for end in _ENDS)
    if first != last:
        cause = "only one of arrival and departure is given in steps"
        raise table.error(table.header_row, cause, "Give both in steps or both as times")
    return first


def _read_steps(table: Table, column: int, count: int) -> pd.Series:
    steps = read_numbers(table, column)
    remedy = f"Give a whole number from 0 to {count}"
    table.refuse(~steps.isin(range(count + 1)), column, "is not a step of the horizon", remedy)
    return steps


def read_moments(
    table: Table,
    columns: dict[str, int],
    horizon: Horizon,
    timezone: dt.tzinfo | None,
    dayfirst: bool | None,
) -> Moments:
    boundaries = horizon.boundaries
    stated = header_zone(table.headers[columns["arrival"]]) or header_zone(
        spaced(table.headers[columns["arrival"]])
    )
    # A naive horizon runs on the clock of `timezone`, and an aware one on its own.
    local = boundaries.tz or timezone
    written_in = stated or timezone or local
    both = _read_times(table, columns, boundaries, dayfirst, written_in)
    dated = [times["date"].notna().all() for times in both]
    if dated[0] != dated[1]:
        cause = "only one of arrival and departure has dates"
        raise table.error(table.header_row, cause, "Give dates for both or for neither")

    states_zone = bool(stated or both[0]["offset"].notna().all())
    is_utc = stated == "UTC" or bool((both[0]["offset"] == pd.Timedelta(0)).all())
    if not dated[0]:
        clock = boundaries.tz_convert(written_in) if boundaries.tz else boundaries
        both = _on_horizon(table, columns, both, clock.tz_localize(None))
    arrival, departure = (moments_of(times, written_in, local) for times in both)
    if boundaries.tz is None:
        arrival, departure = arrival.dt.tz_localize(None), departure.dt.tz_localize(None)
    if dated[0] and not horizon.is_dated:
        boundaries += arrival.min().normalize() - boundaries[0]
    return Moments(boundaries, arrival, departure, bool(dated[0]), states_zone, is_utc)


def within_horizon(
    table: Table, columns: dict[str, int], moments: Moments
) -> tuple[pd.Series, pd.Series]:
    """Return the arrivals and departures between the horizon's ends."""
    boundaries, arrival, departure, is_dated, *_ = moments
    start, end = boundaries[0], boundaries[-1]
    if days := moments.whole_days:
        # A horizon of whole days repeats, so a night's stay may reach over either of its ends.
        later, earlier = shifted(arrival, days), shifted(departure, -days)
        arrival = arrival.mask((arrival < start) & (departure > start) & (departure < later), later)
        departure = departure.mask(
            (departure > end) & (arrival < end) & (earlier < arrival), earlier
        )
    span = f"{start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M}"
    for name, given in zip(_ENDS, (arrival, departure), strict=True):
        cause = f"is outside the horizon, {span if is_dated else f'{start:%H:%M} to {end:%H:%M}'}"
        remedy = "Correct it or lengthen the horizon"
        table.refuse(~given.between(start, end), columns[name], cause, remedy)
    return arrival, departure


def _read_times(
    table: Table,
    columns: dict[str, int],
    boundaries: pd.DatetimeIndex,
    dayfirst: bool | None,
    zone: Zone | None,
) -> list[pd.DataFrame]:
    """The date, clock and offset of the arrivals, and those of the departures."""
    if dayfirst is None:
        roles = [*_ENDS, "arrival_date", "departure_date", "date"]
        dayfirst = find_dayfirst(table, [columns[role] for role in roles if role in columns])
    both: list[pd.DataFrame] = []
    for end in _ENDS:
        column = columns[end]
        cells = table.cells[column]
        if all(map(is_number, cells)) and not any(re.match(r"\d{5}", cell) for cell in cells):
            times = _read_hours(table, column, boundaries)
        else:
            times = read_times(table, column, dayfirst, zone)
        date_column = columns.get(f"{end}_date", columns.get("date"))
        if date_column is not None and times["date"].isna().all():
            times["date"] = read_times(table, date_column, dayfirst)["date"]
            if both and f"{end}_date" not in columns:  # One date for both is the arrival's.
                times["date"] += DAY * (times["clock"] < both[0]["clock"])
        if times["clock"].isna().all():
            table.refuse(times["clock"].isna(), column, "has no time of day", "Add one")
        both.append(times.fillna({"clock": pd.Timedelta(0)}))
    return both


def _read_hours(table: Table, column: int, boundaries: pd.DatetimeIndex) -> pd.DataFrame:
    hours = read_numbers(table, column)
    if not HOUR_WORDS & set(words(table.headers[column])):
        # 7 may be a step and 7.30 half past, unless it makes no difference.
        hourly = list(boundaries.strftime("%H:%M")) == [f"{hour % 24:02}:00" for hour in range(25)]
        remedy = "Write times like 07:30, or add 'step' or 'hour' to the header"
        table.refuse((hours % 1 != 0) | (not hourly), column, "may be a step or an hour", remedy)
    table.refuse(~hours.between(0, 24), column, "is not an hour of the day", "Give 0 to 24")
    times = pd.DataFrame({"date": pd.NaT, "clock": (hours * HOUR).dt.round("min")})
    return times.assign(offset=pd.Series(dtype="timedelta64[ns]"))


def _on_horizon(
    table: Table, columns: dict[str, int], both: list[pd.DataFrame], wall: pd.DatetimeIndex
) -> list[pd.DataFrame]:
    """Date clock times within the 24 hours from the horizon's start."""
    arrival, departure = both
    if wall[-1] - wall[0] > DAY + HOUR:
        everywhere = pd.Series(True, arrival.index)
        cause = "has no date, but the horizon has several days"
        table.refuse(everywhere, columns["arrival"], cause, "Give dates and times, or steps")
    midnight = wall[0].normalize()
    opening = wall[0] - midnight
    # A departure as the horizon starts is one at its end, unless the vehicle arrives just then.
    next_day = (departure["clock"] <= opening) & (departure["clock"] != arrival["clock"])
    return [
        arrival.assign(date=midnight + DAY * (arrival["clock"] < opening)),
        departure.assign(date=midnight + DAY * next_day),
    ]


def moments_of(times: pd.DataFrame, written_in: Zone | None, local: Zone | None) -> pd.Series:
    wall = times["date"] + times["clock"]
    if local is None or written_in is None:
        return wall
    by_offset = (wall - times["offset"]).dt.tz_localize("UTC").dt.tz_convert(local)
    return by_offset.fillna(_localized(wall, written_in).dt.tz_convert(local))


def shifted(moments: pd.Series, days: pd.Timedelta) -> pd.Series:
    """The same clock times on other days."""
    return _localized(moments.dt.tz_localize(None) + days, moments.dt.tz)


def _localized(wall: pd.Series, zone: Zone | None) -> pd.Series:
    """A time that the clocks repeat is its first occurrence; one that they skip is the next."""
    return wall.dt.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
