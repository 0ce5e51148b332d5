"""The tonnes that one more MWh adds: the change in the prices as every tonne costs a little more.

Both are the same second derivative of the least cost, by load and by the price of a tonne.

With emissions E, load d, its price lambda and a surcharge s per tonne, dE/dd = dlambda/ds. One
clearing adds a trace of load to the fixed loads, which reveals the kinks. A second also makes the
dirtiest source dearer by 0.2% of the typical price. If two nearly equal offers then swap places, a
third uses a thirtieth of that surcharge.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._clearing.diagnosis import clear_or_diagnose
from .._clearing.task import Task
from .._errors import InfeasibleError, SolverError, held_warnings
from .._market.market import Market
from .._market.model import Hook
from .._market.solution import Clearing
from .._optimise.blocks import Model
from .._participants.base import Participants
from .._participants.dispatch import Dispatch
from .._participants.fixed import FixedElements
from .._participants.generator import EMISSION
from .._types import Array

_SURCHARGE = 2e-3  # of the usual price, on a MWh of the dirtiest source
_MORE_LOAD = 2e-5  # of the grid's power; it takes a kink on the side of more load
_JUMP = 5e-3  # of the usual price
_FLIP = 1e-2  # of the tonnes if all power were the dirtiest; more means that two offers swapped
_FINER, _BLEND = 30, 1e-2  # a surcharge so much smaller overrules where it differs by this share


class MarginalEmissions(NamedTuple):
    """Steps x nodes."""

    t_per_mwh: Array
    is_one_sided: Array


@dataclass
class _Directions:
    """An edit that notes which flows the last model closed, to close them in the next solve too."""

    models: list[Model] = field(default_factory=list)

    def __call__(self, model: Model) -> None:
        self.models[:] = [model]

    def repeat(self, model: Model) -> None:
        for name, block in model.own_blocks.items():
            earlier = self.models[0].own_blocks.get(name)
            for pair, before in zip(
                block.own_pairs, earlier.own_pairs if earlier else [], strict=False
            ):
                for flow, was in (pair.forward, before.forward), (pair.backward, before.backward):
                    is_closed = was.present & was.is_fixed() & (was.values() == 0) & pair.where
                    flow.fix(np.where(is_closed, 0.0, np.nan))


def marginal_emissions(
    task: Task, engine: str, dispatch: Dispatch, lam_p: Array
) -> MarginalEmissions:
    """Return (lam_p(π + Δπ) - lam_p(π)) / Δπ in t/MWh, for a carbon price π in money per t.

    `task` has the taps, units and margins as they were cleared, at the prices `lam_p`.
    """
    market = task.market
    rates = [
        group.data.get(EMISSION.name, np.zeros(1))
        for group in (market.upstream, *market.participants)
    ]
    if not (dirtiest := max(rate.max(initial=0) for rate in rates)):
        return MarginalEmissions(np.zeros(lam_p.shape), np.zeros(lam_p.shape, bool))
    usual = float(np.median(np.abs(lam_p[market.grid.supplied]))) or 1.0
    usual = max(usual, float(np.abs(lam_p).mean()) / 2)
    per_t, closed = _SURCHARGE * usual / dirtiest, _Directions()

    def clear(perturbed: Market, edit: Hook) -> Clearing:
        with held_warnings():
            return clear_or_diagnose(
                replace(task, market=perturbed, edits=(edit,), engine=engine)
            ).answer.clearing

    for side in (1, -1, 0):  # less load, if no more can be served
        moved = _with_more_load(market, side * _MORE_LOAD * dispatch.power_scale_mva)
        try:
            base = clear(moved, closed)
            break
        except (InfeasibleError, SolverError):
            if not side:
                raise
    most_t = dirtiest * dispatch.power_scale_mva * market.horizon.step_hours

    def response(per_t: float) -> tuple[Array, Array]:
        dearer = clear(_with_carbon_surcharge(moved, per_t), closed.repeat)
        flips = np.abs(_emissions_t(dearer) - _emissions_t(base)) > _FLIP * most_t
        return (dearer.prices - base.prices).real / per_t, flips[:, None]

    t_per_mwh, flips = response(per_t)
    if flips.any():
        finer, flips = response(per_t / _FINER)
        t_per_mwh = np.where(np.abs(finer - t_per_mwh) > _BLEND * dirtiest, finer, t_per_mwh)
    jumps = np.abs(base.prices.real - lam_p) > _JUMP * np.maximum(usual, np.abs(lam_p))
    return MarginalEmissions(t_per_mwh, jumps | flips | (side != 1))


def _emissions_t(dispatch: Dispatch) -> Array:
    return np.sum([schedule.emissions_t.sum(axis=1) for schedule in dispatch.all_schedules], axis=0)


def _with_more_load(market: Market, total_mw: float) -> Market:
    """The steps get unequal amounts, which parts those that share a peak."""
    by_step = total_mw * np.random.default_rng(0).uniform(0.5, 2.5, (market.horizon.steps, 1))

    def raised(loads: FixedElements) -> FixedElements:
        more_mw = by_step / len(loads.index) * market.grid.supplied[:, loads.node]
        return loads.withdrawing(loads.withdrawal_mva + more_mw)

    return replace(
        market, fixed=[raised(group) if group.table == "load" else group for group in market.fixed]
    )


def _with_carbon_surcharge(market: Market, per_t: float) -> Market:
    def dearer(group: Participants) -> Participants:
        if "carbon_price_per_t" not in group.data:
            return group
        return replace(
            group, data=group.data | {"carbon_price_per_t": group["carbon_price_per_t"] + per_t}
        )

    grids = market.upstream
    buy_price = grids["buy_price"] + per_t * grids[EMISSION.name]
    upstream = replace(grids, data=grids.data | {"buy_price": buy_price})
    return replace(market, upstream=upstream, participants=list(map(dearer, market.participants)))
