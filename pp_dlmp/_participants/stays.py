"""Vehicles' stays at their chargers: checking them, and cutting them to a window."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._errors import Advice
from .._inputs.net.findings import Findings
from .._inputs.net.fleets import (
    IS_SESSION,
    REQUIRED,
    SESSION_ENERGY,
    connection,
    duration,
    plugged_share,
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
    """Whether a fleet's vehicles may leave with more than their departure energy, or with less."""

    more: bool = False
    less: bool = False


def of_stays(stays: pd.DataFrame, losses: Losses, step_hours: float) -> Losses:
    """Return the losses as steps x stays. A session's energy is metered, so it has none."""
    return losses.none_where(flags(stays, IS_SESSION, False), step_hours)


def check_stays(
    stays: pd.DataFrame, storage: int, losses: Losses, leeway: Leeway, findings: Findings
) -> None:
    """Note what is wrong with one fleet. `losses` are steps x stays."""
    steps, known, is_session = len(losses.kept), len(findings), flags(stays, IS_SESSION, False)

    def flag(column: str, wrong: Array, problem: str, remedy: str) -> None:
        problem = f"{problem} (the fleet of storage {storage})"
        findings.flag("fleet", column, stays["stay"], np.asarray(wrong), problem, remedy)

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
    if len(findings) > known or np.isnan(losses).any():
        return

    low, high, in_band = _reach(stays, losses)
    target = stays["departure_e_mwh"].to_numpy()
    problem = "the vehicle cannot reach min_e_mwh in its first step"
    flag("arrival_e_mwh", ~in_band, problem, "Raise it, or lower min_e_mwh")
    too_low = (target < low - _SLACK_MWH) & (not leeway.more)
    too_high = (target > high + _SLACK_MWH) & (not leeway.less)
    for column, own in (("departure_e_mwh", ~is_session), (SESSION_ENERGY, is_session)):
        if (missed := own & in_band & (too_low | too_high)).any():
            first = missed.argmax()
            problem = (
                "the vehicle cannot reach its departure energy; stay "
                f"{stays['stay'].iloc[first]} can reach {low[first]:.4g} to {high[first]:.4g} MWh"
            )
            remedy = "Change it, lengthen the stay or raise max_p_mw"
            if too_high[first]:
                remedy += Advice(", or give the fleet an {unmet_cost_per_mwh}")
            flag(column, missed, problem, remedy)


def check_whole_stays(stays: pd.DataFrame, storage: int, horizon: Horizon, leeway: Leeway) -> None:
    """Refuse a fleet before it is cut up. Each window then checks its own part with losses."""
    findings, ones = Findings(), np.ones((horizon.steps, len(stays)))
    hours = ones * horizon.step_hours
    check_stays(stays, storage, Losses(ones, hours, hours), leeway, findings)
    findings.raise_any()


def _reach(stays: pd.DataFrame, losses: Losses) -> tuple[Array, Array, Array]:
    """Return the least and most energy at departure, and whether the limits can be kept."""
    steps = len(losses.kept)
    (first, length), share = whole_steps(stays, steps), plugged_share(stays, steps)
    min_p, max_p, min_e, max_e, low = (
        stays[name].to_numpy()
        for name in ("min_p_mw", "max_p_mw", "min_e_mwh", "max_e_mwh", "arrival_e_mwh")
    )
    high, in_band = low, np.ones(len(stays), bool)
    for elapsed in range(length.max()):
        now, staying = ((first + elapsed) % steps, np.arange(len(stays))), elapsed < length
        kept, gain, drain = losses.kept[now], losses.gain[now] * share[now], losses.drain[now]
        low = np.where(staying, np.maximum(kept * low + drain * min_p, min_e), low)
        high = np.where(staying, np.minimum(kept * high + gain * max_p, max_e), high)
        in_band &= low <= high + _SLACK_MWH
    return low, high, in_band


def within_reach(stays: pd.DataFrame, losses: Losses, hours: float) -> pd.DataFrame:
    """Lower limits such as 1e9, which no vehicle can get near and no solver can scale."""
    ample_mw = 2 * stays["max_e_mwh"] / losses.gain.min()
    is_session = flags(stays, IS_SESSION, False)
    if is_session.any():  # which may have to take it all in a part of a step
        lasts = (stays["departure_step"] - stays["arrival_step"]) % len(losses.gain)
        ample_mw /= lasts.where(is_session & (lasts > 0), 1.0).clip(upper=1.0)
    min_p, max_p = stays["min_p_mw"].clip(lower=-ample_mw), stays["max_p_mw"].clip(upper=ample_mw)
    level = stays[["arrival_e_mwh", "departure_e_mwh", "min_e_mwh"]].max(axis=1)
    max_e = stays["max_e_mwh"].clip(upper=level + BEYOND_REACH * hours * (max_p - min_p))
    return stays.assign(min_p_mw=min_p, max_p_mw=max_p, max_e_mwh=max_e)


def cut_stays(
    stays: pd.DataFrame, storage: int, window: Window, on_charge: dict[int, float]
) -> pd.DataFrame:
    """Return the parts of stays within a window, in the window's own steps.

    A vehicle that is already there has its energy from `on_charge`. Where that is silent, and at
    the window's end, the energy is that of charging evenly towards the departure energy.
    """
    steps = window.horizon.steps
    arrival, departure = stays[["arrival_step", "departure_step"]].to_numpy(float).T
    whole = stays.assign(departure_step=arrival + duration(arrival, departure, steps))
    # The part of a wrapped stay that opens the horizon is a stay that began before it.
    early = whole[departure < arrival].copy()
    early[["arrival_step", "departure_step"]] -= steps
    part = pd.concat([early, whole], ignore_index=True)
    part = part[(part["arrival_step"] < window.stop) & (part["departure_step"] > window.start)]

    came, leaves, brought, wanted = (part[name].to_numpy(float) for name in REQUIRED[:4])
    first, last = np.maximum(came, window.start), np.minimum(leaves, window.stop)
    floor, cap = part["min_e_mwh"].to_numpy(), part["max_e_mwh"].to_numpy()
    clock = np.append(0.0, np.tile(_pace(stays, storage, window), 3).cumsum())

    def evenly(energy: Array, since: Array, until: Array) -> Array:
        start, now, end = np.interp([since, until, leaves], np.arange(-steps, 2 * steps + 1), clock)
        on_line = energy + (wanted - energy) * (now - start) / np.maximum(end - start, 1e-12)
        return np.where(until == leaves, wanted, on_line) if (end == start).any() else on_line

    on_line = evenly(brought, came, first)
    start_e = np.where(came < first, np.maximum(on_line, floor), on_line)
    carried = np.array([on_charge.get(stay, np.nan) for stay in part["stay"]], float)
    is_carried = (came < first) & ~np.isnan(carried)
    start_e = np.where(is_carried, carried, start_e)
    end_e = evenly(np.where(is_carried, carried, on_line), first, last)
    # A stay that wraps round must hand over what its early part began with.
    end_e = np.where(
        is_carried & (leaves > steps) & (last == steps), evenly(brought, came, last), end_e
    )
    planned = dict((window.closing or {}).get("ev_aggregator", {}).get(storage, []))
    at_end = np.array([planned.get(stay, np.nan) for stay in part["stay"]], float)
    end_e = np.where((leaves > steps) & ~np.isnan(at_end), at_end, end_e)
    return part.assign(
        arrival_step=first - window.start,
        departure_step=last - window.start,
        arrival_e_mwh=np.clip(start_e, 0, cap),
        departure_e_mwh=np.clip(end_e, floor, cap),
        **{GOES_ON: (last < np.minimum(leaves, steps)).astype(float)},
    )


def _pace(stays: pd.DataFrame, storage: int, window: Window) -> Array:
    """Weigh the steps: alike, or by the site's max_p_mw where even charging would exceed that."""
    steps, index = window.horizon.steps, pd.Index([storage])
    site_mw, efficiency = (
        window.whole.peek("storage", column, index)[:, 0]
        for column in ("max_p_mw", "charge_efficiency")
    )
    connected = plugged_share(stays, steps)
    need_mwh = (stays["departure_e_mwh"] - stays["arrival_e_mwh"]).to_numpy()
    even_mw = connected @ (need_mwh / connected.sum(axis=0) / window.horizon.step_hours)
    is_out = window.whole.peek("storage", "in_service", index)[:, 0] == 0
    site_mw = np.where(is_out, 0.0, np.nan_to_num(site_mw, nan=np.inf))
    room_mw = np.clip(site_mw, 0, stays["max_p_mw"].sum())
    is_short = (even_mw > site_mw * np.nan_to_num(efficiency, nan=1.0)).any()
    return room_mw if is_short and np.ptp(room_mw) > 0 else np.ones(steps)


def stay_table(stays: pd.DataFrame, steps: int, results: dict[str, Array]) -> pd.DataFrame:
    """List each stay's results, given as steps x stays, at the steps when it is connected."""
    stay, step = np.nonzero(connection(stays, steps)[0].T)
    labels = {column: stays[column].to_numpy()[stay] for column in ("stay", "name")}
    return pd.DataFrame(labels | {"step": step} | {n: v[step, stay] for n, v in results.items()})
