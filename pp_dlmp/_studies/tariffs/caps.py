"""Caps on the customers' power, and the bounds that an inverter's rating sets."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..._inputs.market import fleets
from ..._optimise.blocks import Block
from ..._optimise.expressions import Expression
from ..._participants import inverters
from ..._participants.base import Participants
from ..._participants.ev_aggregator import VehicleFleets
from ..._types import Array

_HALVINGS = 50


@dataclass(frozen=True)
class Caps:
    """The most MW by the name of a kind or "site", as intake and infeed x steps x elements.

    `rows` bound each row's power, and `cars` that of each car in a fleet. Infinity is no cap.
    """

    rows: dict[str, Array] = field(default_factory=dict)
    cars: dict[str, Array] = field(default_factory=dict)

    def lowered(self, rows: dict[str, Array], cars: dict[str, Array]) -> "Caps":
        def least(old: dict[str, Array], new: dict[str, Array]) -> dict[str, Array]:
            return old | {name: np.minimum(old.get(name, np.inf), mw) for name, mw in new.items()}

        return replace(self, rows=least(self.rows, rows), cars=least(self.cars, cars))

    def differ_from(self, old: "Caps") -> bool:
        pairs = (self.rows, old.rows), (self.cars, old.cars)
        return any(
            (mw < was.get(name, np.inf)).any() for now, was in pairs for name, mw in now.items()
        )

    def add_to(self, name: str, block: Block, group: Participants | None) -> Expression:
        """Add the rows for a kind or the sites, and return the MW by which they are exceeded.

        Power that nobody can lower, such as a site's fixed load, may have to exceed a cap.
        """
        variables, excess = block.own_variables, Expression(np.zeros(1))
        taken = variables["p"] * (1 if group is None else group.sign)
        for way, power, cap in zip(
            ("in", "out"), (taken, -taken), self.rows.get(name, ()), strict=False
        ):
            if (is_capped := np.isfinite(cap)).any():
                over = block.add_variable(f"over_cap_{way}", where=is_capped, lower=0)
                block.require(f"cap_{way}", power - over <= np.where(is_capped, cap, 0), is_capped)
                excess += over.sum()
        if isinstance(group, VehicleFleets) and name in self.cars:
            stays = group.given_stays
            share = fleets.plugged_share(stays, group.horizon.steps)
            for flow, cap in zip(("stay_charge", "stay_discharge"), self.cars[name], strict=True):
                is_capped = np.isfinite(cap[:, group.owner]) & variables[flow].present
                most = np.where(is_capped, cap[:, group.owner], 0.0) * share
                block.require(f"cap_{flow}", variables[flow] <= most, is_capped, stays.index)
        return excess


def least_q_mvar(group: Participants, p_mw: Array) -> Array:
    """Return the reactive power nearest to zero that goes with an active one."""
    along = group.reactive_share() * p_mw
    return np.clip(0.0, along + group["min_q_mvar"], along + group["max_q_mvar"])


def keep_to_rating(group: Participants, block: Block) -> None:
    """Put the two linear bounds on p that p² + q² <= S² leaves in the place of that circle."""
    p, rating = block.own_variables["p"], np.broadcast_to(group["max_s_mva"], group.is_live.shape)
    beside_q = inverters.beside_any_q(group)
    if "s_max" in block.own_constraints:
        circle = block.own_constraints["s_max"]
        circle.where = np.zeros_like(circle.where)
    for name, sign in ("positive", 1), ("negative", -1):
        low, high = np.zeros(p.shape), np.where(np.isfinite(rating), rating, 0.0)
        for _ in range(_HALVINGS if high.any() else 0):
            middle = (low + high) / 2
            fits = np.hypot(middle, least_q_mvar(group, sign * middle)) <= rating
            low, high = np.where(fits, middle, low), np.where(fits, high, middle)
        most = np.fmin(np.where(np.isfinite(rating), low, np.nan), beside_q)
        block.require(f"{name}_rated", sign * p <= np.nan_to_num(most), ~np.isnan(most))
