"""Profit and welfare over time."""

import pandas as pd
from matplotlib.axes import Axes

from ._canvas import finish, time_canvas
from ._data import GENERATORS, labelled
from ._series import lines, stack, zero_line
from ._sources import Source, view_of


def generator_profit(result: Source, *, ax: Axes | None = None) -> Axes:
    """Draw each dispatched generator's revenue less its costs, in money per step."""
    view = view_of(result)
    profits = []
    for table in GENERATORS:
        profit = view.profit.filter(
            regex=f"^{table} "
        )  # those behind a site's meter have no account
        index = pd.Index([int(label.split()[1]) for label in profit.columns], dtype=int)
        profits.append(labelled(view, table, profit.set_axis(index, axis=1)))
    ax = time_canvas(ax, "Generators' profit", view.index, view.units.money_per_step)
    lines(ax, pd.concat(profits, axis=1))
    zero_line(ax)
    return finish(ax, "No generator is dispatched")


def welfare(result: Source, *, ax: Axes | None = None) -> Axes:
    """Draw utility less all costs, in money per step. Fixed loads bring no utility."""
    view = view_of(result)
    by_step = view.welfare_by_step
    ax = time_canvas(
        ax, f"Welfare, {by_step.sum():,.2f} in all", view.index, view.units.money_per_step
    )
    stack(ax, by_step.to_frame("welfare"))
    return ax
