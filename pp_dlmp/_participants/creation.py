"""Adding a participant as an ordinary row of a pandapower table."""

from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from .._errors import warn
from .._inputs.net.findings import input_error
from .._inputs.net.profiles import prepare_values, write_values
from .._inputs.net.replacement import mark_elements
from .._inputs.net.spelling import did_you_mean, is_label, likely_names, pandapowers_columns
from .._inputs.net.tables import KIND_COLUMN, check_format, flags, set_cells
from .._types import Net
from .base import REACTIVE_COLUMNS, Participants

_NO_REACTIVE_POWER = {"min_q_mvar": 0.0, "max_q_mvar": 0.0}
_ANYONES = ("phases", "site")
_SET_POINTS = {"p_mw": 0, "q_mvar": 0, "scaling": 1, "soc_percent": 0, "min_e_mwh": 0}


def create_row(net: Net, kind: type[Participants], bus: int, **cells: Any) -> int:
    """Create a row of `kind` and return its index. On bad arguments the net stays as it was.

    The kind's own columns may vary in time. Other cells go to pandapower's creator as they are.
    """
    check_format(net)
    table, index = kind.table, cells.get("index")
    if np.ndim(bus) or bus not in net.bus.index:
        raise input_error(table, "bus", [], f"there is no bus {bus!r}", "Give an index of net.bus")
    if index is not None and index in net[table].index:
        raise input_error(
            table, "index", [index], "is taken", "Give an unused index, or leave it out"
        )
    # A rating alone offers all the reactive power that it allows.
    if np.any(pd.notna(cells.get("max_s_mva"))):
        cells = {"min_q_mvar": None, "max_q_mvar": None} | cells
    cells = _NO_REACTIVE_POWER | cells
    if "sn_mva" in cells:
        cells.setdefault("max_s_mva", cells["sn_mva"])
    columns = [column.name for column in (*kind.columns, *REACTIVE_COLUMNS)]
    values = prepare_values(
        net, table, {name: cells.pop(name) for name in columns if name in cells}
    )
    _warn_of_idle_keywords(kind, columns, cells)

    defaults = {"p_mw": 0.0, "controllable": True}
    if table == "storage":
        defaults["max_e_mwh"] = 0.0
    if "controllable" in net[table]:  # pandapower would turn the other rows' NaN into True
        net[table]["controllable"] = flags(net[table], "controllable", False)
    element = int(getattr(pp, f"create_{table}")(net, bus, **(defaults | cells)))
    set_cells(net[table], element, KIND_COLUMN, kind.name, object)
    write_values(net, table, element, values)
    mark_elements(net, table, [element])
    return element


def _warn_of_idle_keywords(
    kind: type[Participants], read: list[str], cells: dict[str, Any]
) -> None:
    """Text under a name of the user's own is a label. A number there was meant to count."""
    for name, value in cells.items():
        lead = f"{kind.table}.{name}: has no effect on a {kind.name}"
        if name in _SET_POINTS:
            if np.any(pd.notna(value) & np.not_equal(value, _SET_POINTS[name])):
                warn(f"{lead}, which the market runs within its limits. It counts only in runpp.")
        elif name in ("in_service", "controllable") and isinstance(value, str):
            warn(f"{kind.table}.{name}: any text counts as True. Give True or False, unquoted.")
        elif name not in _ANYONES and name not in pandapowers_columns(kind.table):
            if likely := likely_names(name, [*read, *_ANYONES, *pandapowers_columns(kind.table)]):
                warn(f"{lead}. {did_you_mean(likely)}.")
            elif not (isinstance(value, str) or value is None or is_label(name)):
                warn(f"{lead}, and is only stored. The market reads {', '.join(read)}.")
