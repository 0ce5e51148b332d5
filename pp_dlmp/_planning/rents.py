"""What one more circuit would earn at the present prices."""

import numpy as np

from .._grid.nodal.point import OperatingPoint
from .._inputs.net.investments import Candidate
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
    rents, form = np.full(len(circuits), np.nan), getattr(market.grid, "form", None)
    if form is None or not circuits:
        return rents
    topology, shape = form.grid.topology, (-1, market.horizon.steps, len(form.bus))
    voltages, prices = point.voltages.reshape(shape), point.prices.reshape(shape)
    paid = 0.0
    for end in form.ends.values():
        current = sum((y @ voltages[..., nodes, None])[..., 0] for nodes, y in end)
        near = end[0][0]
        paid += (prices[..., near] * voltages[..., near].conj() * current).real.sum(axis=(0, 1, 3))
    for place, own in enumerate(circuits):
        rows = day.net[own.table]
        row, is_line = rows.loc[own.element], own.table == "line"
        if count := row["parallel"] * bool(row["in_service"]) + units[own]:
            is_it = (topology.branch_table == own.table) & (topology.branch_element == own.element)
            rents[place] = -np.sum(paid * is_it) / count
            continue
        buses = row[["from_bus", "to_bus"] if is_line else ["hv_bus", "lv_bus"]].tolist()
        if ((nodes := topology.node_of_bus[buses].to_numpy()) >= 0).all():
            kv = day.net.bus.at[buses[0], "vn_kv"]
            mva = np.sqrt(3) * kv * row["max_i_ka"] if is_line else row["sn_mva"]
            share = np.fmax(row.get("max_loading_percent", np.nan) / 100, 1.0)
            spread = np.abs(np.diff(prices[..., form.nodes[nodes]], axis=2)).mean(axis=3)
            rents[place] = share * mva * spread.sum()
    return day.weight * market.horizon.step_hours * rents
