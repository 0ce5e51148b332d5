"""The balanced grid's side of the grid interface."""

from typing import Any

import numpy as np

from ..._inputs.net.findings import Findings
from ..._inputs.net.reader import Reader
from ..._optimise.blocks import Block
from ..._optimise.expressions import Expression
from ..._optimise.limits import VOLTAGE
from ..._optimise.solvers.compiler import Solution
from ..._optimise.solvers.deadline import Deadline
from ..._participants.base import Participants
from ..._participants.dispatch import Dispatch
from ..._types import Array
from ..ac_check import ACCheck, Replay
from ..interface import CondensedGrid, Formulation, Grid, GridState, Loading
from .comparison import check_against
from .condensed import CondensedBalancedGrid
from .cuts import add_secant_cuts
from .distflow import PHYSICS, add_distflow, start_from_voltages
from .grid_limits import add_current_caps, add_limits, branch_limits, voltage_limits
from .network import Flows, read_network
from .replay import replay
from .reuse import reusable
from .runpp import PowerFlow
from .set_points import hold_voltages, note_free_voltages
from .sizes import estimate_sizes
from .state import BalancedState


class BalancedGrid(Grid):
    physics = PHYSICS

    def __init__(self, reader: Reader, ratings_in_mva: bool) -> None:
        self._flow, self._profiles = PowerFlow(reader.net), reader.profiles
        self._hours = reader.horizon.step_hours
        self._made = reusable(reader.net)
        self._network = read_network(reader, self._flow, self._made, ratings_in_mva)
        ends = self._network.topology
        self.node_of_bus, self.node_count = ends.node_of_bus, ends.node_count
        self.sources = ends.reference_nodes

    def connect(self, groups: list[Participants], price: Array, findings: Findings) -> None:
        hold_voltages(findings, self._network, groups)
        note_free_voltages(findings, self._network, groups, price)

    def capacity_mw(self) -> Array:
        tree = self._network.tree
        path = np.abs(self._network.admittances.impedance[0, tree.branches])
        return 0.1 / np.maximum(tree.sum_downwards(np.zeros(self.node_count), path), 1e-12)

    def through_mva(self, loading: Loading) -> Array:
        return estimate_sizes(self._network, loading).node_mva

    def formulate(
        self, block: Block, p: Expression, q: Expression, loading: Loading, form: Formulation
    ) -> None:
        network, ends = self._network, self._network.topology
        sizes = estimate_sizes(network, loading)
        flows = add_distflow(block, network, p, q, sizes, form)
        add_limits(block, voltage_limits(network, flows))
        add_limits(block, branch_limits(network, flows, sizes, form.screen))
        if not form.exact:
            add_current_caps(block, flows, sizes, loading.price <= 0)
        if form.cuts:
            add_secant_cuts(block, network, flows, loading, sizes)
        # For hooks
        block.node_of_bus = self.node_of_bus[self.node_of_bus >= 0].to_dict()
        origins = zip(ends.branch_table, ends.branch_element.tolist(), strict=True)
        block.branch_of = {own: branch for branch, own in enumerate(origins) if own[0] != "trafo3w"}

    def condense(
        self, block: Block, p: Expression, q: Expression, loading: Loading, limits_give: bool
    ) -> CondensedGrid:
        sizes = estimate_sizes(self._network, loading)
        return CondensedBalancedGrid(
            self._network, block, (p, q), sizes, loading.price, limits_give
        )

    def start(self, block: Block, near: Replay | None) -> None:
        flat = np.full(self._network.held_vm_pu.shape, np.nan, complex)
        start_from_voltages(block, self._network, flat if near is None else near.voltages)

    def read(self, block: Block, solution: Solution, is_hooked: bool) -> GridState:
        variables = [block.own_variables[name] for name in Flows._fields]
        rows = block.own_constraints
        voltage = [own for own in rows.values() if own.limit and own.limit.kind == VOLTAGE]
        others = [own for name, own in rows.items() if name not in PHYSICS and own not in voltage]
        gradients = {"voltage": solution.pull(voltage), "congestion": solution.pull(others)}
        if is_hooked:
            gradients["congestion"] += solution.hooks_pull(variables)
        pulls = {
            name: Flows(*(gradient[own.columns] / self._hours for own in variables))
            for name, gradient in gradients.items()
        }
        flows = Flows(*(solution.point.x[own.columns] for own in variables))
        lam_p, lam_q = (solution.multipliers(rows[name]) / self._hours for name in PHYSICS[:2])
        return BalancedState(lam_p, lam_q, np.sqrt(flows.v2.clip(0)), self._network, flows, pulls)

    def verify(
        self, dispatch: Dispatch, state: GridState, deadline: Deadline
    ) -> tuple[Replay, ACCheck]:
        assert isinstance(state, BalancedState)
        given = self._network, self._flow, self._made, self._profiles
        found = replay(*given, dispatch, state.vm_pu, deadline)
        return found, check_against(self._network, dispatch, state.flows, found)

    def facts(self) -> list[Any]:
        """pandapower reads the grid's own tables and options, and this is what it made of them."""
        ends, in_mva = self._network.topology, [own.in_mva for own in self._network.ratings]
        layout = ends.node_of_bus, ends.from_node, ends.to_node, ends.branch_table
        return [*layout, ends.branch_element, *vars(self._network.admittances).values(), in_mva]
