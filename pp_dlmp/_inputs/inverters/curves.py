"""The curves that inverters follow, stored as text in the rows of net.sgen and net.storage."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._types import Array, Net
from ..tables.cells import CURVE_COLUMNS, check_format, need_format, numbers, set_cells, texts
from ..tables.findings import Findings, input_error
from ..tables.reader import Column, Reader
from ..tables.replacement import mark_elements
from . import capability
from .curve_texts import BadCurve, read_text, text_of
from .grid_codes import Points, default_curve

TABLES = ("sgen", "storage")
COLUMNS = {column.removesuffix("_curve"): column for column in CURVE_COLUMNS}
PRIORITY = "curve_priority"
TEXTS = (*CURVE_COLUMNS, PRIORITY)
# Only on a reader's own copy of the net: the Curves and the rating that a controller stands for
OF_CONTROLLER = "dlmp_controller_curves"
_BOTH_SET_Q = "cannot hold together with volt_var, since both set Q", "Give only one of them"
_NO_PRIORITY = "is no priority", 'Give "reactive" or "active"'
_NO_RATING = "is missing, and the curves are in shares of it", "Give the inverter's rating in MVA"


class Curves(NamedTuple):
    """One inverter's curves. Powers are shares of its rating, and feeding in is positive.

    At most one of `volt_var`, `power_factor` and `watt_var` sets Q. Without any of those, `min_q`
    and `max_q` may bound the Q of a dispatched row, as functions of P.
    """

    volt_var: Points = ()
    volt_watt: Points = ()
    power_factor: Points = ()
    watt_var: Points = ()
    min_q: Points = ()
    max_q: Points = ()
    has_p_priority: bool = False


def set_inverter_curves(
    net: Net,
    table: str,
    index: Any = None,
    *,
    volt_var: Any = None,
    volt_watt: Any = None,
    power_factor: Any = None,
    priority: str = "reactive",
) -> None:
    """Let inverters follow curves of their voltage or their power, as a grid code demands.

    A curve is a list, an array or a DataFrame of points with two numbers each. Straight lines join
    the points, and the curve is flat beyond its ends. A curve may also be the name of a grid code:
    "VDE-AR-N 4105", "IEEE 1547", "IEEE 1547 category A", "AS/NZS 4777.2", "AS/NZS 4777.2 Australia
    B" or "AS/NZS 4777.2 Australia C".

    Powers are shares of the row's `sn_mva`, or of its `max_s_mva` if that is empty. Feeding in is
    positive, also in `net.storage`. A call replaces all curves of its rows, and a call with no
    curve removes them.

    The points' first numbers must rise. Q and cos φ lie between -1 and 1, and a voltage or power
    above 2 is refused. One point of `power_factor` gives a constant power factor. A curve of Q
    takes the place of `q_mvar` and its limits, and the rating cannot have a profile. Case, spaces
    and punctuation do not matter in a name. In a cell, semicolons or brackets separate the points,
    as in "1.03 0; 1.07 -0.44". Real time refuses an actual net whose curves differ.

    Args:
        net: The pandapower net, which is changed in place. On any error it stays as it was.
        table: "sgen" or "storage". The rows may be fixed or dispatched.
        index: The index of one row, or of several. By default all rows.
        volt_var: Points (vm_pu, Q). A negative Q absorbs, and so lowers the voltage.
        volt_watt: Points (vm_pu, the most P that is fed in).
        power_factor: Points (P, cos φ), where a negative cos φ absorbs. It excludes `volt_var`.
        priority: The power that is kept where the rating cannot give both, "reactive" or "active".

    Raises:
        InputError: A curve is wrong, a grid code has no such curve, or a row has no rating.

    Example:
        >>> set_inverter_curves(net, "sgen", volt_var="IEEE 1547")  # doctest: +SKIP
    """
    check_format(net)
    if not (isinstance(table, str) and table in TABLES):
        raise input_error(str(table), "", [], "has no inverter curves", 'Give "sgen" or "storage"')
    rows, findings, cells = net[table], Findings(), dict[str, str]()
    index = rows.index if index is None else _named(rows, table, index)
    for (kind, column), curve in zip(
        COLUMNS.items(), (volt_var, volt_watt, power_factor), strict=True
    ):
        try:
            cells |= {} if curve is None else {column: text_of(kind, curve)}
        except BadCurve as fault:
            findings.add(table, column, index, *fault.args)
    if volt_var is not None and power_factor is not None:
        findings.add(table, COLUMNS["power_factor"], index, *_BOTH_SET_Q)
    if not (isinstance(priority, str) and priority in ("reactive", "active")):
        findings.add(table, PRIORITY, index, *_NO_PRIORITY)
    if cells:
        sn_mva, max_s_mva = (numbers(rows.loc[index], name) for name in ("sn_mva", "max_s_mva"))
        rating = np.where(np.isnan(sn_mva), max_s_mva, sn_mva)
        findings.flag(table, "sn_mva", index, ~(np.isfinite(rating) & (rating > 0)), *_NO_RATING)
    findings.raise_any()
    for column in (column for column in CURVE_COLUMNS if cells and column not in cells):
        lost = index[_filled(rows.loc[index], column)]
        findings.note(table, column, lost, "the earlier one is dropped", "Give it again to keep it")
    findings.warn_of_notes()
    if cells and len(index):
        cells[PRIORITY] = priority
        need_format(net, 3)
    for column in (column for column in TEXTS if column in cells or column in rows):
        set_cells(rows, index, column, cells.get(column), object)
    mark_elements(net, table, index)


def _named(rows: pd.DataFrame, table: str, index: Any) -> pd.Index:
    named = pd.Index(list(index) if pd.api.types.is_list_like(index) else [index])
    if named.dtype == bool:
        remedy = f"Give the indices, as in net.{table}.index[mask]"
        raise input_error(table, "", [], "the index is True or False", remedy)
    if len(unknown := named[~named.isin(rows.index)]):
        raise input_error(table, "", unknown, "there is no such row", f"Give one of net.{table}")
    return rows.index[rows.index.isin(named)]


def _filled(rows: pd.DataFrame, column: str) -> Array:
    """Cells that are no text count too, so that they are refused and not passed over."""
    if column not in rows:
        return np.zeros(len(rows), bool)
    is_blank = [isinstance(cell, str) and not cell.strip() for cell in rows[column].tolist()]
    return rows[column].notna().to_numpy() & ~np.array(is_blank, bool)


def has_curves(rows: pd.DataFrame) -> Array:
    return np.any([_filled(rows, column) for column in (*CURVE_COLUMNS, OF_CONTROLLER)], axis=0)


def read_curves(reader: Reader, table: str, index: pd.Index) -> tuple[list[Curves | None], Array]:
    """Return each row's curves, and its rating in MVA, which is NaN for a row without any."""
    found: list[Curves | None] = [None] * len(index)
    rating = np.full(len(index), np.nan)
    if table not in (*TABLES, "gen"):
        return found, rating
    rows = reader.net[table].loc[index]
    is_controlled = _filled(rows, OF_CONTROLLER)
    for place in np.flatnonzero(is_controlled):
        found[place], rating[place] = rows[OF_CONTROLLER].iloc[place]
    if table in TABLES and len(places := np.flatnonzero(has_curves(rows) & ~is_controlled)):
        rating[places] = _ratings(reader, table, index[places])
        from_texts = _from_texts(reader, table, rows.iloc[places], rating[places])
        for place, curves in zip(places, from_texts, strict=True):
            found[place] = curves if rating[place] > 0 else None
    for places, low, high in capability.capabilities(reader, table, rows):
        overruled = []
        for place in places:
            curves = found[place] or Curves()
            if curves.volt_var or curves.power_factor or curves.watt_var:
                overruled.append(index[place])
                continue
            if np.isnan(rating[place]):  # which then only scales the curve
                rating[place] = np.abs([low, high]).max() or 1.0
            min_q, max_q = (capability.in_shares(end, rating[place]) for end in (low, high))
            found[place] = curves._replace(min_q=min_q, max_q=max_q)
        problem, remedy = "has no effect, since another curve sets Q", "Remove one of them"
        reader.findings.note(table, capability.FLAG, overruled, problem, remedy)
    return found, rating


def _ratings(reader: Reader, table: str, index: pd.Index) -> Array:
    rating, left = np.full(len(index), np.nan), np.ones(len(index), bool)
    for column in ("sn_mva", "max_s_mva"):
        given = left & ~np.isnan(reader.peek(table, column, index)).all(axis=0)
        values = reader.series(table, Column(column, above=0), index[given])
        problem = "cannot change from step to step, since the curves are in shares of it"
        varies = np.ptp(values, axis=0) > 0
        reader.findings.flag(table, column, index[given], varies, problem, "Give one sn_mva")
        rating[given], left = values[0], left & ~given
    reader.findings.flag(table, "sn_mva", index, left, *_NO_RATING)
    return rating


def _from_texts(
    reader: Reader, table: str, rows: pd.DataFrame, rating: Array
) -> list[Curves | None]:
    findings, index = reader.findings, rows.index
    priority = texts(rows, PRIORITY).str.strip().str.lower()
    unknown = _filled(rows, PRIORITY) & ~priority.isin(["reactive", "active"]).to_numpy()
    findings.flag(table, PRIORITY, index, unknown, *_NO_PRIORITY)
    is_wrong = _filled(rows, COLUMNS["volt_var"]) & _filled(rows, COLUMNS["power_factor"])
    findings.flag(table, COLUMNS["power_factor"], index, is_wrong, *_BOTH_SET_Q)
    vn_kv = reader.net.bus["vn_kv"].reindex(rows["bus"]).to_numpy(float)
    cells: list[dict[str, Any]] = [{"has_p_priority": kept == "active"} for kept in priority]
    for kind, column in COLUMNS.items():
        filled = np.flatnonzero(_filled(rows, column))
        for text, places in pd.Series(filled).groupby(texts(rows, column).to_numpy()[filled]):
            try:
                if not text:
                    raise BadCurve("is no text", "Give the curve to set_inverter_curves")
                read = read_text(kind, text)
            except BadCurve as fault:
                findings.add(table, column, index[places], *fault.args)
                is_wrong[places] = True
                continue
            for at in places:
                cells[at][kind] = (
                    default_curve(read, kind, rating[at], vn_kv[at])
                    if isinstance(read, str)
                    else read
                )
    return [
        None if wrong else Curves(**fields) for fields, wrong in zip(cells, is_wrong, strict=True)
    ]
