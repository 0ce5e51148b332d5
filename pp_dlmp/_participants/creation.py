"""Adding a participant as an ordinary row of a pandapower table."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from .._errors import warn
from .._net.findings import input_error
from .._net.profiles import prepare_values, write_values
from .._net.tables import check_format, set_cells
from .._types import Net
from .base import KIND_COLUMN, REACTIVE_COLUMNS, Participants

_NO_REACTIVE_POWER = {"min_q_mvar": 0.0, "max_q_mvar": 0.0}


def create_row(net: Net, kind: type[Participants], bus: int, **cells: Any) -> int:
    """Create a row of `kind` and return its index. On bad arguments the net stays as it was.

    The kind's own columns may vary in time. Other cells go to pandapower's creator as they are.
    """
    check_format(net)
    table, index = kind.table, cells.get("index")
    if np.ndim(bus) or bus not in net.bus.index:
        raise input_error(table, "bus", [], f"there is no bus {bus!r}", "Give an index of net.bus")
    if index is not None and index in net[table].index:
        raise input_error(table, "index", [index], "is taken", "Give a free index, or none")
    if np.any(
        pd.notna(cells.get("max_s_mva"))
    ):  # a rating alone offers all the reactive power that it allows
        cells = {"min_q_mvar": None, "max_q_mvar": None} | cells
    cells = _NO_REACTIVE_POWER | cells
    if "sn_mva" in cells:
        cells.setdefault("max_s_mva", cells["sn_mva"])
    own = [column.name for column in (*kind.columns, *REACTIVE_COLUMNS) if column.name in cells]
    values = prepare_values(net, table, {name: cells.pop(name) for name in own})

    if np.any(cells.get("p_mw")) or np.any(cells.get("q_mvar")):
        warn(f"{table}.p_mw and q_mvar count only in runpp: the market runs a {kind.name}.")
    defaults = {"p_mw": 0.0, "controllable": True}
    if table == "storage":
        defaults["max_e_mwh"] = 0.0
    element = int(getattr(pp, f"create_{table}")(net, bus, **(defaults | cells)))
    set_cells(net[table], element, KIND_COLUMN, kind.name, object)
    write_values(net, table, element, values)
    return element
