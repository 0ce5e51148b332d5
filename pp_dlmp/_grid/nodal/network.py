"""One description of a grid's equations and limits, flat over its steps.

Powers are in MW and Mvar, and voltages per unit. A gradient G of a real function of complex
voltages says that the function changes by Re(conj(G) dV).
"""

from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np
from scipy import sparse

from ..._optimise.limits import Limit
from ..._types import Array

LOWEST_VM_PU = 0.3  # below it lie only the power flow's unstable solutions


class Origin(Protocol):
    """A column of the net that some of the limits come from, and `where` it has one."""

    @property
    def limit(self) -> Limit: ...
    @property
    def where(self) -> Array: ...


@dataclass(frozen=True)
class MagnitudeLimits:
    """Each row bounds |phasor V|^2 |partner V|^(2 exponent): a voltage, a current or a power.

    Its `side` is 1 for a cap, -1 for a floor and 0 for a set-point.
    """

    phasor: sparse.csr_array
    partner: sparse.csr_array
    exponent: Array
    bound: Array
    side: Array
    typical: Array  # how far the bounded value usually moves
    size_mva: Array  # the power that moves it so far
    part: Array  # of the price, as a position in the grid's `limit_parts`
    node: Array  # one whose voltage it depends on
    branch: sparse.csr_array  # the series current that a current or a power nearly is

    KINDS: ClassVar[int] = 8

    @property
    def kind(self) -> Array:
        return 2 * self.part + (self.side > 0)

    @cached_property
    def is_voltage(self) -> Array:
        return np.diff(self.branch.indptr) == 0

    def select(self, rows: Array) -> "MagnitudeLimits":
        return MagnitudeLimits(*(getattr(self, own.name)[rows] for own in fields(self)))

    def values(self, voltages: Array) -> Array:
        squared = squared_magnitude(self.phasor @ voltages)
        if self.partner.nnz:
            squared *= squared_magnitude(self.partner @ voltages) ** self.exponent
        return squared

    def excess(self, voltages: Array) -> Array:
        """Return how far each value is beyond its bound, as a share of its typical size."""
        return (self.values(voltages) - self.bound) * self._outwards

    @cached_property
    def _outwards(self) -> Array:
        return self.side / self.typical

    def slopes(self, voltages: Array) -> tuple[Array, Array]:
        """Return the values' gradients in their phasor and in their partner."""
        phasor = self.phasor @ voltages
        if not self.partner.nnz:
            return 2 * phasor, np.zeros(len(phasor))
        partner = np.where(self.exponent == 0, 1.0, self.partner @ voltages)
        factor = 2 * squared_magnitude(partner) ** self.exponent
        return factor * phasor, factor * self.exponent * squared_magnitude(phasor) / partner.conj()

    def gradient(self, voltages: Array, multipliers: Array) -> Array:
        """Return the gradient of multipliers . values(V)."""
        by_phasor, by_partner = self.slopes(voltages)
        gradient = adjoint_product(self.phasor, multipliers * by_phasor)
        if self.partner.nnz:
            gradient += adjoint_product(self.partner, multipliers * by_partner)
        return gradient


@dataclass(frozen=True)
class NodalNetwork:
    """The power balance V conj(admittance V) + demand(|V|) + terminals taken = 0 at every node.

    `taken` is what the grid's users withdraw, flat over steps x terminals. A terminal is a place
    with one price. The `sources` hold the angle that they have in `no_load`, and `source_vm_pu`
    unless that is NaN.
    """

    admittance: sparse.csr_array
    terminals: sparse.csr_array
    by_voltage: Array  # nodes x 2: the demand that goes with the voltage, and with its square
    no_load: Array  # voltages
    sources: Array
    source_vm_pu: Array
    has_free_q: Array  # marks the nodes that supply any reactive power
    step: Array
    size_mva: Array  # what typically passes through each node
    is_retained: Array  # by the Kron reduction
    series: sparse.csr_array  # from the voltages to the currents that cause losses
    impedance: Array  # of those
    loss_worth: sparse.csr_array  # from the prices to what a squared current costs, the real part
    limits: MagnitudeLimits
    origins: list[Any]  # an Origin for the limits' rows in turn, but for the set-points at the end
    has_uniform_loops: bool  # all branches of each loop have about one ratio of X to R
    parts: tuple["NodalNetwork", ...] = ()  # that it was joined from

    @classmethod
    def joined(cls, parts: list["NodalNetwork"], terminals: sparse.csr_array) -> "NodalNetwork":
        """Put networks side by side. `terminals` leads from the new terminals to theirs."""
        firsts = np.cumsum([0, *(len(own.step) for own in parts)])
        shifted = [
            replace(
                own, sources=own.sources + at, limits=replace(own.limits, node=own.limits.node + at)
            )
            for own, at in zip(parts, firsts, strict=False)
        ]
        whole = _side_by_side(shifted)
        return replace(whole, terminals=whole.terminals @ terminals, parts=tuple(parts))

    @cached_property
    def is_source(self) -> Array:
        return np.bincount(self.sources, minlength=len(self.step)) > 0

    @property
    def bounds_a_source(self) -> Array:
        """Mark the limits on a source's voltage, which nothing else would hold."""
        return self.is_source[self.limits.node] & self.limits.is_voltage

    @cached_property
    def _depends(self) -> bool:
        return bool(self.by_voltage.any())

    def outflow(self, voltages: Array) -> Array:
        """Return the power that each node gives to the grid and to voltage-dependent demand."""
        power = voltages * (self.admittance @ voltages).conj()
        if self._depends:
            vm = np.abs(voltages)
            power += self.by_voltage[:, 0] * (vm - 1) + self.by_voltage[:, 1] * (vm**2 - 1)
        return power

    def demand_slope(self, voltages: Array, nodes: Any = slice(None)) -> Array | float:
        """Return k such that the demand at these nodes changes by k Re(conj(V) dV)."""
        if not self._depends:
            return 0.0
        return self.by_voltage[nodes, 0] / np.abs(voltages[nodes]) + 2 * self.by_voltage[nodes, 1]

    def gradient(self, voltages: Array, prices: Array) -> Array:
        """Return the gradient of Re(conj(prices) . outflow(V)), for prices lam_p + j lam_q."""
        gradient = prices * (self.admittance @ voltages)
        gradient += adjoint_product(self.admittance, prices.conj() * voltages)
        if self._depends:
            gradient += (prices.conj() * self.demand_slope(voltages)).real * voltages
        return gradient

    def jacobian(self, voltages: Array) -> sparse.csr_array:
        """Return the derivatives of each node's P and Q in each node's angle and log |V|.

        With dV = V (j da + dm), dS = S (j da + dm) + V conj(Y dV) + k |V|^2 dm.
        """
        lines, count = self.admittance, len(voltages)
        row = np.repeat(np.arange(count), np.diff(lines.indptr))
        across = voltages[row] * (lines.data * voltages[lines.indices]).conj()
        by_angle, by_magnitude, diagonal = -1j * across, across, row == lines.indices
        power = voltages * (lines @ voltages).conj()
        by_angle[diagonal] += 1j * power
        by_magnitude[diagonal] += power + self.demand_slope(voltages) * squared_magnitude(voltages)
        blocks = np.stack([by_angle, by_magnitude], 1).view(float).reshape(-1, 2, 2).swapaxes(1, 2)
        return sparse.bsr_array((blocks, lines.indices, lines.indptr), (2 * count,) * 2).tocsr()


def _side_by_side(parts: list[Any]) -> Any:
    first = parts[0]
    if is_dataclass(first):
        members = ([getattr(own, field.name) for own in parts] for field in fields(first))
        return type(parts[0])(*map(_side_by_side, members))
    if sparse.issparse(first):
        return sparse.block_diag(parts, "csr")
    if isinstance(first, list | tuple):
        return [member for own in parts for member in own]
    return all(parts) if isinstance(first, bool) else np.concatenate(parts)


def squared_magnitude(values: Array) -> Array:
    return values.real**2 + values.imag**2


def adjoint_product(matrix: sparse.csr_array, vector: Array) -> Array:
    """Multiply by the conjugate transpose, without forming it."""
    return (matrix.T @ vector.conj()).conj()


def each_step(rows: Array, columns: Array, entries: Array, shape: tuple[int, int]) -> Any:
    """Return the block-diagonal matrix with one block for each row of `entries`."""
    block = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)
    order = np.lexsort((columns, rows))
    firsts = np.flatnonzero(np.diff(rows[order] * shape[1] + columns[order], prepend=-1))
    data = np.add.reduceat(entries[:, order], firsts, axis=1) if len(rows) else entries
    steps = np.arange(len(entries), dtype=np.int32)[:, None]
    indices = (block.indices + shape[1] * steps).ravel()
    starts = np.append(block.indptr[:-1] + block.nnz * steps, data.size).astype(indices.dtype)
    return sparse.csr_array((data.ravel(), indices, starts), np.multiply(shape, len(steps)))
