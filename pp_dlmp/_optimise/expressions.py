"""Sums of terms on Pyomo variables, for all steps at once.

The grid's equations are nearly all of a model. Writing an expression for each row, only for the
bridge to read it back, would take as long as the solve. So such a constraint keeps its terms as
arrays, and `write_out` turns them into expressions when anything else is to see the model.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._types import Array


class Term(NamedTuple):
    """factor x left, or factor x left x right, steps x elements; each adds to the sum `at`."""

    at: Array
    factor: Any
    left: Array
    right: Array | None = None


class Sums:
    """Steps x `count` sums."""

    def __init__(self, count: int, *terms: Term) -> None:
        self.shape, self._terms = (len(terms[0].left), count), terms

    def entries(self, present: Array) -> Iterator[Term]:
        """Yield flat terms, whose `at` counts the present sums element by element."""
        numbers = (np.cumsum(present.T) - 1).reshape(present.shape[::-1]).T
        for at, factor, left, right in self._terms:
            factors = np.broadcast_to(factor, left.shape).astype(float)
            used = present[:, at] & (factors != 0)
            yield Term(
                numbers[:, at][used],
                factors[used],
                left[used],
                None if right is None else right[used],
            )

    def expressions(self, present: Array) -> Array:
        """Return a Pyomo expression for each present sum."""
        sums = np.zeros(int(present.sum()), object)
        for at, factor, left, right in self.entries(present):
            np.add.at(sums, at, factor * left if right is None else factor * left * right)
        return sums
