"""The switching states' condensed grids, side by side as one."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._optimise.expressions import Expression, Terms
from .._optimise.limits import Limit
from .._types import Array
from .interface import CondensedGrid, GridState, Linearisation, Readings
from .switched_state import Part, SwitchedState


class SwitchedCondensedGrid(CondensedGrid):
    def __init__(self, parts: list[Part], grids: list[CondensedGrid], steps: int) -> None:
        self._parts, self._grids, self._steps = parts, grids, steps
        self._last: list[Linearisation] = []

    def settle(self, x: Array) -> Array:
        return np.sum([grid.settle(x) for grid in self._grids], axis=0)

    @property
    def price_level(self) -> float:
        return float(np.median([grid.price_level for grid in self._grids]))

    def watch_broken_limits(self) -> bool:
        found = [grid.watch_broken_limits() for grid in self._grids]
        return any(found)

    def linearise(self, is_free: Array) -> Linearisation:
        self._last = []
        for grid in self._grids:  # each one's variables follow those before
            self._last.append(grid.linearise(is_free))
            is_free = np.append(is_free, np.zeros(len(self._last[-1].typical), bool))
        joined: list[Any] = [_joined(list(own)) for own in zip(*self._last, strict=True)]
        return Linearisation(*joined)

    def accept(self, multipliers: Array, x: Array) -> None:
        counts = [len(own.of_balances) for own in self._last]
        counts += [len(own.of_limits) for own in self._last]
        pieces = np.split(multipliers, np.cumsum(counts)[:-1])
        for number, grid in enumerate(self._grids):
            grid.accept(np.append(*pieces[number :: len(self._grids)]), x)

    def mismatch(self) -> float:
        return max(grid.mismatch() for grid in self._grids)

    def move_to(self, grid: Any) -> None:
        for own, moved in zip(self._grids, grid.grids, strict=True):
            own.move_to(moved)

    def readings(self) -> Readings:
        each = zip(self._parts, (grid.readings() for grid in self._grids), strict=True)
        own = [readings._replace(step=part.steps[readings.step]) for part, readings in each]
        return Readings(*map(np.concatenate, zip(*own, strict=True)))

    def slopes(self, rows: Array) -> Expression:
        found, first = Expression(np.zeros(len(rows))), 0
        for grid in self._grids:
            count = len(grid.readings().value)
            own = np.flatnonzero((first <= rows) & (rows < first + count))
            found += grid.slopes(rows[own] - first).moved(own, found.shape)
            first += count
        return found

    def memory(self) -> Any:
        return [grid.memory() for grid in self._grids]

    def recall(self, memory: Any) -> None:
        for grid, own in zip(self._grids, memory, strict=True):
            grid.recall(own)

    def state(self) -> GridState:
        return SwitchedState.of(self._parts, [grid.state() for grid in self._grids], self._steps)

    def limits(self) -> Iterator[tuple[Limit, Array, Array]]:
        for grid in self._grids:
            yield from grid.limits()

    def relaxation_is_exact(self) -> Array:
        is_exact = np.ones(self._steps, bool)
        for part, grid in zip(self._parts, self._grids, strict=True):
            is_exact[part.steps] = grid.relaxation_is_exact()
        return is_exact


def _joined(parts: list[Any]) -> Any:
    """Put flat arrays, lists or expressions one after another."""
    if isinstance(parts[0], list):
        return [member for part in parts for member in part]
    if not isinstance(parts[0], Expression):
        return np.concatenate(parts)
    firsts = np.cumsum([0, *(own.constant.size for own in parts)])
    terms = (
        own.terms._replace(row=own.terms.row + at) for own, at in zip(parts, firsts, strict=False)
    )
    return Expression(np.concatenate([own.constant.ravel() for own in parts]), Terms.join(*terms))
