"""The search for whole numbers: circuits by cutting planes, and units by branch and bound."""

import heapq
from itertools import count
from math import ceil, floor, prod
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from .._inputs.net.investments import Candidate
from .._optimise.solvers.silence import without_highs_lines
from .._types import Array
from .days import Units
from .sizing import Ranges, Sizing, Trial

_FEW_COMBINATIONS, _MOST_COMBINATIONS, _MOST_BRANCHES = 4, 60, 40
_WHOLE, _GAP = 1e-4, 1e-6  # of a unit, and of the cost


class Found(NamedTuple):
    """`gap` is the money that units which were not tried might save, and may be infinite."""

    best: Trial
    gap: float
    tried: int
    combinations: int


class Search:
    def __init__(self, sizing: Sizing) -> None:
        self._sizing = sizing
        self._known: dict[tuple[object, ...], Trial] = {}

    def _trial(self, circuits: Units, ranges: Ranges) -> Trial:
        key = (*(own for own in circuits.items() if own[1]), *ranges.items())
        if key not in self._known:
            self._known[key] = self._sizing.solve(circuits, ranges)
        return self._known[key]

    def best_of(self, circuits: list[Candidate], sized: list[Candidate]) -> Found:
        """Try the circuits that the trials so far leave the lowest cost, until none can win.

        This is generalised Benders decomposition (Geoffrion, J. Optim. Theory Appl. 10, 1972).
        """
        ranges: Ranges = {own: (0.0, own.max_units) for own in sized}
        combinations = prod(int(own.max_units) + 1 for own in circuits)
        chosen, bound, unproved = dict.fromkeys(circuits, 0.0), -np.inf, np.inf
        trials: list[Trial] = []
        best = Trial(chosen)
        while bound < _to_beat(best) and len(trials) < _MOST_COMBINATIONS:
            trials.append(relaxed := self._trial(chosen, ranges))
            best, left = self._branch(chosen, ranges, best)
            if best.cost == np.inf and relaxed.penalty and relaxed.penalty < best.penalty:
                best = relaxed
            unproved = min(unproved, left)
            if len(trials) == combinations:
                bound = np.inf
            else:
                bound, chosen = _most_promising(circuits, trials, combinations > _FEW_COMBINATIONS)
        least = min(bound, unproved)
        gap = best.cost - least if least < _to_beat(best) else 0.0
        return Found(best, gap, len(trials), combinations)

    def _branch(self, circuits: Units, ranges: Ranges, best: Trial) -> tuple[Trial, float]:
        """Return the best with whole units, and the least cost of the branches that are left.

        It dives by rounding up, which keeps the grid's limits, and then takes the lowest bound.
        """
        order, is_diving = count(), True
        waiting = [(-np.inf, next(order), ranges)]
        for _ in range(_MOST_BRANCHES):
            if not waiting or waiting[0][0] >= _to_beat(best):
                break
            ranges = heapq.heappop(waiting)[2]
            while (trial := self._trial(circuits, ranges)).cost < _to_beat(best):
                off = {c: abs(n - round(n)) for c, n in trial.units.items() if c.whole}
                if not off or off[own := max(off, key=off.__getitem__)] < _WHOLE:
                    best = trial
                    break
                units, (least, most) = trial.units[own], ranges[own]
                down = ranges | {own: (least, float(floor(units)))}
                ranges = ranges | {own: (float(ceil(units)), most)}
                heapq.heappush(waiting, (trial.cost, next(order), down))
                if not is_diving:
                    heapq.heappush(waiting, (trial.cost, next(order), ranges))
                    break
            is_diving = best.cost == np.inf
        return best, waiting[0][0] if waiting else np.inf


def _to_beat(best: Trial) -> float:
    return best.cost - _GAP * abs(best.cost) if best.cost < np.inf else np.inf


def _most_promising(
    circuits: list[Candidate], trials: list[Trial], with_cuts: bool
) -> tuple[float, Units]:
    """Return the least cost that the cuts allow for circuits n not yet tried, and those circuits.

        cost >= cost[k] + (cost_per_year - rents[k]) (n - n[k])     for each feasible trial k
        0 >= penalty[k] - rents[k] (n - n[k])                       for each other

    Each circuit that may be added is a binary variable, and the last variable is the cost.
    """
    owner = np.repeat(np.arange(len(circuits)), [int(own.max_units) for own in circuits])
    rank = np.arange(len(owner)) - np.searchsorted(owner, owner)
    price = np.array([own.cost_per_year for own in circuits])
    scale, origin = price.max() or 1.0, min(trial.cost for trial in trials)
    in_turn = (np.eye(len(owner), k=-1) - np.eye(len(owner)))[rank > 0]
    rows: list[tuple[Array, float, float]] = [(row, 0.0, 0.0) for row in in_turn]
    for trial in trials:
        built = np.array([trial.units.get(own, 0.0) for own in circuits])
        is_built = rank < built[owner]
        rows.append((np.where(is_built, -1.0, 1.0), 0.0, 1.0 - is_built.sum()))
        if not with_cuts or trial.rents is None or np.isnan(trial.rents).any():
            continue
        if trial.penalty:
            relief = np.minimum(trial.rents / trial.penalty, 1e3)
            rows.append((relief[owner], 0.0, 1 + relief @ built))
        else:
            slope = (trial.rents - price) / scale
            rows.append((slope[owner], 1.0, (trial.cost - origin) / scale + slope @ built))
    matrix = np.array([[*row, of_cost] for row, of_cost, _ in rows])
    is_bounded = matrix[:, -1].any()
    cost = np.append(price[owner] / scale * (1e-9 if is_bounded else 1), is_bounded)
    with without_highs_lines():
        found = milp(
            cost,
            constraints=LinearConstraint(matrix, [least for *_, least in rows], np.inf),
            integrality=np.append(np.ones(len(owner)), 0),
            bounds=Bounds([0] * len(owner) + [-np.inf], [1] * len(owner) + [np.inf]),
        )
    if found.x is None:
        return np.inf, {}
    units = np.bincount(owner, found.x[:-1].round()).tolist()
    bound = origin + scale * found.x[-1] if is_bounded else -np.inf
    return bound, dict(zip(circuits, units, strict=True))
