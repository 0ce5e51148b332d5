"""An account of how each file was understood, for `pp-dlmp check`."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import pandas as pd

from .file_table import Table

_KILO = re.compile(r"(?<![a-z])k(w|va)", re.IGNORECASE)
_lines: ContextVar[list[str] | None] = ContextVar("account_of_files", default=None)


@contextmanager
def kept_account() -> Iterator[list[str]]:
    """Collect the lines that describe the files which are read meanwhile."""
    lines: list[str] = []
    token = _lines.set(lines)
    try:
        yield lines
    finally:
        _lines.reset(token)


def note_file(table: Table, *facts: str) -> None:
    if (lines := _lines.get()) is not None:
        lines += [table.source, *(f"  {fact}" for fact in facts)]


def note_values(
    table: Table, columns: list[int], written: str, values: pd.Series | pd.DataFrame, unit: str
) -> None:
    """`written` is the unit that the file's numbers were taken to have, and `unit` the result's."""
    if (lines := _lines.get()) is not None and values.size:
        numbers, headers = values.to_numpy(), table.listed(columns, 4)
        is_in_kilo = _KILO.search(f"{headers} {written}")
        if unit.startswith("M") and (is_in_kilo or abs(numbers).max() < 1):
            numbers, unit = numbers * 1e3, f"k{unit[1:]}"
        elif unit == "money/MW" and is_in_kilo:
            numbers, unit = numbers / 1e3, "money/kW"
        span = " to ".join(dict.fromkeys(f"{end:g}" for end in (numbers.min(), numbers.max())))
        lines.append(f"  values: {headers}; {written}; read as {span} {unit}".rstrip())
