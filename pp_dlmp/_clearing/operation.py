"""Clearing a grid as it is operated: with its controllers at rest and its taps and units chosen."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._errors import InfeasibleError, MarketError, SolverError, warn
from .._inputs.tables.findings import listing
from .._market.market import Market
from .._market.taps import Positions
from .._optimise.limits import GRID_KINDS
from .._optimise.solvers.programs import NoSolution
from .choices import Choice, choose
from .control_loop import ControlLoop, Injections
from .diagnosis import clear_or_diagnose
from .engines import clear_softly
from .hooks import NoGridForHook
from .task import Task
from .trade_directions import Cleared, with_directions, with_exchange_ranges
from .trials import Trials

_MOST_CLEARINGS = 12
_FREE_CLEARINGS = 4  # after which a tap moves only where its voltage is out of band
_SAME_POSITION = 2e-3


def operate(task: Task) -> Cleared:
    """Return the task with its taps and units as they were cleared, and its outcome."""
    choice: Choice | None = None

    def clear(task: Task) -> Cleared:
        """The choices are made again only if they do not clear at new positions."""
        nonlocal choice
        if not task.market.has_choices:
            return _clear_directed(task)
        if choice is not None:
            with suppress(InfeasibleError, SolverError):
                market = choice.market.with_positions(_controlled(task.market))
                return _clear_choice(task, choice._replace(market=market))
        return _clear_choice(task, choice := choose(task))

    return with_controllers(with_exchange_ranges(task), clear, _unconstrained)


def with_choices_made(task: Task) -> Task:
    """Return a first guess of the taps and units, without a checked clearing."""
    if task.market.taps.controllers:
        task = _at(task, _first_positions(task, _unconstrained))
    return replace(task, market=choose(task).market) if task.market.has_choices else task


def with_controllers(
    task: Task, clear: Callable[[Task], Cleared], first_dispatch: Callable[[Task], Injections]
) -> Cleared:
    """Iterate to a fixed point: the market clears at positions that the controllers leave alone.

    The controllers react to `first_dispatch`, and then to each clearing. Where there is none, they
    react to the dispatch that comes nearest to keeping the limits. If that leads nowhere, the
    iteration starts again from the positions in the net. Dispatch and taps may chase each other
    for ever. Positions then suffice at which each controller is within its band.
    """
    if not task.market.taps.controllers:
        return clear(task)
    waiting = [_first_positions(task, first_dispatch), _controlled(task.market)]
    tried: list[Positions] = []
    best: Cleared | None = None
    failures: list[MarketError] = []
    moving: list[str] = []
    while waiting and len(tried) < _MOST_CLEARINGS:
        positions = waiting.pop(0)
        if any(not _moved(positions, earlier) for earlier in tried):
            continue
        tried.append(positions)
        trial, failure = _at(task, positions), None
        try:
            cleared = clear(trial)
        except (InfeasibleError, SolverError) as error:
            task.deadline.check()
            if best is not None:
                break
            failure = error
        try:
            trial, outcome = cleared if failure is None else _nearest_to_feasible(trial)
            clearing = outcome.answer.clearing
            injections = Injections.of(trial.market, clearing.schedules, clearing.state.vm_pu)
            loop = ControlLoop(trial.market, injections, task.deadline)
            afresh = onwards = loop.from_the_present()
            with suppress(NoSolution):  # a heavy step may collapse at the positions before it
                afresh = loop.from_the_start()
        except NoSolution:
            failures += [failure] if failure else []
            continue
        is_reproduced = not (afresh.hunting or _moved(afresh.positions, positions))
        moved = _moved(onwards.positions, positions)
        moving = onwards.hunting or [
            controller.name
            for controller in task.market.taps.controllers
            if controller.changer in moved
        ]
        if failure is not None and (is_reproduced or not moving):
            failures.insert(0, failure)
        elif is_reproduced:
            return cleared
        elif not moving:
            best, waiting = cleared, []
        if not is_reproduced:
            # Other resting positions must not hide that those which the controllers take fail.
            is_free = len(tried) <= _FREE_CLEARINGS or bool(failures and moving)
            waiting[:0] = [afresh.positions] * is_free + [onwards.positions] * (not failures)
    if best is not None:
        return best
    if failures:
        raise failures[0]
    raise SolverError(
        f"Controller {listing(dict.fromkeys(moving))} keeps moving its tap to and fro. Widen its "
        "band to more than one tap step, or let set_tap_control choose the position."
        if moving
        else "The tap controllers reach positions at which there is no power flow. Check their "
        "side and set-points, or let the market choose the positions with set_tap_control."
    )


def _clear_directed(task: Task) -> Cleared:
    return with_directions(task, lambda task: (task, clear_or_diagnose(task)), is_central=True)


def _clear_choice(task: Task, choice: Choice) -> Cleared:
    try:
        task, outcome = _clear_directed(replace(task, market=choice.market))
    except InfeasibleError as error:
        if choice.failure is None:
            raise
        lead = (
            f"The search for taps and units found none that clear, since {choice.failure}. Others "
            "may exist: give positions and in_service by set_profile. For those tried last: "
        )
        raise SolverError(lead + error.args[0], error.findings) from None
    if choice.failure is not None:
        warn(
            f"The search for taps and units ended early, since {choice.failure}. The result keeps "
            "every limit, but other choices may give more welfare."
        )
    gap = outcome.exactness.choice_gap + choice.gap
    return task, replace(outcome, exactness=replace(outcome.exactness, choice_gap=gap))


def _nearest_to_feasible(task: Task) -> Cleared:
    if task.market.has_choices:
        task = replace(task, market=choose(task).market)
    return task, clear_softly(task, GRID_KINDS)[0]


def _unconstrained(task: Task) -> Injections:
    """Return the dispatch that the participants would choose without the grid's limits."""
    task = replace(task, market=replace(task.market, reserves=()))
    try:
        trials = Trials(task, has_limits=False)
    except NoGridForHook:
        trials = Trials(replace(task, hook=None), has_limits=False)
    trials.clear(trials.x)
    return trials.injections


def _first_positions(task: Task, first_dispatch: Callable[[Task], Injections]) -> Positions:
    with suppress(NoSolution):  # the diagnosis will say why there is no power flow
        loop = ControlLoop(task.market, first_dispatch(task), task.deadline)
        return loop.from_the_start().positions
    return _controlled(task.market)


def _controlled(market: Market) -> Positions:
    return {c.changer: market.taps.positions[c.changer] for c in market.taps.controllers}


def _at(task: Task, positions: Positions) -> Task:
    return replace(task, market=task.market.with_positions(positions))


def _moved(positions: Positions, before: Positions) -> list[tuple[str, int]]:
    return [key for key in positions if np.abs(positions[key] - before[key]).max() > _SAME_POSITION]
