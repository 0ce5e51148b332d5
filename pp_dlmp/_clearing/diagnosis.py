"""Saying in the grid's own terms why a market does not clear."""

from contextlib import suppress
from dataclasses import replace
from decimal import ROUND_CEILING, Context

import numpy as np
import pandas as pd

from .._errors import Advice, InfeasibleError, MarketError, SolverError
from .._inputs.tables.findings import listing
from .._market.causes import CURTAIL, is_by_fixed_infeed
from .._market.taps import fixed_tap_hint
from .._optimise.limits import ENERGY, GRID_KINDS, POWER, RAMP
from .._optimise.solvers.programs import Infeasible, NoSolution, Stalled
from .._participants.fleet_base import UNMET
from .bounds import later_bound
from .central import solve_exactly
from .engines import clear_if_feasible, clear_softly, for_full_engine, is_for_condensed
from .exactness import Exactness
from .overload import HIGHEST_VM_PU, least_cuts
from .softening import CHANGE_COLUMNS
from .task import Outcome, Task, Verified

_ALL_KINDS = (*GRID_KINDS, POWER, RAMP, ENERGY)
_LARGE_CHANGE_PU = 0.1
_MOST_LINES = 8
_ROOM = 1 + 1e-4  # a limit that is met exactly leaves the solvers no room


def clear_or_diagnose(task: Task) -> Outcome:
    """Return the market's optimum, or raise the error that says why there is none."""
    try:
        outcome = clear_if_feasible(task)
    except NoSolution as failure:
        outcome = diagnose(task, failure)
    if outcome.exactness.route != "repaired":
        return outcome
    return replace(outcome, exactness=later_bound(task, outcome.exactness))


def diagnose(task: Task, failure: NoSolution) -> Outcome:
    """Raise the error that explains a failure, unless the search for it finds an answer.

    The market is cleared in elastic mode, first with the grid's limits and then with all.
    """
    for kinds in (GRID_KINDS, _ALL_KINDS):
        try:
            soft, changes = clear_softly(task, kinds, evenly=True)
        except NoSolution:
            continue
        if len(changes) and soft.answer.clearing.state.vm_pu.max() > HIGHEST_VM_PU:
            continue  # no grid runs like that
        if len(changes):
            changes = _plainest(task, changes) if kinds == GRID_KINDS else changes
            raise _infeasible(task, "These changes together would let it clear", changes) from None
        if soft.engine == "condensed" or (
            isinstance(failure, Infeasible) and is_for_condensed(task)
        ):  # that engine's verdict was wrong
            return clear_or_diagnose(for_full_engine(task, failure))
        with suppress(NoSolution):
            return _repaired(solve_exactly(task, soft.answer, patient=True), soft.exactness)
        if soft.answer.check.passed:  # no limit broke, so this is an optimum of the market's model
            return _repaired(soft.answer, soft.exactness)
        break
    if isinstance(failure, Stalled):
        try:
            route = Exactness("repaired" if task.market.grid.has_relaxation else "exact")
            return _repaired(solve_exactly(task, None, patient=True), route)
        except NoSolution as verdict:
            failure = verdict
    raise _beyond_limits(task, failure) from None


def _plainest(task: Task, changes: pd.DataFrame) -> pd.DataFrame:
    """Return changes to the participants' limits instead, if the voltage only stands in for those.

    Another voltage changes the losses and the lines' charging, so at some level it makes up for
    any power that is short. That is taken to be so if changing the participants' limits by a share
    x of the grid's power saves more than x pu, and at least half, of the largest voltage change.
    """
    largest_pu, groups = _largest(changes, ("vm_pu",)), task.market.participants
    # An ext_grid makes up for what is short, and its limits are among the grid's.
    has_slack_gen = any(np.any(group.data.get("is_slack", False)) for group in groups)
    if largest_pu > (0.0 if has_slack_gen else _LARGE_CHANGE_PU):
        with suppress(NoSolution):
            soft, others = clear_softly(task, _ALL_KINDS)
            power = _largest(others, ("_mw", "_mvar", "_mva", "_mwh", "_mw_per_h"))
            saved_pu = largest_pu - _largest(others, ("vm_pu",))
            share = power / soft.answer.clearing.power_scale_mva
            if len(others) and saved_pu > max(share, largest_pu / 2):
                return others
    return changes


def _largest(changes: pd.DataFrame, units: tuple[str, ...]) -> float:
    in_units = changes["column"].astype(str).str.endswith(units)
    return float(np.abs(changes.loc[in_units, "change"].to_numpy(float)).max(initial=0))


def _repaired(answer: Verified, soft: Exactness) -> Outcome:
    """Limits that may break only widen the relaxation, so its bound holds for the market too."""
    route = "exact" if soft.route == "exact" else "repaired"
    return Outcome(answer, replace(soft, route=route, _welfare=-answer.clearing.cost))


def _beyond_limits(task: Task, failure: NoSolution) -> MarketError:
    changes = pd.DataFrame(columns=CHANGE_COLUMNS)
    with suppress(NoSolution):
        changes = least_cuts(task)
    if len(changes):
        return _infeasible(
            task,
            "No power flow carries this load. These changes together would let it clear",
            changes,
        )
    if not isinstance(failure, Infeasible):
        return SolverError(
            f'No solver found an optimum; the last ended with "{failure}". Look for a controllable '
            "element or a voltage without limits, or name another nlp_solver."
        )
    suspects = "the voltage set-points, the gens' p_mw and the batteries' end levels"
    if task.hook is not None:
        suspects = f"the hook's constraints, bounds and fixed values, and {suspects}"
    lead = "The market has no feasible dispatch, and no limit of the net is to blame."
    lead += f" Check {suspects}."
    for line in _about_controllers(task):
        lead += "\n" + line
    return InfeasibleError(lead, changes)


def _infeasible(task: Task, lead: str, changes: pd.DataFrame) -> InfeasibleError:
    changes = changes.sort_values("change", key=abs, ascending=False, ignore_index=True)
    changes["is_rise"] = changes["change"] > 0
    limits = changes.groupby(["table", "column", "element", "is_rise"], sort=False)
    lines = []
    for (table, column, element, is_rise), rows in list(limits)[:_MOST_LINES]:
        way, first = "higher" if is_rise else "lower", rows.iloc[0]
        is_power = (
            column.endswith(("_mw", "_mvar")) and "min_" not in column and "max_" not in column
        )
        amount = _rounded_up(abs(first["change"]), abs(first["limit"]), is_power)
        line = f"- {table} {element} needs {column} {way} by {amount}"
        line += f" at step {first['step']}" * bool(first["step"] >= 0)
        if len(rows) > 1:
            line += f", and by no more than that at step {listing(sorted(rows['step'].iloc[1:]))}"
        lines.append(line)
    message = "\n".join([f"The market is infeasible. {lead}:", *lines])
    if (more := limits.ngroups - _MOST_LINES) > 0:
        message += f"\n- and {more} more" + Advice("{; the error's findings list all}")
    for line in (
        *_about_controllers(task),
        fixed_tap_hint(task.market.taps, task.market.grid, changes),
    ):
        message += "\n" + line if line else ""
    if task.hook is not None:
        message += "\nThe hook's constraints were kept throughout, and may be the cause."
    if is_by_fixed_infeed(task.market, changes).any():
        message += f"\nFixed infeed may be the cause. {CURTAIL}."
    message += "\nChange them or add flexibility."
    fleets = (group for group in task.market.participants if group.name == "ev_aggregator")
    if any(np.isnan(fleet[UNMET.name]).any() for fleet in fleets):
        message += Advice(" Vehicles can leave with less energy with {unmet_cost_per_mwh}.")
    if any(fixed.table == "load" for fixed in task.market.fixed):
        message += Advice(" Fixed load can be shed with {lost_load_per_mwh}.")
    return InfeasibleError(message, changes.drop(columns="is_rise"))


def _rounded_up(amount: float, value: float, is_power: bool) -> str:
    """Write three digits, rounded so that the change is enough. A power is cut to zero at most."""
    if is_power and amount * _ROOM * 1.01 > value:
        return f"{value:.12g}"
    return f"{Context(3, ROUND_CEILING).create_decimal(amount * _ROOM).normalize():f}"


def _about_controllers(task: Task) -> list[str]:
    market = task.market
    lines: list[str] = []
    if market.taps.idle_controllers:
        lines.append(
            f"The market did not run controller {listing(market.taps.idle_controllers)}, which may "
            + Advice("keep these limits. Pass {run_control=True} to run it.")
        )
    if market.idle_controllers:
        lines.append(
            f"The market cannot run controller {listing(market.idle_controllers)}, which may keep "
            "these limits. Give each step's setting by set_profile."
        )
    if market.has_choices:
        lines.append("This holds for the taps and units that came nearest to keeping the limits.")
    return lines
