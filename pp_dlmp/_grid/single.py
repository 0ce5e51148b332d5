"""A grid in one switching state: what balanced and three-phase grids have in common."""

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._inputs.series.profiles import Profiles
from .._inputs.tables.findings import Findings
from .._inputs.tables.reader import Reader
from .._participants.base import Participants
from .._types import Array
from .ac_check import Replay
from .calling import overlaid
from .connections import Connections
from .interface import Grid, InjectionBounds, OutcomeFlow
from .margins import Margins, tightened
from .models import Models
from .network import Network, read_network
from .nodal.building import nodal_network
from .nodal.form import NodalForm
from .nodal.network import NodalNetwork
from .nodal.outcomes import NodalOutcomes
from .redundancy import without_redundant
from .set_points import hold_voltages, note_free_voltages
from .sizes import estimate_sizes, limits_that_matter
from .tree import nearest_above

_LEAST = 1e-3  # of a limit, which no margin takes away
_WIDER, _WIDER_RATING = {"min_vm_pu": 0.85, "max_vm_pu": 1.15}, 4.0


class SingleGrid(Grid):
    def __init__(
        self, reader: Reader, connections: Connections, models: Models, ratings_in_mva: bool
    ) -> None:
        self._models, self._profiles = models, reader.profiles
        self._hours, self.connections = reader.horizon.step_hours, connections
        self.network = read_network(reader, models, connections, ratings_in_mva)
        self._limits, ends = self.network.limits, self.network.topology
        self.supplied = np.broadcast_to(True, self.network.by_voltage.shape[1:])
        self.node_of_bus = ends.node_of_bus
        self.sources = ends.reference_nodes + self.node_count - ends.node_count

    @cached_property
    def form(self) -> NodalForm:
        return NodalForm(self.network)

    def _with(self, network: Network) -> "SingleGrid":
        grid = copy.copy(self)
        grid.network, grid.form = network, NodalForm(network)
        return grid

    def connect(
        self, groups: list[Participants], price: Array, by_voltage: Array, findings: Findings
    ) -> None:
        self.network = replace(self.network, by_voltage=by_voltage)
        hold_voltages(findings, self.network, groups)
        note_free_voltages(findings, self.network, groups, price)

    def window(self, start: int, stop: int) -> Grid:
        rows = slice(*np.searchsorted(self.network.steps, [start, stop]))
        network = self.network.at(rows)
        steps, setting = network.steps - start, np.unique(network.setting_of_step, False, True)[1]
        limits = [replace(limit, steps=steps).only(True) for limit in network.limits]
        limits = [limit for limit in limits if len(limit.place)]
        grid = self._with(replace(network, steps=steps, setting_of_step=setting, limits=limits))
        grid._limits, grid.supplied = limits, self.supplied[rows]
        grid._profiles = {key: series.iloc[rows] for key, series in self._profiles.items()}
        return grid

    def with_settings(self, settings: Profiles) -> "SingleGrid":
        profiles = overlaid(self._profiles, settings)
        sequences, setting = self._models.by_step(profiles, len(self.network.steps))
        grid = self._with(replace(self.network, sequences=sequences, setting_of_step=setting))
        grid._profiles = profiles
        return grid

    def with_margins(self, margins: Margins) -> Grid:
        limits = []
        for limit in self._limits:
            value = tightened(margins, limit.key, limit.elements, limit.value)
            limits.append(replace(limit, value=value.clip(_LEAST * limit.value)))
        return self._with(replace(self.network, limits=limits))

    def widened(self, kept: Array) -> Grid:
        limits = []
        for limit in self._limits:
            factor = _WIDER.get(limit.column, _WIDER_RATING)
            is_kept = np.isin(limit.place, kept[kept >= 0] % self.bus_count) & (
                limit.column in _WIDER
            )
            limits.append(replace(limit, value=limit.value * np.where(is_kept, 1, factor)))
        return self._with(replace(self.network, limits=limits))

    def outcome_flow(self, replay: Replay) -> OutcomeFlow:
        return NodalOutcomes(self.network, replay.nodal_voltages)

    def nearest_above(self, nodes: Array, branches: set[tuple[str, int]]) -> set[tuple[str, int]]:
        return nearest_above(self.network.tree, self.network.topology, nodes, branches)

    def capacity_mw(self) -> Array:
        network = self.network
        path = np.abs(network.admittances.impedance[0, network.tree.branches]) / network.phases
        impedance = network.tree.sum_downwards(np.zeros(self.bus_count), path)
        return np.resize(0.1 / np.maximum(impedance, 1e-12), self.node_count)

    def through_mva(self, injections: InjectionBounds) -> Array:
        return np.resize(estimate_sizes(self.network, injections).node_mva, self.node_count)

    def nodal(self, injections: InjectionBounds, changes: Array, screen: bool) -> NodalNetwork:
        sizes = estimate_sizes(self.network, injections)
        limits = list(limits_that_matter(self.network, sizes, screen))
        if screen and not self.has_relaxation:
            limits = without_redundant(self.network, limits, changes | (injections.typical_mva > 0))
        return nodal_network(self.form, limits, sizes, changes)
