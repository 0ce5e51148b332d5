"""Numbers with either decimal mark, and with or without thousands separators."""

import re
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pandas as pd

from ..._errors import Advice
from .cells import StoredNumber, fold, is_missing
from .file_table import Table
from .units import split_unit

_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)([1-9]\d{{0,2}}([{grouping} ']\d{{3}})+|\d*)"
        rf"([{mark}]\d*)?(e[+-]?\d{{1,3}})?"
    )
    for mark, grouping in ((".", ","), (",", "."))
}


def read_numbers(table: Table, column: int, exponent: int = 0) -> pd.Series:
    """A column's numbers times 10**exponent. Every cell must have one."""
    table = _without_repeated_unit(table, column)
    cells = table.cells[column]
    readings = cells.map(lambda cell: _readings(cell, table.decimal))
    if not readings.all():
        table.refuse(cells.map(is_missing), column, "is a gap", "Fill in the value")
        hint = f" and {table.decimal!r} as the decimal mark" if table.decimal else ""
        remedy = f"Write a plain number, with any unit in the header{hint}"
        table.refuse(readings.map(len) == 0, column, "is not a number", remedy)
    ambiguous = readings.map(lambda reading: len(set(reading.values())) > 1)
    mark = _decimal_mark(table, column, ambiguous) if ambiguous.any() else "."
    # Scaling in decimal keeps 8.23 ct/kWh at exactly 82.3 per MWh.
    exact = (reading.get(mark, next(iter(reading.values()))) for reading in readings)
    numbers = pd.Series([float(number.scaleb(exponent)) for number in exact], cells.index, float)
    table.refuse(np.isinf(numbers), column, "is too large", "Correct it")
    return numbers


def _without_repeated_unit(table: Table, column: int) -> Table:
    """'11 kW' is 11 under a header in kW. Any other unit is left in, to be refused."""
    unit = split_unit(table.headers[column])[1:]
    if not unit[0]:
        return table
    bare = {}
    for row, cell in table.cells[column].items():
        if cell[-1:].isalpha():
            number, base, exponent = split_unit(re.sub(r"(?<=\d)(?=[^\W\d])", " ", cell))
            if (base, exponent) == unit:
                bare[row] = number
    if not bare:
        return table
    cells = table.cells.copy()
    cells.loc[list(bare), column] = list(bare.values())
    return replace(table, cells=cells)


def is_number(cell: str) -> bool:
    return bool(_readings(cell, None))


def _readings(cell: str, decimal: str | None) -> dict[str, Decimal]:
    """The cell's value under each decimal mark that it can be read with."""
    if isinstance(cell, StoredNumber):
        return dict.fromkeys(".,", Decimal(cell))
    text = re.sub(r" ?[€$£¥] ?", "", fold(cell))
    if text.endswith((")", "-")):  # Accountants' negatives.
        text = re.sub(r"^\((.+)\)$|^(.+)-$", r"-\1\2", text)
    return {
        mark: Decimal(re.sub(rf"[^\de+\-{mark}]", "", text).replace(",", "."))
        for mark in decimal or ".,"
        if _SPELLINGS[mark].fullmatch(text)
    }


def _decimal_mark(table: Table, column: int, ambiguous: pd.Series) -> str:
    """Settle cells like 1.234 by the rest of the column, then of the table, then by the format."""
    for cells in table.cells[column], table.cells.to_numpy().ravel():
        readings = (_readings(cell, None) for cell in cells)
        proven = {mark for reading in readings if len(reading) == 1 for mark in reading}
        if proven:
            break
    if len(proven) == 1:
        return proven.pop()
    implied = table.implied_decimal
    if proven or not implied or not all(implied in cell for cell in table.cells[column][ambiguous]):
        cause = "may have a decimal mark or a thousands separator"
        table.refuse(ambiguous, column, cause, Advice("Give {decimal='.'} or {decimal=','}"))
    return implied
