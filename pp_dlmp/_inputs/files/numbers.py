"""Numbers with either decimal mark, and with or without thousands separators."""

import re
from collections.abc import Callable, Iterable
from decimal import Decimal
from functools import cache, lru_cache
from itertools import product

import numpy as np
import pandas as pd

from ..._errors import Advice
from ..._types import Array
from .cells import PLAIN_NUMBER, StoredNumber, fold, is_missing
from .excel import NO_VALUE, RECALCULATE
from .file_table import Table
from .packed_texts import each_text
from .units import split_unit

_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)([1-9]\d{{0,2}}([{grouping} ']\d{{3}})+|\d*)"
        rf"([{mark}]\d*)?(e[+-]?\d{{1,3}})?"
    )
    for mark, grouping in ((".", ","), (",", "."))
}
# A mark is decimal unless it stands as in 1.234, where it may part the thousands.
_PROOF = re.compile(rb"[.,](?:(?!\d{3}(?!\d))|(?<=\d{4}.)|(?<!\d.)|(?<=(?<!\d)0.))")
_EXACT_DIGITS = 15
_CELLS_AT_ONCE = 100_000


def read_numbers(table: Table, column: int, exponent: int = 0) -> pd.Series:
    """A column's numbers times 10**exponent. Every cell must have one."""
    return read_columns(table, {column: exponent})[column].rename(None)


def read_columns(table: Table, exponents: dict[int, int]) -> pd.DataFrame:
    """As `read_numbers`, for many columns at once."""
    columns = list(exponents)
    others = table.cells.columns.difference(columns)
    table_marks = cache(lambda: _proven_marks(table, table.headers))
    block = _plain_numbers(table, columns, lambda: _proven_marks(table, others))

    numbers = np.empty((len(columns), len(table.cells))) if block is None else block
    for position, (column, exponent) in enumerate(exponents.items()):
        if block is not None:
            numbers[position] = _scaled(block[position], exponent)
        elif (
            len(columns) > 1
            and (parsed := _plain_numbers(table, [column], table_marks)) is not None
        ):
            numbers[position] = _scaled(parsed[0], exponent)
        else:
            numbers[position] = _spelled_numbers(table, column, exponent, table_marks)
    return pd.DataFrame(numbers.T, table.cells.index, columns, copy=False)


def _plain_numbers(
    table: Table, columns: list[int], other_marks: Callable[[], set[str]]
) -> Array | None:
    """Columns x rows as NumPy converts them, or None if any cell needs a closer look.

    `other_marks` gives the decimal marks that the rest of the table proves.
    """
    numbers = np.empty((len(columns), len(table.cells)))
    marks: set[str] = set()
    kinds: set[type] = set()
    is_proven = False
    for (at, column), top in product(
        enumerate(columns), range(0, len(table.cells), _CELLS_AT_ONCE)
    ):
        piece = list(each_text(table.cells[column].iloc[top : top + _CELLS_AT_ONCE]))
        text = "\n".join(piece).encode(errors="replace")
        if text.translate(None, b"0123456789+-.,eE\n"):
            return None
        try:
            values = np.array(text.replace(b",", b".").split(b"\n"), float)
            numbers[at, top : top + len(piece)] = values
        except ValueError:
            return None
        marks.update(mark for mark in ".," if mark.encode() in text)
        is_proven = is_proven or (top == 0 and bool(_PROOF.search(text)))
        if not table.implied_decimal:  # Perhaps a workbook, whose numbers say nothing of its texts.
            kinds.update(map(type, piece))
    if not np.isfinite(numbers).all():
        return None
    if not marks or kinds == {StoredNumber}:
        return numbers
    if len(marks) > 1 or StoredNumber in kinds:
        return None
    if table.decimal:
        return numbers if marks == {table.decimal} else None
    return numbers if is_proven or marks == (other_marks() or {table.implied_decimal}) else None


def _scaled(numbers: Array, exponent: int) -> Array:
    """Shift the decimal point, so that 8.23 ct/kWh is exactly 82.3 per MWh."""
    if not exponent:
        return numbers
    places = _EXACT_DIGITS - len(f"{np.abs(numbers).max(initial=0):.0f}")
    shifted = numbers * 10.0**exponent if exponent > 0 else numbers / 10.0**-exponent
    if places < max(exponent, 0):
        return shifted
    digits = np.rint(numbers * 10.0**places)
    is_short = digits / 10.0**places == numbers
    return np.where(is_short, digits / 10.0 ** (places - exponent), shifted)


def _spelled_numbers(
    table: Table, column: int, exponent: int, table_marks: Callable[[], set[str]]
) -> pd.Series:
    cells, unit = table.cells[column], split_unit(table.headers[column])[1:]

    @lru_cache(maxsize=_CELLS_AT_ONCE, typed=True)
    def under_each_mark(cell: str) -> tuple[float, ...]:
        # '11 kW' is 11 under a header in kW. Any other unit is left in, to be refused.
        if unit[0] and cell[-1:].isalpha():
            number, *suffix = split_unit(re.sub(r"(?<=\d)(?=[^\W\d])", " ", cell))
            cell = number if tuple(suffix) == unit else cell
        exact = _readings(cell, table.decimal)
        return tuple(float(exact[m].scaleb(exponent)) if m in exact else np.nan for m in ".,")

    both = np.fromiter(map(under_each_mark, each_text(cells)), (float, 2), len(cells))
    point, comma = (pd.Series(reading, cells.index) for reading in both.T)
    if (unread := point.isna() & comma.isna()).any():
        table.refuse(cells == NO_VALUE, column, "is a formula without its value", RECALCULATE)
        table.refuse(cells[unread].map(is_missing), column, "is a gap", "Fill in the value")
        hint = f" and {table.decimal!r} as the decimal mark" if table.decimal else ""
        remedy = f"Write a plain number, with any unit in the header{hint}"
        table.refuse(unread, column, "is not a number", remedy)
    ambiguous = point.notna() & comma.notna() & (point != comma)
    mark = "."
    if ambiguous.any():
        proven = {mark for mark, other in ((".", comma), (",", point)) if other.isna().any()}
        mark = _decimal_mark(table, column, ambiguous, proven or set(table_marks()))
    numbers = point.fillna(comma) if mark == "." else comma.fillna(point)
    table.refuse(np.isinf(numbers), column, "is too large", "Correct it")
    return numbers


def is_number(cell: str) -> bool:
    return bool(PLAIN_NUMBER.fullmatch(cell) or _readings(cell, None))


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


def _proven_marks(table: Table, columns: Iterable[int]) -> set[str]:
    """The decimal marks of the cells that can be read with only one."""
    marks: set[str] = set()
    for column in columns:
        cells = (cell for cell in each_text(table.cells[column]) if "." in cell or "," in cell)
        texts = {cell for cell in cells if ":" not in cell and not isinstance(cell, StoredNumber)}
        readings = (_readings(text, None) for text in texts)
        marks.update(mark for reading in readings if len(reading) == 1 for mark in reading)
    return marks


def _decimal_mark(table: Table, column: int, ambiguous: pd.Series, proven: set[str]) -> str:
    """Settle cells like 1.234 by the marks that other cells prove, or else by the format."""
    if len(proven) == 1:
        return proven.pop()
    implied = table.implied_decimal
    if proven or not implied or not all(implied in cell for cell in table.cells[column][ambiguous]):
        cause = "may have a decimal mark or a thousands separator"
        table.refuse(ambiguous, column, cause, Advice("Give {decimal='.'} or {decimal=','}"))
    return implied
