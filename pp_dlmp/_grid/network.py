"""The grid as the equations see it: per unit on 1 MVA, so that powers read as MW and Mvar."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._inputs.grid.checks import in_service
from .._inputs.tables.reader import Column, Reader, compact
from .._optimise.limits import BRANCH, VOLTAGE
from .._types import Array
from .calling import changes_admittances, power_flow_reads
from .connections import Connections
from .internals import Admittances, Topology
from .limits import GridLimit, read_limits
from .models import Models
from .tree import Tree


class Flows(NamedTuple):
    """Power into each branch's series impedance, its squared current, and squared node voltages."""

    p: Array
    q: Array
    i2: Array
    v2: Array


@dataclass(frozen=True)
class Network:
    """Arrays are steps x nodes or steps x branches. `held_vm_pu` is NaN where the voltage is free.

    `sequences` has the positive one alone, or zero, positive and negative on 1 MVA for each phase.
    `by_voltage` has by terminal the parts of the demand that go with the voltage and its square.
    """

    steps: Array  # their numbers in the horizon
    topology: Topology
    tree: Tree
    connections: Connections
    sequences: list[Admittances]
    setting_of_step: Array  # steps of one setting have the same admittances
    held_vm_pu: Array
    held_by: Array  # the way in which the element that holds each node's voltage is connected
    root_angle: Array
    by_voltage: Array
    limits: list[GridLimit]

    @property
    def phases(self) -> int:
        return len(self.sequences)

    @property
    def admittances(self) -> Admittances:
        """Those of the positive sequence."""
        return self.sequences[self.phases // 2]

    def at(self, steps: int | slice) -> "Network":
        """Return the network of one step, or of several."""
        rows = steps if isinstance(steps, slice) else slice(steps, steps + 1)
        by_step = ("steps", "setting_of_step", "held_vm_pu", "root_angle")
        return replace(
            self,
            **{name: getattr(self, name)[rows] for name in by_step},
            sequences=[lines.at(rows) for lines in self.sequences],
            by_voltage=self.by_voltage[:, rows],
            limits=[limit.at(rows) for limit in self.limits],
        )

    def is_overruled(self, limit: GridLimit) -> Array:
        """As in runopp, a set-point overrules its bus's limits. A gen holds no single phase."""
        if limit.kind == BRANCH:
            return np.zeros(limit.value.shape, bool)
        is_source = np.isin(limit.place, self.topology.reference_nodes)
        is_held = ~np.isnan(self.held_vm_pu[:, limit.place]) & (is_source | (self.phases == 1))
        return is_held if limit.kind == VOLTAGE else np.broadcast_to(is_source, is_held.shape)

    @cached_property
    def base_angle(self) -> Array:
        """Return each node's angle in radians with no load."""
        shift = np.angle(self.admittances.ratio[:, self.tree.branches])
        return self.tree.sum_downwards(self.root_angle, np.where(self.points_down, -shift, shift))

    @cached_property
    def loop_shift(self) -> Array:
        """Return what is left of each branch's phase shift against those angles."""
        ends, angle = self.topology, self.base_angle
        across = (
            angle[:, ends.from_node] - np.angle(self.admittances.ratio) - angle[:, ends.to_node]
        )
        return np.angle(np.exp(1j * across)).round(12)

    @property
    def has_loops(self) -> bool:
        return bool(self.tree.in_loop.any())

    @property
    def has_free_q(self) -> Array:
        """Mark the inner nodes of extended wards, which supply any reactive power."""
        return np.isin(np.arange(self.topology.node_count), self.topology.xward_nodes)

    @property
    def points_down(self) -> Array:
        """Mark the tree's branches whose `to` end is the child."""
        return self.topology.to_node[self.tree.branches] == self.tree.children

    def no_load_v2(self) -> tuple[Array, Array]:
        """Return the squared voltages that the ratios alone give, by node and by tree branch.

        A branch's is that of its series impedance.
        """
        tree, down = self.tree, self.points_down
        rise = np.where(down, -2, 2) * np.log(np.abs(self.admittances.ratio[:, tree.branches]))
        by_node = np.exp(tree.sum_downwards(np.zeros(self.held_vm_pu.shape), rise))
        return by_node, by_node[:, np.where(down, tree.children, tree.parents)]

    def flows_at(self, voltages: Array) -> Flows:
        sending = voltages[:, self.topology.from_node] / self.admittances.ratio
        current = (sending - voltages[:, self.topology.to_node]) / self.admittances.impedance
        power = sending * current.conj()
        return Flows(power.real, power.imag, np.abs(current) ** 2, np.abs(voltages) ** 2)


def read_network(
    reader: Reader, models: Models, connections: Connections, ratings_in_mva: bool
) -> Network:
    for (table, column), series in reader.profiles.items():
        if changes_admittances(table, column):
            reader.series(table, Column(column), series.columns)
            if not power_flow_reads(table, column, reader.net.user_pf_options):
                reader.disregard(table, column, series.columns)
    sequences, setting_of_step = models.by_step(reader.profiles, reader.horizon.steps)
    topology, tree = models.layout
    steps, count = shape = reader.horizon.steps, topology.node_count

    held_vm = np.full(shape, np.nan)
    xwards = topology.xward_nodes[topology.xward_nodes >= 0]
    held_vm[:, xwards] = reader.series("xward", Column("vm_pu"), xwards.index)

    root_angle = np.zeros((1, count))
    sources = reader.net.ext_grid[in_service(reader.net.ext_grid)]
    nodes = topology.node_of_bus.loc[sources["bus"]].to_numpy()
    if reader.net.user_pf_options.get("calculate_voltage_angles", True):
        degrees = reader.series("ext_grid", Column("va_degree"), sources.index[nodes >= 0])
        root_angle = np.zeros((len(compact(degrees)), count))
        root_angle[:, nodes[nodes >= 0]] = np.radians(compact(degrees))
    return Network(
        reader.steps,
        topology,
        tree,
        connections,
        sequences,
        setting_of_step,
        held_vm,
        np.zeros(count, int),
        np.broadcast_to(root_angle, shape),
        np.broadcast_to(0j, (2, steps, len(connections.ways) * count)),
        read_limits(reader, topology, connections.phases, ratings_in_mva),
    )
