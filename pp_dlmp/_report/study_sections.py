"""What the page of a study shows."""

import numpy as np
import pandas as pd

from .._errors import InputError
from .._inputs.tables.cells import called
from .._optimise.limits import BRANCH, GRID_KINDS, VOLTAGE
from .._studies.part_files import read_limits
from .._studies.rankings import rank_battery_sites, rank_reinforcements, rank_voltage_limits
from ..plot._canvas import BLUE, GREEN, GREY, INK, ORANGE, RED
from ..plot._study_view import StudyView
from . import charts
from .contents import Chart, Section, Series, Table, chart, section, table
from .curtailment import curtailment_section
from .participant_groups import participant_groups
from .reserve import reserve_section
from .sections import bills_table, ranking_blocks
from .wording import in_money, labels_of, per_mwh

_WHO = ["name", "table", "element"]
_POINTS = 400  # of a duration curve


def ranked_limits(view: StudyView) -> list[pd.DataFrame] | None:
    """Return branches, voltages and other limits, unless release 0.1 wrote the study."""
    try:
        branches, voltages = rank_reinforcements(view.study), rank_voltage_limits(view.study)
    except InputError:
        return None
    voltages.insert(4, "Value of 0.001 pu", voltages.pop("value_per_pu") / 1e3)
    limits = pd.concat(rows for rows in map(read_limits, view.files) if rows is not None)
    others = limits[~limits["kind"].isin([BRANCH, VOLTAGE])].groupby([*_WHO, "column"])
    sums = others[["value", "hours"]].sum().reset_index().sort_values("value", ascending=False)
    return [
        _by_name(branches.rename(columns={"value_per_mva": "Value per MVA"})),
        _by_name(voltages),
        _by_name(sums.rename(columns={"value": "Value of one unit more"})),
    ]


def _by_name(rows: pd.DataFrame) -> pd.DataFrame:
    names = pd.Index([called(*row) for row in rows[_WHO].to_numpy()], name="element")
    return rows.drop(columns=_WHO).set_axis(names)


def study_sections(view: StudyView, limits: list[pd.DataFrame] | None) -> list[Section]:
    branches, voltages, others = limits or [pd.DataFrame()] * 3
    prices, money = view.prices(), in_money(view)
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
    shown = participant_groups(view)
    return [
        section(
            "Duration curves",
            _durations(view, "Prices, sorted", per_mwh(view), extremes),
            _durations(view, "Loading, sorted", "% of the rating", charts.loading_series(view)),
            _durations(view, "Bought upstream, sorted", "MW", [exchange]),
            _congestion(view) if limits else None,
        ),
        section(
            "Where to invest",
            *ranking_blocks(branches, rank_battery_sites(view.study), money),
            table(f"What the voltage limits cost{money}", voltages),
            table(f"What the other limits cost{money}", others),
        ),
        curtailment_section(view),
        reserve_section(view),
        section("Bills", _bills(view)),
        section(
            "Over time",
            charts.price_range(view),
            charts.phase_prices(view),
            charts.power_balance(view, shown),
            charts.branch_loading(view),
            charts.voltages(view),
            charts.positions(charts.settings(view)),
            charts.stored_energy(view, shown),
            charts.lost_power(view),
            charts.emissions(view),
            table(f"Prices by bus, {per_mwh(view)}", statistics.set_axis(buses)),
            table(f"The study's parts{money}", view.study.summary.rename_axis("part")),
        ),
    ]


def _bills(view: StudyView) -> Table | str | None:
    try:
        return bills_table(view.study.bills, in_money(view))
    except InputError:
        return "An earlier release wrote this study, and kept no bills. Run it again for them."


def _durations(view: StudyView, title: str, unit: str, series: list[Series]) -> Chart | None:
    count = int(view.prices().notna().any(axis=1).sum())
    places = np.unique(np.linspace(0, count - 1, _POINTS).round().astype(int))
    curves = [
        line._replace(values=-np.sort(-line.values.to_numpy(float))[places]) for line in series
    ]
    hours = ((places + 1) * view.horizon.step_hours).tolist()
    return chart(title, unit, curves, hours, "Hours at or above this value")


def _congestion(view: StudyView) -> Chart | None:
    limits = [rows for rows in map(read_limits, view.files) if rows is not None]
    series = []
    for kind, colour in zip(GRID_KINDS, (ORANGE, RED, BLUE, GREEN, INK, GREY), strict=True):
        steps = np.array([rows["step"][rows["kind"] == kind].nunique() for rows in limits])
        if steps.any():
            hours = steps * view.horizon.step_hours
            series.append(Series(f"{kind}: {hours.sum():,g} h in all", hours, colour, "column"))
    return chart("Hours of congestion", "hours", series, view.part_labels, "Part of the study")
