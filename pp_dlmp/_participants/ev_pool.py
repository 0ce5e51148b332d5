"""An EV fleet as one virtual battery: the paper's (4) to (8)."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import warn
from .._inputs.net import fleets
from .._inputs.net.findings import listing
from .._inputs.net.reader import Reader
from .._inputs.net.tables import KIND_COLUMN, flags, set_cells
from .._optimise.blocks import Block
from .._types import Net
from .base import Offer, Schedule, Window
from .fleet_base import AT_LEAST, UNMET, Fleets
from .storage import Losses
from .targets import aimed_at_closing, pin_levels, pinned_levels


class PooledFleets(Fleets):
    """An EV fleet pooled as one cyclic battery, which may promise more than its vehicles can do.

    It does not tell its vehicles apart, so `at_least_departure` and `unmet_cost_per_mwh` must keep
    their defaults.
    """

    name, cleared_in_windows_as = "ev_pool", "ev_aggregator"

    def prepare(self, reader: Reader) -> None:
        super().prepare(reader)
        self.data.update(pinned_levels(reader, self.table, self.index, np.nan, np.nan))
        sessions, stays = (
            np.bincount(self._owner, weights, len(self.index))
            for weights in (flags(self._stays, fleets.IS_SESSION, False), None)
        )
        self.data["is_metered"] = (sessions == stays)[None, :]
        for column, wrong, what in (
            (AT_LEAST.name, (self[AT_LEAST.name] > 0).any(axis=0), "this"),
            (UNMET.name, np.isfinite(self[UNMET.name]).any(axis=0), "this"),
            (fleets.POINTER, (sessions > 0) & (sessions < stays), "sessions beside stays"),
        ):
            problem = (
                f"a pooled fleet cannot have {what}, since it does not tell its vehicles apart"
            )
            remedy = 'Use model="vehicles"'
            reader.findings.flag(self.table, column, self.index, wrong, problem, remedy)

    @property
    def losses(self) -> Losses:
        return super().losses.none_where(self["is_metered"], self.horizon.step_hours)

    def formulate(self, block: Block) -> Offer:
        pool = self.envelope
        charge, discharge = self.add_flows(block, *self.power_range())
        e, start = self.add_level(block, pool["min_e_mwh"], pool["max_e_mwh"])
        before = (e - pool["departure_e_mwh"]).previous(start)
        before += pool["arrival_e_mwh"] * np.isnan(start)
        self.add_balance(block, e, before, (charge, discharge), self.losses)
        return self.offer(block, charge, discharge)

    @classmethod
    def carry(cls, schedule: Schedule, step: int) -> dict[int, Any]:
        pools = schedule.participants
        assert isinstance(pools, PooledFleets)
        e, pool = schedule.columns["e_mwh"], pools.envelope
        left = e[step] - pool["departure_e_mwh"][step] + pool["arrival_e_mwh"][(step + 1) % len(e)]
        return dict(zip(pools.index, np.column_stack([left, e[-1]]).tolist(), strict=True))

    @classmethod
    def resume(
        cls, net: Net, index: pd.Index, window: Window, carried: dict[int, Any] | None
    ) -> None:
        """In real time the day's end is known, so the pool can go on as a pool."""
        if window.closing is not None and carried:
            super().resume(net, index, window, {})
            pin_levels(net, cls.table, aimed_at_closing(carried, window.closing[cls.name]))
            return
        if not window.start:
            warn(
                f"storage, index {listing(index)}: a pool does not know which vehicle holds the "
                'energy at a window\'s end, so it is cleared with model="vehicles".'
            )
        set_cells(net.storage, index, KIND_COLUMN, cls.cleared_in_windows_as, object)
        super().resume(net, index, window, carried)
