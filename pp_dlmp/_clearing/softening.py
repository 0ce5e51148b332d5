"""Clearing with limits that may break, at a price so high that they break only if they must."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd

from .._market.model import Hook
from .._optimise.components import solved, total
from .._optimise.limits import (
    column_change,
    describe,
    free_meeting_cells,
    limit_constraints,
    needed_give,
    soften,
)
from .._optimise.solvers.compiler import Compiled
from .._types import Block
from .central import clear_centrally
from .task import Outcome, Task

CHANGE_COLUMNS = ["table", "column", "element", "step", "limit", "change"]
_PENALTY = 1e3  # times the dearest variable's typical cost, for giving by a limit's whole size
_NO_GIVE = 1e-6


class Softening:
    """An edit that lets limits of some kinds give, and tells afterwards by how much they did."""

    def __init__(self, kinds: tuple[str, ...]) -> None:
        self._kinds = kinds
        self._softened: list[tuple[Any, Any]] = []

    def __call__(self, model: Block) -> None:
        self._model = model  # components only hold their model weakly
        free_meeting_cells(model, self._kinds)
        price = _PENALTY * Compiled(model).cost_size
        self._softened = [(own, soften(own)) for own in limit_constraints(model, self._kinds)]
        model.cost.expr += price * sum(total(give.cells) for _, give in self._softened)

    def changes(self) -> pd.DataFrame:
        parts = []
        for limit, give in self._softened:
            shares = needed_give(limit, solved(give))
            rows = pd.DataFrame(describe(limit) | {"change": column_change(limit, shares.clip(0))})
            parts.append(rows.loc[shares > _NO_GIVE, CHANGE_COLUMNS])
        # Of a branch's two ends, the worse one counts.
        changes = join_changes(parts).sort_values("change", key=abs, ascending=False)
        return changes.drop_duplicates(CHANGE_COLUMNS[:4], ignore_index=True)


def join_changes(parts: list[pd.DataFrame]) -> pd.DataFrame:
    filled = [part for part in parts if len(part)]
    return pd.concat(filled) if filled else pd.DataFrame(columns=CHANGE_COLUMNS)


def clear_softly(task: Task, kinds: tuple[str, ...]) -> tuple[Outcome, pd.DataFrame]:
    """Return the outcome, and by how much each limit of these kinds had to change."""
    softening = Softening(kinds)
    edits: tuple[Hook, ...] = (*task.edits, softening)
    outcome = clear_centrally(replace(task, edits=edits, limits_may_break=True, inexact="repair"))
    return outcome, softening.changes()
