"""Finding the fixed loads and infeeds that no power flow can carry."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from .._optimise.components import add_equality, solved, times
from .._optimise.limits import GRID_KINDS, POWER
from .._optimise.solvers.solving import solve_nonlinear
from .._participants.base import Participants
from .._types import Array, Block
from .central import compile_model, start_model
from .softening import CHANGE_COLUMNS, Softening, join_changes
from .task import Task

_ABOVE_ANY_PRICE = 1e6
_LEAST_SHARE = 1e-5
# At the very edge of collapse runpp would not converge, so the cuts keep clear of it.
_LOWEST_VM_PU, _INFEED_MARGIN = 0.7, 0.98


class _Cuts(Participants):
    """All fixed elements, each of which may lose a share of its power. No net holds this kind."""

    table = "load"

    def build(self, block: Block) -> None:
        power = self["withdrawal_mva"]
        share = self.variable(block, "share", 1.0, lower=0.0)
        block.share.setub(1.0)
        for name, part in (("p", power.real), ("q", power.imag)):
            cells = self.variable(block, name)
            add_equality(block, f"{name}_sum", self.index, cells + times(part, share), part)
        block.cost = times(_ABOVE_ANY_PRICE * np.abs(power), share)

    def most_mva(self) -> Array:
        return np.abs(self["withdrawal_mva"])


_Cuts.name = "cuts"  # set from outside, since a name in the class would register the kind


def least_cuts(task: Task) -> pd.DataFrame:
    """Return the changes to fixed powers, and to limits if need be, that let a power flow exist."""
    market, softening = task.market, Softening((*GRID_KINDS, POWER))
    groups = list(market.participants)
    if market.fixed:
        power = np.hstack([own.withdrawal_mva for own in market.fixed])
        nodes = np.concatenate([own.node for own in market.fixed])
        size = np.maximum(np.abs(power).max(axis=0), 1e-6)
        index = pd.RangeIndex(len(nodes))
        groups.append(_Cuts(market.horizon, index, nodes, {"withdrawal_mva": power}, size))
    market = replace(market, fixed=[], participants=groups)

    def keep_clear_of_collapse(model: Block) -> None:
        model.grid.v2.setlb(_LOWEST_VM_PU**2)

    own = replace(task, market=market, hook=None, edits=(keep_clear_of_collapse, softening))
    compiled = compile_model(own, exact=True, screen=False)
    start_model(own, compiled.model, None)
    solve_nonlinear(compiled, task.deadline, task.nlp_solver)
    parts = [softening.changes()]
    if task.market.fixed:
        shares = solved(compiled.model.cuts.share) * (power != 0)
        shares[shares < _LEAST_SHARE] = 0.0
        shares = np.where(
            (shares > 0) & (power.real < 0), 1 - _INFEED_MARGIN * (1 - shares), shares
        )
        starts = np.cumsum([len(own.index) for own in task.market.fixed])[:-1]
        for fixed, share in zip(task.market.fixed, np.hsplit(shares, starts), strict=True):
            for column, cells in fixed.powers.items():
                step, place = np.nonzero(share * cells)
                values = cells[step, place], -(share * cells)[step, place]
                facts = fixed.table, column, fixed.index[place], step, *values
                parts.append(pd.DataFrame(dict(zip(CHANGE_COLUMNS, facts, strict=True))))
    return join_changes(parts)
