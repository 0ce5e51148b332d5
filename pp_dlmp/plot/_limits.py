"""The limits that charts of voltage and loading show."""

from collections.abc import Iterable

import pandas as pd

from ._layout import source_buses
from ._view import View

REAL_LIMITS_PU = (0.5, 1.5)  # pandapower writes 0 and 2 for no limit
_REAL_LIMITS_PERCENT = (1e-9, 1e3)


def loading_limits(view: View, table: str) -> pd.DataFrame:
    """Return steps x branches in percent, with NaN where there is no limit."""
    return _within(view.inputs(table, "max_loading_percent"), *_REAL_LIMITS_PERCENT)


def loading_lines(view: View, branches: Iterable[tuple[str, int]]) -> dict[str, pd.Series]:
    """Return the limits of some branches, given by table and index, under their labels."""
    limits = [loading_limits(view, table).reindex(columns=[element]) for table, element in branches]
    return _extremes(pd.concat(limits, axis=1), "limit") if limits else {}


def voltage_lines(view: View) -> dict[str, pd.Series]:
    """A source's limits are left out, since they often just restate its set point."""
    found: dict[str, pd.Series] = {}
    for column, label in ("min_vm_pu", "lower limit"), ("max_vm_pu", "upper limit"):
        if not (limits := view.inputs("bus", column)).empty and view.has_grid:
            limits = limits.drop(columns=source_buses(view.net), errors="ignore")
            found |= _extremes(_within(limits, *REAL_LIMITS_PU), label)
    return found


def unbalance_lines(view: View) -> dict[str, pd.Series]:
    return _extremes(_within(view.inputs("bus", "max_unbalance_percent"), 0, 100), "limit")


def _within(limits: pd.DataFrame, low: float, high: float) -> pd.DataFrame:
    return limits.where((limits >= low) & (limits <= high))


def _extremes(limits: pd.DataFrame, label: str) -> dict[str, pd.Series]:
    """Return one line if all elements have the same limit, and otherwise the outer two."""
    low, high = limits.min(axis=1), limits.max(axis=1)
    if low.isna().all():
        return {}
    return {label: low} if low.equals(high) else {f"lowest {label}": low, f"highest {label}": high}
