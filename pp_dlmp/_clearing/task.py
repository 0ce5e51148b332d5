"""What a clearing is told, and what it hands back."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from .._grid.ac_check import ACCheck, Replay
from .._market.market import Market
from .._market.model import Hook
from .._market.solution import Clearing
from .._optimise.solvers.deadline import Deadline
from .._participants.dispatch import Dispatch
from .exactness import Exactness
from .hooks import UserHook


@dataclass(frozen=True)
class Task:
    """A market, and how to clear it. The options mean what they mean to run_market."""

    market: Market
    deadline: Deadline = field(default_factory=Deadline)
    inexact: str = "repair"
    hook: UserHook | None = None
    solver: Any = None
    nlp_solver: Any = None
    edits: tuple[Hook, ...] = ()  # the package's changes to each model, made after the hook's
    is_elastic: bool = False
    engine: str = "auto"

    def verify(self, clearing: Clearing) -> Verified:
        power_flow, check = self.market.grid.verify(clearing, clearing.state, self.deadline)
        for call in clearing.calls:
            dispatch = call.dispatch(self.market, clearing)
            called = self.market.grid.verify(dispatch, call.state, self.deadline)[1]
            # Where only the sources answer a call, pandapower's limits are the whole proof.
            is_plain = not (self.market.has_curves or _has_gens(dispatch) or self.is_elastic)
            check = check._with_call(call.reserve.direction, called, is_plain)
        holds = check.steps["agree"].all() if self.is_elastic else check.passed
        if self.hook is not None and not holds and check.steps["agree"].all():
            self.hook.refuse_lifted(check.broken_limits)
        return Verified(clearing, power_flow, check, bool(holds))


def _has_gens(dispatch: Dispatch) -> bool:
    return any(schedule.participants.sets_voltage for schedule in dispatch.schedules)


@dataclass(frozen=True)
class Verified:
    clearing: Clearing
    replay: Replay
    check: ACCheck
    holds: bool


@dataclass(frozen=True)
class Outcome:
    answer: Verified
    exactness: Exactness
    engine: str = "full"
    residuals: pd.DataFrame | None = None
