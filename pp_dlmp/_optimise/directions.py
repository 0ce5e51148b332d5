"""Pairs of flows of which only one may be positive, such as charging and discharging.

The convex model allows both, and uses that to burn energy at negative prices. Wherever it does,
one direction is closed and the model solved again, so that prices stay true duals.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo

from .._errors import InputError
from .._types import Array, Block
from .components import scatter, solved

_OVERLAP = 5e-6  # of the variable's typical size
_PATIENCE = 6  # rounds that close only the overlapping cells


class Overlap(NamedTuple):
    """How much flows both ways in each cell, and which way it had better keep."""

    forward: Any
    backward: Any
    amount: Array
    goes_ahead: Array


@dataclass(frozen=True)
class _Exclusive:
    backward: Any
    where: Array
    backward_weight: Any


def declare_exclusive(forward: Any, backward: Any, where: Any, backward_weight: Any = 1.0) -> None:
    """Forbid overlap; `forward - backward_weight x backward` is the net effect to be kept."""
    forward.exclusive = _Exclusive(backward, forward.present & where, backward_weight)


class Directions:
    """The directions closed so far.

    `least` gives the value that a hook holds each cell of a variable up to. Those stay open.
    """

    def __init__(self, least: Callable[[Any], Array] | None = None) -> None:
        self._least = least
        self._closed: dict[str, Array] = {}
        self._rounds = 0

    def close_overlaps(self, model: Block) -> bool:
        """Close a direction wherever the solved model uses both; say if there was any."""
        overlaps = self.overlaps(model)
        for forward, backward, amount, goes_ahead in overlaps:
            cells = amount > 0
            if self._rounds >= _PATIENCE:
                cells = forward.exclusive.where & ~self._of(forward) & ~self._of(backward)
            self._close(forward, cells & ~goes_ahead)
            self._close(backward, cells & goes_ahead)
        self._rounds += bool(overlaps)
        return bool(overlaps)

    def reopen(self, model: Block) -> None:
        for name, closed in self._closed.items():
            for cell in model.find_component(name).cells[closed]:
                cell.unfix()
        self._closed, self._rounds = {}, 0

    def overlaps(self, model: Block) -> list[Overlap]:
        found = []
        for forward in model.component_objects(pyo.Var):
            pair = getattr(forward, "exclusive", None)
            if pair is None or not pair.where.any():
                continue
            ahead, back = solved(forward), solved(pair.backward)
            noise = _OVERLAP * scatter(forward.typical, forward.present)
            both = np.minimum(ahead, back)
            amount = np.where(pair.where & (both > noise), both, 0.0)
            if not amount.any():
                continue
            effect = ahead - pair.backward_weight * back
            # With no net effect either way is feasible, and taking turns still lets it cycle.
            odd_step = np.arange(len(effect))[:, None] % 2 == 1
            goes_ahead = np.where(np.abs(effect) > noise, effect > 0, odd_step)
            if self._least is not None:
                must_go, must_return = (self._least(own) > 0 for own in (forward, pair.backward))
                if (both_forced := must_go & must_return & pair.where).any():
                    names = (own.cells[both_forced][0].name for own in (forward, pair.backward))
                    raise InputError(
                        f"The hook holds both {' and '.join(names)} above zero, but only one can "
                        "flow at a time. Constrain one of them, or the net power p."
                    )
                goes_ahead = (goes_ahead | must_go) & ~must_return
            found.append(Overlap(forward, pair.backward, amount, goes_ahead))
        return found

    def _close(self, variable: Any, cells: Array) -> None:
        cells = cells.copy()
        cells[cells] = [not cell.fixed for cell in variable.cells[cells]]
        for cell in variable.cells[cells]:
            cell.fix(0.0)
        self._closed[variable.name] = self._of(variable) | cells

    def _of(self, variable: Any) -> Array:
        return self._closed.get(variable.name, np.zeros(variable.present.shape, bool))
