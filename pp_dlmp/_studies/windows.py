"""Cutting a net with a long horizon into nets of one window each."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from .._errors import InputError, warn
from .._net.carbon import TABLE as CARBON_TABLE
from .._net.carbon import write_carbon_tiers
from .._net.controllers import time_series_index
from .._net.horizon import Horizon, write_horizon
from .._net.profiles import drop_profiles, store_profiles, whole_columns, write_step
from .._net.reader import Reader
from .._net.tables import flags, working_copy
from .._participants import kinds
from .._participants.base import Window
from .._types import Net

# What each kind carries into the next window, by element.
Carried = dict[str, dict[int, Any]]


def windows_of(
    horizon: Horizon, window_hours: float | None, look_ahead_hours: float
) -> list[Window]:
    """Without `window_hours`, each window is a day, which may have 23 or 25 hours."""
    if look_ahead_hours < 0 or (window_hours is not None and window_hours < horizon.step_hours):
        raise InputError("A window must hold at least one step, and look-ahead cannot be negative.")
    starts = np.unique(horizon.days, return_index=True)[1]
    if window_hours is not None:
        starts = np.arange(0, horizon.steps, round(window_hours / horizon.step_hours))
    ahead = round(look_ahead_hours / horizon.step_hours)
    edges = pairwise([*starts.tolist(), horizon.steps])
    return [Window(horizon, start, end, min(end + ahead, horizon.steps)) for start, end in edges]


class Cutter:
    def __init__(self, net: Net) -> None:
        reader = Reader(net)
        reader.findings.raise_any()
        for note in reader.findings.notes:
            warn(note)
        self.horizon, self.carbon, self._profiles = reader.horizon, reader.carbon, reader.profiles
        self._bare = working_copy(net)
        self._bare.pop("profiles", None)  # SimBench's whole year
        self._bare.controller = self._bare.controller.drop(time_series_index(net))
        drop_profiles(self._bare)

    def cut(self, window: Window, carried: Carried) -> Net:
        net, span = working_copy(self._bare), slice(window.start, window.stop)
        write_horizon(net, self.horizon.part(window.start, window.stop))
        profiles = {key: series.iloc[span] for key, series in self._profiles.items()}
        for (table, column), series in profiles.items():
            store_profiles(net, table, column, series.columns, series.to_numpy())
        known = {key: series for key, series in profiles.items() if key[1] in net[key[0]]}
        write_step(net, whole_columns(net, known), 0)
        if window.stop - window.start == self.horizon.steps == window.kept_until:
            return net
        if CARBON_TABLE in net:
            stretch = (window.stop - window.start) / (window.kept_until - window.start)
            write_carbon_tiers(net, replace(self.carbon, starts_t=self.carbon.starts_t * stretch))
        # Claims come first, since resuming may turn a row into another kind.
        claims = [
            (
                k,
                net[k.table].index[
                    k.claims(net[k.table]) & flags(net[k.table], "in_service", True)
                ],
            )
            for k in kinds()
        ]
        for kind, index in claims:
            if len(index):
                kind.resume(net, index, window, carried.get(kind.name, {}))
        return net


def label_of(window: Window) -> str:
    first = window.horizon.part(window.start, window.stop).start
    return f"step {window.start}" if first is None else first.isoformat(" ", "minutes")


def split_days(net: Net) -> Iterator[tuple[str, Net]]:
    """Yield a label and a net for each day of a long horizon, for run_scenarios.

    The days are independent: each has the carbon tiers to itself, its batteries end as they
    start, and a vehicle that stays over midnight gets each day's share of its energy.
    """
    cutter = Cutter(net)
    for window in windows_of(cutter.horizon, None, 0.0):
        yield label_of(window), cutter.cut(window, {})
