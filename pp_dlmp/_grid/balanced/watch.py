"""The grid's limits as one list, of which the condensed engine watches those once broken."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ..._optimise.expressions import NONE, Expression
from ..._optimise.limits import BRANCH, Limit
from ..._optimise.solvers.programs import stacked
from ..._types import Array
from ..skeleton import Skeleton
from .distflow import FlowVariables
from .grid_limits import branch_limits, voltage_limits
from .network import Flows, Network
from .sizes import Sizes

_BROKEN = 1e-7  # of a limit's value


class Watch:
    """Each row bounds a squared voltage, current or power. Voltage set-points come last.

    Its variables are the four arrays of `Flows`, flat and one after another.
    """

    def __init__(self, network: Network, skeleton: Skeleton, sizes: Sizes, screen: bool) -> None:
        self._network, self._skeleton = network, skeleton
        steps, nodes = network.held_vm_pu.shape
        self._widths = np.array([len(skeleton.along)] * 3 + [nodes])
        self._firsts = np.append(0, np.cumsum(steps * self._widths))
        flows = FlowVariables(*map(Expression.of_columns, self._split(np.arange(self._firsts[-1]))))
        self._limits: list[tuple[Limit, Array]] = []
        parts, facts = [], []
        for own in (*voltage_limits(network, flows), *branch_limits(network, flows, sizes, screen)):
            where, limit = own.where if own.fixed is None else own.where & ~own.fixed, own.limit
            first, *second = (quantity[where] for quantity in own.quantities)
            parts.append(first**2 + second[0] ** 2 if second else first)
            cells = limit.bound, limit.typical, 1 if limit.upper else -1, limit.kind == BRANCH
            facts.append([np.broadcast_to(values, where.shape)[where] for values in cells])
            self._limits.append((limit, where))
        is_held = ~np.isnan(network.held_vm_pu)
        is_held[:, network.topology.reference_nodes] = False
        parts.append(flows.v2[is_held])
        facts.append(list(np.broadcast_arrays(network.held_vm_pu[is_held] ** 2, 1.0, 0, False)))

        self._rows = stacked([(part, 0, 0) for part in parts], self._firsts[-1])
        bound, self.typical, self.side, self.is_branch = map(
            np.concatenate, zip(*facts, strict=True)
        )
        self.bound = np.sqrt(bound)
        self.multipliers = np.zeros(len(bound))  # per hour, on the squares
        self.step, self._node = self._places()
        is_source = np.isin(self._node, network.topology.reference_nodes) & ~self.is_branch
        self.is_watched = (self.side == 0) | is_source

    def look_at(self, flows: Flows) -> None:
        self._x = np.concatenate([part.ravel() for part in flows])
        self.value = np.sqrt(np.maximum(self._rows.values(self._x), 0))

    def watch_broken(self, every_one: bool) -> bool:
        """Watch the broken limits that are worse than their neighbours; say if any was broken."""
        excess = self.side * (self.value / self.bound - 1)
        broken = np.flatnonzero(excess > _BROKEN)
        is_new = ~self.is_watched[broken]
        if is_new.any() and not every_one:
            own = self._skeleton
            kind = np.where(self.is_branch[broken], 2, self.side[broken] > 0)
            cell = kind, self.step[broken], own.joint_of_node[self._node[broken]]
            worst = np.zeros((3, len(self._network.held_vm_pu), len(own.nodes)))
            np.maximum.at(worst, cell, excess[broken])
            around, children, parents = worst.copy(), own.tree.children, own.tree.parents
            around[:2, :, children] = np.maximum(worst[:2, :, children], worst[:2, :, parents])
            np.maximum.at(around[:2].T, parents, worst[:2].T[children])
            broken = broken[excess[broken] > around[cell] - 1e-10]
        self.is_watched[broken] = True
        return bool(is_new.any())

    def joints(self, rows: Array) -> Array:
        """Mark, steps x joints, those whose voltage these rows depend on."""
        marked = np.zeros((len(self._network.held_vm_pu), len(self._skeleton.nodes)), bool)
        marked[self.step[rows], self._skeleton.joint_of_node[self._node[rows]]] = True
        return marked

    def gradients(self, rows: Array) -> Iterator[tuple[int, Array, Array, Array, Array]]:
        """Yield each array of `Flows` by number, with its terms' row, step, place and slope."""
        number = np.full(len(self.bound), NONE)
        number[rows] = np.arange(len(rows))
        row, left, right, factor = self._rows.products.select(
            number[self._rows.products.row] != NONE
        )
        slopes = np.append(factor * self._x[right], factor * self._x[left])
        places = np.tile(number[row], 2), np.append(left, right)
        jacobian = (
            self._rows.linear[rows] + sparse.csr_array((slopes, places), (len(rows), len(self._x)))
        ).tocoo()
        for kind, width in enumerate(self._widths):
            own = (self._firsts[kind] <= jacobian.col) & (jacobian.col < self._firsts[kind + 1])
            if own.any():
                step, place = np.divmod(jacobian.col[own] - self._firsts[kind], width)
                yield kind, jacobian.row[own], step, place, jacobian.data[own]

    def pull(self, rows: Array | bool = True) -> Flows:
        return self.pull_of(self.multipliers * rows)

    def pull_of(self, multipliers: Array) -> Flows:
        return Flows(*self._split(self._rows.pull(self._x, multipliers)))

    def curvature(self) -> Array:
        """Return by step and branch what limits on MVA add to the cost of p^2 and q^2."""
        row, left, right, factor = self._rows.products
        squares = self.multipliers[row] * factor * (left == right)
        return self._split(np.bincount(left, squares, len(self._x)))[0]

    def by_limit(self) -> Iterator[tuple[Limit, Array, Array]]:
        """Yield each limit with its multipliers and its slack, in its own shape."""
        first, room = 0, self.side * (self.bound**2 - self.value**2)
        for limit, where in self._limits:
            rows, first = slice(first, first + int(where.sum())), first + int(where.sum())
            multipliers, slack = np.zeros(where.shape), np.full(where.shape, np.inf)
            multipliers[where], slack[where] = self.multipliers[rows], room[rows]
            yield limit, multipliers, slack

    def _places(self) -> tuple[Array, Array]:
        """Return each row's step, and its node: for a branch, the end further from the source."""
        linear, products, ends = self._rows.linear, self._rows.products, self._network.topology
        column = np.zeros(len(self.bound), int)
        has_linear = np.diff(linear.indptr) > 0
        column[has_linear] = linear.indices[linear.indptr[:-1][has_linear]]
        is_power = products.left < self._firsts[1]
        column[products.row[is_power]] = products.left[is_power]
        kind = np.searchsorted(self._firsts, column, "right") - 1
        step, place = np.divmod(column - self._firsts[kind], self._widths[kind])
        far_end = np.where(self._skeleton.along > 0, ends.to_node, ends.from_node)
        place[kind < 3] = far_end[place[kind < 3]]
        return step, place

    def _split(self, flat: Array) -> list[Array]:
        parts, steps = np.split(flat, self._firsts[1:-1]), len(self._network.held_vm_pu)
        return [part.reshape(steps, width) for part, width in zip(parts, self._widths, strict=True)]
