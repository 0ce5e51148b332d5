"""Clearing without the grid's variables: its state comes from each round's power flow."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._grid.interface import CondensedGrid
from .._market.model import add_users
from .._market.solution import read_clearing
from .._optimise.blocks import Model
from .._optimise.limits import GRID_KINDS
from .._optimise.solvers.compiler import Compiled
from .._optimise.solvers.programs import NoSolution
from .bounds import later_bound
from .exactness import Exactness
from .rounds import Rounds
from .softening import Softening, give_price
from .task import Outcome, Task


def clear_condensed(task: Task) -> Outcome:
    """Raises Infeasible or NoSolution if there is no answer."""
    rounds, grid = _prepare(task)
    answer = task.verify(read_clearing(task.market, rounds.converge(), condensed=grid))
    if not answer.holds:
        raise NoSolution(f"runpp contradicts the condensed solution ({answer.check})")
    welfare, is_exact = -answer.clearing.cost, bool(grid.relaxation_is_exact().all())
    if is_exact and not rounds.closed_any:
        return Outcome(answer, Exactness("socp", welfare, welfare), "condensed")
    exactness = Exactness("socp" if is_exact else "repaired", welfare, np.nan, None)
    return Outcome(answer, later_bound(task, exactness), "condensed")


def condensed_changes(task: Task) -> pd.DataFrame:
    """Return by how much the grid's limits must give, as the power flow confirms."""
    task, softening = replace(task, limits_may_break=True), Softening(GRID_KINDS)
    rounds, grid = _prepare(task, softening)
    if not task.verify(read_clearing(task.market, rounds.converge(), condensed=grid)).holds:
        raise NoSolution("runpp contradicts the condensed solution")
    return softening.changes((limit, -slack) for limit, _, slack in grid.limits())


def _prepare(task: Task, softening: Softening | None = None) -> tuple[Rounds, CondensedGrid]:
    market, model, loading = task.market, Model("market"), task.market.loading()
    p, q = add_users(model, market, loading)
    block = model.add_block("grid", market.horizon.steps, np.zeros(0, int))
    grid = market.grid.condense(block, p, q, loading, softening is not None)
    for edit in task.edits:
        edit(model)
    if softening is not None:
        softening(model)
    compiled, hours = Compiled(model), market.horizon.step_hours
    price = give_price(compiled) if softening is None else softening.price
    return Rounds(compiled, grid, hours, task.deadline, price, softening is not None), grid
