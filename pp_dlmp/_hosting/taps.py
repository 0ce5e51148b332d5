"""The network at any positions of its taps, and where the tap controllers leave those."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from .._clearing.control_loop import ControlLoop, Injections
from .._grid.nodal.flow import PowerFlow
from .._grid.nodal.network import NodalNetwork
from .._market.market import Market
from .._market.taps import Changer, Positions
from .._optimise.solvers.deadline import Deadline
from .._types import Array


class TapNetworks:
    """A tap changes only its own branch's entries, and a step only its own block of the matrices.

    So each position of each changer is built once, and the changes add up. Between whole positions,
    where continuous controllers rest, the entries follow a parabola through the nearest three.
    """

    def __init__(self, market: Market, network: NodalNetwork) -> None:
        self._market, self._network = market, network
        self._changes: dict[tuple[Changer, float], tuple[Array, Array]] = {}
        self._ends = {rule.changer: rule.ends for rule in market.taps.controllers}
        self._entries = _entries(network)
        by_row = (
            (network.admittance, network.step),
            (
                network.limits.phasor,
                network.step[network.limits.node],
            ),
        )
        self._step = np.concatenate([np.repeat(step, np.diff(m.indptr)) for m, step in by_row])
        self._last = b"", network, _flow_of(network)

    def at(self, positions: Positions) -> tuple[NodalNetwork, PowerFlow]:
        if (key := np.array(list(positions.values())).tobytes()) != self._last[0]:
            entries, network = self._entries.copy(), self._network
            for changer, by_step in positions.items():
                for position, weight in self._weights(changer, by_step).items():
                    at, change = self._change(changer, position)
                    entries[at] += weight[self._step[at]] * change
            admittance, phasor = (
                sparse.csr_array((data, old.indices, old.indptr), old.shape)
                for old, data in zip(
                    (network.admittance, network.limits.phasor),
                    np.split(entries, [network.admittance.nnz]),
                    strict=True,
                )
            )
            limits = replace(network.limits, phasor=phasor)
            network = replace(network, admittance=admittance, limits=limits)
            self._last = key, network, _flow_of(network)
        return self._last[1:]

    def _weights(self, changer: Changer, by_step: Array) -> dict[float, Array]:
        if changer not in self._ends or (by_step == by_step.round()).all():
            return {position: 1.0 * (by_step == position) for position in np.unique(by_step)}
        low, high = self._ends[changer]
        middle = np.clip(by_step.round(), low + 1, high - 1)
        off, weights = by_step - middle, {}  # type: ignore[var-annotated]
        for way, weight in (-1, off * (off - 1) / 2), (0, 1 - off**2), (1, off * (off + 1) / 2):
            for centre in np.unique(middle):
                weights[centre + way] = weights.get(centre + way, 0) + weight * (middle == centre)
        return weights

    def _change(self, changer: Changer, position: float) -> tuple[Array, Array]:
        if (changer, position) not in self._changes:
            market = self._market
            grid = market.with_positions({changer: np.full(market.horizon.steps, position)}).grid
            network = grid.nodal(market.injection_bounds(), np.ones(grid.node_count, bool), False)
            change = _entries(network) - self._entries
            self._changes[changer, position] = np.flatnonzero(change), change[change != 0]
        return self._changes[changer, position]


def _entries(network: NodalNetwork) -> Array:
    for matrix in network.admittance, network.limits.phasor:
        matrix.sum_duplicates()  # or else SciPy may reorder the entries later
    return np.append(network.admittance.data, network.limits.phasor.data)


def _flow_of(network: NodalNetwork) -> PowerFlow:
    return PowerFlow(network, np.flatnonzero(~network.is_source), network.regulators)


class Controllers(ControlLoop):
    """The control loop on other power flows. `vm_pu_at` returns steps x terminals."""

    def __init__(self, market: Market, vm_pu_at: Callable[[Positions], Array]) -> None:
        self._vm_pu_at = vm_pu_at
        super().__init__(market, Injections(np.zeros(0), np.zeros(0)), Deadline())

    def _measure(self, positions: Positions) -> Array:
        return self._vm_pu_at(positions)
