"""The tap changers and shunts whose positions the market or a controller sets."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from .._grid.interface import Grid
from .._inputs.net import tap_changers as changers
from .._inputs.net.controllers import tap_controllers
from .._inputs.net.findings import listing
from .._inputs.net.grid_checks import in_service
from .._inputs.net.horizon import Horizon
from .._inputs.net.profiles import Profiles
from .._inputs.net.reader import Column, Reader
from .._inputs.net.tables import BUS_COLUMNS, numbers, set_cells
from .._inputs.net.tap_changers import COST, MOST_MOVES, MOVES_MADE, POSITION
from .._optimise.blocks import Model
from .._types import Array, Net
from .tap_controllers import TapController, read_tap_controllers

Changer = tuple[str, int]  # a table and an index
Positions = dict[Changer, Array]  # by step


@dataclass(frozen=True)
class Bank:
    """Changers that move together, each by the same shift from its start."""

    starts: dict[Changer, float]
    shifts: tuple[float, float]  # the least and the most
    cost_per_move: Array  # by step
    moves_left: Array  # by day
    moves_made: float  # on the first day, before the horizon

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
        return {(table, POSITION[table]): pd.DataFrame(own) for table, own in tables.items()}

    def moves(self, bank: Bank) -> Array:
        changer, start = next(iter(bank.starts.items()))
        return np.abs(np.diff(self.positions[changer], prepend=start))

    def positions_at(self, shifts: Array) -> Positions:
        """`shifts` is steps x banks."""
        each = zip(self.chosen, shifts.T, strict=True)
        return {key: own for bank, shift in each for key, own in bank.positions(shift).items()}

    def cost_by_step(self) -> Array:
        costs = (bank.cost_per_move * self.moves(bank) for bank in self.chosen)
        return sum(costs, np.zeros(self.horizon.steps))

    def add_choices(self, model: Model) -> None:
        """Add each bank's `shift` and its `moves`, with their cost and their daily limit."""
        if not self.chosen:
            return
        days, banks = self.horizon.days, self.chosen
        block = model.add_block("taps", self.horizon.steps, np.arange(len(banks)))
        shift, moves = block.add_variable("shift"), block.add_variable("moves", lower=0)
        block.own_whole.append(shift)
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

    def carry(self, step: int, is_today: Array) -> dict[str, list[Any]]:
        """Return by table each changer's position after a step, and its moves on that step's day.

        `is_today` marks the steps of that day, and ends with one for any time before them all.
        """
        moves = dict.fromkeys(self.positions, 0.0)
        for bank in self.chosen:
            own = self.moves(bank)[: step + 1] @ is_today[: step + 1]
            moves |= dict.fromkeys(bank.starts, float(own + bank.moves_made * is_today[-1]))
        carried: dict[str, list[Any]] = {}
        for (table, index), values in self.positions.items():
            state = [float(values[step]), moves[table, index]]
            carried.setdefault(table, []).append((index, state))
        return carried


def resume_taps(net: Net, start: int, whole: Horizon, carried: dict[str, dict[int, Any]]) -> None:
    """Edit a window's own net, so that its taps go on from where the window before left them."""
    for table, column in POSITION.items():
        if start and MOVES_MADE.name in net[table]:
            net[table][MOVES_MADE.name] = np.nan
        for index, (position, moves) in carried.get(table, {}).items():
            set_cells(net[table], [index], column, position, float)
            if moves and whole.days[start] == whole.days[start - 1]:
                set_cells(net[table], [index], MOVES_MADE.name, moves, float)


def read_taps(reader: Reader, grid: Grid, run_control: bool) -> Taps:
    banks, left_fixed = [], []
    controllers = read_tap_controllers(reader, grid) if run_control else []
    for table in (table for table in POSITION if len(reader.net[table])):
        rows = reader.net[table]
        ends = (
            grid.node_of_bus[rows[own]].to_numpy() for own in rows.columns.intersection(BUS_COLUMNS)
        )
        rows = rows[in_service(rows) & (np.array(list(ends)) >= 0).all(axis=0)]
        is_chosen = numbers(rows, changers.CHOSEN) > 0
        if is_chosen.any():
            bank = changers.banks(reader.net, table)[rows.index[is_chosen]]
            banks += [_read_bank(reader, table, own.index) for _, own in bank.groupby(bank)]
        for column in (COST, MOST_MOVES):
            is_idle = (np.nan_to_num(numbers(rows, column.name)) > 0) & np.isnan(
                numbers(rows, changers.CHOSEN)
            )
            problem = "has no effect while the position is fixed"
            reader.findings.note(
                table, column.name, rows.index[is_idle], problem, "Call set_tap_control"
            )
        if table != "shunt":
            left_fixed += [(table, own) for own in rows.index[changers.can_move(rows, table)]]
            _note_idle_taps(reader, table, rows[~is_chosen])
    starts = [*(item for bank in banks for item in bank.starts.items())]
    starts += [(own.changer, own.start) for own in controllers]
    _check_one_master(reader, [changer for changer, _ in starts])
    positions = {changer: np.full(reader.horizon.steps, start) for changer, start in starts}
    idle = {} if run_control else tap_controllers(reader.net)
    return Taps(
        reader.horizon,
        banks,
        controllers,
        positions,
        [own for own in left_fixed if own not in positions and not _has_profile(reader, own)],
        [f"{index} ({type(own).__name__})" for index, own in idle.items()],
    )


def _read_bank(reader: Reader, table: str, index: pd.Index) -> Bank:
    rows, column, findings = reader.net[table].loc[index], POSITION[table], reader.findings
    findings.flag(table, column, index, ~changers.can_move(rows, table), *changers.stuck(table))
    if table != "shunt":
        problem, remedy = "is empty, so pandapower ignores the tap", "Call set_tap_control again"
        findings.flag(table, "tap_changer_type", index, ~changers.has_effect(rows), problem, remedy)
    start = reader.series(table, Column(column), index)[0]
    low, high = changers.position_range(rows, table)
    reader.remember(table, changers.CHOSEN, index, np.array([low, high]))
    astray = (start < low) | (start > high) | (start % 1 > 0)
    findings.flag(table, column, index, astray, "is no position that it has", "Give one in range")
    cost, most, made = (reader.series(table, own, index) for own in (COST, MOST_MOVES, MOVES_MADE))
    left = most.min(axis=1)[np.unique(reader.horizon.days, return_index=True)[1]]
    left[0] = max(left[0] - made[0].max(), 0)
    starts = {(table, int(own)): float(first) for own, first in zip(index, start, strict=True)}
    shifts = (low - start).max(), (high - start).min()
    return Bank(starts, shifts, cost.sum(axis=1), left, made[0].max())


def _has_profile(reader: Reader, changer: Changer) -> bool:
    return changer[1] in reader.profiles.get((changer[0], POSITION[changer[0]]), ())


def _check_one_master(reader: Reader, moved: list[Changer]) -> None:
    for table, index in (own for own in moved if moved.count(own) + _has_profile(reader, own) > 1):
        problem = "is set by more than one of set_tap_control, a tap controller and a profile"
        reader.findings.add(table, POSITION[table], [index], problem, "Keep one of them")
    for (table, index), column in product(moved, ("tap_min", "tap_max", "max_step")):
        if index in reader.profiles.get((table, column), ()):
            problem = "cannot change from step to step while the position moves"
            reader.findings.add(table, column, [index], problem, "Give one number")


def _note_idle_taps(reader: Reader, table: str, rows: pd.DataFrame) -> None:
    off_neutral = reader.peek(table, "tap_pos", rows.index) - numbers(rows, "tap_neutral")
    is_idle = np.nan_to_num(off_neutral).any(axis=0) & ~changers.has_effect(rows)
    if "autoTap" in rows:  # SimBench ships taps one step off, which no user of it expects to count
        is_idle &= (np.abs(off_neutral) > 1).any(axis=0) | (np.ptp(off_neutral, axis=0) > 0)
    problem = "has no effect, in runpp either, since tap_changer_type is empty"
    remedy = 'Set that to "Ratio", call set_tap_control, or set tap_pos to tap_neutral'
    reader.findings.note(table, "tap_pos", rows.index[is_idle], problem, remedy)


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
