"""Choosing an engine for one clearing, with the limits as they are or with some that may break."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from .._errors import Advice, warn
from .._market.crossover import charge_early
from .._market.model import Hook
from .._market.solution import Clearing, joined, read_clearing
from .._optimise.solvers.programs import Infeasible, NoSolution
from .bounds import later_bound
from .central import clear_centrally
from .condensed import CondensedModel, Optimum
from .exactness import Exactness
from .softening import CHANGE_COLUMNS, Softening
from .task import Outcome, Task

_SMALL_GRID, _FEW_PARTICIPANTS = 50, 10  # nodes, and batteries or their like
_USUAL_STEPS = 96  # beyond which each of those counts for more
_FEW_STEPS = 48  # up to which the full engine repairs a small market quickly


def is_for_condensed(task: Task) -> bool:
    if task.engine != "auto":
        return task.engine == "condensed"
    market = task.market
    if any(given is not None for given in (task.hook, task.solver, task.nlp_solver)):
        return False
    if not market.grid.has_relaxation or market.reserves:  # a call's losses would not be exact
        return True
    # Where losses cost nothing the relaxation is seldom exact, and the full engine must repair it.
    lowest_price = market.upstream["sell_price"].min(initial=market.upstream_price().min())
    if lowest_price <= 0 and market.horizon.steps > _FEW_STEPS and market.member_count:
        return True
    members = market.member_count * max(market.horizon.steps / _USUAL_STEPS, 1)
    return market.grid.node_count > _SMALL_GRID or members > _FEW_PARTICIPANTS


def clear_if_feasible(task: Task) -> Outcome:
    """Clear by the engine that suits, and by the full one if that reaches no verdict.

    Raises Infeasible or NoSolution if there is no answer.
    """
    if not is_for_condensed(task):
        return clear_centrally(task)
    try:
        return clear_condensed(task)
    except NoSolution as failure:
        # Only the full engine searches the stores' directions for those that a hook needs.
        if isinstance(failure, Infeasible) and task.hook is None:
            raise
        task = for_full_engine(task, failure)
    return clear_centrally(task)


def for_full_engine(task: Task, failure: NoSolution) -> Task:
    if task.engine == "condensed":
        message = f'The condensed engine ended with "{failure}", so the full one answers. '
        warn(message + Advice('Use {engine="auto"} to allow that without a warning.'))
    return replace(task, engine="full")


def clear_condensed(task: Task) -> Outcome:
    optimum = (model := CondensedModel(task)).solve()
    early = charge_early(optimum.solution, task.market.participants, model.taken)
    del model  # to free its memory for the AC check
    outcome = _checked(task, optimum._replace(solution=early))
    if task.inexact != "repair" and outcome.exactness.route == "repaired":
        raise NoSolution("the relaxation is not proved exact")
    return outcome


def clear_softly(
    task: Task, kinds: tuple[str, ...], evenly: bool = False
) -> tuple[Outcome, pd.DataFrame]:
    """Return the outcome, and by how much each limit of these kinds had to change."""
    if is_for_condensed(task):
        with suppress(NoSolution):
            return _soften_condensed(task, Softening(kinds, evenly))
    softening = Softening(kinds, evenly)
    edits: tuple[Hook, ...] = (*task.edits, softening)
    outcome = clear_centrally(replace(task, edits=edits, is_elastic=True, inexact="repair"))
    changes, broken = softening.changes(), outcome.answer.check.broken_limits
    if len(changes):  # the model may leave out limits that break only when others do
        broken = broken.assign(change=broken["value"] - broken["limit"])
        changes = joined([changes, broken], CHANGE_COLUMNS)
    return outcome, changes.drop_duplicates(CHANGE_COLUMNS[:4], ignore_index=True)


def _soften_condensed(task: Task, softening: Softening) -> tuple[Outcome, pd.DataFrame]:
    task = replace(task, is_elastic=True)
    optimum = CondensedModel(task, softening).solve()
    excesses = ((limit, -slack) for limit, _, slack in optimum.point.limits())
    return _checked(task, optimum), softening.changes(excesses)


def _checked(task: Task, optimum: Optimum) -> Outcome:
    clearing = read_clearing(task.market, optimum.solution, point=optimum.point)
    return outcome_of(task, clearing, optimum.is_unrestricted)


def outcome_of(task: Task, clearing: Clearing, is_unrestricted: bool) -> Outcome:
    """Check a clearing of the condensed model, and say whether it solves the relaxation."""
    answer = task.verify(clearing)
    if not answer.holds:
        raise NoSolution(f"runpp contradicts the condensed solution ({answer.check})")
    welfare, is_exact = -answer.clearing.cost, answer.clearing.state.solves_relaxation()
    is_exact &= not task.market.has_curves and not any(c.strains for c in answer.clearing.calls)
    if not task.market.grid.has_relaxation:
        return Outcome(answer, Exactness("exact", welfare), "condensed")
    if is_exact and is_unrestricted:
        return Outcome(answer, Exactness("socp", welfare, welfare), "condensed")
    exactness = Exactness("socp" if is_exact else "repaired", welfare, np.nan, None)
    return Outcome(answer, later_bound(task, exactness), "condensed")
