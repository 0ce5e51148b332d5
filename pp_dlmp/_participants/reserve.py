"""The reserve that participants offer, within their power and their stored energy."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._inputs.market.reserve import DIRECTIONS, read_reserves
from .._inputs.tables.reader import Column, Reader
from .._optimise.blocks import Block
from .._optimise.components import Labels, Variable
from .._optimise.expressions import Expression
from .._types import Array

RESERVE_COST = Column(
    "reserve_cost_per_mw_h",
    "money/MWh",
    "Cost of holding a MW of reserve for an hour; if empty, it offers none",
    np.nan,
    at_least=0,
)
RESULTS = tuple(
    Column(f"reserve_{direction}_mw", "MW", f"Reserve {direction} that it holds", 0.0)
    for direction in DIRECTIONS
)
_ENDLESS_MW = 9999.0


class Held(NamedTuple):
    """A kind's reserve `mw` in one direction. A call changes its own p by `way` times that."""

    name: str
    mw: Variable
    way: int
    hours: Array


def read_offers(group: Any, reader: Reader) -> None:
    """Add to a group's `data` the hours of each direction, which are NaN where it offers none."""
    if np.isnan(reader.peek(group.table, RESERVE_COST.name, group.index)).all():
        return
    cost = reader.series(group.table, RESERVE_COST, group.index)
    offers, reserves = ~np.isnan(cost), read_reserves(reader)
    low, high = group.attainable_mw()
    is_free = (low < high) & np.isnan(group.data.get("wanted_mw", np.nan))
    is_free &= ~np.asarray(group.data.get("is_slack", False)) & group.may_hold_reserve
    idle = group.index[offers.any(axis=0) & ~(is_free.any(axis=0) & bool(reserves))]
    problem = "has no effect, since the market does not choose this row's power freely"
    remedy = "Offer reserve from a controllable row that is no slack"
    if not reserves:
        problem, remedy = "has no effect, since no reserve is sold or required", "Call set_reserve"
    reader.findings.note(group.table, RESERVE_COST.name, idle, problem, remedy)
    for reserve in reserves:
        where = offers & is_free & reserve.is_wanted
        group.data[f"{reserve.name}_h"] = np.where(where, reserve.hours, np.nan)
        group.data[RESERVE_COST.name] = np.nan_to_num(cost)
        column, end = ("max_p_mw", high) if reserve.sign == group.sign else ("min_p_mw", low)
        problem = f"is missing, so the row offers reserve {reserve.direction} without end"
        group.flag(reader, column, where & (np.abs(end) >= _ENDLESS_MW), problem, "Give a limit")


def add_reserve(group: Any, block: Block) -> None:
    """Stores that a real day has forced beyond their limits offer none."""
    forced = {} if group.easing is None else group.easing.most_mwh
    is_sound = not any(np.any(forced.get(name, 0)) for name in ("miss_min", "miss_max"))
    for name in (f"reserve_{direction}" for direction in DIRECTIONS):
        if (hours := group.data.get(f"{name}_h")) is not None:
            where = ~np.isnan(hours) & group.is_live & np.less(*group.attainable_mw()) & is_sound
            block.add_variable(name, where=where, lower=0)


def held_in(group: Any, block: Block) -> Iterator[Held]:
    for direction, sign in zip(DIRECTIONS, (-1, 1), strict=True):
        if (mw := block.own_variables.get(name := f"reserve_{direction}")) is not None:
            yield Held(name, mw, sign * group.sign, np.nan_to_num(group.data.get(f"{name}_h", 0.0)))


def keep_within_power(group: Any, block: Block, p: Expression, q: Expression) -> Expression | float:
    """Keep p + way r within the limits and the rating, and return the reserve's cost per hour."""
    cost: Expression | float = 0.0
    for name, mw, way, _ in held_in(group, block):
        end, called_mw = group.attainable_mw()[int(way > 0)], p + way * mw
        if way > 0 and "swing_mw" in group.data:  # an elastic load, whose own power has no limit
            end, called_mw = group["swing_mw"], mw
        limit = group.limit("max_p_mw" if way > 0 else "min_p_mw", end)
        block.add_limit(f"{name}_power", called_mw, limit, mw.present)
        if (is_rated := mw.present & np.isfinite(group["max_s_mva"])).any():
            called = [block.add_variable(f"{name}_{power}", where=is_rated) for power in "pq"]
            block.require(f"{name}_p_sum", called[0] == p + way * mw, is_rated)
            along = way * group.reactive_share() * mw
            block.require(f"{name}_q_sum", called[1] == q + along, is_rated)
            rating = group.limit("max_s_mva", power=2, typical=group.typical_mw**2)
            block.add_limit(f"{name}_rating", called[0] ** 2 + called[1] ** 2, rating, is_rated)
        cost += group[RESERVE_COST.name] * mw
    return cost


def keep_within_energy(
    block: Block,
    held: Held,
    levels: tuple[Variable, Expression],
    mwh_per_mwh: Array,
    labels: Labels | None = None,
) -> None:
    """e + way x hours x mwh_per_mwh x r stays within its limits, for e at both ends of the step.

    `levels` are the energy at the step's end and at its start, in MWh.
    """
    (e, before), (name, mw, way, hours) = levels, held
    bounds = block.own_constraints.get(f"{e.component.local_name}_{'max' if way > 0 else 'min'}")
    if bounds is None or (limit := bounds.limit) is None:
        return
    value, where = np.broadcast_to(limit.value, e.shape), mw.present & (hours > 0)
    # A level that is given, or that the step before allowed, is no reason for infeasibility.
    is_given = np.bincount(before.terms.row, minlength=value.size).reshape(e.shape) == 0
    allowed = np.where(is_given, before.constant, np.roll(value, 1, axis=0))
    at_start = replace(limit, value=way * np.maximum(way * value, way * allowed))
    for end, level, bound in ("end", e, limit), ("start", before, at_start):
        reached = level + way * hours * mwh_per_mwh * mw
        block.add_limit(f"{name}_{end}", reached, bound, where, labels=labels)
