"""What a page is made of: cards, charts and tables, in sections."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._inputs.series.horizon import Horizon

_MOST_POINTS = 1500  # of a series over time


class Card(NamedTuple):
    """A figure that is still a number is an energy in MWh, or a power in MW."""

    question: str
    figure: str | float
    unit: str
    note: str


class Series(NamedTuple):
    """`style` is one of those in charts.js, such as "line", "dots", "stack" or "bar"."""

    name: str
    values: Any
    colour: str
    style: str = "line"


class Chart(NamedTuple):
    """Without `x`, it runs over the horizon, with a point for every `stride` steps."""

    title: str
    unit: str
    series: list[Series]
    x: list[Any] | None = None
    x_title: str = ""
    stride: int = 1
    labels: list[str] | None = None  # of each x, for the style "points"
    from_zero: bool = False


class Table(NamedTuple):
    caption: str
    frame: pd.DataFrame


class Section(NamedTuple):
    title: str
    notes: list[str]
    charts: list[Chart]
    tables: list[Table]
    cards: Sequence[Card] = ()


class Scheme(NamedTuple):
    """A row of the comparison's first screen. Its bar's ends are in percent of the width."""

    name: str
    is_safe: bool
    status: str
    sentence: str
    figures: list[str]
    bar: tuple[float, float]


class Ranking(NamedTuple):
    verdict: str
    cautions: list[str]
    columns: list[str]  # over the figures
    schemes: list[Scheme]
    zero: float  # where the bars start


class Outline(NamedTuple):
    """`places` has, for each row of the first table of `limits`, its element and worst step."""

    title: str
    subtitle: str
    has_passed: bool
    verdict: str
    cautions: list[str]
    cards: list[Card]
    sections: list[Section]
    horizon: Horizon | None = None  # None if no chart runs over time
    limits: list[Table] | None = None  # None if they are not known
    places: Sequence[tuple[str, int]] = ()
    ranking: Ranking | None = None
    is_low_voltage: bool = False


def section(title: str, *blocks: str | Chart | Table | None) -> Section:
    return Section(
        title,
        [block for block in blocks if isinstance(block, str) and block],
        [block for block in blocks if isinstance(block, Chart)],
        [block for block in blocks if isinstance(block, Table)],
    )


def chart(
    title: str, unit: str, series: Iterable[Series], x: Any = None, x_title: str = ""
) -> Chart | None:
    """Return None if there is nothing to show."""
    shown = [line for line in series if np.isfinite(np.asarray(line.values, float)).any()]
    if not shown:
        return None
    stride = 1 if x is not None else -(-len(shown[0].values) // _MOST_POINTS)
    title += f", as means of {stride} steps" * (stride > 1)
    listed = [line._replace(values=_means(line.values, stride)) for line in shown]
    return Chart(title, unit, listed, None if x is None else list(x), x_title, stride)


def _means(values: Any, stride: int) -> list[float | None]:
    means = pd.Series(np.asarray(values, float)).groupby(lambda step: step // stride).mean()
    return [float(f"{mean:.7g}") if np.isfinite(mean) else None for mean in means]


def table(caption: str, frame: pd.DataFrame) -> Table | None:
    """An index shows if it has a name. Returns None if there is nothing to show."""
    return None if frame.empty else Table(caption, frame)


def by_size(frame: pd.DataFrame, column: str) -> pd.DataFrame:
    return frame.sort_values(column, key=abs, ascending=False, kind="stable")
