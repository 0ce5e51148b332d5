"""One interior-point run for all days, which share the sizes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._clearing.condensed import CondensedModel, Optimum
from .._grid.nodal.flow_model import suits_flows
from .._grid.nodal.network import NodalNetwork
from .._grid.nodal.reduced import ReducedNetwork
from .._optimise.curves import CurveTerms
from .._optimise.expressions import Terms
from .._optimise.solvers.directions import Directions
from .._optimise.solvers.interior import InteriorPoint
from .._optimise.solvers.presolve import Presolved
from .._optimise.solvers.programs import Constraints, Infeasible, NoSolution, Objective, Point
from .._types import Array

_TOLERANCE, _LAST_MU = 1e-6, 1e-9
_PENALTY = 1e3  # times the dearest investment
_RESTART = 1e-3


class SizeTerms(NamedTuple):
    """The sizes' cost for a year and their bounds, and their columns in each day's model."""

    cost: Array
    lower: Array
    upper: Array
    columns: list[Array]


class JointOptimum(NamedTuple):
    """Money is for a year. `penalty` is what the limits that break cost in elastic mode."""

    sizes: Array
    cost: float
    penalty: float
    days: list[Optimum]


class JointModel:
    """Minimise cost . r + Σ weight[d] f[d](x[d]), with each day's own rows and grid, and r[d] = r.

    The prices of all days come from this one solve, so a size between its bounds earns its cost.
    """

    def __init__(self, days: list[CondensedModel], weights: Array, sizes: SizeTerms) -> None:
        self._days, self._sizes, self._year = days, sizes, float(weights.mean())
        self._weights = weights = weights / self._year
        self._first = np.cumsum([0, *(len(day.compiled.typical) for day in days)])
        count, pairs = len(sizes.cost), list(zip(days, weights, strict=True))
        # The rows r[d] = r come first, so that the presolve eliminates r[d] by those.
        rows = (len(day.compiled.rows.lower) for day in days)
        self._first_row = np.cumsum([count * len(days), *rows])
        self._typical = np.concatenate([*(day.compiled.typical for day in days), np.ones(count)])
        objectives = [(day.compiled.objective, weight) for day, weight in pairs]
        self._objective = Objective(
            np.concatenate([*(w * f.linear for f, w in objectives), sizes.cost / self._year]),
            sparse.block_diag(
                [*(w * f.hessian for f, w in objectives), _zeros(count, count)], "csr"
            ),
            sum(w * f.constant for f, w in objectives),
        )
        self._taken = sparse.block_diag([*(day.taken for day in days), _zeros(0, count)], "csr")
        networks = [day.network for day in days]
        first_terminal = np.cumsum([0, *(network.terminals.shape[1] for network in networks)])
        first_step = np.cumsum([0, *(network.step.max() + 1 for network in networks)])
        self._network = replace(
            NodalNetwork.joined(networks, sparse.eye_array(first_terminal[-1], format="csr")),
            step=_shifted([network.step for network in networks], first_step),
        )
        self._sensed = (
            _shifted([day.sensed[0] for day in days], first_terminal),
            _shifted([day.sensed[1] for day in days], self._first),
        )
        self._hours = weights * [day.task.market.horizon.step_hours for day in days]
        self._price = float(np.mean([weight * day.usual_price for day, weight in pairs]))
        dearest = _PENALTY * sizes.cost.max(initial=0) / self._year
        self._penalty = max(dearest, *(weight * day.penalty for day, weight in pairs))

    def solve(self) -> JointOptimum:
        """Raises Infeasible or NoSolution if there is no answer."""
        directions = [Directions(day.compiled, day.task.hook is not None) for day in self._days]
        try:
            if suits_flows(self._network):
                return self._run(directions, True)
        except Infeasible:
            raise
        except NoSolution:
            pass
        return self._run(directions, False)

    def _constraints(self) -> Constraints:
        parts, sizes = [day.compiled.constraints() for day in self._days], self._sizes
        count, width = len(sizes.cost), len(self._typical)
        unit = sparse.eye_array(width, format="csr")
        shared = np.tile(np.arange(width - count, width), len(parts))
        links = unit[_shifted(sizes.columns, self._first)] - unit[shared]
        linear = sparse.block_diag([*(part.linear for part in parts), _zeros(0, count)], "csr")
        products, curves = [], []
        for part, row, column in zip(parts, self._first_row, self._first, strict=False):
            at, left, right, factor = part.products
            products.append(Terms(at + row, left + column, right + column, factor))
            moved = {"row": part.curves.row + row, "column": part.curves.column + column}
            curves.append(part.curves._replace(**moved))
        return Constraints(
            sparse.vstack([links, linear], "csr"),
            Terms.join(*products),
            np.concatenate([0.0 * shared, *(part.lower for part in parts)]),
            np.concatenate([0.0 * shared, *(part.upper for part in parts)]),
            np.concatenate([*(part.x_lower for part in parts), sizes.lower]),
            np.concatenate([*(part.x_upper for part in parts), sizes.upper]),
            CurveTerms.join(*(terms for terms in curves if len(terms.row))),
        )

    def _run(self, directions: list[Directions], in_flows: bool) -> JointOptimum:
        days, taken, typical = self._days, self._taken, self._typical
        is_coupled = np.bincount(taken.indices, minlength=len(typical)) > 0
        is_coupled[self._sensed[1]] = True
        start = np.concatenate([*(day.compiled.start() for day in days), self._sizes.lower])
        presolved = Presolved(self._constraints(), self._objective, typical, is_coupled, start)
        demand = np.concatenate([day.demand for day in days]) + taken @ presolved.offset
        prices = [day.first_prices * hours for day, hours in zip(days, self._hours, strict=True)]
        reduced = ReducedNetwork(
            self._network,
            (demand, taken @ presolved.basis),
            (self._sensed[0], presolved.basis[self._sensed[1]]),
            np.concatenate(prices),
            self._price,
            in_flows,
            days[0].is_elastic,
        )
        method = InteriorPoint(
            presolved.constraints,
            presolved.objective,
            reduced,
            self._penalty,
            days[0].task.deadline,
        )
        while True:
            method.solve(_TOLERANCE, _LAST_MU)
            x = presolved.values(method.x)
            gradient = self._objective.gradient(x) + (reduced.prices.conj() @ taken).real
            optimum = self._read(presolved.restore(x, method.multipliers, gradient), reduced)
            if days[0].is_elastic or not sum(of_day.close_overlaps() for of_day in directions):
                break
            bounds, kept = self._constraints(), presolved.kept
            for of_day, first, last in zip(directions, self._first, self._first[1:], strict=False):
                x[first:last] = of_day.netted(x[first:last])
            near, is_held = method.x.copy(), np.zeros(len(method.x), bool)
            near[: len(kept)] = (x / typical)[kept]
            is_held[: len(kept)] = (bounds.x_lower == bounds.x_upper)[kept]
            method.warm_start(is_held, near, _RESTART)
        pairs = zip(optimum.days, directions, strict=True)
        return optimum._replace(
            days=[day._replace(is_unrestricted=not of_day.closed_any) for day, of_day in pairs]
        )

    def _read(self, point: Point, reduced: ReducedNetwork) -> JointOptimum:
        """Load each day's model, with prices and multipliers as if it stood alone."""
        optima, states = [], reduced.point(1.0).split()
        limits = self._network.limits
        excess = limits.excess(reduced.voltages)[limits.side != 0]
        penalty = self._penalty * excess[excess > 10 * _TOLERANCE].sum()
        for n, (day, state) in enumerate(zip(self._days, states, strict=True)):
            x, hours = point.x[self._first[n] : self._first[n + 1]].copy(), self._hours[n]
            x[day.source_v2.columns] = np.abs(state.voltages[day.free_sources]) ** 2
            y = point.multipliers[self._first_row[n] : self._first_row[n + 1]] / self._weights[n]
            names = "prices", "multipliers", "of_curves"
            state = replace(state, **{name: getattr(state, name) / hours for name in names})
            optima.append(Optimum(day.compiled.load(Point(x, y)), state, True))
            for slack in (variable.values() for variable in day.model.own_slacks):
                penalty += self._weights[n] * day.penalty * slack[slack > 10 * _TOLERANCE].sum()
        cost, sizes = self._objective.value(point.x), point.x[self._first[-1] :]
        return JointOptimum(
            sizes, self._year * cost, self._year * penalty * self._days[0].is_elastic, optima
        )


def _zeros(rows: int, columns: int) -> sparse.csr_array:
    return sparse.csr_array((rows, columns))


def _shifted(parts: list[Array], firsts: Array) -> Array:
    return np.concatenate([part + first for part, first in zip(parts, firsts, strict=False)])
