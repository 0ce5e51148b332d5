"""Reserve in the model: its sale, and what the grid's users take when all of it is called.

Each direction has a further copy of the grid, in which only the sources, the gens' reactive power
and the inverters' curves answer the call. Its limits hold as the schedule's own do.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._grid.interface import GridState, PriceComponent
from .._inputs.market.reserve import REQUIRED, TABLE, Reserve
from .._inputs.market.sites import MAX_EXPORT, MAX_IMPORT
from .._inputs.market.sites import TABLE as SITE_TABLE
from .._optimise.blocks import Model
from .._optimise.expressions import NONE, Expression
from .._optimise.limits import RESERVE, SITE, Limit
from .._optimise.solvers.compiler import Solution
from .._participants import inverters
from .._participants.base import Participants, Unoffered
from .._participants.dispatch import Dispatch
from .._types import Array
from .curves import add_curves
from .market import Market

_LIMITS = "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"


class Call(NamedTuple):
    """A direction's reserve when it is called. Prices are per MW and hour.

    `change_mva` has what the ext_grids and then all participants withdraw beyond their schedules.
    """

    reserve: Reserve
    state: GridState
    change_mva: Array
    system_price: Array

    @property
    def strains(self) -> bool:
        """Say whether any limit has a price in this state."""
        level = max(np.abs(self.system_price).max(), 1.0)
        return bool(np.abs([self.state.lam_p, self.state.lam_q]).max() > 1e-5 * level)

    def price_parts(self, market: Market) -> dict[str, Array]:
        """Return what keeping the limits in this state adds to lam_p + j lam_q."""
        state, parts = self.state, market.grid.limit_parts[1:]
        at_gens = state.lam_q * ~np.isin(np.arange(state.lam_q.shape[1]), market.grid.sources)
        components = [PriceComponent(0.0, at_gens * (part == "voltage"), part) for part in parts]
        found = dict(zip(parts, state.price_components(components), strict=True))
        return found | {"congestion": state.lam_p + 1j * state.lam_q - sum(found.values())}

    def dispatch(self, market: Market, scheduled: Dispatch) -> Dispatch:
        schedules, first = [], 0
        for schedule in (scheduled.upstream, *scheduled.schedules):
            group = schedule.participants
            more = group.sign * self.change_mva[:, first : (first := first + len(group.index))]
            p_mw, q_mvar = schedule.p_mw + more.real, schedule.q_mvar + more.imag
            schedules.append(replace(schedule, p_mw=p_mw, q_mvar=q_mvar))
        fixed = [group.at_voltage(self.state.vm_pu) for group in market.fixed]
        return Dispatch(schedules[0], schedules[1:], fixed)


def call_data(group: Participants) -> dict[str, Array]:
    """Return how each element answers a call. ADMM's participants announce this much."""
    if isinstance(group, Unoffered) and "holds_voltage" in group.data:
        return group.data
    data: dict[str, Any] = {}
    for low, high in _LIMITS[:2], _LIMITS[2:]:  # as withdrawals
        ends = np.broadcast_arrays(group.data.get(low, -np.inf), group.data.get(high, np.inf))
        data[low], data[high] = np.sort(group.sign * np.array(ends), axis=0)
    data["mvar_per_mw"] = group.reactive_share()
    data["holds_voltage"] = holds = group.sets_voltage & group.is_live
    data["chooses_voltage"] = holds & np.isnan(group.held_vm_pu())
    data["balances"] = holds & group.data.get("is_slack", group.table == "ext_grid")
    return {name: np.broadcast_to(values, group.is_live.shape) for name, values in data.items()}


def chosen_voltages(market: Market) -> Array:
    """Mark, steps x nodes, the voltages that the market chooses and a call must leave alone."""
    is_chosen, is_set = np.zeros((2, *market.grid.supplied.shape), bool)
    for group in (market.upstream, *market.participants) if market.reserves else ():
        data = call_data(group)
        np.logical_or.at(is_chosen.T, group.node, data["chooses_voltage"].T)
        np.logical_or.at(is_set.T, group.node, (data["holds_voltage"] & ~data["chooses_voltage"]).T)
    return is_chosen & ~is_set


def add_sales(model: Model, market: Market) -> None:
    """held = Σ r in MW. It earns its price, and is at least what is required, or else just that."""
    for reserve in market.reserves:
        offered, size = Expression(np.zeros((market.horizon.steps, 1))), reserve.required_mw.max()
        for group in market.participants:
            if (mw := model.own_blocks[group.name].own_variables.get(reserve.name)) is not None:
                offered += mw.sum_by(np.zeros(len(group.index), int), 1)
                size = max(size, group.typical_mw @ mw.present.any(axis=0))
        row, is_sold = pd.Index([reserve.element]), reserve.price_per_mw_h > 0
        block = model.add_block(reserve.name, market.horizon.steps, row, size or 1.0)
        fixed = np.where(is_sold, np.nan, reserve.required_mw)
        held = block.add_variable("held", where=reserve.is_wanted, fixed=fixed)
        block.require("held_sum", held == offered, reserve.is_wanted)
        least = Limit(RESERVE, TABLE, REQUIRED.name, row, reserve.required_mw, False, size or 1.0)
        block.add_limit("held_min", held, least, least.value > 0, fixed=~is_sold, meets=True)
        model.add_cost(-market.horizon.step_hours * np.nan_to_num(reserve.price_per_mw_h) * held)


def add_call(
    model: Model, market: Market, reserve: Reserve, exact: bool, undecided: bool
) -> tuple[Expression, Expression]:
    """Return the further P and Q that each node takes when this reserve is called."""
    prefix, steps = f"called_{reserve.direction}_", market.horizon.steps
    for group in (market.upstream, *market.participants):
        if "curves" in group.data or call_data(group)["holds_voltage"].any():
            _add_answer(model, prefix, group, reserve, undecided)
    add_curves(model, market, exact, undecided, held := chosen_voltages(market), prefix)
    if held.any():
        blocks = model.own_blocks["curves"], model.own_blocks[prefix + "curves"]
        blocks[1].require(
            "held", blocks[1].own_variables["u"] == blocks[0].own_variables["u"], held
        )
    p = q = Expression(np.zeros(market.grid.supplied.shape))
    sites = Expression(np.zeros((steps, len(market.sites.index))))
    for group, more_p, more_q in _changes(model, market, reserve):
        p += more_p.sum_by(group.node, market.grid.node_count)
        q += more_q.sum_by(group.node, market.grid.node_count)
        if len(members := np.flatnonzero((place := market.sites.places(group)) != NONE)):
            sites += more_p[:, members].sum_by(place[members], sites.shape[1])
    if len(sites.terms.row):
        meters, moves = model.own_blocks[SITE_TABLE], np.zeros(sites.shape, bool)
        column, moves.flat[sites.terms.row] = MAX_IMPORT if reserve.sign > 0 else MAX_EXPORT, True
        facts = SITE, SITE_TABLE, column.name, market.sites.index, market.sites.data[column.name]
        net_mw = reserve.sign * (meters.own_variables["p"] + sites)
        limit = Limit(*facts, True, np.asarray(meters.own_typical))
        meters.add_limit(prefix + "max", net_mw, limit, moves)
    return p, q


def read_call(market: Market, solution: Solution, reserve: Reserve, state: GridState) -> Call:
    model, x = solution.compiled.model, solution.point.x
    changes = [p.value(x) + 1j * q.value(x) for _, p, q in _changes(model, market, reserve)]
    multipliers = solution.multipliers(model.own_blocks[reserve.name].own_constraints["held_sum"])
    return Call(reserve, state, np.hstack(changes), multipliers / market.horizon.step_hours)


def _changes(
    model: Model, market: Market, reserve: Reserve
) -> Iterator[tuple[Participants, Expression, Expression]]:
    """Yield the further withdrawals of each kind."""
    for group in (market.upstream, *market.participants):
        scheduled = model.own_blocks[group.name].own_variables
        if (answer := model.own_blocks.get(f"called_{reserve.direction}_{group.name}")) is not None:
            p, q = (group.sign * (answer.own_variables[name] - scheduled[name]) for name in "pq")
            yield group, p, q
        else:
            p = reserve.sign * scheduled.get(reserve.name, 0 * scheduled["p"])
            yield group, p, call_data(group)["mvar_per_mw"] * p


def _add_answer(
    model: Model, prefix: str, group: Participants, reserve: Reserve, undecided: bool
) -> None:
    """Add a kind's P and Q in the call. They follow the reserve, unless the grid sets them."""
    scheduled, data = model.own_blocks[group.name], call_data(group)
    block = model.add_block(
        prefix + group.name, group.horizon.steps, group.index, scheduled.own_typical
    )
    p, q, before = block.add_variable("p"), block.add_variable("q"), scheduled.own_variables
    follows = group.is_live & ~np.asarray(
        undecided and group.has_choices and group["committable"] > 0
    )
    sets_q = [bool(c and inverters.sets_q(c)) for c in group.data.get("curves", [[None]])[0]]
    is_given = np.nan_to_num(group.data.get("wanted_mw", 0.0)) != 0
    free_p = data["balances"] | (group.data.get("follows_p", False) & is_given & follows)
    free_q = data["holds_voltage"] | (group.data.get("follows_q", False) & follows & sets_q)
    held = group.sign * reserve.sign * before.get(reserve.name, 0 * before["p"])
    block.require("p_sum", p == before["p"] + held, ~free_p)
    block.require("q_sum", q == before["q"] + data["mvar_per_mw"] * (p - before["p"]), ~free_q)
    for column in _LIMITS:
        power, where = (p, data["balances"]) if "_p_" in column else (q, data["holds_voltage"])
        given = {"value": data[column], "kind": None} if isinstance(group, Unoffered) else {}
        if where.any():
            block.add_limit(column, power, group.limit(column, **given), where)
