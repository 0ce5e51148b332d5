"""The look that all plots share: axes, time ticks, legends and the price scale."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, ScalarFormatter
from matplotlib.transforms import ScaledTranslation

from .._inputs.series.horizon import HOUR
from .._types import Array
from ._labels import as_text

FIGURE: dict[str, Any] = {"figsize": (8.0, 3.8), "layout": "constrained"}
INK, GREY, PALE = "#222222", "#999999", "#e3e6ea"
BLUE, ORANGE, GREEN, RED, PURPLE, SKY, BROWN, YELLOW = COLOURS = (
    "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#8c613c", "#d9cc30",
)  # fmt: skip
_MOST_TICKS, _NARROW_INCHES, _NARROW_POINTS = 8, 5.0, 8
_BELOW_INCHES = 0.38  # for the ticks and the axis label
_ROUND_HOURS = (0.25, 0.5, 1, 2, 3, 4, 6, 12, 24, 48, 96, 168)


def canvas(ax: Axes | None, title: str, xlabel: str = "", ylabel: str = "") -> Axes:
    if ax is None:
        from matplotlib import pyplot  # only now, since it picks a backend

        ax = pyplot.subplots(**FIGURE)[1]
    size = _font_size(ax)
    ax.set_title(title, loc="left", fontweight="bold", fontsize=size, wrap=True)
    vars(ax)["set_title"] = partial(_replace_title, ax)
    ax.set(xlabel=as_text(xlabel), ylabel=as_text(ylabel), axisbelow=True)
    ax.tick_params(labelsize=size)
    for label in ax.xaxis.label, ax.yaxis.label:
        label.set_fontsize(size)
    ax.use_sticky_edges = False
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", color=PALE, linewidth=0.6)
    ax.yaxis.set_major_formatter(ScalarFormatter(useOffset=False))
    return ax


def _replace_title(ax: Axes, *args: Any, **kwargs: Any) -> Text:
    """Matplotlib keeps a left title beside the centred one, so `set_title("")` would leave ours."""
    Axes.set_title(ax, "", loc="left")
    vars(ax).pop("set_title", None)
    return ax.set_title(*args, **kwargs)


def _is_narrow(ax: Axes) -> bool:
    """Say whether the figure is about as wide as a journal's column."""
    return bool(ax.figure.bbox.width / ax.figure.dpi < _NARROW_INCHES)


def _font_size(ax: Axes) -> Any:
    return _NARROW_POINTS if _is_narrow(ax) else "medium"


def time_canvas(ax: Axes | None, title: str, steps: pd.Index, ylabel: str) -> Axes:
    """Count x in steps, so that a day on which clocks change has no gap and no overlap."""
    ax = canvas(ax, title, "Step", ylabel)
    ax.set_xlim(0, len(steps))
    length, clock = HOUR, pd.RangeIndex(len(steps) + 1)
    if isinstance(steps, pd.DatetimeIndex):
        length = steps[1] - steps[0] if len(steps) > 1 else pd.Timedelta(steps.freq or length)
        wall = pd.date_range(steps[0], periods=len(clock), freq=length).tz_localize(None)
        clock = (wall - wall[0].normalize()) // length
        is_one_day = steps[0].date() == steps[-1].date()
        pattern = "%H:%M" if is_one_day else "%H:%M\n%d %b"
        ax.xaxis.set_major_formatter(
            FuncFormatter(lambda x, _: (steps[0] + x * length).strftime(pattern))
        )
        ax.set_xlabel(f"Time {'on' if is_one_day else 'from'} {steps[0]:%Y-%m-%d}")
    stride = _stride(len(steps) * (1 + _is_narrow(ax)), length)
    ax.set_xticks(np.flatnonzero((clock % stride == 0) & ~clock.duplicated()))
    return ax


def _stride(steps: int, length: pd.Timedelta) -> int:
    """Return the steps between ticks: a round number of hours if there is one."""
    least = steps / (_MOST_TICKS + 0.5)
    strides = (hours * HOUR / length for hours in _ROUND_HOURS)
    integer = (stride for stride in strides if stride >= least and stride.is_integer())
    return int(next(integer, np.ceil(least)))


def finish(ax: Axes, if_empty: str = "Nothing to show") -> Axes:
    """Put the legend beside the data, or say why there is none."""
    if not ax.has_data():
        ax.text(0.5, 0.5, if_empty, color=GREY, ha="center", transform=ax.transAxes)
        ax.set_yticks([])
    elif (labels := ax.get_legend_handles_labels()[1]) and _is_narrow(ax):
        below = ax.transAxes + ScaledTranslation(0, -_BELOW_INCHES, ax.figure.dpi_scale_trans)
        columns = int(np.clip(44 // (max(map(len, labels)) + 4), 1, 3))
        style: dict[str, Any] = {
            "handlelength": 1.2,
            "columnspacing": 1,
            "fontsize": _NARROW_POINTS - 1,
        }
        place: dict[str, Any] = {
            "loc": "upper center",
            "bbox_to_anchor": (0.45, 0),
            "bbox_transform": below,
        }
        ax.legend(ncols=columns, frameon=False, **style | place)
    elif labels:
        ax.legend(loc="upper left", bbox_to_anchor=(1.0, 1.0), frameon=False, fontsize="small")
    return ax


def price_colours(prices: Array) -> dict[str, Any]:
    """Span the prices, but never so narrowly that solver noise looks like a spread."""
    low, high = np.nanmin(prices), np.nanmax(prices)
    margin = max(1e-3 * max(abs(high), 1.0) - (high - low), 0.0) / 2
    return {"cmap": "viridis", "norm": Normalize(low - margin, high + margin)}


def add_price_scale(ax: Axes, coloured: ScalarMappable, label: str) -> None:
    numbers = ScalarFormatter(useOffset=False)
    scale = ax.figure.colorbar(coloured, ax=ax, format=numbers, pad=0.02)
    scale.set_label(as_text(label), fontsize=_font_size(ax))
    scale.ax.tick_params(labelsize=_font_size(ax))
