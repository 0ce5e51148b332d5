"""Corners that are tried beside those to which the sensitivities lead.

Unbalance and inverter curves give a limit several local maxima, of which a tangent finds only one.
"""

import numpy as np

from .._grid.interface import Grid
from .._types import Array
from .corners import Corners

_FEW_TERMINALS, _FEWEST, _MOST = 8, 24, 64


class Probes:
    """A probe is a gradient over the terminals, and stands for the corner that it leads to."""

    def __init__(self, corners: Corners, grid: Grid) -> None:
        members, self._random = corners.members, np.random.default_rng(0)
        moves = np.flatnonzero(corners.to_terminals @ (members.high - members.low) > 0)
        self._way = np.unique(corners.terminals // grid.bus_count, return_inverse=True)[1]
        is_plain = grid.has_relaxation and not corners.answers_voltage
        self._are_all = len(moves) <= _FEW_TERMINALS
        self._searches = not (is_plain or self._are_all)
        if self._are_all:
            self._known = np.ones((2 ** len(moves), len(self._way)), complex)
            self._known[:, moves] -= 2 * (
                np.arange(len(self._known))[:, None] >> np.arange(len(moves)) & 1
            )
        else:
            self._known = np.outer([1, -1], np.ones(len(self._way), complex))

    def remember(self, probes: Array) -> None:
        """Keep those that broke a limit, so that no later envelope is granted without them."""
        if self._searches:
            self._known = np.vstack([self._known[:2], probes, self._known[2:]])[:_MOST]

    def beside(self, gradients: Array) -> Array:
        """Return the known probes, and for some gradients others that move the weaker customers.

        Those change sides one by one or a whole phase at a time, at random but always alike.
        """
        if not (self._searches and len(gradients)):
            return self._known
        count, random = np.clip(len(gradients), _FEWEST, _MOST), self._random
        near = gradients[np.resize(random.permutation(len(gradients)), count)]
        by_phase = random.standard_normal((count, self._way.max() + 1))[:, self._way]
        shift = by_phase + random.standard_normal(near.shape) * random.uniform(0, 2, (count, 1))
        size = np.abs(near).max(axis=1, keepdims=True) * 10 ** random.uniform(
            -2.5, -0.5, (count, 1)
        )
        return np.vstack([self._known, near + size * shift])
