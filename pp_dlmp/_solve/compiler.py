"""Reading a Pyomo model into arrays, and a solution back into the model."""

from __future__ import annotations

from array import array
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.repn import generate_standard_repn
from scipy import sparse

from .._algebra.arrays import scatter
from .._errors import InputError
from .._types import Array, Block
from .problem import Constraints, Objective, Point, Products

_UNDERSTOOD = (
    pyo.Block, pyo.Var, pyo.Constraint, pyo.Objective, pyo.Expression, pyo.Param, pyo.Suffix,
    pyo.Set, pyo.SetOf, pyo.RangeSet, pyo.BuildAction, pyo.BuildCheck,
)  # fmt: skip
_SUMS = (nodes.LinearExpression, nodes.SumExpression)


def untranslatable(name: str, reason: str) -> InputError:
    return InputError(
        f"The model's component {name} {reason}. Use continuous variables, and constraints and "
        "costs that are linear, convex quadratic or second-order cones."
    )


class _Terms:
    """Collects the terms of one row after another.

    The shapes that the market's own equations have are read directly, which is several times as
    fast as Pyomo's general walker. That one reads everything else.
    """

    def __init__(self, column: dict[int, int]) -> None:
        self.column = column
        self.columns, self.factors, self.ends = array("q"), array("d"), array("q", [0])
        self.products = array("q"), array("q"), array("q"), array("d")

    def add_row(self, expression: Any, owner: Any) -> float:
        """Add a row, and return its constant."""
        try:
            constant = self._add((expression,), 1.0)
        except KeyError:
            raise untranslatable(owner.name, "uses a variable outside the model") from None
        except NotImplementedError:
            raise untranslatable(owner.name, "is neither linear nor quadratic") from None
        self.ends.append(len(self.columns))
        return constant

    def _add(self, terms: Any, weight: float) -> float:
        column, add_column, add_factor = self.column, self.columns.append, self.factors.append
        constant = 0.0
        for term in terms:
            kind = term.__class__
            if kind is nodes.MonomialTermExpression:
                factor, variable = term.args
                add_column(column[id(variable)])
                add_factor(weight * (factor if factor.__class__ is float else pyo.value(factor)))
            elif kind is VarData:
                add_column(column[id(term)])
                add_factor(weight)
            elif kind in _SUMS:
                constant += self._add(term.args, weight)
            elif kind is float or kind is int:
                constant += weight * term
            elif kind is nodes.NegationExpression:
                constant += self._add(term.args, -weight)
            else:
                constant += self._add_product(term, weight)
        return constant

    def _add_product(self, term: Any, weight: float) -> float:
        if term.__class__ is nodes.PowExpression:
            base, exponent = term.args
            if base.__class__ is VarData and exponent.__class__ is int and exponent == 2:
                return self._add_pair(base, base, weight)
        elif term.__class__ is nodes.ProductExpression:
            left, right = term.args
            if left.__class__ is float:
                return self._add((right,), weight * left)
            if left.__class__ is nodes.MonomialTermExpression and right.__class__ is VarData:
                return self._add_pair(left.args[1], right, weight * pyo.value(left.args[0]))
            if left.__class__ is VarData and right.__class__ is VarData:
                return self._add_pair(left, right, weight)
        form = generate_standard_repn(term, quadratic=True)
        if form.nonlinear_expr is not None:
            raise NotImplementedError
        for factor, variable in zip(form.linear_coefs, form.linear_vars, strict=True):
            self.columns.append(self.column[id(variable)])
            self.factors.append(weight * factor)
        for factor, pair in zip(form.quadratic_coefs, form.quadratic_vars, strict=True):
            self._add_pair(pair[0], pair[1], weight * factor)
        return weight * form.constant

    def _add_pair(self, left: Any, right: Any, factor: float) -> float:
        rows, lefts, rights, factors = self.products
        rows.append(len(self.ends) - 1)
        lefts.append(self.column[id(left)])
        rights.append(self.column[id(right)])
        factors.append(factor)
        return 0.0

    def arrays(self) -> tuple[sparse.csr_array, Products]:
        parts = (np.array(self.factors), np.array(self.columns), np.array(self.ends))
        linear = sparse.csr_array(parts, shape=(len(self.ends) - 1, len(self.column)))
        linear.sum_duplicates()
        linear.eliminate_zeros()
        return linear, Products(*(np.array(part) for part in self.products))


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
        column = {id(variable): number for number, variable in enumerate(self.variables)}
        self.objective = self._read_objective(_Terms(column))
        self._read_rows(_Terms(column))

    def _list_variables(self) -> Array:
        typical = []
        for component in self.model.component_objects(pyo.Var):
            start = len(self.variables)
            self.variables.extend(component.values())
            self._places[id(component)] = slice(start, len(self.variables))
            typical.append(getattr(component, "typical", np.ones(len(component))))
            is_foreign = not hasattr(component, "typical")
            if is_foreign and not all(v.fixed or v.is_continuous() for v in component.values()):
                raise untranslatable(component.name, "is an integer variable")
        return np.concatenate(typical)

    def _read_objective(self, terms: _Terms) -> Objective:
        objectives = list(self.model.component_data_objects(pyo.Objective, active=True))
        if len(objectives) != 1 or objectives[0].sense != pyo.minimize:
            raise InputError("The model needs one minimised objective. Add costs to model.cost.")
        constant = terms.add_row(objectives[0].expr, objectives[0])
        linear, (_, left, right, factor) = terms.arrays()
        half = sparse.csr_array((factor, (left, right)), shape=(len(self.variables),) * 2)
        return Objective(linear.toarray()[0], half + half.T, constant)

    def _read_rows(self, terms: _Terms) -> None:
        lowers, uppers = array("d"), array("d")
        for component in self.model.component_objects(pyo.Constraint, active=True):
            start, active = len(self.rows), []
            for row in component.values():
                active.append(row.active)
                if active[-1]:
                    lower, body, upper = row.to_bounded_expression(True)
                    constant = terms.add_row(body, row)
                    lowers.append(-np.inf if lower is None else lower - constant)
                    uppers.append(np.inf if upper is None else upper - constant)
                    self.rows.append(row)
            self._places[id(component)] = np.where(active, start + np.cumsum(active) - 1, -1)
        self._rows = (*terms.arrays(), np.array(lowers), np.array(uppers))

    def constraints(self) -> Constraints:
        """Return the rows, with the variables' bounds and fixed values as they are now."""
        bounds = [(v.value, v.value) if v.fixed else v.bounds for v in self.variables]
        lower, upper = np.array(bounds, float).reshape(-1, 2).T
        x_lower = np.where(np.isnan(lower), -np.inf, lower)
        return Constraints(*self._rows, x_lower, np.where(np.isnan(upper), np.inf, upper))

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
        return Solution(self, point)


class Solution:
    """The multipliers of a solved model, whose variables hold their values."""

    def __init__(self, compiled: Compiled, point: Point) -> None:
        self.compiled, self.point = compiled, point
        self.cost = compiled.objective.value(point.x)
        self._multipliers = np.append(point.multipliers, 0.0)  # row -1 is switched off
        unbounded = np.full(len(point.x), np.inf)
        self._constraints = Constraints(*compiled._rows, -unbounded, unbounded)
        values = self._constraints.values(point.x)
        slack = np.minimum(values - self._constraints.lower, self._constraints.upper - values)
        self._slack = np.append(slack, np.inf)

    def multipliers(self, constraint: Any) -> Array:
        """Return the rise in cost per unit added to each member's left-hand side."""
        return self._multipliers[self.compiled.row_numbers(constraint)]

    def slack(self, constraint: Any) -> Array:
        return self._slack[self.compiled.row_numbers(constraint)]

    def pull(self, constraints: list[Any]) -> Array:
        """Return the gradient of these constraints, weighted by their multipliers, by column."""
        weights = np.zeros(len(self._multipliers))
        for constraint in constraints:
            rows = self.compiled.row_numbers(constraint)
            weights[rows] = self._multipliers[rows]
        return self._constraints.pull(self.point.x, weights[:-1])
