"""The three-phase grid: the nodal network in the model, and runpp_3ph as the check."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._inputs.tables.cells import working_copy
from ..._inputs.tables.reader import Reader
from ..._optimise.blocks import Block
from ..._optimise.expressions import Expression, add_at
from ..._optimise.solvers.compiler import Solution
from ..._optimise.solvers.deadline import Deadline
from ..._participants.dispatch import Dispatch
from ..._types import Array
from ..ac_check import ACCheck, Replay, verdict
from ..calling import overlaid
from ..connections import Connections
from ..interface import Formulation, GridState, InjectionBounds
from ..models import Models
from ..nodal.building import nodal_network
from ..nodal.point import OperatingPoint
from ..nodal.state import NodalState
from ..redundancy import without_redundant
from ..single import SingleGrid
from ..sizes import estimate_sizes, limits_that_matter
from .rectangular import PHYSICS, RectangularModel
from .runpp_3ph import ThreePhaseFlow
from .tables import add_branch_totals, add_element_tables, source_power


@dataclass(frozen=True)
class _Replay(Replay):
    state: NodalState

    @property
    def nodal_voltages(self) -> Array:
        """pandapower has none at the nodal form's further nodes."""
        return self.state.voltages


class ThreePhaseGrid(SingleGrid):
    physics = PHYSICS

    def __init__(self, reader: Reader, connections: Connections, ratings_in_mva: bool) -> None:
        self._net = net = working_copy(reader.net)
        self._flow = ThreePhaseFlow(net)
        super().__init__(reader, connections, Models(ThreePhaseFlow(net), 3, {}), ratings_in_mva)
        for table in connections.of_rows.keys() - {"ext_grid"}:
            reader.remember(
                table, "phases", net[table].index, self.nodes_of(table, net[table])[None]
            )

    def formulate(
        self,
        block: Block,
        p: Expression,
        q: Expression,
        injections: InjectionBounds,
        form: Formulation,
    ) -> None:
        network, sizes = self.network, estimate_sizes(self.network, injections)
        is_loaded = (p.constant != 0).any(axis=0) | (q.constant != 0).any(axis=0)
        is_loaded[np.append(p.terms.row, q.terms.row) % self.node_count] = True
        is_loaded |= network.by_voltage.any(axis=(0, 1))
        limits = list(limits_that_matter(network, sizes, form.screen))
        limits = without_redundant(network, limits, is_loaded)
        nodal = nodal_network(self.form, limits, sizes, is_loaded)
        block.own_equations = [RectangularModel(block, nodal, p, q, form)]  # hidden from Pyomo

    def add_sensors(self, block: Block, u: Expression, where: Array, nodes: Array) -> None:
        block.own_equations[0].add_sensors(u, where, nodes)

    def start(self, block: Block, near: Replay | None) -> None:
        """The variables start at no load."""

    def read(self, block: Block, solution: Solution, is_hooked: bool) -> GridState:
        return self.state_at(block.own_equations[0].point(solution, self._hours))

    def state_at(self, point: OperatingPoint) -> GridState:
        return NodalState.at(self.form, point)

    def verify(
        self, dispatch: Dispatch, state: GridState, deadline: Deadline
    ) -> tuple[Replay, ACCheck]:
        assert isinstance(state, NodalState)
        network, taken = self.network, np.zeros(self.supplied.shape, complex)
        for schedule in dispatch.all_schedules:
            add_at(taken, schedule.participants.node, schedule.withdrawal_mva)
        for fixed in dispatch.fixed:
            add_at(taken, fixed.node, fixed.withdrawal_mva)
        by_way = taken.reshape(len(taken), -1, self.bus_count)
        on_legs, near = (
            by_way.swapaxes(1, 2) @ self.connections.shares,
            self.form.at_buses(state.voltages),
        )
        grids = dispatch.upstream.participants
        held = {
            ("ext_grid", "vm_pu"): pd.DataFrame(state.vm_pu[:, grids.node], columns=grids.index)
        }
        profiles, scale = overlaid(self._profiles, held), dispatch.power_scale_mva
        found = self._flow.replay(network, profiles, on_legs, near, scale, deadline)
        fed = source_power(network, found.voltages, on_legs)
        add_branch_totals(found, self._net, network)
        add_element_tables(found, self._net, self._profiles, network, dispatch, fed)

        mismatch = fed.sum(axis=2) + taken[:, self.sources]
        errors = {
            "cone_gap_mva": np.zeros(len(taken)),
            "voltage_error_pu": np.abs(found.voltages - near).max(axis=(1, 2)),
            "exchange_error_mw": np.abs(mismatch.real).max(axis=1),
            "reactive_error_mvar": np.abs(mismatch.imag).max(axis=1),
            "loss_error_mw": np.abs(mismatch.real.sum(axis=1)),
        }
        replay = _Replay(found.index, found.tables, found.voltages, state)
        return replay, verdict(errors, network, dispatch, found)

    def facts(self) -> list[Any]:
        network, ends = self.network, self.network.topology
        firsts = np.unique(network.setting_of_step, return_index=True)[1]
        admittances = [vars(lines.at(step)) for step in firsts for lines in network.sequences]
        layout = ends.node_of_bus, ends.from_node, ends.to_node, ends.branch_table
        return [*layout, ends.branch_element, admittances]
