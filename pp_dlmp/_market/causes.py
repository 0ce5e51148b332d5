"""What a net lacks or holds that makes a verdict on its limits empty, or breaks them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._grid.limits import STAND_IN_MAX_VM_PU
from .._inputs.tables.cells import numbers
from .._participants.fixed import FixedElements
from .._types import Array, Net
from .market import Market

NO_LIMITS = "voltage or loading"
CURTAIL = "Make PV curtailable with controllable=True, min_p_mw=0 and its power as max_p_mw"


def missing_limits(net: Net) -> str:
    """Return "voltage", "loading" or NO_LIMITS if the net has no such limit at all, or else ""."""
    tables = [net[table] for table in ("line", "trafo", "trafo3w") if len(net[table])]
    percent = [numbers(rows, "max_loading_percent") for rows in (*tables, net.switch)]
    has_loading = any(((own > 0) & np.isfinite(own)).any() for own in percent)
    low, high = (numbers(net.bus, column) for column in ("min_vm_pu", "max_vm_pu"))
    has = {"voltage": ((low > 0) | (high < STAND_IN_MAX_VM_PU)).any(), "loading": has_loading}
    return " or ".join(kind for kind in has if tables and not has[kind])


def without_limits(missing: str) -> str:
    return f"The net has no {missing} limits, so none was checked. set_limits gives it some."


def is_by_fixed_infeed(
    market: Market, broken: pd.DataFrame, counts: Callable[[Any], Any] = lambda group: True
) -> Array:
    """Mark the limits, by `column` and `step`, that infeed which nobody can curtail may break.

    Those are upper voltage limits, and limits on a flow while that infeed exceeds the fixed demand.
    `counts` marks the elements of a group that are looked at.
    """
    infeed_mw, demand_mw = np.zeros((2, market.horizon.steps))
    groups: list[Any] = [*market.fixed, *market.participants]
    for group in groups:
        if isinstance(group, FixedElements):
            given_mw = -group.withdrawal_mva.real
        else:
            given_mw = np.nan_to_num(group.data.get("wanted_mw", 0.0)) * group.is_live
        given_mw = given_mw * counts(group)
        infeed_mw += given_mw.clip(0).sum(axis=1) * group.table.endswith("sgen")
        demand_mw -= given_mw.clip(max=0).sum(axis=1)
    steps, column = broken["step"].to_numpy(int), broken["column"]
    is_flow = (column == "max_loading_percent") | (
        (column == "min_p_mw") & (broken["table"] == "ext_grid")
    )
    is_high = (column == "max_vm_pu") & (infeed_mw[steps] > 0)
    return np.asarray(is_high | (is_flow & (infeed_mw > demand_mw)[steps]))
