"""Stepped carbon trading: the paper's (24) to (27), with the quota taken off once."""

from __future__ import annotations

import numpy as np
import pyomo.core as pyo

from .._inputs.net.carbon_tiers import TABLE, CarbonTiers
from .._optimise.components import add_variable, times, total
from .._optimise.limits import CARBON, Limit, add_limit
from .._participants.ext_grid import ExternalGrids
from .._types import Block


def add_carbon_account(
    block: Block, tiers: CarbonTiers, grids: ExternalGrids, bought: Block
) -> None:
    """Cover the net tonnes from the tiers. The account's multiplier is the marginal price."""
    rate = grids["charged_t_per_mwh"] * grids.horizon.step_hours
    size = float((np.abs(rate) * grids.typical_mw).sum())
    numbers = np.arange(1, len(tiers.prices_per_t) + 1)
    used = add_variable(block, "tier_t", numbers, size, lower=0.0)
    add_limit(
        block,
        "tier_t_max",
        used,
        Limit(CARBON, TABLE, "width_t", numbers, tiers.widths_t, True, size),
    )
    block.account = pyo.Constraint(expr=total(times(rate, bought.cells)) - total(used) <= 0)
    block.cost = times(tiers.prices_per_t, used)
