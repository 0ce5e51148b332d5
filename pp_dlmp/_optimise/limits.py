"""Constraints that remember which table, column and element they come from.

That lets one piece of code list the binding limits, and one say which must give, for all kinds.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo

from .._types import Array, Block
from .components import add_at_least, add_at_most, add_variable, gather
from .expressions import Sums, Term

VOLTAGE, BRANCH, EXCHANGE = "voltage", "branch", "grid exchange"
POWER, RAMP, ENERGY, CARBON = "power", "ramp", "energy", "carbon tier"
GRID_KINDS = (VOLTAGE, BRANCH, EXCHANGE)
ALL_KINDS = (*GRID_KINDS, POWER, RAMP, ENERGY, CARBON)


@dataclass(frozen=True)
class Limit:
    """A column's `value`, which bounds a quantity at (`factor` x value) ** `power`.

    An infinite value is no limit. `typical` is the usual size of the bounded quantity. A limit
    without a `kind`, such as that a flow is not negative, is never reported and never gives.
    """

    kind: str | None
    table: str
    column: str
    elements: Any
    value: Array
    upper: bool
    typical: Any = 1.0
    factor: Any = 1.0
    power: int = 1

    @property
    def bound(self) -> Array:
        return (self.factor * self.value) ** self.power


def add_limit(
    block: Block,
    name: str,
    quantity: Array | Sums,
    limit: Limit,
    where: Any = True,
    labels: Any = None,
) -> None:
    """Bound `quantity`. Give `labels` where an element has several columns in it."""
    where = where & np.isfinite(limit.bound)
    if where.any():
        add = add_at_most if limit.upper else add_at_least
        labels = limit.elements if labels is None else labels
        add(block, name, labels, quantity, limit.bound, where).limit = limit


class _Dormant(NamedTuple):
    """A limit on cells that are fixed. `meets` marks those that its twin limit fixes."""

    name: str
    cells: Array
    limit: Limit
    labels: Any
    where: Array
    meets: Array


def add_bound(
    block: Block,
    name: str,
    cells: Array,
    limit: Limit,
    fixed: Any,
    *,
    meets: Any = False,
    where: Any = True,
    labels: Any = None,
) -> None:
    """Bound a variable's cells. The `fixed` ones need no row until something sets them free."""
    count = cells.shape[1]
    where = np.broadcast_to(where & np.isfinite(limit.bound), cells.shape)
    quantity = Sums(count, Term(np.arange(count), 1, cells))
    add_limit(block, name, quantity, limit, where & ~fixed, labels)
    if (asleep := where & fixed).any():
        dormant = _Dormant(name, cells, limit, labels, asleep, asleep & meets)
        block.dormant = [*getattr(block, "dormant", []), dormant]


def free_meeting_cells(model: Block, kinds: tuple[str, ...]) -> None:
    """Set free the cells that two equal limits of these kinds have fixed, so that they can give."""
    for block in model.block_data_objects():
        for _, cells, limit, _, _, meets in getattr(block, "dormant", []):
            bounds = np.broadcast_to(limit.bound, cells.shape)[meets]
            for cell, bound in zip(cells[meets], bounds, strict=True):
                if limit.kind in kinds and cell.value == bound:
                    cell.unfix()
    wake_limits(model)


def wake_limits(model: Block) -> list[tuple[Limit, Array]]:
    """Give the cells that were set free their limits. Return the elements that two still pin."""
    pinned = []
    for block in list(model.block_data_objects()):
        entries, block.dormant = getattr(block, "dormant", []), []
        for entry in entries:
            awake = np.zeros(entry.where.shape, bool)
            awake[entry.where] = [not cell.fixed for cell in entry.cells[entry.where]]
            name = f"{entry.name}_freed"
            add_limit(block, name, entry.cells, entry.limit, awake, entry.labels)
            rest = {"where": entry.where & ~awake, "meets": entry.meets & ~awake}
            block.dormant.append(entry._replace(name=name, **rest))
            elements = np.asarray(entry.limit.elements)[(awake & entry.meets).any(axis=0)]
            pinned.append((entry.limit, elements))
    return pinned


def limit_constraints(block: Block, kinds: tuple[str, ...] = ALL_KINDS) -> list[Any]:
    constraints = block.component_objects(pyo.Constraint, active=True)
    return [c for c in constraints if hasattr(c, "limit") and c.limit.kind in kinds]


def describe(constraint: Any) -> dict[str, Any]:
    """Return the origin of each of a limit's rows, as columns for a table."""
    limit, present = constraint.limit, constraint.present
    steps = np.arange(len(present))[:, None] if present.ndim == 2 else -1
    return {
        "kind": limit.kind,
        "table": limit.table,
        "column": limit.column,
        "element": gather(np.asarray(limit.elements), present),
        "step": gather(steps, present),
        "limit": gather(limit.value, present),
    }


def soften(constraint: Any) -> Any:
    """Let a limit give by a new variable, in shares of its typical size, and return that."""
    limit, present = constraint.limit, constraint.present
    block, name = constraint.parent_block(), f"{constraint.local_name}_give"
    give = add_variable(block, name, np.arange(len(constraint)), 1.0, lower=0.0)
    sizes = gather(limit.typical, present).tolist()
    for row, cell, size in zip(constraint.values(), give, sizes, strict=True):
        lower, body, upper = row.to_bounded_expression()
        row.set_value(body - size * cell <= upper if limit.upper else body + size * cell >= lower)
    return block.component(name)


def needed_give(constraint: Any, give: Array) -> Array:
    """Take off each softened row's slack. Beside one large give, the solver leaves noise in all."""
    rows, sizes = list(constraint.values()), gather(constraint.limit.typical, constraint.present)
    needed = give.copy()
    for place in np.flatnonzero(give > 1e-9):
        row = rows[place]
        needed[place] -= max(row.slack(), 0.0) / sizes[place] if row.active else give[place]
    return needed


def column_change(constraint: Any, give: Array) -> Array:
    """Convert the shares by which a softened limit gave into changes of its column's value."""
    limit, present = constraint.limit, constraint.present
    moved = give * gather(limit.typical, present) * (1 if limit.upper else -1)
    bound = gather(limit.bound, present) + moved
    root = np.sqrt(np.maximum(bound, 0)) if limit.power == 2 else bound
    return root / gather(limit.factor, present) - gather(limit.value, present)
