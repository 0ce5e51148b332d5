"""Dates and times of day in their usual spellings."""

import datetime as dt
import re
from collections.abc import Iterable
from contextlib import suppress
from functools import cache, lru_cache
from itertools import pairwise

import numpy as np
import pandas as pd
from dateutil import parser

from ..._errors import Advice
from ..._types import Array
from .cells import PLAIN_NUMBER, fold, is_value
from .file_table import Table
from .numbers import is_number, read_numbers
from .packed_texts import each_text
from .zones import OFFSET, Zone, offset_seconds

DAY, HOUR = pd.Timedelta(days=1), pd.Timedelta(hours=1)

# Split here so that dateutil sees each date once, not each of a year's 35,040 rows.
_TIME = re.compile(
    r"(?P<date>.*?)(?:(?:^|[ ,_]+|(?<=\d)t)(?P<hour>\d\d?)(?=[:h]| ?[ap]\.?m| uhr| ?- ?\d\d?$)"
    r"(?:[:h](?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:\.\d+)?))?)?"
    rf" ?(?:(?P<half>[ap])\.?m\.?|uhr|h)? ?\(?(?P<zone>(?!-){OFFSET}|z|[a-z]{{3,4}})?\)?"
    r"(?P<tail> ?(?:-|to |bis ).+)?)?"
)
# JavaScript adds the name of the zone to its offset.
_ZONE_NAME = re.compile(r"(?<=[+-]\d{4}) \(.+\)$")
_COMPACT = re.compile(r"(\d{8})[:t ](\d\d)(\d\d)")
_DAY_AND_MONTH = re.compile(r"(?:[a-z]+\W+)?(\d\d?)([./-]) ?(\d\d?)\2 ?(?:\d\d){1,2}")
_BEFORE_CLOCK = re.compile(r"[ T](?<=\d\d.)(?=\d\d?:)")
_ROWS_AT_ONCE = 100_000
_SPELL_IT = Advice("Write it like 2025-03-30 14:00, or name another {time_column=}")
_EXCEL_EPOCH = pd.Timestamp("1899-12-30")


def _split(cell: str) -> re.Match[str] | None:
    compact = _COMPACT.fullmatch(text := _ZONE_NAME.sub("", fold(cell)))
    return _TIME.fullmatch(compact.expand(r"\1 \2:\3") if compact else text)


def is_range(cell: str) -> bool:
    """Whether this is like 08:00 - 09:00. A time with an offset such as -05:00 is not."""
    parts = _split(cell)
    tail = parts["tail"] if parts else None
    return bool(parts and tail and not (parts["date"] and re.fullmatch(r"-\d\d:?\d*", tail)))


def time_kind(cell: str) -> str | None:
    """'date' for a date with or without a time, 'clock' for a time of day alone."""
    parts = None if PLAIN_NUMBER.fullmatch(cell) else _split(cell)
    if not parts or not is_value(_ZONE_NAME.sub("", cell)) or is_number(cell):
        return None
    if parts["date"]:
        return "date" if _date(parts["date"], None) else None
    return "clock"


def parse_day(day: object, dayfirst: bool | None) -> pd.Timestamp | None:
    """The midnight of a day that the user names. None unless it is one certain date."""
    text = fold(str(day))
    parts = _TIME.fullmatch(text)
    orders = [dayfirst] if dayfirst is not None else [True] if "." in text else [True, False]
    dates = {_date(parts["date"], order) for order in orders if parts} - {None}
    return pd.Timestamp(dates.pop()) if len(dates) == 1 else None


def find_dayfirst(table: Table, columns: list[int], *, usual: bool | None = None) -> bool:
    """Whether the dates have the day before the month: as they tell, or else as is `usual`."""

    def date_of(cell: str) -> str:
        return match[0] if (match := _DAY_AND_MONTH.match(fold(cell))) else ""

    hours = {
        cell.partition(":")[0] for column in columns for cell in each_text(table.cells[column])
    }
    spelled = set(map(date_of, hours)) - {""}
    readings = {order: {text: _date(text, order) for text in spelled} for order in (True, False)}
    dates = {order: set(filter(None, reading.values())) for order, reading in readings.items()}
    if len(dates[True]) != len(dates[False]):
        return len(dates[True]) > len(dates[False])
    doubtful = {t for t in spelled if readings[True][t] != readings[False][t] and "." not in t}
    if doubtful:
        # Several days in a row are in a row in only one of the readings.
        for order, days in dates.items():
            if 1 < len(days) == (max(days) - min(days)).days + 1:
                return order
        if usual is not None:
            return usual
    for column in columns if doubtful else []:
        cause = "may have the day or the month first"
        remedy = Advice("Give {dayfirst=True or False}")
        table.refuse(
            table.cells[column].map(lambda cell: date_of(cell) in doubtful), column, cause, remedy
        )
    return True


def read_times(table: Table, column: int, dayfirst: bool, zone: Zone | None = None) -> pd.DataFrame:
    """A column's `date`, `clock` and `offset` from UTC, each NaT where it is not written.

    Of a range such as 08:00 - 09:00 this is the start. With a `zone`, unknown labels such as
    EST are taken to mean it.
    """
    cells = table.cells[column]
    if all(map(is_number, cells)):
        return _from_numbers(table, column)
    edges = np.linspace(0, len(cells), len(cells) // _ROWS_AT_ONCE + 2).astype(int)
    pieces = (list(each_text(cells.iloc[top:end])) for top, end in pairwise(edges))
    times = pd.concat([_times_of(piece, dayfirst) for piece in pieces], ignore_index=True)
    times.index = cells.index
    is_unknown, has_date = times.pop("has_unknown_zone"), times.pop("has_date")
    if zone is None:
        remedy = Advice("Name it with {timezone=}")
        table.refuse(is_unknown, column, "has an unknown time zone", remedy)
    undated = times["date"].isna()
    wrong = undated & (times["clock"].isna() | has_date | ~undated.all())
    wrong |= times["clock"] > DAY + HOUR
    table.refuse(wrong, column, "is not a date or time", _SPELL_IT)
    return times


def _times_of(cells: list[str], dayfirst: bool) -> pd.DataFrame:
    """Dates and times of day both recur, so cells are cut in two and each part is read once."""
    cuts = [found.end() if found else 0 for found in map(_BEFORE_CLOCK.search, cells)]
    heads = [cell[: cut - 1] if cut else "" for cell, cut in zip(cells, cuts, strict=True)]
    rests = [cell[cut:] for cell, cut in zip(cells, cuts, strict=True)]
    (head, dates), (rest, texts) = (
        pd.factorize(np.array(pieces, object)) for pieces in (heads, rests)
    )
    matches = map(_split, texts)
    blank = dict.fromkeys(_TIME.groupindex, "")
    parts = pd.DataFrame([match.groupdict("") if match else blank for match in matches])
    if _tails_are_offsets(parts, any(dates) or parts["date"].any()):
        parts["zone"] = parts["zone"].where(parts["zone"] != "", parts["tail"].str.strip())
    offsets = parts["zone"].map({label: offset_seconds(label) for label in set(parts["zone"])})
    clocks = _clocks(parts)

    def days(spelled: Iterable[str]) -> Array:
        return pd.to_datetime([_date(text, dayfirst) for text in spelled]).as_unit("ns").to_numpy()

    # A cut counts only if a time of day and nothing else follows it.
    is_cut, is_clock = (
        (dates != "")[head],
        ((parts["date"] == "") & clocks.notna()).to_numpy()[rest],
    )
    before = np.where(is_clock, days(map(fold, dates))[head], np.datetime64("NaT", "ns"))
    return pd.DataFrame(
        {
            "date": np.where(is_cut, before, days(parts["date"])[rest]),
            "clock": clocks.to_numpy()[rest],
            "offset": durations(offsets).to_numpy()[rest],
            "has_unknown_zone": ((parts["zone"] != "") & offsets.isna()).to_numpy()[rest],
            "has_date": is_cut | (parts["date"] != "").to_numpy()[rest],
        }
    )


def _tails_are_offsets(parts: pd.DataFrame, has_dates: bool) -> bool:
    """Whether '-05:00' after a time is an offset. The end of a range would move with its start."""
    tails = parts["tail"][parts["tail"] != ""].drop_duplicates()
    starts = (parts["hour"] + parts["minute"]).nunique()
    steady = len(tails) == 1 or len(tails) <= starts / 2
    return bool(steady and has_dates and tails.str.fullmatch(r" ?-\d\d:?(\d\d)?").all())


def _clocks(parts: pd.DataFrame) -> pd.Series:
    hour, minute, second = (pd.to_numeric(parts[name]) for name in ("hour", "minute", "second"))
    hour = hour.where(parts["half"] == "", hour % 12 + 12 * (parts["half"] == "p"))
    return durations((3600 * hour + 60 * minute.fillna(0) + second.fillna(0)).round())


@lru_cache(maxsize=4096)
def _date(text: str, dayfirst: bool | None) -> dt.datetime | None:
    order = _DAY_AND_MONTH.fullmatch(text)
    if not re.search(r"\d\D+\d|\d{8}", text):
        return None
    with suppress(ValueError, OverflowError):
        # dateutil would apply dayfirst to 2025-03-04 too, and drop it where the date fails.
        date = parser.parse(
            re.sub("[年月日]", " ", text),
            default=dt.datetime.min,
            dayfirst=bool(order and dayfirst),
            ignoretz=True,
        )
        swapped = order and dayfirst is not None and date.day != int(order[1 if dayfirst else 3])
        if not swapped and 1900 < date.year < 2200 and date.time() == dt.time():
            return date
    return None


def _from_numbers(table: Table, column: int) -> pd.DataFrame:
    """Dates as Excel's serial numbers, as 20250330, or as Unix time in seconds or milliseconds."""
    numbers = read_numbers(table, column)
    first, offset = numbers.iloc[0], pd.NaT
    if first < 1e5:
        moments = _EXCEL_EPOCH + numbers.where(numbers.between(2e4, 1e5)) * DAY
    elif first < 1e8:
        moments = pd.to_datetime(
            numbers.map(cache("{:.0f}".format)), format="%Y%m%d", errors="coerce"
        )
    else:
        seconds = numbers if first < 1e11 else numbers / 1000
        moments, offset = pd.Timestamp(0) + durations(seconds.where(seconds.between(6e8, 4e9))), 0
    table.refuse(moments.isna(), column, "is not a date or time", _SPELL_IT)
    moments = moments.dt.round("min")
    dates = moments.dt.normalize()
    offsets = pd.Series(offset, numbers.index, "timedelta64[ns]")
    return pd.DataFrame({"date": dates, "clock": moments - dates, "offset": offsets})


def durations(seconds: pd.Series) -> pd.Series:
    """pandas' own `to_timedelta` rounds unset memory where a float is NaN, and may warn of it."""
    return (seconds.astype(float) * pd.Timedelta(seconds=1)).dt.round("us")
