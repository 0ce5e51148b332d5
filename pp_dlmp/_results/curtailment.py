"""Why available power is not used: the inverter's curves, a grid limit, or a low price."""

from collections.abc import Iterator

import networkx as nx
import numpy as np
from pandapower.topology import create_nxgraph

from .._grid.interface import PriceComponent
from .._inputs.grid.checks import source_buses
from .._inputs.market.sites import FEE, MAX_EXPORT
from .._market.market import Market
from .._market.solution import Clearing
from .._participants import inverters
from .._participants.base import Participants
from .._participants.costs import marginal_cost
from .._types import Array, Net

BY_CURVES, BY_GRID, BY_PRICE = CURTAILED = tuple(
    f"curtailed_{kind}_mw" for kind in ("volt_watt", "grid", "price")
)
DISTANCE = "distance_km"
_SAME_PRICE, _AT_ITS_LIMIT = 1e-4, 1e-4  # shares of the mean price, and of the power
_HALVINGS = 36


def curtailment(
    market: Market, clearing: Clearing, prices: dict[str, Array]
) -> Iterator[tuple[Participants, dict[str, Array]]]:
    """Yield each kind that can be curtailed, with its three columns in MW.

    A row has the power A available and feeds in p. Its curves allow C at the cleared voltage, and
    at its price without the limits' parts it would choose W, with p <= W <= C <= A. Then
    A - p = (A - C) by the curves + (W - p) by a grid limit + (C - W) by a low price.
    """
    schedules = [own for own in clearing.schedules if own.participants.is_curtailable]
    if not schedules:
        return
    by_limits = sum(prices[f"lam_p_{part}"] for part in market.grid.limit_parts)
    by_limits = by_limits - _export_rent(market, clearing)
    # A tie is no reason to run, so a row that sets the price is curtailed by that price.
    margin = _SAME_PRICE * max(np.abs(prices["lam_p"][market.grid.supplied]).mean(), 1.0)
    for schedule in schedules:
        group, p = schedule.participants, -schedule.participants.sign * schedule.p_mw
        lost = group.curtailed_mw(schedule.p_mw)
        by_curves = _held_by_curves(group, p, lost, clearing.state.vm_pu[:, group.node])
        rest, limits = lost - by_curves, by_limits[:, group.node]
        price = prices["lam_p"][:, group.node] - limits - margin
        fee, imported_mw, is_at_limit = _at_sites(market, clearing, group)
        more = np.maximum(
            _more_at(group, price, p, rest),
            _more_at(group, price + fee, p, np.minimum(rest, imported_mw)),
        )
        by_grid = more * (is_at_limit | (np.abs(limits) > margin))
        yield group, {BY_CURVES: by_curves, BY_GRID: by_grid, BY_PRICE: rest - by_grid}


def _held_by_curves(group: Participants, p: Array, lost: Array, vm_pu: Array) -> Array:
    """The solver rounds the corners, so a row that is near its cap has lost all to its curves."""
    held = np.zeros(p.shape)
    for curves, places in inverters.by_curves(group.data):
        size, own = group["sn_mva"][0, places], lost[:, places]
        room = size * inverters.most_p(curves, vm_pu[:, places], 1) - p[:, places]
        is_given = ~np.isnan(group["wanted_mw"][:, places])
        is_free = ~is_given & (room > inverters.CURVE_TOLERANCE * size)
        held[:, places] = (own - np.where(is_free, room, 0.0)).clip(0)
    return held


def _more_at(group: Participants, price: Array, p: Array, room: Array) -> Array:
    """Return how much of the `room` above p has a marginal cost below the price."""
    if not room.any():
        return room
    low, high = np.zeros(p.shape), room
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        pays = marginal_cost(group.data, p + middle) < price
        low, high = np.where(pays, middle, low), np.where(pays, high, middle)
    return np.where(high == room, room, low)


def _export_rent(market: Market, clearing: Clearing) -> Array:
    """Return what the ext_grids' min_p_mw take off each price, which the energy part includes."""
    grids, p_mw = clearing.upstream.participants, clearing.upstream.p_mw
    near = _AT_ITS_LIMIT * clearing.power_scale_mva
    step, place = np.nonzero((p_mw < grids["min_p_mw"] + near) & grids.is_live)
    rent, node = np.zeros(clearing.state.lam_p.shape), grids.node[place]
    if not len(step):
        return rent
    tariff = np.where(p_mw > near, grids["buy_price"], grids["sell_price"])
    worth = tariff + marginal_cost(grids.data, p_mw)
    rent[step, node] = (worth[step, place] - clearing.state.lam_p[step, node]).clip(0)
    return clearing.state.price_components([PriceComponent(lam_p=rent)])[0].real


def _at_sites(market: Market, clearing: Clearing, group: Participants) -> list[Array]:
    """Return each row's import fee, its site's import, and whether that exports all it may."""
    sites, net_mw = market.sites, market.sites.net_mw(clearing)
    room = sites.data.get(MAX_EXPORT.name, np.inf) + net_mw
    is_full = room < _AT_ITS_LIMIT * clearing.power_scale_mva
    by_site = np.broadcast_arrays(sites.data.get(FEE.name, 0.0), net_mw.clip(0), is_full)
    return [np.pad(own, ((0, 0), (0, 1)))[:, sites.places(group)] for own in by_site]


def distances_km(net: Net, table: str) -> Array:
    """Return the length of the lines from each row to the nearest source, or NaN without any."""
    graph = create_nxgraph(net)
    sources = {bus for bus in source_buses(net).tolist() if bus in graph}
    km = nx.multi_source_dijkstra_path_length(graph, sources) if sources else {}
    buses = net.bus.index if table == "bus" else net[table]["bus"]
    return np.array([km.get(bus, np.nan) for bus in buses], float)
