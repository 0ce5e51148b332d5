"""Missing targets for energy in real time, but only as far as that keeps a limit.

One clearing finds the least that must be missed, which bounds each participant's miss in the last
one. A missing MWh is penalised at three times the highest upstream price, but at most half of
`lost_load_per_mwh`. A heat demand counts half as much again. A store leaves its own limits on
energy only where it cannot help that, as when it is cut off while its `min_e_mwh` rises, and that
counts as a miss too.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..._errors import InfeasibleError, SolverError
from ..._inputs.market.sites import FEE
from ..._market.market import Market
from ..._market.model import build_own_model
from ..._optimise.solvers.programs import NoSolution
from ..._optimise.solvers.solving import solve_without_overlap
from ..._participants.base import Easing
from ..._participants.costs import marginal_cost
from ..._participants.ext_grid import PEAK_PRICE
from ..._participants.shedding import VALUE_COLUMN
from ..._participants.storage import Stores
from ..._results.result import MarketResult
from ..._types import Array

Bounds = dict[str, dict[str, Array]]  # on slacks, by kind and name

_PENALTY = 3.0  # times the highest upstream price, for each MWh by which a target is missed
_OVERRIDING = 100.0  # times the highest cost of a MWh
_ROOM = 1 + 1e-4  # a bound that is just met leaves the prices undetermined


def penalty_for(market: Market, last: MarketResult, lost_load_per_mwh: float | None) -> float:
    """The grid's customers go before what a store meant to end the day with."""
    planned, tariff = last._market.upstream_price(last._dispatch), market.upstream["buy_price"]
    dearest = np.abs([*planned, *tariff.ravel(), 1.0]).max()
    return float(min(_PENALTY * dearest, (lost_load_per_mwh or np.inf) / 2))


def eased(market: Market, penalty: float, most_mwh: Bounds) -> Market:
    groups = [
        replace(group, easing=Easing(penalty, most_mwh.get(group.name, {})))
        for group in market.participants
    ]
    return replace(market, participants=groups)


def forced_mwh(market: Market) -> Bounds:
    """Return how far stores must leave their limits whatever the grid does, as when cut off."""
    bounds, names = {}, ("miss_min", "miss_max")
    for group in (group for group in market.participants if isinstance(group, Stores)):
        group = replace(group, easing=Easing(1.0, dict.fromkeys(names, np.array(np.inf))))
        model = build_own_model(group)
        below, above = (model.own_blocks[group.name].own_variables[name] for name in names)
        model.own_cost = (below + above).sum()
        with suppress(NoSolution):
            solve_without_overlap(model)
            missed = group.schedule(model).missed_mwh
            bounds[group.name] = {name: _ROOM * missed[name] for name in names}
    return bounds


def missed_mwh(result: MarketResult) -> float:
    slacks = (schedule.missed_mwh.values() for schedule in result._dispatch.schedules)
    return float(sum(mwh.sum() for by_name in slacks for mwh in by_name))


def with_least_missed(
    result: MarketResult,
    market: Market,
    penalty: float,
    forced: Bounds,
    clear: Callable[[Market], MarketResult],
) -> MarketResult:
    """Clear again if `result` misses a target merely because meeting it costs more than `penalty`.

    This is a lexicographic optimum. A penalty above every cost finds the least that must be missed.
    That bounds each slack in a last clearing, whose prices hold only the ordinary penalty.
    """
    if not missed_mwh(result):
        return result
    weight = _OVERRIDING * max(_dearest(market) / penalty, 1.0)
    with suppress(InfeasibleError, SolverError):
        least = clear(eased(_with_dearer_lost_load(market, weight), weight * penalty, forced))
        most_mwh = {
            kind.participants.name: {name: _ROOM * mwh for name, mwh in kind.missed_mwh.items()}
            for kind in least._dispatch.schedules
        }
        if missed_mwh(result) > _ROOM * missed_mwh(least):
            return clear(eased(market, penalty, most_mwh))
    return result


def _dearest(market: Market) -> float:
    """Return the highest cost or value of a MWh, but for that of lost load."""
    peak = market.upstream[PEAK_PRICE.name] / market.horizon.step_hours
    costs = [peak, market.sites.data.get(FEE.name, peak)]
    costs.append(market.sites.data.get(PEAK_PRICE.name, peak[:0]) / market.horizon.step_hours)
    for group in market.participants:
        priced = (c.name for c in group.columns if c.unit == "money/MWh" and c.name != VALUE_COLUMN)
        costs += [marginal_cost(group.data, 0.0), *(group[name] for name in priced)]
        costs.append(group.data.get("bid_price", peak))
    return max(float(np.nan_to_num(np.abs(cells)).max(initial=0)) for cells in costs)


def _with_dearer_lost_load(market: Market, weight: float) -> Market:
    groups = [
        replace(group, data=group.data | {VALUE_COLUMN: weight * group[VALUE_COLUMN]})
        if VALUE_COLUMN in group.data
        else group
        for group in market.participants
    ]
    return replace(market, participants=groups)
