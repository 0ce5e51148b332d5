"""The operator's side: grid, exchange and carbon, with a free stand-in for each participant."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._grid.balanced.distflow import start_from_voltages
from ..._market.model import build_market_model
from ..._market.reading import Market
from ..._optimise.components import gather
from ..._optimise.solvers.compiler import Compiled
from ..._participants.base import Participants
from ..._participants.ext_grid import ExternalGrids
from ..._types import Array, Block
from .agents import Connection
from .parties import Party


class StandIns(Participants):
    """Withdrawals with no cost and no limits. They are no kind that a net can hold."""

    table = "load"

    def build(self, block: Block) -> None:
        self.variable(block, "p")
        self.variable(block, "q", fixed=self["fixed_mvar"])
        block.cost = np.zeros(self["fixed_mvar"].shape)

    def most_mva(self) -> Array:
        return np.full(self["fixed_mvar"].shape, np.inf)


StandIns.name = "stand_in"  # set from outside, since a name in the class would register the kind


def operators_market(market: Market, connections: list[Connection], sizes_mw: Array) -> Market:
    """Return the market as the operator knows it; `sizes_mw` come from announced schedules."""
    own: list[Participants] = [g for g in market.participants if isinstance(g, ExternalGrids)]
    nodes, fixed_mvar = (np.array(part) for part in zip(*connections, strict=True))
    index = pd.RangeIndex(len(nodes))
    own.append(StandIns(market.horizon, index, nodes, {"fixed_mvar": fixed_mvar.T}, sizes_mw))
    return replace(market, participants=own, profiles={})


class Operator(Party):
    """It trades, participant by participant, the same quantities as they do."""

    def __init__(self, market: Market, start_voltages: Array | None = None) -> None:
        """With `start_voltages` it solves the exact model, from that power flow."""
        self.market, exact = market, start_voltages is not None
        model = build_market_model(market, exact=exact, screen=False)
        if start_voltages is not None:
            start_from_voltages(model.grid, market.grid, start_voltages)
        compiled, block = Compiled(model), model.component(StandIns.name)
        is_free = np.isnan(market.participants[-1]["fixed_mvar"])
        both = np.vstack([compiled.columns(block.p), compiled.columns(block.q)])
        columns = gather(both, np.vstack([np.ones_like(is_free), is_free]))
        # It is paid what the participants pay, so to it their withdrawals count as supply.
        super().__init__(
            compiled, columns, -np.ones(len(columns)), market.horizon.step_hours, exact
        )
