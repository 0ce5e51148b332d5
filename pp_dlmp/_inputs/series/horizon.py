"""The market's steps in time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import InputError, warn
from ..._types import Array, Net
from ..tables.cells import BID_TABLE, FLEET_TABLE, PROFILE_TABLE, read_table, write_table
from ..tables.findings import input_error

TABLE = "dlmp_horizon"
HOUR = pd.Timedelta(hours=1)
READ_FOR = "read_for"  # in a table's attrs, the `timing` by which its times became steps


@dataclass(frozen=True)
class Horizon:
    steps: int = 1
    step_hours: float = 1.0
    start: pd.Timestamp | None = None
    first_step: int = 0  # in the horizon that this is a part of, which says where its days end

    @property
    def index(self) -> pd.Index:
        if self.start is None:
            return pd.RangeIndex(self.steps, name="step")
        return pd.date_range(self.start, periods=self.steps, freq=self.step_length, name="time")

    @property
    def hours(self) -> float:
        return self.steps * self.step_hours

    @property
    def step_length(self) -> pd.Timedelta:
        return (self.step_hours * HOUR).round("ms")

    @cached_property
    def days(self) -> Array:
        """Number each step's day: by the calendar if there is one, or else every 24 hours."""
        if self.start is None:
            hours = (self.first_step + np.arange(self.steps)) * self.step_hours
            return pd.factorize((hours / 24 + 1e-9).astype(int))[0]
        return pd.factorize(self.index.date)[0]

    @property
    def day_hours(self) -> Array:
        """Return the length of each step's day, which is not 24 hours when clocks change."""
        if self.start is None or self.start.tz is None:
            return np.full(self.steps, 24.0)
        midnight = self.index.tz_localize(None).normalize()
        start, end = (
            day.tz_localize(self.start.tz, np.ones(self.steps, bool), "shift_forward")
            for day in (midnight, midnight + 24 * HOUR)
        )
        return np.asarray((end - start) / HOUR)

    def part(self, start: int, stop: int) -> Horizon:
        first = None if self.start is None else self.start + start * self.step_length
        return Horizon(stop - start, self.step_hours, first, self.first_step + start)

    def change_from(self, old: Horizon) -> str:
        """Say why a step's number no longer means the time that it did, or return ""."""
        if old.start is not None and self.start is not None and str(old.start) != str(self.start):
            return f"The horizon no longer starts at {old.start}"
        if old.steps == self.steps > 1 and not np.isclose(old.step_hours, self.step_hours):
            return f"The steps now last {self.step_hours:g} h in place of {old.step_hours:g} h"
        return ""

    def clock(self, step: int) -> str:
        """Say when a step starts. A horizon without dates begins at midnight."""
        since = step * self.step_length
        if self.start is not None:
            return f"{self.start + since:%Y-%m-%d %H:%M}"
        day = f"day {since.days + 1}, " * (self.hours > 24)
        is_end = since == 24 * HOUR and not day
        return "24:00" if is_end else f"{day}{pd.Timestamp(0) + since:%H:%M}"

    @property
    def timing(self) -> str:
        """Say what turns a time of day into a step's number."""
        return f"steps of {self.step_hours:g} h from {self.start or pd.Timestamp(0):%H:%M}"

    def position(self, step: Any) -> int:
        """Find a step that is given by its number or its time."""
        if isinstance(step, Integral):
            if -self.steps <= int(step) < self.steps:
                return int(step) % self.steps
        elif self.start is not None:
            try:
                time = pd.Timestamp(step)
                return self.index.get_loc(time if time.tz else time.tz_localize(self.start.tz))
            except Exception:  # pandas and each time-zone library have their own errors
                pass
        times = "" if self.start is None else f", or a step's time from {self.start} on"
        raise InputError(f"There is no step {step!r}. Give 0 to {self.steps - 1}{times}.")

    def as_row(self) -> dict[str, Any]:
        """Spell the horizon in plain values: file formats lose timestamps and their zones."""
        start = self.start
        return {
            "steps": self.steps,
            "step_hours": self.step_hours,
            "start": "none" if start is None else start.isoformat(),
            "zone": "none" if start is None else _zone_name(start),
        }

    @classmethod
    def from_row(cls, row: Any) -> Horizon:
        start = None if row["start"] == "none" else pd.Timestamp(row["start"])
        if start is not None and row["zone"] != "none":
            start = start.tz_convert(row["zone"])
        return cls(int(row["steps"]), float(row["step_hours"]), start)


def _zone_name(time: pd.Timestamp) -> str:
    dateutil_file = getattr(time.tz, "_filename", "").split("zoneinfo/")[-1]
    for name in (dateutil_file, str(time.tz)):
        try:
            if name and time.tz_convert(name).utcoffset() == time.utcoffset():
                return name
        except (KeyError, TypeError, ValueError):
            continue
    return "none"  # no zone, or a fixed offset, which the ISO text carries


def set_horizon(net: Net, steps: int | pd.DatetimeIndex, step_hours: float = 1.0) -> None:
    """Set the time steps that the market clears.

    Without this call, a net has one step of an hour. Call it before you set profiles or fleets,
    since those are stored by step and not by time.

    A second call keeps profiles and fleets by step number, and warns if their times change.

    Args:
        net: The pandapower net, which is changed in place.
        steps: The number of steps, or a DatetimeIndex of their evenly spaced start times.
        step_hours: The length of a step in hours. A DatetimeIndex of several times gives the length
            itself.

    Example:
        >>> set_horizon(net, 96, step_hours=0.25)  # doctest: +SKIP
    """
    if not (isinstance(step_hours, Real) and 0 < step_hours < np.inf):
        remedy = "Give the step length as a positive number of hours"
        raise input_error("horizon", "step_hours", [], f"is {step_hours!r}", remedy)
    if isinstance(steps, pd.DatetimeIndex) and len(steps):
        horizon = Horizon(len(steps), _spacing_hours(steps, float(step_hours)), steps[0])
    elif isinstance(steps, Integral) and int(steps) > 0:
        horizon = Horizon(int(steps), float(step_hours))
    else:
        remedy = "Give a positive whole number or a DatetimeIndex"
        raise input_error("horizon", "steps", [], f"is {steps!r:.60}", remedy)
    stored = read_table(net, TABLE)
    change = "" if stored is None else horizon.change_from(Horizon.from_row(stored.iloc[0]))
    by_step = PROFILE_TABLE, FLEET_TABLE, BID_TABLE
    if change and any(read_table(net, name) is not None for name in by_step):
        warn(
            f"{change}, but profiles keep their order and fleets and bids their step numbers, so "
            "they may now fall at other times. Set them again."
        )
    write_horizon(net, horizon)


def _spacing_hours(times: pd.DatetimeIndex, stated: float) -> float:
    if len(times) == 1:
        return stated
    gaps = np.asarray((times[1:] - times[:-1]) / HOUR)
    usual = float(np.median(gaps))
    uneven = (gaps != usual) | (gaps <= 0)
    if uneven.any():
        problem = f"the times are not evenly spaced after {times[uneven.argmax()]}"
        remedy = "Sort them, fill the gap, and give a time zone on a day when clocks change"
        raise input_error("horizon", "steps", [], problem, remedy)
    if stated != 1.0 and not np.isclose(stated, usual):
        problem = f"is {stated:g}, but the times are {usual:g} h apart"
        raise input_error("horizon", "step_hours", [], problem, "Leave step_hours out")
    return usual


def write_horizon(net: Net, horizon: Horizon) -> None:
    write_table(net, TABLE, pd.DataFrame([horizon.as_row()]))


def read_horizon(net: Net) -> Horizon:
    table = read_table(net, TABLE)
    if table is None:
        return Horizon()
    if len(table) > 1 and len(table.round(12).drop_duplicates()) > 1:
        problem = "the merged nets had different horizons"
        raise input_error(TABLE, "", [], problem, "Call set_horizon on the merged net")
    return Horizon.from_row(table.iloc[0])


def other_timing(net: Net, table: pd.DataFrame, reader: str) -> tuple[str, str] | None:
    """Return the problem and its remedy, if a table's steps were counted for another horizon."""
    timing = read_horizon(net).timing
    if (read := table.attrs.get(READ_FOR, timing)) == timing or read_table(net, TABLE) is None:
        return None
    problem = f"was read for {read}, but the net has {timing}, so the times would be wrong"
    return problem, f"Give {reader} the horizon's times as steps, or else its step_hours"
