"""The zone of a file's times, wherever the file states it."""

import datetime as dt

import pandas as pd

from ..._errors import Advice
from .cells import fold, words
from .file_table import Table
from .notes import noted_zones
from .publishers import publisher_of
from .time_columns import TimeColumns, marks_ends
from .zones import Zone, header_zone, offset_seconds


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
    return publisher.zone or (publisher.market_zone if timezone else None)


def _stands_beside_local_time(table: Table, keys: TimeColumns) -> bool:
    """Of 'time' and a 'local time' that differs from it, the first is UTC."""
    if len(keys.dates) != 2 or any(marks_ends(table.headers[column]) for column in keys.dates):
        return False
    own, other = (words(table.headers[column]) for column in keys.dates)
    first, second = (table.cells[column] for column in keys.dates)
    is_pair = "local" in other and [word for word in other if word != "local"] == own
    return is_pair and (first.str.len() == second.str.len()).all() and (first != second).any()


def column_offsets(table: Table, keys: TimeColumns) -> pd.Series | None:
    """The offsets from UTC in a column of zones, if it has such as 'CEST' or '+02:00'."""
    for column in keys.zones:
        cells = table.cells[column]
        seconds = {cell: offset_seconds(fold(cell)) for cell in cells.unique()}
        if None not in seconds.values():
            return pd.to_timedelta(cells.map(seconds), unit="s")
    return None
