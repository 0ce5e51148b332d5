"""Reading a price series."""

import re

import pandas as pd

from ..._errors import Advice, warn
from ..market.currency import currency_in
from .account import note_values
from .cells import fold
from .column_names import Column, Columns
from .file_size import MAX_FILE_MB, within_memory
from .file_table import Source, Table, read_sheet
from .long_tables import Where
from .numbers import read_numbers
from .one_series import named_column, numeric_columns, only_column, starting_with, value_headers
from .quantities import PRICE, Scale, carbon_scales, is_carbon, unit_error, unit_notes
from .series_table import series_table
from .time_columns import Stamps, TimeColumns, find_time_columns
from .timeline import Day, read_timeline
from .units import names_cents, price_exponent, price_exponents, price_unit_name
from .zones import Zone


@within_memory
def read_prices(
    path: Source,
    column: Column | None = None,
    *,
    time_column: Columns | None = None,
    unit: str | None = None,
    stamps: Stamps | None = None,
    where: Where | None = None,
    day: Day | None = None,
    timezone: Zone | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    max_file_mb: float = MAX_FILE_MB,
) -> pd.Series:
    """Read prices from a power exchange's export, or from a plain CSV or Excel table.

    The options are needed only where the file is ambiguous, and the error then says which to give.

    Args:
        path: A CSV or .xlsx file with one row for each step, or one row for each day. A DataFrame
            or a Series is read like a file.
        column: The start of the price column's header, words in it, or its position from 1. By
            default the price is the only column of numbers, or the one whose header names a price
            or its unit.
        time_column: The column of times, named like `column`, or a list of the date's and the
            time's columns. By default it is detected.
        unit: The unit of the file's prices, such as "ct/kWh". By default the file's own, or else
            per MWh.
        stamps: Whether the times mark the "start" or the "end" of each step. By default they are
            starts, unless the file shows that they are ends.
        where: The rows to read if several series stand one below another, by header and value, as
            in `{"Name": "WEST"}`. By default all rows are read.
        day: The one local calendar day to read, such as "2025-03-30". By default all are read.
        timezone: The time zone of the result and of `day`, such as "Europe/Berlin". It is also the
            zone of the file's times if the file states none. By default the file's own is used.
        dayfirst: Whether 01/02/2025 is 1 February. By default the file's other dates decide.
        decimal: The decimal mark, "." or ",". By default it is detected.
        encoding: The code page of a text file, such as "cp1251". Unicode and Windows-1252 are
            detected without it.
        sheet: The sheet's name, or its position from 0. By default the only sheet with data.
        max_file_mb: The largest file to read, in MB. A workbook counts with its unpacked size.

    Returns:
        Prices per MWh in the file's currency, converted if the file has them per kWh. The index
        holds the start of each step, with its time zone if that is known. It counts from 0 if the
        file has no dates.

    Raises:
        InputError: The file cannot be read, is ambiguous, or lacks or repeats a step.

    Example:
        >>> read_prices("smard.csv", column="Deutschland", day="2025-03-30")  # doctest: +SKIP
    """
    rows = read_sheet(path, decimal, encoding, sheet, max_file_mb, in_blocks=True)
    table = _first_sequence(series_table(rows, where, starting_with(column)))
    del rows
    keys = find_time_columns(table, (), time_column, stamps)
    if column is None:
        chosen = _find(table, keys)
    else:
        chosen = named_column(table, keys, column, "price", PRICE.search)
    if unit is None:
        _refuse_carbon(table, chosen, is_named=column is not None)
    exponent = _exponent(table, chosen) if unit is None else price_exponent(str(unit))
    if exponent is None or is_carbon(str(unit)):
        raise unit_error(table, unit, "prices", "EUR/MWh")
    timeline = read_timeline(table, keys, [chosen], day, timezone, dayfirst)
    if currency := currency_in(f"[{unit}]") or currency_in(table.headers[chosen]):
        timeline.facts["currency"] = currency
    prices = read_numbers(timeline.table, chosen, exponent)
    prices.name = "price_per_mwh"
    note_values(table, [chosen], price_unit_name(exponent), prices, "per MWh")
    return timeline.label(prices)


def _first_sequence(table: Table) -> Table:
    """Of several auctions in an ENTSO-E export keep the first, the coupled day-ahead auction."""
    for column, header in table.headers.items():
        if fold(header) == "sequence":
            numbers = (
                table.cells[column]
                .astype(object)
                .str.extract(r"(?i)sequence\D*(\d+)")[0]
                .astype(float)
            )
            return table.only(numbers.index[~(numbers > numbers.min())])
    return table


def _find(table: Table, keys: TimeColumns) -> int:
    headers, numeric = value_headers(table, keys), numeric_columns(table, keys)
    named = [c for c, header in headers.items() if PRICE.search(header) and not is_carbon(header)]
    if not named and (carbon := [column for column in numeric if is_carbon(headers[column])]):
        _refuse_carbon(table, carbon[0], is_named=False)
    _refuse_doubtful_header(table)
    # A price column full of flaws is to be reported, not passed over for another number.
    found = [column for column in named if column in numeric] or named[:1] or numeric
    return only_column(table, found, "price")


def _refuse_carbon(table: Table, column: int, is_named: bool) -> None:
    header = table.headers[column]
    scales = carbon_scales(table, column)
    if not is_carbon(header):
        # A title may give the units of several columns.
        notes = unit_notes(table, column)
        if not scales or any(PRICE.search(fold(n)) and not is_carbon(n) for n in notes):
            return
    cause = f"column {table.label(column)} holds carbon intensity, not prices"
    remedy = Advice("Read it with {read_emissions}, or name the price's {column=}")
    error = table.error(table.header_row, cause, remedy)
    if not is_named or scales - {Scale(0)}:
        raise error
    warn(error.args[0])  # Tonnes per MWh come out as they are.


def _refuse_doubtful_header(table: Table) -> None:
    """In a lone column, a header and a spoilt first price look like a title and a header."""
    header, *others = map(fold, table.headers.values())
    if others or not table.title or PRICE.search(header):
        return
    if PRICE.search(fold(table.title[-1])) or re.search(r"\d", header):
        cause = f"{header!r} may be the header or a first price that is not a number"
        raise table.error(
            table.header_row, cause, Advice("Correct the price, or give it as {column=}")
        )


def _exponent(table: Table, column: int) -> int:
    """The header tells the unit; failing that, a column of units or the title does."""
    header = table.headers[column]
    notes = [n for n in unit_notes(table, column) if re.search("/|per", fold(n))]
    notes = [note for note in notes if not is_carbon(note)]
    stated = price_exponents(header) or {
        exponent for note in notes for exponent in price_exponents(note)
    }
    # In a header such as 'zone 2 ct/kWh', the number is more likely a part of the name.
    exponents = stated or {price_exponent(header)} - {None}
    remedy = Advice("Put it in the header, like 'price [ct/kWh]', or give {unit='ct/kWh'}")
    if len(exponents) > 1 or None in exponents or (names_cents(header) and not exponents):
        cause = f"the unit of column {table.label(column)} is unclear"
        raise table.error(table.header_row, cause, remedy)
    exponent = next(iter(exponents), 0) or 0
    if not stated and any(map(price_exponent, [header, *notes])):
        cause = (
            f"the file names a unit only after a number, so that of column {table.label(column)} "
            f"is unclear. Its prices are read as {price_unit_name(exponent)}"
        )
        warn(table.error(table.header_row, cause, remedy).args[0])
    return exponent
