"""Drawing values by step. A table has a row a step, and its column labels go in the legend."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ._canvas import COLOURS, GREY, INK, PALE

_MOST_THIN_LINES = 12
_CROWD = 50  # among more, only those that stand out are named


def line(ax: Axes, values: ArrayLike, label: str, colour: str = INK, **style: Any) -> None:
    style = {"baseline": None, "linewidth": 1.6, "zorder": 3} | style
    ax.stairs(values, label=label, color=colour, **style)


def band(ax: Axes, low: ArrayLike, high: ArrayLike, label: str, colour: str = PALE) -> None:
    ax.stairs(high, baseline=low, label=label, color=colour, fill=True, linewidth=0)


def stack(ax: Axes, table: pd.DataFrame, colours: Sequence[str] = COLOURS) -> None:
    """Pile positive values up from zero, and negative ones down."""
    above, below = np.zeros((2, len(table)))
    for (label, column), colour in zip(table.fillna(0.0).items(), colours, strict=False):
        values = column.to_numpy()
        base = np.where(values >= 0, above, below)
        band(ax, base, base + values, str(label), colour)
        above, below = above + np.maximum(values, 0), below + np.minimum(values, 0)
    zero_line(ax)


def zero_line(ax: Axes) -> None:
    if ax.has_data():
        ax.axhline(0, color=INK, linewidth=0.6)


def lines(ax: Axes, table: pd.DataFrame, at_step_end: bool = False) -> None:
    """Name the largest columns, and draw the others thin and grey, or many as their range."""
    named, others = _split(table)
    x = np.arange(len(table) + 1)

    def draw(values: pd.DataFrame | pd.Series, **style: Any) -> list[Any]:
        if at_step_end:
            return ax.plot(x[1:], values.to_numpy(), marker=".", clip_on=False, **style)
        return ax.step(x, values.to_numpy()[np.minimum(x, x[-2])], where="post", **style)

    for (label, values), colour in zip(named.items(), COLOURS, strict=False):
        draw(values, label=label, color=colour, zorder=3)
    if others.shape[1] > _MOST_THIN_LINES:
        low, high, label = others.min(axis=1), others.max(axis=1), f"{_count(table, others)}, range"
        if at_step_end:
            ax.fill_between(x[1:], low, high, color=PALE, linewidth=0, label=label)
        else:
            band(ax, low, high, label)
        draw(others.mean(axis=1), color=INK, linestyle=":", label="their mean", zorder=4)
    elif not others.empty:
        thin = draw(others, color=GREY, linewidth=0.5, markersize=1)
        thin[0].set_label(_count(table, others))


def lumped(table: pd.DataFrame) -> pd.DataFrame:
    """Keep the largest columns, and add up the others."""
    named, others = _split(table)
    if others.empty:
        return named
    return pd.concat([named, others.sum(axis=1).rename(_count(table, others))], axis=1)


def _split(table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    room = len(COLOURS) - (table.shape[1] > len(COLOURS))
    sizes = table.abs().sum()
    is_large = (sizes.rank(method="first", ascending=False) <= room).to_numpy()
    if len(sizes) > _CROWD:
        is_large = is_large & (sizes > sizes.sum() / _CROWD).to_numpy()
    return table.loc[:, is_large], table.loc[:, ~is_large]


def _count(table: pd.DataFrame, others: pd.DataFrame) -> str:
    return f"all {table.shape[1]}" if others.shape == table.shape else f"{others.shape[1]} others"
