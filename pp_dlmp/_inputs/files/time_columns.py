"""Which columns of a series tell the time."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field

from .cells import fold, is_missing, words
from .dates import time_kind
from .file_table import Table
from .numbers import is_number
from .zones import Zone, header_zone

HOUR_WORDS = {"hour", "hours", "hr", "h", "he", "stunde", "hora", "heure"}
STEP_WORDS = {"step", "timestep", "period", "slot", "position", "schritt", "zeitschritt"}
_COUNT_WORDS = {"t", "nr", "no", "index", "interval", "quarter", "viertelstunde", "unnamed"}
_TIME_WORDS = {"time", "date", "datetime", "timestamp", "mtu", "snapshot", "start", "minute"}
_TIME_WORDS |= {"epoch", "unix", "zeit", "uhrzeit", "datum", "zeitstempel"}
_END_WORDS = {"end", "ending", "he", "to", "until", "ende", "bis"}
_KEY_WORDS = HOUR_WORDS | STEP_WORDS | _COUNT_WORDS | _TIME_WORDS
_FILLERS = {"of", "day", "in", "utc", "cet", "cest", "local", "delivery", "settlement", "stamp"}
_FILLERS |= {"s", "ms", "min", "number", "beginning"}
_SMARD = re.compile(
    r"(datum von;datum bis|datum;anfang;ende);"
    r"|(start date;end date|date;start;end|date;time of day|datum;uhrzeit);[^;]+\[€/mwh\]"
)


@dataclass
class TimeColumns:
    """Columns with a date (and perhaps a time), with a time of day alone, and with a count."""

    dates: list[int] = field(default_factory=list)
    clocks: list[int] = field(default_factory=list)
    counters: list[int] = field(default_factory=list)

    def __contains__(self, column: int) -> bool:
        return column in self.dates + self.clocks + self.counters


def find_time_columns(table: Table, taken: Collection[int] = ()) -> TimeColumns:
    """Sort out the time columns, in each kind the most telling one first."""

    def rank(column: int) -> tuple[bool, ...]:
        header = table.headers[column]
        return marks_ends(header), not header_zone(header), not HOUR_WORDS & set(words(header))

    found = TimeColumns()
    kinds = {"date": found.dates, "clock": found.clocks, "counter": found.counters}
    for column in sorted(table.headers, key=rank):
        if column not in taken and (kind := _kind(table, column)):
            kinds[kind].append(column)
    return found


def marks_ends(header: str) -> bool:
    named = set(words(header))
    return bool(named & _END_WORDS) and not named & {"from", "start", "von"}


def written_zone(table: Table, columns: list[int]) -> Zone | None:
    """The zone that the file states for these columns. SMARD states none and means Berlin."""
    stated = next(filter(None, (header_zone(table.headers[column]) for column in columns)), None)
    is_smard = _SMARD.match(fold(";".join(table.headers.values())))
    return stated or ("Europe/Berlin" if is_smard else None)


def _kind(table: Table, column: int) -> str | None:
    sample = [cell for cell in table.cells[column].iloc[:25] if not is_missing(cell)]
    if not sample:
        return None
    kinds = [kind for kind in map(time_kind, sample) if kind]
    if 2 * len(kinds) >= len(sample):
        return "date" if "date" in kinds else "clock"
    # Times that cannot be read count too: they are to be reported, not passed over.
    if all(re.search(r"\d:\d\d", cell) for cell in sample):
        return "date"
    header = table.headers[column]
    named = set(words(header))
    if named & _KEY_WORDS and named <= _KEY_WORDS | _END_WORDS | _FILLERS:
        counts = is_number(sample[0]) and not re.match(r"\d{5}", sample[0])
        return "date" if named & _TIME_WORDS and not counts else "counter"
    if header in ("", "#") and column == min(table.headers) < max(table.headers):
        return "counter" if table.header_row or sample[:2] in (["0", "1"], ["1", "2"]) else None
    return None
