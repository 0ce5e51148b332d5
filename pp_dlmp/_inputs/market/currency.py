"""The name of the money, which only labels the report. Nothing is ever converted."""

import re

import pandas as pd

from ..._types import Net
from ..tables.cells import read_table, write_table
from ..tables.findings import input_error

TABLE = "dlmp_currency"
_SIGNS = {"€": "EUR", "£": "GBP", "円": "JPY", "元": "CNY", "$": "$"}
_CODES = re.compile(
    r"(?<![A-Z])(EUR|USD|GBP|CHF|AUD|CAD|NZD|NOK|SEK|DKK|PLN|CZK|HUF|RON|JPY|CNY|INR|BRL)(?![A-Z])"
)
_PENCE = re.compile(r"(?<![a-z])(pence|gbx|p[ _]?(/|per)[ _]?kwh)(?![a-z])", re.IGNORECASE)


def currency_in(text: str) -> str:
    """Return the currency that a header names, or ""."""
    if code := _CODES.search(text.upper()):
        return code[1]
    if _PENCE.search(text):
        return "GBP"
    return next((name for sign, name in _SIGNS.items() if sign in text), "")


def check_currency(currency: object) -> None:
    if not (currency is None or isinstance(currency, str)):
        raise input_error("ext_grid", "currency", [], f"is {currency!r}", 'Give a text like "EUR"')


def set_currency(net: Net, currency: str | None) -> None:
    if currency:
        write_table(net, TABLE, pd.DataFrame({"currency": [currency]}))


def currency_of(net: Net) -> str:
    table = read_table(net, TABLE)
    return (
        "" if table is None or table["currency"].nunique() > 1 else str(table["currency"].iloc[0])
    )
