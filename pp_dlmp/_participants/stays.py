"""Vehicles' stays at their chargers: checking them, and cutting them to a window."""

import numpy as np
import pandas as pd

from .._inputs.net.findings import Findings
from .._inputs.net.fleets import REQUIRED, connection, duration
from .._inputs.net.horizon import Horizon
from .._types import Array
from .base import Window
from .storage import BEYOND_REACH, Losses

_SLACK_MWH = 1e-9


def check_stays(stays: pd.DataFrame, storage: int, losses: Losses, findings: Findings) -> None:
    """Note what is wrong with one fleet."""
    steps, known = len(losses.kept), len(findings)

    def flag(column: str, wrong: Array, problem: str, remedy: str) -> None:
        problem = f"{problem} (the fleet of storage {storage})"
        findings.flag("fleet", column, stays["stay"], np.asarray(wrong), problem, remedy)

    for column in REQUIRED:
        flag(column, ~np.isfinite(stays[column]), "is missing (NaN) or infinite", "Give a number")
        flag(column, stays[column] < 0, "is negative", "Give 0 or more")
    for column, last in (("arrival_step", steps - 1), ("departure_step", steps)):
        wrong = (stays[column] > last) | (stays[column] % 1 > 0)
        flag(column, wrong, "is no step of the horizon", f"Give a whole number from 0 to {last}")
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
    missed = in_band & ((target < low - _SLACK_MWH) | (target > high + _SLACK_MWH))
    if missed.any():
        first = missed.argmax()
        problem = (
            "the vehicle cannot reach its departure energy; "
            f"stay {stays['stay'].iloc[first]} can reach {low[first]:.4g} to {high[first]:.4g} MWh"
        )
        flag("departure_e_mwh", missed, problem, "Change it, lengthen the stay or raise max_p_mw")


def check_whole_stays(stays: pd.DataFrame, storage: int, horizon: Horizon) -> None:
    """Refuse a fleet before it is cut up. Each window then checks its own part with losses."""
    findings, hours = Findings(), np.full(horizon.steps, horizon.step_hours)
    check_stays(stays, storage, Losses(np.ones(horizon.steps), hours, hours), findings)
    findings.raise_any()


def _reach(stays: pd.DataFrame, losses: Losses) -> tuple[Array, Array, Array]:
    """Return the least and most energy at departure, and whether the limits can be kept."""
    steps = len(losses.kept)
    kept, gain, drain = (np.ravel(part) for part in losses)
    arrival, departure = stays[["arrival_step", "departure_step"]].to_numpy(int).T
    min_p, max_p, min_e, max_e, low = (
        stays[name].to_numpy()
        for name in ("min_p_mw", "max_p_mw", "min_e_mwh", "max_e_mwh", "arrival_e_mwh")
    )
    high, in_band = low, np.ones(len(stays), bool)
    length = duration(arrival, departure, steps)
    for elapsed in range(length.max()):
        step, staying = (arrival + elapsed) % steps, elapsed < length
        low = np.where(staying, np.maximum(kept[step] * low + drain[step] * min_p, min_e), low)
        high = np.where(staying, np.minimum(kept[step] * high + gain[step] * max_p, max_e), high)
        in_band &= low <= high + _SLACK_MWH
    return low, high, in_band


def within_reach(stays: pd.DataFrame, losses: Losses, hours: float) -> pd.DataFrame:
    """Lower limits such as 1e9, which no vehicle can get near and no solver can scale."""
    ample_mw = 2 * stays["max_e_mwh"] / losses.gain.min()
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
    arrival, departure = stays[["arrival_step", "departure_step"]].to_numpy(int).T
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
        start, now, end = (clock[(step + steps).astype(int)] for step in (since, until, leaves))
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
    return part.assign(
        arrival_step=first - window.start,
        departure_step=last - window.start,
        arrival_e_mwh=np.clip(start_e, 0, cap),
        departure_e_mwh=np.clip(end_e, floor, cap),
    )


def _pace(stays: pd.DataFrame, storage: int, window: Window) -> Array:
    """Weigh the steps: alike, or by the site's max_p_mw where even charging would exceed that."""
    steps, index = window.horizon.steps, pd.Index([storage])
    site_mw, efficiency = (
        window.whole.peek("storage", column, index)[:, 0]
        for column in ("max_p_mw", "charge_efficiency")
    )
    connected = connection(stays, steps)[0]
    need_mwh = (stays["departure_e_mwh"] - stays["arrival_e_mwh"]).to_numpy()
    even_mw = connected @ (need_mwh / connected.sum(axis=0) / window.horizon.step_hours)
    is_out = window.whole.peek("storage", "in_service", index)[:, 0] == 0
    site_mw = np.where(is_out, 0.0, np.nan_to_num(site_mw, nan=np.inf))
    room_mw = np.clip(site_mw, 0, stays["max_p_mw"].sum())
    is_short = (even_mw > site_mw * np.nan_to_num(efficiency, nan=1.0)).any()
    return room_mw if is_short and np.ptp(room_mw) > 0 else np.ones(steps)


def stay_table(stays: pd.DataFrame, p_mw: Array, e_mwh: Array) -> pd.DataFrame:
    """List each stay's power and energy at the steps when it is connected."""
    stay, step = np.nonzero(connection(stays, len(p_mw))[0].T)
    labels = {column: stays[column].to_numpy()[stay] for column in ("stay", "name")}
    return pd.DataFrame(
        labels | {"step": step, "p_mw": p_mw[step, stay], "e_mwh": e_mwh[step, stay]}
    )
