"""The worst that can happen to each limit of one step, while all stay within their envelopes."""

from typing import NamedTuple

import numpy as np

from .._grid.nodal.sensitivities import Sensitivities
from .._inputs.grid.phases import UNBALANCE
from .._optimise.solvers.fixed_point import aitken
from .._types import Array
from .corners import Corners, Worst
from .probes import Probes

_NONLINEARITY = 0.3  # the most by which a tangent is taken to err, as a share of its own change
_ACCURACY_PU, _ROUGH_PU, _ACCURACY_OF_CURVES = 1e-7, 1e-3, 2e-5
_STEP_PU, _MOST_MOVES = 1e-5, 4


class NoPowerFlow(Exception):
    """Its argument marks the envelopes that are used in a corner without a solution."""


class Outlook(NamedTuple):
    """By tangent, its worst `value` and how far that may `err`. `slopes` are as in `Worst`."""

    value: Array
    error: Array
    slopes: Array


class WorstCases:
    """A set of tangents, each of one limit's `row` at one corner. Floors count as negative caps.

    A tangent shows which corner is the worst for its limit. Where it might reach the `bound`
    there, an AC power flow gives the true value, and its adjoint the tangent at that corner. This
    is the conditional gradient method (Frank and Wolfe, 1956). A current can be too high in either
    direction and an unbalance in any, so those limits have several tangents.
    """

    def __init__(self, grid: Sensitivities, corners: Corners, probes: Probes, asked: Array) -> None:
        self._grid, self._corners, self._side = grid, corners, grid.rows.side
        self.bound, self.tolerance = self._side * grid.rows.limit, grid.rows.tolerance
        self._probes, self._envelopes = probes, 0 * asked
        rest = corners.worst(np.zeros((1, len(corners.terminals)), complex), 0 * asked).p_mw
        self._near = grid.scheduled[:, 0]
        voltages, values = self._flows(rest)
        self._near, self._at_rest = voltages[:, 0], values[:, 0]
        self.row, self._gradient, value = self._first_tangents(voltages, rest, asked)
        self._at = np.repeat(corners.wanted_mva(rest), len(value), axis=0)
        self._offset = value - self._along(self._gradient, self._at).sum(axis=1)
        self._swings = np.full(len(value), -1.0)  # a first tangent is always replaced

    def foresee(self, envelopes: Array) -> Outlook:
        return self._outlook(slice(None), self._corners.worst(self._gradient, envelopes))

    def ascend(self, envelopes: Array) -> Outlook:
        """Move the tangents to their worst corners, until those near a bound stay there."""
        for _ in range(_MOST_MOVES):
            value, error, slopes = outlook = self._confirm(envelopes)
            gap = np.maximum(np.abs(self.bound[self.row] - value), 0.01 * slopes @ envelopes)
            if not ((value + error > self.bound[self.row]) & (error > 0.1 * gap)).any():
                break
        return outlook

    def _confirm(self, envelopes: Array) -> Outlook:
        """Renew the tangents that might reach their bound, and return the outlook of all."""
        self._change_mw = np.abs(envelopes - self._envelopes).reshape(2, -1).max(axis=0)
        self._envelopes, worst = envelopes, self._corners.worst(self._gradient, envelopes)
        value, error, slopes = self._outlook(slice(None), worst)
        bound, tolerance = self.bound[self.row], self.tolerance[self.row]
        stale = np.flatnonzero((value + error > bound) & (error > 0.01 * tolerance))
        is_tight = value + 0.05 * (slopes @ envelopes) > bound
        probes = self._probes.beside(self._gradient[is_tight])
        p_mw = np.vstack([worst.p_mw[stale], self._corners.worst(probes, envelopes).p_mw])
        p_mw, first, corner = _distinct(p_mw)
        voltages, values = self._flows(p_mw)

        # A row gets a further tangent where another corner proves worse than its own.
        foreseen, expected = np.full(len(self.bound), -np.inf), value + error
        expected[stale] = values[self.row[stale], corner[: len(stale)]]
        np.maximum.at(foreseen, self.row, expected)
        seen, seen_at = values.max(axis=1), values.argmax(axis=1)
        is_near = seen + _NONLINEARITY * np.abs(seen - self._at_rest) > self.bound
        is_unforeseen = (seen > self.bound) | (
            seen > foreseen + 0.02 * np.abs(seen - self._at_rest)
        )
        new = np.flatnonzero(is_near & is_unforeseen & (seen > foreseen + 0.1 * self.tolerance))
        culprits = np.unique(first[seen_at[seen > self.bound]])
        self._probes.remember(np.vstack([self._gradient[stale], probes])[culprits])

        renewed = np.append(stale, len(self.row) + np.arange(len(new)))
        corner, self.row = np.append(corner[: len(stale)], seen_at[new]), np.append(self.row, new)
        kept = self._gradient, self._at, self._offset, self._swings, value, error, slopes
        self._gradient, self._at, self._offset, self._swings, *outlook = (
            np.concatenate([part, np.zeros((len(new), *part.shape[1:]))]) if len(new) else part
            for part in kept
        )
        if len(renewed):
            found = values[self.row[renewed], corner]
            self._renew(renewed, p_mw[corner], voltages[:, corner], found, outlook[0][renewed])
            again = self._outlook(renewed, self._corners.worst(self._gradient[renewed], envelopes))
            for part, renewed_part in zip(outlook, again, strict=True):
                part[renewed] = renewed_part
        outlook[1][self._swings > 0] = 0.0  # those foresee too much
        return Outlook(*outlook)

    def _renew(
        self, tangents: Array, p_mw: Array, voltages: Array, found: Array, foreseen: Array
    ) -> None:
        """Where a curve's kink makes the worst corner swing to and fro, gradients are averaged."""
        at, by_customer = self._corners.wanted_mva(p_mw), self._corners.to_customers
        old, before = self._gradient[tangents], self._at[tangents]
        gains = self._along(old, at - before) @ by_customer
        moved_mw = np.abs((at - before).real @ by_customer)
        of_swings = (gains * (moved_mw > 2 * self._change_mw + 1e-8)).sum(axis=1)
        in_vain = (of_swings > 0.5 * np.abs(gains).sum(axis=1)) & (
            found < foreseen - 0.3 * of_swings
        )
        self._swings[tangents] += in_vain | (self._swings[tangents] != 0)
        weight = 1 / (1 + self._swings[tangents, None])
        gradient = old + weight * (self._gradients(voltages, self.row[tangents], p_mw) - old)
        self._gradient[tangents], self._at[tangents] = gradient, at
        self._offset[tangents] = found - self._along(gradient, at).sum(axis=1)

    def _outlook(self, tangents: Array | slice, worst: Worst) -> Outlook:
        moved = self._corners.wanted_mva(worst.p_mw) - self._at[tangents]
        by_customer = self._along(self._gradient[tangents], moved) @ self._corners.to_customers
        error = _NONLINEARITY * np.abs(by_customer).sum(axis=1)
        return Outlook(self._offset[tangents] + worst.value, error, worst.slopes)

    def _along(self, gradient: Array, mva: Array) -> Array:
        gradient = gradient[:, self._corners.terminal]
        return gradient.real * mva.real + gradient.imag * mva.imag

    def _flows(self, p_mw: Array) -> tuple[Array, Array]:
        """Return the voltages and the rows' values, with a column for each corner."""
        grid, corners, members = self._grid, self._corners, self._corners.members
        voltages = np.repeat(self._near[:, None], len(p_mw), axis=1)

        def more_mva(withdrawal: Array) -> Array:
            return corners.to_terminals @ (withdrawal - members.scheduled_mva).T

        more, is_open = more_mva(corners.wanted_mva(p_mw)), np.zeros(len(p_mw), bool)
        if corners.answers_voltage:
            size = (
                corners.to_terminals @ (members.sn_mva + np.abs(members.rated_mw))[:, None] + 1e-9
            )

            def residual(shares: Array) -> Array:
                voltages[:, np.isnan(voltages).any(axis=0)] = self._near[:, None]
                grid.solve(voltages, shares * size, _ROUGH_PU)
                vm_pu = np.nan_to_num(grid.vm_pu(voltages).T, nan=1.0)
                return more_mva(corners.withdrawal_mva(p_mw, vm_pu)) / size - shares

            shares, is_open = aitken(residual, more / size, _ACCURACY_OF_CURVES)
            more = shares * size
        grid.solve(voltages, more, _ACCURACY_PU)
        if (is_lost := np.isnan(voltages).any(axis=0) | is_open).any():
            net_mw = p_mw[is_lost] @ corners.to_customers
            raise NoPowerFlow(np.hstack([net_mw < 0, net_mw > 0]).any(axis=0))
        return voltages, self._side[:, None] * grid.values(voltages, more)

    def _gradients(self, voltages: Array, rows: Array, p_mw: Array) -> Array:
        corners, slopes = self._corners, None
        if corners.answers_voltage:
            vm_pu = self._grid.vm_pu(voltages).T
            above, below = (corners.withdrawal_mva(p_mw, vm_pu + d) for d in (_STEP_PU, -_STEP_PU))
            slopes = corners.to_terminals @ (above - below).T / (2 * _STEP_PU)
        return (self._side[rows] * self._grid.gradients(voltages, rows, self._near, slopes)).T

    def _first_tangents(self, voltages: Array, rest: Array, asked: Array) -> tuple[Array, ...]:
        """Return the rows that the customers could bring to their bound, with tangents at rest.

        A row's phasor is z + Σ c p to first order, so its tangent in the direction u is the real
        part of that times conj(u).
        """
        corners, rows = self._corners, self._grid.rows
        z, by_p, by_q = self._grid.phasors(self._near)
        reach = np.abs(corners.wanted_mva(corners.knots(asked)) - corners.wanted_mva(rest))
        reach = corners.to_terminals @ reach.max(axis=0)
        most = (1 + _NONLINEARITY) * np.abs(by_p) @ reach
        near = np.flatnonzero(self._at_rest[: len(z)] + most >= self.bound[: len(z)])
        column = rows.column[near]
        counts = np.where(np.char.endswith(column, "vm_pu"), 1, np.where(column == UNBALANCE, 6, 2))
        axis = np.where(counts == 1, np.angle(z[near]), np.angle(by_p[near] ** 2 @ reach**2) / 2)
        row, turn = np.repeat(near, counts), np.concatenate([[], *map(np.arange, counts)])
        angle = np.repeat(axis, counts) + 2 * np.pi * turn / np.repeat(counts, counts)
        u = self._side[row] * np.exp(-1j * angle)
        gradient = (u[:, None] * by_p[row]).real + 1j * (u[:, None] * by_q[row]).real
        value = (u * z[row]).real
        if len(sources := np.arange(len(z), len(self.bound))):
            at_rest = np.repeat(voltages, len(sources), axis=1), sources, rest[0 * sources]
            gradient = np.vstack([gradient, self._gradients(*at_rest)])
            row, value = np.append(row, sources), np.append(value, self._at_rest[sources])
        start = self._along(gradient, corners.wanted_mva(rest)).sum(axis=1)
        rise = corners.worst(gradient, asked).value - start
        matters = value + (1 + _NONLINEARITY) * rise >= self.bound[row]
        return row[matters], gradient[matters], value[matters]


def _distinct(points: Array) -> tuple[Array, Array, Array]:
    """Return the distinct rows, where each comes first, and the place of each row among them."""
    key = points @ np.sqrt(np.arange(2, points.shape[1] + 2) + np.pi)
    _, first, place = np.unique(key.round(13), return_index=True, return_inverse=True)
    return points[first], first, place
