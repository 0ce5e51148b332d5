"""Reading a solved model into plain arrays."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from .._grid.interface import GridState
from .._grid.nodal.point import OperatingPoint
from .._optimise.limits import POWER, Limit
from .._optimise.solvers.compiler import Solution
from .._participants.dispatch import Dispatch
from .._types import Array
from .calls import Call, read_call
from .hook_duals import Duals, hook_limits, read_duals
from .market import Market
from .model import grid_names
from .scenario_cuts import scenario_prices
from .upstream import marginal_carbon_price, marginal_peak_price

_BINDING_COLUMNS = ["kind", "table", "column", "element", "phase", "step", "limit", "shadow_price"]
_IN_CALL = re.compile(r"\b(?:grid|called)_(up|down)")  # in the name of a block or a constraint
_NO_SLACK, _NO_WORTH = 1e-4, 1e-7  # shares of the limit's size and of the model's costs


@dataclass(frozen=True)
class Clearing(Dispatch):
    """A solved market. `values` has the users' variables by name, to start another model from."""

    cost: float
    state: GridState
    carbon_price_per_t: float
    peak_price: Array  # per MWh, steps x ext_grids
    binding: pd.DataFrame
    duals: Duals
    values: dict[str, Array]
    scenario_prices: dict[str, Array]  # by price part, what scenario cuts and calls of reserve add
    calls: tuple[Call, ...] = ()

    @property
    def prices(self) -> Array:
        """Return lam_p + j lam_q, steps x nodes."""
        return sum(self.scenario_prices.values(), self.state.lam_p + 1j * self.state.lam_q)


def read_clearing(
    market: Market,
    solution: Solution,
    is_hooked: bool = False,
    point: OperatingPoint | None = None,
) -> Clearing:
    """The grid's state is in the model, or else in `point`."""
    model, hours = solution.compiled.model, market.horizon.step_hours
    users = [
        variable
        for variable in model.own_variables
        if not variable.component.name.startswith("grid")
    ]
    if point is None:
        blocks, apart = [model.own_blocks[name] for name in grid_names(market)], []
        state, *called = (market.grid.read(block, solution, is_hooked) for block in blocks)
    else:
        points = list(point.split()) if market.reserves else [point]
        apart = [
            (name, limit, hours * weights, slack)
            for name, part in zip(grid_names(market), points, strict=True)
            for limit, weights, slack in part.limits()
        ]
        state, *called = map(market.grid.state_at, points)
    calls = tuple(map(partial(read_call, market, solution), market.reserves, called))
    added = scenario_prices(market.scenario_cuts, solution, state.lam_p.shape, hours)
    for call in calls:
        added |= {
            part: added.get(part, 0) + more for part, more in call.price_parts(market).items()
        }
    return Clearing(
        market.upstream.schedule(model),
        [group.schedule(model) for group in market.participants],
        [group.at_voltage(state.vm_pu) for group in market.fixed],
        solution.cost,
        state,
        marginal_carbon_price(solution),
        marginal_peak_price(solution, market.upstream),
        binding_limits(solution, apart),
        read_duals(solution),
        {variable.component.name: variable.values() for variable in users},
        added,
        calls,
    )


def binding_limits(
    solution: Solution, others: Iterable[tuple[str, Limit, Array, Array]] = ()
) -> pd.DataFrame:
    """List the limits that bind, with the welfare that a unit more room in their column gains.

    A participant's own power limits are left out: nearly every participant is at one.
    """
    in_model = (
        (row.component.name, row.limit, solution.multipliers(row), solution.slack(row))
        for row in solution.compiled.row_numbers
        if row.limit is not None and row.limit.kind not in (None, POWER)
    )
    tables, least_worth = [], _NO_WORTH * solution.compiled.cost_size
    for name, limit, multipliers, slack in (*in_model, *others):
        weight = np.abs(multipliers)
        binds = (slack < _NO_SLACK * limit.typical) & (weight * limit.typical > least_worth)
        if (binds := binds & limit.is_given).any():
            worth = weight * np.abs(np.where(binds, limit.per_unit_of_value(), 0))
            called = "".join(_IN_CALL.findall(name)[:1])
            tables.append(limit.table_of(binds, shadow_price=worth).assign(called=called))
    tables.append(hook_limits(solution, _NO_SLACK, least_worth).assign(called=""))
    return joined(tables, [*_BINDING_COLUMNS, "called"])


def joined(tables: list[pd.DataFrame], columns: list[str]) -> pd.DataFrame:
    filled = [table[columns] for table in tables if len(table)]
    return pd.concat(filled, ignore_index=True) if filled else pd.DataFrame(columns=columns)
