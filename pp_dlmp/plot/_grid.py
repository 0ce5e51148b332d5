"""The grid's voltages, loadings and prices."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from pandapower.topology import create_nxgraph

from .._hosting.question import question_of
from .._results.stored import as_switched
from .._studies.kept_grid import is_low_voltage
from .._types import Array, Net
from ._canvas import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    RED,
    add_price_scale,
    canvas,
    finish,
    price_colours,
    time_canvas,
)
from ._data import branch_loadings, labelled
from ._labels import at_step
from ._layout import bus_positions, source_buses
from ._limits import REAL_LIMITS_PU, loading_lines
from ._series import band, line, lines
from ._sources import Source, day_of, view_of
from ._units import Units

_PHASE_COLOURS = BLUE, ORANGE, GREEN
_MOST_NUMBERED, _MOST_BRANCHES = 60, 5
_LIMIT_LABELS = {"min_vm_pu": "lower limit", "max_vm_pu": "upper limit"}


def voltage_profile(result: Source, step: Any = 0, *, ax: Axes | None = None) -> Axes:
    """Draw each bus's voltage in pu, and its limits, against the km of line from its source.

    `step` is a step's number or its time.
    """
    view = day_of(result)
    net, position = view.net, view.horizon.position(step)
    vm_pu = view.get_series("res_bus", "vm_pu").iloc[position].dropna()
    graph = create_nxgraph(as_switched(net, position)).subgraph(vm_pu.index)
    title = f"Voltage {at_step(view.horizon, position)}"
    ax = canvas(ax, title, "Distance from the source in km", "Voltage in pu")
    if not (sources := [bus for bus in source_buses(net) if bus in graph]):
        return finish(ax, "No bus is supplied")
    km = pd.Series(nx.multi_source_dijkstra_path_length(graph, sources), vm_pu.index)
    by_phase = {
        f"phase {phase}": view.get_series("res_bus_3ph", f"vm_{phase}_pu").iloc[position][km.index]
        for phase in view.phases
    }
    for (label, voltages), colour in zip(
        (by_phase or {"buses": vm_pu}).items(), _PHASE_COLOURS, strict=False
    ):
        _draw_branches(
            ax, graph.edges(), dict(zip(km.index, np.column_stack([km, voltages]), strict=True))
        )
        ax.scatter(km, voltages, _dot_size(len(km)) / 4, colour, label=label, zorder=3)
    for column in net.bus.columns.intersection(list(_LIMIT_LABELS)):
        limit = view.get_series("bus", column).iloc[position][km.index].astype(float)
        real = limit.between(*REAL_LIMITS_PU)
        if real.any():
            ax.scatter(km[real], limit[real], marker="_", color=RED, label=_LIMIT_LABELS[column])
    return finish(ax)


def feeder(result: Source, step: Any = 0, *, geodata: bool = True, ax: Axes | None = None) -> Axes:
    """Draw the grid with its buses coloured by their price per MWh at `step`, a number or a time.

    Buses stand at their geodata, or in a tree if there is none or `geodata` is False. A square
    marks a source, a cross an unsupplied bus, and a dotted line an open branch.
    """
    view = day_of(result)
    net, position = view.net, view.horizon.position(step)
    lam_p = view.get_series("res_bus", "lam_p").iloc[position]
    ax = canvas(ax, f"Prices {at_step(view.horizon, position)}")
    return _draw_map(
        ax, as_switched(net, position), lam_p, geodata, price_colours, view.units.price_axis()
    )


def hosting_capacity(
    capacities: pd.DataFrame, *, geodata: bool = True, ax: Axes | None = None
) -> Axes:
    """Draw the grid with its buses coloured by the power that `find_hosting_capacity` returned.

    The grid is drawn as by `feeder`. A cross marks a bus that takes nothing, and one that meets no
    limit has no colour. The scale ends at three times the median, so that the weak buses differ.
    """
    question = question_of(capacities)
    units = Units(is_kilo=is_low_voltage(question.net))
    power = units.scale * capacities["capacity_mw"]
    way = "all at once" if question.together else "each bus alone"
    title = f"Hosting capacity for {'load' if question.is_load else 'PV or other infeed'}, {way}"
    ax, power = canvas(ax, title), power[np.isfinite(power)].where(power > 0)
    most = min(power.max(), 3 * power.median()) if power.notna().any() else 0.0
    label = f"MW; yellow is {most:.4g} or more" if power.max() > most else "MW"
    return _draw_map(
        ax,
        question.net,
        power,
        geodata,
        lambda _: {"cmap": "viridis", "vmax": most},
        units.label(label),
    )


def _draw_map(
    ax: Axes,
    net: Net,
    by_bus: pd.Series,
    geodata: bool,
    colours: Callable[[Array], dict[str, Any]],
    label: str,
) -> Axes:
    points, closed, is_on_map = bus_positions(net, geodata)
    built = create_nxgraph(net, respect_switches=False, include_out_of_service=True)
    size, known = _dot_size(len(net.bus)), by_bus.dropna()

    def at(buses: Iterable[int]) -> tuple[Array, Array]:
        x, y = np.reshape([points[bus] for bus in buses], (-1, 2)).T
        return x, y

    _draw_branches(ax, closed.edges(), points)
    opened = (ends for ends in built.edges() if not closed.has_edge(*ends))
    _draw_branches(ax, opened, points, linestyle=":")
    if len(values := known.to_numpy()):
        dots = ax.scatter(*at(known.index), size, values, zorder=3, **colours(values))
        add_price_scale(ax, dots, label)
    sources = at(dict.fromkeys(source_buses(net)))
    ax.scatter(*sources, 1.5 * size + 60, "none", marker="s", edgecolors=INK)
    ax.scatter(*at(by_bus.index[by_bus.isna()]), size / 2, GREY, marker="x")
    if len(by_bus) <= _MOST_NUMBERED:
        for bus in by_bus.index:
            ax.annotate(str(bus), tuple(points[bus]), (4, 5), textcoords="offset points", size=7)
    if is_on_map:
        ax.set_aspect("equal", adjustable="datalim")
    ax.set_axis_off()
    return ax


def branch_loading(result: Source, *, ax: Axes | None = None) -> Axes:
    """Draw the loading in percent of the lines and transformers that reach the highest.

    Their limits are dashed.
    """
    view = view_of(result)
    by_table = branch_loadings(view)
    keys = [(table, element) for table in by_table for element in by_table[table].columns]
    tables = [labelled(view, table, percent) for table, percent in by_table.items()]
    loading = pd.concat([pd.DataFrame(index=view.index), *tables], axis=1)
    order = np.argsort(-loading.max().fillna(0).to_numpy(float), kind="stable")
    ax = time_canvas(ax, "Branch loading", view.index, "% of the rating")
    if len(others := order[_MOST_BRANCHES:]):
        band(ax, 0.0, loading.iloc[:, others].max(axis=1), "all others")
    lines(ax, loading.iloc[:, order[:_MOST_BRANCHES]])
    for label, limit in loading_lines(view, (keys[at] for at in order[:_MOST_BRANCHES])).items():
        line(ax, limit, label, linestyle="--", linewidth=1.1)
    return finish(ax, "The grid has no lines or transformers")


def _draw_branches(
    ax: Axes, branches: Iterable[tuple[int, int]], points: Mapping[int, Any], **style: Any
) -> None:
    segments = [(points[start], points[end]) for start, end in branches]
    ax.add_collection(LineCollection(segments, color=GREY, linewidth=1.0, **style))


def _dot_size(buses: int) -> float:
    return float(np.clip(4000 / buses, 8, 80))
