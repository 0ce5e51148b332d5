"""A heat pump that meets a heat demand, with a heat store to shift its power."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._inputs.net.profiles import replace_values
from .._inputs.net.reader import Column, Reader
from .._optimise.blocks import Block
from .._optimise.limits import ENERGY
from .._types import Array, Net
from .base import Offer, Participants, Schedule, Window
from .creation import create_row, create_rows
from .load_aggregator import COS_PHI
from .storage import BEYOND_REACH
from .targets import (
    MISS_COST,
    aimed_at_closing,
    charge_for_missing,
    pin_levels,
    pinned_levels,
    with_given_start,
)

_START, _END = "start_store_mwh", "end_store_mwh"
_COLD = 2.0  # a heat demand counts for more than a level in the store
_SLACK_MWH, _HIGHEST_COP = 1e-9, 30.0


def create_heat_pump(
    net: Net,
    bus: int,
    max_p_mw: ArrayLike,
    heat_demand_mw: ArrayLike,
    cop: ArrayLike,
    *,
    store_mwh: ArrayLike = 0.0,
    store_loss_per_h: ArrayLike = 0.0,
    **columns: Any,
) -> int:
    """Add a heat pump that must meet a heat demand, optionally with a heat store.

    Heat made beyond the demand goes into the store. The store ends the horizon where it starts, at
    a level that the market chooses. Each quantity takes a number or one value per step.

    Args:
        net: The pandapower net, which is changed in place.
        bus: The index of the bus that it is connected to.
        max_p_mw: The highest electric power in MW.
        heat_demand_mw: The heat demand in MW.
        cop: The coefficient of performance, in MW of heat per MW of electricity.
        store_mwh: The capacity of the store in MWh of heat. Without a store, the pump follows the
            demand.
        store_loss_per_h: The share of the stored heat that is lost each hour.
        **columns: Further columns of the row, such as `name`, `cos_phi` or `site`.
            `start_store_mwh` and `end_store_mwh` fix the store's levels.

    Returns:
        The heat pump's index in `net.load`.
    """
    return create_row(
        net,
        HeatPumps,
        bus,
        max_p_mw=max_p_mw,
        heat_demand_mw=heat_demand_mw,
        cop=cop,
        store_mwh=store_mwh,
        store_loss_per_h=store_loss_per_h,
        **({"min_p_mw": 0.0} | columns),
    )


def create_heat_pumps(
    net: Net,
    buses: ArrayLike,
    max_p_mw: ArrayLike,
    heat_demand_mw: ArrayLike,
    cop: ArrayLike,
    *,
    store_mwh: ArrayLike = 0.0,
    store_loss_per_h: ArrayLike = 0.0,
    **columns: Any,
) -> Array:
    """Add a heat pump at each of several buses.

    The arguments are those of `create_heat_pump`. Each takes one value for all, one for each
    element, or a table of steps by elements, which becomes a profile. A table with one column is
    the profile of all. So is a list with one value per step, unless there are as many elements as
    steps: it then has one value for each element.

    Args:
        net: The pandapower net, which is changed in place.
        buses: The index of each element's bus.
        **columns: Further columns of the rows, such as `name`, `index` or `site`.

    Returns:
        The new indices in `net.load`, in the order of `buses`.
    """
    return create_rows(
        net,
        HeatPumps,
        buses,
        max_p_mw=max_p_mw,
        heat_demand_mw=heat_demand_mw,
        cop=cop,
        store_mwh=store_mwh,
        store_loss_per_h=store_loss_per_h,
        **({"min_p_mw": 0.0} | columns),
    )


class HeatPumps(Participants):
    """A load that must meet a heat demand, from its heat store or at once."""

    name, table = "heat_pump", "load"
    links = ("heat_balance",)
    waits_out_gaps = True
    columns = (
        Column("min_p_mw", "MW", "Lowest electric power", 0.0, at_least=0),
        Column("max_p_mw", "MW", "Highest electric power", at_least=0),
        Column("heat_demand_mw", "MW", "Heat that is needed", at_least=0),
        Column("cop", "", "Heat made from each unit of electricity", above=0),
        Column("store_mwh", "MWh", "Heat that the store holds at most", 0.0, at_least=0),
        Column("store_loss_per_h", "1/h", "Share of the stored heat lost each hour", 0.0, 0, 1),
        Column(_START, "MWh", "Heat stored at the start; if empty, as at the end", np.nan, 0),
        Column(_END, "MWh", "Heat stored at the end; if empty, as at the start", np.nan, 0),
        COS_PHI,
    )
    results = (
        Column("e_mwh", "MWh", "Heat in the store at the end of the step", np.nan),
        Column(
            "shed_p_mw",
            "MW",
            "In real time, the electric power that it lacked to meet its demand",
            0.0,
        ),
    )

    def prepare(self, reader: Reader) -> None:
        flag = reader.findings.flag
        for column, step in ((_START, 0), (_END, -1)):
            varies = np.nan_to_num(np.ptp(self[column], axis=0)) > 0
            flag(self.table, column, self.index, varies, "varies by step", "Give one number")
            overfull = self[column][step] > self["store_mwh"][step] + _SLACK_MWH
            flag(self.table, column, self.index, overfull, "is above store_mwh", "Lower it")
        unlikely = self.index[(self["cop"] > _HIGHEST_COP).any(axis=0)]
        reader.findings.note(self.table, "cop", unlikely, "is very high", "Give 3.2 for 320%")
        start, end = _ends(self[_START], self[_END])
        self.data.update(pinned_levels(reader, self.table, self.index, start, end))
        problem, remedy = "cannot be met at full power", "Raise max_p_mw or store_mwh"
        flag(
            self.table,
            "heat_demand_mw",
            self.index,
            self._runs_dry() & (not self.is_eased),
            problem,
            remedy,
        )

    def unshifted_mw(self, p_mw: Array) -> Array:
        return self["heat_demand_mw"] / self["cop"] * self.is_live

    def formulate(self, block: Block) -> Offer:
        p = self.bounded_power(block)
        start, end = np.full((2, *p.shape), np.nan)
        start[0], end[-1] = self["start_e_mwh"], self["end_e_mwh"]
        heat_mwh = np.maximum(self["cop"].max(axis=0) * self.typical_mw * self.horizon.hours, 1e-6)
        most = np.minimum(
            self["store_mwh"], np.nan_to_num(np.fmax(start[0], end[-1])) + BEYOND_REACH * heat_mwh
        )
        size, has_none = np.clip(most.max(axis=0), heat_mwh / self.horizon.steps, None), most == 0
        fixed = np.where(has_none, 0.0, np.nan if self.is_eased else end)
        e = block.add_variable("e", np.minimum(size, heat_mwh), fixed=fixed, lower=0)
        limit = self.limit("store_mwh", most, kind=ENERGY, typical=np.minimum(size, heat_mwh))
        block.add_limit("e_max", e, limit, fixed=~np.isnan(fixed))
        made = self.horizon.step_hours * (self["cop"] * p - self._demand_mw)
        if self.is_eased:
            charge_for_missing(block, self.data, e - np.nan_to_num(end), ~np.isnan(end))
            shed = block.add_variable("shed", lower=0)
            block.model().add_cost(
                _COLD * self[MISS_COST] * self.horizon.step_hours * self["cop"] * shed
            )
            made += self.horizon.step_hours * self["cop"] * shed
        block.require("heat_balance", e == self._kept * e.previous(start) + made)
        return Offer(p)

    def reactive_share(self) -> Array:
        return np.tan(np.arccos(self["cos_phi"]))

    def needed_mw(self) -> Array:
        return self["heat_demand_mw"] / self["cop"]

    def member_count(self) -> float:
        return len(self.index) / 2

    def result_columns(self, block: Block) -> dict[str, Array]:
        columns = {"e_mwh": block.own_variables["e"].values()}
        if self.is_eased:
            shed = block.own_variables["shed"].values()
            columns["shed_p_mw"] = np.where(shed > 1e-6 * self.typical_mw, shed, 0.0)
        return columns

    @property
    def _demand_mw(self) -> Array:
        """While it is cut off, its demand is lost load and its store rests."""
        return self["heat_demand_mw"] * self.is_live

    @property
    def _kept(self) -> Array:
        return (1 - self["store_loss_per_h"]) ** (self.horizon.step_hours * self.is_live)

    def _runs_dry(self) -> Array:
        """Mark the first step at which the store would be empty even at full power."""
        spare_mw = self["cop"] * self["max_p_mw"] * self.is_live - self._demand_mw
        start, is_dry = self["start_e_mwh"][0], np.zeros(spare_mw.shape, bool)
        level, kept = self["store_mwh"][-1], self._kept
        for _ in range(2):  # the second round starts from the most that the first can end with
            level = np.where(np.isnan(start), level, start)
            for step, gain in enumerate(self.horizon.step_hours * spare_mw):
                level = np.minimum(kept[step] * level + gain, self["store_mwh"][step])
                is_dry[step] |= (level < -_SLACK_MWH) & ~is_dry.any(axis=0)
        return is_dry

    @classmethod
    def carry(cls, schedule: Schedule, step: int) -> dict[int, Any]:
        levels = schedule.columns["e_mwh"][[step, -1]].T.tolist()
        return dict(zip(schedule.participants.index, levels, strict=True))

    @classmethod
    def opening(cls, schedule: Schedule) -> dict[int, Any]:
        return with_given_start(cls.carry(schedule, -1), schedule.participants["start_e_mwh"][0])

    @classmethod
    def resume(cls, net: Net, index: pd.Index, window: Window, carried: dict[int, Any]) -> None:
        """Start from the carried heat, and aim for the level that the first window ended on."""
        if window.closing is not None:
            pin_levels(net, cls.table, aimed_at_closing(carried, window.closing.get(cls.name, {})))
            return
        first, last = _ends(*(window.whole.peek(cls.table, own, index) for own in (_START, _END)))
        start, picked = np.array([carried.get(element, [np.nan] * 2) for element in index]).T
        levels = np.where(np.isnan(start), first, start), np.where(np.isnan(last), picked, last)
        _set_levels(net, index, window, *levels)

    @classmethod
    def split(cls, net: Net, index: pd.Index, window: Window) -> None:
        first, last = _ends(*(window.whole.peek(cls.table, own, index) for own in (_START, _END)))
        shares = np.array([[window.start], [window.stop]]) / window.horizon.steps
        _set_levels(net, index, window, *(first + shares * (last - first)))


def _ends(start: Array, end: Array) -> tuple[Array, Array]:
    start, end = start[0], end[-1]
    return np.where(np.isnan(start), end, start), np.where(np.isnan(end), start, end)


def _set_levels(net: Net, index: pd.Index, window: Window, start: Array, end: Array) -> None:
    capacity = np.nan_to_num(window.whole.peek("load", "store_mwh", index))
    for column, level, step in ((_START, start, window.start), (_END, end, window.stop - 1)):
        replace_values(net, "load", column, index, np.clip(level, 0, capacity[step]))
