"""From the text of an option to its value."""

import datetime as dt
import math
import re
from argparse import ArgumentTypeError
from pathlib import Path
from typing import NamedTuple


class Profile(NamedTuple):
    table: str
    column: str
    file: Path
    element: str | None = None
    header: str | None = None


def as_number(text: str) -> float:
    try:
        if math.isfinite(number := float(text)):
            return number
    except ValueError:
        pass
    raise ArgumentTypeError(f"{text!r} is not a number such as 0.95")


def as_positive(text: str) -> float:
    if (number := as_number(text)) <= 0:
        raise ArgumentTypeError(f"{text} is not above 0")
    return number


def as_path(text: str) -> Path:
    if not text:
        raise ArgumentTypeError("the path is empty")
    # No shell expands the ~ in load.p_mw=~/loads.csv.
    return Path(text).expanduser() if text.startswith(("~/", "~\\")) else Path(text)


def as_number_or_file(text: str) -> float | Path:
    try:
        return as_number(text)
    except ArgumentTypeError:
        return as_path(text)


def as_profile(text: str) -> Profile:
    target, _, file = text.partition("=")
    target, at, element = target.partition("@")
    table, _, column = target.partition(".")
    if not (table and column and file) or (at and not element):
        raise ArgumentTypeError(f"{text!r} is not written like load.p_mw=loads.csv")
    return Profile(table, column, as_path(file), element or None)


def as_condition(text: str) -> tuple[str, str]:
    header, equals, value = text.partition("=")
    if not (header.strip() and equals):
        raise ArgumentTypeError(f"{text!r} is not written like Name=WEST")
    return header.strip(), value


def as_sheet(text: str) -> str | int:
    return int(text) if re.fullmatch(r"0|[1-9]\d*", text) else text


def as_date(text: str) -> dt.date:
    try:
        return dt.date.fromisoformat(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a date written like 2025-03-30") from None


def as_forecast_error(text: str) -> tuple[str, str, float]:
    if not (parts := re.fullmatch(r"(\w+)\.(\w+)=(.+)", text)):
        raise ArgumentTypeError(f"{text!r} is not written like load.p_mw=0.05")
    if not 0 <= (share := as_number(parts[3])) <= 1:
        raise ArgumentTypeError(f"{parts[3]} is not a share from 0 to 1; write 0.05 for 5 percent")
    return parts[1], parts[2], share


def as_tariff(text: str) -> tuple[str, float | Path]:
    name, _, prices = text.partition("=")
    if not (name.strip() and prices):
        raise ArgumentTypeError(f"{text!r} is not written like night=prices.csv or flat=120")
    return name.strip(), as_number_or_file(prices)
