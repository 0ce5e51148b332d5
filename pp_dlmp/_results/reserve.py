"""What reserve earns, for those who hold it and for the operator who sells it on."""

import numpy as np

from .._market.market import Market
from .._market.solution import Clearing
from .._optimise.expressions import add_at
from .._types import Array

_NO_PRICE, _NO_RESERVE = 1e-4, 1e-5  # of the highest price, and of the grid's power


def reserve_prices(
    market: Market, clearing: Clearing, prices: dict[str, Array]
) -> dict[str, Array]:
    """Return what one more MW of each reserve would be worth for an hour, steps x nodes.

    That is the system's price, less what the limits cost in the call. Where nobody holds any, a
    limit may bind with and without the call, and then shares its multiplier between them at will.
    More reserve would bear all of it if it adds to that limit, and gain nothing if it relieves it.
    """
    found, in_calls = {}, [call.state.lam_p for call in clearing.calls]
    scheduled = sum(prices[f"lam_p_{part}"] for part in market.grid.limit_parts) - sum(in_calls)
    noise = _NO_PRICE * max(np.abs(prices["lam_p"]).max(), 1.0)
    for call in clearing.calls:
        reserve, held_mw = call.reserve, np.zeros(call.state.lam_p.shape)
        for kind in (s for s in clearing.schedules if f"{reserve.name}_mw" in s.columns):
            add_at(held_mw, kind.participants.node, kind.columns[f"{reserve.name}_mw"])
        cost, *in_all = (reserve.sign * lam for lam in (call.state.lam_p, scheduled, *in_calls))
        one_sided = np.where(
            cost > noise, np.array(in_all).clip(0).sum(0), cost * (in_all[0] > -noise)
        )
        cost = np.where(held_mw > _NO_RESERVE * clearing.power_scale_mva, cost, one_sided)
        is_wanted = reserve.is_wanted & reserve.is_deliverable
        found[f"lam_{reserve.name}"] = (call.system_price - cost).clip(0) * is_wanted
    return found


def reserve_trades(
    clearing: Clearing, prices: dict[str, Array], node: Array
) -> dict[str, tuple[Array, Array]]:
    """Return for each reserve the MW h held and their price, as steps x the customers' elements."""
    found = {}
    for name in (call.reserve.name for call in clearing.calls):
        held, first = np.zeros(clearing.customers_mva.shape), 0
        for schedule in clearing.schedules:
            group = schedule.participants
            elements = slice(first, first := first + len(group.index))
            held[:, elements] = schedule.columns.get(f"{name}_mw", 0.0) * group.horizon.step_hours
        found[name] = held, prices[f"lam_{name}"][:, node]
    return found


def reserve_steps(clearing: Clearing) -> dict[str, Array]:
    """Return by step the MW held in each direction, and their `reserve_sales` upstream."""
    horizon, columns = clearing.upstream.participants.horizon, {}
    sales = np.zeros(horizon.steps)
    for reserve in (call.reserve for call in clearing.calls):
        name = f"{reserve.name}_mw"
        each = [s.columns[name].sum(axis=1) for s in clearing.schedules if name in s.columns]
        columns[name] = held_mw = sum(each, np.zeros(horizon.steps))
        sales += np.nan_to_num(reserve.price_per_mw_h[:, 0]) * held_mw * horizon.step_hours
    return columns | {"reserve_sales": sales} if columns else {}
