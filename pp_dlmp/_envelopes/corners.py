"""What the members of one step withdraw, and where in their envelopes they do the most harm."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._optimise.expressions import NONE
from .._participants import inverters
from .._types import Array
from .members import Members

_SMALLEST_MW = 1e-9  # so that an envelope of zero has a slope too
_KNOTS = np.linspace(-1, 1, 9)  # of the rating, beside a curve's own points


class Worst(NamedTuple):
    """For each linear function of the withdrawals, its largest value and the members' MW there.

    `slopes` has what each MW of envelope adds to that value, functions x envelopes.
    """

    value: Array
    p_mw: Array
    slopes: Array


class Corners:
    """Powers are corners x members, and envelopes are all exports and then all imports, in MW."""

    def __init__(self, members: Members, count: int) -> None:
        self.members, self._count = members, count
        self.terminals, self.terminal = np.unique(members.node, return_inverse=True)
        places = np.arange(len(self.terminal))
        self.to_terminals = sparse.csr_array((np.ones(len(places)), (self.terminal, places)))
        by_curves = inverters.by_curves({"curves": members.curves[None]})
        self._inverters = [(curves, at[members.sn_mva[at] > 0]) for curves, at in by_curves]
        self._of_power = [
            (curves, at, [p for p, _ in points])
            for curves, at in self._inverters
            if (points := curves.power_factor or curves.watt_var)
        ]
        self.answers_voltage = bool(self._inverters) or bool(members.rated_mw.any())
        # A row for each customer, filled up with the last member, which is nobody.
        owned = places[members.customer != NONE]
        owned = owned[np.argsort(members.customer[owned], kind="stable")]
        customer = members.customer[owned]
        turn = np.arange(len(owned)) - np.searchsorted(customer, customer)
        self._slots = np.full((count, turn.max(initial=0) + 1), places[-1])
        self._slots[customer, turn] = owned
        entries = np.ones(len(owned)), (owned, customer)
        self.to_customers = sparse.csr_array(entries, (len(places), count))

    def wanted_mva(self, p_mw: Array) -> Array:
        """Return the withdrawals before they answer the voltage."""
        members = self.members
        q_mvar = members.q_mvar + members.mvar_per_mw * p_mw
        for curves, at, _ in self._of_power:
            size = members.sn_mva[at]
            q_mvar[..., at] = -size * inverters.wanted_q(curves, 1.0, -p_mw[..., at] / size)
        return p_mw + 1j * q_mvar

    def withdrawal_mva(self, p_mw: Array, vm_pu: Array) -> Array:
        """`vm_pu` is corners x terminals."""
        members, vm_pu = self.members, vm_pu[:, self.terminal]
        mva = p_mw + 1j * (members.q_mvar + members.mvar_per_mw * p_mw)
        for curves, at in self._inverters:
            shares = -mva[:, at] / (size := members.sn_mva[at])
            mva[:, at] = -size * inverters.response(curves, vm_pu[:, at], shares.real, shares.imag)
        if members.rated_mw.any():
            parts = members.by_current * (vm_pu - 1) + members.by_impedance * (vm_pu**2 - 1)
            mva += (p_mw - members.rated_mw) * parts
        return mva

    def worst(self, gradients: Array, envelopes: Array) -> Worst:
        """Maximise Re(conj(gradient) . withdrawal), for gradients as functions x terminals.

        Each customer's part is a continuous knapsack: its net power lies within its envelope, and
        the members that do the most harm for each MW come first (Dantzig, 1957).
        """
        export_mw, import_mw = np.maximum(envelopes, _SMALLEST_MW).reshape(2, -1)
        knots, slots = self.knots(envelopes), self._slots
        mva, gradients = self.wanted_mva(knots), gradients[:, self.terminal]
        width = np.diff(knots, axis=0).T[slots].clip(1e-15)  # customers x members x segments
        by_member, rise = gradients[:, slots, None], np.diff(mva.imag, axis=0).T[slots]
        slope = _concave(by_member.real + by_member.imag * (rise / width), width)
        # Among equals an inverter feeds in last, since its curves may deny what it is asked for.
        slope += 1e-9 * np.abs(by_member) * (self.members.sn_mva > 0)[slots, None]
        slope, width = (
            slope.reshape(len(slope), self._count, width[0].size),
            width.reshape(self._count, -1),
        )
        if (order := np.argsort(-slope, kind="stable") if slots.shape[1] > 1 else None) is not None:
            slope, width = (np.take_along_axis(a, order, -1) for a in (slope, width[None]))
        start = knots[0][slots].sum(axis=1)
        before = start[:, None] + np.cumsum(width, axis=-1) - width
        net_mw = np.clip(start + _summed(width * (slope > 0)), -export_mw, import_mw)
        used, at_zero = (np.clip(mw - before, 0, width) for mw in (net_mw[..., None], 0.0))
        value = (gradients @ mva[0].conj()).real + (slope * used).sum(axis=(1, 2))
        harm = _summed(slope * (used - at_zero)).clip(0)
        slopes = np.hstack([harm * (net_mw < 0) / export_mw, harm * (net_mw > 0) / import_mw])
        if order is not None:
            np.put_along_axis(used, order, used.copy(), -1)
        p_mw = np.tile(knots[0], (len(value), 1))
        p_mw[:, slots] += _summed(used.reshape(len(value), *rise.shape))
        p_mw[:, -1] = 0.0
        return Worst(value, p_mw, slopes)

    def knots(self, envelopes: Array) -> Array:
        """Return points x members along what each can do, between which its Q is linear in P."""
        members, count = self.members, self._count
        export_mw, import_mw = np.maximum(envelopes, _SMALLEST_MW).reshape(2, -1)
        low, high = (
            np.clip(
                np.append(mw - members.by_customer(end, count), 0)[members.customer] + end,
                members.low,
                members.high,
            )
            for mw, end in ((-export_mw, members.high), (import_mw, members.low))
        )
        shares = np.unique([p for *_, points in self._of_power for p in (*points, *_KNOTS)])
        inner = np.tile(low, (len(shares), 1))
        for _, at, _ in self._of_power:
            inner[:, at] = np.clip(-shares[::-1, None] * members.sn_mva[at], low[at], high[at])
        is_inside = ((inner > low) & (inner < high)).any(axis=1)
        return np.vstack([low, inner[is_inside], high])


def _summed(parts: Array) -> Array:
    """Sum over the last axis, which NumPy is slow to do where that is short."""
    return parts[..., 0] if parts.shape[-1] == 1 else parts @ np.ones(parts.shape[-1])


def _concave(slope: Array, width: Array) -> Array:
    """Return the slopes of the least concave function above these segments, on the last axis.

    That of segment k is the min over a <= k of the max over b >= k of the mean slope from a to b.
    """
    if (count := slope.shape[-1]) == 1:
        return slope
    rise, width = np.moveaxis(slope * width, -1, 0), np.moveaxis(width, -1, 0)[:, None]
    least = np.full(rise.shape, np.inf)
    for first in range(count):
        means = np.cumsum(rise[first:], axis=0) / np.cumsum(width[first:], axis=0)
        least[first:] = np.minimum(least[first:], np.maximum.accumulate(means[::-1])[::-1])
    return np.moveaxis(least, 0, -1)
