"""Whether a file's times mark the ends of its steps, and how long those steps are."""

import datetime as dt

import pandas as pd

from .dates import DAY, HOUR, is_range
from .file_table import Table
from .notes import notes_say_ends
from .publishers import publisher_of
from .time_columns import SETTLED_STEPS, TimeColumns, marks_ends, marks_starts
from .zones import Zone

_MIDNIGHT = pd.Timedelta(0)


def with_closing_midnights(times: pd.DataFrame) -> pd.DataFrame:
    """Where each date runs from just after midnight to 00:00, that is its 24:00."""
    clocks, dates = times["clock"], times["date"]
    at_midnight = clocks == _MIDNIGHT
    closing = at_midnight & (clocks.shift() >= DAY - HOUR) & (dates == dates.shift())
    if not closing.equals(at_midnight) or not clocks.iloc[0] == clocks[~closing].min() <= HOUR:
        return times
    return times.assign(clock=clocks.mask(closing, DAY))


def says_ends(table: Table, keys: TimeColumns) -> bool:
    """Whether a header, a note or the publisher's custom says so."""
    if marks_ends(table.headers[(keys.clocks or keys.dates)[0]]):
        return True
    is_counted = not keys.clocks and any(table.headers[column] for column in keys.counters)
    is_noted = publisher_of(table).marks_ends or notes_say_ends(table)
    return is_noted and not is_counted and not says_starts(table, keys)


def says_starts(table: Table, keys: TimeColumns) -> bool:
    column, *others = keys.clocks or keys.dates
    has_own_ends = any(marks_ends(table.headers[other]) for other in others)
    is_start = marks_starts(table.headers[column]) or is_range(table.cells[column].iloc[0])
    return has_own_ends or is_start


def runs_to_24(times: pd.DataFrame) -> bool:
    return times["clock"].max() == DAY and times["clock"].min() > _MIDNIGHT


def runs_to_midnight(times: pd.DataFrame, zone: Zone | None, timezone: dt.tzinfo | None) -> bool:
    """Whether the times run from one step after a midnight to a later midnight."""
    wall = (times["date"] + times["clock"]).dropna().drop_duplicates().sort_values()
    if len(wall) < 3:
        return False
    first, last, step = wall.iloc[0], wall.iloc[-1], wall.iloc[1] - wall.iloc[0]
    if step > HOUR or first - first.normalize() != step or last != last.normalize():
        return False
    offset = times["offset"].loc[wall.index[0]]
    written_in = zone if pd.isna(offset) else dt.timezone(offset.to_pytimedelta())
    if timezone is None or written_in is None:
        return True
    # Whole days of the user's zone begin at 01:00 in the zone east of it.
    local = first.tz_localize(written_in, True, "shift_forward").tz_convert(timezone)
    return (local.hour, local.minute) != (0, 0)


def step_lengths(ends: pd.Series) -> pd.Series:
    """The usual length, or each part's own where a long file changes to shorter steps."""
    lengths = ends.diff().bfill()
    usual = lengths[lengths > _MIDNIGHT].mode()
    runs = lengths.groupby((lengths != lengths.shift()).cumsum()).transform("size")
    return lengths.where(runs >= SETTLED_STEPS, usual.iloc[0] if len(usual) else _MIDNIGHT)


def ends_on_own_clock(times: pd.DataFrame, zone: Zone | None) -> pd.Timedelta | None:
    """The step length, if each end is written as the clock of its own step would show it.

    'Hour ending 02:00' comes twice where the clocks go back at 02:00, though they show it once.
    """
    if zone is None or times["offset"].notna().any():
        return None
    ends = times["date"] + times["clock"].fillna(_MIDNIGHT)

    def flaws(wall: pd.Series) -> int:
        moments = wall.dt.tz_localize(zone, ~wall.duplicated().to_numpy(), "NaT")
        return int((moments.isna() | moments.duplicated()).sum())

    step = step_lengths(ends.sort_values()).min()
    return step if flaws(ends - step) < flaws(ends) else None
