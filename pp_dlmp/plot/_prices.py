"""Prices over time."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from .._results.result import MarketResult
from ._canvas import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PRICE,
    PURPLE,
    RED,
    SKY,
    add_price_scale,
    finish,
    price_colours,
    time_canvas,
)
from ._data import Indices, chosen
from ._series import band, line, lines, stack

PARTS = {"energy": SKY, "carbon": GREEN, "loss": ORANGE, "congestion": RED, "voltage": PURPLE}


def parts_of(result: MarketResult) -> dict[str, str]:
    others = {"unbalance": GREY, "peak": BLUE}
    return PARTS | {
        part: own for part, own in others.items() if f"lam_p_{part}" in result._net.res_bus
    }


def prices(result: MarketResult, buses: Indices | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the price per MWh at `buses`, the range over all buses, and the grid's buy price.

    By default the buses are the cheapest and the dearest on average. After three phases, each
    phase has its line.
    """
    lam_p = result.get_series("res_bus", "lam_p")
    if buses is None:
        buses = lam_p.mean().agg(["idxmin", "idxmax"])
    index = chosen(buses, lam_p.columns, "bus", "bus")
    shown = lam_p[index]
    if phases := {phase: result._prices(phase) for phase in result._market.grid.phase_nodes}:
        shown = pd.DataFrame({f"{b}, {p}": own[b] for b in index for p, own in phases.items()})
        lam_p = pd.concat(phases, axis=1)
    ax = time_canvas(ax, "Prices", lam_p.index, PRICE)
    band(ax, lam_p.min(axis=1), lam_p.max(axis=1), "all buses")
    lines(ax, shown.dropna(axis=1, how="all").add_prefix("bus "))
    for number, values in enumerate(_grid_prices(result).T.drop_duplicates().to_numpy()):
        line(ax, values, "" if number else "grid price", linestyle="--", linewidth=1.1)
    return finish(ax)


def _grid_prices(result: MarketResult) -> pd.DataFrame:
    """Return each ext_grid's tariff or, if it has a cost row instead, its bus's energy part."""
    sources = result._net.ext_grid.query("in_service")
    energy = result.get_series("res_bus", "lam_p_energy")[sources["bus"]]
    energy = energy.set_axis(sources.index, axis=1).dropna(axis=1, how="all")
    if "buy_price" not in sources:
        return energy
    return result.get_series("ext_grid", "buy_price")[energy.columns].fillna(energy)


def price_map(result: MarketResult, phase: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Colour each bus and step by its price per MWh. Unsupplied buses stay blank.

    After three phases it draws one `phase`, or else their mean.
    """
    lam_p = result._prices(phase).sort_index(axis=1)
    ax = time_canvas(
        ax, "Price at every bus" + (f", phase {phase}" if phase else ""), lam_p.index, "Bus"
    )
    cells, buses = lam_p.to_numpy().T, dict(enumerate(lam_p.columns))
    extent = (0, len(lam_p), -0.5, len(buses) - 0.5)
    style = price_colours(cells)
    image = ax.imshow(
        cells, origin="lower", extent=extent, aspect="auto", interpolation="nearest", **style
    )
    ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda row, _: str(buses.get(round(row), ""))))
    ax.grid(False)
    add_price_scale(ax, image)
    return ax


def price_parts(
    result: MarketResult, bus: int, phase: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Stack the parts of a bus's price per MWh, negative ones below zero, under the price.

    After three phases it draws one `phase`, or else their mean.
    """
    lam_p, colours = result._prices(phase), parts_of(result)
    price = lam_p[chosen([bus], lam_p.columns, "bus", "bus")[0]]
    ax = time_canvas(
        ax,
        f"Parts of the price at bus {bus}" + (f", phase {phase}" if phase else ""),
        lam_p.index,
        PRICE,
    )
    if price.notna().any():
        parts = {part: result._prices(phase, f"_{part}")[bus] for part in colours}
        stack(ax, pd.DataFrame(parts), list(colours.values()))
        line(ax, price, "price")
    return finish(ax, "The bus is not supplied")
