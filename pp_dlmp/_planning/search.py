"""The search for whole numbers: circuits by cutting planes, and units by branch and bound."""

import heapq
from itertools import count
from math import ceil, floor, prod
from typing import NamedTuple

import numpy as np

from .._inputs.market.investments import Candidate
from .days import Units
from .master import most_promising, next_to_relieve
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
        key = (*(pair for pair in circuits.items() if pair[1]), *ranges.items())
        if key not in self._known:
            self._known[key] = self._sizing.solve(circuits, ranges)
        return self._known[key]

    def best_of(self, circuits: list[Candidate], sized: list[Candidate]) -> Found:
        """Try the circuits that the trials so far leave the lowest cost, until none can win.

        This is generalised Benders decomposition (Geoffrion, J. Optim. Theory Appl. 10, 1972).
        """
        ranges: Ranges = {candidate: (0.0, candidate.max_units) for candidate in sized}
        combinations = prod(int(circuit.max_units) + 1 for circuit in circuits)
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
            elif best.cost == np.inf and (more := next_to_relieve(chosen, trials)):
                chosen = more
            else:
                existing = np.array(
                    [self._sizing.days[0].parallel(circuit) for circuit in circuits]
                )
                with_cuts = combinations > _FEW_COMBINATIONS
                bound, chosen = most_promising(circuits, existing, trials, with_cuts)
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
                if not off or off[fractional := max(off, key=off.__getitem__)] < _WHOLE:
                    best = trial
                    break
                units, (least, most) = trial.units[fractional], ranges[fractional]
                down = ranges | {fractional: (least, float(floor(units)))}
                ranges = ranges | {fractional: (float(ceil(units)), most)}
                heapq.heappush(waiting, (trial.cost, next(order), down))
                if not is_diving:
                    heapq.heappush(waiting, (trial.cost, next(order), ranges))
                    break
            is_diving = best.cost == np.inf
        return best, waiting[0][0] if waiting else np.inf


def _to_beat(best: Trial) -> float:
    return best.cost - _GAP * abs(best.cost) if best.cost < np.inf else np.inf
