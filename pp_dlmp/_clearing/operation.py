"""Clearing a grid as it is operated: first its controllers and choices, then the market."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._errors import SolverError
from .._inputs.net.findings import listing
from .._market.market import Market
from .._market.taps import Positions
from .._optimise.solvers.programs import NoSolution
from .._types import Array
from .choices import choose
from .choices_in_full import choose_in_full
from .engines import clear_by_engine
from .task import Outcome, Task
from .trials import Trials

_MOST_TRIALS, _MOST_CLEARINGS = 10, 12
_FREE_CLEARINGS = 3  # after which a tap moves only where its controller demands it


def operate(task: Task, engine: str) -> tuple[Task, Outcome]:
    """Return the task with its taps and units as they were cleared, and its outcome."""
    task, choice_gap = with_choices_made(task)
    for count in range(_MOST_CLEARINGS):
        outcome = clear_by_engine(task, engine)
        vm_pu = outcome.answer.clearing.state.vm_pu
        moved = _moves(task.market, vm_pu, False) if count < _FREE_CLEARINGS else {}
        moved = moved or _moves(task.market, vm_pu, True)
        if any(group.has_choices and "on" not in group.data for group in task.market.participants):
            raise SolverError("No choice of units was found, although the day clears with all on.")
        if not moved:
            exactness = replace(outcome.exactness, choice_gap=choice_gap)
            return task, replace(outcome, exactness=exactness)
        task = replace(task, market=task.market.with_positions(moved))
    names = dict.fromkeys(own.name for own in task.market.taps.controllers if own.changer in moved)
    raise SolverError(
        f"Controller {listing(names)} keeps moving its tap to and fro. Widen its band to more than "
        "one tap step, or let the market choose the position with set_tap_control."
    )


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
            if (choice := way(task)).clears:
                break
    if choice is None:  # the diagnosis then says what no power flow carries
        return task, np.nan
    return replace(task, market=choice.market), choice.gap


def _near_the_controllers_positions(task: Task) -> Market:
    """The limits may give meanwhile, since the taps where they stand may not keep them."""
    trials = Trials(task, limits_give=True)
    for is_cleared in (False, True):
        for _ in range(_MOST_TRIALS):
            if is_cleared:
                trials.clear()
            if not (moved := _moves(trials.market, trials.grid.state().vm_pu, False)):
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
