"""The AC power flow of all steps with a new plant, how far each limit is, and its derivatives."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._grid.nodal.algebra import adjoint_product
from .._market.taps import Positions
from .._optimise.expressions import NONE
from .._optimise.solvers.fixed_point import aitken
from .._optimise.solvers.programs import NoSolution
from .._types import Array
from .supply import SupplyLimits
from .taps import Controllers, TapNetworks
from .users import Users

TOLERANCE = 2e-4  # of a limit's size, which is that of the AC check
_FLOW_PU, _CURVES_PU, _ADJOINT = 1e-8, 1e-7, 1e-3


class State(NamedTuple):
    """`excess` is how far each limit is broken, as a share of its size."""

    x: Array
    positions: Positions
    voltages: Array
    supply: Array
    excess: Array


class Flows:
    """The rows are the grid's limits, as magnitudes, and then the limits of the supply."""

    def __init__(self, users: Users) -> None:
        self.users, self._taps, network = users, users.market.taps, users.network
        self._networks, self._count = (
            TapNetworks(users.market, network),
            users.market.grid.node_count,
        )
        self._supply = supply = SupplyLimits.of(users.groups, network, self._count)
        self._bound = np.sqrt(network.limits.bound)
        self._outwards = network.limits.side * 2 * self._bound / network.limits.typical
        self.step = np.append(network.step[network.limits.node], supply.origins["step"]).astype(int)
        kinds = network.limits.KINDS + supply.origins["column"].factorize()[0]
        self.kind = np.append(network.limits.kind, kinds)
        self._is_limit = np.append(network.limits.side != 0, np.ones(len(kinds), bool))
        self._sensed = network.sensed[users.inverters.terminal.ravel()]
        self._of_inverters = network.terminals[:, users.inverters.terminal.ravel()]
        self._to_terminals = network.terminals.T.tocsr()
        self.follows_curves = self.follows_controllers = False
        self.taken = users.taken

    def connect(self, terminals: Array) -> None:
        """Put the new plants at these terminals."""
        cells = np.add.outer(np.arange(len(self.users.shifts)) * self._count, terminals).ravel()
        plants = self.users.of_plants.tocoo()
        moved = plants.data, (cells[plants.row], plants.col)
        self.taken = self.users.taken + sparse.csr_array(moved, self.users.taken.shape)

    def solve(self, x: Array, near: State | None = None) -> State:
        """Raise NoSolution if there is no power flow, or if the controllers never come to rest."""
        positions = self._taps.positions | self._taps.positions_at(x[self.users.shifts].round())
        voltages = self.users.network.no_load if near is None else near.voltages
        if not (self.follows_controllers and self._taps.controllers):
            return self._at(x, positions, voltages)
        solved: dict[bytes, State] = {}

        def state_at(moved: Positions) -> State:
            if (key := np.array(list(moved.values())).tobytes()) not in solved:
                solved[key] = self._at(x, positions | moved, voltages)
            return solved[key]

        def vm_pu_at(moved: Positions) -> Array:
            sensed = self.users.network.sensed @ state_at(moved).voltages
            return np.abs(sensed).reshape(-1, self._count)

        market = self.users.market if near is None else _starting_at(self.users, near.positions)
        reaction = Controllers(market, vm_pu_at).from_the_start()
        if reaction.hunting:
            raise NoSolution(f"controller {reaction.hunting[0]} keeps moving its tap")
        return state_at(reaction.positions)

    def _at(self, x: Array, positions: Positions, start: Array) -> State:
        users, (network, flow), voltages = self.users, self._networks.at(positions), start.copy()
        voltages[users.free_sources] *= x[users.vm_pu] / np.abs(voltages[users.free_sources])
        taken = fixed = network.terminals @ (users.demand + self.taken @ x)

        def change_from(vm_pu: Any) -> Any:
            nonlocal taken
            taken = fixed + self._of_inverters @ users.inverters.withdrawal_mva(x, vm_pu).ravel()
            flow.solve_voltages(voltages, taken.copy(), _FLOW_PU)
            return None if vm_pu is None else self.vm_pu(voltages) - vm_pu

        if self.follows_curves and users.inverters.count:
            if aitken(change_from, self.vm_pu(voltages), _CURVES_PU)[1].any():
                raise NoSolution("the inverters do not come to rest")
        else:
            change_from(None)
        supply = self._supply.summing @ (network.outflow(voltages) + taken)
        excess = (np.sqrt(network.limits.values(voltages)) - self._bound) * self._outwards
        excess = np.where(self._is_limit, np.append(excess, self._supply.excess(supply)), -1e9)
        return State(x, positions, voltages, supply, excess)

    def vm_pu(self, voltages: Array) -> Array:
        """Return what the inverters sense."""
        return np.abs(self._sensed @ voltages).reshape(self.users.inverters.terminal.shape)

    def gradients(self, state: State, rows: Array) -> sparse.csr_array:
        """Return the derivatives of these rows' excess in x. They must be sorted by step.

        The steps are independent, so one adjoint solve serves one row of each. A tap's derivative
        is the difference of two power flows that lie one position apart.
        """
        users, taken, step = self.users, self.taken.tocoo(), self.step[rows]
        terminal, column, mva, by_voltage = taken.row, taken.col, taken.data, None
        if users.inverters.count:
            by_voltage, by_power = users.inverters.slopes(state.x, self.vm_pu(state.voltages))
            at = np.nonzero(by_power)
            terminal = np.append(terminal, users.inverters.terminal[at[1:]])
            column = np.append(column, users.inverters.columns[at])
            mva = np.append(mva, by_power[at])
        free, turn = users.free_sources, np.arange(len(rows)) - np.searchsorted(step, step)
        column, of_entry = (
            np.append(column, users.vm_pu),
            np.append(terminal // self._count, users.network.step[free]),
        )
        parts = [(np.zeros(0), step[:0], step[:0])]
        for chosen in (np.flatnonzero(turn == number) for number in np.unique(turn)):
            prices, gradient = self._adjoint(state, rows[chosen], by_voltage)
            by_source = gradient[free].conj() * state.voltages[free] / np.abs(state.voltages[free])
            factor = np.append((self._to_terminals @ prices.conj())[terminal] * mva, by_source).real
            target = np.full(len(users.shifts), NONE)
            target[step[chosen]] = chosen
            kept = target[of_entry] != NONE
            parts.append((factor[kept], target[of_entry[kept]], column[kept]))
        for bank, shifts in zip(self._taps.chosen, users.shifts.T, strict=True):
            way = np.where(state.x[shifts] < bank.shifts[1] - 0.5, 1.0, -1.0)
            positions = state.positions | bank.positions(state.x[shifts].round() + way)
            change = self._at(state.x, positions, state.voltages).excess - state.excess
            parts.append((change[rows] * way[step], np.arange(len(rows)), shifts[step]))
        factor, *places = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((factor, places), (len(rows), len(state.x)))

    def _adjoint(self, state: State, rows: Array, by_voltage: Array | None) -> tuple[Array, Array]:
        """Return the prices by node of the rows' sum, and its gradient at the sources."""
        (network, flow), voltages = self._networks.at(state.positions), state.voltages
        of_grid, supply = rows[rows < len(self._bound)], self._supply
        weights = np.bincount(rows, minlength=len(self.step))[len(self._bound) :] / supply.size
        prices = supply.summing.T @ (weights * supply.directions(state.supply)) + 0j
        limits = network.limits.select(of_grid)
        magnitude = np.maximum(np.sqrt(limits.values(voltages)), 1e-3 * self._bound[of_grid])
        from_limits = limits.gradient(voltages, self._outwards[of_grid] / (2 * magnitude))
        gradient = flow.solve_prices(prices, voltages, from_limits, _ADJOINT)
        if by_voltage is None or not by_voltage.any():
            return prices, gradient
        direction = np.exp(1j * np.angle(self._sensed @ voltages))

        def worth() -> Array:
            """What each inverter's answer to its voltage adds to the rows, for each pu."""
            at_inverters = self._of_inverters.T @ prices.conj()
            return np.asarray((at_inverters.reshape(by_voltage.shape) * by_voltage).real)

        def change_from(guess: Array) -> Array:
            nonlocal gradient
            of_curves = adjoint_product(self._sensed, (guess * size).ravel() * direction)
            gradient = flow.solve_prices(prices, voltages, from_limits + of_curves, _ADJOINT)
            return worth() / size - guess

        size = np.abs(worth()).max(axis=0).clip(1e-12)
        aitken(change_from, worth() / size / 2, 5 * _ADJOINT)
        return prices, gradient

    def origin(self, row: int) -> tuple[str, str, Any, int, str]:
        """Return a row's table, column, element, step and phase."""
        step, network = int(self.step[row]), self.users.network
        if row >= len(self._bound):
            source = self._supply.origins.iloc[row - len(self._bound)]
            return source["table"], source["column"], source["element"], step, ""
        for part in network.parts or [network]:
            if row < len(part.limits.side):
                break
            row -= len(part.limits.side)
        for limit in part.origins:
            if row < (count := int(limit.where.sum())):
                break
            row -= count
        element = limit.elements[np.nonzero(limit.where)[1][row]]
        return limit.table, limit.column, element, step, limit.phase


def _starting_at(users: Users, positions: Positions) -> Any:
    """The control loop then predicts from power flows near to where it will end."""
    return replace(users.market, taps=replace(users.market.taps, positions=positions))
