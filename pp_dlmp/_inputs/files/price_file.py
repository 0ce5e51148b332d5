"""Reading a price series."""

import re

import pandas as pd

from ..._errors import Advice
from .cells import fold, is_missing, is_value
from .file_table import FilePath, Table, read_table
from .numbers import is_number, read_numbers
from .time_columns import TimeColumns, find_time_columns
from .timeline import Day, read_timeline
from .units import is_unit, names_cents, price_exponent
from .zones import Zone

_PRICE = re.compile(r"price|preis|prix|precio|tarif|cost|buy|sell|lmp|[€$£¥]|(/|per)[ _]?[km]wh")


def read_prices(
    path: FilePath,
    column: str | None = None,
    *,
    day: Day | None = None,
    timezone: Zone | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.Series:
    """Read prices from a SMARD or ENTSO-E export, or from a plain CSV or Excel table.

    Args:
        path: A CSV or .xlsx file with a row a step.
        column: The start of the price column's header, where several could be the price.
        day: The one local calendar day to read, such as "2025-03-30".
        timezone: The zone of the result and of `day`, and of the file's times if it states none.
        dayfirst: Whether 01/02/2025 is 1 February, where the file leaves that open.
        decimal: The decimal mark, "." or ",", where the file leaves that open.
        encoding: The code page of a text file that is neither Unicode nor Windows-1252.
        sheet: The name or position (from 0) of the sheet, where several hold data.

    Returns:
        Prices per MWh in the file's currency. The index has the starts of the steps, with their
        time zone where it is known, or counts from 0 where the file has no dates.

    Raises:
        InputError: The file cannot be read, is ambiguous, or lacks or repeats a step.
    """
    table = _first_sequence(read_table(path, decimal, encoding, sheet))
    keys = find_time_columns(table)
    chosen = _price_column(table, keys, column)
    exponent = _exponent(table, chosen)
    timeline = read_timeline(table, keys, day, timezone, dayfirst)
    return timeline.label(read_numbers(timeline.table, chosen, exponent).rename("price_per_mwh"))


def _first_sequence(table: Table) -> Table:
    """Of several auctions in an ENTSO-E export keep the first, the coupled day-ahead auction."""
    for column, header in table.headers.items():
        if fold(header) == "sequence":
            numbers = table.cells[column].str.extract(r"(?i)sequence\D*(\d+)")[0].astype(float)
            return table.only(numbers.index[~(numbers > numbers.min())])
    return table


def _price_column(table: Table, keys: TimeColumns, wanted: str | None) -> int:
    headers = {column: fold(text) for column, text in table.headers.items() if column not in keys}
    numeric = [column for column in headers if any(map(is_number, table.cells[column]))]
    if wanted is None:
        found = [column for column in numeric if _PRICE.search(headers[column])]
        # A price column full of flaws is to be reported, not passed over for another number.
        named = [column for column in headers if _PRICE.search(headers[column])]
        found = found or named[:1] or numeric
        _refuse_doubtful_header(table)
    else:
        start = fold(str(wanted))
        found = [column for column in headers if headers[column] == start]
        found = found or [column for column in headers if headers[column].startswith(start)]
    if len(found) == 1:
        return found[0]
    listed = ", ".join(map(table.label, found or numeric or table.headers))
    remedy: str = Advice("Give the start of its header as {column=}")
    if found and table.header_row is None:
        remedy = Advice("Add a header, or give {decimal=','} if the commas are decimal marks")
    if found:
        cause = f"several columns could be the price: {listed}"
    elif wanted is None:
        cause, remedy = f"no column holds prices; there are {listed}", "Add one"
    else:
        cause = f"no header starts with {wanted!r}; there are {listed}"
    raise table.error(table.header_row, cause, remedy)


def _refuse_doubtful_header(table: Table) -> None:
    """In a lone column, a header and a spoilt first price look like a title and a header."""
    header, *others = map(fold, table.headers.values())
    if others or not table.title or _PRICE.search(header):
        return
    if _PRICE.search(fold(table.title[-1])) or re.search(r"\d", header):
        cause = f"{header!r} may be the header or a first price that is not a number"
        raise table.error(
            table.header_row, cause, Advice("Correct the price, or give it as {column=}")
        )


def _exponent(table: Table, column: int) -> int:
    """The header tells the unit; failing that, a column of units or the title does."""
    header = table.headers[column]
    if (exponent := price_exponent(header)) is not None:
        return exponent
    beside = [cell for cell in table.cells.iloc[0] if not is_value(cell) and not is_missing(cell)]
    notes = [*filter(is_unit, beside), *table.title]
    stated = {price_exponent(note) for note in notes if re.search("/|per", fold(note))}
    exponents = [exponent for exponent in stated if exponent is not None]
    if len(exponents) > 1 or (names_cents(header) and not exponents):
        cause = f"the unit of column {table.label(column)} is unclear"
        raise table.error(table.header_row, cause, "Put it in the header, like 'price [ct/kWh]'")
    return exponents[0] if exponents else 0
