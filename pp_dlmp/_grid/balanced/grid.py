"""The balanced grid: DistFlow in the model, and runpp as the check."""

from typing import Any

import numpy as np

from ..._inputs.tables.reader import Reader
from ..._optimise.blocks import Block
from ..._optimise.expressions import Expression, add_at
from ..._optimise.limits import VOLTAGE
from ..._optimise.solvers.compiler import Solution
from ..._optimise.solvers.deadline import Deadline
from ..._participants.dispatch import Dispatch
from ..._types import Array
from ..ac_check import ACCheck, Replay, verdict
from ..connections import Connections
from ..interface import Formulation, GridState, InjectionBounds
from ..models import Models
from ..network import Flows
from ..nodal.point import OperatingPoint
from ..nodal.state import NodalState
from ..single import SingleGrid
from ..sizes import estimate_sizes
from .cuts import add_secant_cuts
from .distflow import PHYSICS, add_distflow, start_from_voltages
from .limits import add_current_caps, add_limits
from .replay import replay
from .runpp import PowerFlow
from .state import BalancedState


class BalancedGrid(SingleGrid):
    physics = PHYSICS

    def __init__(
        self, reader: Reader, connections: Connections, ratings_in_mva: bool, cache: dict[Any, Any]
    ) -> None:
        self._cache, self._flow = cache, PowerFlow(reader.net)
        models = Models(PowerFlow(reader.net), 1, self._cache)
        super().__init__(reader, connections, models, ratings_in_mva)

    def formulate(
        self,
        block: Block,
        p: Expression,
        q: Expression,
        injections: InjectionBounds,
        form: Formulation,
    ) -> None:
        network, ends = self.network, self.network.topology
        sizes = estimate_sizes(network, injections)
        flows = add_distflow(block, network, p, q, sizes, form)
        add_limits(block, network, flows, sizes, form.screen)
        if not form.exact:
            add_current_caps(block, flows, sizes, injections.price <= 0)
        if form.cuts:
            add_secant_cuts(block, network, flows, injections, sizes)
        # For hooks
        block.node_of_bus = self.node_of_bus[self.node_of_bus >= 0].to_dict()
        origins = enumerate(zip(ends.branch_table, ends.branch_element.tolist(), strict=True))
        block.branch_of = {row: branch for branch, row in origins if row[0] != "trafo3w"}

    def add_sensors(self, block: Block, u: Expression, where: Array, nodes: Array) -> None:
        block.require(
            "sensed", block.own_variables["v2"][:, nodes] - 1 == u, where, np.arange(len(nodes))
        )

    def start(self, block: Block, near: Replay | None) -> None:
        flat = np.full(self.network.held_vm_pu.shape, np.nan, complex)
        start_from_voltages(block, self.network, flat if near is None else near.voltages)

    def read(self, block: Block, solution: Solution, is_hooked: bool) -> GridState:
        variables = [block.own_variables[name] for name in Flows._fields]
        rows = {name: row for name, row in block.own_constraints.items() if name not in PHYSICS}
        voltage = [row for row in rows.values() if row.limit and row.limit.kind == VOLTAGE]
        voltage += [rows["sensed"]] if "sensed" in rows else []
        congestion = solution.gradient_of(row for row in rows.values() if row not in voltage)
        if is_hooked:
            congestion += solution.hook_gradient(variables)
        flows, *gradients = (
            Flows(*(values[variable.columns] for variable in variables))
            for values in (
                solution.point.x,
                congestion / self._hours,
                solution.gradient_of(voltage) / self._hours,
            )
        )
        lam_p, lam_q = (solution.multipliers(block.own_constraints[name]) for name in PHYSICS[:2])
        by_part = dict(zip(self.limit_parts, gradients, strict=True))
        return BalancedState.of_flows(self.form, (lam_p + 1j * lam_q) / self._hours, flows, by_part)

    def state_at(self, point: OperatingPoint) -> GridState:
        flows = self.network.flows_at(point.voltages.reshape(self.supplied.shape))
        return BalancedState(**vars(NodalState.at(self.form, point)), flows=flows, point=point)

    def verify(
        self, dispatch: Dispatch, state: GridState, deadline: Deadline
    ) -> tuple[Replay, ACCheck]:
        assert isinstance(state, BalancedState)
        network, given = self.network, (self._flow, self._cache, self._profiles)
        found = replay(network, *given, dispatch, state.vm_pu, deadline)
        mismatch = np.zeros(found.voltages.shape, complex)
        for schedule in dispatch.all_schedules:
            if (group := schedule.participants).sets_voltage:
                p, q = (found.cells(group.table, name, group.index) for name in ("p_mw", "q_mvar"))
                add_at(mismatch, group.node, p - schedule.p_mw + 1j * (q - schedule.q_mvar))
        with np.errstate(invalid="ignore"):
            extra_i2 = state.flows.i2 - network.flows_at(found.voltages).i2
        errors = {
            "cone_gap_mva": np.abs(state.cone_gap_mva()).sum(axis=1),
            "voltage_error_pu": np.abs(np.abs(found.voltages) - state.vm_pu).max(axis=1),
            "exchange_error_mw": np.abs(mismatch.real).max(axis=1),
            "reactive_error_mvar": np.abs(mismatch.imag).max(axis=1),
            "loss_error_mw": np.abs((network.admittances.impedance.real * extra_i2).sum(axis=1)),
        }
        return found, verdict(errors, network, dispatch, found)

    def facts(self) -> list[Any]:
        """pandapower reads the grid's own tables and options, and this is what it made of them."""
        ends, limits = self.network.topology, self.network.limits
        in_mva = [limit.in_mva for limit in limits if limit.side and limit.table != "switch"]
        layout = ends.node_of_bus, ends.from_node, ends.to_node, ends.branch_table
        return [*layout, ends.branch_element, *vars(self.network.admittances).values(), in_mva]
