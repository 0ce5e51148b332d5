"""Write the pages that list what the package declares: columns.md and combinations.md."""

import inspect
import math
import re
from pathlib import Path

from pp_dlmp._inputs.tables.reader import Column
from pp_dlmp._participants import kinds
from pp_dlmp._participants.base import COMMON_COLUMNS
from pp_dlmp._refusals import REFUSALS

INTRODUCTION = """# Participants' columns

<!-- Written by docs/write_reference.py; change the declarations in pp_dlmp/_participants. -->

This page lists the columns that the market reads for each kind of participant, with their units and
defaults. Use it to edit a net's tables yourself, to pass further columns to a `create_*` function,
or to fill in a [workbook](workbook.md).

The default applies where a cell is empty or the column is missing. A `create_*` function may write
another value: `create_battery` writes efficiencies of 0.95, for example. A column can have a
[profile](../guides/inputs.md#time-series), unless it holds one value for the whole horizon, as a
start level or the peak price does. Every kind also takes `poly_cost` and `pwl_cost` rows, and these
columns:
"""
COMBINATIONS = """# What cannot be combined

<!-- Written by docs/write_reference.py; change the table in pp_dlmp/_refusals.py. -->

Every kind of participant and every feature works with both [engines](../method/engines.md), with
[ADMM](../method/admm.md), in [three phases](../guides/three_phases.md), in
[studies](../guides/many_days.md) and in [real time](../guides/uncertainty.md), except for the pairs
below. Each of them raises an `InputError` that says what to do instead.

| this | cannot work with | because |
|---|---|---|
"""


def default_of(column: Column) -> str:
    if column.default is None:
        return "required"
    if math.isnan(column.default):
        return "empty"
    return "no limit" if math.isinf(column.default) else f"{column.default:g}"


def table_of(columns: tuple[Column, ...]) -> str:
    rows = [f"| `{c.name}` | {c.unit} | {default_of(c)} | {c.meaning} |" for c in columns]
    return "\n".join(["| column | unit | default | meaning |", "|---|---|---|---|", *rows]) + "\n"


def result_of(column: Column) -> str:
    unit = f" ({column.unit})" if column.unit else ""
    return f"Result `{column.name}`{unit}: {column.meaning}.\n"


def columns_page() -> str:
    parts = [INTRODUCTION, table_of(COMMON_COLUMNS)]
    described: dict[str, str] = {}  # each table of columns, and the first kind that has it
    for kind in kinds():
        parts += [f"## `{kind.name}`, in `net.{kind.table}`\n", f"{inspect.getdoc(kind)}\n"]
        table = table_of(kind.columns)
        first = described.setdefault(table, kind.name)
        parts.append(table if first == kind.name else f"It has the columns of `{first}`.\n")
        parts += [result_of(column) for column in kind.results]
    return "\n".join(parts)


def combinations_page() -> str:
    features: dict[tuple[str, str], list[str]] = {}
    for refusal in REFUSALS:
        features.setdefault(("; ".join(refusal.modes), refusal.reason), []).extend(refusal.features)
    rows = "".join(
        f"| {'; '.join(names)} | {modes} | {reason} |\n"
        for (modes, reason), names in features.items()
    )
    return COMBINATIONS + re.sub("[{}]", "`", rows.replace(" --", " \\--"))


PAGES = {
    Path(__file__).parent / "reference" / "columns.md": columns_page,
    Path(__file__).parent / "reference" / "combinations.md": combinations_page,
}

if __name__ == "__main__":
    for path, page in PAGES.items():
        path.write_text(page(), "utf-8")
