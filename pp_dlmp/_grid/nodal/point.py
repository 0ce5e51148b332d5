"""A solved nodal network."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ..limits import GridLimit
from .limits import VOLTAGE_PART
from .network import NodalNetwork


@dataclass(frozen=True)
class OperatingPoint:
    """`prices` are lam_p + j lam_q by node, and `multipliers` those of the limits, all per hour.

    `of_curves` is the gradient in V of the voltages that inverters sense, with their multipliers.
    """

    network: NodalNetwork
    voltages: Array
    prices: Array
    multipliers: Array
    of_curves: Array

    def split(self) -> Iterator["OperatingPoint"]:
        """Yield the point of each network that this one was joined from."""
        node = row = 0
        for part in self.network.parts:
            nodes = slice(node, node + len(part.step))
            rows = slice(row, row + len(part.limits.side))
            yield OperatingPoint(
                part,
                self.voltages[nodes],
                self.prices[nodes],
                self.multipliers[rows],
                self.of_curves[nodes],
            )
            node, row = nodes.stop, rows.stop

    def limits(self) -> Iterator[tuple[GridLimit, Array, Array]]:
        """Yield each limit with its multipliers and its slack, as steps x elements."""
        if self.network.parts:
            yield from (found for part in self.split() for found in part.limits())
            return
        rows, first = self.network.limits, 0
        slacks = rows.side * (rows.bound - rows.values(self.voltages))
        for limit in self.network.origins:
            where = limit.where
            cells = slice(first, first := first + int(where.sum()))
            multipliers, slack = np.zeros(where.shape), np.full(where.shape, np.inf)
            multipliers[where], slack[where] = self.multipliers[cells], slacks[cells]
            yield limit, multipliers, slack

    def limit_gradient(self, part: int) -> Array:
        """Return the gradient in V of one part's limits, weighted by their multipliers."""
        limits = self.network.limits
        rows = np.flatnonzero((limits.part == part) & (limits.side != 0) & (self.multipliers != 0))
        gradient = limits.select(rows).gradient(self.voltages, self.multipliers[rows])
        return gradient + self.of_curves * (part == VOLTAGE_PART)
