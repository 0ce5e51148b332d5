"""The linear program of the helpers' own constraints, to which the grid's limits come as cuts."""

from contextlib import suppress

import numpy as np
from scipy import sparse

from .._optimise.solvers.programs import Infeasible
from .._optimise.solvers.simplex import Simplex
from .._types import Array
from .users import Users

# The costs of a typical size, of as much effort at every step, and of a limit broken by its size
_SIZE, _EFFORT, _BROKEN = -1e3, 1.0, 1e7
_ZERO, _RATING = 1e-6, 1e-3  # of a variable's size, and of a squared rating
_NO_GAIN = 1e-4  # of the objective
_MOST_SOLVES = 40


class Program:
    """Maximises the size. Among equals, the `free` variables stay nearest to `usual`.

    The others keep their value in `usual`. The LP's variables are the free ones as shares of their
    typical sizes, their distances above and below `usual`, and one slack for all cuts.
    """

    def __init__(self, users: Users, free: Array, usual: Array) -> None:
        self._users, compiled = users, users.compiled
        free = free & (users.ranges[0] < users.ranges[1])
        self._free, self._place = np.flatnonzero(free), np.cumsum(free) - 1
        self._fixed, self._typical = (
            np.where(free, 0.0, usual.clip(*users.ranges)),
            compiled.typical,
        )
        size, moved = self._typical[free], np.flatnonzero(users.effort[free])
        count, self._is_free = len(size), free
        pairs = [np.zeros((3, 0))]
        for pair in (pair for block in users.model.own_blocks.values() for pair in block.own_pairs):
            cells = np.broadcast_arrays(pair.forward.columns, pair.backward.columns, pair.where)
            pairs.append(np.array(cells)[:, cells[2] & free[cells[0]] & free[cells[1]]])
        self._flows = self._place[np.hstack(pairs)[:2].astype(int)]  # charging and discharging
        per_mw = _EFFORT * size / users.typical_mw / len(users.shifts)
        effort = (users.effort[free] * per_mw)[moved]
        cost = np.concatenate([np.zeros(count), effort, effort, [_BROKEN]])
        cost[self._flows] = per_mw[self._flows] / 2  # or burning energy would be the least effort
        cost[self._place[users.size]] = _SIZE
        self._width, self._bounds = len(cost), users.ranges[:, free] / size
        more = np.zeros(len(cost) - count)
        self._lp = Simplex(cost, *np.hstack([self._bounds, [more, more + np.inf]]))

        rows = compiled.rows
        kept = rows.is_linear & ~compiled.is_single & (abs(rows.linear) @ free > 0)
        self._add(rows.linear[kept], rows.lower[kept], rows.upper[kept])
        unit = sparse.eye_array(len(moved))
        parts = [sparse.eye_array(count, format="csr")[moved], -unit, unit]
        distances = sparse.hstack([*parts, sparse.csr_array((len(moved), 1))], "csr")
        self._lp.add_rows(distances, *[(usual[free] / size)[moved]] * 2)
        self._is_rating = ~rows.is_linear & (abs(rows.jacobian(np.ones(len(free)))) @ free > 0)

        self._integers = self._place[users.integers[free[users.integers]]]
        self._usual_integers = usual[self._free[self._integers]]
        self._is_closed = np.zeros(self._flows.shape, bool)
        self._has_run = self._is_closed[0].copy()
        self.cuts, self._freed = np.zeros(0, int), np.zeros(0, int)  # their rows in the LP

    def add_cuts(self, gradients: sparse.csr_array, upper: Array) -> None:
        """Require gradients x <= upper, or else pay for the slack."""
        rows = self._add(gradients, np.full(len(upper), -np.inf), upper, True)
        self.cuts = np.append(self.cuts, rows)

    def drop_cuts(self, dropped: Array) -> None:
        self._lp.free_rows(self.cuts[dropped])
        self.cuts, self._freed = self.cuts[~dropped], np.append(self._freed, self.cuts[dropped])

    def bound(self, columns: Array, lower: Array, upper: Array) -> None:
        """Keep these variables in a range, as far as their own ranges allow."""
        kept = self._is_free[columns]
        at, ends = self._place[columns[kept]], np.array([lower, upper]) / self._typical[columns]
        self._lp.set_bounds(at, *ends[:, kept].clip(*self._bounds[:, at]))

    def worth(self, size_mw: float) -> float:
        """Return what so much size counts in the objective, and so in the multipliers."""
        return -_SIZE * size_mw / self._users.typical_mw

    def solve(self) -> tuple[Array, Array, float]:
        """Return x, each cut's multiplier, and by how much the cuts are broken."""
        lp, at = self._lp, self._integers
        lp.set_bounds(at, *self._bounds[:, at])
        relaxed = self._solve_with_directions()
        if (np.abs(lp.x[at] - lp.x[at].round()) > _ZERO).any():
            self._round(relaxed)
            self._solve_with_directions()
        found = self._x(), np.abs(lp.multipliers[self.cuts]), float(lp.x[-1])
        self._freed.sort()
        lp.delete_rows(self._freed)
        self.cuts, self._freed = self.cuts - np.searchsorted(self._freed, self.cuts), self.cuts[:0]
        return found

    def _round(self, relaxed_cost: float) -> None:
        """Fix the integers: away from the usual ones, and then back wherever that pays.

        Branch and bound is far slower, and takes over only where this breaks a constraint.
        """
        lp, at, usual = self._lp, self._integers, self._usual_integers
        moves, broken = lp.x[at] - usual, lp.x[-1]
        best = trial = usual + np.sign(moves) * np.ceil(np.abs(moves) - _ZERO)
        other, least = usual + np.sign(moves) * np.floor(np.abs(moves) + _ZERO), np.inf
        with suppress(Infeasible):
            while least == np.inf or (trial != best).any():
                lp.set_bounds(at, trial, trial)
                if (cost := lp.solve()) >= least:
                    break
                best, least, keeps_cuts = trial, cost, lp.x[-1] <= broken + _ZERO
                gain = lp.reduced_costs[at] * (best - other)
                trial = np.where(
                    gain > max(_NO_GAIN * abs(relaxed_cost), gain.max() / 10), other, best
                )
        if least == np.inf or not keeps_cuts:
            lp.set_bounds(at, *self._bounds[:, at])
            best = lp.best_integers(at)
        lp.set_bounds(at, best, best)

    def _solve_with_directions(self) -> float:
        """Let no store charge and discharge at once, and no inverter exceed its rating.

        Where a store does both, the lesser flow is closed. Where it then rests and the closed flow
        would pay, the two change places, as long as that gains anything. A store keeps its
        direction for the next program only where it ran.
        """
        lp, closed, last = self._lp, self._is_closed, np.inf
        self._close(closed & self._has_run)
        for _ in range(_MOST_SOLVES):
            try:
                cost = lp.solve()
            except Infeasible:
                if not closed.any():
                    raise
                self._close(np.zeros_like(closed))
                continue
            flows = lp.x[self._flows]
            overlaps, exceeds = flows.min(axis=0) > _ZERO, self._cut_ratings()
            if overlaps.any():
                mw = flows * self._typical[self._free[self._flows]]
                self._close(closed | (overlaps & np.array([mw[0] < mw[1], mw[0] >= mw[1]])))
            elif not exceeds:
                self._has_run = flows.max(axis=0) > _ZERO
                if not closed.any() or cost > last - _NO_GAIN * abs(cost):
                    return cost
                pays = closed & (lp.reduced_costs[self._flows] < -_ZERO)
                if not (turns := pays.any(axis=0) & ~self._has_run).any():
                    return cost
                self._close(closed ^ turns)
                last = cost
        raise Infeasible("the stores find no directions")

    def _close(self, closed: Array) -> None:
        changed = closed != self._is_closed
        at, self._is_closed[:] = self._flows[changed], closed
        lower, upper = self._bounds[:, at]
        self._lp.set_bounds(at, lower, np.where(closed[changed], lower, upper))

    def _cut_ratings(self) -> bool:
        """Add the tangents of the ratings that are exceeded. They lie a little inside."""
        if not self._is_rating.any():
            return False
        rows, x = self._users.compiled.rows, self._x()
        squared = rows.values(x)
        at = np.flatnonzero(self._is_rating & (squared > rows.upper * (1 + _RATING)))
        upper = 2 * np.sqrt(rows.upper[at] * (1 - 3 * _RATING) * squared[at])
        self._add(rows.jacobian(x)[at], np.full(len(at), -np.inf), upper)
        return bool(len(at))

    def _x(self) -> Array:
        x = self._fixed.copy()
        x[self._free] = self._lp.x[: len(self._free)] * self._typical[self._free]
        return x

    def _add(self, rows: sparse.csr_array, low: Array, high: Array, soft: bool = False) -> Array:
        entries, offset, count = rows.tocoo(), rows @ self._fixed, len(low)
        kept = self._is_free[entries.col]
        row, column = entries.row[kept], entries.col[kept]
        data, size = (
            entries.data[kept] * self._typical[column],
            np.full(count, 1.0 if soft else 1e-30),
        )
        if not soft:
            np.maximum.at(size, row, np.abs(data))
        slacks = np.arange(count * soft)
        places = (
            np.append(row, slacks),
            np.append(self._place[column], 0 * slacks + self._width - 1),
        )
        data = np.append(data / size[row], -np.ones(len(slacks)))
        matrix = sparse.csr_array((data, places), (count, self._width))
        return self._lp.add_rows(matrix, (low - offset) / size, (high - offset) / size)
