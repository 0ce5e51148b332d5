"""Quick, unchecked clearings and power flows of one market with different taps and units."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._grid.nodal.algebra import squared_magnitude
from .._grid.nodal.flow import PowerFlow
from .._market.taps import Positions
from .._optimise.expressions import NONE, Expression, Terms
from .._optimise.limits import GRID_KINDS
from .._optimise.solvers.programs import NoSolution
from .._types import Array
from .condensed import CondensedModel
from .control_loop import Injections
from .softening import Softening
from .task import Task

_MOST_HALVINGS, _FEW_LIMITS = 12, 600
_BINDS = 1e-3  # of a limit's size, or of the money that passes it


class ConstraintValues(NamedTuple):
    """Every source's balance and every limit of a grid, flat, with their values in a power flow."""

    value: Array
    lower: Array
    upper: Array
    size: Array
    step: Array
    price: Array  # of a source's active balance, and otherwise zero
    is_balance: Array
    is_active: Array  # in the active set


class Trials:
    """One model in which the choices are variables, with the power flow of its last dispatch."""

    def __init__(self, task: Task, has_limits: bool = True) -> None:
        self.market, self._has_limits = task.market, has_limits
        self._condensed = CondensedModel(task, None if has_limits else Softening(GRID_KINDS), True)
        self.model, self.compiled = self._condensed.model, self._condensed.compiled
        self.slack_penalty, bounds = self._condensed.penalty, self.compiled.constraints()
        _ = self.compiled.ranges  # before any choice is fixed
        self.set_positions({})
        network = self._network
        self._voltages, self._taken = network.no_load, np.zeros(len(network.step), complex)
        self._is_active = self._first_active_set()
        self._prices = self._condensed.first_prices[network.sources]
        self.x = np.clip(self.compiled.start(), bounds.x_lower, bounds.x_upper)

    def _first_active_set(self) -> Array:
        """Gens move the voltages freely, so a MILP needs their limits, or all if those are few."""
        network, limits = self._network, self._network.limits
        gens = np.zeros((self.market.horizon.steps, self.market.grid.node_count))
        for group in self.market.participants:
            gens[:, group.node] += group.sets_voltage
        if gens.any() and len(limits.side) <= _FEW_LIMITS:
            return np.ones(len(limits.side), bool)
        at_gen = (abs(network.terminals) @ np.resize(gens, network.terminals.shape[1]) > 0)[
            limits.node
        ] & limits.is_voltage
        return (limits.side == 0) | network.bounds_a_source | at_gen

    def set_positions(self, positions: Positions) -> None:
        """With no limit screened out, the networks of all positions have the same rows."""
        if positions:
            self.market = self.market.with_positions(positions)
        condensed = self._condensed
        network = condensed.network_of(self.market, False)
        condensed.network = self._network = network
        if not self._has_limits:
            kept = (network.limits.side == 0) | network.bounds_a_source
            condensed.network = replace(network, limits=network.limits.select(np.flatnonzero(kept)))
        self._flow = PowerFlow(network, np.flatnonzero(~network.is_source))

    @property
    def injections(self) -> Injections:
        condensed = self._condensed
        taken = condensed.demand + condensed.taken @ self.x
        return Injections(taken, np.sqrt(condensed.source_v2.value(self.x)))

    def clear(self, proposal: Array) -> float:
        """Return the least cost with the variables that are fixed now, and move to that dispatch.

        If none is found, return infinity, and move to a dispatch that shows which limits break.
        """
        with suppress(NoSolution):
            return self._optimise(self._condensed.is_elastic)
        try:
            self.move_to(proposal, 1)
        except NoSolution:
            try:
                self._optimise(True)
            except NoSolution:
                self.move_to(proposal)
        return np.inf

    def _optimise(self, is_elastic: bool) -> float:
        condensed, was_elastic = self._condensed, self._condensed.is_elastic
        try:
            condensed.is_elastic = is_elastic
            solution, point, _ = condensed.solve(rough=True)
        finally:
            condensed.is_elastic = was_elastic
        self._voltages = point.voltages
        if not is_elastic:
            limits, self._prices = self._network.limits, point.prices[self._network.sources].real
            shadow_price = np.abs(point.multipliers) * limits.typical / limits.size_mva
            self._is_active |= shadow_price > _BINDS * condensed.usual_price
        self.move_to(solution.point.x)
        return solution.cost

    def move_to(self, x: Array, attempts: int = _MOST_HALVINGS) -> None:
        """Solve the power flow of a dispatch, or failing that of a loading on the way to it."""
        self.x, last = x, self._taken
        for halvings in range(attempts):
            with suppress(NoSolution):
                self._solve_power_flow(last + (self.injections.taken - last) * 0.5**halvings)
                return self._activate_most_violated()
        raise NoSolution("no power flow carries the dispatch")

    def halve_loading(self) -> None:
        self._voltages = self._network.no_load
        self._solve_power_flow(self._taken / 2)

    def _solve_power_flow(self, taken: Array) -> None:
        network, voltages = self._network, self._voltages.copy()
        self.injections.set_sources(network, voltages)
        self._flow.solve_voltages(voltages, taken)
        self._voltages, self._taken = voltages, taken
        self._mismatch = (network.outflow(voltages) + taken)[network.sources]

    def _activate_most_violated(self) -> None:
        """Add the most violated limit of each kind in each step to the active set."""
        limits = self._network.limits
        excess = limits.excess(self._voltages)
        rows = np.flatnonzero(excess > _BINDS)
        rows = rows[np.argsort(-excess[rows], kind="stable")]
        groups = limits.KINDS * self._network.step[limits.node[rows]] + limits.kind[rows]
        self._is_active[rows[np.unique(groups, return_index=True)[1]]] = True

    def values_at(self, positions: Positions) -> ConstraintValues:
        """Return the values for the present dispatch at other positions, and stay where it is."""
        with self._at(positions):
            return self.values()

    @contextmanager
    def _at(self, positions: Positions) -> Iterator[None]:
        state = dict(vars(self))
        try:
            self.set_positions(positions)
            self._solve_power_flow(self._taken)
            yield
        finally:
            vars(self).update(state)
            self._condensed.network = self._network

    def values(self) -> ConstraintValues:
        """Limits are given as magnitudes, which are nearer to linear than their squares."""
        network, limits, sources = self._network, self._network.limits, self._network.sources
        bound, zero = np.sqrt(limits.bound), np.zeros(len(sources))
        size, step = network.size_mva[sources], network.step[sources]
        balances = (
            (value, zero, zero, size, step, price, zero == 0, zero == 0)
            for value, price in ((self._mismatch.real, self._prices), (self._mismatch.imag, zero))
        )
        of_limits = (
            np.sqrt(limits.values(self._voltages)),
            np.where(limits.side > 0, -np.inf, bound),
            np.where(limits.side < 0, np.inf, bound),
            limits.typical / (2 * bound),
            network.step[limits.node],
            np.zeros(len(bound)),
            np.zeros(len(bound), bool),
            self._is_active,
        )
        return ConstraintValues(*map(np.concatenate, zip(*balances, of_limits, strict=True)))

    def sensed(self, positions: Positions | None = None) -> Array:
        """Return the u that inverters sense in the present dispatch, also at other positions."""
        with self._at(positions or {}):
            return self._network.sensors(self._condensed.sensed[0]).values(self._voltages) - 1

    @property
    def sensor_cells(self) -> tuple[Array, Array]:
        """Return the step and the column of each u."""
        terminals, columns = self._condensed.sensed
        return terminals // self.market.grid.node_count % self.market.horizon.steps, columns

    def sensitivities(self, rows: Array) -> Expression:
        """Return the first-order change of these constraint values in the model's variables x.

        With the power flow F(V) + C x = 0, a value g(V) changes by lam' C dx, where the adjoint
        lam solves (dF/dV)' lam = -dg/dV. The steps are independent, so one adjoint solve serves
        one row of each step. The change counts from the loading that was solved, which may fall
        short of the present dispatch.
        """
        condensed, network, now = self._condensed, self._network, self.values()
        first, free, step = 2 * len(network.sources), condensed.free_sources, now.step[rows]
        turn, taken = pd.Series(step).groupby(step).cumcount().to_numpy(), condensed.taken.tocoo()
        least, terms = np.sqrt(network.limits.bound) / 10, []
        unsolved, offset = self.injections.taken - self._taken, np.zeros(len(rows))
        for chosen in (np.flatnonzero(turn == number) for number in np.unique(turn)):
            weights, prices = np.zeros(len(now.value)), np.zeros(len(network.step), complex)
            weights[rows[chosen]] = 1.0
            prices[network.sources] = [1, 1j] @ weights[:first].reshape(2, -1)
            on_squares = weights[first:] / (2 * np.maximum(now.value[first:], least))
            from_limits = network.limits.gradient(self._voltages, on_squares)
            gradient = self._flow.solve_prices(prices, self._voltages, from_limits, 1e-8)
            offset[chosen] = np.bincount(network.step, (prices.conj() * unsolved).real)[
                step[chosen]
            ]
            at_free = self._voltages[free]
            by_v2 = (gradient[free].conj() * at_free).real / (2 * squared_magnitude(at_free))
            target = np.full(self.market.horizon.steps, NONE)
            target[step[chosen]] = chosen
            row = target[network.step[np.append(taken.row, free)]]
            column = np.append(taken.col, condensed.source_v2.columns)
            factor = np.append((prices[taken.row].conj() * taken.data).real, by_v2)
            found = Terms(row, column, np.full(len(row), NONE), factor)
            terms.append(found.select((row != NONE) & (factor != 0)))
        change = Expression(np.zeros(len(rows)), Terms.join(*terms))
        return change - change.value(self.x) + offset
