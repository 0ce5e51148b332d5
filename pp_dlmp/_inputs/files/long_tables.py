"""Tables that hold several series one below another, told apart by a column of labels."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace

import pandas as pd

from ..._errors import InputError
from ..tables.findings import listing
from .cells import fold, is_value
from .file_table import Table, quoted
from .time_columns import TimeColumns, find_time_columns

Where = Mapping[str, object]

_LISTED = 12
# A clock change repeats at most one time in 24.
_CLOCK_CHANGE_SHARE = 0.05


class NoSuchColumn(InputError):
    """`where` names a `header` that the file does not have."""

    header: str


class SeveralSeries(InputError):
    """The rows need a `where`. `cause` is the message without the remedy, which is `example`."""

    cause: str
    example: dict[str, str]


def pick_rows(table: Table, where: Where | None) -> Table:
    """The rows that have these values in these columns."""
    if where is not None and not isinstance(where, Mapping):
        raise InputError(f"where must be a dict such as {{'Name': 'WEST'}}, not {where!r}.")
    columns = {_column(table, header): value for header, value in (where or {}).items()}
    for column, value in columns.items():
        cells = table.cells[column]
        table = table.only(cells.index[cells.isin(_spellings(table, column, value))])
    for column, value in columns.items():
        if len({fold(cell) for cell in table.cells[column].unique()}) > 1:
            _refuse_overlap(table, column, value)
    return replace(table, labels=table.labels.union(columns))


def _column(table: Table, header: str) -> int:
    found = [
        column for column, heading in table.headers.items() if fold(heading) == fold(str(header))
    ]
    if not found:
        listed = listing(map(table.label, table.headers), 2 * _LISTED)
        cause = f"there is no column {header!r} to pick rows by, only {listed}"
        error = NoSuchColumn(table.error(table.header_row, cause, "Name one of these").args[0])
        error.header = header
        raise error
    return found[0]


def _spellings(table: Table, column: int, value: object) -> list[str]:
    """The cells that are this value, or else have it among their words. A list gives several."""
    if isinstance(value, list | tuple | set) and value:
        return [cell for choice in value for cell in _spellings(table, column, choice)]
    wanted = re.sub(r"^(\d+)\.0$", r"\1", fold(str(value)))
    labels = {cell: fold(cell) for cell in table.cells[column].unique()}
    found = [cell for cell, label in labels.items() if label in (wanted, f"{wanted}.0")]
    found = found or [cell for cell, label in labels.items() if f" {wanted} " in f" {label} "]
    if not found:
        raise _not_one_value(table, column, value)
    return found


def _refuse_overlap(table: Table, column: int, value: object) -> None:
    """Labels such as a meter's day and night registers are one series if they share no time."""
    times = _time_numbers(table, find_time_columns(table))
    if times is not None:
        pairs = pd.DataFrame({"time": times, "label": table.cells[column]}).drop_duplicates()
        if not _repeat(pairs["time"]):
            return
    raise _not_one_value(table, column, value)


def _not_one_value(table: Table, column: int, value: object) -> InputError:
    listed = listing(map(quoted, table.cells[column].unique()), _LISTED)
    cause = f"{quoted(value)} is not one value of column {table.label(column)}, which has {listed}"
    return table.error(None, cause, "Give one of these")


def _time_numbers(table: Table, keys: TimeColumns) -> pd.Series | None:
    """A number for each row, which the rows of one time share."""
    time_columns = [*keys.dates, *keys.clocks, *keys.counters, *keys.zones]
    columns = [column for column in time_columns if table.headers[column]] or time_columns
    return table.cells.groupby(columns, sort=False).ngroup() if columns else None


def _repeat(times: pd.Series) -> bool:
    """Whether more times recur than a clock change explains."""
    count = times.nunique()
    return times[times.duplicated()].nunique() > max(_CLOCK_CHANGE_SHARE * count, count > 1)


def refuse_several_series(table: Table, keys: TimeColumns, values: Collection[int]) -> None:
    """If times repeat and columns other than `values` tell their rows apart, name them."""
    times = _time_numbers(table, keys)
    if times is None or not _repeat(times):
        return
    first = table.cells.iloc[0]
    # The user knows a series by its names, though a number may tell it apart more quickly.
    others = [
        c for c in table.headers if c not in keys and not (c in values and is_value(first[c]))
    ]
    labels = sorted((c for c in others if _labels(table, c)), key=lambda c: is_value(first[c]))
    example: dict[int, str] = {}
    left = times
    while labels and _repeat(left):
        cells = table.cells.loc[left.index, labels]
        repeats = {c: pd.DataFrame({0: left, 1: cells[c]}).duplicated().sum() for c in labels}
        labels = [column for column in labels if repeats[column] < left.duplicated().sum()]
        if labels:
            labels.remove(column := min(labels, key=lambda c: (is_value(first[c]), repeats[c])))
            example[column], left = _first_series(cells[column], left)
    if not example:
        return
    found = (
        f"column {table.label(column)} holds several series: "
        + listing(map(quoted, table.cells[column].unique()), _LISTED // len(example))
        for column in example
    )
    cause = f"the times repeat, since {'; and '.join(found)}"
    where = {table.headers[column]: label for column, label in example.items()}
    message = table.error(times.duplicated().idxmax(), cause, "Pick one").args[0]
    error = SeveralSeries(f"{message[:-1]}, as in where={where!s:.400}.")
    error.cause, error.example = message.removesuffix(" Pick one."), where
    raise error from None


def _first_series(labels: pd.Series, times: pd.Series) -> tuple[str, pd.Series]:
    """The first label and its times, or a word that joins it with others to a whole series."""
    first, count = labels.iloc[0], times.nunique()
    of_first = times[labels == first]
    for word in first.split() if of_first.nunique() < count else []:
        joined = times[labels.isin([cell for cell in labels.unique() if word in cell.split()])]
        if joined.nunique() == count and not _repeat(joined):
            return word, joined
    return first, of_first


def _labels(table: Table, column: int) -> bool:
    """Whether the column has names, or whole numbers that recur."""
    distinct = table.cells[column].unique()
    if not is_value(distinct[0]):
        return True
    has_fractions = any(re.fullmatch(r"[-+]?\d*[.,]\d+|-\d+", cell) for cell in distinct)
    return not has_fractions and 2 * len(distinct) <= len(table.cells)
