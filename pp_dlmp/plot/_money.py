"""Profit and welfare over time."""

import pandas as pd
from matplotlib.axes import Axes

from .._results.result import MarketResult
from .._studies.tariffs import TariffComparison
from ._canvas import finish, time_canvas
from ._data import GENERATORS, labelled
from ._labels import plain
from ._series import lines, stack, zero_line

_MONEY = "Money per step"


def generator_profit(result: MarketResult, *, ax: Axes | None = None) -> Axes:
    """Draw each dispatched generator's revenue less its costs, in money per step."""
    profits = []
    for table in GENERATORS:
        accounts = result._accounts  # a generator behind a site's meter has none of its own
        index = pd.Index(accounts.loc[accounts["kind"] == table, "element"], dtype=int)
        own = result.profit[[f"{table} {element}" for element in index]]
        profits.append(labelled(result, table, own.set_axis(index, axis=1)))
    ax = time_canvas(ax, "Generators' profit", result.steps.index, _MONEY)
    lines(ax, pd.concat(profits, axis=1))
    zero_line(ax)
    return finish(ax, "No generator is dispatched")


def welfare(result: MarketResult, *, ax: Axes | None = None) -> Axes:
    """Draw utility less all costs, in money per step. Fixed loads bring no utility."""
    ax = time_canvas(ax, f"Welfare, {result.welfare:,.2f} in all", result.steps.index, _MONEY)
    stack(ax, result.steps[["welfare"]])
    return ax


def tariffs(comparison: TariffComparison, *, ax: Axes | None = None) -> Axes:
    """Draw the welfare under each tariff less that under DLMP, in money per step.

    The legend has the totals, and marks a tariff that breaks grid limits.
    """
    by_step = comparison.welfare_by_step
    gains = by_step.iloc[:, 1:].sub(by_step.iloc[:, 0], axis=0)
    broken = comparison.table["broken_limits"]
    labels = [
        f"{plain(name) or f'tariff {number}'}: {total:+,.2f}"
        + (", breaks limits" if broken[name] else "")
        for number, (name, total) in enumerate(gains.sum().items(), start=1)
    ]
    ax = time_canvas(ax, "Welfare under a tariff, less that under DLMP", gains.index, _MONEY)
    lines(ax, gains.set_axis(labels, axis=1))
    zero_line(ax)
    return finish(ax, "No tariff has a power flow")
