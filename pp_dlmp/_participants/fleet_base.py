"""What the two models of an EV fleet share."""

from functools import cached_property

import numpy as np
import pandas as pd

from .._inputs.market import fleets
from .._inputs.tables.cells import LOST_REMEDY, flags
from .._inputs.tables.reader import Column, Reader
from .._optimise.blocks import Block
from .._optimise.components import Variable
from .._types import Array
from .base import Offer, pro_rata
from .history import Levels, Window
from .stay_windows import Clock, clock_of, cut_stays
from .stays import check_stays, reach, within_reach
from .storage import STORING_COLUMNS, ElectricStores, Losses
from .wear import CYCLES, cycles_before, has_cycle_limit, vehicles_capacity_mwh

AT_LEAST = Column(
    "at_least_departure",
    "",
    "1 lets vehicles leave with more than their departure energy",
    0.0,
    0,
    1,
)
UNMET = Column(
    "unmet_cost_per_mwh",
    "money/MWh",
    "Lets vehicles leave with less than their departure energy, at this cost",
    np.nan,
    0,
)


class Fleets(ElectricStores):
    """What both models share. `data["stays"]` holds each element's table of stays."""

    columns = (
        Column("min_p_mw", "MW", "Lowest power of the whole fleet", -np.inf),
        Column("max_p_mw", "MW", "Highest power of the whole fleet", np.inf),
        *STORING_COLUMNS,
        AT_LEAST,
        UNMET,
    )

    def prepare(self, reader: Reader) -> None:
        stays, owner = fleets.read_fleets(reader.net, self.index)
        parts = fleets.slices(owner, len(self.index))
        is_lost = np.bincount(owner, minlength=len(parts)) == 0
        remedy = f"Create the aggregator again; {LOST_REMEDY}"
        self.flag(reader, fleets.POINTER, is_lost, "its fleet is lost", remedy)
        self._remember(reader, stays, parts)

        (usable, hours), (more, less) = self._while_supplied(), self.may_differ
        may_differ = more | reader.is_actual, less | reader.is_actual
        check_stays(stays, owner, self.index, usable, hours, may_differ, reader.findings)
        finite = np.isfinite(stays[list(fleets.REQUIRED)].to_numpy(float)).all(axis=1)
        sums = fleets.envelope(stays[finite], owner[finite], hours.shape)
        self.data.update(capacity_mwh=sums["max_e_mwh"], stays=self._by_fleet(stays, owner))
        self.check_constant(reader, CYCLES.name)
        if has_cycle_limit(self).any() and len(stays):
            self.data["vehicles_mwh"] = vehicles_capacity_mwh(stays, owner, sums["max_e_mwh"])

    @property
    def may_differ(self) -> tuple[Array, Array]:
        """Mark the fleets whose vehicles may leave with more than their target, and with less."""
        more, less = np.any([self[AT_LEAST.name] > 0, np.isfinite(self[UNMET.name])], axis=1)
        return more, less

    def _by_fleet(self, stays: pd.DataFrame, owner: Array) -> Array:
        tables = np.empty((1, len(self.index)), object)
        for position, rows in enumerate(fleets.slices(owner, len(self.index))):
            tables[0, position] = stays.iloc[rows]
        return tables

    def _remember(self, reader: Reader, stays: pd.DataFrame, parts: list[slice]) -> None:
        """Each fleet has its own record, as in the fingerprints of saved studies."""
        cells = {name: stays[[name]].to_numpy(float) for name in (*fleets.REQUIRED, "min_p_mw")}
        cells[fleets.IS_SESSION] = flags(stays, fleets.IS_SESSION, False)[:, None]
        for position, rows in enumerate(parts):
            storage = self.index[position : position + 1]
            for name, values in cells.items() if rows.stop > rows.start else ():
                default = 0 if name == fleets.IS_SESSION else None
                reader.remember(self.table, f"fleet.{name}", storage, values[rows], default)

    @cached_property
    def given_stays(self) -> pd.DataFrame:
        return pd.concat(list(self["stays"][0]), ignore_index=True)

    @cached_property
    def _stays(self) -> pd.DataFrame:
        return within_reach(self.given_stays, self.owner, super().losses, self.horizon)

    @cached_property
    def owner(self) -> Array:
        return np.repeat(np.arange(len(self.index)), [len(stays) for stays in self["stays"][0]])

    @cached_property
    def envelope(self) -> dict[str, Array]:
        return fleets.envelope(self._stays, self.owner, (self.horizon.steps, len(self.index)))

    def capacity_mwh(self) -> Array:
        """Only the vehicles that are connected count, and with none there is no state of charge."""
        return np.where(self["capacity_mwh"] > 0, self["capacity_mwh"], np.nan)

    def unshifted_mw(self, p_mw: Array) -> Array:
        return pro_rata(p_mw, self.power_range()[1])

    def power_range(self) -> tuple[Array, Array]:
        return self.envelope["min_p_mw"] * self.is_live, self.envelope["max_p_mw"] * self.is_live

    def attainable_mw(self) -> Array:
        return np.clip(super().attainable_mw(), self["min_p_mw"], self["max_p_mw"])

    def offer(self, block: Block, charge: Variable, discharge: Variable) -> Offer:
        offer = super().offer(block, charge, discharge)
        block.add_limit("p_min", offer.p, self.limit("min_p_mw"), self.is_live)
        block.add_limit("p_max", offer.p, self.limit("max_p_mw"), self.is_live)
        return offer

    def boundary(self, window: Window) -> dict[str, Array]:
        """Only the first plan of a whole horizon may choose the energy where a stay wraps round."""
        if window.stop - window.start == self.horizon.steps and not window.closing:
            return {}
        if window.history is not None:
            levels = window.levels if window.start else {**self._wrapping_levels, **window.levels}
            window = window._replace(
                levels=levels, closing={**self._wrapping_levels, **window.closing}
            )
        return {"stays": self.stays_in(window)} | cycles_before(self, window)

    @cached_property
    def _wrapping_levels(self) -> Levels:
        """Return the energy where each stay wraps round: of even charging, if within reach."""
        stays, steps = self.given_stays, self.horizon.steps
        wraps = (stays["departure_step"] < stays["arrival_step"]).to_numpy()
        given = stays[wraps], self.owner[wraps], self.index, Window(0, steps), self._clock
        parts, owner = cut_stays(*given)
        low, high, _ = reach(parts, owner, *self._while_supplied())
        parts = parts.assign(
            level=np.clip(parts["departure_e_mwh"], low, high), fleet=self.index[owner]
        )
        late = parts.loc[parts["departure_step"] == steps, ["fleet", "stay", "level"]]
        return {(self.table, fleet, stay): e for fleet, stay, e in late.itertuples(index=False)}

    def _while_supplied(self) -> tuple[Losses, Array]:
        """Return the losses and the hours of each step, with no flow while a fleet is cut off."""
        (kept, gain, drain), live = super().losses, self.is_live
        return Losses(kept, gain * live, drain * live), self.horizon.step_hours * live

    def stays_in(self, window: Window, is_paced: bool = True) -> Array:
        clock = self._clock if is_paced else self._clock._replace(column=0 * self._clock.column)
        return self._by_fleet(*cut_stays(self.given_stays, self.owner, self.index, window, clock))

    @cached_property
    def _clock(self) -> Clock:
        limit_mw = np.where(self.is_live, self["max_p_mw"], 0.0)
        given = self.given_stays, self.owner, self.horizon
        return clock_of(*given, limit_mw, self["charge_efficiency"])
