"""Dimming, as under section 14a of Germany's Energy Industry Act: whom the operator caps."""

import numpy as np
import pandas as pd

from ..._market.market import Market
from ..._participants.base import Participants
from ..._participants.ev_aggregator import VehicleFleets
from ..._participants.ev_pool import PooledFleets
from ..._participants.fleet_base import Fleets
from ..._participants.heat_pump import HeatPumps
from ..._participants.storage import ElectricStores
from ..._results.result import MarketResult
from ..._risk.outcomes import Outcomes
from ..._types import Array
from .caps import Caps

_PROBE = 1e-3  # of the grid's power
# A customer is behind a limit if its power moves that by this share of the most that anyone's does.
_BEHIND = 0.1


def dimmed(result: MarketResult, broken: pd.DataFrame, caps: Caps, dim_to_mw: float) -> Caps:
    """Cap each car, heat pump and battery behind a broken limit, in the direction that harms."""
    harms = _harmful_directions(result, broken)
    rows: dict[str, Array] = {}
    cars: dict[str, Array] = {}
    for group in filter(_is_dimmable, result._market.participants):
        each_mw = dim_to_mw * (group.envelope["vehicles"] if isinstance(group, PooledFleets) else 1)
        cap = np.where(harms[:, :, group.node], each_mw, np.inf)
        (cars if isinstance(group, VehicleFleets) else rows)[group.name] = cap
    return caps.lowered(rows, cars)


def largest_dimmable_mw(market: Market) -> float:
    """Return the power of the largest car, heat pump or battery, or 0 if there is none."""
    sizes = [
        group.given_stays[["min_p_mw", "max_p_mw"]].to_numpy(float)
        if isinstance(group, Fleets)
        else np.array(group.power_range())
        for group in filter(_is_dimmable, market.participants)
    ]
    return max((float(np.abs(mw).max(initial=0)) for mw in sizes), default=0.0)


def _is_dimmable(group: Participants) -> bool:
    return isinstance(group, ElectricStores | HeatPumps)


def _harmful_directions(result: MarketResult, broken: pd.DataFrame) -> Array:
    """Mark where more intake, and where more infeed, worsens a broken limit: 2 x steps x nodes.

    The sensitivities are finite differences of the AC power flow, so they hold in any grid.
    """
    market, dispatch = result._market, result._dispatch
    outcomes = Outcomes(market, dispatch, result._flow, result._vm_pu, [], 0)
    groups = (*market.participants, *market.fixed)
    nodes = np.unique(np.concatenate([group.node for group in groups]))  # type: ignore[attr-defined]
    probes = np.zeros((market.grid.node_count, len(nodes) + 1), complex)
    probes[nodes, np.arange(len(nodes)) + 1] = _PROBE * dispatch.power_scale_mva
    harms = np.zeros((2, *result._vm_pu.shape), bool)
    for step, limits in broken.groupby("step"):
        constraints, more_mw, _ = outcomes.flow_at(int(step))(probes)  # type: ignore[arg-type]
        rises = [np.zeros((0, len(nodes)))]
        for (table, column), rows in limits.groupby(["table", "column"]):
            side = -1 if str(column).startswith("min_") else 1
            if table == market.upstream.table:
                sources = market.upstream.node[market.upstream.index.isin(rows["element"])]
                rises.append(side * more_mw[sources, 1:])
            for found in (found for found in constraints if found.key[:2] == (table, column)):
                is_broken = found.index.isin(rows["element"])
                is_broken &= side * (found.value[:, 0] - found.limit) > -found.tolerance
                rises.append(side * (found.value[is_broken, 1:] - found.value[is_broken, :1]))
        rise = np.nan_to_num(np.vstack(rises))
        least = _BEHIND * np.abs(rise).max(axis=1, keepdims=True)
        harms[:, step, nodes] = (rise > least).any(axis=0), (-rise > least).any(axis=0)
    return harms
