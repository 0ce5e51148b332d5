"""What the text of a cell looks like, before anything is read from it."""

import re
import unicodedata

from dateutil.parser import parserinfo

_CALENDAR = parserinfo()
_DASHES = str.maketrans("−–—‐‑’", "-----'", "\u200b\u200e\u200f")
_MISSING = re.compile(r"-*|\?|n/?[ae]|n\.a\.|nan|-?inf|null|none|#[a-z/0]+[!?]?")
PLAIN_NUMBER = re.compile(r"[-+]?\d+(?:[.,]\d+)?")


class StoredNumber(str):
    """A spreadsheet's number cell, whose point is a decimal point in any locale."""


def fold(text: str) -> str:
    """Even out case, spacing and typographic variants."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_DASHES)
    return " ".join(text.casefold().split())


def words(text: str) -> list[str]:
    """The words of a header, however they are joined: max_p, Max P, maxP."""
    return re.findall(r"[^\W\d_]+", fold(re.sub(r"(?<=[a-z]{3})(?=[A-Z])", " ", text)))


def is_missing(text: str) -> bool:
    return not text[:1].isdigit() and _MISSING.fullmatch(fold(text)) is not None


def is_value(text: str) -> bool:
    """Whether this is meant as a number or a time, well spelled or not, rather than as a label."""
    if PLAIN_NUMBER.fullmatch(text):
        return True
    rest = re.sub(r"[^\W\d_]+", lambda word: "" if _is_calendar(word[0]) else word[0], fold(text))
    return bool(re.match(r"\W*\d", rest)) and not re.search(r"[^\W\d_]{5}", rest)


def _is_calendar(word: str) -> bool:
    return _CALENDAR.month(word) is not None or _CALENDAR.weekday(word) is not None
