"""Reading a solved model into plain arrays."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyomo.core as pyo

from .._grid.balanced.distflow import PHYSICS, Flows
from .._grid.balanced.network import Grid
from .._optimise.components import gather, scatter, solved
from .._optimise.limits import ALL_KINDS, POWER, VOLTAGE, describe, limit_constraints
from .._optimise.solvers.compiler import Solution
from .._participants.base import Schedule
from .._participants.fixed import FixedElements
from .reading import Market

_BINDING_COLUMNS = ["kind", "table", "column", "element", "step", "limit", "shadow_price"]
_NO_SLACK, _NO_WORTH = 1e-4, 1e-7  # shares of the limit's size and of the model's costs


@dataclass(frozen=True)
class Clearing:
    """A solved market. Prices are per MWh or Mvarh, steps x nodes.

    Each pull is the gradient of its limits in the grid's variables, weighted by their multipliers
    and per hour. `values` has the participants' variables by name, to start another model from.
    """

    cost: float
    fixed: list[FixedElements]
    schedules: list[Schedule]
    flows: Flows
    lam_p: np.ndarray
    lam_q: np.ndarray
    voltage_pull: Flows
    congestion_pull: Flows
    carbon_price_per_t: float
    binding: pd.DataFrame
    values: dict[str, np.ndarray]

    @property
    def withdrawals_mva(self) -> np.ndarray:
        """Return every element's complex withdrawal: the participants', then the fixed ones'."""
        scheduled = [schedule.withdrawal_mva for schedule in self.schedules]
        return np.hstack(scheduled + [fixed.withdrawal_mva for fixed in self.fixed])

    @cached_property
    def power_scale_mva(self) -> float:
        """Return the most power that changes hands in a step, which tolerances are shares of."""
        return max(float(np.abs(self.withdrawals_mva).sum(axis=1).max()) / 2, 1e-2)

    def cone_gap_mva(self, grid: Grid) -> np.ndarray:
        """Return the power that each branch uses up without a current to do it."""
        p, q, i2, v2 = self.flows
        sending = v2[:, grid.topology.from_node] / np.abs(grid.admittances.ratio) ** 2
        return np.abs(grid.admittances.impedance) * (i2 - (p**2 + q**2) / np.maximum(sending, 1e-9))


def read_clearing(market: Market, solution: Solution, is_hooked: bool = False) -> Clearing:
    compiled, hours = solution.compiled, market.horizon.step_hours
    model = compiled.model
    variables = [model.grid.component(name) for name in Flows._fields]

    def prices(balance: pyo.Constraint) -> np.ndarray:
        return scatter(solution.multipliers(balance), balance.present) / hours

    def by_variable(gradient: np.ndarray) -> Flows:
        return Flows(*(gradient[compiled.columns(variable)] / hours for variable in variables))

    voltage = limit_constraints(model, (VOLTAGE,))
    known = {id(constraint) for constraint in (*voltage, *map(model.grid.component, PHYSICS))}
    others = [c for c in model.component_objects(pyo.Constraint, active=True) if id(c) not in known]
    congestion = solution.pull(others)
    if is_hooked:
        congestion += compiled.objective.gradient(solution.point.x) + solution.bound_pull(variables)
    carbon = model.component("carbon")
    return Clearing(
        solution.cost,
        market.fixed,
        [group.schedule(model.component(group.name)) for group in market.participants],
        Flows(*map(solved, variables)),
        prices(model.grid.balance_p),
        prices(model.grid.balance_q),
        by_variable(solution.pull(voltage)),
        by_variable(congestion),
        0.0 if carbon is None else float(solution.multipliers(carbon.account)[0]),
        binding_limits(solution),
        {
            variable.name: solved(variable)
            for variable in model.component_objects(pyo.Var)
            if hasattr(variable, "present") and variable.parent_block() is not model.grid
        },
    )


def binding_limits(solution: Solution) -> pd.DataFrame:
    """List the limits that bind, with the welfare that a unit more room in their column gains.

    A participant's own power limits are left out: nearly every participant is at one.
    """
    parts: dict[str, list[np.ndarray]] = {name: [] for name in _BINDING_COLUMNS}
    reported = tuple(kind for kind in ALL_KINDS if kind != POWER)
    least_worth = _NO_WORTH * solution.compiled.cost_size
    for constraint in limit_constraints(solution.compiled.model, reported):
        limit, present = constraint.limit, constraint.present
        size, weight = gather(limit.typical, present), np.abs(solution.multipliers(constraint))
        binds = (solution.slack(constraint) < _NO_SLACK * size) & (weight * size > least_worth)
        factor, value = gather(limit.factor, present), gather(limit.value, present)
        slope = limit.power * factor * (factor * value) ** (limit.power - 1)
        for name, cells in (
            describe(constraint) | {"shadow_price": weight * np.abs(slope)}
        ).items():
            parts[name].append(np.broadcast_to(cells, binds.shape)[binds])
    return pd.DataFrame(
        {name: np.concatenate(cells or [np.zeros(0)]) for name, cells in parts.items()}
    )
