"""The AC equations of a grid, flat over its steps. A node is a bus, or one phase of a bus.

Powers are in MW and Mvar, and voltages per unit. Voltages may have a column for each outcome.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._types import Array
from .algebra import adjoint_product

LOWEST_VM_PU = 0.3  # below it lie only the power flow's unstable solutions


@dataclass(frozen=True)
class DependentDemand:
    """Each row draws c0 + c1 |u| + c2 |u|^2 in MVA from its `node`, where u = measured V."""

    node: sparse.csr_array  # nodes x rows
    measured: sparse.csr_array
    coefficients: Array  # rows x 3

    def power(self, voltages: Array) -> Array:
        (c0, c1, c2), vm_pu = self.coefficients.T, np.abs(self.measured @ voltages).T
        return self.node @ (c0 + vm_pu * (c1 + c2 * vm_pu)).T

    def slopes(self, voltages: Array) -> tuple[Array, Array]:
        """Return k and u, such that a row's power changes by k Re(conj(u) du)."""
        (_, c1, c2), u = self.coefficients.T, self.measured @ voltages
        return (c1 / np.maximum(np.abs(u.T), 1e-12) + 2 * c2).T, u


@dataclass(frozen=True)
class Regulators:
    """Each row holds |measured V| at `vm_pu`, by reactive power that `injection` shares out."""

    measured: sparse.csr_array
    injection: sparse.csr_array  # nodes x rows
    vm_pu: Array
    terminal: Array


@dataclass(frozen=True)
class NodalEquations:
    """The power balance V conj(admittance V) + dependent(V) + terminals taken = 0 at every node.

    `taken` is what the grid's users withdraw, flat over steps x terminals. A terminal is a place
    with one price. The `sources` hold the angle that they have in `no_load`, and `source_vm_pu`
    unless that is NaN. Each step has the same number of nodes, unless networks were joined.
    """

    admittance: sparse.csr_array
    terminals: sparse.csr_array
    sensed: sparse.csr_array  # from the nodes' voltages to the one that each terminal sees
    dependent: DependentDemand
    regulators: Regulators
    no_load: Array  # voltages
    sources: Array
    source_vm_pu: Array
    has_free_q: Array  # marks the nodes that supply any reactive power
    step: Array

    @cached_property
    def is_source(self) -> Array:
        return np.bincount(self.sources, minlength=len(self.step)) > 0

    @cached_property
    def steps(self) -> int:
        return 1 + int(np.count_nonzero(np.diff(self.step)))

    @property
    def has_dependent_demand(self) -> bool:
        return bool(len(self.dependent.coefficients))

    def outflow(self, voltages: Array) -> Array:
        """Return the power that each node sends into the grid and to voltage-dependent demand."""
        power = voltages * (self.admittance @ voltages).conj()
        return power + self.dependent.power(voltages) if self.has_dependent_demand else power

    def gradient(self, voltages: Array, currents: Array, prices: Array) -> Array:
        """Return the gradient of Re(conj(prices) . outflow(V)), for prices lam_p + j lam_q."""
        gradient = self.local_gradient(voltages, currents, prices)
        return gradient + adjoint_product(self.admittance, prices.conj() * voltages)

    def local_gradient(self, voltages: Array, currents: Array, prices: Array) -> Array:
        """Return that gradient while the `currents`, which are Y V, stay as they are."""
        gradient = prices * currents
        if self.has_dependent_demand:
            k, u = self.dependent.slopes(voltages)
            cost = ((self.dependent.node.T @ prices).conj() * k).real
            gradient += adjoint_product(self.dependent.measured, cost * u)
        return gradient

    def jacobian(self, voltages: Array) -> sparse.csr_array:
        """Return the derivatives of each node's P and Q in each node's angle a and m = log |V|.

        With dV = V (j da + dm), dS = S (j da + dm) + V conj(Y dV) + k Re(conj(u) du).
        """
        lines, count = self.admittance, len(voltages)
        row = np.repeat(np.arange(count), np.diff(lines.indptr))
        across = voltages[row] * (lines.data * voltages[lines.indices]).conj()
        by_angle, by_magnitude, diagonal = -1j * across, across, row == lines.indices
        power = voltages * (lines @ voltages).conj()
        by_angle[diagonal] += 1j * power
        by_magnitude[diagonal] += power
        blocks = np.stack([by_angle, by_magnitude], 1).view(float).reshape(-1, 2, 2).swapaxes(1, 2)
        found = sparse.bsr_array((blocks, lines.indices, lines.indptr), (2 * count,) * 2).tocsr()
        if not self.has_dependent_demand:
            return found
        drawn = as_p_and_q(self.dependent.node * self.dependent.slopes(voltages)[0])
        return found + drawn @ magnitude_jacobian(self.dependent.measured, voltages)


def magnitude_jacobian(measured: sparse.csr_array, voltages: Array) -> sparse.csr_array:
    """Return the derivatives of |measured V|^2 / 2 in each node's angle and log |V|."""
    rows = (measured * (measured @ voltages).conj()[:, None] * voltages).tocoo()
    return as_p_and_q(1j * rows.T).T.tocsr()


def as_p_and_q(matrix: sparse.coo_array) -> sparse.csr_array:
    """Turn each complex row into two real ones."""
    entries = matrix.tocoo()
    places = (2 * entries.row[:, None] + [0, 1]).ravel(), np.repeat(entries.col, 2)
    shape = 2 * matrix.shape[0], matrix.shape[1]
    return sparse.csr_array((entries.data.astype(complex).view(float), places), shape)
