"""What the rest of the package knows of a grid model.

A node is here a place with one price: a bus, or in three phases one way to be connected there.
Arrays are steps x nodes, and powers are in MW and Mvar.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from .._inputs.grid.phases import PHASES
from .._inputs.series.profiles import Profiles
from .._inputs.tables.findings import Findings
from .._optimise.blocks import Block
from .._optimise.expressions import Expression
from .._optimise.solvers.compiler import Solution
from .._optimise.solvers.deadline import Deadline
from .._participants.base import Participants
from .._participants.dispatch import Dispatch
from .._types import Array
from .ac_check import ACCheck, Replay
from .connections import Connections
from .margins import ConstraintValues, Margins
from .nodal.equations import LOWEST_VM_PU
from .nodal.network import NodalNetwork
from .nodal.point import OperatingPoint
from .nodal.sensitivities import Exchange, Sensitivities

LIMIT_PARTS = ("congestion", "voltage", "unbalance")  # of a price
FAILURE_COLUMNS = ["step", "table", "element", "cone_gap_mva", "reason"]


class InjectionBounds(NamedTuple):
    """What the grid's users take at each node: as a rule, and by step at the very most."""

    typical_mva: Array
    most_mva: Array
    ranges: Array  # P and Q, each with its least and its most
    price: Array  # upstream, by step


class Formulation(NamedTuple):
    """The exact equations or their relaxation; `screen` leaves out limits that cannot bind.

    `cuts` tighten the relaxation, for a closer bound on the welfare.
    """

    exact: bool = False
    screen: bool = True
    lowest_vm_pu: float = LOWEST_VM_PU
    highest_vm_pu: float | None = None
    cuts: bool = False


class PriceComponent(NamedTuple):
    """Its prices where P is balanced or a voltage is held, and the limits that add to it."""

    lam_p: Array | float = 0.0
    lam_q: Array | float = 0.0
    limits: str = ""  # one of the grid's `limit_parts`


@dataclass(frozen=True)
class GridState(ABC):
    """A solved grid, with its prices per MWh and Mvarh."""

    lam_p: Array
    lam_q: Array
    vm_pu: Array

    @abstractmethod
    def price_components(self, components: list[PriceComponent]) -> Array:
        """Return lam_p + j lam_q, as components x steps x nodes."""

    def relaxation_gap_mva(self) -> Array:
        """Return by step the power that a relaxation uses up without a current to do it."""
        return 0 * self.lam_p[:, 0]

    def failures(self, dispatch: Dispatch, binding: pd.DataFrame, check: ACCheck) -> pd.DataFrame:
        """Say for each step that failed the check where and why the relaxation fails."""
        return pd.DataFrame(columns=FAILURE_COLUMNS)

    def solves_relaxation(self) -> bool:
        """Say whether the multipliers prove this state an optimum of the cone program."""
        return False


class OutcomeFlow(ABC):
    """The AC power flow of a dispatch whose withdrawals turn out otherwise."""

    @abstractmethod
    def at_step(self, step: int, holds_voltage: Array) -> "StepFlow":
        """`holds_voltage` marks the nodes whose voltage stays as it is in the dispatch."""

    @abstractmethod
    def sensitivities(
        self, step: int, holds_voltage: Array, terminals: Array, exchange: Exchange
    ) -> Sensitivities | None:
        """Return that flow with its derivatives at some nodes, or None if there is no grid."""


# From further withdrawals, nodes x outcomes, to the grid's constraints, the further active power
# that the source at each node then delivers, and the voltages. No power flow gives NaN.
StepFlow = Callable[[Array], tuple[list[ConstraintValues], Array, Array]]


class Grid(ABC):
    """`node_of_bus` is -1 for a bus with no supply. The `sources` are the nodes that balance P."""

    connections: Connections
    node_of_bus: pd.Series
    sources: Array
    supplied: Array  # steps x nodes
    physics: tuple[str, ...]  # the constraints on which the prices rest

    @property
    def node_count(self) -> int:
        return self.supplied.shape[1]

    @property
    def bus_count(self) -> int:
        """Buses that closed switches join count as one."""
        return self.node_count // len(self.connections.ways)

    @property
    def has_relaxation(self) -> bool:
        return self.connections.phases == 1

    @property
    def limit_parts(self) -> tuple[str, ...]:
        return LIMIT_PARTS[: 2 if self.has_relaxation else 3]

    @property
    def phase_nodes(self) -> dict[str, Array]:
        """Each bus's node on each phase, or nothing in a balanced grid."""
        phases = enumerate("" if self.has_relaxation else PHASES, 1)
        return {phase: self.node_of_bus.to_numpy() + way * self.bus_count for way, phase in phases}

    def nodes_of(self, table: str, rows: pd.DataFrame) -> Array:
        """Return the node of each row of a whole table of elements."""
        node = self.node_of_bus.loc[rows["bus"]].to_numpy()
        return self.connections.terminals(table, node, self.bus_count)

    @abstractmethod
    def connect(
        self, groups: list[Participants], price: Array, by_voltage: Array, findings: Findings
    ) -> None:
        """Take the participants' voltage set-points, and note what clashes or is left free.

        `by_voltage` has the parts of the demand that go with the voltage and with its square.
        """

    @abstractmethod
    def window(self, start: int, stop: int) -> "Grid":
        """Return the grid over these steps of the horizon, which then count from 0."""

    @abstractmethod
    def with_settings(self, settings: Profiles) -> "Grid":
        """Return the same grid with these positions of taps and shunts."""

    @abstractmethod
    def with_margins(self, margins: Margins) -> "Grid":
        """Return the grid with its limits tightened by these margins, in place of any others."""

    @abstractmethod
    def widened(self, kept: Array) -> "Grid":
        """Return the grid with far wider limits, but for the voltages at the `kept` nodes."""

    @abstractmethod
    def outcome_flow(self, replay: Replay) -> OutcomeFlow:
        """Return the power flow of outcomes near a dispatch."""

    @abstractmethod
    def nearest_above(self, nodes: Array, branches: set[tuple[str, int]]) -> set[tuple[str, int]]:
        """Return the first of these branches on the way from each node to its source."""

    @abstractmethod
    def capacity_mw(self) -> Array:
        """Return roughly what each node can be fed."""

    @abstractmethod
    def through_mva(self, injections: InjectionBounds) -> Array:
        """Return what typically passes through each node."""

    @abstractmethod
    def formulate(
        self,
        block: Block,
        p: Expression,
        q: Expression,
        injections: InjectionBounds,
        form: Formulation,
    ) -> None:
        """Add the equations and limits of a grid from whose nodes `p` and `q` are taken."""

    @abstractmethod
    def add_sensors(self, block: Block, u: Expression, where: Array, nodes: Array) -> None:
        """Tie each column of u to |V|² - 1 at one of the `nodes` of a formulated grid."""

    @abstractmethod
    def nodal(self, injections: InjectionBounds, changes: Array, screen: bool) -> NodalNetwork:
        """Return the equations and limits over nodes. The power can change at `changes`."""

    @abstractmethod
    def state_at(self, point: OperatingPoint) -> GridState:
        """Read a solution of those."""

    @abstractmethod
    def start(self, block: Block, near: Replay | None) -> None:
        """Start the exact equations at a power flow, or else flat."""

    @abstractmethod
    def read(self, block: Block, solution: Solution, is_hooked: bool) -> GridState:
        """Read the solved equations."""

    @abstractmethod
    def verify(
        self, dispatch: Dispatch, state: GridState, deadline: Deadline
    ) -> tuple[Replay, ACCheck]:
        """Run a dispatch through pandapower's power flow, and compare that with the state."""

    @abstractmethod
    def facts(self) -> list[Any]:
        """Return the arrays by which the study folders of release 0.2 know this grid."""
