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


def offset_seconds(label: str) -> int | None:
    """The offset from UTC that follows a time, such as '+02:00' or 'cest'. None if unknown."""
    if offset := re.fullmatch(OFFSET, label):
        seconds = 3600 * int(offset["hours"]) + 60 * int(offset["minutes"] or 0)
        return -seconds if offset["sign"] == "-" else seconds
    return 3600 * _HOURS[label] if label in _HOURS else None
