"""Finding the one column that the user names, or that a reader looks for."""

import re

from ..._errors import Advice, InputError
from .cells import fold
from .file_table import Table
from .numbers import is_number
from .publishers import publisher_of
from .steps_across import Wanted
from .time_columns import TimeColumns


def starting_with(name: str | None) -> Wanted:
    start = fold(str(name))
    return lambda headers: name is not None and any(fold(h).startswith(start) for h in headers)


def value_headers(table: Table, keys: TimeColumns) -> dict[int, str]:
    """The folded headers of the columns that are neither times nor labels."""
    headers = table.headers.items()
    return {c: fold(header) for c, header in headers if c not in keys and c not in table.labels}


def numeric_columns(table: Table, keys: TimeColumns) -> list[int]:
    return [c for c in value_headers(table, keys) if any(map(is_number, table.cells[c].unique()))]


def named_column(table: Table, keys: TimeColumns, name: str, kind: str) -> int:
    """The column whose header is `name`, or else starts with it, or else has it as words."""
    headers, wanted = value_headers(table, keys), fold(str(name))
    within = re.escape(publisher_of(table).aliases.get(wanted, wanted))
    found = (
        [column for column, header in headers.items() if header == wanted]
        or [column for column, header in headers.items() if header.startswith(wanted)]
        or [
            c
            for c, header in headers.items()
            if re.search(rf"(?<![a-z]){within}(?![a-z\d])", header)
        ]
    )
    if found:
        return only_column(table, found, kind)
    listed = ", ".join(map(table.label, numeric_columns(table, keys) or table.headers))
    raise choice_error(table, f"no header starts with {name!r}; there are {listed}")


def only_column(table: Table, found: list[int], kind: str) -> int:
    if len(found) == 1:
        return found[0]
    if not found:
        cause = (
            f"no column holds the {kind}; there are {', '.join(map(table.label, table.headers))}"
        )
        raise table.error(table.header_row, cause, "Add one")
    cause = f"several columns could be the {kind}: {', '.join(map(table.label, found))}"
    if table.header_row is None:
        remedy = Advice("Add a header, or give {decimal=','} if the commas are decimal marks")
        raise table.error(None, cause, remedy)
    raise choice_error(table, cause)


def choice_error(table: Table, cause: str) -> InputError:
    return table.error(table.header_row, cause, Advice("Give the start of its header as {column=}"))
