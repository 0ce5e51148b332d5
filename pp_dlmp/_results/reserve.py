"""What reserve earns, for those who hold it and for the operator who sells it on."""

import numpy as np

from .._market.solution import Clearing
from .._types import Array


def reserve_income(clearing: Clearing) -> Array:
    """Return Σ lam_reserve r h in money, as steps x the customers' elements."""
    income, first = np.zeros(clearing.customers_mva.shape), 0
    for schedule in clearing.schedules:
        group = schedule.participants
        elements = slice(first, first := first + len(group.index))
        for call in clearing.calls:
            held_mw = schedule.columns.get(f"{call.reserve.name}_mw", 0.0)
            income[:, elements] += call.prices[:, group.node] * held_mw * group.horizon.step_hours
    return income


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
