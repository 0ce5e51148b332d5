"""Putting the model together: the paper's (34) to (37)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyomo.core as pyo

from .._grid.balanced.distflow import Withdrawal, add_distflow
from .._grid.balanced.grid_limits import add_branch_limits, add_current_caps, add_voltage_limits
from .._grid.balanced.sizes import Sizes, estimate_sizes
from .._optimise.components import add_at, total
from .._participants.base import Participants
from .._participants.ext_grid import ExternalGrids
from .._types import Block
from .reading import Market
from .upstream import add_carbon_account

Hook = Callable[[Block], None]


def build_market_model(market: Market, *, exact: bool = False, screen: bool = True) -> Block:
    """Return the model that minimises all costs less all utility."""
    model = pyo.ConcreteModel("market")
    sizes = market_sizes(market)
    withdrawals = []
    for group in market.participants:
        if isinstance(group, ExternalGrids):
            group = replace(group, typical_mw=sizes.node_mva[group.node])
        withdrawals.append(add_participants(model, group))
        if isinstance(group, ExternalGrids) and group["charged_t_per_mwh"].any():
            model.carbon = pyo.Block()
            add_carbon_account(model.carbon, market.carbon, group, model.ext_grid.bought)
    add_cost(model)

    model.grid = pyo.Block()
    flows = add_distflow(model.grid, market.grid, sizes, market.demand_mva, withdrawals, exact)
    add_voltage_limits(model.grid, market.grid, flows)
    add_branch_limits(model.grid, market.grid, flows, sizes, screen)
    if not exact:
        add_current_caps(model.grid, flows, sizes, market.upstream_price() <= 0)
    _label_for_hooks(model.grid, market)
    return model


def build_own_model(group: Participants) -> Block:
    """Return the model of some participants alone, without the grid and without payments."""
    model = pyo.ConcreteModel(group.name)
    add_participants(model, group)
    add_cost(model)
    return model


def add_participants(model: Block, group: Participants) -> Withdrawal:
    block = pyo.Block()
    model.add_component(group.name, block)
    group.build(block)
    return Withdrawal(group.node, float(group.sign), block.p.cells, block.q.cells)


def add_cost(model: Block) -> None:
    blocks = model.component_objects(pyo.Block, descend_into=False)
    model.cost = pyo.Objective(expr=pyo.quicksum(total(block.cost) for block in blocks))


def market_sizes(market: Market) -> Sizes:
    most = np.abs(market.demand_mva)
    typical = most.max(axis=0)
    for group in market.participants:
        if not isinstance(group, ExternalGrids):
            add_at(typical, group.node, group.typical_mw)
            add_at(most, group.node, group.most_mva())
    return estimate_sizes(market.grid, typical, most)


def _label_for_hooks(block: Block, market: Market) -> None:
    topology = market.grid.topology
    block.node_of_bus = topology.node_of_bus[topology.node_of_bus >= 0].to_dict()
    block.branch_of = {
        (table, element): branch
        for branch, (table, element) in enumerate(
            zip(topology.branch_table, topology.branch_element.tolist(), strict=True)
        )
        if table != "trafo3w"
    }
