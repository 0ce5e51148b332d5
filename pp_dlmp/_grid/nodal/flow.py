"""The AC power flow of a nodal network, and its adjoint, which gives the prices."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..._optimise.solvers.programs import NoSolution
from ..._types import Array
from .network import LOWEST_VM_PU, NodalNetwork

EXACT = 1e-12
_MOST_ITERATIONS = 200
_ROUNDING = 1e-9  # very short lines leave errors above the usual tolerance


class PowerFlow:
    """Solves for the voltages and prices at the `nodes`, given those at all others.

    Both are fixed-point iterations on one factorisation of the nodes' admittances, as in the Z-bus
    method (Sun et al., IEEE Trans. PAS 99, 1980). They work in place, from the values they find.
    """

    def __init__(self, network: NodalNetwork, nodes: Array) -> None:
        self._network, self.nodes = network, nodes
        self._factors: Any = factorised(network.admittance[nodes][:, nodes]) if len(nodes) else None

    def solve_voltages(self, voltages: Array, taken: Array, accuracy: float = EXACT) -> None:
        """V -= Y^-1 conj((outflow(V) + taken) / V), with `taken` in MVA by node."""

        def correct() -> float:
            mismatch = (self._network.outflow(voltages) + taken)[self.nodes]
            change = self._factors.solve((mismatch / voltages[self.nodes]).conj())
            voltages[self.nodes] -= change
            return float(np.abs(change).max())

        self._iterate(correct, accuracy)
        if not np.abs(voltages).min() > LOWEST_VM_PU:
            raise NoSolution("the voltage collapses")

    def solve_prices(
        self, prices: Array, voltages: Array, from_limits: Array, accuracy: float = EXACT
    ) -> Array:
        """lam -= conj(Y^-H G / V), until the Lagrangian's gradient G in V is zero at the nodes.

        `from_limits` is the limits' part of G. Returns G, which is not zero at the other nodes.
        """
        gradient = self._network.gradient(voltages, prices) + from_limits

        def correct() -> float:
            change = (self._factors.solve(gradient[self.nodes], "H") / voltages[self.nodes]).conj()
            prices[self.nodes] -= change
            gradient[:] = self._network.gradient(voltages, prices) + from_limits
            return float(np.abs(change).max() / max(np.abs(prices).max(), 1e-300))

        self._iterate(correct, accuracy)
        return gradient

    def _iterate(self, correct: Callable[[], float], accuracy: float) -> None:
        last = np.inf
        with np.errstate(all="ignore"):
            for _ in range(_MOST_ITERATIONS):
                change = correct() if len(self.nodes) else 0.0
                if change <= accuracy or _ROUNDING > change > last:
                    return
                if not np.isfinite(last := change):
                    break
        raise NoSolution("its own power flow diverges")


def factorised(matrix: Any) -> Any:
    """A grid's matrix is nearly a tree's, for which SuperLU's panels are wasted work."""
    try:
        return splu(sparse.csc_array(matrix), relax=1, panel_size=1)
    except RuntimeError as error:
        raise NoSolution("the admittances are singular") from error
