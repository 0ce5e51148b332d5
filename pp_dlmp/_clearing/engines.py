"""Choosing an engine, and falling back on the full one."""

from contextlib import suppress
from dataclasses import replace

from .._errors import Advice, warn
from .._market.market import Market
from .._optimise.solvers.programs import Infeasible, NoSolution
from .bounds import later_bound
from .central import clear_centrally
from .condensed_engine import clear_condensed, condensed_changes
from .diagnosis import diagnose, needs_changes
from .task import Outcome, Task

_SMALL_GRID = 50  # nodes
_NODES_PER_PARTICIPANT = 2  # with fewer, each of the condensed rounds costs about a full solve


def clear_by_engine(task: Task, engine: str) -> Outcome:
    needs_full = any(own is not None for own in (task.hook, task.solver, task.nlp_solver))
    if engine == "condensed" or (
        engine == "auto" and not needs_full and _suits_condensed(task.market)
    ):
        try:
            return _clear_condensed(task)
        except NoSolution as failure:
            if engine == "condensed":
                message = f'The condensed engine ended with "{failure}", so the full one answers. '
                warn(message + Advice('Use {engine="auto"} to allow that without a warning.'))
    try:
        outcome = clear_centrally(task)
    except NoSolution as failure:
        outcome = diagnose(task, failure)
    if outcome.exactness.route != "repaired":
        return outcome
    return replace(outcome, exactness=later_bound(task, outcome.exactness))


def _clear_condensed(task: Task) -> Outcome:
    try:
        outcome = clear_condensed(task)
    except Infeasible:
        with suppress(NoSolution):
            if len(changes := condensed_changes(task)):
                raise needs_changes(task, changes) from None
        raise
    if task.inexact != "repair" and outcome.exactness.route != "socp":
        raise NoSolution("the relaxation is not proved exact")
    return outcome


def _suits_condensed(market: Market) -> bool:
    if not market.grid.has_relaxation:
        return False
    members = sum(group.member_count() for group in market.participants)
    return market.grid.node_count > max(_SMALL_GRID, _NODES_PER_PARTICIPANT * members)
