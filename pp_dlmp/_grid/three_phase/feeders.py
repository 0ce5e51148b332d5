"""The unbalanced grid as its equations see it, and which of its nodes they need."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array
from ..internals import Topology
from ..ratings import Rating, VoltageBand
from ..skeleton import Skeleton, skeleton_of
from ..tree import Tree
from .sequences import TO_PHASES, Sequences
from .terminals import Terminals

_NO_SHUNT = 1e-9  # times the impedance on the way from the source


@dataclass(frozen=True)
class Feeders:
    """Arrays are steps x nodes. `held_vm_pu` is of the positive sequence, and NaN if free."""

    topology: Topology
    tree: Tree
    terminals: Terminals
    models: list[Sequences]
    setting_of_step: Array
    held_vm_pu: Array
    source_angle: Array
    voltage_bands: list[VoltageBand]
    ratings: list[Rating]
    unbalance: pd.DataFrame  # each supplied bus's limit by step

    @property
    def settings(self) -> list[tuple[Array, Sequences]]:
        each = enumerate(self.models)
        return [(np.flatnonzero(self.setting_of_step == number), own) for number, own in each]

    @cached_property
    def source_voltage(self) -> Array:
        return self.held_vm_pu[:, self.topology.reference_nodes] * np.exp(1j * self.source_angle)

    @cached_property
    def idle(self) -> Array:
        """Return the voltages with no load, steps x nodes x phases."""
        voltages = np.zeros(self.held_vm_pu.shape, complex)
        for steps, model in self.settings:
            voltages[steps] = model.idle_voltages(self.source_voltage[steps])
        return voltages[..., None] * TO_PHASES[:, 1]

    @cached_property
    def path_impedance(self) -> Array:
        own = np.abs(self.models[0].admittances[1].impedance[self.tree.branches])
        return self.tree.sum_downwards(np.zeros(self.topology.node_count), own)

    @cached_property
    def skeleton(self) -> Skeleton:
        """Between its joints lie bare lines, with no load and the same limits all along.

        The current is the same along such a chain and the voltage is worst at an end, so the nodes
        within it need neither variables nor limits. Nor do those of a dead end.
        """
        ends, count = self.topology, self.topology.node_count
        matters = np.isin(np.arange(count), self.terminals.used_legs // 6)
        sizes = np.maximum(self.path_impedance[ends.from_node], self.path_impedance[ends.to_node])
        is_bare = np.isin(ends.branch_table, ("line", "switch"))
        for own in (own for model in self.models for own in model.admittances):
            matters |= own.node_shunt != 0
            is_bare &= np.abs(own.from_shunt + own.to_shunt) * sizes < _NO_SHUNT
        limits = [(self.topology.node_of_bus[self.unbalance.columns], self.unbalance.to_numpy())]
        for band in self.voltage_bands:
            limits += [
                (band.node, band.max_vm_pu),
                (band.node, np.where(band.min_vm_pu < np.inf, -band.min_vm_pu, np.inf)),
            ]
        for nodes, values in limits:
            tightest = np.full((count, len(values)), np.inf)
            np.minimum.at(tightest, np.asarray(nodes, int), values.T)
            tightest[ends.reference_nodes] = np.inf  # where none holds
            is_bare &= (tightest[ends.from_node] == tightest[ends.to_node]).all(axis=1)
        matters[np.append(ends.from_node[~is_bare], ends.to_node[~is_bare])] = True
        return skeleton_of(self.tree, ends, matters)

    @cached_property
    def from_kept(self) -> list[list[Any]]:
        """For each setting and sequence, the matrix that gives all voltages from the joints'."""
        return [model.from_kept(self.skeleton.nodes) for model in self.models]
