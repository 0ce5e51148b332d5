"""Generators, wind and PV: the paper's equations (15) to (20)."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._algebra.arrays import times
from .._algebra.limits import RAMP, add_limit
from .._net.findings import listing
from .._net.profiles import POINTER_SUFFIX
from .._net.reader import Column, Reader
from .._net.tables import flags, set_cells
from .._types import Array, Block, Net
from .base import MAX_P, MIN_P, Offer, Participants, Schedule, Window
from .costs import drop_active_costs

EMISSION = Column("emission_t_per_mwh", "t/MWh", "Emission factor", 0.0, at_least=0)


class Generators(Participants):
    """What sgen and gen rows share."""

    columns = (
        MIN_P,
        MAX_P,
        Column("ramp_up_mw_per_h", "MW/h", "Fastest rise between steps", np.inf, at_least=0),
        Column("ramp_down_mw_per_h", "MW/h", "Fastest fall between steps", np.inf, at_least=0),
        Column("previous_p_mw", "MW", "Power before the first step, for the ramps", np.nan),
        EMISSION,
        Column("carbon_price_per_t", "money/t", "If empty, the first carbon tier's", np.nan),
    )

    def prepare(self, reader: Reader) -> None:
        given = self["carbon_price_per_t"]
        self.data["carbon_price_per_t"] = np.where(
            np.isnan(given), reader.carbon.prices_per_t[0], given
        )
        curved = flags(reader.net[self.table].loc[self.index], "reactive_capability_curve", False)
        if curved.any():
            reader.findings.notes.append(
                f"{self.table}.reactive_capability_curve, index {listing(self.index[curved])}: "
                "the market reads min_q_mvar, max_q_mvar and max_s_mva instead. Set those."
            )

    def formulate(self, block: Block) -> Offer:
        p = self.bounded_power(block)
        if np.isfinite([self["ramp_up_mw_per_h"], self["ramp_down_mw_per_h"]]).any():
            self._add_ramps(block, p)
        return Offer(p, times(self["emission_t_per_mwh"] * self["carbon_price_per_t"], p))

    def _add_ramps(self, block: Block, p: Array) -> None:
        previous = self["previous_p_mw"][:1]
        rise = p - np.vstack([np.nan_to_num(previous), p[:-1]])
        follows = np.vstack([~np.isnan(previous), np.ones(p[1:].shape, bool)])
        for name, change in (("ramp_up", rise), ("ramp_down", -rise)):
            limit = self.limit(f"{name}_mw_per_h", kind=RAMP, factor=self.horizon.step_hours)
            add_limit(block, name, change, limit, follows)

    def emissions_t(self, p_mw: Array) -> Array:
        return self["emission_t_per_mwh"] * p_mw * self.horizon.step_hours

    @classmethod
    def carry(cls, schedule: Schedule, step: int) -> dict[int, Any]:
        return dict(zip(schedule.participants.index, schedule.p_mw[step].tolist(), strict=True))

    @classmethod
    def resume(cls, net: Net, index: pd.Index, window: Window, carried: dict[int, Any]) -> None:
        if window.start:
            previous = [carried.get(element, np.nan) for element in index]
            set_cells(net[cls.table], index, "previous_p_mw", previous, float)

    def _hold(self, reader: Reader, held: Array, column: str) -> None:
        """Pin the `held` elements to a column's set-point."""
        index = self.index[held]
        scaling = reader.series(self.table, Column("scaling", default=1.0), index)
        set_point = reader.series(self.table, Column(column), index) * scaling
        for limit in (f"min_{column}", f"max_{column}"):
            self.data[limit] = self[limit].copy()
            self.data[limit][:, held] = set_point
            reader.disregard(self.table, limit, index)


class StaticGenerators(Generators):
    """Controllable sgens, and fixed ones that must pay for their emissions."""

    name = table = "sgen"

    @classmethod
    def claims(cls, rows: pd.DataFrame) -> Array:
        emits = flags(rows, EMISSION.name, False) | flags(
            rows, EMISSION.name + POINTER_SUFFIX, False
        )
        return flags(rows, "controllable", False) | emits

    def prepare(self, reader: Reader) -> None:
        super().prepare(reader)
        fixed = ~flags(reader.net.sgen.loc[self.index], "controllable", False)
        self._hold(reader, fixed, "p_mw")
        self._hold(reader, fixed, "q_mvar")
        drop_active_costs(self.data, fixed)
        for limit in ("max_s_mva", "ramp_up_mw_per_h", "ramp_down_mw_per_h"):
            self.data[limit] = np.where(fixed, np.inf, self[limit])


class VoltageGenerators(Generators):
    """Every gen. As in runopp, one that is not controllable holds its power and its voltage."""

    name = table = "gen"

    @classmethod
    def claims(cls, rows: pd.DataFrame) -> Array:
        return np.ones(len(rows), bool)

    def prepare(self, reader: Reader) -> None:
        super().prepare(reader)
        rows = reader.net.gen.loc[self.index]
        controllable, slack = flags(rows, "controllable", True), flags(rows, "slack", False)
        unpriced = ~self["has_cost"][0]
        problem = "has no price, yet feeds the grid"
        remedy = "Give it a poly_cost or pwl_cost row"
        reader.findings.flag("gen", "slack", self.index, slack & unpriced, problem, remedy)

        # pandapower makes a gen controllable by default. Read to the letter, one from a plain
        # power-flow net would be a free and endless source.
        silent = controllable & ~slack & unpriced & np.isinf(self.power_range()).all(axis=(0, 1))
        if silent.any():
            reader.findings.notes.append(
                f"gen, index {listing(self.index[silent])}: with no cost and no limit on active "
                "power it keeps its p_mw. Give it those, or set controllable=False."
            )
        no_q_limit = np.isinf([self["min_q_mvar"], self["max_q_mvar"]]).all(axis=(0, 1))
        self._hold(reader, (~controllable & ~slack) | silent, "p_mw")
        set_point = reader.series("gen", Column("vm_pu", above=0), self.index)
        holds = ~controllable | (silent & no_q_limit)
        self.data["vm_pu"] = np.where(holds, set_point, np.nan)
        reader.disregard("gen", "vm_pu", self.index[~holds])

    def held_vm_pu(self) -> Array:
        return self["vm_pu"]
