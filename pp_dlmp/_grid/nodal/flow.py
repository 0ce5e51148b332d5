"""The AC power flow of a nodal network, and its adjoint, which gives the prices."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..._optimise.solvers.programs import NoSolution
from ..._types import Array
from .algebra import RepeatedFactors, factorised, repeated_block, squared_magnitude
from .equations import LOWEST_VM_PU, NodalEquations, Regulators, as_p_and_q, magnitude_jacobian

EXACT = 1e-12
_CHEAP_ITERATIONS, _NEWTON_ITERATIONS = 60, 25
_LONGEST_STEP = 0.5  # of Newton's method, in radians and in log |V|
_ROUNDING = 1e-9  # very short lines leave errors above the usual tolerance


class PowerFlow:
    """Solves for the voltages and prices at the `nodes`, given those at all others.

    Both begin as fixed-point iterations on one factorisation of the nodes' admittances, as in the
    Z-bus method (Sun et al., IEEE Trans. PAS 99, 1980). Where that diverges, or `regulators` hold
    voltages, Newton's method takes over (Tinney and Hart, IEEE Trans. PAS 86, 1967). All work in
    place, from the values that they find.
    """

    def __init__(
        self, network: NodalEquations, nodes: Array, regulators: Regulators | None = None
    ) -> None:
        self._network, self.nodes = network, nodes
        self._held = regulators if regulators is not None and len(regulators.vm_pu) else None

    def solve_voltages(self, voltages: Array, taken: Array, accuracy: float = EXACT) -> None:
        """Solve outflow(V) + taken = 0, with `taken` in MVA by node, or raise NoSolution.

        The regulators' reactive power is added to `taken`.
        """
        self.solve_outcomes(voltages[:, None], taken[:, None], accuracy)
        if np.isnan(voltages).any():
            raise NoSolution("its own power flow diverges")

    def solve_outcomes(self, voltages: Array, taken: Array, accuracy: float) -> None:
        """Do the same for columns that share their start. One with no solution becomes NaN.

        With regulators they share the Jacobian at that start, until some need their own.
        """
        if not len(self.nodes):
            return
        start, given, is_done = voltages[:, :1].copy(), taken.copy(), np.zeros(taken.shape[1], bool)
        if self._held is None:
            is_done = _iterate(lambda: self._z_bus_step(voltages, taken), accuracy)
        elif taken.shape[1] > 1:
            factors = self._jacobian_factors(start[:, 0])
            is_done = _iterate(lambda: self._newton_step(voltages, taken, factors), accuracy)
        for column in np.flatnonzero(~(is_done & _is_stable(voltages))):
            found, power = voltages[:, column : column + 1], taken[:, column : column + 1]
            found[:], power[:, 0] = start, given[:, column]
            if not self._by_newton(found, power, accuracy):
                found[:] = np.nan

    def solve_prices(
        self, prices: Array, voltages: Array, from_limits: Array, accuracy: float = EXACT
    ) -> Array:
        """Solve the adjoint, J' lam = -G: the Lagrangian's gradient in V is zero at the nodes.

        `from_limits` is the limits' gradient G, and the regulators keep the price of Q that they
        have. Returns the Lagrangian's gradient, which is not zero at the other nodes.
        """
        network, nodes, start = self._network, self.nodes, prices.copy()
        currents, step = network.admittance @ voltages, np.zeros_like(prices)

        def gradient() -> Array:
            return network.gradient(voltages, currents, prices) + from_limits

        left, at_nodes = gradient(), voltages[nodes]

        def z_bus_step() -> Array:
            """It cancels the gradient, but for the local part that its own change brings."""
            nonlocal left
            step[nodes] = -(self._admittance_factors.solve(left[nodes], "H") / at_nodes).conj()
            prices[:] += step
            left = network.local_gradient(voltages, currents, step)
            return np.abs(step).max() / max(np.abs(prices).max(), 1e-300)

        if not len(nodes):
            return left
        if self._held is None and _iterate(z_bus_step, accuracy):
            return gradient()
        prices[:] = start
        from_limits = from_limits + 0j
        state = prices[:, None], voltages[:, None], currents[:, None]
        self.correct_prices(*state, from_limits[:, None], 0.0, voltages)
        return gradient()

    def correct_prices(
        self,
        prices: Array,
        voltages: Array,
        currents: Array,
        from_limits: Array,
        more: Array | float,
        near: Array,
    ) -> None:
        """Take one step on the adjoint of each column, with the Jacobian at the voltages `near`.

        G is `from_limits` + `more`. The regulators' set-points are added to `from_limits`.
        """
        if not (count := 2 * len(self.nodes)):
            return
        gradient = self._network.gradient(voltages, currents, prices) + from_limits + more
        polar, factors = (gradient.conj() * voltages)[self.nodes], self._jacobian_factors(near)
        sides = np.zeros((factors.shape[0], prices.shape[1]), order="F")
        sides[:count:2], sides[1:count:2] = -polar.imag, polar.real
        change = factors.solve(sides, "T")
        prices[self.nodes] -= change[:count:2] + 1j * change[1:count:2]
        if (held := self._held) is not None:
            from_limits -= held.measured.conj().T @ (change[count:] * (held.measured @ voltages))

    def tangents(self, voltages: Array, taken: sparse.csr_array) -> Array:
        """Return dV = -J^-1 taken, for each column of further withdrawals by node."""
        found, count = np.zeros(taken.shape, complex), 2 * len(self.nodes)
        if count:
            factors = self._jacobian_factors(voltages)
            sides = np.zeros((factors.shape[0], taken.shape[1]), order="F")
            sides[:count] = as_p_and_q(taken[self.nodes]).toarray()
            change = factors.solve(sides)
            found[self.nodes] = 1j * change[:count:2] + change[1:count:2]
        return -voltages[:, None] * found

    @cached_property
    def _admittance_factors(self) -> RepeatedFactors:
        network = self._network
        is_solved = np.bincount(self.nodes, minlength=len(network.step)) > 0
        block, is_solved, repeats = repeated_block(network.admittance, is_solved, network.steps)
        return RepeatedFactors(factorised(block[is_solved][:, is_solved]), repeats)

    def _z_bus_step(self, voltages: Array, taken: Array) -> Array:
        """V -= Y^-1 conj((outflow(V) + taken) / V)."""
        current = ((self._network.outflow(voltages) + taken) / voltages)[self.nodes].conj()
        change = self._admittance_factors.solve(current)
        voltages[self.nodes] -= change
        return np.sqrt(squared_magnitude(change).max(axis=0))

    def _jacobian_factors(self, voltages: Array) -> Any:
        """Factorise the Jacobian, bordered by each regulator's Q and set-point."""
        if np.array_equal(voltages, getattr(self, "_last", [None])[0]):
            return self._last[1]
        unknown = (2 * self.nodes[:, None] + [0, 1]).ravel()
        jacobian = self._network.jacobian(voltages)[unknown][:, unknown]
        if (held := self._held) is not None:
            by_q, by_v = (
                as_p_and_q(1j * held.injection),
                magnitude_jacobian(held.measured, voltages),
            )
            jacobian = sparse.block_array([[jacobian, by_q[unknown]], [by_v[:, unknown], None]])
        self._last: tuple[Array, Any] = voltages.copy(), factorised(jacobian)
        return self._last[1]

    def _newton_step(self, voltages: Array, taken: Array, factors: Any) -> Array:
        count, held = 2 * len(self.nodes), self._held
        mismatch = (self._network.outflow(voltages) + taken)[self.nodes]
        sides = np.empty((factors.shape[0], taken.shape[1]), order="F")
        sides[:count:2], sides[1:count:2] = mismatch.real, mismatch.imag
        if held is not None:
            sides[count:] = (squared_magnitude(held.measured @ voltages).T - held.vm_pu**2).T / 2
        change = factors.solve(sides)
        length = np.abs(change[:count]).max(axis=0)
        change /= -np.maximum(length / _LONGEST_STEP, 1)
        voltages[self.nodes] *= np.exp(1j * change[:count:2] + change[1:count:2])
        if held is not None:
            taken += 1j * (held.injection @ change[count:])
        return length

    def _by_newton(self, voltages: Array, taken: Array, accuracy: float) -> bool:
        def step() -> Array:
            return self._newton_step(voltages, taken, self._jacobian_factors(voltages[:, 0]))

        with suppress(NoSolution):
            return bool(_iterate(step, accuracy, _NEWTON_ITERATIONS) & _is_stable(voltages))
        return False


def _is_stable(voltages: Array) -> Array:
    return squared_magnitude(voltages).min(axis=0) > LOWEST_VM_PU**2


def _iterate(step: Callable[[], Array], accuracy: float, most: int = _CHEAP_ITERATIONS) -> Array:
    """Step until each column has converged or is diverging, and say which have converged."""
    last: Any = np.inf
    is_done: Any = False
    growths: Any = 0
    with np.errstate(all="ignore"):
        for _ in range(most):
            change = step()
            is_done = is_done | (change <= accuracy) | ((change < _ROUNDING) & (change > last))
            growths, last = growths + (change > last), change
            if np.all(is_done | (growths > 3) | ~np.isfinite(change)):
                break
    return is_done
