"""The limits of one step in many corners, and their derivatives in the users' withdrawals."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._optimise.expressions import NONE
from ..._optimise.solvers.fixed_point import aitken
from ..._types import Array
from ..network import Network
from .algebra import adjoint_product
from .flow import PowerFlow
from .network import NodalNetwork

_ACCURACY = 5e-3  # of the last correction, as a share of the largest sensitivity


class LimitRows(NamedTuple):
    """Each row's origin in the net, with the `limit` and its `tolerance` in the column's unit."""

    table: Array
    column: Array
    element: Array
    phase: Array
    limit: Array
    tolerance: Array
    side: Array  # 1 for a cap and -1 for a floor


class Exchange(NamedTuple):
    """Limits on the active power of sources, each of which takes a `share` of any difference."""

    rows: LimitRows
    terminal: Array
    share: Array
    scheduled_mw: Array


class Sensitivities:
    """Withdrawals are in MVA beyond a solved schedule, as some terminals x corners.

    A terminal that is NONE is cut off. The `rows` are the grid's limits and then the exchange's.
    """

    def __init__(
        self,
        grid: Network,
        network: NodalNetwork,
        flow: PowerFlow,
        scheduled: Array,
        terminals: Array,
        exchange: Exchange,
    ) -> None:
        self._network, self._flow, self.scheduled = network, flow, scheduled
        self._taken = -network.outflow(scheduled)
        self._terminals = (network.terminals[:, terminals] * (terminals != NONE)).tocsr()
        self._sensed = network.sensed[terminals]
        shares = exchange.share * (exchange.terminal != NONE)
        at_sources = network.terminals[:, exchange.terminal] * network.is_source[:, None]
        self._supply, self._exchange = (at_sources * shares).T.tocsr(), exchange
        parts, factors = [], [np.zeros(0)]
        for limit in grid.limits:
            cells = 0, (limit.where & ~grid.is_overruled(limit))[0]
            facts = limit.table, limit.column, limit.elements[cells[1]], limit.phase
            sizes = limit.value[cells], limit.tolerance[cells], 1 if limit.upper else -1
            parts.append(np.broadcast_arrays(*facts, *sizes))
            factors.append(np.asarray(limit.factor)[cells])
        self.rows = LimitRows(*map(np.concatenate, zip(*parts, exchange.rows, strict=True)))
        self._factor = np.concatenate(factors)
        self._limits = network.limits

    def solve(self, voltages: Array, more_mva: Array, accuracy: float) -> None:
        """Solve the power flows in place. A corner that has none becomes NaN."""
        self._flow.solve_outcomes(voltages, self._taken + self._terminals @ more_mva, accuracy)

    def vm_pu(self, voltages: Array) -> Array:
        return np.abs(self._sensed @ voltages)

    def values(self, voltages: Array, more_mva: Array) -> Array:
        """Return what each row bounds, in the unit of its column, as rows x corners."""
        values = np.sqrt(self._limits.values(voltages)[: len(self._factor)]) / self._factor[:, None]
        if not len(self._exchange.share):
            return values
        supplied = self._network.outflow(voltages) + self._taken + self._terminals @ more_mva
        p_mw = self._exchange.scheduled_mw[:, None] + self._supply @ supplied.real
        return np.vstack([values, p_mw])

    def phasors(self, voltages: Array) -> tuple[Array, Array, Array]:
        """Return each of the grid's rows as a phasor z, with dz/dP and dz/dQ by terminal.

        |z| is the row's value at these voltages. The derivatives follow from J dx = -ds.
        """
        limits, count = self._limits, len(self._factor)
        partner = np.abs(limits.partner @ voltages)[:count].clip(1e-9) ** limits.exponent[:count]
        phasor = sparse.csr_array(limits.phasor[:count] * (partner / self._factor)[:, None])
        by_p, by_q = (
            phasor @ self._flow.tangents(voltages, power * self._terminals) for power in (1, 1j)
        )
        return phasor @ voltages, by_p, by_q

    def gradients(self, voltages: Array, rows: Array, near: Array, slopes: Array | None) -> Array:
        """Return d value / dP + j d value / dQ of one row in each corner, terminals x corners.

        These are the adjoint's prices, J' lam = -G, where G is that row's gradient in V. `slopes`
        are the MVA per pu by which each terminal's users answer its voltage, which J then includes.
        The Jacobian at the voltages `near` serves every corner, as in the chord method.
        """
        count, corners = len(self._factor), np.arange(len(rows))
        prices, gradient = np.zeros((2, *voltages.shape), complex)
        of_source = rows >= count
        prices[:, of_source] = self._supply[rows[of_source] - count].T.toarray()
        limits, at = self._limits, corners[~of_source]
        value = 1 / self._factor[rows[at]]
        for matrix, power in (limits.phasor, 1), (limits.partner, limits.exponent[rows[at]]):
            if (entries := matrix[rows[at]].tocoo()).nnz:  # d log |z| = Re(dz / z)
                z = np.zeros(len(at), complex)
                np.add.at(z, entries.row, entries.data * voltages[entries.col, at[entries.row]])
                slope = (power / np.where(z == 0, np.inf, z))[entries.row] * entries.data
                np.add.at(gradient, (entries.col, at[entries.row]), slope.conj())
                value *= np.abs(z) ** power
        gradient[:, at] *= value
        currents = self._network.admittance @ voltages

        def correct(with_users: Array | float) -> Array:
            """Return the change in the prices at the terminals."""
            before = self._terminals.T @ prices
            self._flow.correct_prices(prices, voltages, currents, gradient, with_users, near)
            return self._terminals.T @ prices - before

        correct(0.0)
        size = np.abs(self._terminals.T @ prices).max(axis=0).clip(1e-12)
        if slopes is None:
            for _ in range(20):
                if (np.abs(correct(0.0)) < _ACCURACY * size).all():
                    break
            return self._terminals.T @ prices
        direction = (sensed := self._sensed @ voltages) / np.abs(sensed).clip(1e-12)

        def residual(guess: Array) -> Array:
            worth = (guess.conj() * slopes).real * size
            correct(adjoint_product(self._sensed, worth * direction))
            return self._terminals.T @ prices / size - guess

        aitken(residual, self._terminals.T @ prices / size, _ACCURACY)
        return self._terminals.T @ prices
