"""Sites in a net: a row of `net.site` for each meter, which its members name in a column."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._types import NOT_GIVEN, Net
from ..series.profiles import prepare_values, write_values
from ..tables.cells import SITE_TABLE, check_format, has_profile, need_format, note_needed, numbers
from ..tables.findings import Findings, input_error
from ..tables.new_rows import next_index
from ..tables.reader import Column

TABLE = MEMBER_COLUMN = SITE_TABLE
MAX_IMPORT = Column("max_import_mw", "MW", "Highest net power drawn", np.inf, at_least=0)
MAX_EXPORT = Column("max_export_mw", "MW", "Highest net power fed in", np.inf, at_least=0)
FEE = Column("import_fee_per_mwh", "money/MWh", "Paid on net imports", 0.0, at_least=0)
PEAK_PRICE = Column(
    "peak_price_per_mw",
    "money/MW",
    "Charge on the highest net import, once for the horizon",
    0.0,
    0,
)
COLUMNS = (MAX_IMPORT, MAX_EXPORT, FEE, PEAK_PRICE)


def set_site(
    net: Net,
    name: str,
    *,
    max_import_mw: ArrayLike | None = None,
    max_export_mw: ArrayLike | None = None,
    import_fee_per_mwh: ArrayLike = NOT_GIVEN,
    peak_price_per_mw: float = NOT_GIVEN,
) -> int:
    """Put several elements behind one meter, with shared limits and one bill.

    The members are the loads, generators and storage units whose column `site` holds this name. The
    limits and charges apply to their net power, fixed elements included. The limits and the fee
    take a number or one value per step. A second call with the same name replaces them all.

    Members may be at different buses or on different phases. Their powers are added up, without the
    losses between them. A load that depends on the voltage cannot be a member. In a net with sites,
    a name that matches none gets a warning.

    `res_site` has the site's `p_mw`, which is positive while it imports, its `import_fee`, and as
    `peak_charge` the charge for the amount by which each step raises the peak. Rolling windows and
    real time carry the peak so far along. With `split_days`, each day pays its share of the price
    on its own peak.

    Args:
        net: The pandapower net, which is changed in place.
        name: The name of the site.
        max_import_mw: The highest net import in MW. By default there is no limit.
        max_export_mw: The highest net export in MW, 0 or more. By default there is no limit.
        import_fee_per_mwh: A fee on the net import, in money per MWh. By default there is none.
        peak_price_per_mw: A charge in money per MW on the highest net import of any step, paid once
            for the horizon. By default there is none.

    Returns:
        The site's index in `net.site`.

    Example:
        >>> net.load.loc[[0, 1], "site"] = "house"  # doctest: +SKIP
        >>> set_site(net, "house", max_import_mw=0.012)  # doctest: +SKIP
    """
    check_format(net)
    if not (label := site_name(name)):
        raise input_error(TABLE, "name", [], f"is {name!r}", "Give the site a name")
    rows = _site_table(net)
    if not (isinstance(peak_price_per_mw, Real) and 0 <= peak_price_per_mw < np.inf):
        problem, remedy = f"is {peak_price_per_mw!r:.40}", "Give one number, 0 or more"
        raise input_error(TABLE, PEAK_PRICE.name, [label], problem, remedy)
    arguments = max_import_mw, max_export_mw, import_fee_per_mwh, peak_price_per_mw
    given = dict(zip(COLUMNS, arguments, strict=True))
    if not peak_price_per_mw and PEAK_PRICE.name not in rows:
        del given[PEAK_PRICE]  # a column more would part the net from its stored studies
    values = prepare_values(
        net, TABLE, {column.name: argument for column, argument in given.items()}
    )
    same, findings = rows.index[site_names(rows, "name").to_numpy() == label], Findings()
    for column, value in given.items():
        if (values[column.name] < 0).any():
            findings.add(TABLE, column.name, [label], "is below 0", "Raise it")
        if len(same) and (value is None or value is NOT_GIVEN):
            earlier = numbers(rows.loc[same], column.name)
            had_one = (earlier < np.inf) & (earlier != column.default)
            had_one |= has_profile(rows.loc[same], column.name)
            problem, remedy = "the earlier one is dropped", "Give it again to keep it"
            findings.note(TABLE, column.name, same[had_one], problem, remedy)
    findings.raise_any()
    findings.warn_of_notes()

    if len(same):
        index = int(same[0])
        rows.loc[index, "name"] = label
        _declare(net)
    else:
        cells = {column: float(value) for column, value in values.items() if not value.ndim}
        index = int(add_sites(net, [label], **cells)[0])
        values = {column: value for column, value in values.items() if value.ndim}
    write_values(net, TABLE, index, values)
    if peak_price_per_mw:
        need_format(net, 3)
    return index


def add_sites(net: Net, names: list[str], **cells: float) -> pd.Index:
    """Add sites under names that are not in use. By default they have no limits and no fee."""
    rows = _site_table(net)
    index = next_index(rows, len(names))
    cells = {MAX_IMPORT.name: np.nan, MAX_EXPORT.name: np.nan, FEE.name: 0.0} | cells
    new = pd.DataFrame({"name": np.array(names, object)} | cells, index)
    net[TABLE] = pd.concat([rows, new]) if len(rows) else new
    _declare(net)
    return index


def _site_table(net: Net) -> pd.DataFrame:
    if has_sites(net):
        return net[TABLE]
    if TABLE in net and len(net[TABLE]):
        problem = "the net has a table of its own under this name"
        raise input_error(TABLE, "", [], problem, "Rename that table")
    return pd.DataFrame()


def _declare(net: Net) -> None:
    need_format(net, 2)
    note_needed(net, TABLE)


def has_sites(net: Net) -> bool:
    """A user's own table of that name is none of ours."""
    return isinstance(net.get(TABLE), pd.DataFrame) and FEE.name in net[TABLE]


def site_name(cell: Any) -> str:
    """Spell a name as text. Saving may turn the name "12" into the number 12.0."""
    if isinstance(cell, str):
        return cell.strip()
    if not np.isscalar(cell) or pd.isna(cell):
        return ""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell).strip()


def site_names(rows: pd.DataFrame, column: str = MEMBER_COLUMN) -> pd.Series:
    cells = rows[column].tolist() if column in rows else [None] * len(rows)
    return pd.Series(list(map(site_name, cells)), rows.index, object)
