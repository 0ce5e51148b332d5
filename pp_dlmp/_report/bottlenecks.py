"""The grid's binding limits, one row each, ranked by what they cost."""

import numpy as np
import pandas as pd

from .._inputs.tables.cells import SITE_TABLE
from .._optimise.limits import GRID_KINDS, VOLTAGE
from ..plot._day_view import DayView
from ..plot._view import View
from .limit_wording import breaches, limit_text
from .wording import spans, step_names, with_labels

GAIN = "Gain from 1% more room"
_KEY = ["kind", "table", "element", "column"]
_LEAST_ROOM_PU = 0.01


def grid_limits(view: View) -> pd.DataFrame:
    """Return a row a limit and step, with its `gain` from 1% more room.

    A voltage limit's room is its distance from 1 pu. A ban on trade has that of the largest trade.
    """
    if (limits := view.binding_limits).empty:
        return pd.DataFrame(columns=[*_KEY, "step", "limit", "shadow_price", "gain"])
    limits = limits[limits["kind"].isin(GRID_KINDS)]
    size = limits["limit"].abs().replace(0, view.total("ext_grid").abs().max())
    in_pu = np.maximum((limits["limit"] - 1).abs(), _LEAST_ROOM_PU)
    room = np.where(limits["kind"] == VOLTAGE, in_pu, size)
    return limits.assign(gain=limits["shadow_price"] * room / 100)


def ranked(view: DayView) -> pd.DataFrame:
    """`step` is where the limit costs most."""
    rows = []
    for key, binding in grid_limits(view).groupby(_KEY):
        worst, steps = binding.iloc[binding["gain"].argmax()], binding["step"].unique()
        phases = ", ".join(sorted(set(binding.get("phase", ())) - {""}))
        rows.append(
            dict(zip(_KEY, key, strict=True))
            | {
                "limit": limit_text(worst["column"], worst["limit"], view.units, phases),
                "when": spans(view.horizon, steps),
                "hours": len(steps) * view.horizon.step_hours,
                GAIN: binding["gain"].sum(),
                "step": int(worst["step"]),
            }
        )
    if not rows:
        return pd.DataFrame(columns=[*_KEY, "limit", "when", "hours", GAIN, "step"])
    return pd.DataFrame(rows).sort_values(GAIN, ascending=False, kind="stable", ignore_index=True)


def place_of(view: View, table: str, element: int) -> str:
    """Return the branch or the bus at which the map shows an element, such as "bus 3"."""
    bus = view.net.ext_grid["bus"].get(element) if table == "ext_grid" else None
    if table == SITE_TABLE:
        bus = view.site_buses.get(element)
    return f"{table} {element}" if bus is None else f"bus {bus}"


def broken_limits(view: DayView, rows: pd.DataFrame) -> pd.DataFrame:
    """`rows` has a row for each limit and step, with the `value` reached."""
    times = step_names(view.horizon)
    return breaches(with_labels(view, rows), view.units, lambda row: times[int(row["step"])])


def as_table(view: DayView, limits: pd.DataFrame) -> pd.DataFrame:
    return with_labels(view, limits).drop(columns=["kind", "column", "step"])


def participants_limits(view: DayView) -> pd.DataFrame:
    """Return the other limits that bind, such as a full battery, one row each."""
    if (limits := view.binding_limits).empty:
        return pd.DataFrame()
    others = limits[~limits["kind"].isin(GRID_KINDS)]
    sums = others.groupby(_KEY, as_index=False).agg(
        steps=("step", "count"), sum_of_shadow_prices=("shadow_price", "sum")
    )
    return with_labels(view, sums.sort_values("sum_of_shadow_prices", ascending=False))
