"""pandapower's control loop for tap controllers, on the power flows of a given dispatch."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._grid.nodal.flow import PowerFlow
from .._grid.nodal.network import NodalNetwork
from .._grid.nodal.point import OperatingPoint
from .._market.market import Market
from .._market.taps import Positions
from .._optimise.expressions import add_at
from .._optimise.solvers.deadline import Deadline
from .._participants.base import Schedule
from .._types import Array

_FINEST_TOLERANCE, _ACCURACY = 1e-5, 1e-9  # pu, of a controller and of a power flow
_MOST_ITERATIONS = 200
_MOST_AHEAD = 8  # control steps that get their power flows on a prediction
# Positions by which a power flow may be off: at least, and as a share of the move that follows
_NEAR, _NEAR_SHARE = 2e-4, 0.02


class Injections(NamedTuple):
    """A dispatch as the power flow takes it: MVA drawn by node, and the free sources' voltages."""

    taken: Array
    source_vm_pu: Array

    @classmethod
    def of(cls, market: Market, schedules: list[Schedule], vm_pu: Array | float) -> "Injections":
        """`vm_pu` is by step and node of the market."""
        drawn, network = market.demand_mva, _network(market)
        for schedule in schedules:
            add_at(drawn, schedule.participants.node, schedule.withdrawal_mva)
        free = abs(network.terminals[network.sources[np.isnan(network.source_vm_pu)]])
        voltages = np.broadcast_to(vm_pu, drawn.shape).ravel()
        return cls(network.terminals @ drawn.ravel(), free @ voltages / free.sum(axis=1))

    def set_sources(self, network: NodalNetwork, voltages: Array) -> None:
        free = network.sources[np.isnan(network.source_vm_pu)]
        voltages[free] *= self.source_vm_pu / np.abs(voltages[free])


class Reaction(NamedTuple):
    """Where the controllers leave their taps, and the names of those that never come to rest."""

    positions: Positions
    hunting: list[str]


class ControlLoop:
    """Each step is one call of pandapower's run_control, level after level.

    All controllers of a level read one power flow, and then move, until none does:

        discrete:    n += sign(slope) if V < lower, and n -= sign(slope) if V > upper
        continuous:  n += (V_set - V) / (slope ratio), unless |1 - V_set / V| < tol

    A step starts where the last one ended, but one power flow solves all steps. So the day is
    replayed on predicted voltages, and the positions that it visits get their power flows, until
    a replay needs no prediction.
    """

    def __init__(self, market: Market, injections: Injections, deadline: Deadline) -> None:
        self._market, self._injections, self._deadline = market, injections, deadline
        self._controllers = controllers = market.taps.controllers

        def gathered(field: str) -> Array:
            return np.array([getattr(controller, field) for controller in controllers]).T

        self._node, self._slope, self._ratio = map(gathered, ("node", "slope", "ratio"))
        self._band, self._ends, self._start = map(gathered, ("band", "ends", "start"))
        self._is_continuous, self._is_active = map(gathered, ("is_continuous", "is_active"))
        self._names, self._owner = np.unique(gathered("name"), return_inverse=True)
        self._tolerance = gathered("tolerance").clip(_FINEST_TOLERANCE)
        levels = sorted({level for controller in controllers for level in controller.levels})
        self._levels = np.array([[level in c.levels for c in controllers] for level in levels])
        self._present = np.array([market.taps.positions[c.changer] for c in controllers]).T
        # Both are power flows x steps x controllers.
        self._positions = self._vm_pu = np.zeros((0, *self._present.shape))
        self._solve(self._present)

    def from_the_start(self) -> Reaction:
        """Go through the horizon from the positions in the net.

        Where the dispatch answers the taps, a continuous controller aims at its very set-point,
        since its dead band would make the two jump about each other.
        """
        least, most = self._market.injection_bounds().ranges[0]
        is_flexible = (least < most).any()
        return self._react(True, self._tolerance.clip(max=_FINEST_TOLERANCE if is_flexible else 1))

    def from_the_present(self) -> Reaction:
        """Start each step at the market's positions, which then stay if they keep the bands."""
        return self._react(False, self._tolerance + _FINEST_TOLERANCE)

    def _react(self, carries_over: bool, tolerance: Array) -> Reaction:
        while True:
            final, is_hunting = self._present.copy(), np.zeros(len(self._node), bool)
            unsolved: list[list[Array]] = []
            for step in range(len(final)):
                if carries_over:
                    final[step] = final[step - 1] if step else self._start
                unsolved.append([])
                for acts in self._levels & self._is_active[step]:
                    move = partial(self._move, step, acts, tolerance, unsolved[step])
                    final[step], still_moves = _until_at_rest(move, final[step])
                    is_hunting |= still_moves
            if not any(unsolved):
                changers = (controller.changer for controller in self._controllers)
                hunting = self._names[np.unique(self._owner[is_hunting])].tolist()
                return Reaction(dict(zip(changers, final.T, strict=True)), hunting)
            for turn in range(max(map(len, unsolved))):
                wanted = zip(unsolved, self._present, strict=True)
                self._solve(np.array([(path[turn:] or [rest])[0] for path, rest in wanted]))

    def _move(
        self, step: int, acts: Array, tolerance: Array, unsolved: list[Array], positions: Array
    ) -> Array:
        """Return the positions after one control step; list these if they need a power flow."""
        distances = np.abs(positions - self._positions[:, step]).max(axis=1)
        nearest = distances.argmin()
        offset = positions - self._positions[nearest, step]
        vm_pu = self._vm_pu[nearest, step] * (1 + self._slope) ** offset
        lower, upper = self._band[:, step]
        discrete = np.sign(self._slope) * (1.0 * (vm_pu < lower) - (vm_pu > upper))
        change = np.where(
            self._is_continuous, (lower - vm_pu) / self._slope / self._ratio, discrete
        )
        ends = np.minimum(self._ends[0], positions), np.maximum(self._ends[1], positions)
        wanted = np.where(acts, np.clip(positions + change, *ends), positions)
        is_off = (wanted != positions) & ~(
            self._is_continuous & (np.abs(1 - lower / vm_pu) < tolerance)
        )
        # A controller of several transformers moves them all until the last is content.
        wanted = np.where(np.bincount(self._owner, is_off)[self._owner] > 0, wanted, positions)
        reach = _NEAR_SHARE * min(np.abs(wanted - positions).max(), 1.0)
        if distances[nearest] > max(reach, _NEAR) and len(unsolved) < _MOST_AHEAD:
            unsolved.append(positions.copy())
        return wanted

    def _solve(self, positions: Array) -> None:
        self._deadline.check()
        changers = (controller.changer for controller in self._controllers)
        vm_pu = self._measure(dict(zip(changers, positions.T, strict=True)))[:, self._node]
        self._positions = np.concatenate([self._positions, [positions]])
        self._vm_pu = np.concatenate([self._vm_pu, [vm_pu]])

    def _measure(self, positions: Positions) -> Array:
        market = self._market.with_positions(positions)
        network = _network(market)
        voltages = network.no_load.copy()
        self._injections.set_sources(network, voltages)
        flow = PowerFlow(network, np.flatnonzero(~network.is_source), network.regulators)
        flow.solve_voltages(voltages, self._injections.taken.copy(), _ACCURACY)
        none = 0 * voltages
        point = OperatingPoint(network, voltages, none, 0.0 * network.limits.side, none)
        return market.grid.state_at(point).vm_pu


def _network(market: Market) -> NodalNetwork:
    changes = np.zeros(market.grid.node_count, bool)
    return market.grid.nodal(market.injection_bounds(), changes, True)


def _until_at_rest(move: Callable[[Array], Array], positions: Array) -> tuple[Array, Array]:
    """Return the last positions, and which taps still move if they go round in a circle."""
    visited = set()
    for _ in range(_MOST_ITERATIONS):
        visited.add(positions.tobytes())
        before, positions = positions, move(positions)
        if positions.tobytes() in visited:
            break
    return positions, positions != before
