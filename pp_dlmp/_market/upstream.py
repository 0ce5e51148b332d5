"""The operator's carbon account for what it buys upstream: the paper's (24) to (27)."""

import numpy as np

from .._inputs.market.carbon_tiers import TABLE, CarbonTiers
from .._optimise.blocks import Model
from .._optimise.limits import CARBON, Limit
from .._optimise.solvers.compiler import Solution
from .._participants.ext_grid import ExternalGrids
from .._types import Array

_FAR = 1e3  # times the horizon's typical tonnes


def add_upstream(
    model: Model, grids: ExternalGrids, tiers: CarbonTiers, undecided: bool = False
) -> None:
    """Add the exchange, and cover its net tonnes from the tiers, with the quota taken off once.

    Σ (factor - quota) bought h <= Σ tier_t, in tonnes, with each tier between empty and full.
    `tier_t` counts from the tonnes so far, so buying below the quota can give some of those back.
    """
    bought = (grids.build_undecided if undecided else grids.build)(model).own_variables["bought"]
    if not (rate := grids["charged_t_per_mwh"] * grids.horizon.step_hours).any():
        return
    size, numbers = (np.abs(rate) * grids.typical_mw).sum(), np.arange(len(tiers.starts_t)) + 1
    block = model.add_block("carbon", grids.horizon.steps, numbers, size)
    filled, credit = tiers.filled_t(tiers.so_far_t), np.clip(-tiers.so_far_t, 0, _FAR * size)
    used = block.add_variable("tier_t", has_time=False, lower=-np.inf if filled.any() else 0)
    if filled.any():
        block.require("tier_t_min", used >= -np.minimum(filled, _FAR * size))
    width = Limit(CARBON, TABLE, "width_t", numbers, tiers.widths_t, True, size)
    block.add_limit("tier_t_max", used + filled, width)
    block.require("account", (rate * bought).sum() <= used.sum() + credit, labels=np.zeros(1, int))
    model.add_cost(tiers.prices_per_t * used)


def marginal_carbon_price(solution: Solution) -> float:
    block = solution.compiled.model.own_blocks.get("carbon")
    return (
        0.0 if block is None else float(solution.multipliers(block.own_constraints["account"])[0])
    )


def marginal_peak_price(solution: Solution, grids: ExternalGrids) -> Array:
    """Return what the peak charge adds to a MWh, steps x ext_grids."""
    rows = solution.compiled.model.own_blocks[grids.name].own_constraints.get("peak")
    if rows is None:
        return np.zeros((grids.horizon.steps, len(grids.index)))
    return np.abs(solution.multipliers(rows)) / grids.horizon.step_hours
