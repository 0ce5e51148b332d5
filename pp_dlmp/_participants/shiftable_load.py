"""Load that needs so much energy a day, and takes it when it is cheapest."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._inputs.net.findings import input_error
from .._inputs.net.profiles import store_profiles
from .._inputs.net.reader import Column, Reader
from .._optimise.blocks import Block
from .._types import Array, Net
from .base import Offer, Participants, Schedule, Window, spread_like
from .creation import create_row
from .load_aggregator import COS_PHI
from .targets import charge_for_missing


def create_shiftable_load(
    net: Net,
    bus: int,
    max_p_mw: ArrayLike,
    energy_mwh_per_day: ArrayLike,
    *,
    min_p_mw: ArrayLike = 0.0,
    cos_phi: ArrayLike = 1.0,
    **columns: Any,
) -> int:
    """Add a load that needs a given energy each day, at times that the market chooses.

    A day is a calendar day of the horizon, or each 24 hours if the horizon has no dates. A part of
    a day needs its share of the energy. Each quantity takes a number or one value per step.

    Args:
        net: The pandapower net, which is changed in place.
        bus: The index of the bus that it is connected to.
        max_p_mw: The highest power in MW.
        energy_mwh_per_day: The energy needed each day, in MWh.
        min_p_mw: The lowest power in MW.
        cos_phi: The inductive power factor.
        **columns: Further columns of the row, such as `name` or `in_service`.

    Returns:
        The load's index in `net.load`.
    """
    own = {"min_p_mw": min_p_mw, "max_p_mw": max_p_mw, "cos_phi": cos_phi}
    return create_row(
        net, ShiftableLoads, bus, energy_mwh_per_day=energy_mwh_per_day, **own, **columns
    )


class ShiftableLoads(Participants):
    """A load that needs a given energy each day, at times that the market chooses."""

    name, table = "shiftable_load", "load"
    links = ("daily_energy",)
    columns = (
        Column("min_p_mw", "MW", "Lowest power", 0.0),
        Column("max_p_mw", "MW", "Highest power", at_least=0),
        Column("energy_mwh_per_day", "MWh", "Energy needed each day", at_least=0),
        COS_PHI,
    )

    def unshifted_mw(self, p_mw: Array) -> Array:
        return spread_like(p_mw, self.power_range()[1])

    def prepare(self, reader: Reader) -> None:
        need = self._need_mwh()
        low, high = (self._daily_mwh(limit * self.is_live) for limit in self.power_range())
        out_of_reach = ((need < low - 1e-9) | (need > high + 1e-9)).any(axis=0)
        out_of_reach &= not self.is_eased
        problem = "cannot be met between min_p_mw and max_p_mw"
        problem += "" if self.is_live.all() else " while the load is supplied"
        remedy = "Change the energy or widen the limits"
        column = "energy_mwh_per_day"
        reader.findings.flag(self.table, column, self.index, out_of_reach, problem, remedy)

    def formulate(self, block: Block) -> Offer:
        p = self.bounded_power(block)
        days = self.horizon.days
        daily_mwh = p.sum_by(days, days[-1] + 1, axis=0) * self.horizon.step_hours
        if self.is_eased:
            every_day = np.ones(daily_mwh.shape, bool)
            charge_for_missing(block, self.data, daily_mwh - self._need_mwh(), every_day)
        else:
            block.require("daily_energy", daily_mwh == self._need_mwh())
        return Offer(p)

    def reactive_share(self) -> Array:
        return np.tan(np.arccos(self["cos_phi"]))

    @classmethod
    def carry(cls, schedule: Schedule, step: int) -> dict[int, Any]:
        """Return the energy that the step's day still lacks."""
        loads, days = schedule.participants, schedule.participants.horizon.days
        is_later = (days == days[step]) & (np.arange(len(days)) > step)
        left = np.clip(schedule.p_mw, *loads.power_range())[is_later].sum(axis=0)
        left_mwh = (left * loads.horizon.step_hours).tolist()
        return dict(zip(loads.index, left_mwh, strict=True)) if is_later.any() else {}

    @classmethod
    def resume(cls, net: Net, index: pd.Index, window: Window, carried: dict[int, Any]) -> None:
        days, column, start = window.horizon.days, "energy_mwh_per_day", window.start
        if not start or days[start] != days[start - 1]:
            return
        if window.closing is None:
            problem = f"a window starts within a day, at step {start}"
            raise input_error(cls.table, column, index, problem, "Use whole days")
        index, is_today = pd.Index(list(carried)), days[start:] == days[start]
        share = is_today.sum() * window.horizon.step_hours / window.horizon.day_hours[start]
        need = window.whole.peek(cls.table, column, index)[start:].copy()
        need[is_today] = np.array(list(carried.values())) / share
        store_profiles(net, cls.table, column, index, need)

    def _daily_mwh(self, p_mw: Array) -> Array:
        first_steps = np.unique(self.horizon.days, return_index=True)[1]
        return np.add.reduceat(p_mw, first_steps) * self.horizon.step_hours

    def _need_mwh(self) -> Array:
        return self._daily_mwh(self["energy_mwh_per_day"] / self.horizon.day_hours[:, None])
