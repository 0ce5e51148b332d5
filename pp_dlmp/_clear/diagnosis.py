"""Saying in the grid's own terms why a market does not clear."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from .._algebra.limits import ENERGY, GRID_KINDS, POWER, RAMP
from .._errors import InfeasibleError, MarketError, SolverError
from .._net.findings import listing
from .._net.tables import set_cells, working_copy
from .._participants.shedding import VALUE_COLUMN
from .._prepare.market import read_market
from .._solve.problem import Infeasible, NoSolution
from .._types import Net
from .central import solve_exactly
from .exactness import Exactness
from .outcome import Outcome, Task
from .softening import CHANGE_COLUMNS, clear_softly

_MOST_LINES = 8
_ABOVE_ANY_PRICE = 1e6


def with_shedding(net: Net, lost_load_per_mwh: float) -> Net:
    """Return a copy in which each fixed load without its own value of lost load has this one."""
    net = working_copy(net)
    unvalued = net.load.index[pd.isna(net.load.get(VALUE_COLUMN, np.full(len(net.load), np.nan)))]
    set_cells(net.load, unvalued, VALUE_COLUMN, lost_load_per_mwh, float)
    return net


def diagnose(net: Net, task: Task, failure: NoSolution) -> Outcome:
    """Raise the error that explains a failure, unless the search for it finds an answer."""
    for kinds in (GRID_KINDS, (*GRID_KINDS, POWER, RAMP, ENERGY)):
        try:
            soft, changes = clear_softly(task, kinds)
        except NoSolution:
            continue
        if len(changes):
            raise _infeasible("These changes together would let it clear", changes) from None
        try:
            answer = solve_exactly(task, soft.answer)
        except NoSolution:
            # No limit gave, so this is an optimum of the market's own model.
            if not soft.answer.check.passed:
                break
            answer = soft.answer
        return Outcome(answer, Exactness("repaired", np.nan, np.nan))
    raise _beyond_limits(net, task, failure) from None


def _beyond_limits(net: Net, task: Task, failure: NoSolution) -> MarketError:
    if not isinstance(failure, Infeasible):
        return SolverError(
            f'No solver found an optimum; the last ended with "{failure}". Look for a controllable '
            "element or a voltage without limits, or name another nlp_solver."
        )
    changes = _least_shedding(net, task)
    if len(changes):
        return _infeasible("No power flow carries this load; within the limits it takes", changes)
    return InfeasibleError(
        "The market has no feasible dispatch, and no limit of the net is to blame. Check the "
        "fixed infeed, the voltage set-points, the batteries' end levels and a hook's constraints.",
        changes,
    )


def _least_shedding(net: Net, task: Task) -> pd.DataFrame:
    in_mva = task.market.grid.ratings_in_mva
    market, flow = read_market(with_shedding(net, _ABOVE_ANY_PRICE), in_mva, quiet=True)
    rows = []
    with suppress(NoSolution):
        soft, _ = clear_softly(replace(task, market=market, flow=flow, hook=None), GRID_KINDS)
        for schedule in soft.answer.clearing.schedules:
            loads, shed = schedule.participants, schedule.columns.get("shed_p_mw", np.zeros((0, 0)))
            for step, place in np.argwhere(shed > 0):
                demand = loads["max_p_mw"][step, place]
                rows.append(("load", "p_mw", loads.index[place], step, demand, -shed[step, place]))
    return pd.DataFrame(rows, columns=CHANGE_COLUMNS)


def _infeasible(lead: str, changes: pd.DataFrame) -> InfeasibleError:
    changes = changes.sort_values("change", key=abs, ascending=False, ignore_index=True)
    limits = changes.groupby(["table", "column", "element"], sort=False)
    lines = []
    for (table, column, element), rows in list(limits)[:_MOST_LINES]:
        change, step = rows["change"].iloc[0], rows["step"].iloc[0]
        way = "higher" if change > 0 else "lower"
        line = f"- {table} {element} needs {column} {way} by {abs(change):.3g} at step {step}"
        if len(rows) > 1:
            line += f", and by no more at step {listing(sorted(rows['step'].iloc[1:]))}"
        lines.append(line)
    if limits.ngroups > _MOST_LINES:
        lines.append(f"- and {limits.ngroups - _MOST_LINES} more; the error's findings list all")
    message = [f"The market is infeasible. {lead}:", *lines]
    message.append("Change them or add flexibility. Fixed load can be shed with lost_load_per_mwh.")
    return InfeasibleError("\n".join(message), changes)
