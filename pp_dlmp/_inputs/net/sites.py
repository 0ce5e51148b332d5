"""Sites in a net: a row of `net.site` for each meter, which its members name in a column."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._types import NOT_GIVEN, Net
from .findings import Findings, input_error
from .profiles import prepare_values, write_values
from .reader import Column
from .tables import SITE_TABLE, check_format, has_profile, need_format, note_needed, numbers

TABLE = MEMBER_COLUMN = SITE_TABLE
MAX_IMPORT = Column("max_import_mw", "MW", "Highest net power drawn", np.inf, at_least=0)
MAX_EXPORT = Column("max_export_mw", "MW", "Highest net power fed in", np.inf, at_least=0)
FEE = Column("import_fee_per_mwh", "money/MWh", "Paid on net imports", 0.0, at_least=0)
COLUMNS = (MAX_IMPORT, MAX_EXPORT, FEE)


def set_site(
    net: Net,
    name: str,
    *,
    max_import_mw: ArrayLike | None = None,
    max_export_mw: ArrayLike | None = None,
    import_fee_per_mwh: ArrayLike = NOT_GIVEN,
) -> int:
    """Put several elements behind one meter, with shared limits and one bill.

    The members are the loads, generators and storage units whose column `site` holds this name. The
    limits and the fee apply to their net power, fixed elements included. Each takes a number or one
    value per step. A second call with the same name replaces all three.

    Args:
        net: The pandapower net, which is changed in place.
        name: The name of the site.
        max_import_mw: The highest net import in MW. By default there is no limit.
        max_export_mw: The highest net export in MW, 0 or more. By default there is no limit.
        import_fee_per_mwh: A fee on the net import, in money per MWh. By default there is none.

    Returns:
        The site's index in `net.site`.
    """
    check_format(net)
    if not (label := site_name(name)):
        raise input_error(TABLE, "name", [], f"is {name!r}", "Give the site a name")
    if TABLE in net and not has_sites(net) and len(net[TABLE]):
        problem = "the net has a table of its own under this name"
        raise input_error(TABLE, "", [], problem, "Rename that table")
    given = dict(zip(COLUMNS, (max_import_mw, max_export_mw, import_fee_per_mwh), strict=True))
    values = prepare_values(net, TABLE, {column.name: own for column, own in given.items()})
    rows = net[TABLE] if has_sites(net) else pd.DataFrame({"name": pd.Series(dtype=object)})
    same, findings = rows.index[site_names(rows, "name") == label], Findings()
    for column, value in given.items():
        if (values[column.name] < 0).any():
            findings.add(TABLE, column.name, [label], "is below 0", "Raise it")
        earlier = numbers(rows.loc[same], column.name)
        had_one = ((earlier < np.inf) & (earlier != column.default)) | has_profile(
            rows.loc[same], column.name
        )
        if value is None or value is NOT_GIVEN:
            problem, remedy = "the earlier one is dropped", "Give it again to keep it"
            findings.note(TABLE, column.name, same[had_one], problem, remedy)
    findings.raise_any()
    findings.warn_of_notes()

    index = int(same[0] if len(same) else max(rows.index, default=-1) + 1)
    rows.loc[index, "name"] = label
    net[TABLE] = rows
    write_values(net, TABLE, index, values)
    need_format(net, 2)
    note_needed(net, TABLE)
    return index


def has_sites(net: Net) -> bool:
    """A user's own table of that name is none of ours."""
    return isinstance(net.get(TABLE), pd.DataFrame) and FEE.name in net[TABLE]


def site_name(cell: Any) -> str:
    """Spell a name as text. Saving may turn the name "12" into the number 12.0."""
    if not np.isscalar(cell) or pd.isna(cell):
        return ""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell).strip()


def site_names(rows: pd.DataFrame, column: str = MEMBER_COLUMN) -> pd.Series:
    cells = rows[column].tolist() if column in rows else [None] * len(rows)
    return pd.Series(list(map(site_name, cells)), rows.index, object)
