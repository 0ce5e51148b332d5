"""The envelopes as one table in kW, as an operator publishes them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._inputs.tables.cells import called, names_of
from .assumptions import in_words

if TYPE_CHECKING:
    from .result import Envelopes

_DIRECTIONS = "export", "import"
_NOISE_W = 1e-3


def by_customer_and_time(result: Envelopes) -> pd.DataFrame:
    """Return a row for each customer and step. Envelopes are rounded down, to stay safe."""
    horizon, index = result._horizon, result.export_mw.columns
    cells = pd.MultiIndex.from_product([index, range(horizon.steps)], names=["customer", "step"])
    names = [result.names[row] or f"{result.table} {row}" for row in index]
    times = horizon.index
    if horizon.start is None:  # it starts at midnight
        times = pd.date_range(0, periods=horizon.steps, freq=horizon.step_length)
        times = times.strftime("%H:%M" if (times.second == 0).all() else "%H:%M:%S")
    steps = cells.get_level_values("step")
    rows: dict[str, Any] = {
        "customer": np.repeat(np.array(names, object), horizon.steps),
        result.table: cells.get_level_values("customer"),
        "step": steps,
        "time": times[steps],
    }
    for column in (*_DIRECTIONS, *(f"asked_{way}" for way in _DIRECTIONS)):
        watts = 1e6 * getattr(result, f"{column}_mw").to_numpy().ravel("F")
        rows[f"{column}_kw"] = np.floor(watts + _NOISE_W) / 1e3
    for direction in _DIRECTIONS:
        cut = result.limits[result.limits["direction"] == direction]
        labels = limit_labels(result, cut).set_axis(pd.MultiIndex.from_frame(cut[cells.names]))
        rows[f"{direction}_set_by"] = labels.reindex(cells, fill_value="").to_numpy()
    if len(result.assumed):
        rows["assumes"] = np.array(
            [in_words(at_step) for _, at_step in result.assumed.groupby("step")]
        )[steps]
    return pd.DataFrame(rows)


def element_labels(result: Envelopes, table: str, index: Iterable[Any]) -> list[str]:
    names = names_of(result._net[table]).to_dict() if table in result._net else {}
    return [called(names.get(row, ""), table, row) for row in index]


def limit_labels(result: Envelopes, rows: pd.DataFrame) -> pd.Series:
    """Word the rows of `limits` or `broken_limits`, as in "bus 7: max_vm_pu = 1.1 on phase a"."""
    labels = pd.Series("the power flow has no solution", rows.index, object)
    for table, of_table in rows[rows["column"] != ""].groupby("table"):
        elements = element_labels(result, str(table), of_table["element"].astype(int))
        phases = of_table["phase"].fillna("") if "phase" in of_table else [""] * len(of_table)
        labels[of_table.index] = [
            f"{element}: {column} = {limit:.6g}" + f" on phase {phase}" * bool(phase)
            for element, column, limit, phase in zip(
                elements, of_table["column"], of_table["limit"], phases, strict=True
            )
        ]
    return labels
