"""From a log's times of plugging in and out to steps of the horizon, and shares of steps."""

import datetime as dt
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._errors import Advice, InputError, warn
from ..market.fleets import SHARES
from ..tables.findings import counted, listing
from .cells import is_missing, words
from .file_table import Table
from .fleet_columns import NAMES
from .numbers import read_numbers
from .stay_times import Horizon, Moments, is_in_steps, read_moments, shifted, within_horizon

_ENDS = ("arrival", "departure")


class NoSessions(InputError):
    """A log has none in the horizon."""


def read_sessions(
    table: Table,
    columns: dict[str, int],
    horizon: Horizon,
    timezone: dt.tzinfo | None,
    dayfirst: bool | None,
) -> pd.DataFrame:
    """Return the horizon's sessions, with the share of each one's energy that is `inside` it."""
    count, inside = len(horizon.boundaries) - 1, pd.Series(1.0, table.cells.index)
    if is_in_steps(table, columns):
        first, last = (read_numbers(table, columns[end]) for end in _ENDS)
        for end, steps in zip(_ENDS, (first, last), strict=True):
            wrong = ~steps.between(0, count)
            table.refuse(wrong, columns[end], "is not in the horizon", f"Give 0 to {count}")
    else:
        moments = read_moments(_with_an_end(table, columns), columns, horizon, timezone, dayfirst)
        if timezone is None:
            _warn_of_zones(table, moments)
        if moments.is_dated:
            arrival, departure, inside = _of_the_horizon(table, columns, moments)
        else:
            arrival, departure = within_horizon(table, columns, moments)
        is_open = table.cells.loc[arrival.index, columns["departure"]].map(is_missing)
        table.refuse(is_open, columns["departure"], "is a gap", "Fill it in or delete the row")
        first, last = (_in_steps(moments.boundaries, moment) for moment in (arrival, departure))
    is_whole = (first == 0) & (last == count)
    first, last = first % count, last.where((last > 0) | (first == 0), count)
    # One that lies within a step has no whole step before or after it.
    is_within = (np.floor(first) == np.floor(last)) & (first <= last) & ~is_whole
    arrival_step = np.ceil(first).mask(is_within, np.floor(first))
    shares = (arrival_step - first).clip(lower=0), (last % 1).mask(is_within, last - first)
    steps = {"arrival_step": arrival_step.astype(int), "departure_step": last.astype(int)}
    return pd.DataFrame(steps | dict(zip(SHARES, shares, strict=True)) | {"inside": inside})


def _warn_of_zones(table: Table, moments: Moments) -> None:
    zones = [
        at for at, header in table.headers.items() if {"zone", "timezone"} & set(words(header))
    ]
    if moments.boundaries.tz is None and moments.is_utc:
        lead = f"{table.source}: its times are in UTC, and are taken as the horizon's clock times. "
        warn(lead + Advice("Give {timezone=} if the horizon is in local time."))
    elif zones and moments.boundaries.tz is not None and not moments.states_zone:
        lead = f"{table.source}: column {table.label(zones[0])} is not read, so the times are in "
        warn(lead + Advice("the horizon's zone. Give {timezone=} if they are in another."))


def _with_an_end(table: Table, columns: dict[str, int]) -> Table:
    """A long log has sessions that never ended. They do no harm on other days."""
    cells = table.cells.copy()
    for part in ("", "_date"):
        if {f"arrival{part}", f"departure{part}"} <= set(columns):
            start, end = (columns[f"{prefix}{part}"] for prefix in _ENDS)
            if (is_open := cells[end].map(is_missing)).any():
                cells[end] = (
                    cells[end].astype(object).mask(is_open, cells[start][is_open].astype(object))
                )
    return replace(table, cells=cells)


def _of_the_horizon(
    table: Table, columns: dict[str, int], moments: Moments
) -> tuple[pd.Series, pd.Series, pd.Series]:
    """Whole days repeat, so the last night wraps round and stands in for the night before."""
    boundaries, arrival, departure, *_ = moments
    start, end, days = boundaries[0], boundaries[-1], moments.whole_days
    span = f"the horizon, {start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M}"
    is_kept = (arrival < end) & ((arrival >= start) | ((departure > start) & (days is None)))
    if not is_kept.any():
        cause = f"no session begins in {span}; the log runs from {arrival.min()} to {arrival.max()}"
        raise NoSessions(f"{table.source}: {cause}. Clear a day of the log, or shift its dates.")
    if not is_kept.all():
        rows, name = is_kept.index[~is_kept], next((n for n in NAMES if n in columns), None)
        starts = arrival[rows].iloc[:4].dt.strftime("%Y-%m-%d %H:%M")
        if name is not None:
            starts = table.cells.loc[starts.index, columns[name]].astype(str) + " at " + starts
        warn(
            f"{table.source}: left out {counted(len(rows), 'session')} that did not begin in "
            f"{span} (row {listing(rows, 3)}): {', '.join(starts)}{' and more' * (len(rows) > 4)}."
        )
    arrival, departure = arrival[is_kept], departure[is_kept]
    backwards, remedy = departure < arrival, "Correct it or delete the row"
    table.refuse(backwards, columns["departure"], "is before the session's start", remedy)
    wraps = (departure > end) & (days is not None)
    if days is not None:
        wrapped = shifted(departure, -days)
        wraps &= wrapped < arrival
    first, last = arrival.clip(lower=start), departure.clip(upper=end)
    inside = ((last - first) / (departure - arrival)).fillna(1.0).mask(wraps, 1.0)
    if (inside < 1).any():
        warn(
            f"{table.source}, row {listing(inside.index[inside < 1])}: the session reaches beyond "
            f"{span}, so its energy is cut in proportion to its time."
        )
    return first, last.mask(wraps, wrapped) if wraps.any() else last, inside


def _in_steps(boundaries: pd.DatetimeIndex, moments: pd.Series) -> pd.Series:
    edges, seconds = (
        (times - boundaries[0]) / pd.Timedelta("1s") for times in (boundaries, moments)
    )
    return pd.Series(np.interp(seconds, edges, np.arange(len(edges))).round(9), moments.index)
