"""Fitting a series that has its own times to the horizon."""

import numpy as np
import pandas as pd

from ..._errors import warn
from ..._types import Array
from ..tables.findings import input_error
from .horizon import HOUR, Horizon


def align(series: pd.DataFrame, horizon: Horizon, table: str, column: str) -> Array:
    """Return each step's mean over time: a coarser series is held, a finer one averaged.

    Rows without times, or with nothing to be compared with, are taken in their order.
    """
    times, values = series.index, series.to_numpy(float)
    if not isinstance(times, pd.DatetimeIndex) or len(times) < 2:
        return values
    if horizon.start is None and horizon.steps in (1, len(times)):
        spacing = (times[1] - times[0]) / HOUR
        if horizon.steps > 1 and not np.isclose(spacing, horizon.step_hours):
            warn(
                f"{table}.{column}: the series has steps of {spacing:g} h, but is taken in order "
                f"as steps of {horizon.step_hours:g} h. Give its index to set_horizon."
            )
        return values

    edges = _edges(times, horizon)
    spans = np.diff(edges)
    wanted = np.arange(horizon.steps + 1) * horizon.step_hours
    if len(times) == horizon.steps and np.allclose(edges, wanted):
        return values
    if horizon.start is None and not np.isclose(edges[-1], wanted[-1]):
        return values  # with no clock to place it by, run_market reports its length

    def refuse(problem: str, remedy: str) -> Exception:
        return input_error(table, column, series.columns, problem, remedy)

    if (spans <= 0).any():
        problem = f"the series repeats or goes back in time at {times[np.argmax(spans <= 0)]}"
        raise refuse(problem, "Sort it, and give it a time zone on a day when clocks change")
    if edges[0] > 1e-9 or edges[-1] < wanted[-1] - 1e-9:
        problem = (
            f"the series runs from {times[0]} to {times[-1]} and does not cover the horizon "
            f"from {horizon.index[0]} to {horizon.index[-1]}"
        )
        if len(times) == horizon.steps and (edges[0] >= wanted[-1] or edges[-1] <= 0):
            warn(f"{table}.{column}: {problem}. Its values are taken in their order.")
            return values
        raise refuse(
            problem,
            "Give a series that covers it, or pass .to_numpy() to take the values in their order",
        )
    used = (edges[1:] > 1e-9) & (edges[:-1] < wanted[-1] - 1e-9)
    gaps = used & (spans > _usual_spans(spans) + 1e-9)
    if gaps.any():
        raise refuse(f"the series has a gap after {times[gaps.argmax()]}", "Fill the gap")
    return _time_means(values, edges, wanted)


def _edges(times: pd.DatetimeIndex, horizon: Horizon) -> Array:
    """Return the hours from the horizon's start to each row's start and the last row's end."""
    start = times[0] if horizon.start is None else horizon.start
    # The side that has no zone is read as the other side's local time.
    if times.tz is None and start.tz is not None:
        try:
            times = times.tz_localize(start.tz, ambiguous="infer")
        except Exception as error:  # each time-zone library has its own errors
            problem = f"a series without a time zone cannot be read as {start.tz} time ({error})"
            raise input_error("horizon", "", [], problem, "Give the series a zone") from error
    elif start.tz is None and times.tz is not None:
        start = start.tz_localize(times.tz, ambiguous=True, nonexistent="shift_forward")
    hours = np.asarray((times - start) / HOUR)
    return np.append(hours, 2 * hours[-1] - hours[-2])


def _usual_spans(spans: Array) -> Array:
    """A series may turn finer once, as the exchanges did from hours to quarter hours."""
    turn = int(np.argmax(spans < spans.min() + 1e-9))
    coarse = spans[:turn].min() if turn > 2 else spans.min()
    return np.where(np.arange(len(spans)) < turn, coarse, spans.min())


def _time_means(values: Array, edges: Array, wanted: Array) -> Array:
    cuts = np.union1d(edges[(edges > 0) & (edges < wanted[-1])].round(9), wanted.round(9))
    middles = (cuts[:-1] + cuts[1:]) / 2
    firsts = np.searchsorted(cuts, wanted[:-1].round(9))
    pieces = values[np.searchsorted(edges, middles) - 1] * np.diff(cuts)[:, None]
    return np.add.reduceat(pieces, firsts) / np.add.reduceat(np.diff(cuts), firsts)[:, None]
