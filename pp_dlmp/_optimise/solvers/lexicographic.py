"""Minimising several objectives in turn, each among the optima of those before it."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components

from ..._types import Array
from .compiler import Compiled, Solution
from .conic import ConicProgram
from .deadline import Deadline
from .programs import Constraints, Infeasible, NoSolution, Objective, Point
from .silence import without_highs_lines

_NO_WORTH = 1e-8  # of the largest cost: a smaller multiplier is a tie
_OPTIONS = {"primal_feasibility_tolerance": 1e-8, "dual_feasibility_tolerance": 1e-9}
_INFEASIBLE = 2
_ROOM = 1e-6  # of a variable's size, for the rounding in an interior point's value


class Lexicographic:
    """Solves a model, with the multipliers of the objective `priced`, and again after changes.

    By complementary slackness, the optima of an LP are its feasible points that keep each bound
    with a multiplier active. So no weight has to be small enough. Variables with a strictly convex
    cost have one optimal value, and with them held there the rest is an LP.
    """

    def __init__(self, compiled: Compiled, objectives: list[Objective], priced: int) -> None:
        self._compiled, self._objectives, self._priced = compiled, objectives, priced
        rows = compiled.constraints()
        self._rows = _without_products(rows, compiled) if len(rows.products.row) else rows
        self._held = np.union1d(rows.products.left, rows.products.right)
        pattern = abs(rows.linear)
        links = sum((abs(aim.hessian) for aim in objectives), pattern.T @ pattern)
        self._part = connected_components(links, directed=False)[1]
        self._bounds = np.full((2, len(self._part)), np.nan)
        self._point = Point(np.zeros(len(self._part)), np.zeros(len(rows.lower)))

    def solve(self) -> Solution:
        """Solve only the independent parts in which a variable's bounds have changed."""
        now, whole = self._compiled.constraints(), self._rows
        bounds = np.array([now.x_lower, now.x_upper])
        bounds[:, self._held] = whole.x_lower[self._held]
        kept = np.isin(self._part, self._part[(bounds != self._bounds).any(axis=0)])
        x, y = (values.copy() for values in self._point)
        if kept.any():
            used, size = abs(whole.linear) @ kept > 0, self._compiled.typical[kept]
            sides = whole.lower[used], whole.upper[used], *bounds[:, kept]
            rows = Constraints(whole.linear[used][:, kept], whole.products, *sides)
            for number, aim in enumerate(self._objectives):
                part = Objective(aim.linear[kept], aim.hessian[kept][:, kept])
                if part.hessian.count_nonzero():
                    point, rows = _curved_face(rows, part, size)
                else:
                    point, rows = optimal_face(rows, part.linear, size)
                x[kept] = point.x
                if number == self._priced:
                    y[used] = point.multipliers
        self._bounds, self._point = bounds, Point(x, y)
        return self._compiled.load(self._point)


def _without_products(rows: Constraints, compiled: Compiled) -> Constraints:
    """Hold the variables of quadratic rows at one optimum, whose ties then stay unbroken."""
    x = ConicProgram(rows, compiled.typical).solve(compiled.objective, Deadline()).x
    is_held = np.isin(np.arange(len(x)), [rows.products.left, rows.products.right])
    constant, room = rows.values(x) - rows.linear @ x, _ROOM * ~rows.is_linear
    return Constraints(
        rows.linear,
        rows.products.select(rows.products.row < 0),
        rows.lower - constant - room * np.abs(constant),
        rows.upper - constant + room * np.abs(constant),
        *np.where(is_held, x, [rows.x_lower, rows.x_upper]),
    )


def _curved_face(rows: Constraints, objective: Objective, size: Array) -> tuple[Point, Constraints]:
    x, bounds = (
        ConicProgram(rows, size).solve(objective, Deadline()).x,
        [rows.x_lower, rows.x_upper],
    )

    def within(room: float) -> tuple[Point, Constraints]:
        near = np.clip([x - room * size, x + room * size], *bounds)
        low, high = np.where(objective.hessian.diagonal() != 0, near, bounds)
        return optimal_face(replace(rows, x_lower=low, x_upper=high), objective.gradient(x), size)

    try:
        return within(0.0)
    except NoSolution:
        return within(_ROOM)


def optimal_face(rows: Constraints, cost: Array, size: Array) -> tuple[Point, Constraints]:
    """Return an optimal vertex, and the constraints whose feasible points are all the optima."""
    matrix = rows.linear @ sparse.diags_array(size)
    largest = abs(matrix).max(axis=1).toarray().ravel() if len(rows.lower) else np.zeros(0)
    largest = np.where(largest > 0, largest, 1.0)
    matrix = sparse.csr_array(sparse.diags_array(1 / largest) @ matrix)
    lower, upper, equal = rows.lower / largest, rows.upper / largest, rows.lower == rows.upper
    below, above = ~equal & np.isfinite(upper), ~equal & np.isfinite(lower)
    cost_size = np.abs(cost * size).max(initial=0.0) or 1.0
    with without_highs_lines():
        found = linprog(
            cost * size / cost_size,
            sparse.vstack([matrix[below], -matrix[above]]),
            np.append(upper[below], -lower[above]),
            matrix[equal],
            upper[equal],
            np.column_stack([rows.x_lower / size, rows.x_upper / size]),
            options=_OPTIONS,
        )
    if found.status:
        raise (Infeasible if found.status == _INFEASIBLE else NoSolution)(found.message)
    y = np.zeros(len(lower))
    y[equal], y[below] = -found.eqlin.marginals, -found.ineqlin.marginals[: below.sum()]
    y[above] += found.ineqlin.marginals[below.sum() :]
    face = replace(
        rows,
        lower=np.where(y > _NO_WORTH, rows.upper, rows.lower),
        upper=np.where(y < -_NO_WORTH, rows.lower, rows.upper),
        x_lower=np.where(found.upper.marginals < -_NO_WORTH, rows.x_upper, rows.x_lower),
        x_upper=np.where(found.lower.marginals > _NO_WORTH, rows.x_lower, rows.x_upper),
    )
    return Point(found.x * size, y * cost_size / largest), face
