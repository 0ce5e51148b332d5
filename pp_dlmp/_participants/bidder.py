"""Participants that buy or sell in blocks, each of a power and a price."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
import pandas as pd

from .._inputs.files.bid_times import at_their_times
from .._inputs.market import bids as stored
from .._inputs.market.bids import POWER, PRICE, STEP
from .._inputs.series.horizon import other_timing, read_horizon
from .._inputs.tables.cells import LOST_REMEDY, names_of
from .._inputs.tables.findings import input_error
from .._inputs.tables.reader import Column, Reader
from .._optimise.blocks import Block
from .._optimise.expressions import Expression
from .._types import Array, Net
from .base import COS_PHI, Offer, Participants, Schedule
from .creation import create_row

_MOST = Column("max_p_mw", "MW", "Most power of all its blocks together", np.inf, at_least=0)
_NOISE = 1e-6  # of a bidder's size
_RESULTS = {
    "table": object, "element": int, "bidder": object, "side": object, "bid": int, "name": object,
    STEP: int, POWER: float, PRICE: float, "accepted_mw": float, "lam_p": float,
}  # fmt: skip


def create_bidder(
    net: Net, bus: int, bids: pd.DataFrame, side: Literal["buy", "sell"] = "buy", **columns: Any
) -> int:
    """Add a participant that buys or sells in blocks, of which any part may be accepted.

    A block to buy is accepted where the price at the bus is below its own, and a block to sell
    where it is above. `MarketResult.bids` says how much of each was accepted.

    Args:
        net: The pandapower net, which is changed in place. Set its horizon first.
        bus: The index of the bus that it is connected to.
        bids: One row for each block, as from `read_bids`, with the columns `p_mw` and
            `price_per_mwh`. A block holds at all steps, unless it has a `step`, or the `time` at
            which its step starts. With `until` it holds from `time` up to then. A time without a
            date holds on every day. `name` is optional.
        side: "buy" or "sell".
        **columns: Further columns of the row, such as `name`, `site`, `phases`, a buyer's
            `cos_phi`, or `max_p_mw` for all its blocks together.

    Returns:
        The index in `net.load` of a buyer, or in `net.sgen` of a seller.

    Example:
        >>> bids = pd.DataFrame({"p_mw": [0.1], "price_per_mwh": [90]})  # doctest: +SKIP
        >>> create_bidder(net, 20, bids, side="buy")  # doctest: +SKIP
    """
    horizon = read_horizon(net)
    if side not in ("buy", "sell"):
        raise input_error("bids", "side", [], f"is {side!r}", 'Give "buy" or "sell"')
    bids = stored.with_times_as_columns(bids)
    if isinstance(bids, pd.DataFrame) and (fault := other_timing(net, bids, "read_bids")):
        raise input_error("bids", STEP, [], *fault)
    blocks = stored.as_blocks(bids, horizon.steps)
    blocks[POWER] *= bids.attrs.get(stored.ENERGY_HOURS, horizon.step_hours) / horizon.step_hours
    for column, own in ("side", side), ("bus", bus):
        if column not in bids or np.ndim(own):
            continue
        spellings = [str(own), f"{own}.0", names_of(net.bus).get(own) or str(own)]
        if (wrong := (bids[column].notna() & ~bids[column].astype(str).isin(spellings))).any():
            remedy = f"Add each {column}'s bids in a call of its own, or drop the column"
            problem = f"is not the bidder's {column}, {own!r}"
            raise input_error("bids", column, bids.index[wrong.to_numpy()], problem, remedy)
    blocks = at_their_times(blocks, bids, horizon)
    kind = Buyers if side == "buy" else Sellers
    element = create_row(net, kind, bus, **columns)
    stored.write_bids(net, kind.table, element, blocks)
    return element


class Bidders(Participants):
    """`bid_mw`, `bid_price` and `bid_row` are steps x elements x the most blocks at a step."""

    limit_kind = None  # the diagnosis cannot raise a bid

    def prepare(self, reader: Reader) -> None:
        blocks, owner = stored.stored_bids(reader.net, self.table, self.index)
        steps, count = self.is_live.shape
        step = blocks[STEP].to_numpy(float)
        for wrong, problem, remedy in (
            (np.bincount(owner, minlength=count) == 0, "its bids are lost", f"; {LOST_REMEDY}"),
            (np.bincount(owner, step >= steps, count) > 0, "it bids beyond the horizon", ""),
        ):
            self.flag(reader, stored.POINTER, wrong, problem, f"Create the bidder again{remedy}")
        always, timed = np.flatnonzero(np.isnan(step)), np.flatnonzero(step < steps)
        length = steps if len(timed) else 1
        row = np.append(np.tile(always, length), timed)
        at = np.append(np.arange(length).repeat(len(always)), step[timed].astype(int))
        slot = pd.Series(row).groupby([at, owner[row]]).cumcount().to_numpy()
        shape = length, count, slot.max(initial=0) + 1
        columns = {"bid_mw": blocks[POWER], "bid_price": blocks[PRICE], "bid_row": blocks.index + 1}
        for name, cells in columns.items():
            values = np.zeros(shape)
            values[at, owner[row], slot] = cells.to_numpy(float)[row]
            self.data[name] = np.broadcast_to(values, (steps, *shape[1:]))
        self.data["blocks"] = np.empty((1, count), object)
        self.data["blocks"].fill(blocks)
        self.data["max_p_mw"] = np.minimum(self["max_p_mw"], self["bid_mw"].sum(axis=2))
        self.data["min_p_mw"] = np.zeros((steps, count))

    def formulate(self, block: Block) -> Offer:
        """p = Σ share mw, at a cost of Σ share mw price for a seller, with each share in 0 to 1."""
        p, is_open = self.bounded_power(block), self["max_p_mw"] > self["min_p_mw"]
        total = money = Expression(np.zeros(p.shape))
        for slot in range(self["bid_mw"].shape[2]):
            mw, price = self["bid_mw"][..., slot], self["bid_price"][..., slot]
            where = is_open & (mw > 0)
            share = block.add_variable(f"share_{slot}", 1.0, where=where, lower=0, upper=1)
            total, money = total + mw * share, money + mw * price * share
        block.require("p_sum", p == total, is_open)
        return Offer(p, -self.sign * money)

    def member_count(self) -> float:
        return float((self["bid_mw"] > 0).sum() / self.horizon.steps + len(self.index)) / 5

    def accepted(self, p_mw: Array, lam_p: Array) -> pd.DataFrame:
        """List the blocks, which are filled in merit order. Equal prices share in proportion."""
        step, place, _ = cells = np.nonzero(self["bid_row"])
        table = self["blocks"][0, 0].iloc[self["bid_row"][cells].astype(int) - 1]
        table = table.reset_index(drop=True).assign(step=step, element=self.index[place])
        by_price = table[POWER].groupby([step, place, -self.sign * table[PRICE]])
        level, tied = by_price.ngroup().to_numpy(), by_price.sum()
        before = (tied.groupby(level=[0, 1]).cumsum() - tied).to_numpy()[level]
        whole, noise = tied.to_numpy()[level], _NOISE * self.typical_mw[place]
        left = p_mw[step, place] - before
        share = np.where(left > whole - noise, 1.0, left / np.where(whole > 0, whole, 1.0))
        return table.assign(
            table=self.table,
            side="buy" if self.sign > 0 else "sell",
            accepted_mw=table[POWER] * np.where(left > noise, share, 0.0),
            lam_p=np.where(self.is_live[step, place], lam_p[step, self.node[place]], np.nan),
        )


class Buyers(Bidders):
    """A load that bids for blocks of power, from create_bidder."""

    name, table = "buyer", "load"
    columns = (_MOST, COS_PHI)


class Sellers(Bidders):
    """An sgen that offers blocks of power, from create_bidder."""

    name, table = "seller", "sgen"
    columns = (_MOST,)


def accepted_bids(net: Net, schedules: list[Schedule], lam_p: Array) -> pd.DataFrame:
    """Return a row for each block and step. `lam_p` is steps x nodes."""
    tables = []
    for schedule in schedules:
        if isinstance(group := schedule.participants, Bidders):
            table = group.accepted(schedule.p_mw, lam_p)
            table["bidder"] = names_of(net[group.table]).loc[table["element"]].to_numpy()
            tables.append(table.assign(name=names_of(table)))
    return joined_bids([(0, table[list(_RESULTS)]) for table in tables])


def joined_bids(parts: list[tuple[int, pd.DataFrame]]) -> pd.DataFrame:
    """Join tables of accepted bids, each given with the step from which it counts."""
    tables = [rows.assign(step=rows[STEP] + first) for first, rows in parts if len(rows)]
    table = pd.concat(tables or [pd.DataFrame(columns=list(_RESULTS))]).astype(_RESULTS)
    return table.sort_values(["table", "element", "bid", STEP], ignore_index=True)
