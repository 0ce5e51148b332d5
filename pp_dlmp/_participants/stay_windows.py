"""Cutting vehicles' stays to a window of steps."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._inputs.market.fleets import REQUIRED, connected_steps, plugged_span, sum_by_fleet
from .._inputs.series.horizon import Horizon
from .._types import Array
from .history import Window, look_up

GOES_ON = "goes_on"  # marks a stay that a later window takes up, so that nothing is unmet yet
IS_EXACT = "is_exact"  # marks one that must end with just what its early part began with


class Clock(NamedTuple):
    """Time as each fleet's chargers see it, along which even charging is a straight line."""

    pace: Array  # steps x columns
    elapsed: Array  # before each step, and after the last
    column: Array  # of each fleet

    def at(self, time: Array, fleet: Array) -> Array:
        (laps, step), column = np.divmod(time // 1, len(self.pace)), self.column[fleet]
        cell = step.astype(int), column
        return laps * self.elapsed[-1, column] + self.elapsed[cell] + time % 1 * self.pace[cell]


def clock_of(
    stays: pd.DataFrame, owner: Array, horizon: Horizon, limit_mw: Array, efficiency: Array
) -> Clock:
    """Weigh the steps alike, or by a fleet's power limit where even charging would exceed that."""
    stay, step, share = connected_steps(stays, horizon.steps)
    need_mwh = (stays["departure_e_mwh"] - stays["arrival_e_mwh"]).to_numpy()
    hours = np.bincount(stay, share, len(stays)) * horizon.step_hours
    even_mw = sum_by_fleet(step, owner[stay], share * need_mwh[stay] / hours[stay], limit_mw.shape)
    room_mw = np.clip(limit_mw, 0, np.bincount(owner, stays["max_p_mw"], limit_mw.shape[1]))
    is_paced = (even_mw > limit_mw * efficiency).any(axis=0) & (np.ptp(room_mw, axis=0) > 0)
    pace = np.column_stack([np.ones(horizon.steps), room_mw[:, is_paced]])
    elapsed = np.vstack([np.zeros(pace.shape[1]), pace.cumsum(axis=0)])
    return Clock(pace, elapsed, is_paced * is_paced.cumsum())


def cut_stays(
    stays: pd.DataFrame, owner: Array, index: pd.Index, window: Window, clock: Clock
) -> tuple[pd.DataFrame, Array]:
    """Return the parts of stays within a window, in the window's own steps, and their `owner`.

    A vehicle that is already there has its energy from the window's levels. Where those are silent,
    and at the window's end, the energy is that of charging evenly towards the departure energy.
    """
    steps = len(clock.pace)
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
    owner = owner[rows[inside]]

    came, leaves, brought, wanted = (part[name].to_numpy(float) for name in REQUIRED[:4])
    first, last = np.maximum(came, window.start), np.minimum(leaves, window.stop)
    floor, cap = part["min_e_mwh"].to_numpy(), part["max_e_mwh"].to_numpy()

    def evenly(energy: Array, since: Array, until: Array) -> Array:
        start, now, end = (clock.at(time, owner) for time in (since, until, leaves))
        on_line = energy + (wanted - energy) * (now - start) / np.maximum(end - start, 1e-12)
        return np.where((until == leaves) & (end == start), wanted, on_line)

    carried, closing = (
        look_up(levels, "storage", index[owner], part["stay"])
        for levels in (window.levels, window.closing)
    )
    on_line = evenly(brought, came, first)
    start_e = np.where(came < first, np.maximum(on_line, floor), on_line)
    is_carried = (came < first) & ~np.isnan(carried)
    start_e = np.where(is_carried, carried, start_e)
    end_e = evenly(np.where(is_carried, carried, on_line), first, last)
    # A stay that wraps round must hand over what its early part began with.
    wraps = (leaves > steps) & (last == steps)
    end_e = np.where(wraps & is_carried, evenly(brought, came, last), end_e)
    is_exact = wraps & ~np.isnan(closing)
    part = part.assign(
        arrival_step=first - window.start,
        departure_step=last - window.start,
        arrival_e_mwh=np.clip(start_e, 0, cap),
        departure_e_mwh=np.clip(np.where(is_exact, closing, end_e), floor, cap),
        **{GOES_ON: last < np.minimum(leaves, steps), IS_EXACT: is_exact},
    )
    return part, owner
