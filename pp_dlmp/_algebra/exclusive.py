"""Pairs of flows of which only one may be positive, such as charging and discharging.

The convex model allows both, and uses that to burn energy at negative prices. Wherever it does,
one direction is closed and the model solved again, so that prices stay true duals.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo

from .._types import Array, Block
from .arrays import scatter, solved

_OVERLAP = 5e-6  # of the variable's typical size
_PATIENCE = 6  # rounds that close only the overlapping cells

# For each variable's name, the cells that are held at zero.
Closed = dict[str, Array]


@dataclass(frozen=True)
class _Exclusive:
    backward: Any
    where: Array
    backward_weight: Any


def declare_exclusive(forward: Any, backward: Any, where: Any, backward_weight: Any = 1.0) -> None:
    """Forbid overlap; `forward - backward_weight x backward` is the net effect to be kept."""
    forward.exclusive = _Exclusive(backward, forward.present & where, backward_weight)


class Directions:
    """The directions closed so far. They outlive a model, so that a rebuilt one keeps them."""

    def __init__(self) -> None:
        self.closed: Closed = {}
        self._rounds = 0

    def apply(self, model: Block) -> None:
        for name, closed in self.closed.items():
            for cell in model.find_component(name).cells[closed]:
                cell.fix(0.0)

    def close_overlaps(self, model: Block) -> bool:
        """Close a direction wherever the solved model uses both; say if there was any."""
        found = False
        for forward in model.component_objects(pyo.Var):
            pair = getattr(forward, "exclusive", None)
            if pair is None or not pair.where.any():
                continue
            ahead, back = solved(forward), solved(pair.backward)
            noise = _OVERLAP * scatter(forward.typical, forward.present)
            overlap = pair.where & (np.minimum(ahead, back) > noise)
            if not overlap.any():
                continue
            found = True
            if self._rounds >= _PATIENCE:
                overlap = pair.where & ~self._of(forward) & ~self._of(pair.backward)
            effect = ahead - pair.backward_weight * back
            # With no net effect either way is feasible, and taking turns still lets it cycle.
            odd_step = np.arange(len(effect))[:, None] % 2 == 1
            goes_ahead = np.where(np.abs(effect) > noise, effect > 0, odd_step)
            self.closed[forward.name] = self._of(forward) | (overlap & ~goes_ahead)
            self.closed[pair.backward.name] = self._of(pair.backward) | (overlap & goes_ahead)
        self._rounds += found
        self.apply(model)
        return found

    def _of(self, variable: Any) -> Array:
        return self.closed.get(variable.name, np.zeros(variable.present.shape, bool))
