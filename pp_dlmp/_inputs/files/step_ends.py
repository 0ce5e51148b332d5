"""Whether a file's times mark the ends of its steps, and how long those steps are."""

import datetime as dt

import pandas as pd

from .dates import DAY, HOUR, is_range
from .file_table import Table
from .notes import notes_say_ends
from .publishers import publisher_of
from .time_columns import SETTLED_STEPS, TimeColumns, marks_ends, marks_starts
from .zones import Zone

_MIDNIGHT, _SECOND = pd.Timedelta(0), pd.Timedelta(seconds=1)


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
    return any(all(signs) for signs in _signs_of_ends(times, zone, timezone)[:1])


def may_be_ends(
    times: pd.DataFrame, count: int, zone: Zone | None, timezone: dt.tzinfo | None
) -> bool:
    """Whether `count` rows begin one step after a midnight, or many of them stop at one."""
    signs = _signs_of_ends(times, zone, timezone)
    return any(opens or (closes and count >= SETTLED_STEPS) for opens, closes in signs)


def _signs_of_ends(
    times: pd.DataFrame, zone: Zone | None, timezone: dt.tzinfo | None
) -> list[tuple[bool, bool]]:
    """Whether the first time is a step after midnight, and whether the last is a midnight.

    The answer for the times as written comes first, and then that for the user's zone.
    """
    wall = (times["date"] + times["clock"]).dropna().drop_duplicates().sort_values()
    if len(wall) < 3 or (step := wall.iloc[1] - wall.iloc[0]) > HOUR:
        return []

    def local(at: int) -> pd.Timestamp:
        offset = times["offset"].loc[wall.index[at]]
        written_in = zone if pd.isna(offset) else dt.timezone(offset.to_pytimedelta())
        if timezone is None or written_in is None:
            return wall.iloc[at]
        moment = wall.iloc[at].tz_localize(written_in, True, "shift_forward")
        return moment.tz_convert(timezone).tz_localize(None)

    spans = (wall.iloc[0], wall.iloc[-1]), (local(0), local(-1))
    # Whole days of the user's zone begin at 01:00 in the zone east of it.
    if any(first == first.normalize() for first, _ in spans):
        return []
    return [(first - first.normalize() == step, last == last.normalize()) for first, last in spans]


def step_lengths(ends: pd.Series) -> pd.Series:
    """The usual length, or each part's own where a long file changes to shorter steps."""
    lengths = ends.diff().bfill()
    if lengths.min() == lengths.max():
        return lengths
    usual = lengths[lengths > _MIDNIGHT].mode()
    runs = lengths.groupby((lengths != lengths.shift()).cumsum()).transform("size")
    return lengths.where(runs >= SETTLED_STEPS, usual.iloc[0] if len(usual) else _MIDNIGHT)


def with_ends_on_own_clock(moments: pd.Series, wall: pd.Series, zone: Zone) -> pd.Series:
    """Place the ends that are written as the clock of their own step would show them.

    'Hour ending 02:00' comes twice where the clocks go back at 02:00, though they show it once.
    A file may write one of its clock changes in this way and the other not.
    """
    on_the_hour = moments[wall.dt.minute == 0]
    unclear = wall[on_the_hour.index[on_the_hour.isna() | on_the_hour.duplicated(keep="last")]]
    before = (unclear - _SECOND).dt.tz_localize(zone, ambiguous=True, nonexistent="NaT")
    shifted = before.dt.tz_convert("UTC").dropna() + _SECOND
    shifted = shifted[~shifted.isin(moments[moments.isin(shifted)])]
    return moments.mask(moments.index.isin(shifted.index), shifted) if len(shifted) else moments
