"""The page's two kinds of content: pictures and tables."""

import base64
import io
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from ..plot._canvas import FIGURE

MOST_ROWS = 200
_DOTS_PER_INCH = 110


class Picture(NamedTuple):
    title: str
    png_base64: str


class Table(NamedTuple):
    caption: str
    columns: list[str]
    is_number: list[bool]
    rows: list[list[str]]
    length: int


def picture(draw: Callable[..., Axes], *subject: Any) -> Picture | None:
    """Return None if the plot has nothing to show."""
    figure = Figure(**FIGURE)
    ax = draw(*subject, ax=figure.subplots())
    if not ax.has_data():
        return None
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=_DOTS_PER_INCH)
    return Picture(ax.get_title("left"), base64.b64encode(png.getvalue()).decode())


def table(caption: str, frame: pd.DataFrame) -> Table | None:
    """Spell out the first rows, and the index if it has a name."""
    if frame.empty:
        return None
    shown = frame.head(MOST_ROWS).reset_index(drop=frame.index.name is None)
    columns = [[_spell(cell, str(name)) for cell in shown[name]] for name in shown]
    is_number = [is_numeric_dtype(kind) and not is_bool_dtype(kind) for kind in shown.dtypes]
    rows = [list(row) for row in zip(*columns, strict=True)]
    return Table(caption, list(shown.columns), is_number, rows, len(frame))


def _spell(cell: Any, column: str) -> str:
    if pd.isna(cell):
        return ""
    if isinstance(cell, bool | np.bool_):
        return "yes" if cell else "no"
    if not isinstance(cell, float):
        return str(cell)
    if "_error_" in column or "_gap_" in column:
        return f"{cell:.1e}"
    if column in ("limit", "value", "change", "broken_limits"):
        return f"{cell:.6g}"
    decimals = 4 if column.endswith(("_mw", "_mwh")) else 2  # a household takes a few kW
    return f"{round(cell, decimals) + 0.0:,.{decimals}f}"  # adding 0 turns -0 into 0
