"""What becomes of the grid when the customers keep to their plans."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._clearing.engines import clear_if_feasible, clear_softly
from ..._clearing.softening import CHANGE_COLUMNS
from ..._clearing.task import Outcome, Task
from ..._clearing.trade_directions import with_directions
from ..._market.model import Hook
from ..._optimise.blocks import Model
from ..._optimise.limits import GRID_KINDS
from ..._optimise.solvers.programs import NoSolution
from ..._participants import inverters
from ..._participants.base import PLACEHOLDER_MW, Participants, Schedule
from ..._results.assembly import assemble
from ..._types import Array, Net
from .caps import least_q_mvar
from .figures import Trial
from .power_flow import power_flow
from .response import Plan

_NO_ROOM = 1e-6  # of the rating


def outcome_of(net: Net, task: Task, plans: list[Plan], steers_q: bool = True) -> Trial:
    """The operator dispatches the rest, and breaks a limit only where it must."""
    held = {plan.group.name: _with_wanted_power(plan) for plan in plans}
    groups = [held.get(group.name, group) for group in task.market.participants]
    edits = tuple(_keep_to(plan, held[plan.group.name], steers_q) for plan in plans)
    task = replace(task, market=replace(task.market, participants=groups), edits=edits)
    try:
        with np.errstate(divide="ignore", invalid="ignore"):  # as a solver fails on an overload
            task, outcome, broken = _cleared(net, task, _has_a_choice(task, plans, steers_q))
    except NoSolution:
        return Trial(None)
    result, schedules = assemble(net, task, outcome)[0], outcome.answer.clearing.schedules
    planners = {plan.group.name: plan.group for plan in plans}
    return Trial(
        result,
        broken,
        missed_mwh=sum(map(_missed_mwh, schedules)),
        curtailed_mwh=sum(
            curtailed_mwh(planners.get(s.participants.name, s.participants), s.p_mw)
            for s in schedules
        ),
    )


def curtailed_mwh(group: Participants, p_mw: Array) -> float:
    """What a store may not feed in, it keeps."""
    mwh = float(group.curtailed_mw(p_mw).sum()) * group.horizon.step_hours
    return mwh * (group.table != "storage")


def _missed_mwh(schedule: Schedule) -> float:
    """A vehicle's and a heat pump's lack of energy are in the result already."""
    if "unmet_mwh" in schedule.columns or "miss_below" not in schedule.missed_mwh:
        return 0.0
    per_electric_mwh = schedule.participants.data.get("cop", np.ones((1, 1))).max(axis=0)
    return float((schedule.missed_mwh["miss_below"] / per_electric_mwh).sum())


def _cleared(net: Net, task: Task, has_a_choice: bool) -> tuple[Task, Outcome, pd.DataFrame]:
    with suppress(NoSolution):
        if not has_a_choice:
            return task, *power_flow(net, task)
        task, outcome = with_directions(task, lambda task: (task, clear_if_feasible(task)), False)
        return task, outcome, pd.DataFrame(columns=CHANGE_COLUMNS)
    task = replace(task, is_elastic=True)
    return task, *clear_softly(task, GRID_KINDS)


def _has_a_choice(task: Task, plans: list[Plan], steers_q: bool) -> bool:
    """Say whether the operator sets any power or voltage, or must keep a limit on its own Q."""
    respond, grids = {plan.group.name: plan.respond for plan in plans}, task.market.upstream
    for group in task.market.participants:
        is_held = respond.get(group.name, np.False_)
        is_given = ~np.isnan(group.data.get("wanted_mw", np.nan))
        open_p = np.not_equal(*group.power_range()) & ~is_given & ~is_held
        open_q = (group["min_q_mvar"] < group["max_q_mvar"]) & group.is_live
        open_q &= steers_q | group.sets_voltage | ~is_held | group.data.get("follows_q", False)
        for curves, places in inverters.by_curves(group.data):
            open_q[:, places] &= not inverters.sets_q(curves)
        if open_p.any() or open_q.any():
            return True
    has_q_limit = np.abs([grids["min_q_mvar"], grids["max_q_mvar"]]).min(axis=0) < PLACEHOLDER_MW
    is_open = (np.isnan(grids["vm_pu"]) | has_q_limit) & grids.is_live
    is_open |= bool(task.market.reserves)
    return len(np.unique(grids.node)) < len(grids.node) or bool(is_open.any())


def _with_wanted_power(plan: Plan) -> Participants:
    """Let each inverter give as much of its plan as its curves allow at the voltage it finds."""
    group = plan.group
    if "curves" not in group.data:
        return group
    infeed_mw, may_be_denied = -group.sign * plan.values["p"], np.zeros(group.is_live.shape, bool)
    for curves, places in inverters.by_curves(group.data):
        share = infeed_mw[:, places] / group["sn_mva"][0, places]
        most = inverters.active_response(curves, np.linspace(0.5, 1.5, 201)[:, None, None], share)
        may_be_denied[:, places] = (np.abs(most - share) > _NO_ROOM).any(axis=0)
    follows_p = np.where(plan.respond, may_be_denied & group.is_live, group["follows_p"])
    wanted_mw = np.where(plan.respond, np.where(follows_p, infeed_mw, np.nan), group["wanted_mw"])
    return replace(group, data=group.data | {"follows_p": follows_p, "wanted_mw": wanted_mw})


def _keep_to(plan: Plan, group: Participants, steers_q: bool) -> Hook:
    """A tariff on energy leaves the reserve to the operator, and the Q that the rating allows."""
    p_mw = plan.values["p"]
    q_mvar = least_q_mvar(group, p_mw)
    follows_p, follows_q = (group.data.get(name, np.False_) for name in ("follows_p", "follows_q"))
    has_room = np.hypot(p_mw, q_mvar) < (1 - _NO_ROOM) * group["max_s_mva"]
    q_is_open = (has_room & (steers_q or group.sets_voltage)) | follows_q | follows_p
    values = plan.values | {"q": q_mvar, "q_chosen": q_mvar - group.reactive_share() * p_mw}

    def stays_open(name: str) -> Array | None:
        if name.startswith("reserve_"):
            return np.array(True)
        if name in ("q", "s_max") or name.startswith("q_"):
            return q_is_open | ~plan.respond
        if name == "p" or name.startswith("p_piecewise"):
            return follows_p | ~plan.respond
        return None if plan.respond.all() else ~plan.respond

    def keep_to_plan(model: Model) -> None:
        block = model.own_blocks[group.name]
        for name, variable in block.own_variables.items():
            is_open = stays_open(name)
            variable.fix(
                values[name] if is_open is None else np.where(is_open, np.nan, values[name])
            )
        for name, constraint in block.own_constraints.items():
            is_open = stays_open(name)
            constraint.where = constraint.where & (False if is_open is None else is_open)

    return keep_to_plan
