"""Adding participants as ordinary rows of a pandapower table."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

from .._errors import warn
from .._inputs.series.profiles import prepare_values, write_column
from .._inputs.tables.cells import KIND_COLUMN, check_format, flags, need_format, set_cells
from .._inputs.tables.findings import Findings, input_error
from .._inputs.tables.new_rows import NewRows, add_rows, next_index
from .._inputs.tables.replacement import mark_elements
from .._inputs.tables.spelling import (
    did_you_mean,
    is_label,
    is_linear_wear,
    likely_names,
    pandapowers_columns,
)
from .._types import Array, Net
from .base import COMMON_COLUMNS, Participants

_LABELS = ("phases", "site")
_SET_POINTS = {"p_mw": 0, "q_mvar": 0, "scaling": 1, "soc_percent": 0, "min_e_mwh": 0}


class Negated(NamedTuple):
    """A default that is the negative of another column's values."""

    column: str


def given_cells(kind: type[Participants], arguments: dict[str, Any]) -> dict[str, Any]:
    """From a creator's `locals()`, take its `columns` and the arguments that are the kind's."""
    named = {name: arguments[name] for name in _columns(kind) if name in arguments}
    return {**arguments["columns"], **named}


def create_row(net: Net, kind: type[Participants], bus: int, **cells: Any) -> int:
    """Create a row of `kind` and return its index. On bad arguments the net stays as it was.

    The kind's own columns may vary in time. Other cells go to pandapower's creator as they are.
    """
    check_format(net)
    table, index = kind.table, cells.pop("index", None)
    if np.ndim(bus) or bus not in net.bus.index:
        raise input_error(table, "bus", [], f"there is no bus {bus!r}", "Give an index of net.bus")
    if index is not None and index in net[table].index:
        remedy = "Give an unused index, or leave it out"
        raise input_error(table, "index", [index], "is taken", remedy)

    def numbers(column: str, value: Any) -> Array:
        values = prepare_values(net, table, {column: value})[column]
        return values[:, None] if values.ndim else values

    values = _take_values(kind, cells, numbers)
    elements = next_index(net[table], 1) if index is None else pd.Index([index])
    _add(net, kind, elements, bus, values, cells)
    return int(elements[0])


def create_rows(
    net: Net, kind: type[Participants], buses: Any, *limits: str, **cells: Any
) -> Array:
    """As `create_row`, for many buses. A value may have a part for each element.

    The columns in `limits` must have no NaN, which would lift the limit.
    """
    check_format(net)
    new = NewRows(net, kind.table, buses, cells.pop("index", None))
    if "bus" in cells:
        raise input_error(kind.table, "bus", [], "is given twice", "Leave out the keyword bus")
    if len(new.index):
        values = _take_values(kind, cells, new.numbers)
        findings, remedy = Findings(), "Give a number, or np.inf for no limit"
        for name in limits:
            missing = np.isnan(values[name]) & np.ones(len(new.index), bool)
            findings.flag(kind.table, name, new.index, missing, "is missing (NaN)", remedy)
        findings.raise_any()
        cells = {name: new.checked_cells(name, value) for name, value in cells.items()}
        _add(net, kind, new.index, new.buses.to_numpy(), values, cells)
    return new.index.to_numpy(copy=True)


def _columns(kind: type[Participants]) -> list[str]:
    return [column.name for column in (*kind.columns, *COMMON_COLUMNS)]


def _take_values(
    kind: type[Participants], cells: dict[str, Any], numbers: Callable[[str, Any], Array]
) -> dict[str, Array]:
    """Take the kind's own columns out of `cells`, as `write_column` needs them."""
    given = {name: cells.pop(name) for name in _columns(kind) if name in cells}
    values = {n: numbers(n, value) for n, value in given.items() if not isinstance(value, Negated)}
    values |= {n: -values[value.column] for n, value in given.items() if isinstance(value, Negated)}
    # A rating alone offers all the reactive power that it allows.
    is_rated = ~np.isnan(np.atleast_2d(values.get("max_s_mva", np.nan))).all(axis=0)
    for name in ("min_q_mvar", "max_q_mvar"):
        values.setdefault(name, np.where(is_rated, np.nan, 0.0).squeeze())
    if "sn_mva" in cells and "max_s_mva" not in values:
        values["max_s_mva"] = numbers("max_s_mva", cells["sn_mva"])
    return {name: np.asarray(values[name]) for name in _columns(kind) if name in values}


def _add(
    net: Net,
    kind: type[Participants],
    index: pd.Index,
    bus: Any,
    values: dict[str, Array],
    cells: dict[str, Any],
) -> None:
    table = kind.table
    _warn_of_idle_keywords(kind, cells)
    defaults = {"bus": bus, "p_mw": 0.0, "controllable": True}
    if table == "storage":
        defaults["max_e_mwh"] = 0.0
    if "controllable" in net[table]:  # pandapower would turn the other rows' NaN into True
        net[table]["controllable"] = flags(net[table], "controllable", False)
    add_rows(net, table, getattr(pp, f"create_{table}"), index, defaults | cells)
    set_cells(net[table], index, KIND_COLUMN, kind.name, object)
    newer = {column.name: column for column in kind.columns if column.format > 1}
    for name, numbers in values.items():
        if column := newer.get(name):
            if (np.isnan(numbers) | (numbers == column.default)).all():
                continue  # so that the net stays as earlier releases and their studies know it
            need_format(net, column.format)
        write_column(net, table, name, index, numbers)
    mark_elements(net, table, index)


def _warn_of_idle_keywords(kind: type[Participants], cells: dict[str, Any]) -> None:
    """Text under a name of the user's own is a label. A number there was meant to count."""
    read = _columns(kind)
    for name, value in cells.items():
        lead = f"{kind.table}.{name}: has no effect on a {kind.name}"
        if name in _SET_POINTS:
            if np.any(pd.notna(value) & np.not_equal(value, _SET_POINTS[name])):
                warn(f"{lead}, which the market runs within its limits. It counts only in runpp.")
        elif name in ("in_service", "controllable") and isinstance(value, str):
            warn(f"{kind.table}.{name}: any text counts as True. Give True or False, unquoted.")
        elif is_linear_wear(name):
            continue  # run_market names the remedy
        elif name not in _LABELS and name not in pandapowers_columns(kind.table):
            if likely := likely_names(name, [*read, *_LABELS, *pandapowers_columns(kind.table)]):
                warn(f"{lead}. {did_you_mean(likely)}.")
            elif not (is_label(name) or all(map(_is_text, np.ravel(np.array(value, object))))):
                warn(f"{lead}, and is only stored. The market reads {', '.join(read)}.")


def _is_text(cell: Any) -> bool:
    return cell is None or isinstance(cell, str)
