"""Choosing the horizon from the net and the files, and laying each file over it."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from .._errors import InputError, warn
from .._inputs.series.horizon import HOUR, Horizon

_USUAL_STEPS = (1, 1 / 2, 1 / 4, 1 / 12)
_DAY_LENGTHS = (23, 24, 25)


@dataclass(frozen=True)
class Series:
    """A file's rows. `step_hours` is the shortest, or None while the rows are only counted."""

    file: Path | str
    rows: pd.DataFrame
    step_hours: float | None
    first_hour: float | None
    may_be_late: bool

    @classmethod
    def of(cls, file: Path | str, values: pd.Series | pd.DataFrame) -> Series:
        rows = values.to_frame() if isinstance(values, pd.Series) else values
        step_hours, first_hour = map(values.attrs.get, ("step_hours", "first_hour"))
        # Several offsets are read as UTC, but other files' clock times are local.
        if zone := values.attrs.get("clock_zone"):
            rows = rows.tz_convert(zone)
        elif zone is not None:
            warn(
                f"{file}: its UTC offsets change, so clock times are taken as UTC. Give --timezone."
            )
        return cls(file, rows, step_hours, first_hour, "may_be_late" in values.attrs)

    @property
    def start(self) -> pd.Timestamp | None:
        return self.rows.index[0] if isinstance(self.rows.index, pd.DatetimeIndex) else None

    @property
    def step(self) -> float:
        return self.step_hours or 1.0

    @property
    def hours(self) -> float:
        if self.start is None:
            return len(self.rows) * self.step
        return (self.rows.index[-1] - self.start) / HOUR + self.step


def choose_horizon(
    stored: Horizon | None, files: list[Series], step_hours: float | None, day: Horizon | None
) -> tuple[Horizon, list[Series]]:
    """Return the horizon, and the files with a step length each. `day` serves if nothing else."""
    dated = [series for series in files if series.start is not None]
    for series in dated[1:]:
        if series.may_be_late and not dated[0].may_be_late:
            raise InputError(
                f"{series.file}: its 24 hours run from 01:00 to midnight, unlike those of "
                f"{dated[0].file}. If the times mark the ends of the hours, head their column "
                "'hour ending', or give --stamps end after the file. Otherwise give files for the "
                "same time."
            )
    timed = [series for series in files if series.step_hours]
    span = _hours(stored) if stored else next((s.hours for s in dated + timed), None)
    files = [_with_step(series, span, step_hours, stored) for series in files]
    if stored:
        if step_hours and not np.isclose(step_hours, stored.step_hours):
            raise InputError(f"The net has steps of {stored.step_hours:g} h. Omit --step-hours.")
        starts = [series.start for series in dated if np.isclose(series.hours, _hours(stored))]
        start = stored.start or next(iter(starts), day.start if day else None)
        return replace(stored, start=start), files

    if dated:
        hours, start = dated[0].hours, dated[0].start
    elif day and (day.start or not files):
        hours, start = _hours(day), day.start
    else:
        hours, start = files[0].hours if files else step_hours or 1.0, None
    step = step_hours or min((series.step for series in files), default=1.0)
    if not np.isclose(hours / step, round(hours / step)):
        raise InputError(f"Steps of {step:g} h do not fill {hours:g} h. Give other --step-hours.")
    return Horizon(round(hours / step), step, start), files


def whole_day(date: dt.date | None, zone: dt.tzinfo | None) -> Horizon:
    if date is None:
        return Horizon(1, 24.0)
    start, end = pd.date_range(date, periods=2).tz_localize(zone, True, "shift_forward")
    return Horizon(1, (end - start) / HOUR, start)


def _hours(horizon: Horizon) -> float:
    return horizon.steps * horizon.step_hours


def _with_step(
    series: Series, span: float | None, stated: float | None, stored: Horizon | None
) -> Series:
    """Find the step length of a file that only counts its rows."""
    count = len(series.rows)
    if series.step_hours or stated:
        return replace(series, step_hours=series.step_hours or stated)
    for step in (*_USUAL_STEPS, *([stored.step_hours] if stored else [])):
        if span and np.isclose(count * step, span):
            return replace(series, step_hours=step)
    step = next((step for step in _USUAL_STEPS if count * step in _DAY_LENGTHS), 1)
    if step != 1:
        warn(
            f"{series.file}: its {count} rows are taken as one day in steps of {60 * step:g} "
            "minutes. Give --step-hours to confirm or change that."
        )
    return replace(series, step_hours=step)


def lay_over(series: Series, horizon: Horizon) -> pd.DataFrame:
    """Return the rows with times by which set_profile can fit them to the horizon."""
    if _covers_by_date(series, horizon):
        if str(series.rows.index.tz) == "UTC" and horizon.index.tz is None:
            warn(
                f"{series.file}: its times are in UTC, so those that state no zone are taken as "
                "UTC too. Give --timezone if they are local."
            )
        return series.rows
    hours, start = _hours(horizon), horizon.start or pd.Timestamp(0)
    end, step = start + (hours * HOUR).round("ms"), (series.step * HOUR).round("ms")
    times = pd.date_range(start, end, freq=step, inclusive="left")
    clock = np.asarray(times.hour + times.minute / 60)
    lead = _lead_hours(series.start, start) if series.start else None

    if np.isclose(series.hours, hours) and (lead is None or abs(lead) >= hours):
        if series.start or series.first_hour not in (None, clock[0]):
            found = series.start or f"hour {series.first_hour:g}"
            wanted = horizon.start or "midnight"
            warn(f"{series.file}: its first row, of {found}, is taken for {wanted}.")
        return series.rows.set_axis(times)
    is_daily = series.start is None or (series.start.tz is None and hours in _DAY_LENGTHS)
    if is_daily and not lead and np.isclose(series.hours, 24) and hours >= min(_DAY_LENGTHS):
        warn(f"{series.file}: its 24 h are repeated by clock time over the horizon's {hours:g} h.")
        since = (clock - (series.first_hour or 0)) % 24
        return series.rows.iloc[(since / series.step + 1e-9).astype(int)].set_axis(times)
    raise _misfit(series, horizon)


def _lead_hours(start: pd.Timestamp, other: pd.Timestamp) -> float:
    """How long before `other` a series starts. One without a zone is in the other's."""
    if start.tz is None or other.tz is None:
        start, other = start.tz_localize(None), other.tz_localize(None)
    return (other - start) / HOUR


def _covers_by_date(series: Series, horizon: Horizon) -> bool:
    if series.start is None or horizon.start is None:
        return False
    if series.start.tz is None and horizon.start.tz and (series.hours, _hours(horizon)) == (24, 23):
        return False  # it has an hour that the clocks skip
    return 0 <= _lead_hours(series.start, horizon.start) <= series.hours - _hours(horizon) + 1e-9


def _misfit(series: Series, horizon: Horizon) -> InputError:
    found, wanted = (f" from {start}" if start else "" for start in (series.start, horizon.start))
    return InputError(
        f"{series.file}: its {len(series.rows)} rows cover {series.hours:g} h{found}, but the "
        f"horizon is {_hours(horizon):g} h{wanted}, as the net or the first file sets it. "
        "Give files for the same time, or pick a --day that they all hold."
    )
