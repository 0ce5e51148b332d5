"""The condensed engine: the users' model on the nodal network, in one interior-point run.

docs/method/engines.md describes the method.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._grid.nodal.equations import LOWEST_VM_PU
from .._grid.nodal.flow_model import suits_flows
from .._grid.nodal.network import NodalNetwork
from .._grid.nodal.point import OperatingPoint
from .._grid.nodal.reduced import ReducedNetwork
from .._market.market import Market
from .._market.model import add_grid_users
from .._optimise.blocks import Model
from .._optimise.expressions import NONE
from .._optimise.solvers.compiler import Compiled, Solution
from .._optimise.solvers.directions import Directions
from .._optimise.solvers.interior import InteriorPoint
from .._optimise.solvers.presolve import Presolved
from .._optimise.solvers.programs import Infeasible, NoSolution
from .._types import Array
from .separable import separate_squares
from .softening import Softening, slack_penalty
from .task import Task

_TOLERANCE, _ROUGH = 1e-6, 1e-4
# Values of mu: where directions are chosen, where the run then goes on, and where it seeks overlaps
_CHOOSE_AT, _RESTARTS, _CHECKPOINTS = 2e-3, (1e-2, 3e-3), (3e-5, 3e-7)
_ROUGH_PRICE = 0.03  # of the usual price: the error in those that directions are chosen by
_FEW_CELLS = 1000  # stores times steps, up to which other directions are tried in full
_FEW_VARIABLES = 20_000  # below which a further digit costs next to nothing
_NO_GAIN, _NOTABLE_GAIN = 1e-5, 1e-2  # of the usual price


class Optimum(NamedTuple):
    """It `is_unrestricted` if it stays one when every store may charge and discharge at once."""

    solution: Solution
    point: OperatingPoint
    is_unrestricted: bool


class CondensedModel:
    """The users' Pyomo model, and what it takes from each node: `demand` + `taken` x, in MVA.

    The model also has what the grid itself may choose, which is a source's voltage and a ward's Q.
    """

    tolerance = _TOLERANCE

    def __init__(
        self, task: Task, softening: Softening | None = None, undecided: bool = False
    ) -> None:
        market, self.model, self.task = task.market, Model("market"), task
        self._copies = copies = add_grid_users(self.model, market, True, undecided)
        self.injections, self.is_elastic = copies[0].injections, softening is not None
        rows = np.concatenate([power.terms.row for copy in copies for power in copy[:2]])
        self.changes = (
            np.bincount(rows % market.grid.node_count, minlength=market.grid.node_count) > 0
        )
        self.network = network = self.network_of(market, softening is None)
        is_scheduled = np.arange(len(network.step)) < len(network.step) / len(copies)
        self.first_prices = self.injections.price[network.step] * is_scheduled

        block = self.model.add_block("grid", market.horizon.steps, np.zeros(0, int))
        wards = np.flatnonzero(network.has_free_q)
        self.free_sources = network.sources[np.isnan(network.source_vm_pu)]
        ward_q = block.add_variable("ward_q", network.size_mva[wards], labels=wards, has_time=False)
        self.source_v2 = block.add_variable(
            "v2", labels=self.free_sources, has_time=False, lower=LOWEST_VM_PU**2
        )
        self.source_v2.start_at(np.ones(len(self.free_sources)))
        if task.hook is not None:
            task.hook(self.model)
            separate_squares(self.model, must_be_convex=not undecided)
        for edit in task.edits:
            edit(self.model)
        if softening is not None:
            softening(self.model)
        self.compiled = Compiled(self.model)
        self.penalty = slack_penalty(self.compiled) if softening is None else softening.price

        shape = copies[0].p.constant.size, len(self.compiled.typical)
        self.demand = network.terminals @ np.ravel(
            [p.constant + 1j * q.constant for p, q, *_ in copies]
        )
        taken = [p.terms.split(shape)[0] + 1j * q.terms.split(shape)[0] for p, q, *_ in copies]
        self.taken = network.terminals @ sparse.vstack(taken, "csr")
        self.taken += sparse.csr_array(
            (np.full(len(wards), 1j), (wards, ward_q.columns)), self.taken.shape
        )

    def network_of(self, market: Market, screen: bool) -> NodalNetwork:
        """Return the grid as scheduled, and beside it the grid with each reserve called."""
        network = market.grid.nodal(self.injections, self.changes, screen)
        if (count := len(self._copies)) == 1:
            return network
        terminals = sparse.eye_array(count * network.terminals.shape[1], format="csr")
        return NodalNetwork.joined([network] * count, terminals)

    @cached_property
    def sensed(self) -> tuple[Array, Array]:
        """Return the terminals whose voltage inverters sense, and the columns of those."""
        columns = np.ravel(
            [np.full(p.shape, NONE) if u is None else u.columns for p, _, u, _ in self._copies]
        )
        return np.flatnonzero(columns >= 0), columns[columns >= 0]

    def solve(self, rough: bool = False) -> Optimum:
        """Find an optimum for the variables that are not fixed now, and load it into the model.

        A `rough` one has its cost to about six digits, and leaves every direction open afterwards.
        """
        bounds, start = self.compiled.constraints(), self.compiled.start()
        is_coupled = np.bincount(self.taken.indices, minlength=len(start)) > 0
        is_coupled[self.sensed[1]] = True
        objective, typical = self.compiled.objective, self.compiled.typical
        presolved = Presolved(bounds, objective, typical, is_coupled, start)
        taken = self.taken @ presolved.basis

        def run(in_flows: bool) -> Optimum:
            first = _Run(self, presolved, taken, in_flows)
            try:
                return first.optimum(rough, not self.is_elastic)
            except NoSolution:
                if not first.has_chosen:
                    raise
            # Perhaps no dispatch can follow the directions that were chosen ahead.
            return _Run(self, presolved, taken, in_flows).optimum(rough, False)

        try:
            if suits_flows(self.network):
                return run(True)
        except Infeasible:
            raise
        except NoSolution:
            pass
        return run(False)

    @cached_property
    def usual_price(self) -> float:
        """What a MW usually costs for a step."""
        costs, hours = np.abs(self.compiled.objective.linear), self.task.market.horizon.step_hours
        least = 1e-2 * np.quantile(costs[costs > 0], 0.25) if costs.any() else 1.0
        return float(max(np.abs(self.injections.price).mean() * hours, least))


class _Run:
    """One interior-point run, on whose way the stores' directions are chosen."""

    def __init__(
        self, model: CondensedModel, presolved: Presolved, taken: sparse.csr_array, in_flows: bool
    ) -> None:
        self._model, self._presolved, self._price = model, presolved, model.usual_price
        self._directions = Directions(model.compiled, model.task.hook is not None)
        self.has_chosen = False
        self._hours = model.task.market.horizon.step_hours
        demand = model.demand + model.taken @ presolved.offset
        upstream = model.first_prices * self._hours
        self._reduced = ReducedNetwork(
            model.network,
            (demand, taken),
            (model.sensed[0], presolved.basis[model.sensed[1]]),
            upstream,
            self._price,
            in_flows,
            model.is_elastic,
        )
        self._method = InteriorPoint(
            presolved.constraints,
            presolved.objective,
            self._reduced,
            model.penalty,
            model.task.deadline,
        )

    def optimum(self, rough: bool, chooses_ahead: bool) -> Optimum:
        directions, tolerance = self._directions, _ROUGH if rough else self._model.tolerance
        points: dict[Solution, OperatingPoint] = {}

        def converge() -> Solution:
            solution = self._without_overlaps(tolerance)
            points[solution] = self._reduced.point(self._hours)
            return solution

        def start_again() -> Solution:
            self._hold_closed(_RESTARTS[0])
            return converge()

        try:
            if chooses_ahead:
                self._choose_directions()
            best = converge()
            is_final = not (rough or self._model.is_elastic or self._method.is_convexified)
            if is_final and directions.reopen_needless(best, _NOTABLE_GAIN * self._price):
                best = start_again()
        except NoSolution:
            directions.reopen()
            raise
        if is_final and directions.store_cells <= _FEW_CELLS:
            best = directions.improve(best, start_again)
        is_unrestricted = directions.is_relaxed_optimum(best, _NO_GAIN * self._price)
        if rough:
            directions.reopen()
        return Optimum(best, points[best], is_unrestricted)

    def _choose_directions(self) -> None:
        """Where burning energy pays, choose from rough prices, so that little is solved twice."""
        solutions: list[Solution] = []
        for mu in _RESTARTS if self._directions.store_cells else ():
            self._method.follow_path(_CHOOSE_AT)
            solutions.append(self._solution())
            margin = _ROUGH_PRICE * self._price
            self.has_chosen |= self._directions.close_where_burning_pays(solutions, margin)
            if not self.has_chosen:
                return
            self._hold_closed(mu)

    def _without_overlaps(self, tolerance: float) -> Solution:
        directions, method = self._directions, self._method
        for mu in _CHECKPOINTS if directions.store_cells else ():
            if mu > tolerance / 100:
                method.follow_path(mu)
                margin = (
                    _NOTABLE_GAIN if method.is_convexified else 100 * mu
                ) * self._reduced.price_scale
                if directions.close_where_burning_is_free(self._solution(), margin):
                    self._hold_closed()
        is_closer = self._model.is_elastic or len(method.x) < _FEW_VARIABLES
        while True:
            method.solve(tolerance, tolerance / (1000 if is_closer else 100))
            solution = self._model.compiled.load(self._solution().point)
            if tolerance > _TOLERANCE or not directions.close_overlaps():
                return solution
            self._hold_closed()

    def _solution(self) -> Solution:
        model, reduced, compiled = self._model, self._reduced, self._model.compiled
        x = self._presolved.values(self._method.x)
        x[model.source_v2.columns] = np.abs(reduced.voltages[model.free_sources]) ** 2
        gradient = compiled.objective.gradient(x) + (reduced.prices.conj() @ model.taken).real
        return Solution(compiled, self._presolved.restore(x, self._method.multipliers, gradient))

    def _hold_closed(self, mu: float | None = None) -> None:
        compiled, presolved = self._model.compiled, self._presolved
        bounds, x = compiled.constraints(), self._method.x.copy()
        netted = self._directions.netted(presolved.values(x)) / compiled.typical
        x[: len(presolved.kept)], is_held = netted[presolved.kept], np.zeros(len(x), bool)
        is_held[: len(presolved.kept)] = (bounds.x_lower == bounds.x_upper)[presolved.kept]
        self._method.warm_start(is_held, x, mu)
