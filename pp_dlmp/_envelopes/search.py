"""Finding each step's envelopes, by sequential linear programming on the limits' worst cases.

Where a limit's linear estimate comes within 30% of its own change from the limit, the AC power flow
solves that corner, and its adjoint gives the sensitivities there. The room is shared out again
until all corners hold and no envelope can grow by 0.3%.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._errors import SolverError
from .._grid.ac_check import POWER_TOLERANCE
from .._grid.nodal.sensitivities import Exchange, LimitRows
from .._market.market import Market
from .._optimise.expressions import NONE
from .._results.result import MarketResult
from .._risk.outcomes import Outcomes
from .._types import Array
from .allocation import fill_evenly, maximise_total
from .corners import Corners
from .members import Customer, asked_mw, read_members
from .probes import Probes
from .worst_cases import NoPowerFlow, Outlook, WorstCases

FAIRNESS = ("equal", "proportional", "max_total")
LIMIT_COLUMNS = ["table", "column", "element", "phase", "limit"]
_MARGIN, _CONVERGED = 0.002, 0.003  # shares of the envelopes
_FREE_ITERATIONS, _MOST_ITERATIONS = 20, 60
_NO_FLOW = "power flow", "", NONE, "", np.nan


class Allocation(NamedTuple):
    """The arrays are steps x envelopes, with all exports and then all imports.

    `limits` has a row for each `step` and `envelope` that is less than was asked. `broken` has the
    limits that break even with envelopes of zero.
    """

    granted_mw: Array
    asked_mw: Array
    limits: pd.DataFrame
    broken: pd.DataFrame

    @property
    def export_mw(self) -> Array:
        return np.hsplit(self.granted_mw, 2)[0]

    @property
    def import_mw(self) -> Array:
        return np.hsplit(self.granted_mw, 2)[1]


def find_envelopes(
    result: MarketResult,
    customers: list[Customer],
    fairness: str = "equal",
    market: Market | None = None,
) -> Allocation:
    """All others keep their schedules in `result`. `market` says what the customers can do."""
    market = market or result._market
    members = read_members(market, result, customers)
    asked = asked_mw(market, members, customers)
    schedule = Outcomes(result._market, result._dispatch, result._flow, result._vm_pu, [], 0)
    granted, limits, broken = np.zeros(asked.shape), [], []
    for step in range(len(asked)):
        corners = Corners(members.at(step), len(customers))
        given = schedule.holds_voltage(step), corners.terminals, _exchange(schedule, step)
        if (grid := result._flow.sensitivities(step, *given)) is None:
            continue
        try:
            cases = WorstCases(grid, corners, Probes(corners, result._market.grid), asked[step])
            granted[step], row, value = _search(cases, asked[step], fairness, step)
            broken += _broken(grid.rows, cases.row, value, step)
        except NoPowerFlow:
            broken.append((*_NO_FLOW, step, np.nan))
            row = np.full(asked.shape[1], NONE)
        for envelope in np.flatnonzero(granted[step] < asked[step]):
            origin = _NO_FLOW if row[envelope] == NONE else _origin(grid.rows, row[envelope])
            limits.append((step, envelope, *origin))
    worst_first = pd.DataFrame(broken, columns=[*LIMIT_COLUMNS, "step", "value"])
    return Allocation(
        granted,
        asked,
        pd.DataFrame(limits, columns=["step", "envelope", *LIMIT_COLUMNS]),
        worst_first.drop_duplicates([*LIMIT_COLUMNS, "step"], ignore_index=True),
    )


def _search(
    cases: WorstCases, asked: Array, fairness: str, step: int
) -> tuple[Array, Array, Array]:
    """Return safe envelopes, the row that stops each, and the worst value of each tangent.

    Each iteration shares out the room that the tangents leave, and confirms that by AC power flow.
    A limit that is reached with envelopes of zero only has room for rounding. An envelope that had
    to fall may rise again only by half as much, which is a trust region.
    """
    granted, row, most, radius = 0 * asked, np.full(len(asked), NONE), asked, asked
    outlook, is_confirmed = cases.foresee(granted), False
    scale = np.ones(len(cases.row))
    for iteration in range(_MOST_ITERATIONS):
        is_late = iteration >= _FREE_ITERATIONS  # from then on they only shrink, which must end
        value, error, slopes = outlook
        spare, rounding = cases.bound[cases.row] - value, 0.5 * cases.tolerance[cases.row]
        is_safe = (spare + rounding >= error) | (slopes @ granted <= rounding)
        scale = np.clip(scale, np.where(spare < 0, 0.1, 1e-3), 1.0)
        scaled = slopes * scale[:, None]
        room = spare - error * is_late + (1 - _MARGIN) * scaled @ granted
        room = np.maximum(room, 0.9 * rounding * scale)
        reach = np.minimum(most, granted + radius * (not is_late))
        if fairness == "max_total":
            found, tangent = maximise_total(scaled, room, reach)
            has_converged = found.sum() <= (1 + _CONVERGED) * granted.sum()
        else:
            weights = asked if fairness == "proportional" else np.ones(len(asked))
            found, tangent = fill_evenly(scaled, room, reach, weights)
            noise = 1e-4 * np.minimum(asked, found.max())
            has_converged = (found <= (1 + _CONVERGED) * granted + noise).all()
        if is_confirmed and is_safe.all() and has_converged:
            return granted, row, value
        try:
            after = cases.ascend(found)
        except NoPowerFlow as lost:
            if not found.any():
                raise
            is_used = lost.args[0] if (lost.args[0] & (found > 0)).any() else True
            most = np.where(is_used, np.minimum(most, 0.8 * found), most)
            continue
        row, change = (
            np.where(found < reach, np.append(cases.row, NONE)[tangent], row),
            found - granted,
        )
        has_fallen = (change < -0.02 * granted) & (iteration > 1)
        radius = np.where(has_fallen, -change / 2, np.where(found < reach, radius, 1.2 * radius))
        scale = _secant_scale(outlook, after, change * is_confirmed)
        granted, outlook, is_confirmed = found, after, True
    raise SolverError(
        f"No envelopes could be confirmed at step {step}. Look for inverter curves that are nearly "
        "vertical, and for buses without voltage limits."
    )


def _secant_scale(before: Outlook, after: Outlook, change: Array) -> Array:
    """Return how much of its slopes each value followed, since Volt-Watt may cap the inverters."""
    (value, error, _), count, scale = before, len(before.value), np.ones(len(after.value))
    foreseen, at_most = after.slopes[:count] @ change, after.slopes[:count] @ np.abs(change)
    tells = (np.abs(foreseen) > 0.7 * at_most) & (error + after.error[:count] <= 0.1 * at_most)
    scale[:count][tells] = (after.value[:count] - value)[tells] / foreseen[tells]
    return scale


def _broken(rows: LimitRows, row: Array, value: Array, step: int) -> list[tuple]:
    excess = value - (rows.side * rows.limit)[row]
    broken = np.flatnonzero(excess > rows.tolerance[row])
    worst_first = broken[np.argsort(-excess[broken])]
    return [(*_origin(rows, row[k]), step, rows.side[row[k]] * value[k]) for k in worst_first]


def _origin(rows: LimitRows, row: int) -> tuple:
    return tuple(values[row].item() for values in rows[: len(LIMIT_COLUMNS)])


def _exchange(schedule: Outcomes, step: int) -> Exchange:
    parts, tolerance = [], POWER_TOLERANCE * schedule.dispatch.power_scale_mva
    for source, share in schedule.sources:
        group = source.participants
        for column, side in ("min_p_mw", -1), ("max_p_mw", 1):
            kept = (share[step] > 0) & np.isfinite(limit := group[column][step])
            facts = group.table, column, group.index, "", limit, tolerance, side, group.node
            each = np.broadcast_arrays(*facts, share[step], source.p_mw[step])
            parts.append([values[kept] for values in each])
    fields = [np.concatenate(values) for values in zip(*parts, strict=True)]
    return Exchange(LimitRows(*fields[:-3]), *fields[-3:])
