"""The balanced grid as the condensed engine sees it: a power flow, prices and some linear rows."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..._optimise.blocks import Block
from ..._optimise.expressions import NONE, Expression
from ..._optimise.limits import Limit
from ..._types import Array
from ..interface import LOWEST_VM_PU, CondensedGrid, GridState, Linearisation, Readings
from ..skeleton import skeleton_of
from .network import Network
from .nodal import NodalFlow, branch_multipliers
from .response import Response
from .sizes import Sizes
from .state import BalancedState
from .watch import Watch

_NO_MULTIPLIER = 1e-6  # of the price


class CondensedBalancedGrid(CondensedGrid):
    def __init__(
        self,
        network: Network,
        block: Block,
        taken: tuple[Expression, Expression],
        sizes: Sizes,
        price: Array,
        limits_give: bool,
    ) -> None:
        self._network, self._sizes, self._limits_give = network, sizes, limits_give
        self._roots, count = network.topology.reference_nodes, network.topology.node_count
        held = network.held_vm_pu[:, self._roots] ** 2
        self._source_v2 = block.add_variable(
            "v2", labels=self._roots, fixed=held, lower=LOWEST_VM_PU**2
        )
        self._source_v2.start_at(np.ones(held.shape))
        wards = np.flatnonzero(network.has_free_q)
        ward_q = block.add_variable("ward_q", sizes.node_mva[wards], labels=wards)
        self._taken = taken[0], taken[1] + ward_q.sum_by(wards, count)

        changes = np.isin(
            np.arange(count), np.concatenate([own.terms.row % count for own in self._taken])
        )
        self._skeleton = skeleton_of(network.tree, network.topology, changes)
        self._at_joints = [own[:, self._skeleton.nodes] for own in self._taken]
        self._flow, self._no_load = NodalFlow(network), network.no_load_v2()
        self._watch = Watch(network, self._skeleton, sizes, not limits_give)
        self._at_sources = np.broadcast_to(price[:, None] + 0j, held.shape)
        self._voltages: Array | None = None
        self._prices: Array | None = None

    def settle(self, x: Array) -> Array:
        p, q = (own.value(x) for own in self._taken)
        voltages = self._flow.voltages(p + 1j * q, self._source_v2.value(x), self._voltages)
        flows = self._network.flows_at(voltages)
        self._watch.look_at(flows)
        self._pull = self._watch.pull()
        prices, by_voltage = self._flow.prices(voltages, self._at_sources, self._pull, self._prices)
        self._x, self._voltages, self._flows, self._prices = x, voltages, flows, prices
        cells = np.s_[:, self._roots]
        self._missing = (p + 1j * q + voltages * self._flow.currents(voltages).conj())[cells]
        self._missing += self._flow.more_demand(voltages[cells], cells)
        _, column, _, factor = self._worth(prices, by_voltage).terms
        return np.bincount(column, factor, len(x))

    def _worth(self, prices: Array, by_voltage: Array) -> Expression:
        """Return by step what the withdrawals and the sources' voltages cost at these prices."""
        at_joints = prices[:, self._skeleton.nodes]
        worth = at_joints.real * self._at_joints[0] + at_joints.imag * self._at_joints[1]
        parts = worth, by_voltage * self._source_v2
        by_step = [own.sum_by(np.zeros(own.shape[1], int), 1) for own in parts]
        return by_step[0] + by_step[1]

    def move_to(self, grid: Any) -> None:
        self._network, before = grid.network, self._watch
        self._flow, self._no_load = NodalFlow(self._network), self._network.no_load_v2()
        self._watch = Watch(self._network, self._skeleton, self._sizes, not self._limits_give)
        self._watch.is_watched, self._watch.multipliers = before.is_watched, before.multipliers

    def readings(self) -> Readings:
        watch, missing, price = self._watch, self._missing, self._at_sources.real
        steps, sizes = np.arange(len(missing))[:, None], self._sizes.node_mva[self._roots]
        balances = np.array([missing.real, missing.imag]), 0.0, 0.0, sizes, steps
        limits = (
            watch.value,
            np.where(watch.side > 0, -np.inf, watch.bound),
            np.where(watch.side < 0, np.inf, watch.bound),
            watch.typical / (2 * watch.bound),
            watch.step,
        )
        facts: Any = zip(
            (*balances, np.array([price, 0 * price]), True, True),
            (*limits, 0.0, False, watch.is_watched),
            strict=True,
        )
        shapes = (2, *missing.shape), watch.value.shape
        return Readings(*(np.append(*map(np.broadcast_to, pair, shapes)) for pair in facts))

    def slopes(self, rows: Array) -> Expression:
        """One adjoint gives the slopes of one reading in each step."""
        assert self._voltages is not None
        watch, first, found = self._watch, 2 * self._missing.size, Expression(np.zeros(len(rows)))
        step = self.readings().step[rows]
        turn = pd.Series(step).groupby(step).cumcount().to_numpy()
        for chosen in (np.flatnonzero(turn == own) for own in np.unique(turn)):
            weights = np.zeros(first + len(watch.value))
            weights[rows[chosen]] = 1.0
            p, q = weights[:first].reshape(2, *self._missing.shape)
            pull = watch.pull_of(weights[first:] / (2 * np.maximum(watch.value, watch.bound / 10)))
            worth = self._worth(*self._flow.prices(self._voltages, p + 1j * q, pull, None))
            targets = np.full(worth.shape, NONE)
            targets[step[chosen], 0] = chosen
            found += worth.moved(targets, found.shape)
        return found - found.value(self._x)

    @property
    def price_level(self) -> float:
        return (
            0.0 if self._prices is None else float(np.median(np.abs(self._prices[:, self._roots])))
        )

    def watch_broken_limits(self) -> bool:
        return self._watch.watch_broken(self._limits_give)

    def linearise(self, is_free: Array) -> Linearisation:
        own, watch, roots = self._skeleton, self._watch, self._roots
        self._rows = rows = np.flatnonzero(watch.is_watched)
        changes = [taken - taken.value(self._x) for taken in self._at_joints]
        can_change = np.zeros((2, *changes[0].shape), bool)
        for marked, change in zip(can_change, changes, strict=True):
            marked.flat[change.terms.row[is_free[change.terms.left]]] = True
        source_v2 = self._source_v2 - self._source_v2.value(self._x)
        source_v2 = source_v2.sum_by(own.joint_of_node[roots], len(own.nodes))
        link_mva = self._sizes.node_mva[own.nodes[own.lower]]
        response = Response(self._network, own, self._flows, self._no_load, len(is_free), link_mva)
        p, q = response.solve_for(
            (changes[0], changes[1]), can_change, source_v2, watch.joints(rows)
        )

        # Magnitudes are nearer to linear than their squares.
        self._slope = 2 * np.maximum(watch.value[rows], watch.bound[rows] / 10)
        magnitude = Expression(watch.value[rows])
        for kind, row, step, place, slope in watch.gradients(rows):
            change = slope / self._slope[row] * response.change_of(kind, step, place)
            magnitude += change.moved(row, magnitude.shape)
        self._magnitude = magnitude
        bound, side = watch.bound[rows], watch.side[rows]
        # A flow may also turn round and break its limit the other way.
        least = np.where(watch.is_branch[rows] & (not self._limits_give), -bound, -np.inf)

        assert self._prices is not None
        cone, _ = branch_multipliers(self._network, self._flows, self._prices, self._pull)
        v2 = self._flows.v2[:, self._network.topology.from_node]
        curvature = own.sum_links(cone / v2 + watch.curvature()).clip(0)
        return Linearisation(
            response.typical,
            response.equations,
            [
                (p + self._missing.real)[np.ones(p.shape, bool)],
                (q + self._missing.imag)[np.ones(q.shape, bool)],
            ],
            magnitude,
            np.where(side > 0, least, bound),
            np.where(side < 0, np.inf, bound),
            np.ravel([self._at_sources.real, self._at_sources.imag]),
            watch.multipliers[rows] * self._slope,
            curvature * (response.p**2 + response.q**2),
            watch.typical[rows] / self._slope,
            side,
        )

    def accept(self, multipliers: Array, x: Array) -> None:
        count, watch = self._at_sources.size, self._watch
        p, q, limits = np.split(multipliers, [count, 2 * count])
        self._at_sources = (p + 1j * q).reshape(self._at_sources.shape)
        is_turned = watch.is_branch[self._rows] & (limits < 0)
        watch.multipliers[self._rows] = np.where(is_turned, 0.0, limits / self._slope)
        self._expected = self._magnitude.value(x)

    def mismatch(self) -> float:
        watch, rows = self._watch, self._rows
        value, bound = watch.value[rows], watch.bound[rows]
        matters = (
            np.maximum(
                watch.side[rows] * (value / bound - 1),
                watch.side[rows] * (self._expected / bound - 1),
            )
            > -1e-5
        )
        in_limits = np.abs(value - self._expected) / bound * np.where(watch.is_branch[rows], 0.1, 1)
        in_balance = np.abs(self._missing) / self._sizes.node_mva[self._roots]
        return float(max(in_limits[matters].max(initial=0), in_balance.max()))

    def memory(self) -> Any:
        return self._x, self._at_sources, self._watch.multipliers.copy(), self._voltages

    def recall(self, memory: Any) -> None:
        x, self._at_sources, self._watch.multipliers, self._voltages = memory
        if x is not self._x:
            self.settle(x)

    def state(self) -> GridState:
        watch, prices = self._watch, self._prices
        assert prices is not None
        is_voltage = ~watch.is_branch & (watch.side != 0)
        pulls = {"voltage": watch.pull(is_voltage), "congestion": watch.pull(watch.is_branch)}
        vm_pu = np.sqrt(self._flows.v2)
        return BalancedState(prices.real, prices.imag, vm_pu, self._network, self._flows, pulls)

    def limits(self) -> Iterator[tuple[Limit, Array, Array]]:
        return self._watch.by_limit()

    def relaxation_is_exact(self) -> Array:
        """The point solves the cone program too where no cone pulls inwards and no angle pulls."""
        assert self._prices is not None
        cone, angle = branch_multipliers(self._network, self._flows, self._prices, self._pull)
        noise = _NO_MULTIPLIER * np.abs(self._prices).max(axis=1, keepdims=True)
        worth = cone / np.abs(self._network.admittances.impedance)
        is_convex = ~self._network.by_voltage[0].any(axis=1)
        closes = (np.abs(angle) <= noise) | ~self._network.tree.in_loop
        # Where losses are worth nothing the relaxation has optima that are not physical, too.
        nothing = _NO_MULTIPLIER * max(np.abs(self._prices).max(), 1.0)
        is_priced = np.abs(self._prices[:, self._roots]).min(axis=1) > nothing
        is_priced |= (worth > nothing).all(axis=1)
        return ((worth >= -noise) & closes).all(axis=1) & is_priced & is_convex
