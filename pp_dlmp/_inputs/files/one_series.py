"""Finding the one column that the user names, or that a reader looks for."""

import re
from collections.abc import Callable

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


def named_column(
    table: Table, keys: TimeColumns, name: str, kind: str, is_kind: Callable[[str], object] = bool
) -> int:
    """The column whose header is `name`, or else starts with it, or else has it as words.

    Of several that have the words, those count whose header passes `is_kind`.
    """
    headers, wanted = value_headers(table, keys), fold(str(name))
    phrase = re.escape(publisher_of(table).aliases.get(wanted, wanted))
    within = [c for c in headers if re.search(rf"(?<![a-z\d]){phrase}(?![a-z\d])", headers[c])]
    found = (
        [column for column, header in headers.items() if header == wanted]
        or [column for column, header in headers.items() if header.startswith(wanted)]
        or [column for column in within if is_kind(headers[column])]
        or within
    )
    if found:
        return only_column(table, found, kind)
    listed = ", ".join(map(table.label, numeric_columns(table, keys) or table.headers))
    raise _choice_error(table, f"no header starts with {name!r}; there are {listed}")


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
    if len({fold(table.headers[column])[:20] for column in found}) == 1:
        remedy = Advice("Give a word that only its header has as {column=}")
        raise table.error(table.header_row, cause, remedy)
    raise _choice_error(table, cause)


def _choice_error(table: Table, cause: str) -> InputError:
    return table.error(table.header_row, cause, Advice("Give the start of its header as {column=}"))
