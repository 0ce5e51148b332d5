"""Cutting a net with a long horizon into nets of one window each."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, warn
from .._inputs.net.carbon_tiers import TABLE as CARBON_TABLE
from .._inputs.net.carbon_tiers import write_carbon_tiers
from .._inputs.net.controllers import time_series_index
from .._inputs.net.horizon import write_horizon
from .._inputs.net.profiles import PLANNED, drop_profiles, store_profiles, whole_columns, write_step
from .._inputs.net.reader import Reader
from .._inputs.net.samples import drop_samples, read_samples
from .._inputs.net.tables import flags, working_copy
from .._market.taps import resume_taps
from .._participants import kinds
from .._participants.base import Participants, Window
from .._results.result import MarketResult
from .._types import Array, Net

# What each kind carries into the next window, by element.
Carried = dict[str, dict[int, Any]]


class Cutter:
    def __init__(self, net: Net) -> None:
        self.whole = Reader(net)
        self.whole.findings.raise_any()
        self.whole.findings.warn_of_notes()
        self.horizon, self.carbon = self.whole.horizon, self.whole.carbon
        self._bare = working_copy(net)
        self._bare.pop("profiles", None)  # SimBench's whole year
        self._bare.controller = self._bare.controller.drop(time_series_index(net))
        drop_profiles(self._bare)
        drop_samples(self._bare)
        self._samples = read_samples(net, self.horizon.steps)

    def windows(self, window_hours: float | None, look_ahead_hours: float) -> list[Window]:
        """Without `window_hours`, each window is a day, which may have 23 or 25 hours."""
        steps, hours = self.horizon.steps, self.horizon.step_hours
        if look_ahead_hours < 0 or (window_hours is not None and window_hours < hours):
            raise InputError(
                "A window must hold at least one step, and look-ahead cannot be negative."
            )
        starts = np.unique(self.horizon.days, return_index=True)[1]
        if window_hours is not None:
            length = round(window_hours / hours)
            starts = np.arange(0, steps, length)
            if not np.isclose(length * hours, window_hours):
                warn(f"window_hours is rounded to {length * hours:g}, a whole number of steps.")
        ahead, edges = round(look_ahead_hours / hours), pairwise([*starts.tolist(), steps])
        return [Window(self.whole, start, end, min(end + ahead, steps)) for start, end in edges]

    def cut(self, window: Window, carried: Carried | None) -> Net:
        """Return a window's own net. With `carried` None it is independent of the others."""
        net, span = working_copy(self._bare), slice(window.start, window.stop)
        write_horizon(net, self.horizon.part(window.start, window.stop))
        profiles = {key: series.iloc[span] for key, series in self.whole.profiles.items()}
        known = {key: series for key, series in profiles.items() if key[1] in net[key[0]]}
        write_step(net, whole_columns(net, known), 0)
        for (table, column), series in profiles.items():
            if column in PLANNED and column in net[table]:  # so that it is carried while it is out
                net[table].loc[series.columns, column] = True
            store_profiles(net, table, column, series.columns, series.to_numpy())
        for (table, column), samples in self._samples.items():
            samples.store_in(net, table, column, range(window.start, window.stop))
        is_whole = window.stop - window.start == self.horizon.steps == window.kept_until
        if is_whole and window.closing is None:
            return net
        if CARBON_TABLE in net and window.closing is None:
            stretch = (window.stop - window.start) / (window.kept_until - window.start)
            write_carbon_tiers(net, replace(self.carbon, starts_t=self.carbon.starts_t * stretch))
        resume_taps(net, window.start, self.horizon, carried or {})
        # Claims come first, since resuming may turn a row into another kind.
        claims = [(kind, _claimed(kind, net[kind.table])) for kind in kinds()]
        for kind, index in claims:
            if len(index) and carried is None:
                kind.split(net, index, window)
            elif len(index) and carried is not None:
                kind.resume(net, index, window, carried.get(kind.name, {}))
        return net


def _claimed(kind: type[Participants], rows: pd.DataFrame) -> pd.Index:
    return rows.index[kind.claims(rows) & flags(rows, "in_service", True)]


def carried_out_of(result: MarketResult, step: int, days: Array) -> dict[str, list[Any]]:
    """List by kind what each element takes from a step into the next. `days` numbers the steps'."""
    carried = {
        own.participants.name: [(int(e), s) for e, s in own.participants.carry(own, step).items()]
        for own in result._dispatch.all_schedules
    }
    days = days[: step + 1]
    return carried | result._market.taps.carry(step, np.append(days, days[0]) == days[-1])


def label_of(window: Window) -> str:
    first = window.horizon.part(window.start, window.stop).start
    return f"step {window.start}" if first is None else first.isoformat(" ", "minutes")


def split_days(net: Net) -> Iterator[tuple[str, Net]]:
    """Split a long horizon into independent days, for `run_scenarios`.

    The carbon thresholds count anew each day. A battery ends each day as it starts it, or goes that
    day's share of the way to its `end_soc_percent`. A vehicle that stays over midnight likewise
    gets each day's share of its energy. `run_rolling` carries the stored energy over instead.

    Args:
        net: The pandapower net with the whole horizon. It is not changed.

    Yields:
        A label and a net for each day.
    """
    cutter = Cutter(net)
    for window in cutter.windows(None, 0.0):
        yield label_of(window), cutter.cut(window, None)
