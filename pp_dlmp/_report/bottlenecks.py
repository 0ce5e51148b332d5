"""The grid's binding limits, one row each, ranked by what they cost."""

import numpy as np
import pandas as pd

from .._inputs.net.tables import SITE_TABLE
from .._optimise.limits import GRID_KINDS, VOLTAGE
from ..plot._view import DayView
from .wording import spans, with_labels

GAIN = "Gain from 1% more room"
_KEY = ["kind", "table", "element", "column"]
_LEAST_ROOM_PU = 0.01


def grid_limits(view: DayView) -> pd.DataFrame:
    """Return a row a limit and step, with its `gain` from 1% more room.

    A voltage limit's room is its distance from 1 pu. A ban on trade has that of the largest trade.
    """
    if view.kept is None or view.kept[1].empty:
        return pd.DataFrame(columns=[*_KEY, "step", "limit", "shadow_price", "gain"])
    limits = view.kept[1][view.kept[1]["kind"].isin(GRID_KINDS)]
    size = limits["limit"].abs().replace(0, view.total("ext_grid").abs().max())
    in_pu = np.maximum((limits["limit"] - 1).abs(), _LEAST_ROOM_PU)
    room = np.where(limits["kind"] == VOLTAGE, in_pu, size)
    return limits.assign(gain=limits["shadow_price"] * room / 100)


def ranked(view: DayView) -> pd.DataFrame:
    """`step` is where the limit costs most."""
    rows = []
    for key, own in grid_limits(view).groupby(_KEY):
        worst, steps = own.iloc[own["gain"].argmax()], own["step"].unique()
        phases = ", ".join(sorted(set(own.get("phase", ())) - {""}))
        rows.append(
            dict(zip(_KEY, key, strict=True))
            | {
                "limit": limit_text(worst["column"], worst["limit"], phases),
                "when": spans(view.horizon, steps),
                "hours": len(steps) * view.horizon.step_hours,
                GAIN: own["gain"].sum(),
                "step": int(worst["step"]),
            }
        )
    if not rows:
        return pd.DataFrame(columns=[*_KEY, "limit", "when", "hours", GAIN, "step"])
    return pd.DataFrame(rows).sort_values(GAIN, ascending=False, kind="stable", ignore_index=True)


def place_of(view: DayView, table: str, element: int) -> str:
    """Return the branch or the bus at which the map shows an element, such as "bus 3"."""
    bus = view.net.ext_grid.at[element, "bus"] if table == "ext_grid" else None
    if table == SITE_TABLE and view.kept is not None:
        bus = view.kept[0]["bus"].get(f"{table} {element}")
    return f"{table} {element}" if bus is None else f"bus {bus}"


def limit_text(column: str, value: float, phases: str = "") -> str:
    return f"{column} = {value:.4g}" + f" on phase {phases}" * bool(phases)


def as_table(view: DayView, limits: pd.DataFrame) -> pd.DataFrame:
    return with_labels(view, limits).drop(columns=["kind", "column", "step"])


def participants_limits(view: DayView) -> pd.DataFrame:
    """Return the other limits that bind, such as a full battery, one row each."""
    if view.kept is None or view.kept[1].empty:
        return pd.DataFrame()
    others = view.kept[1][~view.kept[1]["kind"].isin(GRID_KINDS)]
    sums = others.groupby(_KEY, as_index=False).agg(
        steps=("step", "count"), sum_of_shadow_prices=("shadow_price", "sum")
    )
    return with_labels(view, sums.sort_values("sum_of_shadow_prices", ascending=False))
