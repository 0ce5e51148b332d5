"""Reading a Pyomo model into arrays, and a solution back into the model."""

from __future__ import annotations

import operator
from array import array
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import pyomo.core as pyo
from scipy import sparse

from ..._errors import InputError
from ..._types import Array, Block
from ..components import scatter
from .programs import Constraints, NoSolution, Objective, Point, Products
from .terms import Terms, untranslatable

_UNDERSTOOD = (
    pyo.Block, pyo.Var, pyo.Constraint, pyo.Objective, pyo.Expression, pyo.Param, pyo.Suffix,
    pyo.Set, pyo.SetOf, pyo.RangeSet, pyo.BuildAction, pyo.BuildCheck,
)  # fmt: skip


def own_components(model: Block, kind: Any, active: bool | None = None) -> list[Any]:
    """List each component once: a Reference only names members that stand elsewhere."""
    found = {id(own): own for own in model.component_objects(kind, active=active)}
    return [component for component in found.values() if not component.is_reference()]


class Compiled:
    """A model's arrays, with the way back to its components."""

    def __init__(self, model: Block) -> None:
        for component in model.component_objects(active=True):
            if component.ctype not in _UNDERSTOOD:
                raise untranslatable(component.name, f"is a {component.ctype.__name__}")
        self.model = model
        self.variables: list[Any] = []
        self.rows: list[Any] = []
        self._places: dict[int, Any] = {}
        self.typical = self._list_variables()
        ids = pd.Index(np.fromiter(map(id, self.variables), np.int64, len(self.variables)))
        self.objective = self._read_objective(ids)
        self.row_arrays = self._read_rows(ids)

    def _list_variables(self) -> Array:
        typical = []
        for component in own_components(self.model, pyo.Var):
            start = len(self.variables)
            self.variables.extend(component.values())
            self._places[id(component)] = slice(start, len(self.variables))
            typical.append(getattr(component, "typical", np.ones(len(component))))
        return np.concatenate(typical)

    def _read_objective(self, ids: pd.Index) -> Objective:
        objectives = list(self.model.component_data_objects(pyo.Objective, active=True))
        if len(objectives) != 1 or objectives[0].sense != pyo.minimize:
            raise InputError("The model needs one minimised objective. Add costs to model.cost.")
        terms = Terms()
        constant = terms.add_row(objectives[0].expr, objectives[0])
        linear, (_, left, right, factor) = terms.arrays(ids)
        half = sparse.csr_array((factor, (left, right)), shape=(len(self.variables),) * 2)
        return Objective(linear.toarray()[0], half + half.T, constant)

    def _read_rows(self, ids: pd.Index) -> tuple[sparse.csr_array, Products, Array, Array]:
        terms, lowers, uppers = Terms(), array("d"), array("d")
        for component in own_components(self.model, pyo.Constraint, active=True):
            first = terms.count
            if (unwritten := getattr(component, "unwritten", None)) is not None:
                terms.add_sums(unwritten.sums, component.present)
                self._places[id(component)] = np.arange(first, terms.count)
                self.rows += [component] * (terms.count - first)
                lowers.frombytes(
                    np.where(unwritten.relation is operator.le, -np.inf, unwritten.right).tobytes()
                )
                uppers.frombytes(
                    np.where(unwritten.relation is operator.ge, np.inf, unwritten.right).tobytes()
                )
                continue
            active = np.array([row.active for row in component.values()], bool)
            self._places[id(component)] = np.where(active, first + active.cumsum() - 1, -1)
            for row in compress(component.values(), active.tolist()):
                lower, body, upper = row.to_bounded_expression(True)
                constant = terms.add_row(body, row)
                lowers.append(-np.inf if lower is None else lower - constant)
                uppers.append(np.inf if upper is None else upper - constant)
                self.rows.append(row)
        return (*terms.arrays(ids), np.array(lowers), np.array(uppers))

    def constraints(self) -> Constraints:
        """Return the rows, with the variables' bounds and fixed values as they are now."""
        bounds = [(v.value, v.value) if v.fixed else v.bounds for v in self.variables]
        lower, upper = np.array(bounds, float).reshape(-1, 2).T
        x_lower = np.where(np.isnan(lower), -np.inf, lower)
        return Constraints(*self.row_arrays, x_lower, np.where(np.isnan(upper), np.inf, upper))

    def least(self, variable: Any) -> Array:
        """Return what bounds, fixed values and rows on one variable hold its cells up to."""
        return self._floors[self.columns(variable)] * variable.present

    @cached_property
    def _floors(self) -> Array:
        rows = self.constraints()
        is_single = np.diff(rows.linear.indptr) == 1
        is_single[rows.products.row] = False
        single, floors = rows.linear[is_single], np.maximum(rows.x_lower, 0.0)
        ends = np.array([rows.lower[is_single], rows.upper[is_single]]) / single.data
        np.maximum.at(floors, single.indices, ends.min(axis=0))
        return floors

    @property
    def cost_size(self) -> float:
        """Return what the dearest variable costs at its typical size."""
        curvature = self.objective.hessian.diagonal() * self.typical
        return float(((np.abs(self.objective.linear) + curvature) * self.typical).max()) or 1.0

    def start(self) -> Array:
        return np.nan_to_num(np.array([variable.value for variable in self.variables], float))

    def columns(self, variable: Any) -> Array:
        """Return the columns of a component made by `add_variable`, in its own shape."""
        place = self._places[id(variable)]
        return scatter(np.arange(place.start, place.stop), variable.present).astype(int)

    def row_numbers(self, constraint: Any) -> Array:
        """Return the row of each member, or -1 for one that is switched off."""
        return self._places.get(id(constraint), np.full(len(constraint), -1)).astype(int)

    def load(self, point: Point) -> Solution:
        for variable, value in zip(self.variables, point.x.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        solution = Solution(self, point)
        # A solver's tolerance is relative. Some rows must also hold in their own unit.
        for rows in self.model.component_objects(pyo.Constraint, active=True):
            if hasattr(rows, "tolerance") and (solution.slack(rows) < -rows.tolerance).any():
                raise NoSolution(f"{rows.name} is lost in rounding, beside a far too large limit")
        return solution


class Solution:
    """The multipliers of a solved model, whose variables hold their values."""

    def __init__(self, compiled: Compiled, point: Point) -> None:
        self.compiled, self.point = compiled, point
        self.cost = compiled.objective.value(point.x)
        self._multipliers = np.append(point.multipliers, 0.0)  # row -1 is switched off
        unbounded = np.full(len(point.x), np.inf)
        self._constraints = Constraints(*compiled.row_arrays, -unbounded, unbounded)
        values = self._constraints.values(point.x)
        slack = np.minimum(values - self._constraints.lower, self._constraints.upper - values)
        self._slack = np.append(slack, np.inf)

    def multipliers(self, constraint: Any) -> Array:
        """Return the rise in cost per unit added to each member's left-hand side."""
        return self._multipliers[self.compiled.row_numbers(constraint)]

    def slack(self, constraint: Any) -> Array:
        return self._slack[self.compiled.row_numbers(constraint)]

    def bound_pull(self, variables: list[Any]) -> Array:
        """Return by column the multipliers of the bounds and fixed values that a hook has set."""
        compiled, x = self.compiled, self.point.x
        bounds, is_bounded = compiled.constraints(), np.zeros(len(x), bool)
        for variable in variables:
            own = compiled.columns(variable)
            is_bounded[own] = (bounds.x_lower[own] > variable.floor) | (
                bounds.x_upper[own] < np.inf
            )
        unbalanced = compiled.objective.gradient(x) + bounds.pull(x, self.point.multipliers)
        return np.where(is_bounded, -unbalanced, 0.0)

    def pull(self, constraints: list[Any]) -> Array:
        """Return the gradient of these constraints, weighted by their multipliers, by column."""
        weights = np.zeros(len(self._multipliers))
        for constraint in constraints:
            rows = self.compiled.row_numbers(constraint)
            weights[rows] = self._multipliers[rows]
        return self._constraints.pull(self.point.x, weights[:-1])
