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
_SPELLED = {
    "australian eastern": ("Australia/Sydney", "ae"),
    "central european": ("Europe/Berlin", None),
    "eastern european": ("Europe/Helsinki", None),
    "western european": ("Europe/Lisbon", None),
    "greenwich mean": ("UTC", None),
    "universal": ("UTC", None),
    "eastern": ("America/New_York", "e"),
    "central": ("America/Chicago", "c"),
    "mountain": ("America/Denver", "m"),
    "pacific": ("America/Los_Angeles", "p"),
}
_INITIALS = {initials: zone for zone, initials in _SPELLED.values() if initials}
_IN_WORDS = re.compile(
    rf"\b(?P<in>in (?:the )?)?(?:(?P<region>{'|'.join(_SPELLED)}|local) "
    r"(?:(?P<kind>standard|daylight|prevailing|summer) )?time"
    rf"|(?P<initials>{'|'.join(_INITIALS)})(?P<letter>[sdp])t)\b"
)
# Windows labels a zone with its offset in winter, as in '(UTC+01:00) Amsterdam, Berlin'.
_WINDOWS = {
    **dict.fromkeys(["amsterdam", "belgrade", "brussels", "sarajevo"], "Europe/Berlin"),
    **dict.fromkeys(["athens", "helsinki"], "Europe/Helsinki"),
    **{
        f"{region} time": _SPELLED[region][0]
        for region in ("eastern", "central", "mountain", "pacific")
    },
    **{zone.split("/")[1].lower(): zone for zone in _CHANGING if "America" not in zone},
    "dublin": "Europe/London",
    "canberra": "Australia/Sydney",
}
WINDOWS_PLACE = rf"\) (?:{'|'.join(_WINDOWS)})\b"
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
    if label := re.search(rf"(?:utc|gmt)[-+\d:]*({WINDOWS_PLACE})", fold(header)):
        return _WINDOWS[label[1].removeprefix(") ")]
    if fixed := re.search(rf"(?=utc|gmt){OFFSET}", fold(header)):
        return dt.timezone(dt.timedelta(seconds=offset_seconds(fixed[0]) or 0))
    named = set(words(header)) - {"z", "west"}
    return next((region for region, labels in _REGIONS.items() if named & set(labels)), None)


def zones_in_words(text: str, timezone: dt.tzinfo) -> list[tuple[str, dt.tzinfo, bool]]:
    """Each name like 'Eastern Standard Time' or 'EST', its zone, and whether 'in' goes before it.

    Such names are not unique, so one that fits `timezone` is taken to mean that.
    """
    standard = _standard_time(timezone)
    found = []
    for name in _IN_WORDS.finditer(fold(text)):
        region = _INITIALS.get(name["initials"]) or _SPELLED.get(name["region"], [None])[0]
        initials = name["initials"] or name["region"][0]
        is_given_zone = str(standard.tzname()).lower() in (f"{initials}st", f"a{initials}st")
        is_given_zone = is_given_zone and "european" not in name[0]
        zone = timezone if is_given_zone or not region else pd.Timestamp(0, tz=region).tz
        if name["kind"] == "standard" or name["letter"] == "s":
            zone = dt.timezone(_standard_time(zone).utcoffset())
        found.append((name[0].removeprefix(name["in"] or ""), zone, bool(name["in"])))
    return found


def _standard_time(zone: dt.tzinfo) -> pd.Timestamp:
    seasons = (pd.Timestamp(2025, month, 15, tz=zone) for month in (1, 7))
    return min(seasons, key=pd.Timestamp.utcoffset)


def zone_with_offsets(moments: pd.Series, offsets: pd.Series) -> str:
    """A zone that has these offsets from UTC at these moments, or '' if none is known."""
    utc = moments.dt.tz_convert(None)
    for zone in _CHANGING:
        # An end's offset belongs to the next step's start, so each change may be a row early.
        of_zone = moments.dt.tz_convert(zone).dt.tz_localize(None) - utc
        if ((of_zone == offsets) | (of_zone.shift(-1) == offsets)).all():
            return zone
    return ""


def offset_seconds(label: str) -> int | None:
    """The offset from UTC that follows a time, such as '+02:00' or 'cest'. None if unknown."""
    if offset := re.fullmatch(OFFSET, label):
        seconds = 3600 * int(offset["hours"]) + 60 * int(offset["minutes"] or 0)
        return -seconds if offset["sign"] == "-" else seconds
    return 3600 * _HOURS[label] if label in _HOURS else None
