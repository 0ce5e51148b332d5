"""Write columns.md from the columns that the participant kinds declare."""

import math
from pathlib import Path

from pp_dlmp._inputs.net.reader import Column
from pp_dlmp._participants import kinds
from pp_dlmp._participants.base import REACTIVE_COLUMNS

PAGE = Path(__file__).with_name("columns.md")
INTRODUCTION = """# Participants' columns

<!-- Written by docs/write_columns.py; change the declarations in pp_dlmp/_participants. -->

The default stands in for an empty cell or a missing column; a creator may have its own. Any column
can have a profile. Every kind also takes `poly_cost` and `pwl_cost` rows, and these columns:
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


def page() -> str:
    parts = [INTRODUCTION, table_of(REACTIVE_COLUMNS)]
    for kind in kinds():
        parts += [f"## `{kind.name}`, in `net.{kind.table}`\n", f"{kind.__doc__}\n"]
        parts.append(table_of(kind.columns))
        parts += [f"Result `{c.name}` ({c.unit}): {c.meaning}.\n" for c in kind.results]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
