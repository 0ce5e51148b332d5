"""An EV fleet as one virtual battery: the paper's (4) to (8)."""

import numpy as np

from .._errors import warn
from .._inputs.market import fleets
from .._inputs.tables.cells import KIND_COLUMN, flags, has_profile, set_cells, working_copy
from .._inputs.tables.findings import listing
from .._inputs.tables.reader import Reader
from .._optimise.blocks import Block
from .._types import Array, Net
from .base import Offer
from .fleet_base import AT_LEAST, UNMET, Fleets
from .history import Window, look_up
from .storage import Losses


class PooledFleets(Fleets):
    """An EV fleet pooled as one cyclic battery, which may promise more than its vehicles can do.

    It does not tell its vehicles apart, so `at_least_departure` and `unmet_cost_per_mwh` must keep
    their defaults.
    """

    name = "ev_pool"

    def prepare(self, reader: Reader) -> None:
        super().prepare(reader)
        cyclic = np.full((1, len(self.index)), np.nan)
        self.data.update(start_e_mwh=cyclic, end_e_mwh=cyclic)
        sessions, stays = (
            np.bincount(self.owner, weights, len(self.index))
            for weights in (flags(self.given_stays, fleets.IS_SESSION, False), None)
        )
        self.data["is_metered"] = (sessions == stays)[None, :]
        for column, wrong, what in (
            (AT_LEAST.name, self.may_differ[0], "this"),
            (UNMET.name, self.may_differ[1], "this"),
            (fleets.POINTER, (sessions > 0) & (sessions < stays), "sessions beside stays"),
        ):
            problem = (
                f"a pooled fleet cannot have {what}, since it does not tell its vehicles apart"
            )
            self.flag(reader, column, wrong, problem, 'Use model="vehicles"')

    @property
    def losses(self) -> Losses:
        return super().losses.none_where(self["is_metered"], self.horizon.step_hours)

    def formulate(self, block: Block) -> Offer:
        pool = self.envelope
        charge, discharge = self.add_flows(block, *self.power_range())
        e = self.add_energy(block, pool["min_e_mwh"], pool["max_e_mwh"])
        start = self.at_step(0, "start_e_mwh")
        before = (e - pool["departure_e_mwh"]).previous(start)
        before += pool["arrival_e_mwh"] * np.isnan(start)
        self.add_balance(block, e, before, (charge, discharge), self.losses)
        return self.offer(block, charge, discharge)

    def boundary(self, window: Window) -> dict[str, Array]:
        """It goes on as a pool only in real time, where its level at the day's end is known."""
        pool, start = self.envelope, window.start
        left, end = (look_up(at, self.table, self.index) for at in (window.levels, window.closing))
        level = left - pool["departure_e_mwh"][start - 1] + pool["arrival_e_mwh"][start]
        return super().boundary(window) | {"start_e_mwh": level[None], "end_e_mwh": end[None]}


def without_pools(net: Net) -> Net:
    """Return the net, or a copy of it whose pooled fleets are cleared vehicle by vehicle."""
    rows = net.storage
    is_there = flags(rows, "in_service", True) | has_profile(rows, "in_service")
    if not len(pools := rows.index[PooledFleets.claims(rows) & is_there]):
        return net
    warn(
        f"storage, index {listing(pools)}: a pool does not know which vehicle holds the energy at "
        'a window\'s end, so it is cleared with model="vehicles".'
    )
    net = working_copy(net)
    set_cells(net.storage, pools, KIND_COLUMN, "ev_aggregator", object)
    return net
