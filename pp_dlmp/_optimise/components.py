"""Pyomo variables and constraints, with their cells as steps x elements arrays.

The components are ordinary Pyomo ones, indexed [element, step], or [element] if there is no time.
Making a Pyomo object for each cell and row would take as long as the solve. So a variable keeps its
state in arrays until its component is used, and a constraint until it is written out.
"""

import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyomo.core as pyo
from numpy.typing import ArrayLike
from pyomo.core.base.var import IndexedVar

from .._types import Array
from .curves import NO_CURVES, CurveTerms
from .expressions import NONE, Expression, Relation
from .limits import Limit

Labels: TypeAlias = pd.Index | Array
_OPERATORS = {"==": operator.eq, "<=": operator.le, ">=": operator.ge}


def numbered(where: Array, first: int = 0) -> Array:
    """Number the marked cells in a component's own order, element by element; others get NONE."""
    numbers = np.full(where.shape, NONE)
    numbers.T[where.T] = np.arange(first, first + np.count_nonzero(where))
    return numbers


def _keys(labels: Labels, where: Array) -> list[Any]:
    elements, *steps = np.nonzero(where.T)
    names = np.asarray(labels)[elements].tolist()
    return list(zip(names, steps[0].tolist(), strict=True)) if steps else names


class _LazyVar(IndexedVar):
    """A Pyomo variable that calls `on_first_use` when its index or its cells are first needed."""

    def __init__(self, on_first_use: Callable[[], None]) -> None:
        super().__init__(pyo.Any, dense=False)
        self.construct()
        self._on_first_use = on_first_use
        del self._data, self._index_set  # Pyomo reaches the cells and the index only through these

    def __getattr__(self, name: str) -> Any:
        if name in ("_data", "_index_set") and "_on_first_use" in self.__dict__:
            self.__dict__.pop("_on_first_use")()
        return self.__getattribute__(name)

    def construct_over(self, index: Any) -> None:
        self._data: dict[Any, Any] = {}
        self._index_set, self._dense, self._constructed = index, True, False
        self.construct()


class Variable(Expression):
    """It exists where `present` holds, and is zero elsewhere. Solvers scale it by `typical`.

    Once Pyomo's cells exist, anyone may change them, so they count instead of the arrays.
    """

    def __init__(
        self,
        labels: Labels,
        present: Array,
        first_column: int,
        typical: ArrayLike,
        lower: float = -np.inf,
        upper: float = np.inf,
    ) -> None:
        self.present, self.lower, self.upper = present, lower, upper
        self.typical = np.broadcast_to(typical, present.shape)
        self.columns, self.count = numbered(present, first_column), int(np.count_nonzero(present))
        expression = Expression.of_columns(self.columns)
        super().__init__(expression.constant, expression.terms)
        self.labels, self._values, self._fixed = labels, np.where(present, np.nan, 0.0), ~present
        self._pyomo_cells: Array | None = None
        self.component = _LazyVar(self._make_cells)

    @property
    def cells(self) -> Array:
        """Return Pyomo's variables, which are slow to make, and None where there is none."""
        self.component.index_set()
        assert self._pyomo_cells is not None
        return self._pyomo_cells

    def _make_cells(self) -> None:
        present, values, fixed = self.present, self._values, self._fixed
        is_full = present.ndim == 2 and present.all()
        members = np.asarray(self.labels).tolist() if is_full else _keys(self.labels, present)
        index = pyo.Set(initialize=members, dimen=1 if is_full else present.ndim)
        index = index * pyo.RangeSet(0, len(present) - 1) if is_full else index
        index.construct()
        self.component.construct_over(index)
        self._pyomo_cells = np.full(self.shape, None, object)
        self._pyomo_cells.T[present.T] = np.fromiter(self.component.values(), object, self.count)
        if self.lower > -np.inf:
            self.component.setlb(self.lower)
        if self.upper < np.inf:
            self.component.setub(self.upper)
        self._set_values(present & ~np.isnan(values), values)
        self._set_fixed(present & fixed, True)

    def by_column(self, values: Array) -> Array:
        """Return the entries of the cells that are present, in the order of their columns."""
        return values.T[self.present.T]

    def values(self) -> Array:
        """Return the solved or fixed values, and NaN where there is none yet."""
        return self._read("value", self._values)

    def is_fixed(self) -> Array:
        return self._read("fixed", self._fixed)

    def bounds(self) -> Array:
        """Return the lower and the upper bounds by column. Both are the value of a fixed cell."""
        if self._pyomo_cells is not None:
            return pyomo_bounds(self.by_column(self._pyomo_cells))
        fixed, values = self.by_column(self._fixed), self.by_column(self._values)
        return np.where(fixed, values, [[self.lower], [self.upper]])

    def fix(self, values: ArrayLike) -> None:
        """Fix the cells whose value is not NaN."""
        given = self.present & ~np.isnan(values)
        self._set_values(given, values)
        self._set_fixed(given, True)

    def unfix(self, where: Array) -> None:
        self._set_fixed(where & self.present, False)

    def start_at(self, values: Array) -> None:
        """Give a nonlinear solver its starting values."""
        self._set_values(~self.is_fixed(), values)

    def load(self, x: Array) -> None:
        """Take this variable's values from those of all the model's columns."""
        if self.count:
            self._set_values(self.present, x[self.columns])

    def _read(self, attribute: str, stored: Array) -> Array:
        found = stored.copy()
        if self._pyomo_cells is not None:
            listed = list(map(operator.attrgetter(attribute), self._pyomo_cells[self.present]))
            found[self.present] = np.array(listed, stored.dtype)
        return found

    def _set_values(self, where: Array, values: ArrayLike) -> None:
        np.copyto(self._values, values, where=where)
        if (cells := self._pyomo_cells) is not None:
            for cell, value in zip(cells[where], self._values[where].tolist(), strict=True):
                cell.set_value(value, skip_validation=True)

    def _set_fixed(self, where: Array, fixed: bool) -> None:
        self._fixed[where] = fixed
        if self._pyomo_cells is not None:
            for cell in self._pyomo_cells[where]:
                cell.fixed = fixed


def pyomo_bounds(cells: Iterable[Any]) -> Array:
    """Return the lower and the upper bounds of Pyomo's variables, or their fixed values."""
    listed = [(cell.value, cell.value) if cell.fixed else cell.bounds for cell in cells]
    bounds = np.array(listed, float).reshape(-1, 2).T
    return np.where(np.isnan(bounds), [[-np.inf], [np.inf]], bounds)


@dataclass(eq=False)
class Constraint:
    """A relation that has a row where `where` holds, and may stand for a `limit` in the net.

    A solution that misses it by more than `tolerance`, in its own unit, is refused. A limit has no
    row on `dormant` cells, whose variable is fixed; where it `meets` the opposite limit, the
    two fix the variable. The `curves` add to the relation's body, in the flat cells of their `row`.
    """

    relation: Relation
    labels: Labels
    where: Array
    limit: Limit | None = None
    tolerance: Array | float = np.inf
    dormant: Array | None = None
    meets: Array | bool = False
    curves: CurveTerms = NO_CURVES
    component: Any = field(default_factory=lambda: pyo.Constraint(pyo.Any))
    # The Pyomo rows by key, each with the expression that we gave it
    written: dict[Any, tuple[Any, Any]] = field(default_factory=dict)

    def rows(self) -> Expression:
        """Return the bodies of the rows that there are, in the component's own order."""
        return self.relation.body.moved(numbered(self.where), (int(self.where.sum()),))

    def keys(self) -> list[Any]:
        """Return Pyomo's indices of those rows."""
        return _keys(self.labels, self.where)

    def curves_in(self, rows: Array) -> CurveTerms:
        """Return the curves with the number that `rows` gives each cell, if it has one."""
        row = rows.flat[self.curves.row]
        return self.curves._replace(row=row).select(row != NONE)

    def write(self, cells: Array) -> None:
        """Give Pyomo the rows as they are now. `cells` has the model's variables by column."""
        rows, compare = self.rows(), _OPERATORS[self.relation.sense]
        bodies, curves = (
            pyomo_sums(rows - rows.constant, cells),
            self.curves_in(numbered(self.where)),
        )
        for row, column, knots, bends, width, origin in zip(*curves, strict=True):
            distances = (cells[column] - knot for knot in knots)
            hinges = ((d + pyo.sqrt(d**2 + width**2)) / 2 for d in distances)
            bodies[row] += sum(map(operator.mul, bends.tolist(), hinges)) - origin
        sides = bodies.tolist(), (-rows.constant).tolist()
        self.written = {}
        for key, left, right in zip(_keys(self.labels, self.where), *sides, strict=True):
            self.component[key] = compare(left, right)
            self.written[key] = self.component[key], self.component[key].expr

    def drop_edited_rows(self) -> bool:
        """Drop the rows that a hook has deleted, rewritten or switched off; say if any."""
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
    """Complementary flows, forward x backward = 0. The net flow is forward - weight x backward.

    If the flows fill a store, `balance` ties its `level` to them and to the level a step before.
    """

    forward: Variable
    backward: Variable
    where: Array
    weight: Array | float = 1.0
    level: Variable | None = None
    balance: Constraint | None = None
