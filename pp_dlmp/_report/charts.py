"""The charts over time that a day and a study share."""

import numpy as np
import pandas as pd

from .._participants.fixed import POWER_OF
from ..plot._canvas import BLUE, COLOURS, GREEN, GREY, INK, ORANGE, RED, YELLOW
from ..plot._data import branch_loadings
from ..plot._limits import loading_lines, unbalance_lines, voltage_lines
from ..plot._view import View
from .contents import Chart, Series, chart
from .curtailment import curtailed_tables
from .participant_groups import Group
from .wording import labels_of, per_mwh

_PHASE_COLOURS = BLUE, ORANGE, GREEN
_MOST_BRANCHES, _NOISE = 5, 1e-6
_UNRATED_PERCENT = 0.005  # converters write a huge rating where there is none


def upstream_price(view: View) -> pd.Series:
    """With several sources, it is the mean over the buses that they feed."""
    return (view.prices() - view.above_upstream()).mean(axis=1)


def price_range(view: View) -> Chart | None:
    prices = pd.concat([view.prices(phase) for phase in view.phases] or [view.prices()], axis=1)
    series = [
        Series("Cheapest bus", prices.min(axis=1), GREEN),
        Series("Dearest bus", prices.max(axis=1), RED, "band"),
        Series("Upstream", upstream_price(view), INK, "dots"),
    ]
    return chart("The range of prices", per_mwh(view), series)


def phase_prices(view: View) -> Chart | None:
    series = (
        Series(f"phase {phase}", view.above_upstream(phase).mean(axis=1), colour)
        for phase, colour in zip(view.phases, _PHASE_COLOURS, strict=False)
    )
    return chart("Mean difference from the upstream price, by phase", per_mwh(view), series)


def busiest_branches(view: View) -> pd.DataFrame:
    """Return the loadings under their branches' names, the highest first."""
    named = [
        percent.set_axis(labels_of(view, table, percent.columns), axis=1)
        for table, percent in branch_loadings(view).items()
    ]
    loading = pd.concat([pd.DataFrame(index=view.index), *named], axis=1)
    loading = loading.loc[:, loading.max() >= _UNRATED_PERCENT]
    return loading.iloc[:, np.argsort(-loading.max().fillna(0).to_numpy(float), kind="stable")]


def highest(loading: pd.DataFrame) -> list[Series]:
    first = loading.iloc[:, :_MOST_BRANCHES].items()
    return [Series(str(name), values, COLOURS[place]) for place, (name, values) in enumerate(first)]


def loading_series(view: View) -> list[Series]:
    """Return the most loaded branches, and their limits."""
    loading = busiest_branches(view).iloc[:, :_MOST_BRANCHES]
    branches = (
        (table, element)
        for table, percent in branch_loadings(view).items()
        for element, label in zip(
            percent.columns, labels_of(view, table, percent.columns), strict=True
        )
        if label in loading
    )
    return highest(loading) + limit_series(loading_lines(view, branches))


def limit_series(limits: dict[str, pd.Series]) -> list[Series]:
    return [Series(label.capitalize(), values, INK, "limit") for label, values in limits.items()]


def branch_loading(view: View) -> Chart | None:
    return chart("The most loaded branches", "% of the rating", loading_series(view))


def voltages(view: View) -> Chart | None:
    series = []
    for phase, colour in zip(view.phases or [""], _PHASE_COLOURS, strict=False):
        vm_pu = view.get_series(
            *(("res_bus_3ph", f"vm_{phase}_pu") if phase else ("res_bus", "vm_pu"))
        )
        where = f", phase {phase}" * bool(phase)
        series.append(Series(f"Lowest{where}", vm_pu.min(axis=1), colour, "dots"))
        series.append(Series(f"Highest{where}", vm_pu.max(axis=1), colour))
    return chart("Voltages", "pu", series + limit_series(voltage_lines(view)))


def unbalance(view: View) -> Chart | None:
    if (key := ("res_bus_3ph", "unbalance_percent")) not in view.columns:
        return None
    worst = Series("Worst bus", view.get_series(*key).max(axis=1), RED)
    return chart("Voltage unbalance", "%", [worst, *limit_series(unbalance_lines(view))])


def power_balance(view: View, groups: list[Group]) -> Chart | None:
    feeding = [table for table in (*POWER_OF, "gen") if table.endswith("gen")]
    drawing = [table for table in (*POWER_OF, "shunt") if table not in feeding]
    fed, drawn = (sum(map(view.total, tables)) for tables in (feeding, drawing))
    layers = []
    for group in groups:
        p_mw = group.total(view).fillna(0)
        if group.table in feeding:
            fed = fed - p_mw
        else:
            drawn, p_mw = drawn - p_mw, -p_mw
        layers.append((group.name, p_mw, group.colour))
    layers = [
        ("Fixed demand", -drawn, GREY),
        ("Fixed generation", fed, YELLOW),
        *layers,
        ("Upstream grid", view.total("ext_grid"), BLUE),
        ("Losses", -view.losses_mw, RED),
    ]
    least = _NOISE * max(np.abs(p_mw).max() for _, p_mw, _ in layers)
    series = (Series(*layer, "stack") for layer in layers if np.abs(layer[1]).max() > least)
    return chart("Power balance", "MW fed in (+) and drawn (−)", series)


def stored_energy(view: View, groups: list[Group]) -> Chart | None:
    series = (Series(group.name, group.total(view, "e_mwh"), group.colour) for group in groups)
    return chart("Energy in store at the end of each step", "MWh", series)


def lost_power(view: View) -> Chart | None:
    """Curtailment has a section of its own, unless an older release wrote the results."""
    lost, title = {}, "Load shed"
    if not curtailed_tables(view):
        lost["Curtailed", ORANGE] = view.steps.get("curtailed_mw", pd.Series([0.0]))
        title = "Curtailed and shed"
    if ("res_load", "shed_p_mw") in view.columns:
        lost["Load shed or cut off", RED] = view.total("load", "shed_p_mw")
    series = (Series(name, mw, colour, "stack") for (name, colour), mw in lost.items())
    return chart(title, "MW", (cause for cause in series if cause.values.max() > 1e-5))


def emissions(view: View) -> Chart | None:
    if "emissions_t" not in view.steps or not view.steps["emissions_t"].any():
        return None
    tonnes = Series("Emitted", view.steps["emissions_t"], GREY, "stack")
    return chart("Emissions", "t in each step", [tonnes])


def settings(view: View) -> pd.DataFrame:
    """Return the positions that the market chose, and whether each unit that may stop is on."""
    found = {}
    keys = ("trafo", "tap_pos"), ("trafo3w", "tap_pos"), ("shunt", "step")
    for table, column in (*keys, ("sgen", "on"), ("gen", "on")):
        if (f"res_{table}", column) in view.columns:
            values = view.get_series(f"res_{table}", column).dropna(axis=1, how="all")
            values = values.loc[:, (values != 1).any()] if column == "on" else values
            for label, index in zip(labels_of(view, table, values.columns), values, strict=True):
                found[label + " is on" * (column == "on")] = values[index].round().astype("Int64")
    return pd.DataFrame(found)


def positions(moves: pd.DataFrame) -> Chart | None:
    taps = moves.loc[:, [not str(name).endswith(" is on") for name in moves]].astype(float)
    return chart("Positions of taps and shunts", "position", highest(taps))
