"""Time zones as headers, cells and users name them."""

import datetime as dt
import re

import pandas as pd

from ..._errors import InputError
from .cells import fold, words

Zone = str | dt.tzinfo

_REGIONS = {
    "Europe/Berlin": {"cet": 1, "cest": 2, "mez": 1, "mesz": 2},
    "Europe/Helsinki": {"eet": 2, "eest": 3},
    "Europe/Lisbon": {"wet": 0, "west": 1},
    "Europe/London": {"bst": 1},
    "UTC": {"utc": 0, "gmt": 0, "z": 0},
}
_HOURS = {label: hours for labels in _REGIONS.values() for label, hours in labels.items()}
# One zone for each way in which clocks change.
_CHANGING = (
    *("Europe/Berlin", "Europe/London", "Europe/Helsinki", "Atlantic/Azores", "Asia/Jerusalem"),
    *("America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles"),
    *("America/Halifax", "America/Santiago", "Australia/Sydney", "Australia/Adelaide"),
    "Pacific/Auckland",
)
OFFSET = r"(?:utc|gmt)? ?(?P<sign>[+-])(?P<hours>[01]?\d):?(?P<minutes>[0-5]\d)?"


def checked_zone(timezone: Zone | None) -> dt.tzinfo | None:
    try:
        return pd.Timestamp(0, tz=timezone).tz
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"There is no time zone {timezone!r}. Give a name such as 'Europe/Berlin' or 'UTC'."
        ) from None


def header_zone(header: str) -> Zone | None:
    """The zone in a header such as 'MTU (CET/CEST)', 'start_utc' or 'Time (UTC+1)'."""
    if name := re.search(r"(Africa|America|Asia|Atlantic|Australia|Europe|Pacific)/[\w/]+", header):
        return checked_zone(name[0])
    if fixed := re.search(rf"(?=utc|gmt){OFFSET}", fold(header)):
        return dt.timezone(dt.timedelta(seconds=offset_seconds(fixed[0]) or 0))
    named = set(words(header)) - {"z", "west"}
    return next((region for region, labels in _REGIONS.items() if named & set(labels)), None)


def zone_with_offsets(moments: pd.Series, offsets: pd.Series) -> str:
    """A zone that has these offsets from UTC at these moments, or '' if none is known."""
    utc = moments.dt.tz_convert(None)
    for zone in _CHANGING:
        # An end's offset belongs to the next step's start, so each change may be a row early.
        own = moments.dt.tz_convert(zone).dt.tz_localize(None) - utc
        if ((own == offsets) | (own.shift(-1) == offsets)).all():
            return zone
    return ""


def offset_seconds(label: str) -> int | None:
    """The offset from UTC that follows a time, such as '+02:00' or 'cest'. None if unknown."""
    if offset := re.fullmatch(OFFSET, label):
        seconds = 3600 * int(offset["hours"]) + 60 * int(offset["minutes"] or 0)
        return -seconds if offset["sign"] == "-" else seconds
    return 3600 * _HOURS[label] if label in _HOURS else None
