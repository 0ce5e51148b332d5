"""The tonnes that one more MWh adds: the change in the prices as every tonne costs a little more.

Both are the same second derivative of the least cost, by load and by the price of a tonne.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._clearing.engines import clear_by_engine
from .._clearing.task import Task
from .._errors import InfeasibleError, SolverError, held_warnings
from .._market.market import Market
from .._market.model import Hook
from .._optimise.blocks import Model
from .._participants.base import Participants
from .._participants.dispatch import Dispatch
from .._participants.fixed import FixedElements
from .._participants.generator import EMISSION
from .._types import Array

_SURCHARGE = 2e-3  # of the usual price, on a MWh of the dirtiest source
_MORE_LOAD = 2e-5  # of the grid's power; it takes a kink on the side of more load
_JUMP = 5e-3  # of the usual price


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
    """`task` has the taps, units and margins as they were cleared, at the prices `lam_p`."""
    market = task.market
    rates = [
        own.data.get(EMISSION.name, np.zeros(1)) for own in (market.upstream, *market.participants)
    ]
    if not (dirtiest := max(own.max(initial=0) for own in rates)):
        return MarginalEmissions(np.zeros(lam_p.shape), np.zeros(lam_p.shape, bool))
    usual = float(np.median(np.abs(lam_p[market.grid.supplied]))) or 1.0
    usual = max(usual, float(np.abs(lam_p).mean()) / 2)
    per_t, closed = _SURCHARGE * usual / dirtiest, _Directions()

    def prices(own: Market, edit: Hook) -> Array:
        with held_warnings():
            outcome = clear_by_engine(replace(task, market=own, edits=(edit,)), engine)
        return outcome.answer.clearing.state.lam_p

    more = _with_more_load(market, _MORE_LOAD * dispatch.power_scale_mva)
    try:
        plain, is_at_the_edge = prices(more, closed), False
    except (InfeasibleError, SolverError):  # no more load can be served
        more, plain, is_at_the_edge = market, prices(market, closed), True
    dearer = prices(_with_dearer_tonnes(more, per_t), closed.repeat)
    jumps = np.abs(plain - lam_p) > _JUMP * np.maximum(usual, np.abs(lam_p))
    return MarginalEmissions((dearer - plain) / per_t, jumps | is_at_the_edge)


def _with_more_load(market: Market, total_mw: float) -> Market:
    def raised(loads: FixedElements) -> FixedElements:
        own = loads.withdrawal_mva + total_mw / len(loads.index) * (loads.withdrawal_mva != 0)
        powers = {"p_mw": own.real, "q_mvar": own.imag, "scaling": np.ones(own.shape)}
        return replace(loads, withdrawal_mva=own, powers=powers, overrules_table=True)

    return replace(
        market, fixed=[raised(own) if own.table == "load" else own for own in market.fixed]
    )


def _with_dearer_tonnes(market: Market, per_t: float) -> Market:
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
