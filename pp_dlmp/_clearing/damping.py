"""What keeps the condensed engine's rounds from cycling or drifting.

Each safeguard is zero at a standstill, so it changes the way to the optimum and not the optimum.
"""

import numpy as np

from .._types import Array

# Shares by which a variable's price rises as it moves by its typical size
_LEAST, _FIRST, _MOST = 1e-7, 1e-5, 1e3
_STIFFENING = 30.0
_YIELDING = 1e-6, 1e-2  # shares by which a limit gives as the largest multiplier doubles
_NO_MOVE = 1e-7  # of the typical size
_CYCLE = 4  # rounds without progress
_FLOWS_NEARLY = 30.0  # times their tolerance


class Damping:
    """A charge for leaving the last round's dispatch, and limits that are `yielding` a little."""

    def __init__(self, typical: Array) -> None:
        self._typical = typical
        self.forget()

    def forget(self) -> None:
        self._own, self._last_move = np.zeros((2, len(self._typical)))
        self._floor, self.yielding, self._last_error = _FIRST, 0.0, np.inf
        self._best, self._idle_rounds = np.inf, 0

    def slopes(self, price_size: Array) -> Array:
        """Return the rise in each variable's price for each unit that it moves."""
        return self._own + self._floor * price_size / self._typical

    def adapt(self, move: Array, error: Array, price_size: Array) -> None:
        """A variable that swings to and fro lacks curvature, as much as its price's error shows."""
        cycles = self._idle_rounds >= _CYCLE
        share, goes_on = np.abs(move) / self._typical, np.abs(move) > np.abs(self._last_move) / 2
        # The error in a small mover's price is mostly the doing of others.
        is_large = share > max(_NO_MOVE, share.max(initial=0) / 10)
        swings = (move * self._last_move < 0) & is_large & (cycles | goes_on)
        lacking = np.abs(error) / np.where(swings, np.abs(move), np.inf)
        kept = np.where((move * self._last_move > 0) & goes_on, 0.25, 0.8 if cycles else 0.5)
        own = np.where(swings, 1.5 * self._own + lacking, kept * self._own)
        most = (30 if cycles else 1) * price_size / self._typical
        self._own, self._last_move = np.minimum(own, np.maximum(most, self._own / 2)), move

    def steady(self, in_prices: float, in_flows: float) -> None:
        """Take the errors in multiples of their tolerances.

        Whoever still moves while the prices stand is indifferent, and would drift for ever. So
        would a multiplier that still moves while the flows match.
        """
        floor = max(self._floor * _STIFFENING, _FIRST) if in_prices < 1 else self._floor / 3
        self._floor = float(np.clip(floor, _LEAST, _MOST))
        if in_flows < _FLOWS_NEARLY and in_prices > max(in_flows, self._last_error / 3, 1):
            self.yielding = float(np.clip(self.yielding * 10, *_YIELDING))
        elif in_flows > max(in_prices, 1):
            self.yielding = self.yielding / 10 * (self.yielding > _YIELDING[0])
        self._last_error, distance = in_prices, max(in_prices, in_flows)
        self._idle_rounds = 0 if distance < self._best / 2 else self._idle_rounds + 1
        self._best = self._best if self._idle_rounds else distance
