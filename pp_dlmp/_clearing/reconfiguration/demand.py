"""A dispatch and its prices, as the estimate of a switching state takes them."""

import numpy as np

from ..._grid.switching.estimate import Demand
from ..._market.market import Market
from ..._market.solution import Clearing
from ..._optimise.expressions import add_at
from ..._participants.base import Participants
from ..._participants.dispatch import Dispatch
from ..._types import Array

_PROHIBITIVE = 1e4  # times the price of energy
_TO_PHASES = np.vstack([np.eye(3), (np.eye(3) + np.roll(np.eye(3), 1, axis=1)) / 2])  # from legs


def demand_of(market: Market, clearing: Clearing | None) -> Demand:
    """Without a clearing, the participants rest. No limit may break, whatever it saves."""
    grid, hours = market.grid, market.horizon.step_hours
    shape = market.horizon.steps, len(grid.connections.ways), grid.bus_count
    price, vm_pu = np.tile(market.upstream_price()[:, None], grid.bus_count), np.ones(shape[::2])
    taken, ranges = [market.demand_mva], np.zeros((2, *shape[::2]))
    if clearing is not None:
        price, vm_pu = (
            v.reshape(shape)[:, 0] for v in (clearing.state.lam_p, clearing.state.vm_pu)
        )
        calls = [call.dispatch(market, clearing) for call in clearing.calls]
        taken = [_taken(market, dispatch) for dispatch in (clearing, *calls)]
    for group in (market.upstream, *market.participants):
        if (is_source := _is_source(market, group)).any():
            bounds = np.array(np.broadcast_arrays(*group.power_range()))
            add_at(ranges, group.node[is_source] % grid.bus_count, bounds[..., is_source])
    # Each phase is taken as a balanced grid with three times its load.
    shares = np.ones((1, 1)) if grid.has_relaxation else 3 * grid.connections.shares @ _TO_PHASES
    cases = np.einsum("dswn,wp->dpsn", np.reshape(taken, (-1, *shape)), shares)
    weight = np.zeros(cases.shape[:2])
    weight[0] = 1 / shares.shape[1]
    price = np.nan_to_num(price) * hours
    usual = np.abs(price[:, grid.sources % grid.bus_count]).max() or hours
    penalty = np.full(len(price), _PROHIBITIVE * usual)
    return Demand(
        cases.reshape(-1, *shape[::2]), weight.ravel(), price, np.nan_to_num(vm_pu), ranges, penalty
    )


def relief_price(market: Market, clearing: Clearing, demand: Demand) -> Array:
    """Return by step what the participants ask for a MW of relief, as the prices' spread shows."""
    prices = np.where(market.grid.supplied, clearing.prices.real, np.nan)
    spread = np.nan_to_num(np.fmax.reduce(prices, axis=1) - np.fmin.reduce(prices, axis=1))
    spread *= market.horizon.step_hours
    return np.maximum(spread, max(spread.max() / 2, demand.penalty[0] / _PROHIBITIVE / 50))


def _is_source(market: Market, group: Participants) -> Array:
    is_slack = np.any(np.atleast_2d(group.data.get("is_slack", False)), axis=0)
    return np.broadcast_to(is_slack | (group is market.upstream), len(group.index))


def _taken(market: Market, dispatch: Dispatch) -> Array:
    taken = np.zeros((market.horizon.steps, market.grid.node_count), complex)
    for elements in dispatch.fixed:
        add_at(taken, elements.node, elements.withdrawal_mva)
    for schedule in dispatch.schedules:
        group = schedule.participants
        add_at(taken, group.node, schedule.withdrawal_mva * ~_is_source(market, group))
    return taken
