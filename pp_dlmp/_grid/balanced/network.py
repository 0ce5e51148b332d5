"""The grid as the equations see it: per unit on 1 MVA, so that powers read as MW and Mvar."""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from ..._inputs.net.findings import input_error
from ..._inputs.net.grid_checks import in_service
from ..._inputs.net.profiles import whole_columns, write_step
from ..._inputs.net.reader import Column, Reader
from ..._types import Array
from .internals import Admittances, Topology, read_admittances, read_topology
from .ratings import Rating, VoltageBand, read_ratings, read_voltage_bands
from .runpp import PowerFlow, changes_admittances
from .tree import Tree, span

_MOST_KEPT = 50  # settings that a study remembers


class Flows(NamedTuple):
    """Power into each branch's series impedance, its squared current, and squared node voltages."""

    p: Array
    q: Array
    i2: Array
    v2: Array


@dataclass(frozen=True)
class Network:
    """Arrays are steps x nodes or steps x branches.

    `held_vm_pu` is NaN where the voltage is free. `base_angle` is each node's angle in radians
    with no load. `loop_shift` is what is left of a branch's phase shift against those angles.
    """

    topology: Topology
    tree: Tree
    admittances: Admittances
    held_vm_pu: Array
    base_angle: Array
    loop_shift: Array
    voltage_bands: list[VoltageBand]
    ratings: list[Rating]
    setting_of_step: Array  # steps of one setting have the same admittances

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


def read_network(
    reader: Reader, flow: PowerFlow, made: dict[Any, Any], ratings_in_mva: bool
) -> Network:
    admittances, setting_of_step = _admittances_by_step(reader, flow, made)
    topology, tree = made["layout"]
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
    shift = np.angle(admittances.ratio)
    points_down = topology.to_node[tree.branches] == tree.children
    angle = tree.sum_downwards(root_angle, np.where(points_down, -1, 1) * shift[:, tree.branches])
    left_over = angle[:, topology.from_node] - shift - angle[:, topology.to_node]
    return Network(
        topology,
        tree,
        admittances,
        held_vm,
        angle,
        np.angle(np.exp(1j * left_over)).round(12),
        read_voltage_bands(reader, topology),
        read_ratings(reader, topology, ratings_in_mva),
        setting_of_step,
    )


def _admittances_by_step(
    reader: Reader, flow: PowerFlow, made: dict[Any, Any]
) -> tuple[Admittances, Array]:
    """Ask pandapower once for each distinct setting of taps, shunts and the like."""
    steps = reader.horizon.steps
    varying = {key: series for key, series in reader.profiles.items() if changes_admittances(*key)}
    settings = [
        reader.series(table, Column(column), series.columns)
        for (table, column), series in varying.items()
    ]
    _, firsts, setting_of_step = np.unique(
        np.nan_to_num(np.hstack([np.zeros((steps, 1)), *settings])), True, True, axis=0
    )
    models, columns = [], whole_columns(flow.net, varying)
    for step in firsts:
        key = "model", *((name, values[step].tobytes()) for name, values in columns.items())
        if key in made:
            models.append(made[key])
            continue
        write_step(flow.net, columns, step)
        try:
            flow.run_unloaded()
            models.append(read_admittances(flow.net))
        except Exception as error:  # pandapower refuses a net with all sorts of errors
            problem = f"pandapower cannot build its power flow ({type(error).__name__}: {error})"
            raise input_error("net", "", [], problem, "Mend it until runpp runs") from error
        if "layout" not in made:
            made["layout"] = (topology := read_topology(flow.net)), span(topology)
        if len(made) < _MOST_KEPT:
            made[key] = models[-1]

    def by_step(name: str) -> Array:
        values = np.array([getattr(model, name) for model in models])
        if not np.isfinite(values).all():
            problem = "pandapower finds a branch or shunt value that is no number"
            raise input_error("net", "", [], problem, "Mend it until runpp runs")
        if len(models) == 1:
            return np.broadcast_to(values, (steps, values.shape[1]))
        return values[setting_of_step.ravel()]

    return Admittances(
        *(by_step(field.name) for field in fields(Admittances))
    ), setting_of_step.ravel()
