"""What the two models of an EV fleet share."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._inputs.net import fleets
from .._inputs.net.reader import Column, Reader
from .._inputs.net.tables import LOST_REMEDY, flags
from .._optimise.blocks import Block
from .._optimise.components import Variable
from .._types import Array, Net
from .base import Offer, Schedule, Window, spread_like
from .stays import (
    GOES_ON,
    Leeway,
    check_stays,
    check_whole_stays,
    cut_stays,
    within_reach,
)
from .storage import STORING_COLUMNS, Losses, Stores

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


class Fleets(Stores):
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
        reader.findings.flag(
            self.table, fleets.POINTER, self.index, is_lost, "its fleet is lost", remedy
        )
        self._remember(reader, stays, parts)

        losses, live = super().losses, self.is_live
        usable = Losses(losses.kept, losses.gain * live, losses.drain * live)
        leeway = _leeway(self[AT_LEAST.name], self[UNMET.name], self.is_eased)
        hours = self.horizon.step_hours * live
        check_stays(stays, owner, self.index, usable, hours, leeway, reader.findings)
        finite = np.isfinite(stays[list(fleets.REQUIRED)].to_numpy(float)).all(axis=1)
        sums = fleets.envelope(stays[finite], owner[finite], live.shape)
        self.data["capacity_mwh"] = sums["max_e_mwh"]
        stays = within_reach(stays, owner, losses, self.horizon)
        self.data["stays"] = np.empty((1, len(parts)), object)
        for position, rows in enumerate(parts):
            self.data["stays"][0, position] = stays.iloc[rows]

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
    def _stays(self) -> pd.DataFrame:
        return pd.concat(list(self["stays"][0]), ignore_index=True)

    @cached_property
    def _owner(self) -> Array:
        return np.repeat(np.arange(len(self.index)), [len(stays) for stays in self["stays"][0]])

    @cached_property
    def envelope(self) -> dict[str, Array]:
        return fleets.envelope(self._stays, self._owner, (self.horizon.steps, len(self.index)))

    def capacity_mwh(self) -> Array:
        """Only the vehicles that are connected count, and with none there is no state of charge."""
        return np.where(self["capacity_mwh"] > 0, self["capacity_mwh"], np.nan)

    def unshifted_mw(self, p_mw: Array) -> Array:
        return spread_like(p_mw, self.power_range()[1])

    def power_range(self) -> tuple[Array, Array]:
        return self.envelope["min_p_mw"] * self.is_live, self.envelope["max_p_mw"] * self.is_live

    def offer(self, block: Block, charge: Variable, discharge: Variable) -> Offer:
        offer = super().offer(block, charge, discharge)
        block.add_limit("p_min", offer.p, self.limit("min_p_mw"), self.is_live)
        block.add_limit("p_max", offer.p, self.limit("max_p_mw"), self.is_live)
        return offer

    @classmethod
    def carry(cls, schedule: Schedule, step: int) -> dict[int, Any]:
        if not schedule.details:
            return {}
        table, index = pd.concat(schedule.details), schedule.participants.index
        owner = np.repeat(np.arange(len(index)), list(map(len, schedule.details)))
        now = table["step"].to_numpy() == step
        pairs = table.loc[now, ["stay", "e_mwh"]].to_numpy().tolist()
        parts = fleets.slices(owner[now], len(index))
        return {storage: pairs[rows] for storage, rows in zip(index, parts, strict=True)}

    @classmethod
    def opening(cls, schedule: Schedule) -> dict[int, Any]:
        return cls.carry(schedule, len(schedule.p_mw) - 1)

    @classmethod
    def split(cls, net: Net, index: pd.Index, window: Window) -> None:
        cls.resume(net, index, window, None)

    @classmethod
    def resume(
        cls, net: Net, index: pd.Index, window: Window, carried: dict[int, Any] | None
    ) -> None:
        stays, owner = fleets.read_fleets(net, index)
        if not window.start and window.closing is None:
            more, less = (window.whole.peek(cls.table, c.name, index) for c in (AT_LEAST, UNMET))
            check_whole_stays(stays, owner, index, window.horizon, _leeway(more, less))
        part, present = cut_stays(stays, owner, index, window, carried or {})
        if carried is None or UNMET.name not in net.storage:
            part = part.drop(columns=GOES_ON)
        fleets.write_fleets(net, index, part, present)
        net.storage.loc[index[np.setdiff1d(owner, present)], "in_service"] = False


def _leeway(at_least: Array, unmet_cost: Array, is_eased: bool = False) -> Leeway:
    more, less = (at_least > 0).any(axis=0), np.isfinite(unmet_cost).any(axis=0)
    return Leeway(np.asarray(more | is_eased), np.asarray(less | is_eased))
