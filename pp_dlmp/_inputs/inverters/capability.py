"""pandapower's reactive capability curves, which bound a dispatched generator's Q by its P."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._types import Array
from ..tables.cells import flags, numbers, texts
from ..tables.reader import Reader
from .grid_codes import Points

TABLE = "q_capability_curve_table"
FLAG, POINTER, STYLE = "reactive_capability_curve", "id_q_capability_characteristic", "curve_style"
_STEP_WIDTH = 0.01  # of the curve's largest power


def capabilities(
    reader: Reader, table: str, rows: pd.DataFrame
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the places of the rows that share a curve, and its lower and upper points in MVA."""
    findings, curve_ids = reader.findings, numbers(rows, POINTER)
    if not (chosen := flags(rows, FLAG, False) & ~np.isnan(curve_ids)).any():
        return
    is_free = flags(rows, "controllable", table == "gen") | flags(rows, "slack", False)
    problem, remedy = "has no effect on a row that is not dispatched", "Set controllable=True"
    findings.note(table, FLAG, rows.index[chosen & ~is_free], problem, remedy)
    chosen &= is_free
    stored, is_stepped = (
        reader.net.get(TABLE, pd.DataFrame()),
        texts(rows, STYLE) == "constantYValue",
    )
    stored_ids = numbers(stored, "id_q_capability_curve")
    cells = np.transpose([numbers(stored, name) for name in ("p_mw", "q_min_mvar", "q_max_mvar")])
    for curve_id, stepped in sorted(set(zip(curve_ids[chosen], is_stepped[chosen], strict=True))):
        places = np.flatnonzero(chosen & (curve_ids == curve_id) & (is_stepped == stepped))
        index, points = rows.index[places], np.unique(cells[stored_ids == curve_id], axis=0)
        p, low, high = points.T
        if not len(p):
            problem = f"names no curve in net.{TABLE}, so it has no effect"
            findings.note(table, POINTER, index, problem, f"Add the curve, or set {FLAG}=False")
        elif not np.isfinite(points).all() or (low > high).any() or not np.diff(p).all():
            problem = f"its curve {curve_id:g} in net.{TABLE} gives no range of Q for each p_mw"
            remedy = "Give each p_mw once, with a finite q_min_mvar that is at most q_max_mvar"
            findings.add(table, POINTER, index, problem, remedy)
        elif len(p) == 1:
            flat = np.vstack([points, points + np.array([np.abs(points).max() or 1.0, 0, 0])])
            yield places, flat[:, [0, 1]], flat[:, [0, 2]]
        elif stepped:
            width = min(_STEP_WIDTH * np.abs(points).max(), np.diff(p).min() / 3)
            yield places, _steps(p, -low, width) * [1, -1], _steps(p, high, width)
        else:
            yield places, points[:, [0, 1]], points[:, [0, 2]]


def _steps(p: Array, most: Array, width: float) -> Array:
    """Hold each value up to the next point. A step becomes a steep slope, on its allowed side."""
    starts = p[1:] - width * (np.diff(most) < 0)
    x, y = np.column_stack([starts, starts + width]).ravel(), np.repeat(most, 2)[1:-1]
    return np.column_stack([x, y])


def in_shares(points: Array, rating_mva: float) -> Points:
    return tuple(map(tuple, (points / rating_mva).tolist()))
