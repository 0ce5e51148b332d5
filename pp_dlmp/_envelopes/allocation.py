"""Sharing the room of linear limits, slopes @ envelopes <= room, among the customers."""

import numpy as np
from scipy.optimize import linprog

from .._errors import SolverError
from .._optimise.expressions import NONE
from .._types import Array

_WEAK, _RESERVED = 0.02, 0.008  # shares of a limit's largest slope, and of its room


def fill_evenly(slopes: Array, room: Array, asked: Array, weights: Array) -> tuple[Array, Array]:
    """Return the max-min fair envelopes in MW, and the limit that stops each, or NONE.

    All rise in proportion to their `weights`, and each stops at what it asked for or once a limit
    that it loads is full (progressive filling; Bertsekas and Gallager, Data Networks, 6.5.2).
    Everyone loads nearly every limit a little, as through the medium voltage. So that one street
    does not stop a whole town, a sliver of its room is left to those who barely affect it.
    """
    granted, stopped_by, room = np.zeros(len(asked)), np.full(len(asked), NONE), room.copy()
    rising, rows = asked > 0, np.arange(len(room))
    while rising.any():
        can_bind = slopes @ (asked * rising) > room.clip(0)
        if not can_bind.all():
            slopes, room, rows = slopes[can_bind], room[can_bind], rows[can_bind]
        if not len(rows):
            granted[rising] = asked[rising]
            break
        levels = room.clip(0) / np.maximum(slopes @ (weights * rising), 1e-300)
        level, load = levels.min(), slopes[first := levels.argmin()] * rising
        if not (stops := rising & (asked <= level * weights)).any():
            stops = load >= _WEAK * load.max()
            wanted = (load * ~stops) @ (asked - level * weights)
            level -= min(wanted / (load * stops @ weights), _RESERVED * level)
            stopped_by[stops] = rows[first]
        granted[stops] = np.minimum(asked, level * weights)[stops]
        room -= slopes @ (granted * stops)
        rising &= ~stops
    return granted, stopped_by


def maximise_total(slopes: Array, room: Array, asked: Array) -> tuple[Array, Array]:
    """Return the envelopes with the largest sum, and the limit with the highest price for each."""
    rows = np.flatnonzero(slopes @ asked > room.clip(0))
    if not len(rows):
        return asked, np.full(len(asked), NONE)
    size, unit = (slopes[rows] @ asked)[:, None], asked.max()
    matrix, bounds = slopes[rows] * unit / size, room[rows].clip(0) / size[:, 0]
    # Of many nested limits few bind, so rows join the program only once they are broken.
    shares, is_in, prices = asked / unit, np.zeros(len(rows), bool), np.zeros(len(rows))
    while (excess := np.where(is_in, 0.0, matrix @ shares - bounds)).max() > 1e-9:
        is_in[
            np.where(matrix > 0.5 * matrix.max(axis=1)[:, None], excess[:, None], -1).argmax(0)
        ] = True
        ranges = np.column_stack([0 * asked, asked / unit])
        found = linprog(-np.ones(len(asked)), matrix[is_in], bounds[is_in], bounds=ranges)
        if not found.success:
            raise SolverError(f"The largest envelopes were not found: {found.message}")
        shares, prices[is_in] = found.x, -found.ineqlin.marginals
    granted = np.clip(shares * unit, 0, asked)
    dearest = rows[(prices[:, None] * matrix).argmax(axis=0)]
    return np.where(granted < asked * (1 - 1e-9), granted, asked), dearest
