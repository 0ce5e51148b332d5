"""The AC power flow of many outcomes of one step, all at once, and the values of its limits."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._types import Array
from ..interface import OutcomeFlow
from ..margins import ConstraintValues
from ..network import Network
from ..sizes import Sizes
from .building import nodal_network
from .equations import Regulators
from .flow import PowerFlow
from .form import NodalForm
from .network import NodalNetwork
from .sensitivities import Exchange, Sensitivities

_ACCURACY_PU = 1e-7  # of the last correction, which leaves far less


class NodalOutcomes(OutcomeFlow):
    """Steps are built one at a time to save memory, and anew only where their equations differ."""

    def __init__(self, grid: Network, voltages: Array) -> None:
        self._grid, self._voltages = grid, voltages.reshape(len(grid.steps), -1)
        self._last: tuple[Any, NodalNetwork] | None = None

    def sensitivities(
        self, step: int, holds_voltage: Array, terminals: Array, exchange: Exchange
    ) -> Sensitivities:
        at = self.at_step(step, holds_voltage)
        return Sensitivities(at._grid, at._network, at._flow, at._scheduled, terminals, exchange)

    def at_step(self, step: int, holds_voltage: Array) -> "_Step":
        grid = self._grid.at(step)
        masks = np.isnan(grid.held_vm_pu), *(limit.where for limit in grid.limits)
        key = [cells.tobytes() for cells in (grid.setting_of_step, grid.by_voltage, *masks)]
        if self._last is None or self._last[0] != key:
            nodes, branches = np.ones(grid.topology.node_count), np.ones(len(grid.tree.in_loop))
            any_sizes = Sizes(nodes, branches, branches)  # only an optimiser needs them
            self._last = key, nodal_network(NodalForm(grid), grid.limits, any_sizes, nodes == 0)
        return _Step(grid, self._last[1], self._voltages[step], holds_voltage)


class _Step:
    def __init__(
        self, grid: Network, network: NodalNetwork, voltages: Array, holds_voltage: Array
    ) -> None:
        self._grid, self._network, self._scheduled = grid, network, voltages[:, None]
        held = np.flatnonzero(holds_voltage | np.resize(grid.has_free_q, len(holds_voltage)))
        buses, first = np.unique(held % grid.topology.node_count, return_index=True)
        first = first[is_inner := ~np.isin(buses, grid.topology.reference_nodes)]
        measured, injection = network.sensed[buses[is_inner]], network.terminals[:, held[first]]
        regulators = Regulators(measured, injection, np.abs(measured @ voltages), held[first])
        self._flow = PowerFlow(network, np.flatnonzero(~network.is_source), regulators)

    def __call__(self, more_mva: Array) -> tuple[list[ConstraintValues], Array, Array]:
        network, sources = self._network, self._network.sources
        voltages = np.repeat(self._scheduled, more_mva.shape[1], axis=1)
        taken = network.terminals @ more_mva - network.outflow(self._scheduled)
        if more_mva.any():
            self._flow.solve_outcomes(voltages, taken, _ACCURACY_PU)
        more_mw = (network.outflow(voltages) + taken)[sources].real
        constraints, vm_pu = list(self._constraint_values(voltages)), abs(network.sensed @ voltages)
        return constraints, network.terminals[sources].T @ more_mw, vm_pu

    def _constraint_values(self, voltages: Array) -> Iterator[ConstraintValues]:
        magnitudes, first = np.sqrt(self._network.limits.values(voltages)), 0
        found: dict[tuple[str, str, str], ConstraintValues] = {}
        for limit in self._grid.limits:
            cells = 0, (limit.where & ~self._grid.is_overruled(limit))[0]
            value = magnitudes[first : (first := first + cells[1].sum())]
            value /= np.asarray(limit.factor)[cells][:, None]
            new = limit.elements[cells[1]], limit.value[cells], value, limit.tolerance[cells]
            if (other_end := found.get(limit.key)) is not None:
                new = _worse(other_end, *new)
            found[limit.key] = ConstraintValues(limit.table, limit.column, *new, limit.phase)
        return (values for values in found.values() if len(values.index))


def _worse(old: ConstraintValues, *new: Any) -> Any:
    """Of a branch's ends, the worse one counts."""
    if old.index.equals(new[0]):
        return old.index, old.limit, np.maximum(old.value, new[2]), old.tolerance
    index = old.index.union(new[0])
    merged = [np.zeros((len(index), *cells.shape[1:])) for cells in new[1:]]
    for elements, *fields in (old[2:6], new):
        rows = index.get_indexer(elements)
        for total, cells in zip(merged, fields, strict=True):
            total[rows] = np.maximum(total[rows], cells)
    return index, *merged
