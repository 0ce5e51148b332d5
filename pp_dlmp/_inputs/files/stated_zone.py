"""The zone of a file's times, wherever the file states it."""

import datetime as dt

import pandas as pd

from ..._errors import Advice, warn
from .cells import fold, words
from .dates import durations
from .file_table import Table
from .notes import noted_zones, notes_on_times
from .publishers import publisher_of
from .time_columns import TimeColumns, marks_ends
from .zones import Zone, header_zone, offset_seconds, zones_in_words


def written_zone(table: Table, keys: TimeColumns, timezone: dt.tzinfo | None) -> Zone | None:
    """By a header, a column of zones, a note or the publisher's custom, in that order."""
    columns, publisher = keys.dates[:1] + keys.clocks[:1], publisher_of(table)
    if stated := next(filter(None, (header_zone(table.headers[c]) for c in columns)), None):
        return stated
    names = {cell for column in keys.zones for cell in table.cells[column].unique() if "/" in cell}
    zones = set(filter(None, map(header_zone, names))) or noted_zones(table, columns)
    if len(zones) > 1 and timezone is None:
        cause = f"the file names several time zones: {', '.join(sorted(map(str, zones)))}"
        raise table.error(None, cause, Advice("Give that of its times as {timezone=}"))
    if len(zones) == 1:
        return zones.pop()
    if _stands_beside_local_time(table, keys):
        return "UTC"
    spelled = {zone for _, zone, is_stated in _spelled_zones(table, keys, timezone) if is_stated}
    if len(spelled) == 1:
        return spelled.pop()
    return publisher.zone or (publisher.market_zone if timezone else None)


def _spelled_zones(
    table: Table, keys: TimeColumns, timezone: dt.tzinfo | None
) -> list[tuple[str, dt.tzinfo, bool]]:
    """Without a `timezone`, times whose zone is only named in words stay as they are written."""
    headers = [table.headers[column] for column in keys.dates[:1] + keys.clocks[:1]]
    texts = [*headers, *(table.cells[column].iloc[0] for column in keys.zones)]
    if timezone is None:
        return []
    found = [
        named for text in texts + notes_on_times(table) for named in zones_in_words(text, timezone)
    ]
    # 'EST/EDT' is the region's clock time.
    return found if len({str(zone) for _, zone, _ in found}) == 1 else []


def warn_of_other_zone(
    table: Table, keys: TimeColumns, times: pd.DataFrame, timezone: dt.tzinfo | None
) -> None:
    """A bare 'EST' is often written for the region's clock time, so it is not relied on."""
    for name, zone, _ in _spelled_zones(table, keys, timezone)[:1]:
        noons = pd.DatetimeIndex(times["date"].dropna().unique()) + pd.Timedelta(hours=12)
        if (noons.tz_localize(zone) != noons.tz_localize(timezone)).any():
            offset = zone.utcoffset(None)
            other = zone if offset is None else f"Etc/GMT{-offset / dt.timedelta(hours=1):+g}"
            warn(
                f"{table.source}: the file mentions {name!r}, but its times are taken to be in "
                f"{timezone}. " + Advice(f"Give {{timezone='{other}'}} if they are in that zone.")
            )


def _stands_beside_local_time(table: Table, keys: TimeColumns) -> bool:
    """Of 'time' and a 'local time' that differs from it, the first is UTC."""
    if len(keys.dates) != 2 or any(marks_ends(table.headers[column]) for column in keys.dates):
        return False
    first_words, other = (words(table.headers[column]) for column in keys.dates)
    first, second = (table.cells[column] for column in keys.dates)
    is_pair = "local" in other and [word for word in other if word != "local"] == first_words
    return is_pair and (first.map(len) == second.map(len)).all() and (first != second).any()


def column_offsets(table: Table, keys: TimeColumns) -> pd.Series | None:
    """The offsets from UTC in a column of zones, if it has such as 'CEST' or '+02:00'."""
    for column in keys.zones:
        cells = table.cells[column]
        seconds = {cell: offset_seconds(fold(cell)) for cell in cells.unique()}
        if None not in seconds.values():
            return durations(cells.map(seconds))
    return None
