"""The quick way through columns that hold nothing but digits, signs and one decimal mark."""

import io
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from ..._types import Array
from .cells import StoredNumber
from .file_table import Table

# A mark is decimal unless it stands as in 1.234, where it may part the thousands.
_PROOF = re.compile(rb"[.,](?:(?!\d{3}(?!\d))|(?<=\d{4}.)|(?<!\d.)|(?<=(?<!\d)0.))")
_EXACT_DIGITS = 15
_CELLS_AT_ONCE = 100_000
# Larger tables go to pandas' parser, which is quicker but may round the 16th digit wrongly.
_MOST_EXACT_CELLS = 1_000_000


def plain_numbers(
    table: Table, columns: list[int], other_marks: Callable[[], set[str]]
) -> Array | None:
    """Columns x rows, or None if any cell needs a closer look.

    `other_marks` gives the decimal marks that the rest of the table proves.
    """
    cells, positions = table.cells.to_numpy(), table.cells.columns.get_indexer(columns)
    numbers = np.empty((len(columns), len(cells)))
    marks: set[str] = set()
    kinds: set[type] = set()
    is_proven = False
    # Some rows at a time, since that is how the cells lie in memory.
    height = _CELLS_AT_ONCE // len(columns) + 1
    for top in range(0, len(cells), height):
        piece = cells[top : top + height].take(positions, axis=1).ravel().tolist()
        text = "\n".join(piece).encode(errors="replace")
        values = _parsed(text, len(piece), exactly=numbers.size <= _MOST_EXACT_CELLS)
        if values is None:
            return None
        numbers[:, top : top + height] = values.reshape(-1, len(columns)).T
        marks.update(mark for mark in ".," if mark.encode() in text)
        is_proven = is_proven or (top == 0 and bool(_PROOF.search(text)))
        if not table.implied_decimal:  # Perhaps a workbook, whose numbers say nothing of its texts.
            kinds.update(map(type, piece))
    if not marks or kinds == {StoredNumber}:
        return numbers
    if len(marks) > 1 or StoredNumber in kinds:
        return None
    if table.decimal:
        return numbers if marks == {table.decimal} else None
    return numbers if is_proven or marks == (other_marks() or {table.implied_decimal}) else None


def _parsed(text: bytes, count: int, exactly: bool) -> Array | None:
    """The `count` numbers of a text that has one in each line and nothing else."""
    if text.translate(None, b"0123456789+-.,eE\n"):
        return None
    text = text.replace(b",", b".")
    ends = np.flatnonzero(np.frombuffer(text + b"\n", np.uint8) == ord("\n"))
    lengths = np.diff(ends, prepend=-1) - 1
    if len(lengths) != count or not lengths.all():
        return None
    try:
        if exactly:
            numbers = np.array(text.split(), float)
        else:
            lines = pd.read_csv(io.BytesIO(text), header=None, dtype=float, na_filter=False)
            numbers = lines[0].to_numpy()
    except ValueError:
        return None
    return numbers if np.isfinite(numbers).all() else None


def scaled(numbers: Array, exponent: int) -> Array:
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
