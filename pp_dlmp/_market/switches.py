"""The switches and lines whose state the market chooses."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._grid.switching.switchboard import Switchboard
from .._inputs.grid.switch_control import MOVE_COST, PER_STEP, STATE, controlled_rows
from .._inputs.series.profiles import Profiles
from .._inputs.tables.cells import flags, working_copy
from .._inputs.tables.reader import Reader
from .._participants.history import History, Window, forward_filled
from .._types import Array


@dataclass(frozen=True)
class Switches:
    """Arrays are steps x rows, or by row. A row that is `closed` may still have an outage."""

    board: Switchboard
    start: Array
    closed: Array
    cost_per_move: Array
    per_step: Array
    is_settled: bool  # in real time, one state for the day changes only if it must

    @property
    def moves(self) -> Array:
        return np.diff(self.closed, axis=0, prepend=self.start[None])

    def cost_by_step(self) -> Array:
        return (self.cost_per_move * self.moves).sum(axis=1)

    def as_profiles(self) -> Profiles:
        plans = self.board.plans_for(self.closed)
        return {(table, STATE[table]): plans[table, STATE[table]] for table in self.board.rows}

    def window(self, window: Window) -> "Switches":
        """Each row starts as it was left, and at first follows the last plan if there is one."""
        history, so_far = window.history or History(0, {}), self.board.window(0, window.stop)
        plans, known = so_far.plans_for(np.ones((window.stop, len(self.start)), bool)), []
        for table, index in self.board.rows.items():
            states = history.between(0, window.stop, table, STATE[table], index)
            known.append(np.where(plans[table, STATE[table]][index], states, np.nan))
        path = forward_filled(self.start, np.hstack(known)) > 0
        board = self.board.window(window.start, window.stop)
        closed = board.radial(planned := path[window.start + 1 :])
        return replace(
            self,
            board=board,
            start=path[window.start],
            closed=closed,
            is_settled=self.is_settled and np.array_equal(closed, planned),
            cost_per_move=self.cost_per_move[window.steps],
        )


def take_switches(reader: Reader) -> Array:
    """Return the controlled rows' state, and show them as closed so that they are all checked."""
    rows, states = controlled_rows(reader.net), [np.zeros(0, bool)]
    if rows:
        reader.net = working_copy(reader.net)
    for table, index in rows.items():
        cells = pd.Series(flags(reader.net[table], STATE[table], True), reader.net[table].index)
        states.append(cells[index].to_numpy())
        reader.net[table][STATE[table]] = cells | cells.index.isin(index)
    return np.concatenate(states)


def read_switches(reader: Reader, board: Switchboard, start: Array) -> Switches:
    cost, per_step = (
        np.hstack([reader.series(table, column, index) for table, index in board.rows.items()])
        for column in (MOVE_COST, PER_STEP)
    )
    closed = board.radial(np.tile(start, (reader.horizon.steps, 1)))
    is_settled = reader.is_actual and not per_step.any()
    return Switches(board, start, closed, cost, per_step[0] != 0, is_settled)
