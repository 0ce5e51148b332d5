"""Hosting capacity: on the map, with the limits that stop it and what each kind of help adds."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from .._hosting.question import Question, limit_labels, question_of
from .._hosting.stages import GAINS, UNAIDED
from .._inputs.tables.cells import called
from .._inputs.tables.findings import counted
from .._studies.kept_grid import is_low_voltage
from ..plot._canvas import COLOURS, GREY
from ..plot._layout import bus_positions
from .contents import Card, Chart, Outline, Series, chart, section, table
from .limit_wording import quantity_of
from .wording import length_of, rounded, step_labels, titled

_HELP = {UNAIDED: "Unaided"} | GAINS


def hosting_outline(capacities: pd.DataFrame) -> Outline:
    question = question_of(capacities)
    labels = [called(name, "bus", bus) for bus, name in capacities["name"].items()]
    rows = capacities.assign(bus=labels, limit=_limits(capacities))
    rows = rows.rename_axis(None).sort_values("capacity_mw", kind="stable")
    finite = rows[np.isfinite(rows["capacity_mw"])]
    is_small = is_low_voltage(question.net) or finite["capacity_mw"].median() < 1
    unit, scale = ("kW", 1e3) if is_small else ("MW", 1.0)
    helps = [name for name in _HELP if name == UNAIDED or finite[name].any()]
    cards = [
        Card(title, rounded(scale * row["capacity_mw"]), unit, f"{row['bus']}; {row['limit']}")
        for title, at in ([("Each bus", 0)] if question.together else [("Least", 0), ("Most", -1)])
        for row in ([finite.iloc[at]] if len(finite) else [])
    ]
    cards += [
        Card(GAINS[name], rounded(scale * finite[name].mean()), unit, "added, at the mean bus")
        for name in helps[1:]
    ]
    bars = [
        Series(
            _HELP[name], scale * finite[name], (GREY, *COLOURS)[list(_HELP).index(name)], "stack"
        )
        for name in helps
    ]
    times = step_labels(question.horizon)
    by_bus = {
        "bus": rows["bus"],
        f"Capacity ({unit})": scale * rows["capacity_mw"],
        "limit": rows["limit"],
        "when": [None if pd.isna(step) else times[step] for step in rows["step"].astype(object)],
    } | {f"{_HELP[name]} ({unit})": scale * rows[name] for name in helps if len(helps) > 1}
    by_limit = (scale * rows["capacity_mw"]).groupby(rows["limit"], sort=False)
    limits = by_limit.agg(["size", "min"]).set_axis(["buses", f"Least capacity ({unit})"], axis=1)
    ranks = range(1, len(finite) + 1)
    hosting = section(
        "Hosting capacity",
        "The capacities hold together, and add up."
        if question.together
        else "Each capacity holds while no other bus gets anything new, so they do not add up.",
        _map(question, scale * finite["capacity_mw"], finite["bus"] + "; " + finite["limit"], unit),
        chart("What the capacity is made of", unit, bars, ranks, "Buses, the weakest first"),
        table("The limits that stop it", limits),
        table("Capacity by bus", pd.DataFrame(by_bus)),
    )
    what = "load" if question.is_load else "infeed"
    share = question.max_curtailed_share
    return Outline(
        titled("Hosting capacity", str(question.net.get("name") or "")),
        f"New {what} at {counted(len(rows), 'bus', 'buses')}, {length_of(question.horizon)}"
        + f", with up to {100 * share:g}% of its energy curtailed" * bool(share),
        not question.is_broken,
        "The grid has no room, since it cannot keep its limits as it stands."
        if question.is_broken
        else "An AC power flow of every step confirms each capacity.",
        question.cautions,
        cards,
        [hosting],
        question.horizon,
    )


def _limits(capacities: pd.DataFrame) -> list[str]:
    labelled = zip(limit_labels(capacities), capacities["column"], strict=True)
    return [label.replace(column, quantity_of(column), 1) for label, column in labelled]


def _map(question: Question, sizes: pd.Series, labels: Iterable[str], unit: str) -> Chart | None:
    if sizes.empty:
        return None
    points, closed, _ = bus_positions(question.net)
    gap = [None, None]
    branches = [xy for ends in closed.edges() for xy in (*(points[b].tolist() for b in ends), gap)]
    places = [points[bus].tolist() for bus in sizes.index]
    series = [Series("", branches, GREY, "map"), Series("", places, "", "map")]
    return Chart("Capacity on the map", unit, series, sizes.tolist(), labels=list(labels))
