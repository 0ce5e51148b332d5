"""Vehicles' stays at their chargers: checking them, and listing their results."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import Advice
from .._inputs.market.fleets import (
    IS_SESSION,
    REQUIRED,
    SESSION_ENERGY,
    connection,
    plugged_span,
    share_at,
    slices,
    whole_steps,
)
from .._inputs.series.horizon import Horizon
from .._inputs.tables.cells import flags
from .._inputs.tables.findings import Findings
from .._types import Array
from .storage import BEYOND_REACH, Losses

_TOLERANCE_MWH = 1e-9


def of_stays(stays: pd.DataFrame, losses: Losses, step_hours: float) -> Losses:
    """Return the losses as steps x stays. A session's energy is metered, so it has none."""
    return losses.none_where(flags(stays, IS_SESSION, False), step_hours)


def check_stays(
    stays: pd.DataFrame,
    owner: Array,
    index: pd.Index,
    losses: Losses,
    step_hours: Array,
    may_differ: tuple[Array, Array],
    findings: Findings,
) -> None:
    """Note what is wrong with the fleets of these storage rows.

    `losses` are steps x fleets. So are the `step_hours` for which each fleet is supplied.
    `may_differ` marks the fleets whose vehicles may leave with more, and those with less.
    """
    steps, is_session = len(losses.kept), flags(stays, IS_SESSION, False)
    is_sound = ~np.any([np.isnan(part).any(axis=0) for part in losses], axis=0)

    def flag(column: str, wrong: Any, problem: str, remedy: str) -> None:
        for fleet in np.unique(owner[wrong]):
            is_sound[fleet] = False
            where = f"{problem} (the fleet of storage {index[fleet]})"
            findings.add("fleet", column, stays["stay"][wrong & (owner == fleet)], where, remedy)

    for column in REQUIRED:
        flag(column, ~np.isfinite(stays[column]), "is missing (NaN) or infinite", "Give a number")
        flag(column, stays[column] < 0, "is negative", "Give 0 or more")
    for column, last in (("arrival_step", steps - 1), ("departure_step", steps)):
        wrong = ~is_session & ((stays[column] > last) | (stays[column] % 1 > 0))
        flag(column, wrong, "is no step of the horizon", f"Give a whole number from 0 to {last}")
        is_late = stays[column] > steps if last == steps else stays[column] >= steps
        flag(column, is_session & is_late, "is beyond the horizon", f"Give less than {steps}")
    never = stays["arrival_step"] == stays["departure_step"]
    remedy = f"Give another step, or 0 and {steps} for the whole horizon"
    flag("departure_step", never, "equals arrival_step, so it is never connected", remedy)
    flag("min_p_mw", stays["min_p_mw"] > 0, "is positive", "Give 0 or less")
    flag("min_e_mwh", stays["min_e_mwh"] > stays["max_e_mwh"], "is above max_e_mwh", "Lower it")
    overfull = stays["arrival_e_mwh"] > stays["max_e_mwh"] + _TOLERANCE_MWH
    flag("arrival_e_mwh", overfull, "is above max_e_mwh", "Lower it")

    kept = is_sound[owner]
    stays, owner, is_session = stays[kept], owner[kept], is_session[kept]
    low, high, in_band = reach(stays, owner, losses, step_hours)
    target = stays["departure_e_mwh"].to_numpy()
    problem = "the vehicle cannot reach min_e_mwh in its first step"
    flag("arrival_e_mwh", ~in_band, problem, "Raise it, or lower min_e_mwh")
    too_low = (target < low - _TOLERANCE_MWH) & ~may_differ[0][owner]
    too_high = (target > high + _TOLERANCE_MWH) & ~may_differ[1][owner]
    for column, of_kind in (("departure_e_mwh", ~is_session), (SESSION_ENERGY, is_session)):
        missed = of_kind & in_band & (too_low | too_high)
        for fleet in np.unique(owner[missed]):
            first = (wrong := missed & (owner == fleet)).argmax()
            problem = (
                "the vehicle cannot reach its departure energy; stay "
                f"{stays['stay'].iloc[first]} can reach {low[first]:.4g} to {high[first]:.4g} MWh"
            )
            remedy = "Change it, lengthen the stay or raise max_p_mw"
            if too_high[first]:
                remedy += Advice(", or give the fleet an {unmet_cost_per_mwh}")
            flag(column, wrong, problem, remedy)


def reach(
    stays: pd.DataFrame, owner: Array, losses: Losses, step_hours: Array
) -> tuple[Array, Array, Array]:
    """Return the least and most energy at departure, and whether the limits can be kept."""
    steps, is_session = len(losses.kept), flags(stays, IS_SESSION, False)
    (first, length), span = whole_steps(stays, steps), plugged_span(stays, steps)
    min_p, max_p, min_e, max_e, low = (
        stays[name].to_numpy()
        for name in ("min_p_mw", "max_p_mw", "min_e_mwh", "max_e_mwh", "arrival_e_mwh")
    )
    high, in_band = low, np.ones(len(stays), bool)
    for elapsed in range(length.max(initial=0)):
        step, staying = (first + elapsed) % steps, elapsed < length
        now = Losses(*(part[step, owner] for part in losses))
        kept, gain, drain = now.none_where(is_session, step_hours[step, owner])
        gain = gain * share_at(step, *span, steps)
        low = np.where(staying, np.maximum(kept * low + drain * min_p, min_e), low)
        high = np.where(staying, np.minimum(kept * high + gain * max_p, max_e), high)
        in_band &= low <= high + _TOLERANCE_MWH
    return low, high, in_band


def within_reach(
    stays: pd.DataFrame, owner: Array, losses: Losses, horizon: Horizon
) -> pd.DataFrame:
    """Lower limits such as 1e9, which no vehicle can get near and no solver can scale."""
    is_session = flags(stays, IS_SESSION, False)
    gain = pd.Series(np.where(is_session, horizon.step_hours, losses.gain.min(axis=0)[owner]))
    ample_mw = 2 * stays["max_e_mwh"] / gain.groupby(owner).transform("min")
    # A session may have to take it all in a part of a step.
    arrival, departure = plugged_span(stays, horizon.steps)
    parts = np.array([-arrival % 1, departure % 1, departure - arrival])
    ample_mw /= np.where(parts > 0, parts, 1.0).min(axis=0, initial=1.0).clip(1e-3)
    min_p, max_p = stays["min_p_mw"].clip(lower=-ample_mw), stays["max_p_mw"].clip(upper=ample_mw)
    level = stays[["arrival_e_mwh", "departure_e_mwh", "min_e_mwh"]].max(axis=1)
    max_e = stays["max_e_mwh"].clip(upper=level + BEYOND_REACH * horizon.hours * (max_p - min_p))
    return stays.assign(min_p_mw=min_p, max_p_mw=max_p, max_e_mwh=max_e)


def stay_tables(
    stays: pd.DataFrame, owner: Array, count: int, results: dict[str, Array]
) -> list[pd.DataFrame]:
    """List by fleet each stay's results, given as steps x stays, at the steps of its stay."""
    stay, step = np.nonzero(connection(stays, len(results["e_mwh"]))[0].T)
    labels = {column: stays[column].to_numpy()[stay] for column in ("stay", "name")}
    table = pd.DataFrame(labels | {"step": step} | {n: v[step, stay] for n, v in results.items()})
    return [table.iloc[rows] for rows in slices(owner[stay], count)]
