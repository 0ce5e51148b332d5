"""Load that needs so much energy a day, and takes it when it is cheapest."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._inputs.tables.reader import Column, Reader
from .._optimise.blocks import Block
from .._types import Array, Net
from .base import COS_PHI, Offer, Participants, pro_rata
from .creation import create_row
from .history import Window

_ROUNDING = 1e-6  # of the energy that could still be moved that day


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

    Example:
        >>> create_shiftable_load(net, 5, 0.1, energy_mwh_per_day=0.6)  # doctest: +SKIP
    """
    cells = {"min_p_mw": min_p_mw, "max_p_mw": max_p_mw, "cos_phi": cos_phi}
    return create_row(
        net, ShiftableLoads, bus, energy_mwh_per_day=energy_mwh_per_day, **cells, **columns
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
        return pro_rata(p_mw, self.power_range()[1])

    def prepare(self, reader: Reader) -> None:
        self.data["even_mw"] = self["energy_mwh_per_day"] / self.horizon.day_hours[:, None]
        need = self._daily_mwh(self["even_mw"])
        low, high = (self._daily_mwh(limit * self.is_live) for limit in self.power_range())
        out_of_reach = ((need < low - 1e-9) | (need > high + 1e-9)).any(axis=0)
        problem = "cannot be met between min_p_mw and max_p_mw"
        problem += "" if self.is_live.all() else " while the load is supplied"
        remedy, column = "Change the energy or widen the limits", "energy_mwh_per_day"
        if not reader.is_actual:
            self.flag(reader, column, out_of_reach, problem, remedy)

    def formulate(self, block: Block) -> Offer:
        """Σ p h = Σ even_mw h over the steps of each day, in MWh."""
        p, days, hours = self.bounded_power(block), self.horizon.days, self.horizon.step_hours
        opens_day, size = np.diff(days, prepend=-1)[:, None] > 0, self.typical_mw * hours
        below, above = (self.add_slack(block, name, opens_day, size) for name in ("below", "above"))
        taken = (hours * p + below - above).sum_by(days, days[-1] + 1, axis=0)
        block.require("daily_energy", taken == self._daily_mwh(self["even_mw"]))
        return Offer(p)

    def boundary(self, window: Window) -> dict[str, Array]:
        """What a day still needs is shared among its steps, by their room between the limits."""
        days, (low, high) = self.horizon.days, self.power_range()
        even_mw = []
        for day in np.unique(days[window.steps]):
            first, stop = np.searchsorted(days, [day, day + 1])
            rest = slice(max(first, window.start), stop)
            taken = window.past(self.table, "p_mw", self.index, min(first, window.start))
            taken = np.where(np.isnan(taken), self["even_mw"][first : rest.start], taken)
            left = self["even_mw"][first:stop].sum(axis=0) - taken.sum(axis=0)
            room = high[rest] - low[rest] + 1e-12
            share = (left - low[rest].sum(axis=0)) / room.sum(axis=0)
            share = np.where(np.abs(share - share.clip(0, 1)) < _ROUNDING, share.clip(0, 1), share)
            even_mw.append(low[rest] + share * room)
        return {"even_mw": np.vstack(even_mw)[: window.stop - window.start]}

    def _daily_mwh(self, p_mw: Array) -> Array:
        first_steps = np.unique(self.horizon.days, return_index=True)[1]
        return np.add.reduceat(p_mw, first_steps) * self.horizon.step_hours
