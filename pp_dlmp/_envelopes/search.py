"""Finding each step's envelopes, by sequential linear programming on the limits' worst cases."""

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
from .worst_cases import NoPowerFlow, WorstCases

FAIRNESS = ("equal", "proportional", "max_total")
LIMIT_COLUMNS = ["table", "column", "element", "phase", "limit"]
_MARGIN, _CONVERGED = 0.002, 0.003  # shares of the envelopes
_FREE_ITERATIONS, _MOST_ITERATIONS = 12, 60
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
            cases = WorstCases(grid, corners, asked[step])
            broken += _allow_for_the_others(cases, grid.rows, step, 0 * asked[step])
            granted[step], row = _search(cases, asked[step], fairness, step)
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


def _search(cases: WorstCases, asked: Array, fairness: str, step: int) -> tuple[Array, Array]:
    """Return envelopes whose worst cases keep every limit, and the row that stops each.

    Each iteration shares out the room that the tangents leave, and confirms that by AC power flow.
    """
    granted, row, most = 0 * asked, np.full(len(asked), NONE), asked
    value, error, slopes = cases.at(granted, confirm=False)
    scale = np.ones(len(value))
    for iteration in range(_MOST_ITERATIONS):
        is_late = iteration >= _FREE_ITERATIONS  # from then on they only shrink, which must end
        spare = cases.bound[cases.row] - value
        is_safe = bool((spare >= error).all())
        scaled = slopes * scale[:, None]
        room = (spare - error * is_late + scaled @ granted) / (1 + _MARGIN * (1 + 2 * is_late))
        if fairness == "max_total":  # whose solutions leap among near ties, unless held back
            reach = np.minimum(most, granted + asked * 0.5 ** max(iteration - 1, 0) * (not is_late))
            found, tangent = maximise_total(scaled, room, reach)
            has_converged = found.sum() <= (1 + _CONVERGED) * granted.sum()
        else:
            weights = asked if fairness == "proportional" else np.ones(len(asked))
            reach = np.minimum(most, granted) if is_late else most
            found, tangent = fill_evenly(scaled, room, reach, weights)
            has_converged = (found <= (1 + _CONVERGED) * granted + 1e-6 * asked).all()
        if is_safe and has_converged and (iteration or not asked.any() or not found.any()):
            return granted, row if iteration else np.append(cases.row, NONE)[tangent]
        try:
            outlook = cases.at(found)
        except NoPowerFlow as lost:
            most = np.where(lost.args[0] | ~lost.args[0].any(), np.minimum(most, 0.8 * found), most)
            continue
        row = np.where(found < reach, np.append(cases.row, NONE)[tangent], row)
        # A curve that caps an inverter, or a site's other members, make a limit rise more slowly.
        before, scale = len(value), np.ones(len(outlook.value))
        foreseen, at_most = (
            outlook.slopes[:before] @ d for d in (found - granted, abs(found - granted))
        )
        is_telling = (np.abs(foreseen) > 0.7 * at_most) & (iteration > 0)
        ratio = (outlook.value[:before] - value) / np.where(is_telling, foreseen, 1.0)
        scale[:before] = np.where(is_telling & (error <= 0.1 * at_most), ratio.clip(0.1, 1.0), 1.0)
        granted, (value, error, slopes) = found, outlook
    raise SolverError(
        f"No envelopes could be confirmed at step {step}. Look for inverter curves that are nearly "
        "vertical, and for buses without voltage limits."
    )


def _allow_for_the_others(
    cases: WorstCases, rows: LimitRows, step: int, none: Array
) -> list[tuple]:
    """Raise the bounds that are reached without any envelope, and return those that break."""
    reached = cases.at_rest.copy()
    for confirm in (False, True, True, True):
        value, error, _ = cases.at(none, confirm)
        if not (error > 0.1 * rows.tolerance[cases.row]).any():
            break
    is_near = value + error > cases.bound[cases.row]
    np.maximum.at(reached, cases.row[is_near], (value + error)[is_near])
    excess = reached - cases.bound
    cases.bound = np.maximum(cases.bound, reached + 0.5 * rows.tolerance)
    broken = np.flatnonzero(excess > rows.tolerance)
    broken = broken[np.argsort(-excess[broken])]
    return [(*_origin(rows, row), step, rows.side[row] * reached[row]) for row in broken]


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
