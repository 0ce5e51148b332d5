"""Reading checked steps x elements arrays out of a net's tables and profiles."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array, Net
from ..market.carbon_tiers import read_carbon_tiers
from ..series.controllers import controller_profiles
from ..series.horizon import Horizon, read_horizon
from ..series.profiles import Profiles, stored_profiles
from .cells import check_nothing_lost, flags, numbers
from .findings import Findings
from .replacement import check_nothing_replaced

# By table and column: every value that was handed out, steps x elements, and the column's default
Record = dict[tuple[str, str], list[tuple[pd.Index, Array, Any]]]


@dataclass(frozen=True)
class Column:
    """An input column, declared once for the checks and the reference manual.

    `default` stands in for an empty cell; without one the value is required. Any other value needs
    the net to have this `format`.
    """

    name: str
    unit: str = ""
    meaning: str = ""
    default: float | None = None
    at_least: float = -np.inf
    at_most: float = np.inf
    above: float = -np.inf
    format: int = 1


def compact(values: Any) -> Array:
    """Return one row of a steps x elements array that only repeats it, as a year's would be."""
    return values[:1] if np.ndim(values) == 2 and not values.strides[0] else np.asarray(values)


def select(condition: Any, chosen: Any, other: Any) -> Array:
    """Do as np.where does, without a copy for each step of what is the same at all of them."""
    arrays = condition, chosen, other
    shape = np.broadcast_shapes(*map(np.shape, arrays))
    return np.broadcast_to(np.where(*map(compact, arrays)), shape)


def all_profiles(net: Net, horizon: Horizon, findings: Findings) -> Profiles:
    """Return the controllers' time series, overruled by those given to set_profile."""
    profiles = controller_profiles(net, horizon, findings)
    for key, stored in stored_profiles(net, horizon.steps, findings).items():
        if key in profiles:
            others = profiles[key].drop(columns=stored.columns, errors="ignore")
            stored = pd.concat([others, stored], axis=1)
        profiles[key] = stored
    return profiles


class Reader:
    """Hands out a net's values, and notes what is wrong with them and what nobody asked for.

    With `is_actual` the values are what happened, so a target out of reach is no fault of theirs.
    """

    def __init__(self, net: Net, is_actual: bool = False) -> None:
        self.net, self.is_actual = net, is_actual
        self.findings = Findings()
        self.horizon = read_horizon(net)
        check_nothing_lost(net, self.findings)
        check_nothing_replaced(net, self.findings)
        self.carbon = read_carbon_tiers(net, self.findings)
        self.profiles = all_profiles(net, self.horizon, self.findings)
        self.plans: Profiles = {}  # of what is in service or closed, once they have been taken
        self.steps = np.arange(self.horizon.steps)
        self.record: Record = defaultdict(list)
        self._asked: dict[tuple[str, str], set[int]] = defaultdict(set)

    def series(self, table: str, column: Column, index: pd.Index) -> Array:
        """Return a read-only steps x elements array of the column, with its profiles applied."""
        values = self._cells(table, column, index)[None, :]
        profile = self.profiles.get((table, column.name))
        missing = np.isnan(values) & (column.default is None)
        self._asked[table, column.name].update(index.tolist())
        if profile is not None:
            found = profile.columns.get_indexer(index)
            values = np.where(found >= 0, profile.to_numpy()[:, found], values)
            missing = np.isnan(values) & ((found >= 0) | (column.default is None))
        # Once noted, a fault becomes NaN, which sets off no further checks.
        if (is_wrong := self._faults(table, column, index, values, missing)).any():
            values = np.where(is_wrong, np.nan, values)
        self.remember(table, column.name, index, values, column.default)
        return np.broadcast_to(values, (self.horizon.steps, len(index)))

    def flags(self, table: str, column: str, index: pd.Index, default: bool) -> Array:
        rows = self.net[table]
        values = flags(rows, column, default)[rows.index.get_indexer(index)]
        self.remember(table, column, index, values[None, :], default)
        return values

    def remember(
        self, table: str, column: str, index: pd.Index, values: Array, default: Any = None
    ) -> None:
        """Record values that bear on the result. Cells may be arrays or tables themselves."""
        self.record[table, column].append((index, values, default))

    def peek(self, table: str, column: str, index: pd.Index) -> Array:
        """Return a column as `series` does, but unchecked and without counting it as read."""
        rows = self.net[table]
        values = numbers(rows, column)[None, rows.index.get_indexer(index)]
        if (profile := self.profiles.get((table, column))) is not None:
            found = profile.columns.get_indexer(index)
            values = np.where(found >= 0, profile.to_numpy()[:, found], values)
        return np.broadcast_to(values, (self.horizon.steps, len(index)))

    def disregard(self, table: str, column: str, index: pd.Index) -> None:
        """Say that values which were read have no effect after all."""
        self._asked[table, column].difference_update(index)
        if not self._asked[table, column]:
            del self._asked[table, column]

    def asked_columns(self, table: str) -> set[str]:
        return {column for asked_table, column in self._asked if asked_table == table}

    def unread(self, table: str, column: str, index: pd.Index) -> pd.Index:
        """Return the elements among these whose value in the column nobody has asked for."""
        return index.difference(list(self._asked.get((table, column), ())))

    def unread_profiles(self) -> dict[tuple[str, str], pd.Index]:
        unread = {key: self.unread(*key, profile.columns) for key, profile in self.profiles.items()}
        return {key: elements for key, elements in unread.items() if len(elements)}

    def _cells(self, table: str, column: Column, index: pd.Index) -> Array:
        default = np.nan if column.default is None else column.default
        rows = self.net[table]
        if not len(index) or column.name not in rows:
            return np.full(len(index), default)
        cells = rows[column.name].to_numpy()[rows.index.get_indexer(index)]
        if cells.dtype == object:
            numbers = pd.to_numeric(pd.Series(cells), errors="coerce").to_numpy(float)
            text = np.isnan(numbers) & pd.notna(cells)
            self.findings.flag(table, column.name, index, text, "is no number", "Give a number")
            cells = numbers
        return np.where(np.isnan(cells), default, cells).astype(float)

    def _faults(
        self, table: str, column: Column, index: pd.Index, values: Array, missing: Array
    ) -> Array:
        infinite = np.isinf(values) & (values != column.default)
        too_low = (values <= column.above) & np.isfinite(column.above)
        lower, percent = "Lower it", values[(values > 2) & (values <= 100)]
        if column.name.endswith("_efficiency") and len(percent):
            lower = f"Give a share, such as {percent[0] / 100:g} for {percent[0]:g}%"
        rules = (
            (missing, "is missing (NaN)", "Give a number"),
            (infinite, "is infinite", "Give a finite number"),
            (values < column.at_least, f"is below {column.at_least:g}", "Raise it"),
            (values > column.at_most, f"is above {column.at_most:g}", lower),
            (too_low, f"is not above {column.above:g}", "Raise it"),
        )
        for wrong, problem, remedy in rules:
            self.findings.flag(table, column.name, index, wrong, problem, remedy)
        return np.any([wrong for wrong, _, _ in rules], axis=0)

    def check_order(
        self, table: str, index: pd.Index, data: dict[str, Array], low: str, high: str
    ) -> None:
        wrong = data[low] > data[high]
        self.findings.flag(
            table, low, index, wrong, f"is above {high}", f"Lower it or raise {high}"
        )
