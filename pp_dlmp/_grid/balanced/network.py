"""The grid as the equations see it: per unit on 1 MVA, so that powers read as MW and Mvar."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._inputs.net.grid_checks import in_service
from ..._inputs.net.reader import Column, Reader
from ..._types import Array
from ..calling import changes_admittances
from ..interface import STAND_IN_MAX_VM_PU
from ..internals import Admittances, Topology
from ..ratings import Rating, VoltageBand, read_ratings, read_voltage_bands
from ..tree import Tree
from .models import Models

_LEAST_V2 = 0.25  # the bounds hold for dispatches above 0.5 pu


class Flows(NamedTuple):
    """Power into each branch's series impedance, its squared current, and squared node voltages."""

    p: Array
    q: Array
    i2: Array
    v2: Array


@dataclass(frozen=True)
class Network:
    """Arrays are steps x nodes or steps x branches. `held_vm_pu` is NaN where the voltage is free.

    `by_voltage` has the parts of the demand that go with the voltage and with its square.
    """

    steps: Array  # their numbers in the horizon
    topology: Topology
    tree: Tree
    admittances: Admittances
    setting_of_step: Array  # steps of one setting have the same admittances
    held_vm_pu: Array
    root_angle: Array
    by_voltage: Array
    voltage_bands: list[VoltageBand]
    ratings: list[Rating]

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

    def demand_slope(self, v2: Array) -> Array:
        """Return how the demand rises with the squared voltage."""
        current, impedance = self.by_voltage
        return current / (2 * np.sqrt(np.maximum(v2, 1e-9))) + impedance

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

    def cone_gap_mva(self, flows: Flows) -> Array:
        """Return the power that each branch uses up without a current to do it."""
        p, q, i2, v2 = flows
        sending = v2[:, self.topology.from_node] / np.abs(self.admittances.ratio) ** 2
        return np.abs(self.admittances.impedance) * (i2 - (p**2 + q**2) / np.maximum(sending, 1e-9))


def allowed_v2(network: Network) -> Array:
    """Return each node's least and most squared voltage, for the bounds on the welfare."""
    low, high = (np.full(network.held_vm_pu.shape, v2) for v2 in (_LEAST_V2, STAND_IN_MAX_VM_PU**2))
    for band in network.voltage_bands:
        np.maximum.at(low.T, band.node, np.nan_to_num(band.min_vm_pu, posinf=0).T ** 2)
        np.minimum.at(high.T, band.node, band.max_vm_pu.T**2)
    return np.where(np.isnan(network.held_vm_pu), [low, high], network.held_vm_pu**2)


def read_network(reader: Reader, models: Models, ratings_in_mva: bool) -> Network:
    for (table, column), series in reader.profiles.items():
        if changes_admittances(table, column):
            reader.series(table, Column(column), series.columns)
    admittances, setting_of_step = models.by_step(reader.profiles, reader.horizon.steps)
    topology, tree = models.layout
    shape = (reader.horizon.steps, topology.node_count)

    held_vm = np.full(shape, np.nan)
    xwards = topology.xward_nodes[topology.xward_nodes >= 0]
    held_vm[:, xwards] = reader.series("xward", Column("vm_pu"), xwards.index)

    root_angle = np.zeros(shape)
    sources = reader.net.ext_grid[in_service(reader.net.ext_grid)]
    nodes = topology.node_of_bus.loc[sources["bus"]].to_numpy()
    if reader.net.user_pf_options.get("calculate_voltage_angles", True):
        degrees = reader.series("ext_grid", Column("va_degree"), sources.index[nodes >= 0])
        root_angle[:, nodes[nodes >= 0]] = np.radians(degrees)
    return Network(
        reader.steps,
        topology,
        tree,
        admittances,
        setting_of_step,
        held_vm,
        root_angle,
        np.broadcast_to(0j, (2, *shape)),
        read_voltage_bands(reader, topology),
        read_ratings(reader, topology, ratings_in_mva),
    )
