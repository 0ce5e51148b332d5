"""The largest size at one place: by the secant method alone, or by linear programs with helpers."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._optimise.expressions import NONE
from .._optimise.solvers.programs import NoSolution
from .._types import Array
from .flows import TOLERANCE, Flows, State
from .program import Program

ENDLESS_MW = 1e5
_ACCURACY, _COLLAPSE_ACCURACY, _LP_ACCURACY = 2e-5, 1e-3, 5e-4  # of the size
_MOST_FLOWS, _MOST_PROGRAMS, _FREE_PROGRAMS, _MOST_HALVINGS = 80, 40, 8, 6
_NEAR = 0.3  # of a limit's size


class Found(NamedTuple):
    """A size that a power flow has confirmed, and the row of the limit that stops it, or NONE."""

    size_mw: float
    row: int = NONE
    has_converged: bool = True


def keeps_limits(state: State) -> bool:
    return bool((state.excess <= TOLERANCE).all())


def largest_alone(flows: Flows, base: State, guess_mw: float) -> Found:
    """Go to where the first limit's secant meets its bound, or else bisect the bracket."""
    allowed = base.excess.clip(0) + 1e-9  # a limit may be at its bound already
    low, high, row, size = 0.0, np.inf, NONE, guess_mw
    last, last_size, widths = base, 0.0, [np.inf] * 3
    for _ in range(_MOST_FLOWS):
        x, aim = base.x.copy(), np.nan
        x[flows.users.size] = size
        try:
            state = flows.solve(x, last)
        except NoSolution:
            high, row = size, NONE
        else:
            excess, slope = (
                state.excess - allowed,
                (state.excess - last.excess) / (size - last_size),
            )
            rising = np.flatnonzero(slope * abs(size - last_size) > 1e-9)
            distance = -excess[rising] / slope[rising]
            aim, last, last_size = size + distance.min(initial=np.inf), state, size
            if (excess > 0).any():
                high, row = size, int(excess.argmax())
            else:
                low = size
        if low >= ENDLESS_MW:
            return Found(np.inf)
        accuracy = _COLLAPSE_ACCURACY if row == NONE else _ACCURACY
        if high - low <= accuracy * low or high < 1e-9 * flows.users.typical_mw:
            break
        widths.append(high - low)
        if high == np.inf:
            aim = min(aim, 10 * size) if aim > low else 2 * size
        elif not low <= aim <= high or widths[-1] > widths[-4] / 2:
            aim = (low + high) / 2
        # Just past the aim, so that the bracket closes from its other side too
        size = float(np.clip(aim, low * (1 + _ACCURACY / 2), high * (1 - _ACCURACY / 2)))
    return Found(low, row)


class Helped:
    """Sequential linear programming, in which the limits' tangents collect as cutting planes.

    The limits are not convex, so a cut goes once a power flow shows that it asks too much. The
    search ends at a dispatch that keeps every limit, and at which the binding cuts are true.
    """

    def __init__(self, flows: Flows, program: Program) -> None:
        self._flows, self._program, self._size = flows, program, flows.users.size
        self.last: State | None = None

    def largest(self, start: State, most_mw: float = np.inf) -> Found:
        """Return a size of NaN if no dispatch keeps the limits. `last` is then the nearest."""
        flows, program, state = self._flows, self._program, start
        program.drop_cuts(np.ones(len(program.cuts), bool))
        cuts, upper, rows = sparse.csr_array((0, len(start.x))), np.zeros(0), np.zeros(0, int)
        best, binding, self.last = Found(np.nan, NONE, False), rows, start
        with suppress(NoSolution):
            for count in range(_MOST_PROGRAMS):
                new = self._rows_to_cut(state, binding, -TOLERANCE if count else -_NEAR)
                gradients = flows.gradients(state, new)
                bounds = gradients @ state.x - state.excess[new]
                program.add_cuts(gradients, bounds)
                cuts, upper = sparse.vstack([cuts, gradients], "csr"), np.append(upper, bounds)
                rows = np.append(rows, new)
                reach = min(max(3 * state.x[self._size], 0.1 * flows.users.typical_mw), most_mw)
                program.bound(np.array([self._size]), np.zeros(1), np.array([reach]))
                program.bound(*flows.users.inverters.store_ranges(flows.vm_pu(state.voltages)))
                x, multipliers, broken = program.solve()
                state = self.last = self._towards(x, state)

                size, binding = float(state.x[self._size]), rows[multipliers > 1e-9]
                error = cuts @ state.x - upper - state.excess[rows]
                is_wrong = (error > TOLERANCE / 10) & (count < _FREE_PROGRAMS)
                is_true = multipliers @ (error * is_wrong) <= program.worth(_LP_ACCURACY * size)
                if state.x is x and keeps_limits(state) and self._stores_follow(state):
                    worth = np.bincount(rows, multipliers)
                    row = int(worth.argmax()) if worth.any() else NONE
                    best = best if best.size_mw > size else Found(size, row, False)
                    if size >= min(most_mw, ENDLESS_MW) or (is_true and size < 0.999 * reach):
                        return best._replace(has_converged=True)
                elif broken > TOLERANCE and np.abs(error[multipliers > 1e-9]).max() < broken / 10:
                    return best._replace(has_converged=True)
                program.drop_cuts(is_wrong)
                cuts, upper, rows = cuts[~is_wrong], upper[~is_wrong], rows[~is_wrong]
        return best

    def _rows_to_cut(self, state: State, binding: Array, least: float) -> Array:
        """Return those that were binding, and the worst of each kind at each step."""
        flows, near = self._flows, np.flatnonzero(state.excess > least)
        near = near[np.argsort(-state.excess[near], kind="stable")]
        groups = flows.step[near] * (flows.kind.max(initial=0) + 1) + flows.kind[near]
        rows = np.union1d(near[np.unique(groups, return_index=True)[1]], binding)
        return rows[np.argsort(flows.step[rows], kind="stable")]

    def _towards(self, x: Array, state: State) -> State:
        """Solve the power flow of x, or failing that of a point on the way to it."""
        for _ in range(_MOST_HALVINGS):
            with suppress(NoSolution):
                return self._flows.solve(x, state)
            x = (x + state.x) / 2
        raise NoSolution("no power flow carries the dispatch")

    def _stores_follow(self, state: State) -> bool:
        vm_pu = self._flows.vm_pu(state.voltages)
        columns, least, most = self._flows.users.inverters.store_ranges(vm_pu)
        beyond = np.abs(state.x[columns] - state.x[columns].clip(least, most))
        return bool((beyond <= 1e-3 * self._flows.users.compiled.typical[columns]).all())
