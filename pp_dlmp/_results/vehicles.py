"""Each vehicle's own schedule; for a pooled fleet, the nearest that its vehicles can follow."""

import numpy as np
import pandas as pd

from .._market.crossover import charge_early
from .._market.model import build_own_model
from .._optimise.solvers.solving import solve_without_overlap
from .._participants.base import Schedule
from .._participants.ev_aggregator import VehicleFleets
from .._participants.ev_pool import PooledFleets
from .._participants.fleet_base import UNMET, Fleets

_COLUMNS = ["storage", "stay", "name", "step", "p_mw", "e_mwh"]
_WEAR = 1e-3  # against needless cycling, which costs nothing in the distance


def follow_with_vehicles(schedules: list[Schedule]) -> tuple[pd.DataFrame, pd.Series]:
    """Return the vehicles' schedules, and the MWh of each fleet's schedule that they miss."""
    tables = []
    missed: dict[int, float] = {}
    for schedule in schedules:
        fleets = schedule.participants
        if not isinstance(fleets, Fleets):
            continue
        actual = _nearest(schedule) if isinstance(fleets, PooledFleets) else schedule
        distance = np.abs(actual.p_mw - schedule.p_mw).sum(axis=0) * fleets.horizon.step_hours
        missed.update(zip(fleets.index, distance, strict=True))
        storage = fleets.index.repeat(list(map(len, actual.details)))
        tables.append(pd.concat(actual.details).assign(storage=storage))
    vehicles = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=_COLUMNS)
    may_lack = any(
        np.isfinite(s.participants.data.get(UNMET.name, np.nan)).any() for s in schedules
    )
    return vehicles[_COLUMNS + ["unmet_mwh"] * may_lack], pd.Series(
        missed, dtype=float, name="undeliverable_mwh"
    ).rename_axis("storage")


def _nearest(pooled: Schedule) -> Schedule:
    pools = pooled.participants
    # The pool's reactive power is not in question here.
    no_rating = {"max_s_mva": np.full(pooled.p_mw.shape, np.inf)}
    fleets = VehicleFleets(
        pools.horizon, pools.index, pools.node, pools.data | no_rating, pools.typical_mw
    )
    model = build_own_model(fleets)
    block = model.own_blocks[fleets.name]
    p, charge, discharge = (block.own_variables[name] for name in ("p", "charge", "discharge"))
    miss = block.add_variable("miss")
    block.require("miss_above", miss >= p - pooled.p_mw)
    block.require("miss_below", miss >= pooled.p_mw - p)
    model.own_cost = (miss + _WEAR * (charge + discharge)).sum()
    charge_early(solve_without_overlap(model), [fleets])
    return fleets.schedule(model)
