"""Pyomo variables and constraints, with their cells as steps x elements arrays.

The components are ordinary Pyomo ones, indexed [element, step], or [element] if there is no time.
Writing an expression for each row, only for the bridge to read it back, would take as long as the
solve. So a constraint keeps its rows as arrays until a hook or a named solver is to see them.
"""

import operator
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyomo.core as pyo
from numpy.typing import ArrayLike

from .._types import Array
from .expressions import NONE, Expression, Relation
from .limits import Limit

Labels: TypeAlias = pd.Index | Array
_OPERATORS = {"==": operator.eq, "<=": operator.le, ">=": operator.ge}


def numbered(where: Array, first: int = 0) -> Array:
    """Number the marked cells in a component's own order, element by element; others get NONE."""
    return np.where(where, first + np.cumsum(where.T).reshape(where.T.shape).T - 1, NONE)


def _keys(labels: Labels, where: Array) -> list[Any]:
    elements, *steps = np.nonzero(where.T)
    names = np.asarray(labels)[elements].tolist()
    return list(zip(names, steps[0].tolist(), strict=True)) if steps else names


class Variable(Expression):
    """It exists where `present` holds, and is zero elsewhere. Solvers scale it by `typical`."""

    def __init__(
        self, labels: Labels, present: Array, first_column: int, typical: ArrayLike, lower: float
    ) -> None:
        self.present, self.lower = present, lower
        self.typical = np.broadcast_to(typical, present.shape)
        self.columns = numbered(present, first_column)
        own = Expression.of_columns(self.columns)
        super().__init__(own.constant, own.terms)
        is_full = present.ndim == 2 and present.all()
        members = np.asarray(labels).tolist() if is_full else _keys(labels, present)
        index = pyo.Set(initialize=members, dimen=1 if is_full else present.ndim)
        index.construct()
        index = index * pyo.RangeSet(0, len(present) - 1) if is_full else index
        self.component = pyo.Var(index, bounds=(lower, None) if lower > -np.inf else None)
        self.component.construct()
        self.cells = np.full(present.shape, None, object)
        self.cells.T[present.T] = np.fromiter(self.component.values(), object, len(self.component))

    def values(self) -> Array:
        """Return the solved or fixed values."""
        values = np.zeros(self.shape)
        values[self.present] = np.array([cell.value for cell in self.cells[self.present]], float)
        return values

    def is_fixed(self) -> Array:
        fixed = ~self.present
        fixed[self.present] = [cell.fixed for cell in self.cells[self.present]]
        return fixed

    def fix(self, values: ArrayLike) -> None:
        """Fix the cells whose value is not NaN."""
        values = np.broadcast_to(values, self.shape)
        given = self.present & ~np.isnan(values)
        for cell, value in zip(self.cells[given], values[given].tolist(), strict=True):
            cell.fix(value, skip_validation=True)

    def unfix(self, where: Array) -> None:
        for cell in self.cells[where & self.present]:
            cell.unfix()

    def start_at(self, values: Array) -> None:
        """Give a nonlinear solver its starting values."""
        free = ~self.is_fixed()
        for cell, value in zip(self.cells[free], values[free].tolist(), strict=True):
            cell.set_value(value, skip_validation=True)


@dataclass(eq=False)
class Constraint:
    """A relation that has a row where `where` holds, and may stand for a `limit` in the net.

    A solution that misses it by more than `tolerance`, in its own unit, is refused. A limit has no
    row on `dormant` cells, whose variable is fixed; at those that it `meets`, its twin fixes it.
    """

    relation: Relation
    labels: Labels
    where: Array
    limit: Limit | None = None
    tolerance: Array | float = np.inf
    dormant: Array | None = None
    meets: Array | bool = False
    component: Any = field(default_factory=lambda: pyo.Constraint(pyo.Any))
    # The Pyomo rows by key, each with the expression that we gave it
    written: dict[Any, tuple[Any, Any]] = field(default_factory=dict)

    def rows(self) -> Expression:
        """Return the bodies of the rows that there are, in the component's own order."""
        return self.relation.body.moved(numbered(self.where), (int(self.where.sum()),))

    def write(self, cells: Array) -> None:
        """Give Pyomo the rows as they are now. `cells` has the model's variables by column."""
        rows, compare = self.rows(), _OPERATORS[self.relation.sense]
        sides = pyomo_sums(rows - rows.constant, cells).tolist(), (-rows.constant).tolist()
        self.written = {}
        for key, left, right in zip(_keys(self.labels, self.where), *sides, strict=True):
            self.component[key] = compare(left, right)
            self.written[key] = self.component[key], self.component[key].expr

    def give_up_edited_rows(self) -> bool:
        """Give up the rows that a hook has deleted, rewritten or switched off; say if any."""
        block = self.component.parent_block()
        is_live = block is not None and block.active
        kept = {
            key: (row, expr)
            for key, (row, expr) in self.written.items()
            if is_live
            and key in self.component
            and self.component[key] is row
            and row.active
            and row.expr is expr
        }
        edited, self.written, where = len(kept) < len(self.written), kept, self.where.copy()
        where.T[self.where.T] = [key in kept for key in _keys(self.labels, self.where)]
        self.where = where
        return edited


def pyomo_sums(expression: Expression, cells: Array) -> Array:
    """Return a flat array of Pyomo expressions."""
    row, left, right, factor = expression.terms
    terms, is_product = factor * cells[left], right != NONE
    terms[is_product] *= cells[right[is_product]]
    sums = expression.constant.ravel().astype(object)
    np.add.at(sums, row, terms)
    return sums


@dataclass(frozen=True, eq=False)
class Exclusive:
    """Two flows of which only one may be positive. Their effect is forward - weight x backward.

    If they fill a store, `balance` ties its `level` to them and to the level of the step before.
    """

    forward: Variable
    backward: Variable
    where: Array
    weight: Array | float = 1.0
    level: Variable | None = None
    balance: Constraint | None = None
