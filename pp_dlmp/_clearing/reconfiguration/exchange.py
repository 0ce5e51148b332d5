"""Branch exchange: the search for the radial state of least estimated cost over some steps."""

from collections.abc import Iterator

import numpy as np

from ..._grid.switching.estimate import Estimator, Flow
from ..._optimise.solvers.deadline import Deadline
from ..._types import Array

Anchor = tuple[Array, Array]
_STEPS_PER_FLOW = 16  # that take about as long as its factorisation
_FEW, _MANY = 3, 40  # exchanges that get a power flow in a quick descent, and in a thorough one
_KICKS_PER_LOOP, _MOST_IN_A_KICK = 12, 5


class BranchExchange:
    """Close an open tie and open another of its loop, for as long as that lowers the cost.

    This is the method of Baran and Wu (IEEE Trans. Power Delivery 4, 1989). Random exchanges then
    lead out of each local optimum. `anchors` has the states before and after these steps, each
    with the cost by row of differing from it. Only `movable` rows change.
    """

    def __init__(
        self,
        estimators: list[Estimator],
        anchors: list[Anchor],
        movable: Array,
        deadline: Deadline,
        most_flows: float,
    ) -> None:
        self._estimators, self._anchors, self._movable = estimators, anchors, movable
        self._deadline, self._costs = deadline, dict[bytes, float]()
        work = sum(1 + len(estimator.steps) / _STEPS_PER_FLOW for estimator in estimators)
        self._most_states = most_flows / work
        self._rests: dict[tuple[bytes, int], Array] = {}
        self._last: tuple[Array | None, list[Flow]] = None, []

    def best(self, count: int) -> list[Array]:
        """Return the cheapest radial states that were met, no two with the same open ties."""
        found: dict[bytes, Array] = {}
        for key in sorted(self._costs, key=self._costs.__getitem__):
            if len(found) == count or self._costs[key] == np.inf:
                break
            state = np.frombuffer(key, bool)
            found.setdefault(self._estimators[0].meshed.conducts(state).tobytes(), state)
        return list(found.values())

    def cost(self, state: Array) -> float:
        if (key := state.tobytes()) not in self._costs:
            self._deadline.check()
            self._costs[key] = sum(flow.cost.sum() for flow in self._flows(state))
            self._costs[key] += self._moving_cost(state)
        return self._costs[key]

    def descend(self, state: Array, is_thorough: bool = True) -> Array:
        passed, breadth = [], _MANY if is_thorough else _FEW
        while (key := (state.tobytes(), breadth)) not in self._rests:
            passed.append(key)
            least = self.cost(state)
            better = (s for s in self._neighbours(state, breadth) if self.cost(s) < least)
            if (found := next(better, None)) is None:
                self._rests[key] = state
            else:
                state = found
        self._rests |= dict.fromkeys(passed, self._rests[key])
        return self._rests[key]

    def explore(self, state: Array) -> Array:
        """Iterated local search with restarts. It is seeded, and so always gives one answer."""
        random, best = np.random.default_rng(0), self.descend(state, False)
        state, loops, idle, stuck = best, len(set(self._exchanges(best)[0])), 0, 0
        while idle < _KICKS_PER_LOOP * loops and len(self._costs) < 0.8 * self._most_states:
            restarts, kicked = stuck >= loops, state
            for _ in range(2 * loops if restarts else random.integers(2, _MOST_IN_A_KICK + 1)):
                closing, opening, *_ = self._exchanges(kicked)
                order = random.permutation(len(closing))
                other = next(self._exchanged(kicked, closing[order], opening[order]), kicked)
                kicked = other if self.cost(other) < np.inf else kicked
            kicked, idle, stuck = self.descend(kicked, False), idle + 1, stuck + 1
            if restarts or self.cost(kicked) < self.cost(state):
                state, stuck = kicked, 0
            if self.cost(state) < self.cost(best):
                best, idle = state, 0
        return min((self.descend(state) for state in self.best(_FEW)), key=self.cost, default=best)

    def _moving_cost(self, state: Array) -> float:
        return sum(float(cost @ (state != anchor)) for anchor, cost in self._anchors)

    def _flows(self, state: Array) -> list[Flow]:
        if self._last[0] is not state:
            self._last = state, [estimator.flow(state) for estimator in self._estimators]
        return self._last[1]

    def _exchanges(self, state: Array) -> tuple[Array, Array, Array, Array]:
        """Return those of the first estimator's grid, with the changes of all that share it."""
        each = zip(self._estimators, self._flows(state), strict=True)
        found = [e.exchanges(f) for e, f in each if e.meshed is self._estimators[0].meshed]
        closing, opening, changes, relieves = zip(
            *(one for one in found if np.array_equal(one[1], found[0][1])), strict=True
        )
        return closing[0], opening[0], np.sum(changes, axis=0), np.any(relieves, axis=0)

    def _exchanged(self, state: Array, closing: Array, opening: Array) -> Iterator[Array]:
        meshed = self._estimators[0].meshed
        for close, tie in zip(closing, opening, strict=True):
            closed = state | (meshed.branch_of_row == close)
            for way in meshed.ways_to_open(closed, tie):
                if self._movable[way != state].all():
                    yield way

    def _neighbours(self, state: Array, breadth: int) -> Iterator[Array]:
        """Yield the most promising first, with more of those that may relieve a broken limit."""
        meshed, (closing, opening, change, relieves) = (
            self._estimators[0].meshed,
            self._exchanges(state),
        )
        # The last place of these sums takes the rows that are no ties.
        flips = sum(cost * np.where(state == anchor, 1, -1) for anchor, cost in self._anchors)
        flips, count = np.where(self._movable, flips, np.inf), len(meshed.topology.to_node) + 1
        to_close, to_open = np.zeros(count), np.full(count, np.inf)
        np.add.at(to_close, meshed.branch_of_row, np.where(state, 0, flips))
        np.minimum.at(to_open, meshed.branch_of_row, flips)
        change = change + to_close[closing] + to_open[opening]
        order = np.argsort(change)[: np.isfinite(change).sum()]
        first = order[:breadth][(change[order[:breadth]] < 0) | (breadth == _MANY)]
        order = np.concatenate([first, order[relieves[order]][: breadth**2]])
        for way in self._exchanged(state, closing[order], opening[order]):
            if len(self._costs) > self._most_states:
                break
            yield way
        if breadth == _MANY:  # an open tie may be better opened at another end
            ties = np.unique(meshed.branch_of_row[meshed.is_tie & ~state])
            yield from self._exchanged(state, ties, ties)
