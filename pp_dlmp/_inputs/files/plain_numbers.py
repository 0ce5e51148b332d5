"""The quick way through columns that hold nothing but digits, signs and one decimal mark."""

import re
from collections.abc import Callable

import numpy as np

from ..._types import Array
from .cells import StoredNumber
from .file_table import Table
from .rows import SAMPLE_ROWS

# A mark is decimal unless it stands as in 1.234, where it may part the thousands.
_PROOFS = {
    mark: re.compile(rf"[{mark}](?:(?!\d{{3}}(?!\d))|(?<=\d{{4}}.)|(?<!\d.)|(?<=(?<!\d)0.))")
    for mark in ".,"
}
_EXACT_DIGITS = 15


def plain_numbers(
    table: Table, columns: list[int], other_marks: Callable[[], set[str]]
) -> Array | None:
    """Rows x columns, or None if any cell needs a closer look.

    `other_marks` gives the decimal marks that the rest of the table proves.
    """
    cells, positions = table.cells.to_numpy(), table.cells.columns.get_indexer(columns)
    # Row by row, since that is how the cells lie in memory.
    lines = [";".join(row[positions].tolist()) for row in cells]
    if not lines or not all(lines):
        return None
    signs: set[int] = set()
    for line in lines:
        others = line.encode().translate(None, b"0123456789+-eE;")
        signs.update(others[:1], others.replace(others[:1], b"")[:1])
    mark = "".join(map(chr, signs))
    if mark not in ("", ".", ","):
        return None
    if mark and not _is_decimal(table, mark, lines, cells, positions, other_marks):
        return None
    try:
        texts = (line.replace(",", ".") for line in lines)
        numbers = np.loadtxt(texts, delimiter=";", ndmin=2)
    except ValueError:
        return None
    return numbers if numbers.shape[1] == len(columns) and np.isfinite(numbers).all() else None


def _is_decimal(
    table: Table,
    mark: str,
    lines: list[str],
    cells: Array,
    positions: Array,
    other_marks: Callable[[], set[str]],
) -> bool:
    if not table.implied_decimal:  # A workbook, perhaps, whose numbers say nothing of its texts.
        kinds = {kind for row in cells for kind in set(map(type, row[positions].tolist()))}
        if StoredNumber in kinds:
            return len(kinds) == 1
    if table.decimal:
        return table.decimal == mark
    if any(map(_PROOFS[mark].search, lines[:SAMPLE_ROWS])):
        return True
    return (other_marks() or {table.implied_decimal}) == {mark}


def scaled(numbers: Array, exponent: int) -> Array:
    """Shift the decimal point, so that 8.23 ct/kWh is exactly 82.3 per MWh."""
    if not exponent:
        return numbers
    places = _EXACT_DIGITS - len(f"{np.abs(numbers).max():.0f}")
    shifted = numbers * 10.0**exponent if exponent > 0 else numbers / 10.0**-exponent
    if places < max(exponent, 0):
        return shifted
    digits = np.rint(numbers * 10.0**places)
    is_short = digits / 10.0**places == numbers
    return np.where(is_short, digits / 10.0 ** (places - exponent), shifted)
