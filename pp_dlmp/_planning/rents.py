"""What one more circuit would earn at the present prices."""

from itertools import cycle

import numpy as np

from .._grid.nodal.form import NodalForm
from .._grid.nodal.point import OperatingPoint
from .._grid.single import SingleGrid
from .._grid.switched import SwitchedGrid
from .._inputs.market.investments import Candidate
from .._market.market import Market
from .._types import Array
from .days import Day, Units


def yearly_rents(
    day: Day, market: Market, point: OperatingPoint, circuits: list[Candidate], units: Units
) -> Array:
    """Return this day's share of each circuit's rent in a year, or NaN where it is not known.

    The derivative of the cost in `parallel` is Σ Re(conj(λ) S) over both ends of one circuit, with
    S the power into it. That holds its rating, its impedance and its no-load losses. A new route
    earns at most its rating times |λ_from - λ_to|.
    """
    grids = market.grid._grids if isinstance(market.grid, SwitchedGrid) else [market.grid]
    rents = np.zeros(len(circuits))
    for grid, part in zip(cycle(grids), _parts(point) if circuits else ()):
        assert isinstance(grid, SingleGrid)
        rents += _hourly_rents(day, grid.form, part, circuits, units)
    return day.weight * market.horizon.step_hours * rents


def _parts(point: OperatingPoint) -> list[OperatingPoint]:
    """List the switching states as scheduled, and then again for each call of reserve."""
    return [piece for part in point.split() for piece in _parts(part)] or [point]


def _hourly_rents(
    day: Day, form: NodalForm, point: OperatingPoint, circuits: list[Candidate], units: Units
) -> Array:
    rents, topology = np.full(len(circuits), np.nan), form.grid.topology
    shape = -1, len(form.bus)
    voltages, prices = point.voltages.reshape(shape), point.prices.reshape(shape)
    paid = 0.0
    for end in form.ends.values():
        current = sum((y @ voltages[..., nodes, None])[..., 0] for nodes, y in end)
        near = end[0][0]
        paid += (prices[..., near] * voltages[..., near].conj() * current).real.sum(axis=(0, 2))
    for place, circuit in enumerate(circuits):
        if count := day.parallel(circuit) + units[circuit]:
            is_it = (topology.branch_table == circuit.table) & (
                topology.branch_element == circuit.element
            )
            rents[place] = -np.sum(paid * is_it) / count
            continue
        row, is_line = day.net[circuit.table].loc[circuit.element], circuit.table == "line"
        buses = row[["from_bus", "to_bus"] if is_line else ["hv_bus", "lv_bus"]].tolist()
        if ((nodes := topology.node_of_bus[buses].to_numpy()) >= 0).all():
            kv = day.net.bus.at[buses[0], "vn_kv"]
            mva = np.sqrt(3) * kv * row["max_i_ka"] if is_line else row["sn_mva"]
            share = np.fmax(row.get("max_loading_percent", np.nan) / 100, 1.0)
            spread = np.abs(np.diff(prices[..., form.nodes[nodes]], axis=1)).mean(axis=2)
            rents[place] = share * mva * spread.sum()
    return rents
