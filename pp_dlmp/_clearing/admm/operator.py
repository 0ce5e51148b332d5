"""The operator's side: grid, meters, exchange and carbon, with a stand-in for each participant."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._grid.ac_check import Replay
from ..._market.calls import call_data
from ..._market.market import Market
from ..._market.model import build_market_model, grid_names
from ..._optimise.blocks import Block, Model
from ..._optimise.solvers.compiler import Compiled
from ..._participants.base import Participants, Unoffered
from ..._participants.inverters import DATA
from ..._types import Array
from .agents import Connection
from .parties import Party

_RESERVES = "reserve_up", "reserve_down"


class StandIns(Unoffered):
    """Withdrawals with no cost and no limits. They are no kind that a net can hold."""

    def build(self, model: Model) -> Block:
        block = model.add_block(self.name, self.horizon.steps, self.index, self.typical_mw)
        block.own_cost = 0 * block.add_variable("p")
        block.add_variable("q", fixed=self["fixed_mvar"])
        for name in (name for name in _RESERVES if name in self.data):
            block.add_variable(name, where=self[name])
        return block


StandIns.name = "stand_in"  # set from outside, since a name in the class would register the kind


def operators_market(market: Market, connections: list[Connection], sizes_mw: Array) -> Market:
    """Return the market as the operator knows it; `sizes_mw` come from announced schedules."""
    nodes, fixed_mvar, offers = (np.array(part) for part in zip(*connections, strict=True))
    index, data = pd.RangeIndex(len(nodes)), {"fixed_mvar": fixed_mvar.T}
    data["site"] = np.concatenate([market.sites.places(g) for g in market.participants])[None]
    if market.has_curves:  # the grid code is the operator's own, and so no private data
        data |= {
            name: np.hstack([_curve_data(g, name) for g in market.participants]) for name in DATA
        }
    if market.reserves:
        answers = [call_data(group) for group in market.participants]
        none = np.zeros(market.horizon.steps, bool)
        data |= {name: np.hstack([answer[name] for answer in answers]) for name in answers[0]}
        data |= {
            r.name: np.array([own.get(r.name, none) for own in offers]).T for r in market.reserves
        }
    stand_ins = StandIns(market.horizon, index, nodes, data, sizes_mw)
    return replace(market, participants=[stand_ins])


def _curve_data(group: Participants, name: str) -> Array:
    if name.startswith("follows_"):
        return group.data.get(name, False) & group.is_live
    shape = group.is_live.shape if name == "wanted_mw" else (1, len(group.index))
    return group.data.get(name, np.full(shape, None if name == "curves" else np.nan))


class Operator(Party):
    """It trades, participant by participant, the same quantities as they do."""

    def __init__(self, market: Market, exact: bool = False, near: Replay | None = None) -> None:
        self.market, model = market, build_market_model(market, exact=exact, screen=False)
        for name in grid_names(market) if exact else ():
            market.grid.start(model.own_blocks[name], near)
        p, q, *held = model.own_blocks[StandIns.name].own_variables.values()
        is_traded = np.vstack([p.present, ~q.is_fixed(), *(mw.present for mw in held)])
        columns = np.vstack([variable.columns for variable in (p, q, *held)]).T[is_traded.T]
        # It is paid what the participants pay, so to it their withdrawals count as supply.
        is_power = np.nonzero(is_traded.T)[1] < 2 * market.horizon.steps
        signs = np.where(is_power, -1.0, 1.0)
        super().__init__(Compiled(model), columns, signs, market.horizon.step_hours, exact)
