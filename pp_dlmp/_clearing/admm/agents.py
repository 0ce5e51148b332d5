"""The participants' side: each element alone with its own costs and limits."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._market.crossover import charge_early
from ..._market.model import build_own_model
from ..._optimise.solvers.compiler import Compiled
from ..._participants.base import Participants, Schedule
from ..._participants.reserve import RESULTS, held_in
from ..._types import Array
from .parties import Party


class Connection(NamedTuple):
    """What the operator knows of a participant: where it is, and when it trades reactive power.

    `fixed_mvar` is its announced reactive withdrawal by step, and NaN where the market decides.
    `offers` marks by the name of each reserve the steps at which it offers that.
    """

    node: int
    fixed_mvar: Array
    offers: dict[str, Array]

    @property
    def steps(self) -> Array:
        """Return the step of each quantity that it trades."""
        marks = [np.ones(len(self.fixed_mvar)), np.isnan(self.fixed_mvar), *self.offers.values()]
        return np.nonzero(marks)[1]

    def prices(self, energy: Array, reserves: dict[str, Array]) -> Array:
        """Return the price of each quantity that it trades. Reactive power has none upstream."""
        reactive = np.zeros(np.isnan(self.fixed_mvar).sum())
        offered = [reserves[name][steps] for name, steps in self.offers.items()]
        return np.concatenate([energy, reactive, *offered])

    def sizes(self, quantities: Array) -> Array:
        """Return for each quantity the largest power, or its reserve's largest offer if larger."""
        offered = [steps.sum() for steps in self.offers.values()]
        counts = [len(quantities) - sum(offered), *offered]
        parts = np.split(np.abs(quantities), np.cumsum(counts)[:-1])
        largest = np.array([part.max(initial=0.0) for part in parts])
        return np.repeat(np.maximum(largest, largest[0]), counts)


class Agent(Party):
    """It trades its active power at every step, then any free reactive power, then its reserve."""

    def __init__(self, participant: Participants) -> None:
        self.participant = participant
        self._model = build_own_model(participant)
        block = self._model.own_blocks[participant.name]
        p, q = (block.own_variables[name] for name in "pq")
        held = list(held_in(participant, block))
        is_free = ~q.is_fixed()
        fixed_mvar = np.where(is_free, np.nan, participant.sign * q.values())[:, 0]
        offers = {reserve.name: reserve.mw.present[:, 0] for reserve in held}
        self.connection = Connection(int(participant.node[0]), fixed_mvar, offers)
        columns = np.append(p.columns, q.columns[is_free])
        sold = np.concatenate([columns[:0], *(mw.columns[mw.present] for _, mw, *_ in held)])
        signs = np.repeat([participant.sign, -1], [len(columns), len(sold)])
        columns = np.append(columns, sold)
        super().__init__(Compiled(self._model), columns, signs, participant.horizon.step_hours)

    def schedule(self) -> Schedule:
        charge_early(self.solution(), [self.participant])
        return self.participant.schedule(self._model)


def join_schedules(group: Participants, singles: list[Schedule]) -> Schedule:
    """Put single elements' schedules side by side again."""
    p, q, cost = (
        np.hstack([getattr(s, name) for s in singles]) for name in ("p_mw", "q_mvar", "cost")
    )
    columns = {
        column.name: np.hstack(
            [s.columns.get(column.name, s.p_mw * 0 + column.default) for s in singles]
        )
        for column in (*group.results, *RESULTS)
        if any(column.name in s.columns for s in singles)
    }
    details: list[pd.DataFrame] = [table for schedule in singles for table in schedule.details]
    return Schedule(group, p, q, cost, columns, details)
