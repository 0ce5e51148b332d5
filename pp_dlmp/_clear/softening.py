"""Clearing with limits that may break, at a price so high that they break only if they must."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd

from .._algebra.arrays import solved, total
from .._algebra.limits import column_change, describe, limit_constraints, soften
from .._solve.compiler import Compiled
from .._types import Block
from .central import clear_centrally
from .outcome import Outcome, Task

CHANGE_COLUMNS = ["table", "column", "element", "step", "limit", "change"]
_PENALTY = 1e3  # times the dearest variable's typical cost, for giving by a limit's whole size
_NO_GIVE = 1e-6


def clear_softly(task: Task, kinds: tuple[str, ...]) -> tuple[Outcome, pd.DataFrame]:
    """Return the outcome, and by how much each limit of these kinds had to change."""
    softened: list[tuple[Any, Any]] = []
    models: list[Block] = []

    def hook(model: Block) -> None:
        if task.hook is not None:
            task.hook(model)
        price = _PENALTY * Compiled(model).cost_size
        models[:] = [model]  # components only hold their model weakly
        softened[:] = [(limit, soften(limit)) for limit in limit_constraints(model, kinds)]
        model.cost.expr += price * sum(total(give.cells) for _, give in softened)

    outcome = clear_centrally(replace(task, hook=hook, limits_may_break=True, inexact="repair"))
    parts = []
    for limit, give in softened:
        shares = solved(give)
        rows = pd.DataFrame(describe(limit) | {"change": column_change(limit, shares.clip(0))})
        parts.append(rows[shares > _NO_GIVE])
    changes = pd.concat(parts)[CHANGE_COLUMNS] if parts else pd.DataFrame(columns=CHANGE_COLUMNS)
    # Of a branch's two ends, the worse one counts.
    changes = changes.sort_values("change", key=abs, ascending=False).drop_duplicates(
        CHANGE_COLUMNS[:4]
    )
    return outcome, changes.reset_index(drop=True)
