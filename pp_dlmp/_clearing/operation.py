"""Clearing a grid as it is operated: first its controllers and choices, then the market."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._errors import InfeasibleError, SolverError
from .._inputs.net.findings import listing
from .._market.market import Market
from .._market.taps import Positions
from .._optimise.solvers.programs import NoSolution
from .._types import Array
from .choices import choose
from .choices_in_full import choose_in_full
from .diagnosis import clear_or_diagnose
from .task import Outcome, Task
from .trials import Trials

_MOST_TRIALS, _MOST_CLEARINGS = 10, 12
_FREE_CLEARINGS = 3  # after which a tap moves only where its controller demands it


def operate(task: Task) -> tuple[Task, Outcome]:
    """Return the task with its taps and units as they were cleared, and its outcome."""
    task, choice_gap = with_choices_made(task)
    best: tuple[Task, Outcome] | None = None
    for count in range(_MOST_CLEARINGS):
        try:
            outcome = clear_or_diagnose(task)
        except InfeasibleError:
            if best is None:
                raise
            break
        if any(group.has_choices and "on" not in group.data for group in task.market.participants):
            raise SolverError(
                "No unit commitment was found, although the day clears with all units on. Set "
                "committable=False to keep them on."
            )
        clearing = outcome.answer.clearing
        if not (moved := _moves(task.market, clearing.state.vm_pu, True)):
            # A dispatch may also hold a band at a high cost, and so keep the tap from moving.
            if best is not None and clearing.cost > _a_little_more(best[1].answer.clearing.cost):
                break
            exactness = replace(outcome.exactness, choice_gap=choice_gap)
            best = task, replace(outcome, exactness=exactness)
        if count < _FREE_CLEARINGS:
            moved = _moves(task.market, clearing.state.vm_pu, False) or moved
        if not moved:
            break
        task = replace(task, market=task.market.with_positions(moved))
    if best is not None:
        return best
    names = dict.fromkeys(own.name for own in task.market.taps.controllers if own.changer in moved)
    raise SolverError(
        f"Controller {listing(names)} keeps moving its tap to and fro. Widen its band to more than "
        "one tap step, or let the market choose the position with set_tap_control."
    )


def _a_little_more(cost: float) -> float:
    return cost + 1e-3 * abs(cost)


def with_choices_made(task: Task) -> tuple[Task, float]:
    """Return also how much more welfare other choices might give."""
    if task.market.taps.controllers:
        with suppress(NoSolution):  # the diagnosis will say why there is no power flow
            task = replace(task, market=_near_the_controllers_positions(task))
    if not task.market.has_choices:
        return task, 0.0
    choice = None
    for way in (choose, choose_in_full):
        with suppress(NoSolution):
            if (choice := way(task)).is_sound:
                break
    if choice is None:  # the diagnosis then says what no power flow carries
        return task, np.nan
    return replace(task, market=choice.market), choice.gap


def _near_the_controllers_positions(task: Task) -> Market:
    """Let them answer the dispatch that the users would choose without the grid's limits."""
    trials = Trials(task, has_limits=False)
    for is_cleared in (False, True):
        for count in range(_MOST_TRIALS):
            if is_cleared:
                trials.clear()
            is_settling = count > _MOST_TRIALS // 2
            if not (moved := _moves(trials.market, trials.vm_pu(), is_settling)):
                break
            trials.go_to(moved, trials.x)
    return trials.market


def _moves(market: Market, vm_pu: Array, is_settling: bool) -> Positions:
    now = market.taps.positions
    wanted = {
        own.changer: own.follow(now[own.changer], vm_pu, is_settling)
        for own in market.taps.controllers
    }
    return {key: own for key, own in wanted.items() if not np.array_equal(own, now[key])}
