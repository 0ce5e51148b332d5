"""Vehicles' stays at their chargers: checking them, and cutting them to a window."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import Advice
from .._inputs.net.findings import Findings
from .._inputs.net.fleets import (
    IS_SESSION,
    REQUIRED,
    SESSION_ENERGY,
    connected_steps,
    connection,
    plugged_span,
    share_at,
    slices,
    sum_by_fleet,
    whole_steps,
)
from .._inputs.net.horizon import Horizon
from .._inputs.net.tables import flags
from .._types import Array
from .base import Window
from .storage import BEYOND_REACH, Losses

_SLACK_MWH = 1e-9
GOES_ON = "goes_on"  # marks a stay that the next window takes up, so that nothing is unmet yet


class Leeway(NamedTuple):
    """Whether each fleet's vehicles may leave with more than their departure energy, or less."""

    more: Array
    less: Array


def of_stays(stays: pd.DataFrame, losses: Losses, step_hours: float) -> Losses:
    """Return the losses as steps x stays. A session's energy is metered, so it has none."""
    return losses.none_where(flags(stays, IS_SESSION, False), step_hours)


def check_stays(
    stays: pd.DataFrame,
    owner: Array,
    index: pd.Index,
    losses: Losses,
    step_hours: Array,
    leeway: Leeway,
    findings: Findings,
) -> None:
    """Note what is wrong with the fleets of these storage rows.

    `losses` are steps x fleets. So are the `step_hours` for which each fleet is supplied.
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
    overfull = stays["arrival_e_mwh"] > stays["max_e_mwh"] + _SLACK_MWH
    flag("arrival_e_mwh", overfull, "is above max_e_mwh", "Lower it")

    kept = is_sound[owner]
    stays, owner, is_session = stays[kept], owner[kept], is_session[kept]
    low, high, in_band = _reach(stays, owner, losses, step_hours)
    target = stays["departure_e_mwh"].to_numpy()
    problem = "the vehicle cannot reach min_e_mwh in its first step"
    flag("arrival_e_mwh", ~in_band, problem, "Raise it, or lower min_e_mwh")
    too_low = (target < low - _SLACK_MWH) & ~leeway.more[owner]
    too_high = (target > high + _SLACK_MWH) & ~leeway.less[owner]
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


def check_whole_stays(
    stays: pd.DataFrame, owner: Array, index: pd.Index, horizon: Horizon, leeway: Leeway
) -> None:
    """Refuse fleets before they are cut up. Each window then checks its own part with losses."""
    findings, shape = Findings(), (horizon.steps, len(index))
    ones, hours = np.broadcast_to(1.0, shape), np.broadcast_to(horizon.step_hours, shape)
    check_stays(stays, owner, index, Losses(ones, hours, hours), hours, leeway, findings)
    findings.raise_any()


def _reach(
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
        in_band &= low <= high + _SLACK_MWH
    return low, high, in_band


def within_reach(
    stays: pd.DataFrame, owner: Array, losses: Losses, horizon: Horizon
) -> pd.DataFrame:
    """Lower limits such as 1e9, which no vehicle can get near and no solver can scale."""
    is_session = flags(stays, IS_SESSION, False)
    gain = pd.Series(np.where(is_session, horizon.step_hours, losses.gain.min(axis=0)[owner]))
    ample_mw = 2 * stays["max_e_mwh"] / gain.groupby(owner).transform("min")
    # A session may have to take it all in a part of a step.
    lasts = (stays["departure_step"] - stays["arrival_step"]) % horizon.steps
    ample_mw /= lasts.where(is_session & (lasts > 0), 1.0).clip(upper=1.0)
    min_p, max_p = stays["min_p_mw"].clip(lower=-ample_mw), stays["max_p_mw"].clip(upper=ample_mw)
    level = stays[["arrival_e_mwh", "departure_e_mwh", "min_e_mwh"]].max(axis=1)
    max_e = stays["max_e_mwh"].clip(upper=level + BEYOND_REACH * horizon.hours * (max_p - min_p))
    return stays.assign(min_p_mw=min_p, max_p_mw=max_p, max_e_mwh=max_e)


def cut_stays(
    stays: pd.DataFrame, owner: Array, index: pd.Index, window: Window, on_charge: dict[int, Any]
) -> tuple[pd.DataFrame, Array]:
    """Return the parts of stays within a window, in the window's own steps, and their `owner`.

    A vehicle that is already there has its energy from `on_charge`. Where that is silent, and at
    the window's end, the energy is that of charging evenly towards the departure energy.
    """
    steps = window.horizon.steps
    arrival, departure = plugged_span(stays, steps)
    # The part of a wrapped stay that opens the horizon is a stay that began before it.
    wrapped = np.flatnonzero(stays["departure_step"] < arrival)
    rows = np.append(wrapped, np.arange(len(stays)))
    shift = steps * (np.arange(len(rows)) < len(wrapped))
    arrival, departure = arrival[rows] - shift, departure[rows] - shift
    inside = np.flatnonzero((arrival < window.stop) & (departure > window.start))
    inside = inside[np.argsort(owner[rows[inside]], kind="stable")]
    part = stays.iloc[rows[inside]]
    part = part.assign(arrival_step=arrival[inside], departure_step=departure[inside])
    clock, owner = _clock(stays, owner, index, window), owner[rows[inside]]

    came, leaves, brought, wanted = (part[name].to_numpy(float) for name in REQUIRED[:4])
    first, last = np.maximum(came, window.start), np.minimum(leaves, window.stop)
    floor, cap = part["min_e_mwh"].to_numpy(), part["max_e_mwh"].to_numpy()

    def evenly(energy: Array, since: Array, until: Array) -> Array:
        start, now, end = (clock(time, owner) for time in (since, until, leaves))
        on_line = energy + (wanted - energy) * (now - start) / np.maximum(end - start, 1e-12)
        return np.where((until == leaves) & (end == start), wanted, on_line)

    def energies(by_storage: dict[int, Any]) -> Array:
        known = {(storage, stay): e for storage, pairs in by_storage.items() for stay, e in pairs}
        keys = zip(index[owner], part["stay"], strict=True)
        return np.array([known.get(key, np.nan) for key in keys], float)

    on_line = evenly(brought, came, first)
    start_e = np.where(came < first, np.maximum(on_line, floor), on_line)
    carried = energies(on_charge)
    is_carried = (came < first) & ~np.isnan(carried)
    start_e = np.where(is_carried, carried, start_e)
    end_e = evenly(np.where(is_carried, carried, on_line), first, last)
    # A stay that wraps round must hand over what its early part began with.
    end_e = np.where(
        is_carried & (leaves > steps) & (last == steps), evenly(brought, came, last), end_e
    )
    at_end = energies((window.closing or {}).get("ev_aggregator", {}))
    end_e = np.where((leaves > steps) & ~np.isnan(at_end), at_end, end_e)
    part = part.assign(
        arrival_step=first - window.start,
        departure_step=last - window.start,
        arrival_e_mwh=np.clip(start_e, 0, cap),
        departure_e_mwh=np.clip(end_e, floor, cap),
        **{GOES_ON: (last < np.minimum(leaves, steps)).astype(float)},
    )
    return part, owner


def _clock(
    stays: pd.DataFrame, owner: Array, index: pd.Index, window: Window
) -> Callable[[Array, Array], Array]:
    """Return a function of times and their fleets, along which even charging is a straight line."""
    steps, profiles = window.horizon.steps, window.whole.profiles
    varies = np.zeros(len(index), bool)
    for key in {("storage", "max_p_mw"), ("storage", "in_service")}.intersection(profiles):
        varies |= index.isin(profiles[key].columns)
    place, chosen = np.where(varies, varies.cumsum(), 0), varies[owner]
    pace = _pace(stays[chosen], place[owner[chosen]] - 1, index[varies], window)
    pace = np.column_stack([np.ones(steps), pace])  # the first column serves all other fleets
    elapsed = np.vstack([np.zeros(pace.shape[1]), pace.cumsum(axis=0)])

    def clock(time: Array, fleet: Array) -> Array:
        (laps, step), column = np.divmod(np.floor(time).astype(int), steps), place[fleet]
        return laps * elapsed[-1, column] + elapsed[step, column] + time % 1 * pace[step, column]

    return clock


def _pace(stays: pd.DataFrame, owner: Array, index: pd.Index, window: Window) -> Array:
    """Weigh the steps: alike, or by the fleet's max_p_mw where even charging would exceed that."""
    limit_mw, efficiency, in_service = (
        window.whole.peek("storage", column, index)
        for column in ("max_p_mw", "charge_efficiency", "in_service")
    )
    stay, step, share = connected_steps(stays, window.horizon.steps)
    need_mwh = (stays["departure_e_mwh"] - stays["arrival_e_mwh"]).to_numpy()
    hours = np.bincount(stay, share, len(stays)) * window.horizon.step_hours
    each_mw = share * need_mwh[stay] / hours[stay]
    even_mw = sum_by_fleet(step, owner[stay], each_mw, (window.horizon.steps, len(index)))
    limit_mw = np.where(in_service == 0, 0.0, np.nan_to_num(limit_mw, nan=np.inf))
    room_mw = np.clip(limit_mw, 0, np.bincount(owner, stays["max_p_mw"], len(index)))
    is_short = (even_mw > limit_mw * np.nan_to_num(efficiency, nan=1.0)).any(axis=0)
    return np.where(is_short & (np.ptp(room_mw, axis=0) > 0), room_mw, 1.0)


def stay_tables(
    stays: pd.DataFrame, owner: Array, count: int, results: dict[str, Array]
) -> list[pd.DataFrame]:
    """List by fleet each stay's results, given as steps x stays, at the steps of its stay."""
    stay, step = np.nonzero(connection(stays, len(results["e_mwh"]))[0].T)
    labels = {column: stays[column].to_numpy()[stay] for column in ("stay", "name")}
    table = pd.DataFrame(labels | {"step": step} | {n: v[step, stay] for n, v in results.items()})
    return [table.iloc[rows] for rows in slices(owner[stay], count)]
