"""Finding the table among a file's rows: its header, its data and what surrounds them."""

from __future__ import annotations

import datetime as dt
import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice, takewhile
from pathlib import Path
from textwrap import shorten
from typing import TypeAlias

import pandas as pd

from ..._errors import InputError
from ..tables.findings import listing
from .cells import fold, is_missing, is_value
from .frames import frame_rows
from .packed_rows import Block, Row, Rows, filled_rows, joined, packed
from .rows import SAMPLE_ROWS, read_rows
from .units import is_unit

FilePath = str | os.PathLike[str]
Source: TypeAlias = FilePath | pd.DataFrame | pd.Series

_COMMENT = re.compile(r"#+ ")
SUMMARY = re.compile(r"(grand )?(total|sum|summe|gesamt|average|mean|mittelwert):?")
# What else stands in a row of units: the pattern of the times, and units of other quantities.
_PATTERN = re.compile(r"[\[(]?(dd|mm|yyyy|tt|jjjj)[./-](dd|mm)", re.IGNORECASE)
_OTHER_UNIT = re.compile(r"\[.{1,12}\]|k?[VA]|Hz|°[CF]?|W/m[²2]|m/s")
_LONGEST_CELL, _LONGEST_CAUSE = 100, 1200


@dataclass(frozen=True)
class Table:
    """A file's data as text. Rows have their number in the file, columns their position.

    Where a file's steps were turned into rows, `place` says where each of these came from.
    `labels` are the columns that are known to tell series apart and hold no values.
    `index_width` and `zone` are as in `Sheet`.
    """

    source: str
    title: list[str]
    header_row: int | None
    headers: dict[int, str]
    cells: pd.DataFrame
    empty_rows: list[int]
    decimal: str | None
    implied_decimal: str
    footer: list[str] = field(default_factory=list)
    labels: frozenset[int] = frozenset()
    place: Callable[[int], str] = "row {}".format
    index_width: int = 0
    zone: dt.tzinfo | None = None

    def error(self, row: int | None, cause: str, remedy: str) -> InputError:
        place = self.source if row is None else f"{self.source}, {self.place(row)}"
        if len(cause) > _LONGEST_CAUSE:
            cause = shorten(cause[: 2 * _LONGEST_CAUSE], _LONGEST_CAUSE)
        return InputError(f"{place}: {cause}. " + remedy + ".")

    def refuse(self, wrong: pd.Series, column: int, cause: str, remedy: str) -> None:
        """Raise for the first cell of `column` that is marked in `wrong`."""
        if wrong.any():
            row = wrong.idxmax()
            cell = f"{quoted(self.cells.at[row, column])} in column {self.label(column)}"
            more = f" ({wrong.sum()} rows in all)" if wrong.sum() > 1 else ""
            raise self.error(row, f"{cell} {cause}{more}", remedy)

    def label(self, column: int) -> str:
        return quoted(self.headers[column]) if self.headers[column] else str(self.position(column))

    def position(self, column: int) -> int:
        """The number by which the user may name a column."""
        return column + 1 - self.index_width

    def listed(self, columns: Iterable[int], most: int = 12) -> str:
        """The first few of these columns, each with its header and its position."""

        def entry(column: int) -> str:
            place = f"column {self.position(column)}" if column >= self.index_width else "the index"
            return f"{self.label(column)} ({place})" if self.headers[column] else place

        return listing(map(entry, columns), most)

    def only(self, rows: pd.Index) -> Table:
        return self if rows.equals(self.cells.index) else replace(self, cells=self.cells.loc[rows])


@dataclass(frozen=True)
class Sheet:
    """A file's rows of text, before a table is looked for among them.

    The middle of a long file may be in `blocks` instead. The rows of a DataFrame begin with the
    header. Its index fills the first `index_width` columns, and its times may have a `zone`.
    """

    source: str
    rows: Rows
    decimal: str | None
    implied_decimal: str
    is_frame: bool = False
    index_width: int = 0
    zone: dt.tzinfo | None = None
    blocks: list[Block] = field(default_factory=list)

    def filled_rows(self) -> Iterator[Row]:
        return filled_rows(self.rows, self.blocks)


def quoted(text: object) -> str:
    """A cell as a message shows it."""
    spelled = str(text)
    return repr(spelled if len(spelled) <= _LONGEST_CELL else spelled[:_LONGEST_CELL] + "...")


def read_sheet(
    path: Source,
    decimal: str | None,
    encoding: str | None,
    sheet: str | int | None,
    max_file_mb: float,
    *,
    in_blocks: bool = False,
) -> Sheet:
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    if isinstance(path, pd.DataFrame | pd.Series):
        rows, width, zone = frame_rows(path)
        source = f"the {type(path).__name__}"
        return Sheet(source, rows, decimal, "", is_frame=True, index_width=width, zone=zone)
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file's path or a DataFrame, not a {type(path).__name__}.")
    file = Path(os.path.expanduser(path))  # noqa: PTH111 (Path.expanduser fails on ~$lock.xlsx)
    numbered, implied_decimal = read_rows(file, decimal, encoding, sheet, max_file_mb)
    # Only a text file comes as a stream. A workbook's rows are in memory already.
    rows, blocks = (
        packed(numbered) if in_blocks and isinstance(numbered, Iterator) else (dict(numbered), [])
    )
    return Sheet(str(file), rows, decimal, implied_decimal, blocks=blocks)


def find_table(sheet: Sheet, numbers_as_headers: bool = False, *, of_stays: bool = False) -> Table:
    file, raw = sheet.source, sheet.rows
    rows = _without_empty(raw, max((len(block.columns) for block in sheet.blocks), default=0))
    if sheet.is_frame:
        rows = {1: raw[1]} | rows
    value_columns = _value_columns(rows)
    if not value_columns:
        content = "holds no rows of numbers" if rows else "is empty"
        raise InputError(f"{file}: the file {content}. Give a table with a header and values.")

    numbers = list(rows)
    start = _first_data_position(list(rows.values()), value_columns)
    has_header = start > 0 and not _is_title(rows[numbers[start - 1]], value_columns)
    if sheet.is_frame:
        start, has_header = max(start, 1), True
    elif numbers_as_headers and not has_header:
        start, has_header = start + 1, True
    above = [rows[row] for row in numbers[:start]]
    repeatable = {tuple(row) for row in above if has_header and not any(map(is_value, row[:1]))}
    header = _pop_header(above) if has_header else [""] * len(rows[numbers[0]])
    # Titles and headers recur where several downloads were joined.
    firsts = {row[0] for row in repeatable}
    below = [
        n for n in numbers[start:] if rows[n][0] not in firsts or tuple(rows[n]) not in repeatable
    ]
    data = _without_notes({row: rows[row] for row in below}, value_columns, of_stays)
    if not data:
        raise InputError(
            f"{file}: no values follow the header. Give a header, then one row for each step."
        )

    cells = joined(data, sheet.blocks, repeatable)
    used = [column for column in cells if header[column] or any(cells[column])]
    header_row = numbers[start - 1] if has_header else None
    span = range(header_row or min(data), max(data))
    table = Table(
        source=file,
        title=[cell for row in above for cell in row if cell],
        header_row=header_row,
        headers={column: header[column] for column in used},
        cells=cells if len(used) == cells.shape[1] else cells[used],
        empty_rows=[row for row in raw if row in span and row not in rows],
        decimal=sheet.decimal,
        implied_decimal=sheet.implied_decimal,
        footer=[cell for row in below if row not in data for cell in rows[row] if cell],
        index_width=sheet.index_width,
        zone=sheet.zone,
    )
    if has_header and not sheet.is_frame:
        _refuse_values_without_header(table)
        _refuse_other_header(table, data)
    return table


def _without_empty(rows: Rows, least_width: int) -> Rows:
    """The rows that hold something, at one width."""
    width = max([least_width, *map(len, rows.values())])
    return {
        row: cells if len(cells) == width else cells + [""] * (width - len(cells))
        for row, cells in rows.items()
        if any(cells)
    }


def _shape(cells: list[str]) -> tuple[int, ...]:
    return tuple(column for column, cell in enumerate(cells) if is_value(cell))


def _value_columns(rows: Rows) -> tuple[int, ...]:
    """Where a typical row of data has its numbers and times."""
    width = len(next(iter(rows.values()), []))
    shapes = Counter(map(_shape, islice(rows.values(), SAMPLE_ROWS if width < 200 else 50)))
    return max(shapes, key=lambda shape: shapes[shape] * len(shape), default=())


def _first_data_position(rows: list[list[str]], value_columns: tuple[int, ...]) -> int:
    def is_flawed_data(at: int) -> bool:
        values = [rows[at][column] for column in value_columns]
        if values == ["", "0"] and at == 0:  # The header that pandas gives a nameless Series.
            return False
        has_only_gaps = any(values) and all(is_value(cell) or is_missing(cell) for cell in values)
        above = rows[at - 1] if at else []
        follows_header = sum(map(bool, above)) >= len(values) and not _shape(above)
        return (
            is_value(values[0]) or has_only_gaps or (follows_header and any(map(is_value, values)))
        )

    start = next(at for at, cells in enumerate(rows) if set(_shape(cells)) >= set(value_columns))
    # A first row with a flaw must be reported, not mistaken for the header.
    while start > 0 and is_flawed_data(start - 1):
        start -= 1
    return start


def _is_title(cells: list[str], value_columns: tuple[int, ...]) -> bool:
    return len(value_columns) > 1 and not any(cells[value_columns[0] + 1 :])


def _pop_header(above: list[list[str]]) -> list[str]:
    """Take the header off the rows above the data, joined with its row of units if it has one."""
    header = above.pop()
    filled = [column for column, cell in enumerate(header) if not is_missing(cell)]
    units = {
        at: f" [{header[at].strip('[]()')}]" for at in filled if not _PATTERN.match(header[at])
    }
    others = [header[at] for at in units if not is_unit(header[at])]
    if not others or (len(others) < len(filled) and all(map(_OTHER_UNIT.fullmatch, others))):
        # Of several rows of headers, the names are those that tell the columns apart.
        named = list(units) or filled
        if block := list(takewhile(lambda row: all(row[at] for at in named), reversed(above))):
            spanned = [at for at, cell in enumerate(block[0]) if cell and at]
            names = max(block, key=lambda row: len({row[at] for at in spanned}))
            above[:] = [row for row in above if row is not names]
            header = [name + units.get(at, "") for at, name in enumerate(names)]
    return [" ".join(cell.removeprefix("# ").split()) for cell in header]


def _is_stay(rows: Rows, value_columns: tuple[int, ...]) -> bool:
    """Whether the last row has times of its own. Steps are numbers, which totals may add up."""
    *above, last = rows.values()
    first = above[0] if above else last
    times = [at for at in value_columns if re.search(r"\d[:h]\d\d", first[at])]
    if len(times) > 1:
        return all(is_value(last[at]) for at in times)
    steps = pd.DataFrame(rows.values())[list(value_columns)].apply(pd.to_numeric, errors="coerce")
    is_sum = len(above) > 1 and ((steps.sum() - 2 * steps.iloc[-1]).abs() < 1e-6).all()
    return not is_sum and all(is_value(last[at]) for at in value_columns)


def _without_notes(rows: Rows, value_columns: tuple[int, ...], of_stays: bool) -> Rows:
    """Leave out comments, and totals or remarks below the data."""

    def is_footer(cells: list[str]) -> bool:
        first, *others = filter(None, cells)
        is_remark = not others and " " in first and not is_value(first)
        in_place_of_value = len(value_columns) > 1 and cells[value_columns[0]] == first
        return bool(SUMMARY.fullmatch(fold(first))) or (is_remark and in_place_of_value)

    rows = {
        row: cells
        for row, cells in rows.items()
        if not (_COMMENT.match(cells[0]) and not any(map(is_value, cells[1:])))
    }
    while rows and is_footer(rows[next(reversed(rows))]):
        if of_stays and _is_stay(rows, value_columns):  # A vehicle may be called 'Total'.
            break
        rows.popitem()
    return rows


def _refuse_other_header(table: Table, rows: Rows) -> None:
    """Joined downloads may differ in their units, and no option reads two units."""
    first, name = next(iter(table.headers.items()))
    folded = [fold(header) for header in table.headers.values()]
    for row, cells in rows.items():
        is_header = name and cells[first] == name and not any(map(is_value, cells))
        if is_header and [fold(cells[column]) for column in table.headers] != folded:
            cause = f"this header differs from that in row {table.header_row}"
            raise table.error(row, cause, "Save each part as a file of its own")


def _refuse_values_without_header(table: Table) -> None:
    # The first column may do without, as pandas writes its index.
    for column in list(table.headers)[1:]:
        if not table.headers[column]:
            table.refuse(
                table.cells[column].map(is_value),
                column,
                "has no header",
                "Add one, or if a decimal comma split a number, separate columns with semicolons",
            )
