"""The tap changers and shunts whose positions the market or a controller sets."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._grid.interface import Grid
from .._inputs.grid.tap_changers import POSITION
from .._inputs.series.horizon import Horizon
from .._inputs.series.profiles import Profiles
from .._inputs.tables.findings import listing
from .._optimise.blocks import Model
from .._participants.history import Window, forward_filled
from .._types import Array
from .tap_controllers import TapController

Changer = tuple[str, int]  # a table and an index
Positions = dict[Changer, Array]  # by step


@dataclass(frozen=True)
class Bank:
    """Changers that move together, each by the same shift from its start."""

    starts: dict[Changer, float]
    shifts: tuple[float, float]  # the least and the most
    cost_per_move: Array  # by step
    moves_left: Array  # by day

    def positions(self, shift: Array) -> Positions:
        return {changer: start + shift for changer, start in self.starts.items()}


@dataclass(frozen=True)
class Taps:
    """`left_fixed` are the transformers whose taps could move, and do not."""

    horizon: Horizon
    chosen: list[Bank]
    controllers: list[TapController]
    positions: Positions
    left_fixed: list[Changer]
    idle_controllers: list[str]

    def as_profiles(self) -> Profiles:
        tables: dict[str, dict[int, Array]] = {}
        for (table, index), values in self.positions.items():
            tables.setdefault(table, {})[index] = values
        return {(table, POSITION[table]): pd.DataFrame(series) for table, series in tables.items()}

    def moves(self, bank: Bank) -> Array:
        changer, start = next(iter(bank.starts.items()))
        return np.abs(np.diff(self.positions[changer], prepend=start))

    def positions_at(self, shifts: Array) -> Positions:
        """`shifts` is steps x banks."""
        each = zip(self.chosen, shifts.T, strict=True)
        return dict(item for bank, shift in each for item in bank.positions(shift).items())

    def cost_by_step(self) -> Array:
        costs = (bank.cost_per_move * self.moves(bank) for bank in self.chosen)
        return sum(costs, np.zeros(self.horizon.steps))

    def add_choices(self, model: Model) -> None:
        """Add each bank's `shift` and its `moves`, with their cost and their daily limit.

        moves[t] >= |shift[t] - shift[t - 1]|, in positions, from a shift of 0 at the start.
        """
        if not self.chosen:
            return
        days, banks = self.horizon.days, self.chosen
        block = model.add_block("taps", self.horizon.steps, np.arange(len(banks)))
        shift, moves = block.add_variable("shift"), block.add_variable("moves", lower=0)
        block.own_integers.append(shift)
        low, high = np.array([bank.shifts for bank in banks]).T
        block.require("shift_min", shift >= low)
        block.require("shift_max", shift <= high)
        before = np.full(shift.shape, np.nan)
        before[0] = 0.0
        block.require("moves_up", moves >= shift - shift.previous(before))
        block.require("moves_down", moves >= shift.previous(before) - shift)
        left = np.column_stack([bank.moves_left for bank in banks])
        by_day = moves.sum_by(days, days[-1] + 1, axis=0)
        block.require("moves_max", by_day <= np.nan_to_num(left), np.isfinite(left))
        model.add_cost(np.column_stack([bank.cost_per_move for bank in banks]) * moves)

    def window(self, window: Window) -> "Taps":
        """Each changer starts where it was left, and the day's earlier moves count as made."""
        paths = {
            (table, index): forward_filled(
                positions[:1], window.past(table, POSITION[table], [index])
            )
            for (table, index), positions in self.positions.items()
        }
        starts, days = {changer: path[-1, 0] for changer, path in paths.items()}, self.horizon.days
        today, banks = days[window.start], []
        for bank in self.chosen:
            path = paths[next(iter(bank.starts))][:, 0]
            left = bank.moves_left[today : days[window.stop - 1] + 1].copy()
            left[0] = max(left[0] - np.abs(np.diff(path))[days[: window.start] == today].sum(), 0)
            low, high = np.array(bank.shifts) - (path[-1] - path[0])
            members = {changer: starts[changer] for changer in bank.starts}
            banks.append(Bank(members, (low, high), bank.cost_per_move[window.steps], left))
        controllers = [
            replace(
                rule,
                start=starts[rule.changer],
                band=rule.band[window.steps],
                is_active=rule.is_active[window.steps],
            )
            for rule in self.controllers
        ]
        horizon = self.horizon.part(window.start, window.stop)
        positions = {changer: np.full(horizon.steps, start) for changer, start in starts.items()}
        return replace(
            self, horizon=horizon, chosen=banks, controllers=controllers, positions=positions
        )


def fixed_tap_hint(taps: Taps, grid: Grid, limits: pd.DataFrame) -> str:
    """Point to the tap changers that were left fixed above the buses with these voltage limits."""
    is_voltage = (limits["table"] == "bus") & limits["column"].isin(["min_vm_pu", "max_vm_pu"])
    if not taps.left_fixed or not is_voltage.any():
        return ""
    nodes = grid.node_of_bus[limits.loc[is_voltage, "element"].unique()].unique()
    above = sorted(grid.nearest_above(nodes, set(taps.left_fixed)))
    return (
        f"The voltage limit lies behind {listing(f'{table} {index}' for table, index in above)}, "
        "whose tap is fixed. set_tap_control lets the market move it."
    ) * bool(above)
