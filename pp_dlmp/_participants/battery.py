"""Stationary storage: the paper's equations (9) to (14)."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._inputs.tables.cells import KIND_COLUMN, texts
from .._inputs.tables.reader import Column, Reader, compact
from .._optimise.blocks import Block
from .._types import Array, Net
from .base import MAX_P, MAX_S, MIN_P, Offer, controllable_rows, is_endless_and_free, pro_rata
from .creation import Negated, create_row, create_rows, given_cells
from .history import Window
from .storage import STORING_COLUMNS, ElectricStores
from .wear import CYCLES, cycles_before

_MOST_STEPS_STORED = 1e6


def create_battery(
    net: Net,
    bus: int,
    max_p_mw: ArrayLike,
    max_e_mwh: ArrayLike,
    *,
    min_e_mwh: ArrayLike = 0.0,
    soc_percent: float | None = None,
    charge_efficiency: ArrayLike = 0.95,
    discharge_efficiency: ArrayLike = 0.95,
    self_discharge_per_h: ArrayLike = 0.0,
    degradation_per_mw2h: ArrayLike = 0.0,
    end_soc_percent: float | None = None,
    wear_per_mwh: ArrayLike = 0.0,
    max_cycles_per_day: float | None = None,
    **columns: Any,
) -> int:
    """Add a battery that the market charges and discharges.

    The power, the energies, the efficiencies, the self-discharge and the costs each take a
    number or one value per step.

    Args:
        net: The pandapower net, which is changed in place.
        bus: The index of the bus that it is connected to.
        max_p_mw: The highest power in MW, for both charging and discharging.
        max_e_mwh: The capacity in MWh.
        min_e_mwh: The lowest stored energy in MWh.
        soc_percent: The state of charge at the start, in percent of `max_e_mwh`. By default it
            equals that at the end. If neither is given, the market chooses the level.
        charge_efficiency: The share of the energy drawn that is stored.
        discharge_efficiency: The share of the energy released that is fed in.
        self_discharge_per_h: The share of the stored energy that is lost each hour.
        degradation_per_mw2h: The cost of wear in money per MW²h. Each hour costs this times the sum
            of the squared charging and discharging powers.
        end_soc_percent: The state of charge at the end, in percent of `max_e_mwh`. By default it
            equals that at the start.
        wear_per_mwh: The cost in money of each MWh that is fed out at the terminals.
        max_cycles_per_day: The most times that `max_e_mwh` may be released from the store in 24
            hours. The limit holds for the whole horizon, in proportion to its length.
        **columns: Further columns of the row, such as `name`, `index`, `in_service`, or a negative
            `min_p_mw` for another discharge limit. The battery offers reactive power only if it has
            `min_q_mvar` and `max_q_mvar`, or `max_s_mva`.

    Returns:
        The battery's index in `net.storage`.

    Example:
        >>> create_battery(net, 5, max_p_mw=0.5, max_e_mwh=2)  # doctest: +SKIP
    """
    cells = {"min_p_mw": Negated("max_p_mw")} | given_cells(Batteries, locals())
    return create_row(net, Batteries, bus, **cells)


def create_batteries(
    net: Net,
    buses: ArrayLike,
    max_p_mw: ArrayLike,
    max_e_mwh: ArrayLike,
    *,
    min_e_mwh: ArrayLike = 0.0,
    soc_percent: ArrayLike | None = None,
    charge_efficiency: ArrayLike = 0.95,
    discharge_efficiency: ArrayLike = 0.95,
    self_discharge_per_h: ArrayLike = 0.0,
    degradation_per_mw2h: ArrayLike = 0.0,
    end_soc_percent: ArrayLike | None = None,
    wear_per_mwh: ArrayLike = 0.0,
    max_cycles_per_day: ArrayLike | None = None,
    **columns: Any,
) -> Array:
    """Add a battery at each of several buses.

    The arguments are those of `create_battery`. Each takes one value for all, one for each
    element, or a table of steps by elements, which becomes a profile. A table with one column is
    the profile of all. So is a list with one value per step, unless there are as many elements as
    steps: it then has one value for each element. A NaN in `max_p_mw` is an error.

    A list or an array follows the order of the buses, and so does a Series with pandas' default
    labels. Another Series is matched by its labels, and a DataFrame by its headers. These may be
    the labels of `buses` if that is a Series, the new indices if you give `index`, or the buses
    themselves, and the first that fits exactly counts. A Series with other labels is an error, and
    a DataFrame with other headers is read from left to right. A Series is always a profile if its
    index is a DatetimeIndex or is named `step`.

    Args:
        net: The pandapower net, which is changed in place.
        buses: The index of each element's bus.
        **columns: Further columns of the rows, such as `name`, `index` or `site`.

    Returns:
        The new indices in `net.storage`, in the order of `buses`.

    Example:
        >>> create_batteries(net, [3, 4], 0.005, [0.01, 0.02])  # doctest: +SKIP
    """
    cells = {"min_p_mw": Negated("max_p_mw")} | given_cells(Batteries, locals())
    return create_rows(net, Batteries, buses, "max_p_mw", **cells)


def _soc_column(name: str, meaning: str) -> Column:
    return Column(name, "%", meaning, np.nan, at_least=0, at_most=100)


class Batteries(ElectricStores):
    """A battery from create_battery, or any other storage row that is controllable."""

    name = "battery"
    level_columns = "soc_percent", "end_soc_percent"
    columns = (
        Column("min_p_mw", "MW", "Highest discharging power, as a negative number", -np.inf),
        Column("max_p_mw", "MW", "Highest charging power", np.inf),
        Column("min_e_mwh", "MWh", "Lowest stored energy", 0.0, at_least=0),
        Column("max_e_mwh", "MWh", "Capacity", at_least=0),
        _soc_column("soc_percent", "State of charge at the start; if empty, as at the end"),
        _soc_column("end_soc_percent", "State of charge at the end; if empty, as at the start"),
        *STORING_COLUMNS,
    )

    @classmethod
    def claims(cls, rows: pd.DataFrame) -> Array:
        return controllable_rows(rows, cls.name, "")

    @classmethod
    def without_offer(cls, reader: Reader, index: pd.Index) -> Array:
        """A plain row with no set-point to keep is a battery that only its capacity limits."""
        is_plain = (texts(reader.net.storage, KIND_COLUMN).loc[index] == "").to_numpy()
        has_set_point = np.nan_to_num(reader.peek(cls.table, "p_mw", index)).any(axis=0)
        limits = MIN_P, MAX_P, MAX_S
        return is_plain & has_set_point & is_endless_and_free(reader, cls.table, index, *limits)

    def mwh_per_unit(self) -> Array:
        return np.broadcast_to(compact(self["max_e_mwh"]) / 100, self.is_live.shape)

    def prepare(self, reader: Reader) -> None:
        self.read_levels(reader)
        self.check_constant(reader, CYCLES.name)
        level, has_end = self["end_e_mwh"][0], ~np.isnan(self["end_soc_percent"][-1])
        outside = (level < self["min_e_mwh"][-1] - 1e-9) | (level > self["max_e_mwh"][-1] + 1e-9)
        problem = "puts the end level outside min_e_mwh to max_e_mwh"
        for column, given in zip(self.level_columns, (~has_end, has_end), strict=True):
            self.flag(reader, column, outside & given, problem, "Move it inside")
        step_mwh = np.abs(self.power_range()).max(axis=(0, 1)) * self.horizon.step_hours
        dwarfs = (level > _MOST_STEPS_STORED * step_mwh) & (step_mwh > 0)
        problem = "holds so much that its power would be lost in rounding"
        self.flag(reader, "max_e_mwh", dwarfs, problem, "Lower it")

    def formulate(self, block: Block) -> Offer:
        charge, discharge = self.add_flows(block, *self.power_range())
        throughput = np.abs(self.power_range()).max(axis=(0, 1)) * self.horizon.hours
        e = self.add_energy(block, self["min_e_mwh"], self.within_reach_mwh(throughput))
        before = e.previous(self.at_step(0, "start_e_mwh"))
        self.add_balance(block, e, before, (charge, discharge), self.losses)
        return self.offer(block, charge, discharge)

    def boundary(self, window: Window) -> dict[str, Array]:
        levels = super().boundary(window)
        return levels | cycles_before(
            self, window, (levels["start_e_mwh"] - levels["end_e_mwh"])[0]
        )

    def unshifted_mw(self, p_mw: Array) -> Array:
        """It rests, but for what it must gain or lose over the horizon."""
        into_store = np.where(p_mw > 0, self["charge_efficiency"], 1 / self["discharge_efficiency"])
        gained = (p_mw * into_store).sum(axis=0)
        at_meter = np.where(
            gained > 0, gained / self["charge_efficiency"], gained * self["discharge_efficiency"]
        )
        return pro_rata(np.broadcast_to(at_meter / len(p_mw), p_mw.shape), self.is_live)

    def power_range(self) -> tuple[Array, Array]:
        """No limit need be over twice the power that fills the battery in one step."""
        ample = 2 * self["max_e_mwh"].max(axis=0) / self.losses.gain
        low, high = self["min_p_mw"], self["max_p_mw"]
        return np.maximum(low, np.minimum(-ample, high)), np.minimum(high, np.maximum(ample, low))

    def pace(self) -> Array:
        rises = self["end_e_mwh"] > self["start_e_mwh"]
        return np.where(rises, self["max_p_mw"], -self["min_p_mw"]).clip(1e-9, 1e9)
