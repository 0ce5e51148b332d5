"""Write columns.md from the columns that the participant kinds declare."""

import inspect
import math
from pathlib import Path

from pp_dlmp._inputs.net.reader import Column
from pp_dlmp._participants import kinds
from pp_dlmp._participants.base import REACTIVE_COLUMNS

PAGE = Path(__file__).with_name("columns.md")
INTRODUCTION = """# Participants' columns

<!-- Written by docs/write_columns.py; change the declarations in pp_dlmp/_participants. -->

This page lists the columns that the market reads for each kind of participant, with their units and
defaults. Use it to edit a net's tables yourself, to pass further columns to a `create_*` function,
or to fill in a [workbook](workbook.md).

The default applies where a cell is empty or the column is missing. A `create_*` function may write
another value: `create_battery` writes efficiencies of 0.95, for example. A column can have a
[profile](inputs.md#time-series), unless it holds one value for the whole horizon, as a start level
or the peak price does. Every kind also takes `poly_cost` and `pwl_cost` rows, and these columns:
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


def page() -> str:
    parts = [INTRODUCTION, table_of(REACTIVE_COLUMNS)]
    for kind in kinds():
        parts += [f"## `{kind.name}`, in `net.{kind.table}`\n", f"{inspect.getdoc(kind)}\n"]
        parts.append(table_of(kind.columns))
        parts += [result_of(column) for column in kind.results]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
