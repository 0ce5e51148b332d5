"""Variables and constraints from steps x elements arrays.

The components are ordinary Pyomo ones, indexed [element, step]. Labels that are one-dimensional
arrays throughout give components without time, indexed [element].
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo

from .._types import Array, Block
from .expressions import Sums


class Unwritten(NamedTuple):
    """The rows of a constraint on `Sums`, before they are Pyomo expressions."""

    labels: Any
    relation: Callable[[Any, Any], Any]
    sums: Sums
    right: Array


def add_variable(
    block: Block,
    name: str,
    labels: Any,
    typical: Any,
    *,
    steps: int | None = None,
    where: Any = True,
    fixed: Any = np.nan,
    lower: float | None = None,
) -> Array:
    """Add a variable where `where` holds and return its cells, which are 0.0 elsewhere.

    `typical` is its usual size, by which the solvers scale it. It is fixed where `fixed` is not
    NaN. Without `steps` it has no time.
    """
    shape = (len(labels),) if steps is None else (steps, len(labels))
    present = np.broadcast_to(where, shape)
    if steps is not None and present.all():
        index = _set(np.asarray(labels).tolist(), 1) * pyo.RangeSet(0, steps - 1)
    else:
        index = _set(_keys(labels, present), len(shape))
    variable = pyo.Var(index, bounds=None if lower is None else (lower, None))
    block.add_component(name, variable)
    cells = np.full(shape, 0.0, dtype=object)
    cells.T[present.T] = np.fromiter(variable.values(), object, len(variable))
    variable.cells, variable.present = cells, present
    variable.floor = -np.inf if lower is None else lower
    variable.typical = gather(typical, present)
    is_fixed = present & ~np.isnan(fixed)
    for cell, value in zip(gather(cells, is_fixed), gather(fixed, is_fixed).tolist(), strict=True):
        cell.fix(value, skip_validation=True)
    return cells


def add_equality(
    block: Block, name: str, labels: Any, left: Array | Sums, right: Any, where: Any = True
) -> Any:
    return _add_constraint(block, name, labels, operator.eq, left, right, where)


def add_at_most(
    block: Block, name: str, labels: Any, left: Array | Sums, right: Any, where: Any = True
) -> Any:
    return _add_constraint(block, name, labels, operator.le, left, right, where)


def add_at_least(
    block: Block, name: str, labels: Any, left: Array | Sums, right: Any, where: Any = True
) -> Any:
    return _add_constraint(block, name, labels, operator.ge, left, right, where)


def _add_constraint(
    block: Block,
    name: str,
    labels: Any,
    relation: Callable[[Any, Any], Any],
    left: Array | Sums,
    right: Any,
    where: Any,
) -> Any:
    present = np.broadcast_to(where, left.shape)
    constraint = pyo.Constraint(pyo.Any)
    block.add_component(name, constraint)
    constraint.present = present
    constraint.unwritten = None
    if isinstance(left, Sums):
        constraint.unwritten = Unwritten(labels, relation, left, gather(right, present))
    else:
        _write_rows(constraint, labels, relation, gather(left, present), gather(right, present))
    return constraint


def _write_rows(constraint: Any, labels: Any, relation: Any, left: Array, right: Array) -> None:
    rows = map(relation, left.tolist(), right.tolist())
    for key, row in zip(_keys(labels, constraint.present), rows, strict=True):
        constraint[key] = row


def write_out(model: Block) -> None:
    """Give every constraint its rows, for a hook or for one of Pyomo's own solver interfaces."""
    for constraint in model.component_objects(pyo.Constraint):
        if getattr(constraint, "unwritten", None) is not None:
            (labels, relation, sums, right), constraint.unwritten = constraint.unwritten, None
            _write_rows(constraint, labels, relation, sums.expressions(constraint.present), right)


def _set(members: list[Any], dimensions: int) -> Any:
    index = pyo.Set(initialize=members, dimen=dimensions)
    index.construct()
    return index


def _keys(labels: Any, present: Array) -> list[Any]:
    elements, *steps = np.nonzero(present.T)
    names = np.asarray(labels)[elements].tolist()
    return list(zip(names, steps[0].tolist(), strict=True)) if steps else names


def gather(values: Any, present: Array) -> Array:
    """List the values in a component's own order: element by element."""
    return np.broadcast_to(values, present.shape).T[present.T]


def scatter(values: Array, present: Array) -> Array:
    """Undo `gather`, with zeros where the component has no member."""
    cells = np.zeros(present.shape)
    cells.T[present.T] = values
    return cells


def times(factor: Any, cells: Array) -> Array:
    """Multiply, making no Pyomo term where the factor is 0 or 1."""
    factor = np.broadcast_to(factor, cells.shape)
    product = np.where(factor == 1, cells, 0.0)
    general = (factor != 0) & (factor != 1)
    product[general] = factor[general] * cells[general]
    return product


def squares(factor: Any, cells: Array) -> Array:
    """Return factor x cells squared, making no Pyomo term where the factor is 0."""
    return times(factor, np.where(np.equal(factor, 0), 0.0, cells) ** 2)


def add_at(totals: Array, positions: Array, cells: Array) -> None:
    """Add each column of `cells` to the column of `totals` at its position."""
    np.add.at(totals.T, positions, cells.T)


def total(cells: Array) -> Any:
    return pyo.quicksum(cells.flat)


def evaluate(cells: Array) -> Array:
    """Return the solved value of each variable or expression."""
    numbers = (cell if cell.__class__ is float else pyo.value(cell) for cell in cells.flat)
    return np.fromiter(numbers, float, cells.size).reshape(cells.shape)


def solved(variable: Any) -> Array:
    """Return the solved values of a component made by `add_variable`."""
    return scatter(np.array([cell.value for cell in variable.values()], float), variable.present)


def start_at(variable: Any, values: Any) -> None:
    """Give a nonlinear solver its starting values."""
    for cell, value in zip(
        variable.values(), gather(values, variable.present).tolist(), strict=True
    ):
        if not cell.fixed:
            cell.set_value(value, skip_validation=True)
