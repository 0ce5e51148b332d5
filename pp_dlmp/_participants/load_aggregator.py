"""Flexible load with a falling marginal utility: the paper's equations (1) to (3)."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from .._inputs.tables.reader import Column
from .._optimise.blocks import Block
from .._types import Array, Net
from .base import COS_PHI, Offer, Participants
from .creation import create_row, create_rows, given_cells


def create_load_aggregator(
    net: Net,
    bus: int,
    max_p_mw: ArrayLike,
    utility_per_mwh: ArrayLike,
    utility_slope_per_mw2h: ArrayLike,
    *,
    fixed_p_mw: ArrayLike = 0.0,
    cos_phi: ArrayLike = 1.0,
    **columns: Any,
) -> int:
    """Add a flexible load that buys less as the price rises.

    A flexible power of p MW is worth `utility_per_mwh * p - utility_slope_per_mw2h * p**2 / 2` per
    hour. Each quantity takes a number or one value per step.

    Args:
        net: The pandapower net, which is changed in place.
        bus: The index of the bus that it is connected to.
        max_p_mw: The highest flexible power in MW. The lowest is 0.
        utility_per_mwh: The value of the first flexible MWh, in money per MWh.
        utility_slope_per_mw2h: How much that value falls with each MW drawn, in money per MW²h.
        fixed_p_mw: The power in MW that is drawn on top, whatever the price.
        cos_phi: The inductive power factor of both parts.
        **columns: Further columns of the row, such as `name`, `index`, `in_service`, `min_q_mvar`,
            `max_q_mvar` or `max_s_mva`.

    Returns:
        The load's index in `net.load`.

    Example:
        >>> create_load_aggregator(net, 5, 0.2, 120, 300)  # doctest: +SKIP
    """
    cells = {"min_p_mw": 0.0} | given_cells(LoadAggregators, locals())
    return create_row(net, LoadAggregators, bus, **cells)


def create_load_aggregators(
    net: Net,
    buses: ArrayLike,
    max_p_mw: ArrayLike,
    utility_per_mwh: ArrayLike,
    utility_slope_per_mw2h: ArrayLike,
    *,
    fixed_p_mw: ArrayLike = 0.0,
    cos_phi: ArrayLike = 1.0,
    **columns: Any,
) -> Array:
    """Add a flexible load at each of several buses.

    The arguments are those of `create_load_aggregator`. Each takes one value for all, one for each
    element, or a table of steps by elements, which becomes a profile. A table with one column is
    the profile of all. So is a list with one value per step, unless there are as many elements as
    steps: it then has one value for each element.

    Args:
        net: The pandapower net, which is changed in place.
        buses: The index of each element's bus.
        **columns: Further columns of the rows, such as `name`, `index` or `site`.

    Returns:
        The new indices in `net.load`, in the order of `buses`.
    """
    cells = {"min_p_mw": 0.0} | given_cells(LoadAggregators, locals())
    return create_rows(net, LoadAggregators, buses, **cells)


class LoadAggregators(Participants):
    """A load with a fixed part, and a flexible part that it buys while that is worth the price."""

    name, table = "load_aggregator", "load"
    columns = (
        Column("min_p_mw", "MW", "Lowest flexible power", 0.0),
        Column("max_p_mw", "MW", "Highest flexible power", at_least=0),
        Column("utility_per_mwh", "money/MWh", "Value of the first flexible MWh"),
        Column(
            "utility_slope_per_mw2h", "money/MW²h", "Fall of that value with each MW", at_least=0
        ),
        Column("fixed_p_mw", "MW", "Power drawn whatever the price", 0.0),
        COS_PHI,
    )
    results = (Column("flexible_p_mw", "MW", "The flexible part of p_mw", 0.0),)

    def formulate(self, block: Block) -> Offer:
        limits = self.limit("min_p_mw"), self.limit("max_p_mw")
        flexible = self.bounded_variable(block, "flexible", *limits)
        p = block.add_variable("p")
        block.require("p_sum", p == flexible + self["fixed_p_mw"])
        return Offer(
            p, self["utility_slope_per_mw2h"] / 2 * flexible**2 - self["utility_per_mwh"] * flexible
        )

    def power_range(self) -> tuple[Array, Array]:
        return self["fixed_p_mw"] + self["min_p_mw"], self["fixed_p_mw"] + self["max_p_mw"]

    def result_columns(self, block: Block) -> dict[str, Array]:
        return {"flexible_p_mw": block.own_variables["flexible"].values()}
