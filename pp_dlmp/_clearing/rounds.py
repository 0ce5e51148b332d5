"""The condensed engine's rounds: the users' model at the grid's prices, until those stand still.

docs/engines.md describes the method.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .._grid.interface import CondensedGrid, Linearisation
from .._optimise.expressions import NONE, Expression
from .._optimise.solvers.compiler import Compiled, Solution
from .._optimise.solvers.conic import ConicProgram
from .._optimise.solvers.deadline import Deadline
from .._optimise.solvers.directions import Directions
from .._optimise.solvers.programs import Infeasible, NoSolution, Objective, Point, stacked
from .._types import Array
from .damping import Damping

_MOST_ROUNDS = 80
_PRICES_STAND, _FLOWS_MATCH = 1e-6, 1e-7  # shares of the price, and of a limit or the grid's power
_GIVING_STANDS, _FLOWS_PASS = 1e-4, 3e-6  # the same where limits give
_LIMITS_HOLD = 1e-6
_NEARLY, _ROUGH = 1e3, 3e2  # times those: from where overlaps are closed, and for a trial
_PATIENCE, _GOOD_ENOUGH = 30, 10  # rounds after which so many times the tolerances will do
_MOST_HALVINGS, _MOST_DETOURS = 8, 3


class _Answer(NamedTuple):
    """The users' choice, the prices that they saw, and which variables see any.

    `slack` is how far each limit gave, as a share of its size.
    """

    point: Point
    prices: Array
    trades: Array
    slack: Array


class Rounds:
    """`give_price` is that of a grid limit's whole size. With `limits_give` it always applies."""

    def __init__(
        self,
        compiled: Compiled,
        grid: CondensedGrid,
        hours: float,
        deadline: Deadline,
        give_price: float,
        limits_give: bool,
    ) -> None:
        self._compiled, self._grid, self._hours = compiled, grid, hours
        self._deadline, self._give_price, self._limits_give = deadline, give_price, limits_give
        self._directions, self._own = Directions(compiled), compiled.constraints()
        self._x = np.clip(compiled.start(), self._own.x_lower, self._own.x_upper)
        self._prices = grid.settle(self._x)
        grid.watch_broken_limits()
        costs = np.abs(compiled.objective.linear[compiled.objective.linear != 0]) / hours
        self._least_level = 1e-2 * float(np.quantile(costs, 0.25)) if len(costs) else 1.0
        self._damping, self._given, self._detours = Damping(compiled.typical), 0.0, 0

    @property
    def closed_any(self) -> bool:
        return self._directions.closed_any

    def converge(self) -> Solution:
        """Return an optimum with well chosen directions, and leave the grid at it."""
        first = self._stand_still()
        if not self.closed_any or self._limits_give:
            return first
        left = {first: (self._x, self._prices, self._grid.memory())}

        def solve() -> Solution:
            solution = self._stand_still()
            left[solution] = self._x, self._prices, self._grid.memory()
            return solution

        best = self._directions.improve(first, solve)
        self._x, self._prices, memory = left[best]
        self._grid.recall(memory)
        return best

    @property
    def x(self) -> Array:
        return self._x

    def restart(self, x: Array) -> None:
        self._move_towards(x)
        self._grid.watch_broken_limits()

    def roughly(self) -> Solution:
        """Return a point near an optimum, and leave every direction open."""
        try:
            return self._stand_still(_ROUGH)
        finally:
            self._directions.reopen()

    def _stand_still(self, tolerance: float = 1.0) -> Solution:
        self._own, self._detours = self._compiled.constraints(), 0
        self._damping.forget()
        for count in range(_MOST_ROUNDS):
            point, distance = self._go_round()
            if distance > _NEARLY:
                continue
            solution = self._compiled.load(point)
            if self._directions.close_overlaps():
                self._own = self._compiled.constraints()
                self._damping.forget()
            elif distance <= tolerance * (1 if count < _PATIENCE else _GOOD_ENOUGH):
                return solution
        raise NoSolution(f"the prices did not settle in {_MOST_ROUNDS} rounds")

    def _go_round(self) -> tuple[Point, float]:
        """Return the users' answer, and how many times the tolerance it is from a standstill."""
        near, before, is_detour = self._grid.linearise(self._is_free), self._x, False
        try:
            answer = self._solve(near, self._limits_give)
        except Infeasible:
            # Far from the answer, linear rows may contradict each other where the grid would not.
            self._detours += 1
            if self._limits_give or self._detours > _MOST_DETOURS:
                raise
            answer, is_detour = self._solve(near, True), True
        is_whole = self._move_towards(answer.point.x)

        error = np.where(answer.trades, self._prices - answer.prices, 0.0)
        in_prices = np.abs(error / self._price_size).max(initial=0) / _PRICES_STAND
        in_flows = self._grid.mismatch() / _FLOWS_MATCH
        if not self._limits_give:
            in_flows = max(in_flows, answer.slack.max(initial=0) / _LIMITS_HOLD)
        elif (given := answer.slack.sum()) > _GIVING_STANDS:  # then nobody needs the prices
            in_prices = min(in_prices, abs(self._given / given - 1) / _GIVING_STANDS)
            in_flows, self._given = in_flows * _FLOWS_MATCH / _FLOWS_PASS, given
        self._damping.adapt(answer.trades * (self._x - before), error, self._price_size)
        self._damping.steady(in_prices, in_flows)
        has_new_limits = self._grid.watch_broken_limits()
        goes_on = has_new_limits or is_detour or not is_whole
        return answer.point, np.inf if goes_on else max(in_prices, in_flows)

    @property
    def _is_free(self) -> Array:
        return self._own.x_lower < self._own.x_upper

    @property
    def _price_size(self) -> Array:
        return np.maximum(np.abs(self._prices), max(self._grid.price_level, self._least_level))

    def _solve(self, near: Linearisation, limits_give: bool) -> _Answer:
        count, hours = len(self._x), self._hours
        inner = count + len(near.typical)
        slack, slack_cost, least_slack = self._slack(near, inner, limits_give)
        width = inner + len(slack.terms.row)
        zeros = [(rows, 0.0, 0.0) for rows in (*near.equations, *near.balances)]
        rows = stacked([*zeros, (near.limited - slack, near.lower, near.upper)], width)
        rows.x_lower[inner:] = least_slack

        # The linearisation is rough, so the users also pay for what it gets wrong in the prices.
        states, coupling = rows.linear[: inner - count], rows.linear[inner - count :]
        rough = np.append(near.of_balances, near.of_limits) @ coupling
        if inner > count:
            factors = splu(sparse.csc_array(states[:, count:inner]))
            rough -= factors.solve(rough[count:inner], "T") @ states
        trades = self._is_free & (np.bincount(rows.linear.indices, minlength=width)[:count] > 0)
        correction = self._prices - rough[:count]
        damping = trades * self._damping.slopes(self._price_size)

        cost = (hours * near.curvature).sum() + slack_cost.sum()
        objective = Objective.of(cost, width) + self._compiled.objective
        objective = objective.plus(
            np.arange(count), hours * (correction - damping * self._x), hours * damping
        )
        typical = np.concatenate([self._compiled.typical, near.typical, np.ones(width - inner)])
        program = ConicProgram(self._own.followed_by(rows), typical)
        x, multipliers = program.solve(objective, self._deadline)

        own, theirs = np.split(multipliers, [len(self._own.lower)])
        self._grid.accept(theirs[inner - count :] / hours, x)
        seen = (theirs @ rows.linear)[:count] / hours + correction + damping * (x[:count] - self._x)
        return _Answer(Point(x[:count], own), seen, trades, np.abs(slack.value(x) / near.size))

    def _slack(
        self, near: Linearisation, first: int, limits_give: bool
    ) -> tuple[Expression, Expression, float]:
        """Return by how much the limits give, what that costs, and the least of those variables."""
        if limits_give:
            gives = near.side != 0
            give = Expression.of_columns(np.where(gives, first + np.cumsum(gives) - 1, NONE))
            return give * near.side * near.size, self._give_price * give, 0.0
        # A limit that yields as its multiplier moves keeps that from wandering among its twins.
        last, share = near.of_limits, self._damping.yielding
        worth = np.abs(last * near.size).max(initial=0)
        numbers = first + np.arange(len(last)) if share and worth else np.full(len(last), NONE)
        give = Expression.of_columns(numbers)
        slack = share * near.size * give
        return slack, self._hours * (last * slack + share * worth / 2 * give**2), -np.inf

    def _move_towards(self, x: Array) -> bool:
        """Go as far as a power flow exists; say whether that is the whole way."""
        for halvings in range(_MOST_HALVINGS):
            nearer = x + (self._x - x) * (1 - 0.5**halvings)
            try:
                self._prices, self._x = self._grid.settle(nearer), nearer
            except NoSolution:
                continue
            return not halvings
        raise NoSolution("no power flow carries the dispatch")
