"""Numbers with either decimal mark, and with or without thousands separators."""

import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd

from ..._errors import Advice
from .cells import StoredNumber, fold, is_missing
from .file_table import Table
from .plain_numbers import plain_numbers, scaled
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
    return read_columns(table, {column: exponent})[column].rename(None)


def read_columns(table: Table, exponents: dict[int, int]) -> pd.DataFrame:
    """As `read_numbers`, for many columns at once."""
    columns = list(exponents)
    others = table.cells.columns.difference(columns)
    table_marks = cache(lambda: _proven_marks(table.cells.to_numpy().ravel()))
    block = plain_numbers(
        table, columns, lambda: _proven_marks(table.cells[others].to_numpy().ravel())
    )

    numbers = np.empty((len(columns), len(table.cells))) if block is None else block
    for position, (column, exponent) in enumerate(exponents.items()):
        if block is not None:
            numbers[position] = scaled(block[position], exponent)
        elif len(columns) > 1 and (own := plain_numbers(table, [column], table_marks)) is not None:
            numbers[position] = scaled(own[0], exponent)
        else:
            numbers[position] = _spelled_numbers(table, column, exponent, table_marks)
    return pd.DataFrame(numbers.T, table.cells.index, columns, copy=False)


def _spelled_numbers(
    table: Table, column: int, exponent: int, table_marks: Callable[[], set[str]]
) -> pd.Series:
    table = _without_repeated_unit(table, column)
    cells = table.cells[column]
    readings = cells.map(lambda cell: _readings(cell, table.decimal))
    if not readings.all():
        table.refuse(cells.map(is_missing), column, "is a gap", "Fill in the value")
        hint = f" and {table.decimal!r} as the decimal mark" if table.decimal else ""
        remedy = f"Write a plain number, with any unit in the header{hint}"
        table.refuse(readings.map(len) == 0, column, "is not a number", remedy)
    ambiguous = readings.map(lambda reading: len(set(reading.values())) > 1)
    mark = _decimal_mark(table, column, ambiguous, table_marks) if ambiguous.any() else "."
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


def _proven_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks of the cells that can be read with only one."""
    texts = {cell for cell in cells if not isinstance(cell, StoredNumber)}
    readings = (_readings(text, None) for text in texts)
    return {mark for reading in readings if len(reading) == 1 for mark in reading}


def _decimal_mark(
    table: Table, column: int, ambiguous: pd.Series, table_marks: Callable[[], set[str]]
) -> str:
    """Settle cells like 1.234 by the rest of the column, then of the table, then by the format."""
    proven = set(_proven_marks(table.cells[column]) or table_marks())
    if len(proven) == 1:
        return proven.pop()
    implied = table.implied_decimal
    if proven or not implied or not all(implied in cell for cell in table.cells[column][ambiguous]):
        cause = "may have a decimal mark or a thousands separator"
        table.refuse(ambiguous, column, cause, Advice("Give {decimal='.'} or {decimal=','}"))
    return implied
