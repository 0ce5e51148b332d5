"""The last step before the page: figures get the grid's units, and tables are spelt out."""

import re
from typing import Any, NamedTuple

import pandas as pd
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from .._results.whole_files import flat
from ..plot._units import Units
from .contents import Card, Chart, Outline, Table
from .limit_wording import limit_name
from .wording import header, rounded, spell

MOST_ROWS = 20_000
_PER_POWER = re.compile(r"(?<=per )M(?=(?:W|VA)\b)")  # what more capacity is worth


class Listing(NamedTuple):
    caption: str
    columns: list[str]
    is_number: list[bool]
    rows: list[list[str]]
    length: int


def displayed(outline: Outline) -> dict[str, Any]:
    """Sections work in MW and MWh, and say so in each unit and heading."""
    units = Units(is_kilo=outline.is_low_voltage)
    sections = [
        section._asdict()
        | {
            "cards": [_card(card, units) for card in section.cards],
            "charts": [_chart(chart, units) for chart in section.charts],
            "tables": [listing(table, units) for table in section.tables],
        }
        for section in outline.sections
    ]
    limits = [listing(table, units) for table in outline.limits or ()]
    return outline._asdict() | {
        "cards": [_card(card, units) for card in outline.cards],
        "limits": None if outline.limits is None else limits,
        "sections": sections,
    }


def _card(card: Card, units: Units) -> Card:
    if isinstance(card.figure, str):
        return card
    if 0 < round(card.figure, 5) < 0.1:
        units = Units(is_kilo=True)
    figure = round(units.scale * card.figure, 2 if units.is_kilo else 4)
    return card._replace(figure=rounded(figure), unit=units.label(card.unit))


def _chart(chart: Chart, units: Units) -> Chart:
    if (unit := units.label(chart.unit)) == chart.unit or chart.series[0].style == "map":
        return chart
    scaled = [
        series._replace(values=[y and float(f"{units.scale * y:.7g}") for y in series.values])
        for series in chart.series
    ]
    return chart._replace(unit=unit, series=scaled)


def listing(table: Table, units: Units) -> Listing:
    """Spell out the rows, and the index if it has a name."""
    shown = flat(table.frame.head(MOST_ROWS))
    headings, columns = zip(*(_column(str(n), c, units) for n, c in shown.items()), strict=True)
    is_number = [is_numeric_dtype(kind) and not is_bool_dtype(kind) for kind in shown.dtypes]
    rows = [list(row) for row in zip(*columns, strict=True)]
    return Listing(table.caption, list(headings), is_number, rows, len(table.frame))


def _column(name: str, cells: pd.Series, units: Units) -> tuple[str, list[str]]:
    heading = header(name)
    if name == "column":
        return "Quantity", [limit_name(str(cell)) for cell in cells]
    if units.is_kilo and is_numeric_dtype(cells) and _PER_POWER.search(heading):
        worth = (cells / units.scale).astype(float)
        return _PER_POWER.sub("k", heading), ["" if pd.isna(x) else rounded(x) for x in worth]
    # Only a unit in brackets is ours: a user's name may stand in a heading too.
    unit = re.search(r"\(M\w+\)$", heading)
    if unit and is_numeric_dtype(cells) and (kilo := units.label(unit[0])) != unit[0]:
        heading, cells = heading.removesuffix(unit[0]) + kilo, units.scale * cells
        name = f"{name}_kw"
    return heading, [spell(cell, name) for cell in cells]
