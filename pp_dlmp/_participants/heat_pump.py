"""A heat pump that meets a heat demand, with a heat store to shift its power."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._inputs.tables.reader import Column, Reader
from .._optimise.blocks import Block
from .._optimise.limits import ENERGY
from .._types import Array, Net
from .base import COS_PHI, Offer
from .creation import create_row, create_rows, given_cells
from .reserve import held_in, keep_within_energy
from .storage import Stores

_START, _END = "start_store_mwh", "end_store_mwh"
_UNMET_HEAT_WEIGHT = 1.5  # the penalty on a missed heat demand, beside that on a missed level
_TOLERANCE_MWH, _HIGHEST_COP = 1e-9, 30.0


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

    Example:
        >>> create_heat_pump(net, 5, 0.003, 0.005, cop=3, store_mwh=0.02)  # doctest: +SKIP
    """
    cells = {"min_p_mw": 0.0} | given_cells(HeatPumps, locals())
    return create_row(net, HeatPumps, bus, **cells)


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
    cells = {"min_p_mw": 0.0} | given_cells(HeatPumps, locals())
    return create_rows(net, HeatPumps, buses, **cells)


class HeatPumps(Stores):
    """A load that must meet a heat demand, from its heat store or at once."""

    name, table = "heat_pump", "load"
    links, level_columns = ("heat_balance",), (_START, _END)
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
        self.data.update(min_e_mwh=np.broadcast_to(0.0, self.is_live.shape))
        self.data.update(max_e_mwh=self["store_mwh"])
        self.read_levels(reader)
        for column, step in ((_START, 0), (_END, -1)):
            overfull = self[column][step] > self["store_mwh"][step] + _TOLERANCE_MWH
            self.flag(reader, column, overfull, "is above store_mwh", "Lower it")
        unlikely = self.index[(self["cop"] > _HIGHEST_COP).any(axis=0)]
        reader.findings.note(self.table, "cop", unlikely, "is very high", "Give 3.2 for 320%")
        if not reader.is_actual:
            problem, remedy = "cannot be met at full power", "Raise max_p_mw or store_mwh"
            self.flag(reader, "heat_demand_mw", self._runs_empty(), problem, remedy)

    def unshifted_mw(self, p_mw: Array) -> Array:
        return self["heat_demand_mw"] / self["cop"] * self.is_live

    def formulate(self, block: Block) -> Offer:
        """e[t] = kept x e[t - 1] + (cop x p - heat_demand_mw) h, in MWh of heat."""
        p, hours = self.bounded_power(block), self.horizon.step_hours
        heat_mwh = np.maximum(self["cop"].max(axis=0) * self.typical_mw * self.horizon.hours, 1e-6)
        most = self.within_reach_mwh(heat_mwh)
        size = np.clip(most.max(axis=0), heat_mwh / self.horizon.steps, heat_mwh)
        empty = self.limit("min_e_mwh", kind=None, typical=size)
        full = self.limit("store_mwh", most, kind=ENERGY, typical=size)
        end = np.where(most > 0, self.at_step(-1, "end_e_mwh"), np.nan)
        electric = 1 / self["cop"].max(axis=0)  # the penalty is on MWh of electricity
        e = self.add_level(block, "e", (empty, full), end, weight=electric)
        lacking = self.add_slack(block, "heat", True, size, weight=_UNMET_HEAT_WEIGHT * electric)
        made = hours * (self["cop"] * p - self._demand_mw) + lacking
        before = e.previous(self.at_step(0, "start_e_mwh"))
        block.require("heat_balance", e == self._kept * before + made)
        for held in held_in(self, block):
            keep_within_energy(block, held, (e, before), self["cop"])
        return Offer(p)

    def needed_mw(self) -> Array:
        return self["heat_demand_mw"] / self["cop"]

    def member_count(self) -> float:
        return len(self.index) / 2

    def result_columns(self, block: Block) -> dict[str, Array]:
        columns = {"e_mwh": block.own_variables["e"].values()}
        if self.easing is not None:
            shed = block.own_variables["miss_heat"].values() / self["cop"] / self.horizon.step_hours
            columns["shed_p_mw"] = np.where(shed > 1e-6 * self.typical_mw, shed, 0.0)
        return columns

    @property
    def _demand_mw(self) -> Array:
        """While it is cut off, its demand is lost load and its store rests."""
        return self["heat_demand_mw"] * self.is_live

    @property
    def _kept(self) -> Array:
        return (1 - self["store_loss_per_h"]) ** (self.horizon.step_hours * self.is_live)

    def _runs_empty(self) -> Array:
        """Mark the first step at which the store would be empty even at full power."""
        spare_mw = self["cop"] * self["max_p_mw"] * self.is_live - self._demand_mw
        start, is_empty = self["start_e_mwh"][0], np.zeros(spare_mw.shape, bool)
        level, kept = self["store_mwh"][-1], self._kept
        for _ in range(2):  # the second round starts from the most that the first can end with
            level = np.where(np.isnan(start), level, start)
            for step, gain in enumerate(self.horizon.step_hours * spare_mw):
                level = np.minimum(kept[step] * level + gain, self["store_mwh"][step])
                is_empty[step] |= (level < -_TOLERANCE_MWH) & ~is_empty.any(axis=0)
        return is_empty
