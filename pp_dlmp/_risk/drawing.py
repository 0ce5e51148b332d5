"""Drawing samples from a stated forecast error, or from past errors."""

import zlib
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .._inputs.series.horizon import HOUR, Horizon
from .._inputs.series.samples import AVAILABLE, UNBENDING, check_column
from .._inputs.tables.cells import flags, numbers
from .._inputs.tables.findings import input_error
from .._inputs.tables.reader import Reader
from .._types import Array, Net


def random_samples(
    net: Net,
    table: str,
    column: str,
    count: int | None = None,
    *,
    error: float | None = None,
    correlation: float = 0.5,
    correlation_hours: float = 4.0,
    history: tuple[pd.DataFrame, pd.DataFrame] | None = None,
    elements: Any = None,
    seed: int | None = 0,
) -> list[pd.DataFrame]:
    """Draw random outcomes around a column's forecast, for `set_samples`.

    Give either `error` or `history`. No outcome has the opposite sign to its forecast, or takes a
    generator beyond its `sn_mva`.

    Args:
        net: The pandapower net, whose values are the forecast. It is not changed.
        table: The name of an input table, such as "load".
        column: The uncertain column, as for `set_samples`.
        count: The number of samples. By default 500, or one for each period of the history.
        error: The standard deviation of a normal error, as a share of the forecast.
        correlation: The correlation between any two elements' errors, from 0 to 1. It is used only
            with `error`.
        correlation_hours: The hours over which an error's autocorrelation falls to 1/e. It is used
            only with `error`.
        history: Past forecasts and actual values, each with one row for each step and one column
            for each element index. Each sample adds the errors of one past period, which is as long
            as the horizon and begins at the same time of day.
        elements: The indices to draw for. By default all elements whose power comes from this
            column, or all those in the history.
        seed: The random seed, or None for a new draw each time. With the same seed, the columns of
            a table get the same relative errors, and other tables get independent ones. With
            `history`, all columns get the same periods.

    Returns:
        One DataFrame of steps x elements for each sample, in the unit of `column`.

    Example:
        >>> samples = random_samples(net, "load", "scaling", 200, error=0.05)  # doctest: +SKIP
    """
    check_column(net, table, column)
    if (error is None) == (history is None):
        raise InputError("Give either error, a share of the forecast, or history.")
    if not (count is None or (isinstance(count, Integral) and count > 0)):
        raise InputError(f"count is {count!r}. Give a positive whole number.")
    reader, rows = Reader(net), net[table]
    reader.findings.raise_any()
    if elements is None:
        elements = (
            _forecast_elements(reader, table, column) if history is None else history[0].columns
        )
    index = pd.Index([int(e) if str(e).isdecimal() else e for e in np.atleast_1d(elements)])
    if len(unknown := index.difference(rows.index)) or not len(index):
        remedy = f"Give elements, as indices of net.{table} that have this column"
        raise input_error(table, column, unknown, "there is no such element", remedy)
    forecast = reader.peek(table, column, index)
    if not np.isfinite(forecast).all():
        gaps = index[~np.isfinite(forecast).all(axis=0)]
        raise input_error(table, column, gaps, "has no forecast", "Give a number or a profile")
    if history is None:
        shares = _shares(
            reader.horizon,
            table,
            len(rows),
            count or 500,
            seed,
            error,
            correlation,
            correlation_hours,
        )
        errors: Any = (forecast * share[:, rows.index.get_indexer(index)] for share in shares)
    else:
        errors = _past_errors(history, index, reader.horizon, count, seed)
    rating = (
        numbers(rows.loc[index], "sn_mva")
        if table.endswith("gen") and column != "scaling"
        else np.nan
    )
    high = np.where(forecast < 0, 0.0, np.maximum(np.where(rating > 0, rating, np.inf), forecast))
    low = np.where(forecast < 0, -np.inf, 0.0)
    return [pd.DataFrame((forecast + drawn).clip(low, high), columns=index) for drawn in errors]


def _forecast_elements(reader: Reader, table: str, column: str) -> pd.Index:
    """A generator whose max_p_mw never varies is taken for one that needs no weather."""
    rows = reader.net[table]
    values, is_dispatched = (
        reader.peek(table, column, rows.index),
        flags(rows, "controllable", table == "gen"),
    )
    if column not in (AVAILABLE, UNBENDING):
        return rows.index[~is_dispatched & ~flags(rows, "slack", False)]
    has_forecast = is_dispatched & np.isfinite(values).all(axis=0)
    varies = np.nan_to_num(values).max(axis=0) > np.nan_to_num(values).min(axis=0)
    if column == AVAILABLE and (has_forecast & varies).any():
        has_forecast &= varies
    return rows.index[has_forecast & (values.any(axis=0) | (column != UNBENDING))]


def _shares(
    horizon: Horizon, table: str, width: int, count: int, seed: int | None, *stated: Any
) -> Array:
    """Return relative errors, samples x steps x elements, from autoregressive processes.

    e_it = error (sqrt(correlation) x_0t + sqrt(1 - correlation) x_it), where each x follows
    x_t = a x_(t-1) + sqrt(1 - a^2) n_t, with a = exp(-step_hours / hours) and n standard normal.
    """
    for name, value, most in zip(
        ("error", "correlation", "correlation_hours"), stated, (1, 1, np.inf), strict=True
    ):
        if not (isinstance(value, Real) and 0 <= float(value) <= most):
            raise InputError(f"{name} is {value!r}. Give a number from 0 to {most:g}.")
    error, correlation, hours = stated
    random = np.random.default_rng(None if seed is None else [seed, zlib.crc32(table.encode())])
    noise = random.standard_normal((count, horizon.steps, width + 1))
    kept = np.exp(-horizon.step_hours / hours) if hours else 0.0
    for step in range(1, horizon.steps):
        noise[:, step] = kept * noise[:, step - 1] + np.sqrt(1 - kept**2) * noise[:, step]
    shares = noise[..., 1:]
    shares *= error * np.sqrt(1 - correlation)
    shares += error * np.sqrt(correlation) * noise[..., :1]
    return shares


def _past_errors(
    history: Any, index: pd.Index, horizon: Horizon, count: int | None, seed: int | None
) -> list[Array]:
    forecasts, actuals = (
        past.rename(columns=lambda c: int(c) if str(c).isdecimal() else c) for past in history
    )
    if (
        not forecasts.index.equals(actuals.index)
        or not index.isin(forecasts.columns.intersection(actuals.columns)).all()
    ):
        raise InputError("The history's forecasts and actuals need the same rows and elements.")
    errors, times = (actuals[index] - forecasts[index]).to_numpy(float), forecasts.index
    starts = np.arange(0, len(errors), max(horizon.steps, 1))
    if isinstance(times, pd.DatetimeIndex):
        gaps = np.asarray((times[1:] - times[:-1]) / HOUR)
        if not np.isclose(np.median(gaps), horizon.step_hours):
            raise InputError(
                f"The history has steps of {np.median(gaps):g} h, and the horizon of "
                f"{horizon.step_hours:g} h. Resample it."
            )
        first = horizon.start or pd.Timestamp(0)
        local = times.tz_convert(first.tz) if times.tz and first.tz else times
        starts = np.flatnonzero(local.time == first.time())
        is_even = np.isclose(gaps, horizon.step_hours)
        starts = np.array([at for at in starts if is_even[at : at + horizon.steps - 1].all()], int)
    periods = [
        errors[start : start + horizon.steps]
        for start in starts
        if start + horizon.steps <= len(errors)
    ]
    for number in (n for n, period in enumerate(periods) if np.isnan(period).any()):
        raise InputError(
            f"The history has a gap after row {times[starts[number]]}. Drop that period."
        )
    if len(periods) < (count or 1):
        raise InputError(
            f"The history holds {len(periods)} whole periods, too few for {count or 'any'} "
            "samples. Give a longer one, or ask for fewer."
        )
    chosen = np.random.default_rng(seed).permutation(len(periods))[:count]
    return [periods[number] for number in np.sort(chosen)]
