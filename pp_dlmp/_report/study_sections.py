"""What the page of a study shows."""

import numpy as np
import pandas as pd

from .._errors import InputError
from .._optimise.limits import BRANCH, VOLTAGE
from .._studies.part_files import read_limits
from .._studies.rankings import rank_battery_sites, rank_reinforcements, rank_voltage_limits
from ..plot._canvas import BLUE, GREEN, INK, ORANGE, RED
from ..plot._view import StudyView
from . import charts
from .contents import Chart, Section, Series, chart, section, table
from .parties_shown import parties
from .sections import ranking_blocks
from .wording import called, in_money, labels_of, per_mwh

_POINTS = 400  # of a duration curve


def ranked_limits(view: StudyView) -> tuple[pd.DataFrame, pd.DataFrame] | None:
    """Return the branches and the voltage limits, unless release 0.1 wrote the study."""
    try:
        rankings = rank_reinforcements(view.study), rank_voltage_limits(view.study)
    except InputError:
        return None
    branches, voltages = (
        own.drop(columns=["table", "element", "name"]).set_axis(
            pd.Index(
                [called(*row) for row in own[["name", "table", "element"]].to_numpy()],
                name="element",
            )
        )
        for own in rankings
    )
    voltages.insert(1, "Value of 0.001 pu", voltages.pop("value_per_pu") / 1e3)
    return branches.rename(columns={"value_per_mva": "Value per MVA"}), voltages


def study_sections(
    view: StudyView, limits: tuple[pd.DataFrame, pd.DataFrame] | None
) -> list[Section]:
    branches, voltages = limits or (pd.DataFrame(), pd.DataFrame())
    prices, loading, money = view.prices(), charts.busiest_branches(view), in_money(view)
    extremes = [
        Series("Dearest bus", prices.max(axis=1), RED),
        Series("Cheapest bus", prices.min(axis=1), GREEN),
        Series("Upstream", charts.upstream_price(view), INK, "dots"),
    ]
    exchange = Series(
        "Upstream grid", view.total("ext_grid").where(prices.notna().any(axis=1)), BLUE
    )
    statistics = view.study.price_statistics().sort_values("mean", ascending=False)
    buses = pd.Index(labels_of(view, "bus", statistics.index), name="bus")
    shown = parties(view)
    return [
        section(
            "Duration curves",
            _durations(view, "Prices, sorted", per_mwh(view), extremes),
            _durations(view, "Loading, sorted", "% of the rating", charts.highest(loading)),
            _durations(view, "Bought upstream, sorted", "MW", [exchange]),
            _congestion(view) if limits else None,
        ),
        section(
            "Where to invest",
            *ranking_blocks(branches, rank_battery_sites(view.study), money),
            table(f"What the voltage limits cost{money}", voltages),
        ),
        section(
            "Over time",
            charts.price_range(view),
            charts.phase_prices(view),
            charts.power_balance(view, shown),
            charts.voltages(view),
            charts.positions(charts.settings(view)),
            charts.stored_energy(view, shown),
            charts.lost_power(view),
            charts.emissions(view),
            table(f"Prices by bus, {per_mwh(view)}", statistics.set_axis(buses)),
            table(f"The study's parts{money}", view.study.summary.rename_axis("part")),
        ),
    ]


def _durations(view: StudyView, title: str, unit: str, series: list[Series]) -> Chart | None:
    count = int(view.prices().notna().any(axis=1).sum())
    places = np.unique(np.linspace(0, count - 1, _POINTS).round().astype(int))
    curves = [own._replace(values=-np.sort(-own.values.to_numpy(float))[places]) for own in series]
    hours = ((places + 1) * view.horizon.step_hours).tolist()
    return chart(title, unit, curves, hours, "Hours at or above this value")


def _congestion(view: StudyView) -> Chart | None:
    limits = [own for own in map(read_limits, view.files) if own is not None]
    series = []
    for kind, name, colour in (BRANCH, "A branch", RED), (VOLTAGE, "A voltage limit", ORANGE):
        steps = np.array([own["step"][own["kind"] == kind].nunique() for own in limits])
        if steps.any():
            hours = steps * view.horizon.step_hours
            series.append(Series(f"{name}: {hours.sum():,g} h in all", hours, colour, "column"))
    return chart("Hours of congestion", "hours", series, view.part_labels, "Part of the study")
