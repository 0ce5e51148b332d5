"""Reading which taps and shunts move, and who moves them."""

from itertools import product

import numpy as np
import pandas as pd

from .._grid.interface import Grid
from .._inputs.grid import tap_changers as changers
from .._inputs.grid.checks import in_service
from .._inputs.grid.tap_changers import COST, MOST_MOVES, MOVES_MADE, POSITION
from .._inputs.series.controllers import tap_controllers
from .._inputs.tables.cells import BUS_COLUMNS, numbers
from .._inputs.tables.reader import Column, Reader
from .tap_controllers import TapController, read_tap_controllers
from .taps import Bank, Changer, Taps


def read_taps(reader: Reader, grid: Grid, run_control: bool) -> Taps:
    banks, left_fixed = [], []
    controllers = read_tap_controllers(reader, grid, run_control)
    for controller in controllers:
        _check_step_table(reader, controller)
    for table in (table for table in POSITION if len(reader.net[table])):
        rows = reader.net[table]
        ends = (
            grid.node_of_bus[rows[end]].to_numpy() for end in rows.columns.intersection(BUS_COLUMNS)
        )
        rows = rows[in_service(rows) & (np.array(list(ends)) >= 0).all(axis=0)]
        is_chosen = numbers(rows, changers.CHOSEN) > 0
        if is_chosen.any():
            bank = changers.banks(reader.net, table)[rows.index[is_chosen]]
            banks += [_read_bank(reader, table, members.index) for _, members in bank.groupby(bank)]
        _note_idle_rules(reader, table, rows)
        if table != "shunt":
            left_fixed += [(table, index) for index in rows.index[changers.can_move(rows, table)]]
            _note_idle_taps(reader, table, rows[~is_chosen])
    starts = [*(item for bank in banks for item in bank.starts.items())]
    starts += [(rule.changer, rule.start) for rule in controllers]
    _check_one_master(reader, [changer for changer, _ in starts])
    positions = {changer: np.full(reader.horizon.steps, start) for changer, start in starts}
    idle = {} if run_control else tap_controllers(reader.net)
    return Taps(
        reader.horizon,
        banks,
        controllers,
        positions,
        [tap for tap in left_fixed if tap not in positions and not _has_profile(reader, tap)],
        [f"{index} ({type(rule).__name__})" for index, rule in idle.items()],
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
    findings.flag(
        table,
        column,
        index,
        astray,
        "is not a whole position within its range",
        "Give a whole number from tap_min to tap_max, or from 0 to max_step for a shunt",
    )
    cost, most, made = (
        reader.series(table, rule, index) for rule in (COST, MOST_MOVES, MOVES_MADE)
    )
    left = most.min(axis=1)[np.unique(reader.horizon.days, return_index=True)[1]]
    left[0] = max(left[0] - made[0].max(), 0)
    starts = {(table, int(row)): float(first) for row, first in zip(index, start, strict=True)}
    shifts = (low - start).max(), (high - start).min()
    return Bank(starts, shifts, cost.sum(axis=1), left)


def _check_step_table(reader: Reader, controller: TapController) -> None:
    table, index = controller.changer
    if not changers.uses_step_table(reader.net[table].loc[[index]], table)[0]:
        return
    if controller.is_continuous:
        problem = f"has integer positions only, but controller {controller.name} is continuous"
        remedy = "Switch the table off, or use a DiscreteTapControl"
        reader.findings.add(table, "tap_dependency_table", [index], problem, remedy)
    else:
        low, high = controller.ends
        changers.check_tabulated(reader, table, index, np.arange(low, high + 1))


def _has_profile(reader: Reader, changer: Changer) -> bool:
    return changer[1] in reader.profiles.get((changer[0], POSITION[changer[0]]), ())


def _check_one_master(reader: Reader, moved: list[Changer]) -> None:
    for table, index in (tap for tap in moved if moved.count(tap) + _has_profile(reader, tap) > 1):
        problem = "is set by more than one of set_tap_control, a tap controller and a profile"
        reader.findings.add(table, POSITION[table], [index], problem, "Keep one of them")
    for (table, index), column in product(moved, ("tap_min", "tap_max", "max_step")):
        if index in reader.profiles.get((table, column), ()):
            problem = "cannot change from step to step while the position moves"
            reader.findings.add(table, column, [index], problem, "Give one number")


def _note_idle_rules(reader: Reader, table: str, rows: pd.DataFrame) -> None:
    never_chosen = np.isnan(numbers(rows, changers.CHOSEN))
    for name in (COST.name, MOST_MOVES.name):
        idle = rows.index[never_chosen & (numbers(rows, name) > 0)]
        problem = "has no effect while the position is fixed"
        reader.findings.note(table, name, idle, problem, "Call set_tap_control")


def _note_idle_taps(reader: Reader, table: str, rows: pd.DataFrame) -> None:
    positions = reader.peek(table, "tap_pos", rows.index)
    off_neutral = np.nan_to_num(positions - numbers(rows, "tap_neutral"))
    is_idle = off_neutral.any(axis=0)
    if "autoTap" in rows:  # SimBench ships taps one step off, which no user of it expects to count
        is_idle &= (np.abs(off_neutral) > 1).any(axis=0)
    is_idle = (is_idle | (np.ptp(positions, axis=0) > 0)) & ~changers.has_effect(rows)
    problem = "has no effect, in runpp either, since tap_changer_type is empty"
    remedy = 'Set that to "Ratio", call set_tap_control, or set tap_pos to tap_neutral'
    reader.findings.note(table, "tap_pos", rows.index[is_idle], problem, remedy)
