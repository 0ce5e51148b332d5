"""The AC power flow of all steps at once, and its adjoint, which gives every node's price.

Both are fixed-point iterations on one factorisation of the admittances. Only the sources hold a
voltage here; any other set-point is a constraint of the engine's.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..._optimise.solvers.programs import NoSolution
from ..._types import Array
from ..interface import LOWEST_VM_PU
from .network import Flows, Network
from .sizes import lumped_shunts

_MOST_ITERATIONS = 200
_SETTLED = 1e-12


class Diverged(NoSolution):
    """No power flow was found for these withdrawals."""


class _Setting(NamedTuple):
    """The steps that have one admittance matrix, and its factors without the sources."""

    steps: Array
    matrix: sparse.csr_array
    factors: Any


def admittance_matrix(network: Network, shunts: Array, step: int) -> sparse.csr_array:
    ends, lines = network.topology, network.admittances
    i, j, nodes = ends.from_node, ends.to_node, np.arange(ends.node_count)
    places = np.concatenate([i, j, i, j, nodes]), np.concatenate([i, j, j, i, nodes])
    y, n = 1 / lines.impedance[step], lines.ratio[step]
    entries = np.concatenate([y / np.abs(n) ** 2, y, -y / n.conj(), -y / n, shunts[step]])
    return sparse.csr_array((entries, places), shape=(len(nodes), len(nodes)))


class NodalFlow:
    """Arrays are steps x nodes, and complex powers are withdrawals."""

    def __init__(self, network: Network) -> None:
        self._network, ends = network, network.topology
        self._roots, count = ends.reference_nodes, ends.node_count
        self._inner = np.setdiff1d(np.arange(count), self._roots)
        shunts = lumped_shunts(network)
        self._settings, self._depends = [], bool(network.by_voltage.any())
        for setting in np.unique(network.setting_of_step):
            steps = np.flatnonzero(network.setting_of_step == setting)
            matrix = admittance_matrix(network, shunts, steps[0])
            try:
                inner = sparse.csc_array(matrix[self._inner][:, self._inner])
                self._settings.append(
                    _Setting(steps, matrix, splu(inner) if count > len(self._roots) else None)
                )
            except RuntimeError as error:
                raise Diverged("the admittances are singular") from error

    def voltages(self, taken: Array, source_v2: Array, near: Array | None) -> Array:
        voltages = np.zeros(taken.shape, complex)
        angle = self._network.base_angle[:, self._roots]
        voltages[:, self._roots] = np.sqrt(source_v2) * np.exp(1j * angle)
        for steps, matrix, factors in (own for own in self._settings if own.factors):
            cells = np.ix_(steps, self._inner)
            idle = factors.solve(-(matrix @ voltages[steps].T)[self._inner])
            start = idle if near is None else near[cells].T
            again = partial(self._next_voltages, idle, factors, taken[cells].T, cells)
            voltages[cells] = _settle(again, start).T
        if not np.abs(voltages).min() > LOWEST_VM_PU:
            raise Diverged("the voltage collapses")
        return voltages

    def _next_voltages(
        self, idle: Array, factors: Any, taken: Array, cells: Any, v: Array
    ) -> Array:
        return idle - factors.solve(np.conj((taken + self.more_demand(v.T, cells).T) / v))

    def more_demand(self, voltages: Array, cells: Any) -> Array:
        """Return what loads in these cells draw beyond their power at 1 pu."""
        if not self._depends:
            return np.zeros(())
        (current, impedance), vm = self._network.by_voltage, np.abs(voltages)
        return current[cells] * (vm - 1) + impedance[cells] * (vm**2 - 1)

    def currents(self, voltages: Array) -> Array:
        """Return what flows from each node into the grid."""
        currents = np.zeros_like(voltages)
        for steps, matrix, _ in self._settings:
            currents[steps] = (matrix @ voltages[steps].T).T
        return currents

    def prices(
        self, voltages: Array, at_sources: Array, pull: Flows, near: Array | None
    ) -> tuple[Array, Array]:
        """Return lam_p + j lam_q at every node, and the cost of a higher v2 at each source.

        They make the Lagrangian stationary in the voltages, given the limits' `pull` on the flows.
        """
        prices, currents = np.zeros_like(voltages), self.currents(voltages)
        prices[:, self._roots] = at_sources
        gradient = self._voltage_gradient(voltages, pull)
        slope = self._network.demand_slope(np.abs(voltages) ** 2) if self._depends else None
        for steps, matrix, factors in (own for own in self._settings if own.factors):
            cells, adjoint = np.ix_(steps, self._inner), matrix.conj().T
            given = -(gradient[steps].T + adjoint @ (prices[steps].conj() * voltages[steps]).T)[
                self._inner
            ]
            state = voltages[cells].T, currents[cells].T, None if slope is None else slope[cells].T
            start = np.zeros_like(given) if near is None else near[cells].T
            prices[cells] = _settle(partial(_next_prices, factors, given, state), start).T
        gradient += _at_own_node(prices, voltages, currents, slope)
        for steps, matrix, _ in self._settings:
            gradient[steps] += (matrix.conj().T @ (prices[steps].conj() * voltages[steps]).T).T
        at_roots = voltages[:, self._roots]
        return prices, (gradient[:, self._roots].conj() * at_roots).real / (
            2 * np.abs(at_roots) ** 2
        )

    def _voltage_gradient(self, voltages: Array, pull: Flows) -> Array:
        """Return G such that the pull's value changes by Re(conj(G) dV)."""
        gradient = 2 * pull.v2 * voltages
        step, branch = np.nonzero((pull.p != 0) | (pull.q != 0) | (pull.i2 != 0))
        ends, lines = self._network.topology, self._network.admittances
        i, j = ends.from_node[branch], ends.to_node[branch]
        z, n = lines.impedance[step, branch], lines.ratio[step, branch]
        sending, on_power = voltages[step, i] / n, pull.p[step, branch] + 1j * pull.q[step, branch]
        current = (sending - voltages[step, j]) / z
        by_drop = (on_power.conj() * sending + 2 * pull.i2[step, branch] * current) / z.conj()
        np.add.at(gradient, (step, i), (on_power * current + by_drop) / n.conj())
        np.add.at(gradient, (step, j), -by_drop)
        return gradient


def _at_own_node(price: Array, voltage: Array, current: Array, slope: Array | None) -> Array:
    """Return what a node's price adds to the gradient in its own voltage."""
    return price * current + (0 if slope is None else 2 * (price.conj() * slope).real * voltage)


def _next_prices(factors: Any, given: Array, state: tuple[Any, ...], price: Array) -> Array:
    return np.conj(factors.solve(given - _at_own_node(price, *state), "H") / state[0])


def _settle(again: Any, value: Array) -> Array:
    last = np.inf
    with np.errstate(all="ignore"):
        for _ in range(_MOST_ITERATIONS):
            value, before = again(value), value
            change = np.abs(value - before).max() / max(np.abs(value).max(), 1e-300)
            # Very short lines leave rounding errors above the usual tolerance.
            if change < _SETTLED or 1e3 * _SETTLED > change > last:
                return value
            last = change
    raise Diverged("its own power flow, in which only the sources hold a voltage, diverges")


def branch_multipliers(
    network: Network, flows: Flows, prices: Array, pull: Flows
) -> tuple[Array, Array]:
    """Return the multipliers of each branch's cone and angle, from DistFlow's stationarity."""
    ends, z = network.topology, network.admittances.impedance
    at_from, at_to = prices[:, ends.from_node], prices[:, ends.to_node]
    power, on_power = flows.p + 1j * flows.q, pull.p + 1j * pull.q
    sending = flows.v2[:, ends.from_node] / np.abs(network.admittances.ratio) ** 2
    worth = (z.conj() * (at_from + at_to + on_power)).real / 2 + pull.i2
    cone = worth / (sending - (z.conj() * power).real)
    return cone, (z.conj() * (at_from - at_to + on_power + 2 * cone * power)).imag / np.abs(z)
