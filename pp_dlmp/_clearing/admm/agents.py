"""The participants' side: each element alone with its own costs and limits."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._market.model import build_own_model
from ..._optimise.components import gather
from ..._optimise.solvers.compiler import Compiled
from ..._participants.base import Participants, Schedule
from ..._types import Array
from .parties import Party


class Connection(NamedTuple):
    """What the operator knows of a participant: where it is, and when it trades reactive power.

    `fixed_mvar` is its announced reactive withdrawal by step, and NaN where the market decides.
    """

    node: int
    fixed_mvar: Array


class Agent(Party):
    """It trades its active power at every step, then its reactive power where that is free."""

    def __init__(self, participant: Participants) -> None:
        self.participant = participant
        compiled = Compiled(build_own_model(participant))
        self._block = block = compiled.model.component(participant.name)
        fixed_q = np.array(
            [cell.value if cell.fixed else np.nan for cell in block.q.values()], float
        )
        self.connection = Connection(int(participant.node[0]), participant.sign * fixed_q)
        is_free = np.isnan(fixed_q)[:, None]
        columns = np.append(compiled.columns(block.p), gather(compiled.columns(block.q), is_free))
        signs = np.full(len(columns), participant.sign)
        super().__init__(compiled, columns, signs, participant.horizon.step_hours)

    def schedule(self) -> Schedule:
        self.solution()
        return self.participant.schedule(self._block)


def join_schedules(group: Participants, own: list[Schedule]) -> Schedule:
    """Put single elements' schedules side by side again."""
    p, q, cost = (np.hstack([getattr(s, name) for s in own]) for name in ("p_mw", "q_mvar", "cost"))
    columns = {name: np.hstack([s.columns[name] for s in own]) for name in own[0].columns}
    details: list[pd.DataFrame] = [table for schedule in own for table in schedule.details]
    return Schedule(group, p, q, cost, columns, details)
