"""A grid whose switches and outages change it from step to step: one grid for each state."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._errors import InfeasibleError
from .._inputs.grid.checks import in_service, source_buses
from .._inputs.series.profiles import Profiles
from .._inputs.tables.findings import Findings
from .._inputs.tables.reader import Reader
from .._optimise.blocks import Block
from .._optimise.expressions import Expression
from .._optimise.solvers.compiler import Solution
from .._optimise.solvers.deadline import Deadline
from .._participants.base import Participants
from .._participants.dispatch import Dispatch
from .._types import Array
from .ac_check import ACCheck, Replay
from .interface import (
    ConstraintValues,
    Formulation,
    Grid,
    GridState,
    InjectionBounds,
    Margins,
    OutcomeFlow,
    StepFlow,
)
from .nodal.network import NodalNetwork
from .nodal.point import OperatingPoint
from .nodal.sensitivities import Exchange, Sensitivities
from .switched_state import Part, SwitchedState


@dataclass(frozen=True)
class _Replays(Replay):
    parts: list[Replay]


@dataclass(frozen=True)
class _SwitchedOutcomes(OutcomeFlow):
    parts: list[Part]
    flows: list[Any]

    def at_step(self, step: int, holds_voltage: Array) -> StepFlow:
        for part, flow, given in self._state_at(step, holds_voltage):
            return partial(_in_one_state, part, flow.at_step(*given))
        return lambda more_mva: ([], np.zeros(more_mva.shape), np.zeros(more_mva.shape))

    def sensitivities(
        self, step: int, holds_voltage: Array, terminals: Array, exchange: Exchange
    ) -> Sensitivities | None:
        for part, flow, given in self._state_at(step, holds_voltage):
            inner = exchange._replace(terminal=part.node[exchange.terminal])
            return flow.sensitivities(*given, part.node[terminals], inner)
        return None

    def _state_at(self, step: int, holds_voltage: Array) -> Iterator[tuple[Part, Any, Any]]:
        """Yield the step's state if it has one, with the step and the marks in its own numbers."""
        for part, flow in zip(self.parts, self.flows, strict=True):
            for place in np.flatnonzero(part.steps == step):
                yield part, flow, (place, part.summed(holds_voltage.astype(int)) > 0)


def _in_one_state(
    part: Part, flow: StepFlow, more_mva: Array
) -> tuple[list[ConstraintValues], Array, Array]:
    constraints, inner_mw, vm_pu = flow(part.summed(more_mva.T).T)
    feeding, more_mw = np.unique(part.feeding), np.zeros(more_mva.shape)
    inner = part.node[feeding]
    more_mw[feeding] = inner_mw[inner] / np.bincount(inner)[inner, None]
    return constraints, more_mw, part.outside(vm_pu.T).T


class SwitchedGrid(Grid):
    """A node is a set of buses that no state parts. A step with no source has no grid at all.

    `busbars` numbers those sets by bus, where the states may yet change.
    """

    def __init__(
        self, reader: Reader, states: Sequence[tuple[Reader, Grid]], busbars: Array | None = None
    ) -> None:
        self._grids, buses = [grid for _, grid in states], reader.net.bus
        self._horizon, self.physics = reader.horizon, self._grids[0].physics
        self.connections, exists = self._grids[0].connections, in_service(buses)
        by_state = np.array([grid.node_of_bus.to_numpy()[exists] for grid in self._grids])
        labels = by_state if busbars is None else busbars[None, exists]
        _, first, node = np.unique(labels, True, True, axis=1)
        inner = by_state[:, first]
        self.node_of_bus = pd.Series(-1, buses.index)
        self.node_of_bus[exists], ways = node.ravel(), np.arange(len(self.connections.ways))
        self.supplied = np.zeros((reader.horizon.steps, len(ways) * inner.shape[1]), bool)
        self._parts, feeding = [], []
        for (state, grid), at in zip(states, inner, strict=True):
            nodes = np.where(at >= 0, ways[:, None] * grid.bus_count + at, -1).ravel()
            fed = self.node_of_bus[source_buses(state.net)].to_numpy()
            feeding.append(ways[-1] * self.bus_count + fed)
            self._parts.append(Part(state.steps, nodes, grid.node_count, feeding[-1]))
            self.supplied[state.steps] = nodes >= 0
        self.sources = np.unique(np.concatenate(feeding))

    @property
    def _each(self) -> list[tuple[Part, Grid]]:
        return list(zip(self._parts, self._grids, strict=True))

    def connect(
        self, groups: list[Participants], price: Array, by_voltage: Array, findings: Findings
    ) -> None:
        for part, grid in self._each:
            connected = [group.at(*part.selection(group)) for group in groups]
            grid.connect(
                connected, price[part.steps], part.summed(by_voltage[:, part.steps]), findings
            )

    def window(self, start: int, stop: int) -> Grid:
        if not self.supplied[start:stop].any():
            raise InfeasibleError(
                f"Nothing feeds the grid from step {start} to step {stop - 1}, so there is no "
                "market to clear."
            )
        cut = copy.copy(self)
        cut._horizon, cut.supplied = self._horizon.part(start, stop), self.supplied[start:stop]
        cut._parts, cut._grids = [], []
        for part, grid in self._each:
            if len(steps := part.steps[(part.steps >= start) & (part.steps < stop)]):
                cut._parts.append(replace(part, steps=steps - start))
                cut._grids.append(grid.window(start, stop))
        return cut

    def with_settings(self, settings: Profiles) -> Grid:
        changed = copy.copy(self)
        changed._grids = [
            grid.with_settings({key: rows.iloc[part.steps] for key, rows in settings.items()})
            for part, grid in self._each
        ]
        return changed

    def with_margins(self, margins: Margins) -> Grid:
        changed = copy.copy(self)
        changed._grids = [
            grid.with_margins({key: rows.iloc[part.steps] for key, rows in margins.items()})
            for part, grid in self._each
        ]
        return changed

    def widened(self, kept: Array) -> Grid:
        changed = copy.copy(self)
        changed._grids = [grid.widened(part.node[kept]) for part, grid in self._each]
        return changed

    def outcome_flow(self, replay: Replay) -> OutcomeFlow:
        assert isinstance(replay, _Replays)
        flows = [
            grid.outcome_flow(part) for grid, part in zip(self._grids, replay.parts, strict=True)
        ]
        return _SwitchedOutcomes(self._parts, flows)

    def nearest_above(self, nodes: Array, branches: set[tuple[str, int]]) -> set[tuple[str, int]]:
        inner = ((part.node[nodes], grid) for part, grid in self._each)
        return {one for at, grid in inner for one in grid.nearest_above(at[at >= 0], branches)}

    def capacity_mw(self) -> Array:
        found = np.max([part.outside(grid.capacity_mw()) for part, grid in self._each], axis=0)
        return np.where(found > 0, found, np.inf)

    def through_mva(self, injections: InjectionBounds) -> Array:
        sizes = [
            part.outside(grid.through_mva(part.injections(injections))) for part, grid in self._each
        ]
        return np.where((found := np.max(sizes, axis=0)) > 0, found, 1.0)

    def formulate(
        self,
        block: Block,
        p: Expression,
        q: Expression,
        injections: InjectionBounds,
        form: Formulation,
    ) -> None:
        for number, (part, grid) in enumerate(self._each):
            inner = block.model().add_block(
                f"{block.local_name}_{number}", len(part.steps), np.arange(part.count)
            )
            inner.own_step_numbers = part.steps
            grid.formulate(inner, part.taken(p), part.taken(q), part.injections(injections), form)

    def add_sensors(self, block: Block, u: Expression, where: Array, nodes: Array) -> None:
        for number, (part, grid) in enumerate(self._each):
            inner = block.model().own_blocks[f"{block.local_name}_{number}"]
            grid.add_sensors(inner, u[part.steps], where[part.steps], part.node[nodes])

    def nodal(self, injections: InjectionBounds, changes: Array, screen: bool) -> NodalNetwork:
        parts = [
            grid.nodal(part.injections(injections), part.summed(changes.astype(int)) > 0, screen)
            for part, grid in self._each
        ]
        terminals = [part.terminals(self._horizon.steps) for part in self._parts]
        return NodalNetwork.joined(parts, sparse.vstack(terminals, "csr"))

    def state_at(self, point: OperatingPoint) -> GridState:
        states = [
            grid.state_at(part) for grid, part in zip(self._grids, point.split(), strict=True)
        ]
        return SwitchedState.of(self._parts, states, self._horizon.steps)

    def start(self, block: Block, near: Replay | None) -> None:
        for number, grid in enumerate(self._grids):
            replay = near.parts[number] if isinstance(near, _Replays) else None
            grid.start(block.model().own_blocks[f"{block.local_name}_{number}"], replay)

    def read(self, block: Block, solution: Solution, is_hooked: bool) -> GridState:
        states = [
            grid.read(block.model().own_blocks[f"{block.local_name}_{number}"], solution, is_hooked)
            for number, grid in enumerate(self._grids)
        ]
        return SwitchedState.of(self._parts, states, self._horizon.steps)

    def verify(
        self, dispatch: Dispatch, state: GridState, deadline: Deadline
    ) -> tuple[Replay, ACCheck]:
        assert isinstance(state, SwitchedState)
        found = [
            grid.verify(part.dispatch(dispatch), inner, deadline)
            for (part, grid), inner in zip(self._each, state.states, strict=True)
        ]
        replays, checks = map(list, zip(*found, strict=True))
        return self._joined_replays(replays), self._joined_checks(checks)

    def _joined_replays(self, replays: list[Any]) -> Replay:
        """Where there is no grid, no power flows and there is no voltage."""
        index, steps = replays[0].index, self._horizon.steps
        tables: dict[str, dict[str, Array]] = {table: {} for table in index}
        for part, replay in zip(self._parts, replays, strict=True):
            for table, columns in replay.tables.items():
                for column, values in columns.items():
                    if column not in tables[table]:
                        dead = np.nan if column.startswith(("vm_", "va_", "unbalance_")) else 0.0
                        tables[table][column] = np.full((steps, values.shape[1]), dead)
                    tables[table][column][part.steps] = values
        return _Replays(index, tables, np.zeros((steps, 0)), replays)

    def _joined_checks(self, checks: list[Any]) -> ACCheck:
        each = list(zip(self._parts, checks, strict=True))
        steps = pd.concat([check.steps.set_axis(part.steps) for part, check in each])
        numbers = np.arange(self._horizon.steps)
        columns = {
            name: cells.reindex(numbers, fill_value=cells.dtype.type(cells.dtype == bool))
            for name, cells in steps.items()
        }
        broken = [
            check.broken_limits.assign(step=part.steps[check.broken_limits["step"]])
            for part, check in each
        ]
        table = pd.DataFrame(columns).set_axis(self._horizon.index)
        return ACCheck(table, pd.concat(broken, ignore_index=True))

    def facts(self) -> list[Any]:
        return [[part.steps, grid.facts()] for part, grid in self._each]
