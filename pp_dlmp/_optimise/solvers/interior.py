"""A primal-dual interior-point method for a program that is coupled to a network.

    minimise f(x)  with  rows(x) = 0,  lower <= x <= upper,  F(v) + C x = 0,  g(v) <= e,  e >= 0

Each unit of the slack e costs a penalty, so the network's limits can always be met. The steps are
Mehrotra's (SIAM J. Optim. 2, 1992) with Gondzio's correctors (Comput. Optim. Appl. 6, 1996).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..._types import Array
from .corners import Corners
from .coupled import CoupledNetwork, Linearisation
from .deadline import Deadline
from .kkt import KKTSystem
from .programs import Constraints, Infeasible, NoSolution, Objective
from .weights import estimate_weights

_MOST_ITERATIONS = 150
# After so many iterations without progress, so many tolerances will do.
_STALL_ITERATIONS, _ACCEPTED = 4, 10
_NEAR_PATH = 300  # times mu: the residuals of a point that counts as near the central path
_LEAST_MU = 1e-3  # of the residuals, so that the bounds do not close in before those are small
_CENTRING, _CORRECTORS = (0.01, 0.3), 2  # the least and the most share of mu that a step aims for
_TO_BOUNDARY, _SHORT_STEP = 0.99, 0.3
_SHORTER_SHARE = 0.1  # the share of the variables that may take a shorter step than the others
_DUAL_REGULARISATION, _FIRST_PROXIMAL = 1e-9, 1e-7
_RESTART, _MOST_RESTARTS = 1e-2, 2  # the highest mu to go back to, and how often after short steps
# Along a concave objective, one group of variables after another slides from bound to bound for
# next to no gain. Below this mu, that may go on for so many iterations times variables.
_LATE, _LATE_WORK, _LATE_ITERATIONS = 3e-5, 5e6, (6, 100)
# Then the Hessian is convexified, and a proximal term is added.
_CONVEXIFIED_DUAL_ERROR = 100, 1000  # times the tolerance: what is accepted, at first and at last
_CONVEXIFIED_PROXIMAL = 1e-5, 1e-3  # the dual error below which the term starts, and its weight


class _Step(NamedTuple):
    x: Array
    v: Array
    y: Array
    s: Array
    z: Array


class _Residuals(NamedTuple):
    gradient: Array
    equations: Array
    bounds: Array
    limits: Array
    network: Linearisation


class InteriorPoint:
    """`s` and `z` are the slacks and multipliers of the bounds, of the limits and of e, in turn.

    On the central path s z = mu w. The weight w is the money at stake in each, so that a kilowatt
    is solved as closely as a megawatt, and mu and all residuals are shares.
    """

    def __init__(
        self,
        rows: Constraints,
        objective: Objective,
        network: CoupledNetwork,
        penalty: float,
        deadline: Deadline,
    ) -> None:
        self._rows, self._objective, self._network = rows, objective, network
        self._penalty, self._deadline, self._count = penalty, deadline, len(rows.lower)
        products, crossed = rows.products, sparse.triu(objective.hessian, 1)
        if (products.left != products.right).any() or crossed.nnz:
            raise NoSolution("the model has a product of two variables")
        low, high, equations = rows.x_lower, rows.x_upper, network.equations
        row_jacobian = rows.jacobian(np.ones(len(low)))
        traded = equations.weight / equations.typical @ abs(network.coupling)
        self._x_weight, row_weight = estimate_weights(objective, row_jacobian, traded)
        self._row_weight = np.append(row_weight, equations.weight)
        self._row_size = np.append(np.ones(self._count), equations.typical)
        self._jacobian_x = sparse.vstack([row_jacobian, network.coupling], "csr")
        self._magnitudes = abs(self._jacobian_x)
        links = sparse.block_array([[None, row_jacobian.T != 0], [row_jacobian != 0, None]])
        self._block = csgraph.connected_components(links, directed=False)[1][: len(low)]
        self._late_left = self._late_iterations = np.clip(
            _LATE_WORK / (len(low) + 1) / network.copies**2, *_LATE_ITERATIONS
        )
        self._proximal, self._is_linear = 0.0, bool(rows.is_linear.all())
        self._corners, self._primal_error = Corners(rows.curves), np.inf
        self._kkt: KKTSystem | None = None
        self._residuals: _Residuals | None = None

        inset = np.minimum((high - low) / 2, 1)
        self.x = np.clip(0.0, low + inset, high - inset)
        self._v = np.zeros(len(network.variables.node))
        self._y = np.append(np.zeros(self._count), network.first_multipliers)
        self._set_bounds(np.zeros(len(low), bool))
        self._s = np.maximum(self._bounds @ self.x - self._sides, 0.3)
        self._z, self._mu = self._bound_weight / self._s, 1.0
        self._add_limits(np.full(len(network.limit_weight), 0.5))

    @property
    def multipliers(self) -> Array:
        return self._y[: self._count]

    @property
    def is_convexified(self) -> bool:
        """Whether the late iterations are used up, so that concave directions are not followed."""
        return bool(self._late_left < 0)

    def follow_path(self, mu: float) -> None:
        """Follow the central path down to mu."""
        self._iterate(lambda error: self._mu < mu and error < _NEAR_PATH * mu)

    def solve(self, tolerance: float, mu: float) -> None:
        """Raises Infeasible if there seems to be no solution, and NoSolution if none is found."""
        distances: list[float] = []

        def is_done(error: float) -> bool:
            distances.append(max(self._mu / mu, error / tolerance))
            if not self._corners.is_sharp and mu < _LATE / 100:
                return False
            is_stalled = (
                len(distances) > _STALL_ITERATIONS
                and distances[-1] > distances[-1 - _STALL_ITERATIONS] / 2
            )
            return distances[-1] <= (_ACCEPTED if is_stalled else 1)

        self._iterate(is_done, mu / 10, tolerance)
        if not self._network.is_elastic and self._parts(self._s)[2].max(initial=0) > tolerance:
            raise Infeasible("a limit of the grid cannot be kept")

    def warm_start(self, is_fixed: Array, x: Array, mu: float | None) -> None:
        """Go on from x, with these variables fixed at their lower bound and the others free.

        With `mu`, every pair goes back to the central path at that value. Without, no variable may
        be set free, and the pairs go back only as far as the move to x costs.
        """
        x = np.where(is_fixed, self._rows.x_lower, x)
        moved, self.x, self._residuals = np.abs(x - self.x), x, None
        (s, s_limit, e), (z, z_limit, _) = self._parts(self._s), self._parts(self._z)
        cost = _largest(z * moved[self._bounds.indices] / self._bound_weight)
        if mu is None and cost > 100 * self._mu * (
            _CONVEXIFIED_DUAL_ERROR[0] if self.is_convexified else 1
        ):
            mu = min(cost / 10, _RESTART)
        stays = ~is_fixed[self._bounds.indices]
        self._set_bounds(is_fixed)
        distance, weight = np.maximum(self._bounds @ x - self._sides, 0), self._bound_weight
        if mu is None:
            s, z, root = s[stays], z[stays], np.sqrt(self._mu)
            has_moved = moved[self._bounds.indices] > 1e-9
            s = np.where(has_moved, np.maximum(distance, np.minimum(s, root)), s)
            z = np.where(has_moved & (z < root * weight), self._mu * weight / s, z)
        else:
            gradient = self._objective.gradient(x) + self._y @ self._jacobian_x
            s, z = _centred(distance, np.maximum(self._bounds @ gradient, 0), weight, mu)
            s_limit, z_limit = _centred(s_limit, z_limit, self._network.limit_weight, mu)
            z_limit, self._mu = np.minimum(z_limit, 0.999 * self._penalty), mu
            if mu >= _RESTART:
                self._late_left = self._late_iterations
            e = np.maximum(e, mu * self._network.limit_weight / (self._penalty - z_limit))
        self._s = np.concatenate([s, s_limit, e])
        self._z = np.concatenate([z, z_limit, self._penalty - z_limit])

    def _set_bounds(self, is_fixed: Array) -> None:
        """Write the bounds of the free variables as `_bounds` x >= `_sides`."""
        low, high, self._is_fixed = self._rows.x_lower, self._rows.x_upper, is_fixed
        floored, capped = (np.flatnonzero(np.isfinite(side) & ~is_fixed) for side in (low, high))
        self._sides, columns = np.append(low[floored], -high[capped]), np.append(floored, capped)
        signs = np.repeat([1.0, -1.0], [len(floored), len(capped)])
        places = columns.astype(np.int32), np.arange(len(columns) + 1, dtype=np.int32)
        self._bounds = sparse.csr_array((signs, *places), (len(columns), len(low)))
        self._bound_weight = self._x_weight[columns]

    def _parts(self, values: Array) -> list[Array]:
        first = len(self._sides)
        return np.split(values, [first, (first + len(values)) // 2])

    def _add_limits(self, excess: Array) -> None:
        """Start the slacks and multipliers of newly active limits, with z_limit + z_e = penalty."""
        weight, mu = self._network.limit_weight, self._mu or _RESTART  # 0 if nothing had a bound
        product = mu * weight[len(weight) - len(excess) :]
        s = np.maximum(np.abs(excess), min(np.sqrt(mu), 0.3))
        z = np.minimum(product / s, self._penalty / 2)
        self._s, self._z = (
            np.concatenate([bounds, limits, new, slacks, of_new])
            for (bounds, limits, slacks), new, of_new in (
                (self._parts(self._s), s, product / (self._penalty - z)),
                (self._parts(self._z), z, self._penalty - z),
            )
        )

    def _iterate(
        self, is_done: Callable[[float], bool], least_mu: float = 0.0, tolerance: float = 0.0
    ) -> None:
        """Take Newton steps until `is_done` accepts the error, and re-centre after short ones.

        The proximal term rho w (x - x_k)^2 / 2 adds rho w to the Hessian and leaves the optimum
        where it is (Friedlander and Orban, Math. Prog. Comp. 4, 2012).
        """
        self._proximal, short_steps, restarts = min(self._proximal, 0.1) * self.is_convexified, 0, 0
        for _ in range(_MOST_ITERATIONS):
            self._deadline.check()
            self._residuals = residuals = self._residuals or self._evaluate()
            primal, dual = self._errors(residuals)
            self._primal_error = primal
            if is_done(error := max(primal, dual)):
                return
            self._check_feasibility()
            # Concave losses move the central path, and a point far from it makes no headway.
            mu = min(error / 100, 100 * self._mu, _RESTART)
            if (
                short_steps > 1
                and mu > 2 * self._mu
                and restarts < _MOST_RESTARTS * (not self.is_convexified)
            ):
                self.warm_start(self._is_fixed, self.x, mu)
                short_steps, restarts = 0, restarts + 1
                continue
            # Once the duals have converged, a proximal term stops the drift along a flat optimum.
            below, first = (
                _CONVEXIFIED_PROXIMAL if self.is_convexified else (tolerance, _FIRST_PROXIMAL)
            )
            self._proximal = (
                max(10 * self._proximal, first) if dual < below else self._proximal / 10
            )
            length = self._step(residuals, max(least_mu, min(self._mu, _LEAST_MU * error)))
            self._residuals, short_steps = None, short_steps + 1 if length < _SHORT_STEP else 0
            self._late_left -= self._mu < _LATE
            self._deadline.count_iteration(f"error {max(self._mu, error):.0e}")
        failure = Infeasible if primal > 1e-3 else NoSolution
        raise failure(f"no optimum after {_MOST_ITERATIONS} iterations")

    def _errors(self, residuals: _Residuals) -> tuple[float, float]:
        """Return the largest primal and dual residual, each as a share of its typical size."""
        linearised, size = residuals.network, self._x_weight + np.abs(self._y) @ self._magnitudes
        primal = _largest(residuals.equations / self._row_size, residuals.bounds, residuals.limits)
        dual = _largest(residuals.gradient / size, linearised.gradient / linearised.gradient_size)
        allowed = min(
            _CONVEXIFIED_DUAL_ERROR[0] * 1.3 ** min(-self._late_left, 20),
            _CONVEXIFIED_DUAL_ERROR[1],
        )
        return primal, dual / (allowed if self.is_convexified else 1)

    def _check_feasibility(self) -> None:
        e, z_e = self._parts(self._s)[2], self._parts(self._z)[2]
        is_violated = ((e > 1e-3) & (z_e < 0.1 * self._penalty)).any()
        if (is_violated and not self._network.is_elastic) or self._mu > 1e8:
            raise Infeasible("the multipliers grow without bound")

    def _evaluate(self) -> _Residuals:
        """Update mu, and return the residuals of the KKT conditions but for s z = mu w.

            grad f + A' y - B' z = 0,  rows(x) = 0,  F + C x = 0,  B x - sides = s,  e - g = s_limit

        A is the Jacobian in x, and B that of the bounds. The network gives the gradient in v.
        """
        network, x = self._network, self.x
        rows = self._rows = replace(self._rows, curves=self._corners.round_for(self._mu))
        accuracy = max(0.1 * min(self._mu, 1e-2), 1e-12)
        if len(excess := network.move(self._v, network.coupling @ x, accuracy)):
            self._add_limits(excess)
        (s, s_limit, e), (z, z_limit, _) = self._parts(self._s), self._parts(self._z)
        linearised = network.linearise(
            self._y[self._count :], z_limit, accuracy, self.is_convexified
        )
        exact = e - linearised.limits
        np.copyto(s_limit, exact, where=(exact > s_limit / 2) & (exact < 2 * s_limit))
        if not self._is_linear:
            self._jacobian_x = sparse.vstack([rows.jacobian(x), network.coupling], "csr")
        self._weight = np.concatenate(
            [self._bound_weight, network.limit_weight, network.limit_weight]
        )
        self._mu = self._mean(self._s * self._z)
        gradient = self._objective.gradient(x) + self._y @ self._jacobian_x - z @ self._bounds
        return _Residuals(
            np.where(self._is_fixed, 0.0, gradient),
            np.append(rows.values(x) - rows.lower, linearised.equations),
            self._bounds @ x - self._sides - s,
            exact - s_limit,
            linearised,
        )

    def _mean(self, products: Array) -> float:
        """Return the duality measure mu, the mean of s z / w."""
        return float(np.mean(products / self._weight)) if len(products) else 0.0

    def _factorise(
        self, linearised: Linearisation, of_bounds: Array, limit_curvature: Array
    ) -> KKTSystem:
        """Factorise the KKT system, with G the limits' Jacobian and rho the proximal weight.

        D = Hessian of f + |curvature of the rows| + rho w + z / s of the bounds
        H = Hessian of the network + G' diag(limit_curvature) G
        """
        if self._kkt is None or not self._kkt.fits(linearised.jacobian):
            variables, equations, self._kkt = self._network.variables, self._network.equations, None
            of_v = variables.typical / np.sqrt(variables.weight)
            scale = self._x_weight**-0.5, of_v, np.sqrt(self._row_weight) / self._row_size
            nodes = variables.node, equations.node
            self._kkt = KKTSystem(
                self._jacobian_x, linearised.jacobian, linearised.hessian, scale, nodes
            )
        (row, column, _, factor), count = self._rows.products, len(self.x)
        multipliers = np.maximum(np.abs(self._y[row]), self._mu * self._row_weight[row])
        diagonal = self._objective.hessian.diagonal() + self._proximal * self._x_weight
        diagonal += np.bincount(column, 2 * multipliers * np.abs(factor), count)
        diagonal += self._corners.hessian(self.x, self._y)
        diagonal += np.bincount(self._bounds.indices, of_bounds, count)
        diagonal[self._is_fixed] = np.inf
        of_limits = linearised.limit_jacobian.T @ (
            sparse.diags_array(limit_curvature) @ linearised.limit_jacobian
        )
        jacobian_x = None if self._is_linear else self._jacobian_x
        self._kkt.factorise(
            diagonal, jacobian_x, linearised.jacobian, linearised.hessian, of_limits.tocoo()
        )
        return self._kkt

    def _newton(self, residuals: _Residuals) -> Callable[[Array, bool], _Step]:
        """Return a solver for the step with z ds + s dz = change, which may also end the residuals.

        The slacks and their multipliers are eliminated. A bound then adds z / s to the Hessian, and
        a limit 1 / (s_limit / z_limit + e / z_e + delta), where delta is the dual regularisation.
        Source: Wright, Primal-Dual Interior-Point Methods (1997), chapter 11.
        """
        linearised, s, bounds = residuals.network, self._s, self._bounds
        of_bounds, of_limits, of_e = self._parts(self._z / s)
        regularisation = _DUAL_REGULARISATION / self._network.limit_weight
        limit_curvature, limit_jacobian = (
            1 / (1 / of_limits + 1 / of_e + regularisation),
            linearised.limit_jacobian,
        )
        kkt = self._factorise(linearised, of_bounds, limit_curvature)

        def solve(change: Array, with_residuals: bool) -> _Step:
            at_bounds, at_limits, at_e = self._parts(change / s)
            shortfall = at_limits / of_limits - at_e / of_e
            if with_residuals:
                at_bounds -= of_bounds * residuals.bounds
                shortfall -= residuals.limits
            a, b, c = (
                at_bounds @ bounds,
                -(limit_curvature * shortfall) @ limit_jacobian,
                np.zeros(len(self._y)),
            )
            if with_residuals:
                a, b, c = a - residuals.gradient, b - linearised.gradient, -residuals.equations
            dx, dv, dy = kkt.solve(a, b, c)
            moved, dz = bounds @ dx, limit_curvature * (shortfall + limit_jacobian @ dv)
            distance = moved + residuals.bounds if with_residuals else moved
            ds = np.concatenate([distance, (at_limits - dz) / of_limits, (at_e + dz) / of_e])
            return _Step(dx, dv, dy, ds, np.concatenate([at_bounds - of_bounds * moved, dz, -dz]))

        return solve

    def _step(self, residuals: _Residuals, least_mu: float) -> float:
        """Take a predictor-corrector step, and return the step length of most variables.

            predictor:  z ds + s dz = -s z
            corrector:  z ds + s dz = sigma mu w - s z - alpha ds dz,  sigma = (mu_affine / mu)^3

        On the right, alpha, ds and dz are the predictor's (Mehrotra 1992). Centrality correctors
        then move the products s z to within a factor of 10 of their target (Gondzio 1996).
        """
        solve, s, z, mu = self._newton(residuals), self._s, self._z, self._mu
        products = s * z
        step = solve(-products, True)
        primal, dual = _max_step_length(s, step.s), _max_step_length(z, step.z)
        mu_affine = self._mean((s + primal * step.s) * (z + dual * step.z))
        centring = np.clip((mu_affine / mu) ** 3, *_CENTRING) if mu else 0.0
        target = max(centring * mu, least_mu) * self._weight
        step = solve(target - products - min(primal, dual) * step.s * step.z, True)
        primal, dual = _max_step_length(s, step.s), _max_step_length(z, step.z)
        for _ in range(_CORRECTORS):
            if primal > 0.8:
                break
            trial_lengths = np.minimum(1.5 * np.array([primal, dual]) + 0.2, 1)
            trial = (s + trial_lengths[0] * step.s) * (z + trial_lengths[1] * step.z)
            change = np.maximum(np.clip(trial, 0.1 * target, 10 * target) - trial, -10 * target)
            corrected = _Step(*map(np.add, step, solve(change, False)))
            if (longer := _max_step_length(s, corrected.s)) < 1.01 * primal:
                break
            step, primal, dual = corrected, longer, _max_step_length(z, corrected.z)
        return self._advance(step, target, min(100 * dual, 1.0))

    def _advance(self, step: _Step, target: Array, dual: float) -> float:
        """Move by the fraction-to-boundary rule, s + alpha ds >= (1 - tau) s, block by block.

        The rows join the variables in small blocks, such as one battery's. The common alpha is one
        that nearly all can take, and a block that meets a bound sooner takes a shorter one. A
        multiplier that would turn negative is clipped.
        """
        s, z, columns = self._s, self._z, self._bounds.indices
        overshoot, of_limits, of_e = self._parts(-step.s / s / _TO_BOUNDARY)
        worst, blocking = np.ones(self._block.max(initial=0) + 1), np.flatnonzero(overshoot > 1)
        np.maximum.at(worst, self._block[columns[blocking]], overshoot[blocking])
        worst = worst[self._block]
        usual = np.quantile(worst, 1 - _SHORTER_SHARE) if len(worst) else 1
        length = 1 / max(usual, of_limits.max(initial=1), of_e.max(initial=1))
        reach, arguments = np.ones(len(worst)), self._block[self._rows.curves.column]
        np.minimum.at(reach, arguments, self._corners.reach(self.x, step.x))
        lengths = np.minimum(np.minimum(1 / worst, reach[self._block]), length)
        self._corners.follow(self.x, lengths * step.x, self._primal_error)
        self.x, self._v = self.x + lengths * step.x, self._v + length * step.v
        self._y = self._y + dual * step.y
        self._s = s + np.append(lengths[columns], np.full(len(s) - len(columns), length)) * step.s
        self._z = np.maximum(z + dual * step.z, np.minimum(z, 0.1 * target / self._s))
        _, z_limit, z_e = self._parts(self._z)
        self._z[len(columns) :] *= np.tile(self._penalty / (z_limit + z_e), 2)
        return length


def _largest(*arrays: Array) -> float:
    return max(float(np.abs(values).max(initial=0)) for values in arrays)


def _max_step_length(values: Array, step: Array) -> float:
    """Return the largest alpha <= 1 with values + alpha step >= 0, which is the ratio test."""
    return 1 / max(1.0, -float((step / values).min(initial=0)))


def _centred(s: Array, z: Array, weight: Array, mu: float) -> tuple[Array, Array]:
    """Return the pairs with s z = mu weight that have the same s - z / weight as these."""
    difference = s - z / weight
    larger = (np.abs(difference) + np.sqrt(difference**2 + 4 * mu)) / 2
    s = np.where(difference > 0, larger, mu / larger)
    return s, mu * weight / s
