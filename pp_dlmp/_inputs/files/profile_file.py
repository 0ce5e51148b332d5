"""Reading time series for the elements of a pandapower table."""

import re
from collections import defaultdict
from collections.abc import Hashable
from difflib import get_close_matches

import pandas as pd

from ..._errors import InputError
from .cells import fold, is_missing, is_value
from .dates import time_kind
from .file_table import FilePath, Table, read_table
from .numbers import read_columns
from .time_columns import find_time_columns
from .timeline import Day, read_timeline
from .units import split_unit, title_exponents
from .zones import Zone

Labels = dict[str, list[Hashable]]


def read_profiles(
    path: FilePath,
    elements: pd.DataFrame,
    *,
    day: Day | None = None,
    timezone: Zone | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read a CSV or Excel table with a row a step and a column an element.

    Args:
        path: The file. Each header is an element's name or index, with an optional unit such as
            [kW]. A time or step column is optional.
        elements: The pandapower table that the headers refer to, such as `net.load`.
        day, timezone, dayfirst, decimal, encoding, sheet: As for `read_prices`.

    Returns:
        A column for each element in the file, by its index, and rows indexed as by
        `read_prices`. Values with a unit are in MW, Mvar or MWh; others are as written.

    Raises:
        InputError: The file cannot be read, is ambiguous, lacks or repeats a step, or has a
            header that is not exactly one element.
    """
    if not isinstance(elements, pd.DataFrame):
        raise InputError(f"elements must be a table such as net.load, not {elements!r}.")
    table = read_table(path, decimal, encoding, sheet, numbers_as_headers=True)
    if any(map(time_kind, table.headers.values())):
        cause = "this row holds a time, so it is no header"
        raise table.error(table.header_row, cause, "Give a row a step, and a column an element")
    names = _labels(elements.get("name", pd.Series()).dropna(), "name")
    indices = _labels(elements.index.to_series(), "index")

    known = names | indices
    headers = {
        column: (fold(header), "", 0) if fold(header) in known else split_unit(header)
        for column, header in table.headers.items()
    }
    keys = find_time_columns(table, taken=[c for c in headers if headers[c][0] in known])
    headers = {c: header for c, header in headers.items() if c not in keys and table.headers[c]}
    headers = {c: h for c, h in headers.items() if h[0] in known or not _is_remarks(table, c)}
    labels = {column: label for column, (label, _, _) in headers.items()}
    matched = _match(table, labels, names, indices)
    timeline = read_timeline(table, keys, day, timezone, dayfirst)
    table = timeline.table
    exponents = {c: e if unit else _title_exponent(table) for c, (_, unit, e) in headers.items()}
    return timeline.label(read_columns(table, exponents).rename(columns=matched))


def _is_remarks(table: Table, column: int) -> bool:
    cells = table.cells[column]
    return not any(map(is_value, cells)) and not all(map(is_missing, cells))


def _labels(values: pd.Series, kind: str) -> Labels:
    """The elements that each header would mean: '7', and 'name 7' or 'index 7' to be certain."""
    labels: Labels = defaultdict(list)
    for element, value in values.items():
        if label := re.sub(r"^(\d+)\.0$", r"\1", fold(str(value))):
            labels[label].append(element)
            labels[f"{kind} {label}"].append(element)
    return dict(labels)


def _match(
    table: Table, labels: dict[int, str], names: Labels, indices: Labels
) -> dict[int, Hashable]:
    """The element of each column."""
    if not labels:
        raise table.error(table.header_row, "no column is an element", "Add a column an element")
    # Where names are numbers, the reading that fits every header settles which are meant.
    fitting = [known for known in (names, indices) if set(labels.values()) <= set(known)]
    matched: dict[int, Hashable] = {}
    for column, label in labels.items():
        found = [
            element for known in fitting or (names, indices) for element in known.get(label, [])
        ]
        found = list(dict.fromkeys(found))
        header = f"the header {table.label(column)}"
        if not found:
            close = get_close_matches(label, [n for n in names if not n.startswith("name ")], 1)
            remedy = f"Rename it, perhaps to {close[0]!r}," if close else "Rename it"
            cause = f"{header} is no element's name or index"
            raise table.error(table.header_row, cause, f"{remedy} or delete the column")
        if len(found) > 1:
            cause = f"{header} could mean any of the elements {found}"
            raise table.error(table.header_row, cause, f"Write it like 'index {found[0]}'")
        if found[0] in matched.values():
            cause = f"{header} is a second column for element {found[0]}"
            raise table.error(table.header_row, cause, "Keep one")
        matched[column] = found[0]
    return matched


def _title_exponent(table: Table) -> int:
    exponents = title_exponents(table.title)
    if len(exponents) > 1:
        cause = "the title names several units"
        raise table.error(table.header_row, cause, "Put one in each header, like 'house [kW]'")
    return exponents.pop() if exponents else 0
