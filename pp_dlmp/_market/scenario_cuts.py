"""Linear constraints that keep a limit in one sample of the forecast errors."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._inputs.market.sites import TABLE as SITE_TABLE
from .._optimise.blocks import Model
from .._optimise.expressions import Expression
from .._optimise.limits import BRANCH, EXCHANGE, SITE, UNBALANCED, VOLTAGE, Limit
from .._optimise.solvers.compiler import Solution
from .._types import Array

_PRICE_PARTS = {BRANCH: "congestion", VOLTAGE: "voltage", UNBALANCED: "unbalance"}


@dataclass(frozen=True, eq=False)
class ScenarioCut:
    """The excess over a limit in one sample, in the limit's unit, which must not be positive:

        offset + slope . z + sum over j of shortfall_slope_j max(p_j - available_j, 0) <= 0

    z has the step's withdrawals in MW and Mvar: P by node, Q by node, and then P by site, ext_grid
    and participant. The generators j are at the places `generators` of z, where z_j = -p_j. Their
    slopes are positive, so the constraint is convex.
    """

    key: tuple[str, str, str]  # table, column and phase
    element: Any
    step: int
    sample: int
    limit: float
    typical: float
    offset: float
    slope: Array
    generators: Array
    available_mw: Array
    shortfall_slope: Array
    is_conservative: bool  # it ignores that a shortfall relieves the limit
    exempt: Sequence[int] = ()  # the samples that may break the limit

    def excess(self, z: Array) -> float:
        shortfall = (-z[self.generators] - self.available_mw).clip(0)
        return float(self.offset + self.slope @ z + self.shortfall_slope @ shortfall)


def add_scenario_cuts(
    model: Model, cuts: Sequence[ScenarioCut], parts: list[Expression], typical_mw: float
) -> None:
    """Add a block for each limited column, with a cut in each row. The `parts` make up z."""
    ends = np.cumsum([part.shape[1] for part in parts])
    z = Expression(np.zeros((parts[0].shape[0], ends[-1])))
    for part, end in zip(parts, ends, strict=True):
        z += part.sum_by(np.arange(end - part.shape[1], end), ends[-1])
    for name, rows, limit in _by_column(cuts):
        block, slopes = model.add_block(name, len(rows), np.zeros(1, int)), _stack(rows, "slope")
        block.own_step_numbers = _stack(rows, "step")[:, 0]
        at_steps = z[block.own_step_numbers, : slopes.shape[1]]
        excess = _row_sums(at_steps * slopes) + _stack(rows, "offset")
        if len(places := np.unique(np.concatenate([cut.generators for cut in rows]))):
            weight, available = np.zeros((2, len(rows), len(places)))
            for row, cut in enumerate(rows):
                cells = row, np.searchsorted(places, cut.generators)
                weight[cells], available[cells] = cut.shortfall_slope, cut.available_mw
            shortfall = block.add_variable(
                "shortfall", typical_mw, labels=places, where=weight > 0, lower=0
            )
            relation = shortfall >= -at_steps[:, places] - available
            block.require("shortfall_min", relation, weight > 0, places)
            excess += _row_sums(weight * shortfall)
        value = (excess if limit.upper else -excess) + limit.value
        block.add_limit("cut", value, limit, labels=block.own_labels)


def scenario_prices(
    cuts: Sequence[ScenarioCut], solution: Solution, shape: tuple[int, ...], hours: float
) -> dict[str, Array]:
    """Return by price part what the cuts add to lam_p + j lam_q, steps x nodes.

    That is the sum of each cut's multiplier times its slope at the node, per MWh and Mvarh.
    """
    prices: dict[str, Array] = {}
    for name, rows, limit in _by_column(cuts):
        if part := _PRICE_PARTS.get(limit.kind or ""):
            constraint = solution.compiled.model.own_blocks[name].own_constraints["cut"]
            weighted = np.abs(solution.multipliers(constraint)) * _stack(rows, "slope") / hours
            p, q, _ = np.hsplit(weighted, [shape[1], 2 * shape[1]])
            total = prices.setdefault(part, np.zeros(shape, complex))
            np.add.at(total, [cut.step for cut in rows], p + 1j * q)
    return prices


def _by_column(cuts: Sequence[ScenarioCut]) -> Iterator[tuple[str, list[ScenarioCut], Limit]]:
    groups = defaultdict(list)
    for cut in cuts:
        groups[cut.key].append(cut)
    for (table, column, phase), rows in groups.items():
        kinds = {"vm_pu": VOLTAGE, "loading_percent": BRANCH, "unbalance_percent": UNBALANCED}
        kind = kinds.get(column[4:], SITE if table == SITE_TABLE else EXCHANGE)
        elements, value, typical, steps = (
            _stack(rows, name) for name in ("element", "limit", "typical", "step")
        )
        facts = kind, table, column, elements, value, column.startswith("max_"), typical
        limit = Limit(*facts, steps=steps[:, 0], phase=phase)
        yield f"scenario_{table}_{column}_{phase}", rows, limit


def _stack(cuts: list[ScenarioCut], name: str) -> Array:
    return np.vstack([getattr(cut, name) for cut in cuts])


def _row_sums(cells: Expression) -> Expression:
    return cells.sum_by(np.zeros(cells.shape[1], int), 1)
