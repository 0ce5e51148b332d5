"""Pairs of flows of which only one may be positive, such as charging and discharging.

The convex model allows both, and uses that to burn energy at negative prices. Wherever it does,
one direction is closed and the model solved again, so that prices stay true duals.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .._types import Array
from .blocks import Model
from .components import Exclusive, Variable

_OVERLAP = 5e-6  # of the variable's typical size
_PATIENCE = 6  # rounds that close only the overlapping cells


class Overlap(NamedTuple):
    """How much flows both ways in each cell, and which way it had better keep."""

    pair: Exclusive
    amount: Array
    goes_ahead: Array


class Directions:
    """The directions closed so far in a model.

    `least` gives the value that a hook holds each cell of a variable up to. Those stay open.
    """

    def __init__(self, model: Model, least: Callable[[Variable], Array] | None = None) -> None:
        self._pairs = [pair for block in model.own_blocks.values() for pair in block.own_pairs]
        self._least = least
        self._closed: list[tuple[Variable, Array]] = []
        self._rounds = 0

    def close_overlaps(self) -> bool:
        """Close a direction wherever the solved model uses both; say if there was any."""
        overlaps = self.overlaps()
        for pair, amount, goes_ahead in overlaps:
            cells = amount > 0 if self._rounds < _PATIENCE else pair.where
            undecided = ~pair.forward.is_fixed() & ~pair.backward.is_fixed()
            for variable, closed in ((pair.forward, ~goes_ahead), (pair.backward, goes_ahead)):
                closed = closed & cells & ~variable.is_fixed() & (undecided | (amount > 0))
                variable.fix(np.where(closed, 0.0, np.nan))
                self._closed.append((variable, closed))
        self._rounds += bool(overlaps)
        return bool(overlaps)

    def reopen(self) -> None:
        for variable, closed in self._closed:
            variable.unfix(closed)
        self._closed, self._rounds = [], 0

    def overlaps(self) -> list[Overlap]:
        found = []
        for pair in (pair for pair in self._pairs if pair.where.any()):
            ahead, back = pair.forward.values(), pair.backward.values()
            noise, both = _OVERLAP * pair.forward.typical, np.minimum(ahead, back)
            amount = np.where(pair.where & (both > noise), both, 0.0)
            if amount.any():
                effect = ahead - pair.weight * back
                # With no net effect either way is feasible, and taking turns still lets it cycle.
                odd_step = np.arange(len(effect))[:, None] % 2 == 1
                goes_ahead = np.where(np.abs(effect) > noise, effect > 0, odd_step)
                found.append(Overlap(pair, amount, self._as_held_up(pair, goes_ahead)))
        return found

    def _as_held_up(self, pair: Exclusive, goes_ahead: Array) -> Array:
        if self._least is None:
            return goes_ahead
        must_go, must_return = self._least(pair.forward) > 0, self._least(pair.backward) > 0
        if (both := must_go & must_return & pair.where).any():
            names = (own.cells[both][0].name for own in (pair.forward, pair.backward))
            raise InputError(
                f"The hook holds both {' and '.join(names)} above zero, but only one can flow at "
                "a time. Constrain one of them, or the net power p."
            )
        return (goes_ahead | must_go) & ~must_return
