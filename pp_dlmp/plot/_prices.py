"""Prices over time."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.ticker import FuncFormatter, MaxNLocator

from ._canvas import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    SKY,
    add_price_scale,
    finish,
    price_colours,
    time_canvas,
)
from ._data import Indices, chosen
from ._day_view import DayView
from ._series import band, line, lines, stack
from ._sources import Source, view_of
from ._view import View

COMPONENT_COLOURS = {
    "energy": SKY,
    "carbon": GREEN,
    "loss": ORANGE,
    "congestion": RED,
    "voltage": PURPLE,
}
COMPONENT_COLOURS |= {"unbalance": GREY, "peak": BLUE}


def prices(result: Source, buses: Indices | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the price per MWh at `buses`, the range over all buses, and the upstream price.

    By default the buses are the cheapest and the dearest on average. After three phases, each
    phase has its line.
    """
    view = view_of(result)
    lam_p = view.get_series("res_bus", "lam_p")
    if buses is None:
        buses = lam_p.mean().agg(["idxmin", "idxmax"])
    index = chosen(buses, lam_p.columns, "bus", "bus")
    shown = lam_p[index]
    if phases := {phase: view.prices(phase) for phase in view.phases}:
        shown = pd.DataFrame(
            {f"{b}, {p}": on_phase[b] for b in index for p, on_phase in phases.items()}
        )
        lam_p = pd.concat(phases, axis=1)
    ax = time_canvas(ax, "Prices", lam_p.index, view.units.price_axis())
    band(ax, lam_p.min(axis=1), lam_p.max(axis=1), "all buses")
    lines(ax, shown.dropna(axis=1, how="all").add_prefix("bus "))
    for number, values in enumerate(_grid_prices(view).T.drop_duplicates().to_numpy()):
        line(ax, values, "" if number else "upstream price", linestyle="--", linewidth=1.1)
    return finish(ax)


def _grid_prices(view: View) -> pd.DataFrame:
    """Return each ext_grid's tariff or, with a cost row instead, its bus's energy component."""
    if not isinstance(view, DayView):
        return view.prices(component="energy").mean(axis=1).to_frame()
    sources = view.net.ext_grid.query("in_service")
    energy = view.get_series("res_bus", "lam_p_energy")[sources["bus"]]
    energy = energy.set_axis(sources.index, axis=1).dropna(axis=1, how="all")
    if "buy_price" not in sources:
        return energy
    return view.get_series("ext_grid", "buy_price")[energy.columns].fillna(energy)


def price_map(result: Source, phase: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Colour each bus and step by its price per MWh. Unsupplied buses stay blank.

    After three phases it draws one `phase`, or else their mean.
    """
    view = view_of(result)
    lam_p = view.prices(phase)
    style = price_colours(lam_p.to_numpy())
    return _by_bus(ax, "Price at every bus", phase, lam_p, style, view.units.price_axis())


def price_difference(result: Source, phase: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Colour each bus and step by its price less the upstream price, which is what location adds.

    After three phases it draws one `phase`, or else their mean.
    """
    view = view_of(result)
    above = view.above_upstream(phase)
    most = max(np.nanmax(np.abs(above.to_numpy())), 1e-2)
    style = {"cmap": "RdBu_r", "norm": Normalize(-most, most)}
    unit = view.units.price_axis("Difference")
    return _by_bus(ax, "Price less the upstream price", phase, above, style, unit)


def _by_bus(
    ax: Axes | None,
    title: str,
    phase: str | None,
    table: pd.DataFrame,
    style: dict[str, Any],
    unit: str,
) -> Axes:
    table = table.sort_index(axis=1)
    ax = time_canvas(ax, title + (f", phase {phase}" if phase else ""), table.index, "Bus")
    cells, buses = table.to_numpy().T, dict(enumerate(table.columns))
    extent = (0, len(table), -0.5, len(buses) - 0.5)
    image = ax.imshow(
        cells, origin="lower", extent=extent, aspect="auto", interpolation="nearest", **style
    )
    ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda row, _: str(buses.get(round(row), ""))))
    ax.grid(False)
    add_price_scale(ax, image, unit)
    return ax


def price_parts(
    result: Source, bus: int, phase: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Stack the components of a bus's price per MWh, negative ones below zero, under the price.

    After three phases it draws one `phase`, or else their mean.
    """
    view = view_of(result)
    lam_p, colours = (
        view.prices(phase),
        {component: COMPONENT_COLOURS[component] for component in view.components},
    )
    price = lam_p[chosen([bus], lam_p.columns, "bus", "bus")[0]]
    ax = time_canvas(
        ax,
        f"Components of the price at bus {bus}" + (f", phase {phase}" if phase else ""),
        lam_p.index,
        view.units.price_axis(),
    )
    if price.notna().any():
        components = {component: view.prices(phase, component)[bus] for component in colours}
        stack(ax, pd.DataFrame(components), list(colours.values()))
        line(ax, price, "price")
    return finish(ax, "The bus is not supplied")
