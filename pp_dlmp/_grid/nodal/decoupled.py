"""A far smaller Newton system, for a grid in which the market moves only active power."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..._types import Array
from .network import MagnitudeLimits, NodalNetwork, adjoint_product
from .newton import NewtonModel, real_rows

_LARGE = 2000  # retained nodes over all steps, from which it saves time
_MOSTLY_ACTIVE = 0.5  # Mvar for each MW
_LEAST_RESISTANCE = 1e-3  # of the impedance
_SOON = 0.5  # of a limit's typical size: from there on it may soon be active


def can_decouple(network: NodalNetwork, taken: sparse.csr_array) -> bool:
    """`taken` leads from the variables to the nodes. Each source must be free to supply Q."""
    inner, fed = taken[~network.is_source].data, taken[network.sources].tocoo()
    return bool(
        network.is_retained.sum() > _LARGE
        and network.has_uniform_loops
        and (network.limits.side != 0).all()
        and not np.isnan(network.source_vm_pu).any()
        and (np.abs(inner.imag) <= _MOSTLY_ACTIVE * np.abs(inner.real)).all()
        and len(np.unique(fed.row[fed.data.imag != 0])) == len(network.sources)
    )


class DecoupledModel(NewtonModel):
    """Each branch is only its resistance, and only the sources keep an equation for Q.

    That is the linearised DistFlow for changes of P (Baran and Wu, IEEE Trans. Power Delivery 4,
    1989), which is a few percent off. A node's variable is its voltage only on the way to an active
    voltage limit or to a loop. Elsewhere it is the drop from its parent, which stands for the flow
    between them, has a Hessian of its own, and so costs the factorisation next to nothing.
    """

    is_exact = False

    def __init__(self, network: NodalNetwork) -> None:
        r = np.maximum(network.impedance.real, _LEAST_RESISTANCE * np.abs(network.impedance))
        series = sparse.diags_array(network.impedance / r) @ network.series
        to_nodes = series.conj().T @ sparse.diags_array(r)
        self._reduce(network, (to_nodes @ series).tocsr(), series)
        self.balances = np.append(2 * self._retained, 2 * network.sources + 1)
        self._to_retained = (to_nodes.T @ self._from_retained.conj()).T.tocsr()
        self._by_voltages = by_voltages = self._series.tocoo()

        # The tree of the variables' nodes. One that is fed by a source has no parent.
        count, links = len(self.node), (self._to_retained @ self._series).tocoo()
        is_fed = network.is_source[self._retained[links.row]]
        variable = np.full(len(self._retained), count)
        variable[self._place] = np.arange(count)
        ends = variable[links.row], links.col
        graph = sparse.csr_array((np.ones(links.nnz), ends), (count + 1, count + 1))
        order, self._parent = csgraph.breadth_first_order(graph, count, directed=True)
        self._parent[count], rank = count, np.argsort(order)
        is_tie = (
            (ends[0] != ends[1])
            & (self._parent[ends[0]] != ends[1])
            & (self._parent[ends[1]] != ends[0])
        )
        is_tie |= is_fed & (np.bincount(links.col[is_fed], minlength=count)[links.col] > 1)
        self._ends_loop = links.col[is_tie]
        deepest = np.zeros(series.shape[0], int)
        np.maximum.at(deepest, by_voltages.row, rank[by_voltages.col])
        self._lower_end = order[deepest][by_voltages.row]
        self._has_voltage = np.zeros(0, bool)

    def activate(self, limits: MagnitudeLimits, voltages: Array) -> None:
        by_voltage = sparse.diags_array(1.0 * limits.is_voltage) @ limits.phasor @ self.expansion
        if not len(self._has_voltage) or not self._has_voltage[by_voltage.indices].all():
            every = self._network.limits
            soon = (
                every.phasor[every.is_voltage & (every.excess(voltages) > -_SOON)] @ self.expansion
            )
            self._keep_voltages(np.concatenate([by_voltage.indices, soon.indices, self._ends_loop]))
        self._limits, self._phasors = limits, by_voltage + limits.branch @ self._series

    def _keep_voltages(self, needed: Array) -> None:
        count, whole = len(self.node), self._by_voltages
        has_voltage = np.arange(count + 1) == count
        while len(needed := np.unique(needed[~has_voltage[needed]])):
            has_voltage[needed], needed = True, self._parent[needed]
        self._has_voltage, self._anchor = (
            has_voltage,
            np.where(has_voltage, np.arange(count + 1), self._parent),
        )
        while not has_voltage[self._anchor].all():
            self._anchor = self._anchor[self._anchor]
        self.group = np.where(has_voltage[:-1], self.node, -1 - np.arange(count))

        kept = has_voltage[self._lower_end] | (whole.col == self._lower_end)
        self._series = sparse.csr_array(
            (whole.data[kept], (whole.row[kept], whole.col[kept])), whole.shape
        )
        currents = self._use((self._to_retained @ self._series).tocoo())
        self._jacobian = self._pattern(np.append(self._place, currents.row), self._columns)

    def jacobian(self, voltages: Array) -> sparse.coo_array:
        """dP = P d|V| / |V| + |V| dI, where P includes all that hangs from the node by flows.

        Along a flow, the first term comes to a factor |V| / |V_0|: the marginal loss.
        """
        network, currents, retained = self._network, self._currents, self._retained
        current = adjoint_product(self._from_retained, network.admittance @ voltages)
        power = (voltages[retained] * current.conj()).real[self._place]
        direct = np.bincount(self._anchor[:-1], power, len(self._anchor))[:-1] / np.abs(
            voltages[self.node]
        )
        level = np.abs(voltages[retained] / network.no_load[retained])[currents.row]
        across = (network.no_load[retained[currents.row]] * currents.data.conj()).real
        self._jacobian.data = np.append(
            direct, across * level ** (2 - self._has_voltage[currents.col])
        )
        return self._jacobian

    def limit_jacobian(self, voltages: Array, factors: Array) -> sparse.csr_array:
        limits, network = self._limits, self._network
        slope, current = limits.slopes(voltages)[0], limits.branch @ (network.series @ voltages)
        slope = np.where(limits.is_voltage, slope, np.abs(slope) * np.exp(1j * np.angle(current)))
        # A change is in phase with the voltage, which has turned from that at no load.
        turn = network.no_load[limits.node] / voltages[limits.node]
        return real_rows(self._phasors, factors * slope * turn / np.abs(turn))
