"""The inverters that follow curves, as withdrawals that depend on the voltage."""

import numpy as np

from .._market.market import Market
from .._optimise.blocks import Model
from .._participants import inverters
from .._types import Array

_STEP = 1e-5  # of a finite difference, in pu and in shares of the rating


class Inverters:
    """Arrays are inverters x steps. `columns` has the P and the Q that each would like to have."""

    def __init__(self, market: Market, model: Model) -> None:
        steps, parts = market.horizon.steps, []
        first = np.arange(steps)[:, None] * market.grid.node_count
        self._curves, count = [], 0
        for group in market.participants:
            p, q = (model.own_blocks[group.name].own_variables[name].columns for name in "pq")
            for curves, places in inverters.by_curves(group.data):
                facts = p, q, first + group.node, group["sn_mva"], group["wanted_mw"], group.is_live
                arrays = np.broadcast_arrays(*facts, -group.sign, inverters.sets_q(curves))
                parts.append([cells[:, places].T for cells in arrays])
                self._curves.append((curves, slice(count, count := count + len(places))))
        fields: list[Array] = [np.vstack(field) for field in zip(*parts, strict=True)]
        p, q, self.terminal, self._size, self._given, self._is_live, self._sign, self._sets_q = (
            fields or [np.zeros((0, steps), int)] * 8
        )
        self.count, self.columns = count, np.array([p, q])
        self._is_chosen = np.array([np.isnan(self._given), self._sets_q == 0]) & (self._is_live > 0)
        self.chosen = self.columns[self._is_chosen]
        self._is_store = self._is_chosen[0] & (self._sign < 0)

    def withdrawal_mva(self, x: Array, vm_pu: Array | None) -> Array:
        """Without voltages, they follow no curves."""
        wanted = self._wanted(x)
        return self._in_mva(wanted if vm_pu is None else self._response(wanted, vm_pu))

    def slopes(self, x: Array, vm_pu: Array) -> tuple[Array, Array]:
        """Return the withdrawals' derivatives in the voltage, and in the `columns`."""
        wanted = self._wanted(x)
        now = self._response(wanted, vm_pu)
        by_voltage = self._in_mva(self._response(wanted, vm_pu + _STEP) - now) / _STEP
        # From a limit that a curve sets, the way to move is towards zero.
        steps = -_STEP * np.where([now.real < 0, now.imag < 0], -1.0, 1.0)
        by_power = [
            self._in_mva(self._response(now + way * step, vm_pu) - now) / step
            for way, step in zip((1, 1j), steps, strict=True)
        ]
        return by_voltage, np.array(by_power) * self._is_chosen * self._sign / self._size

    def store_ranges(self, vm_pu: Array) -> tuple[Array, Array, Array]:
        """Return the stores' columns of P, with the least and the most that the curves allow."""
        most = np.zeros((2, *vm_pu.shape))
        for curves, at in self._curves:
            most[:, at] = [inverters.most_p(curves, vm_pu[at], sign) for sign in (1, -1)]
        out, taken = (most * self._size)[:, self._is_store]
        return self.columns[0, self._is_store], -out, taken

    def _wanted(self, x: Array) -> Array:
        p, q = self._sign * x[self.columns]
        p = np.where(np.isnan(self._given), p, self._given)
        return (p + 1j * q * (self._sets_q == 0)) / self._size

    def _response(self, wanted: Array, vm_pu: Array) -> Array:
        found = np.zeros(wanted.shape, complex)
        for curves, at in self._curves:
            found[at] = inverters.response(curves, vm_pu[at], wanted[at].real, wanted[at].imag)
        return found

    def _in_mva(self, infeed: Array) -> Array:
        return np.where(self._is_live, -self._size * infeed, 0.0)
