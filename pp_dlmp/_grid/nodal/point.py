"""A solved nodal network, and how a price at its sources or on a limit spreads to every node."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._optimise.limits import Limit
from ..._types import Array
from .flow import factorised
from .network import NodalNetwork

_NODES_AT_ONCE = 20_000  # in one factorisation, which then stays in the processor's cache


@dataclass(frozen=True)
class OperatingPoint:
    """`prices` are lam_p + j lam_q by node, and `multipliers` those of the limits, all per hour."""

    network: NodalNetwork
    voltages: Array
    prices: Array
    multipliers: Array

    def split(self) -> Iterator["OperatingPoint"]:
        """Yield the point of each network that this one was joined from."""
        node = row = 0
        for own in self.network.parts:
            nodes, rows = slice(node, node + len(own.step)), slice(row, row + len(own.limits.side))
            yield OperatingPoint(
                own, self.voltages[nodes], self.prices[nodes], self.multipliers[rows]
            )
            node, row = nodes.stop, rows.stop

    def by_origin(self, by_row: Array, blank: float = 0.0) -> Iterator[Array]:
        """Yield for each of the network's `origins` its rows' values, in its own shape."""
        first = 0
        for origin in self.network.origins:
            values, count = np.full(origin.where.shape, blank), int(origin.where.sum())
            values[origin.where], first = by_row[first : first + count], first + count
            yield values

    def limits(self) -> Iterator[tuple[Limit, Array, Array]]:
        """Yield each limit with its multipliers and its slack."""
        limits = self.network.limits
        slack = limits.side * (limits.bound - limits.values(self.voltages))
        each = self.network.origins, self.by_origin(self.multipliers), self.by_origin(slack, np.inf)
        for origin, multipliers, room in zip(*each, strict=True):
            yield origin.limit, multipliers, room

    def price_components(self, given: Array, parts: list[int | None]) -> Array:
        """Return prices by component and node, which solve J' lam = -G.

        J is the Jacobian of the power flow, in which the sources balance P and every node with a
        held voltage balances Q. `given` has each component's prices of those balances. G is the
        gradient of the limits of its part of the price, weighted by their multipliers.
        """
        network, limits = self.network, self.network.limits
        is_given = np.zeros((len(network.step), 2), bool)
        is_given[network.sources], is_given[limits.node[limits.side == 0], 1] = True, True
        prices = np.ascontiguousarray(given).view(float) * is_given.ravel()
        jacobian = network.jacobian(self.voltages)
        sides = -(prices @ jacobian)
        for side, part in zip(sides, parts, strict=True):
            weights = self.multipliers * ((limits.part == part) & (limits.side != 0))
            if weights.any():  # by angle and by magnitude, as the Jacobian's columns
                gradient = limits.gradient(self.voltages, weights)
                side -= (1j * gradient.conj() * self.voltages).view(float)
        # No entry of J joins two steps.
        starts = np.flatnonzero(np.diff(network.step, prepend=-1))
        starts = starts[np.unique(starts // _NODES_AT_ONCE, return_index=True)[1]]
        matters = np.flatnonzero(sides.any(axis=1))
        for unknown in np.split(np.arange(is_given.size), 2 * starts[1:]):
            if len(unknown := unknown[~is_given.flat[unknown]]) and len(matters):
                factors = factorised(sparse.csr_array(jacobian[unknown][:, unknown]).T)
                cells = np.ix_(matters, unknown)
                prices[cells] = factors.solve(sides[cells].T).T
        return prices.view(complex)
