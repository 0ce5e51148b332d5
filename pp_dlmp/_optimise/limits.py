"""Where a constraint comes from: its table, column and element.

That lets one piece of code list the binding limits, and one say which to relax, for all kinds.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array

VOLTAGE, BRANCH, EXCHANGE = "voltage", "branch", "grid exchange"
POWER, RAMP, ENERGY, CARBON = "power", "ramp", "energy", "carbon tier"
UNBALANCED, SITE, RESERVE, HOOK = "unbalance", "site", "reserve", "hook"
GRID_KINDS = (VOLTAGE, BRANCH, EXCHANGE, UNBALANCED, SITE, RESERVE)


@dataclass(frozen=True)
class Limit:
    """A column's `value`, which bounds a quantity at (`factor` x value) ** `power`.

    An infinite value is no limit. `typical` is the usual size of the bounded quantity. A limit
    without a `kind`, such as that a flow is not negative, is never reported or relaxed. Nor is
    one where `is_given` is False, since it only restates something else.
    """

    kind: str | None
    table: str
    column: str
    elements: pd.Index | Array
    value: Array
    upper: bool
    typical: Array | float = 1.0
    factor: Array | float = 1.0
    power: int = 1
    steps: Array | None = None  # if it holds at only some of the horizon's
    phase: str = ""
    is_given: Array | bool = True

    @property
    def bound(self) -> Array:
        return (self.factor * self.value) ** self.power

    def table_of(self, cells: Array, **columns: Array) -> pd.DataFrame:
        """List some of the limit's cells with their origin, and with further values of each."""
        numbers = np.arange(len(cells)) if self.steps is None else self.steps
        steps = numbers[:, None] if cells.ndim == 2 else -1
        facts: dict[str, Any] = {"element": self.elements, "step": steps, "limit": self.value}
        listed = {
            k: np.broadcast_to(v, cells.shape).T[cells.T] for k, v in (facts | columns).items()
        }
        return pd.DataFrame(
            {"kind": self.kind, "table": self.table, "column": self.column, "phase": self.phase}
            | listed
        )

    def per_unit_of_value(self) -> Array:
        """Return how far the bound moves with one more unit in the column."""
        return self.power * self.factor * (self.factor * self.value) ** (self.power - 1)

    def change_for(self, excess: Array) -> Array:
        """Return the change in the column that makes room for so much beyond the bound."""
        bound = self.bound + (excess if self.upper else -excess)
        return (
            np.sqrt(np.maximum(bound, 0)) if self.power == 2 else bound
        ) / self.factor - self.value
