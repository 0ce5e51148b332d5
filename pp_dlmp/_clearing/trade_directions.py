"""Choosing whether to buy or to sell upstream, at steps where selling pays more than buying costs.

The cost of the exchange p is then concave: the lesser of buy x p and sell x p. So the optimum is
the best of the markets in which one of the two prices holds for both directions at each such step.
No such market restricts the dispatch, and its optimum trades in the direction of its price unless
the other price would give more welfare.

A step needs no choice if the participants' limits allow only one direction. With up to 48 other
steps, and at most 500 participants times steps, the search for taps and units chooses. Otherwise,
and with ADMM or a hook on the grid, the best of up to six first guesses is kept.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._errors import SolverError
from .._participants.storage import Stores
from .._types import Array
from .choices import choose
from .hooks import NoGridForHook
from .task import Outcome, Task

Cleared = tuple[Task, Outcome]

_MOST_CLEARINGS = 20  # from one start
_NO_TRADE = 1e-6  # of the grid's power
_LOSSES = 0.2  # the most that they add to an import
_FEW_CELLS, _FEW_STEPS = 500, 48  # batteries times steps, and open steps, for the MILP
_FAR = 10.0  # times the grid's typical power


def with_exchange_ranges(task: Task) -> Task:
    """Note which steps could trade either way, and leave those to the MILP in a small market."""
    market, grids = task.market, task.market.upstream
    if not grids.is_concave.any():
        return task
    injections = market.injection_bounds()
    far = _FAR * injections.typical_mva.sum()
    least, most = injections.ranges[0].sum(axis=2, keepdims=True).clip(-far, far)
    most = most + _LOSSES * injections.typical_mva.sum()
    if len(grids.index) > 1:  # power may pass from one to the other
        least, most = np.minimum(least, -np.abs(most)), np.maximum(most, np.abs(least))
    least, most = np.maximum(least, grids["min_p_mw"]), np.minimum(most, grids["max_p_mw"])
    is_open = grids.is_concave & (least < 0) & (most > 0)
    is_small = market.member_count * market.horizon.steps <= _FEW_CELLS
    is_small &= is_open.sum() <= _FEW_STEPS
    data = {"least_mw": least, "most_mw": most, "is_open": is_open, "sells": most <= 0}
    return _with_data(task, **data, is_integer=is_open & is_small)


def with_directions(task: Task, clear: Callable[[Task], Cleared], is_central: bool) -> Cleared:
    """Clear with the directions of the MILP, or else with the best of a few starts.

    The starts are to buy always, to sell always, to sell where the mean exchange of those two is
    an export, and to take turns, as stores would.
    """
    grids = task.market.upstream
    if not grids.is_concave.any():
        return clear(task)
    known: dict[bytes, Cleared] = {}

    def at(sells: Array) -> Cleared:
        if (key := (sells & grids.is_concave).tobytes()) not in known:
            known[key] = clear(_with_data(task, sells=sells))
        return known[key]

    is_open, sells = grids.data.get("is_open", grids.is_concave), grids["sells"]
    if not is_open.any() or (grids.is_integer.any() and task.market.has_choices):
        return _consistent(at, sells)
    with suppress(NoGridForHook):
        if is_central and grids.is_integer.any() and not (choice := choose(task)).failure:
            return _with_gap(_consistent(at, choice.market.upstream["sells"]), choice.gap)
    buying, selling = (_exchange_mw(at(sells | is_open & all_sell)) for all_sell in (False, True))
    starts = [buying < 0, selling < 0, buying + selling < 0]
    if any(isinstance(group, Stores) for group in task.market.participants):
        starts.append((buying < 0) | (is_open & (np.arange(len(sells))[:, None] % 2 > 0)))
    best = min(starts, key=lambda start: _cost(at(start)))
    return _with_gap(_consistent(at, best), np.nan)


def _consistent(at: Callable[[Array], Cleared], sells: Array) -> Cleared:
    """Give each step the price of the direction that it trades in, which never loses welfare."""
    for _ in range(_MOST_CLEARINGS):
        task, outcome = cleared = at(sells)
        against_mw = np.where(sells, 1, -1) * _exchange_mw(cleared)
        noise_mw = _NO_TRADE * outcome.answer.clearing.power_scale_mva
        if not (is_wrong := task.market.upstream.is_concave & (against_mw > noise_mw)).any():
            return cleared
        sells = sells ^ is_wrong
    raise SolverError(
        "The exchange keeps changing its direction where sell_price is above buy_price. Set "
        "min_p_mw or max_p_mw of the ext_grid to 0 at such steps."
    )


def _exchange_mw(cleared: Cleared) -> Array:
    return cleared[1].answer.clearing.upstream.p_mw


def _cost(cleared: Cleared) -> float:
    """Return the cost with each MWh at the price of the direction that it really has."""
    grids, p_mw = cleared[0].market.upstream, _exchange_mw(cleared)
    return float(cleared[1].answer.clearing.cost - grids.overcharge(p_mw).sum())


def _with_data(task: Task, **data: Array) -> Task:
    grids = replace(task.market.upstream, data=task.market.upstream.data | data)
    return replace(task, market=replace(task.market, upstream=grids))


def _with_gap(cleared: Cleared, gap: float) -> Cleared:
    task, outcome = cleared
    return task, replace(outcome, exactness=replace(outcome.exactness, choice_gap=gap))
