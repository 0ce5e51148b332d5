"""The section on curtailment: its three kinds, when they occur, and who bears them."""

import numpy as np
import pandas as pd

from .._inputs.tables.cells import called
from .._results.curtailment import BY_CURVES, BY_GRID, BY_PRICE, DISTANCE
from ..plot._canvas import BLUE, GREEN, ORANGE
from ..plot._data import GENERATORS
from ..plot._view import View
from .contents import Chart, Section, Series, chart, section, table
from .wording import labels_of, rounded

_KINDS = {
    BY_CURVES: ("inverter curves", GREEN),
    BY_GRID: ("grid limits", ORANGE),
    BY_PRICE: ("low prices", BLUE),
}
_NOISE_MW, _LONGEST_NAME, _MOST_COLUMNS = 1e-5, 16, 60


def curtailed_tables(view: View) -> list[str]:
    """Results of older releases do not tell the kinds apart."""
    return [name for name in GENERATORS if (f"res_{name}", BY_GRID) in view.columns]


def curtailment_section(view: View) -> Section:
    tables = curtailed_tables(view)
    totals = {column: sum(view.total(name, column) for name in tables) for column in _KINDS}
    shown = {c: kind for c, kind in _KINDS.items() if tables and np.max(totals[c]) > _NOISE_MW}
    if not shown:
        return section("Curtailment")
    rows = pd.concat(_by_row(view, name) for name in tables).sort_values(DISTANCE, kind="stable")
    lost = rows[list(_KINDS)].sum(axis=1)
    unit, factor = ("kWh", 1e3) if lost.sum() < 1 or view.units.is_kilo else ("MWh", 1.0)
    energies = {name: factor * rows[column] for column, (name, _) in _KINDS.items()}
    sums = [f"{name} {rounded(round(energy.sum(), 3))} {unit}" for name, energy in energies.items()]
    over_time = (Series(f"By {name}", totals[c], hue, "stack") for c, (name, hue) in shown.items())
    by_row = [Series(f"By {name}", energies[name], hue, "stack") for name, hue in shown.values()]
    columns = {
        "Distance (km)": rows[DISTANCE],
        f"Available ({unit})": factor * (rows["p_mw"] + lost),
        **{f"{name.capitalize()} ({unit})": energy for name, energy in energies.items()},
        "Curtailed (%)": 100 * lost / (rows["p_mw"] + lost),
    }
    return section(
        "Curtailment",
        f"The causes of curtailment: {', '.join(sums)}.",
        chart("Curtailed power, by its cause", "MW", over_time),
        _who(unit, by_row, rows),
        table("Curtailment by generator, nearest to the source first", pd.DataFrame(columns)),
    )


def _who(unit: str, series: list[Series], rows: pd.DataFrame) -> Chart | None:
    """Draw a column for each generator, or a dot where there are too many for that."""
    if len(rows) <= _MOST_COLUMNS:
        return chart("Who is curtailed", unit, series, rows["short"], "Nearest to the source first")
    dots = [cause._replace(style="points") for cause in series]
    drawn = chart("Who is curtailed", unit, dots, rows[DISTANCE].fillna(0.0), "km from the source")
    return drawn and drawn._replace(labels=list(rows["short"]))


def _by_row(view: View, table: str) -> pd.DataFrame:
    """Return the MWh of each row that had any power, under the names of its columns in MW."""
    series = {
        column: view.get_series(f"res_{table}", column).clip(lower=0)
        for column in ("p_mw", *_KINDS)
    }
    rows = pd.DataFrame({name: mw.sum() for name, mw in series.items()}).fillna(0.0)
    rows = view.horizon.step_hours * rows[rows.sum(axis=1) > _NOISE_MW]
    rows[DISTANCE] = view.get_series(f"res_{table}", DISTANCE).min()
    names = view.names(table).reindex(rows.index, fill_value="")
    rows["short"] = [called(_shortened(name), table, index) for index, name in names.items()]
    return rows.set_axis(pd.Index(labels_of(view, table, rows.index), name="generator"))


def _shortened(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 1]}…"
