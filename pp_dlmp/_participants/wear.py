"""What discharging costs a battery or a fleet, and how much of it is allowed."""

import numpy as np
import pandas as pd

from .._inputs.tables.reader import Column
from .._optimise.blocks import Block
from .._optimise.expressions import Expression
from .._optimise.limits import ENERGY
from .._types import Array
from .base import Participants
from .history import Window

WEAR = Column("wear_per_mwh", "money/MWh", "Cost of each MWh that is fed out", 0.0, 0, format=3)
CYCLES = Column(
    "max_cycles_per_day",
    "",
    "Most capacities released in 24 hours, on average",
    np.inf,
    0,
    format=3,
)
RELEASED = Column("released_mwh", "MWh", "Energy taken from a store with a limit on cycles", np.nan)
_ROUNDING = 1e-9  # of the capacity, so that a budget which is just spent leaves a solution


def has_cycle_limit(stores: Participants) -> Array:
    return np.isfinite(stores[CYCLES.name][0])


def add_cycle_limit(stores: Participants, block: Block, released_mwh: Expression) -> None:
    """Σ released + overdrawn <= max_cycles_per_day Σ capacity h / 24, in MWh over all steps.

    `overdrawn_mwh` is what the steps before a window have released beyond their share.
    """
    if not has_cycle_limit(stores).any():
        return
    count, per_cycle = len(stores.index), _mwh_per_daily_cycle(stores).sum(axis=0)
    total = released_mwh.moved(np.broadcast_to(np.arange(count), released_mwh.shape), (count,))
    overdrawn = stores.data.get("overdrawn_mwh", np.zeros((1, count)))[0]
    size = stores.typical_mw * stores.horizon.step_hours
    limit = stores.limit(
        CYCLES.name, stores[CYCLES.name][0], kind=ENERGY, factor=per_cycle, typical=size
    )
    block.add_limit("cycles_max", total + (overdrawn - _ROUNDING * per_cycle), limit)


def cycles_before(
    stores: Participants, window: Window, needed_mwh: Array | float = 0.0
) -> dict[str, Array]:
    """A window has its own share of the budget, and what earlier ones have left of theirs.

    It borrows from later steps only the `needed_mwh`, without which it would miss its end level.
    """
    if window.history is None or not (is_limited := has_cycle_limit(stores)).any():
        return {}
    shares = np.where(is_limited, stores[CYCLES.name][0], 0.0) * _mwh_per_daily_cycle(stores)
    spent = np.nansum(window.past(stores.table, RELEASED.name, stores.index), axis=0)
    due, left = (shares[:stop].sum(axis=0) - spent for stop in (window.stop, None))
    budget = np.minimum(np.fmax(due, needed_mwh), left).clip(0)
    return {"overdrawn_mwh": (shares[window.steps].sum(axis=0) - budget)[None]}


def vehicles_capacity_mwh(stays: pd.DataFrame, owner: Array, connected_mwh: Array) -> Array:
    """Add up each fleet's batteries. Stays with one name are one vehicle, unless they overlap."""
    by_name = stays["max_e_mwh"].groupby([owner, stays["name"].astype(str)]).max()
    by_fleet = by_name.groupby(level=0).sum().reindex(range(connected_mwh.shape[1]), fill_value=0)
    return np.maximum(by_fleet.to_numpy(float), connected_mwh.max(axis=0))[None]


def _mwh_per_daily_cycle(stores: Participants) -> Array:
    capacity = stores["vehicles_mwh" if "vehicles_mwh" in stores.data else "max_e_mwh"]
    by_step = np.maximum(capacity, 1e-12) * stores.horizon.step_hours / 24
    return np.broadcast_to(by_step, stores.is_live.shape)
