"""Adding many rows to a table at once, and reading the arguments that describe them."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array, Net
from ..series.horizon import TABLE as HORIZON_TABLE
from ..series.horizon import read_horizon
from ..series.profiles import by_step, prepare_values, shape_remedy
from .cells import read_table
from .findings import Findings, counted, input_error, listing


def add_rows(
    net: Net, table: str, create: Callable[..., Any], index: pd.Index, cells: dict[str, Any]
) -> None:
    """Add rows as a loop over pandapower's `create` would. An array has a cell for each row.

    The first row is copied, since pandapower's plural creators have other defaults.
    """
    varying = {name: cell for name, cell in cells.items() if getattr(cell, "ndim", 0)}
    create(net, index=index[0], **(cells | {name: cell[0] for name, cell in varying.items()}))
    if len(index) == 1:
        return
    rows = net[table]
    new = rows.loc[index[:1].repeat(len(index))].set_axis(index)
    for name, cell in varying.items():
        new[name] = pd.Series(cell, index)
        if name in rows and rows[name].dtype.kind in "biuf" and new[name].dtype.kind in "biuf":
            is_exact = rows[name].dtype.kind == "f" or (cell % 1 == 0).all()
            new[name] = new[name].astype(rows[name].dtype if is_exact else float)
    # concat warns where a column is empty on one side and the types differ.
    types = {name: object for name in varying if name in rows and new[name].dtype == object}
    net[table] = pd.concat([rows.astype(types), new.iloc[1:]]).rename_axis(rows.index.name)


def next_index(rows: pd.DataFrame, count: int) -> pd.Index:
    return pd.Index(np.arange(count) + (rows.index.max() + 1 if len(rows) else 0))


class NewRows:
    """The checked buses and indices of the elements that a plural creator is to add."""

    def __init__(self, net: Net, table: str, buses: Any, index: Any) -> None:
        self.net, self.table = net, table
        self.buses = self._integers("bus", buses, "Give a list of indices of net.bus")
        self.index = next_index(net[table], len(self.buses))
        findings, remedy = Findings(), "Give an unused index for each bus, or leave it out"
        if index is not None:
            self.index = self._integers("index", index, remedy)
            if len(self.index) != len(self.buses):
                raise input_error(table, "index", [], self._mismatch(len(self.index)), remedy)
        for wrong, problem in (
            (self.index.isin(net[table].index), "is taken"),
            (self.index.duplicated(), "is given twice"),
        ):
            findings.flag(table, "index", self.index, wrong, problem, remedy)
        if (unknown := ~self.buses.isin(net.bus.index)).any():
            problem = f"there is no bus {self.buses[unknown][0]}"
            findings.add(table, "bus", self.index[unknown], problem, "Give an index of net.bus")
        findings.raise_any()
        self._labels = [buses.index] if isinstance(buses, pd.Series) else []
        self._labels += [self.buses] if index is None else [self.index, self.buses]

    @classmethod
    def existing(cls, net: Net, table: str, index: pd.Index) -> "NewRows":
        """Read arguments in the same way for rows that the table already has."""
        rows = cls(net, table, net[table].loc[index, "bus"].to_numpy(), None)
        rows.index, rows._labels = index, [index]
        return rows

    def numbers(self, column: str, value: Any) -> Array:
        """Return one number, one for each element, or steps x elements (or x 1, for all)."""
        if not pd.api.types.is_list_like(value):
            return prepare_values(self.net, self.table, {column: value})[column]
        horizon, count = read_horizon(self.net), len(self.index)
        value = pd.Series(value) if isinstance(value, dict) else value
        shape = self._shape(column, value)
        is_timed = isinstance(value, pd.Series) and (
            isinstance(value.index, pd.DatetimeIndex) or value.index.name == "step"
        )
        if shape == (count,) and not is_timed:
            return self._as_numbers(column, self.cells(column, value))
        remedy = "Give one number, one for each element, or a table of steps by elements"
        if len(shape) == 1 and not is_timed and not shape[0] == horizon.steps > 1:
            raise input_error(self.table, column, self.index, self._mismatch(shape[0]), remedy)
        if len(shape) > 1 and shape[1:] not in ((1,), (count,)):
            problem = f"has the shape {shape}, for {counted(count, 'element')}"
            remedy = shape_remedy(shape, horizon.steps, count)
            raise input_error(self.table, column, self.index, problem, remedy)
        values = by_step(value, horizon, self.table, column)
        if len(values) != horizon.steps and read_table(self.net, HORIZON_TABLE) is not None:
            problem = f"has {counted(len(values), 'row')} for {counted(horizon.steps, 'step')}"
            raise input_error(self.table, column, self.index, problem, "Give one row for each step")
        order = self._order(value.columns) if isinstance(value, pd.DataFrame) else None
        return values if order is None else values[:, order]

    def cells(self, column: str, value: Any) -> Any:
        """Return a value that cannot vary by step: one for all, or an array."""
        if not pd.api.types.is_list_like(value):
            return value
        value = pd.Series(value) if isinstance(value, dict) else value
        shape, remedy = self._shape(column, value), "Give one value, or one for each element"
        if shape != (len(self.index),):
            problem = "cannot vary by step" if len(shape) > 1 else self._mismatch(shape[0])
            raise input_error(self.table, column, self.index, problem, remedy)
        order = self._order(value.index) if isinstance(value, pd.Series) else slice(None)
        if order is None:
            problem = f"the Series' labels {listing(value.index)} do not name the elements"
            remedy = f"Label it with the buses {listing(self.buses)}, or give a list in their order"
            raise input_error(self.table, column, self.index, problem, remedy)
        return pd.Series(list(value), dtype=object).infer_objects().to_numpy()[order]

    def checked_cells(self, column: str, value: Any) -> Any:
        """As `cells`, but they must suit the type of pandapower's own column."""
        cells = self.cells(column, value)
        every = np.broadcast_to(np.asarray(cells, object), len(self.index))
        if column in ("in_service", "controllable"):
            wrong = [pd.isna(cell) or cell not in (True, False) for cell in every]
            findings, remedy = Findings(), "Give True or False, unquoted"
            findings.flag(self.table, column, self.index, wrong, "is no truth value", remedy)
            findings.raise_any()
        elif column in ("p_mw", "q_mvar", "sn_mva", "scaling") or column.startswith("const_"):
            numbers = self._as_numbers(column, every)
            return numbers if np.ndim(cells) else numbers[0]
        return cells

    def _as_numbers(self, column: str, cells: Array) -> Array:
        numbers = pd.to_numeric(pd.Series(cells), errors="coerce").to_numpy(float, na_value=np.nan)
        wrong = (np.isnan(numbers) & pd.notna(cells)) | (cells.dtype.kind in "mM")
        if wrong.any():
            raise input_error(
                self.table, column, self.index[wrong], "is no number", "Give a number"
            )
        return numbers

    def _order(self, labels: pd.Index) -> Any:
        """Return the order in which labels name the elements, or None if they do not.

        pandas' default labels are mere positions.
        """
        is_counting = labels.equals(pd.RangeIndex(len(labels)))
        if (is_counting and isinstance(labels, pd.RangeIndex)) or labels.equals(self._labels[0]):
            return slice(None)
        # A CSV file's headers come back as text.
        labels = pd.Index([int(h) if str(h).isdecimal() else h for h in labels])
        for known in self._labels if labels.is_unique else ():
            if len(known) == len(labels) and set(known) == set(labels):
                return labels.get_indexer(known)
        return slice(None) if is_counting or labels.equals(self.buses) else None

    def _shape(self, column: str, value: Any) -> tuple[int, ...]:
        if isinstance(value, set | frozenset | Iterator):
            problem = f"is a {type(value).__name__}"
            raise input_error(self.table, column, [], problem, "Give a list")
        if hasattr(value, "shape"):
            return value.shape
        try:
            return np.shape(list(value))
        except ValueError:
            problem, remedy = "its parts differ in length", "Give a table of steps by elements"
            raise input_error(self.table, column, [], problem, remedy) from None

    def _integers(self, column: str, values: Any, remedy: str) -> pd.Index:
        if pd.api.types.is_list_like(values) and len(self._shape(column, values)) == 1:
            given = np.array(list(values))
            if given.dtype.kind in "iuf" and np.isfinite(given).all() and not (given % 1).any():
                return pd.Index(given.astype("int64"))
        raise input_error(self.table, column, [], "is no list of whole numbers", remedy)

    def _mismatch(self, length: int) -> str:
        return f"has {counted(length, 'value')} for {counted(len(self.buses), 'element')}"
