"""The derivatives of a nodal network in the few variables that the Newton system keeps."""

import numpy as np
from scipy import sparse

from ..._optimise.solvers.kkt import pairs_within
from ..._types import Array
from .kron import kron_reduction
from .network import MagnitudeLimits, NodalNetwork, adjoint_product

_LEAST_RESISTANCE = 1e-3  # of the impedance
_NEGLIGIBLE = 1e-7  # of a branch's admittance


class NewtonModel:
    """Its variables v change the retained nodes' voltages, along that at no load and across it.

    The eliminated nodes' demand counts as constant power at the retained ones, as in the Ward
    equivalent (Trans. AIEE 68, 1949). The equations are P and then Q at those nodes, and then the
    voltage set-points.

    If `decoupled`, each branch is only its resistance, and only the sources keep a row for Q. That
    is the linearised DistFlow for changes of P (Baran and Wu, IEEE Trans. Power Delivery 4, 1989).
    It is a few percent off, and its factorisation takes less than half as long.
    """

    def __init__(self, network: NodalNetwork, decoupled: bool) -> None:
        self._network, self.is_decoupled = network, decoupled
        self._retained = retained = np.flatnonzero(network.is_retained)
        series, admittance = network.series, network.admittance
        if decoupled:
            r = np.maximum(network.impedance.real, _LEAST_RESISTANCE * np.abs(network.impedance))
            series = sparse.diags_array(network.impedance / r) @ series
            admittance = (series.conj().T @ sparse.diags_array(r) @ series).tocsr()
        self._from_retained, self.region = kron_reduction(admittance, network.is_retained)

        is_free = np.ones((len(network.step), 2), bool)
        is_free[:, 1] = ~network.is_source & (not decoupled)
        is_free[network.sources, 0] = np.isnan(network.source_vm_pu)
        self._place, across = np.nonzero(is_free[retained])
        self.node, count = retained[self._place], len(across)
        self._unit = np.exp(1j * np.angle(network.no_load[self.node])) * 1j**across
        basis = sparse.csr_array(
            (self._unit, (self._place, np.arange(count))), (len(retained), count)
        )
        self.expansion = self._from_retained @ basis  # from v to all voltages
        self._series = series @ self.expansion
        self._currents = (admittance[retained] @ self.expansion).tocoo()
        self.stiffness = np.abs(admittance.diagonal())

        # Positions among all nodes' P and Q, which alternate
        self.balances = np.append(
            2 * retained, 2 * (network.sources if decoupled else retained) + 1
        )
        self.set_points = network.limits.select(np.flatnonzero(network.limits.side == 0))
        self._held = (self.set_points.phasor @ self.expansion).tocoo()
        rows, columns = (
            np.append(self._place, self._currents.row),
            np.append(np.arange(count), self._currents.col),
        )
        self._prepare_hessian(series)
        if not decoupled:
            rows, columns = np.append(rows, rows + len(retained)), np.tile(columns, 2)
        places = (
            np.append(rows, len(self.balances) + self._held.row),
            np.append(columns, self._held.col),
        )
        shape = len(self.balances) + len(self.set_points.side), count
        self._jacobian = sparse.coo_array((np.zeros(len(places[0])), places), shape)

    def _prepare_hessian(self, series: sparse.csr_array) -> None:
        """Find the linear map from the branches' w to the entries of the Hessian's upper half."""
        currents, size = self._series, len(self.node)
        largest = abs(series).max(axis=1).toarray().ravel() if series.nnz else np.zeros(0)
        currents.data *= np.abs(currents.data) > _NEGLIGIBLE * np.repeat(
            largest, np.diff(currents.indptr)
        )
        currents.eliminate_zeros()
        branch, first, second = pairs_within(currents.indptr)
        products = 2 * (currents.data[first] * currents.data[second].conj()).real
        ends = currents.indices[first].astype(np.int64), currents.indices[second]
        keys, slot = np.unique(np.minimum(*ends) * size + np.maximum(*ends), return_inverse=True)
        places = np.divmod(keys, max(size, 1))
        self._hessian = sparse.coo_array((np.zeros(len(keys)), places), (size, size))
        self._by_worth = sparse.csr_array((products, (slot, branch)), (len(keys), series.shape[0]))

    def hessian(self, worth: Array) -> sparse.coo_array:
        """Return that of the sum of w |dI|^2 over the branches, given each one's w."""
        self._hessian.data = self._by_worth @ worth
        return self._hessian

    def jacobian(self, voltages: Array) -> sparse.coo_array:
        """dS = conj(I) dV + V conj(dI) + k Re(conj(V) dV), with the demand's slope k."""
        network, place, currents, held = self._network, self._place, self._currents, self._held
        turn = self._turn(voltages, self._retained)
        voltage = turn * voltages[self._retained]
        current = turn * adjoint_product(self._from_retained, network.admittance @ voltages)
        direct = current[place].conj() * self._unit
        direct += (
            network.demand_slope(voltages, self.node) * (voltage[place].conj() * self._unit).real
        )
        power = np.append(direct, voltage[currents.row] * currents.data.conj())
        by_held = (self.set_points.slopes(voltages)[0].conj()[held.row] * held.data).real
        self._jacobian.data = np.concatenate(
            [power.real, *[power.imag][self.is_decoupled :], by_held]
        )
        return self._jacobian

    def activate(self, limits: MagnitudeLimits) -> None:
        self._limits, self._partners = limits, limits.partner @ self.expansion
        self._phasors = limits.phasor @ self.expansion
        if self.is_decoupled:
            is_voltage = sparse.diags_array(1.0 * (np.diff(limits.branch.indptr) == 0))
            self._phasors = is_voltage @ self._phasors + limits.branch @ self._series

    def limit_jacobian(self, voltages: Array, factors: Array) -> sparse.csr_array:
        """Return the derivatives of the active limits' values, each times its factor."""
        limits = self._limits
        by_phasor, by_partner = limits.slopes(voltages)
        if self.is_decoupled:
            current = limits.branch @ (self._network.series @ voltages)
            by_phasor = np.where(
                current == 0, by_phasor, np.abs(by_phasor) * np.exp(1j * np.angle(current))
            )
        factors = factors * self._turn(voltages, limits.node)
        jacobian = _real_rows(self._phasors, factors * by_phasor)
        return (
            jacobian + _real_rows(self._partners, factors * by_partner)
            if limits.partner.nnz
            else jacobian
        )

    def _turn(self, voltages: Array, nodes: Array) -> Array | float:
        """A decoupled change is in phase with the voltage, so turn that back to no load."""
        if not self.is_decoupled:
            return 1.0
        ratio = self._network.no_load[nodes] / voltages[nodes]
        return ratio / np.abs(ratio)


def _real_rows(matrix: sparse.csr_array, gradients: Array) -> sparse.csr_array:
    entries = (np.repeat(gradients.conj(), np.diff(matrix.indptr)) * matrix.data).real.copy()
    return sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)
