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
    of_stays,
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
        self.data["stays"] = np.empty((1, len(self.index)), object)
        self.data["capacity_mwh"] = capacity = np.zeros((self.horizon.steps, len(self.index)))
        for position, stays in enumerate(fleets.read_fleets(reader.net, self.index)):
            storage = self.index[position]
            if stays is None:
                remedy = f"Create the aggregator again; {LOST_REMEDY}"
                reader.findings.add(
                    self.table, fleets.POINTER, [storage], "its fleet is lost", remedy
                )
                continue
            for column in (*fleets.REQUIRED, "min_p_mw"):
                cells = stays[[column]].to_numpy(float)
                reader.remember(self.table, f"fleet.{column}", self.index[[position]], cells)
            is_session = flags(stays, fleets.IS_SESSION, False)
            reader.remember(
                self.table, "fleet.is_session", self.index[[position]], is_session[:, None], 0
            )
            own = Losses(*(part[:, [position]] for part in super().losses))
            own, live = of_stays(stays, own, self.horizon.step_hours), self.is_live[:, [position]]
            usable = Losses(own.kept, own.gain * live, own.drain * live)
            leeway = _leeway(self[AT_LEAST.name][:, position], self[UNMET.name][:, position])
            leeway = Leeway(True, True) if self.is_eased else leeway
            check_stays(stays, storage, usable, leeway, reader.findings)
            if np.isfinite(stays[list(fleets.REQUIRED)]).all(axis=None):
                capacity[:, position] = fleets.envelope(stays, self.horizon.steps)["max_e_mwh"]
            self.data["stays"][0, position] = within_reach(stays, own, self.horizon.hours)

    @cached_property
    def envelope(self) -> dict[str, Array]:
        sums = [fleets.envelope(stays, self.horizon.steps) for stays in self["stays"][0]]
        return {name: np.column_stack([own[name] for own in sums]) for name in sums[0]}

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
        tables = zip(schedule.participants.index, schedule.details, strict=False)
        now = ["stay", "e_mwh"]
        return {storage: t.loc[t["step"] == step, now].to_numpy().tolist() for storage, t in tables}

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
        for storage, stays in zip(index, fleets.read_fleets(net, index), strict=True):
            if stays is not None:
                if not window.start and window.closing is None:
                    cells = (
                        window.whole.peek(cls.table, own.name, pd.Index([storage]))
                        for own in (AT_LEAST, UNMET)
                    )
                    check_whole_stays(stays, storage, window.horizon, _leeway(*cells))
                part = cut_stays(stays, storage, window, dict((carried or {}).get(storage, [])))
                if carried is None or UNMET.name not in net.storage:
                    part = part.drop(columns=GOES_ON)
                if len(part):
                    fleets.write_fleet(net, storage, part)
                else:
                    net.storage.at[storage, "in_service"] = False


def _leeway(at_least: Array, unmet_cost: Array) -> Leeway:
    return Leeway(bool((at_least > 0).any()), bool(np.isfinite(unmet_cost).any()))
