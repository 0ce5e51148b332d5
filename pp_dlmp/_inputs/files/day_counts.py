"""Times of day that a file gives as numbered hours or periods."""

import pandas as pd

from ..._errors import Advice
from .cells import words
from .dates import DAY, HOUR
from .file_table import Table
from .numbers import read_numbers
from .time_columns import HOUR_WORDS, STEPS_AN_HOUR, marks_ends
from .zones import Zone

CLOCK_CHANGE = Advice("If the clocks change on that day, give {timezone=}")


def with_counted_clocks(
    table: Table, counters: list[int], times: pd.DataFrame, zone: Zone | None
) -> pd.DataFrame:
    """Complete plain dates from the first of the counters, and from any that parts its hours."""
    clocks, ends = _counted_clocks(table, counters[0], times["date"], zone)
    if pd.DataFrame({"date": times["date"], "clock": clocks}).duplicated().mean() >= 0.4:
        parts = (_part_of_hour(table, column) for column in counters[1:])
        clocks += next((part for part in parts if part is not None), pd.Timedelta(0))
    times = times.assign(clock=clocks)
    if zone is None:
        table.refuse(clocks >= DAY, counters[0], "is past the day's end", CLOCK_CHANGE)
        return times
    # A count that ends at 23 or 25 hours runs on through the clock change.
    midnights = times["date"].dt.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    at_midnight = times["date"] - midnights.dt.tz_convert(None)
    return times.assign(offset=at_midnight.where(ends != DAY))


def _part_of_hour(table: Table, column: int) -> pd.Series | None:
    """The time within the hour, from intervals 1 to 4 or from minutes 0, 15, 30 and 45."""
    counts = read_numbers(table, column)
    found = sorted(set(counts))
    if len(found) in STEPS_AN_HOUR[1:]:
        for rise in 1, 60 // len(found):
            if found[0] in (0, rise) and found == [found[0] + n * rise for n in range(len(found))]:
                return (counts - found[0]) / rise * HOUR / len(found)
    return None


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
    if not any(totals.max() / parts in (23, 24, 25) for parts in STEPS_AN_HOUR):
        cause = f"column {table.label(column)} does not count the steps of a whole day"
        raise table.error(None, cause, "Give times of day such as 14:15 instead")
    parts = totals.map(lambda total: next(n for n in STEPS_AN_HOUR if total <= 25 * n)).cummax()
    return counts * HOUR / parts, totals * HOUR / parts


def _has_23_hours(date: pd.Timestamp, zone: Zone | None) -> bool:
    start, end = pd.date_range(date, periods=2).tz_localize(zone, "NaT", "shift_forward")
    return end - start == DAY - HOUR
