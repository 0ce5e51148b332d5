"""Values that change from step to step.

Elements point to their profiles by name, so pandapower's toolbox may renumber or drop them.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._types import Array, Net
from .alignment import align
from .findings import Findings, input_error
from .horizon import read_horizon
from .packing import pack, unpack
from .tables import (
    LOST_REMEDY,
    PROFILE_TABLE,
    content_name,
    element_tables,
    read_table,
    set_cells,
    texts,
    write_table,
)

POINTER_SUFFIX = "_dlmp_profile"
# Steps x elements for each (table, column) that has any.
Profiles = dict[tuple[str, str], pd.DataFrame]


def set_profile(net: Net, table: str, column: str, values: pd.DataFrame | None) -> None:
    """Replace `net[table][column]` at each step, in that column's unit.

    `values` has a row a step and a column an element index. Other elements keep what they have.
    Rows with a DatetimeIndex are fitted to the horizon by time. None removes the column's profiles.
    """
    horizon = read_horizon(net)
    if not isinstance(net.get(table), pd.DataFrame) or table.startswith("res_"):
        raise input_error(table, "", [], "is no input table", "Name one such as load or sgen")
    if values is None:
        _point(net, table, column, net[table].index, None)
        return
    if not isinstance(values, pd.DataFrame | dict):
        problem = f"the profile is a {type(values).__name__}"
        raise input_error(table, column, [], problem, "Give a DataFrame, a column an element index")
    frame = _as_numbers(values, table, column)
    # A CSV file's headers come back as text.
    frame.columns = pd.Index([int(c) if str(c).isdecimal() else c for c in frame.columns])
    findings = Findings()
    unknown = ~frame.columns.isin(net[table].index)
    remedy = f"Head each column with one index of net.{table}"
    findings.flag(table, column, frame.columns, unknown, "profile for an unknown element", remedy)
    findings.flag(table, column, frame.columns, frame.columns.duplicated(), "two profiles", remedy)
    findings.raise_any()
    if len(frame.columns):
        store_profiles(net, table, column, frame.columns, align(frame, horizon, table, column))


def prepare_values(net: Net, table: str, arguments: dict[str, Any]) -> dict[str, Array]:
    """Turn arguments, each None, a number or a value a step, into arrays. Changes nothing."""
    horizon = read_horizon(net)
    prepared = {}
    for column, value in arguments.items():
        is_single = not pd.api.types.is_list_like(value)
        frame = _as_numbers([value] if is_single else value, table, column)
        if frame.shape[1] != 1:
            remedy = "Give a number, or one value a step"
            raise input_error(table, column, [], f"has {frame.shape[1]} columns", remedy)
        prepared[column] = align(frame, horizon, table, column)[:, 0]
        if is_single:
            prepared[column] = prepared[column].reshape(())
    return prepared


def write_values(net: Net, table: str, element: int, prepared: dict[str, Array]) -> None:
    """Write one element's values. The table's own cell shows a profile's first step."""
    for column, values in prepared.items():
        set_cells(net[table], element, column, values.flat[0], float)
        if values.ndim:
            store_profiles(net, table, column, [element], values[:, None])
        else:
            _point(net, table, column, [element], None)


def _as_numbers(values: Any, table: str, column: str) -> pd.DataFrame:
    try:
        frame = pd.DataFrame(values)
        if any(dtype.kind == "M" for dtype in frame.dtypes) or not len(frame):
            raise ValueError("it holds times, or nothing")
        return frame.astype(float)
    except (TypeError, ValueError) as error:
        problem = f"not all values are numbers, one a step ({error})"
        raise input_error(table, column, [], problem, "Give numbers only") from error


def store_profiles(net: Net, table: str, column: str, elements: Any, values: Array) -> None:
    names = pd.Index([content_name("profile", series.tobytes()) for series in values.T])
    stored = read_table(net, PROFILE_TABLE)
    new = ~names.duplicated() & ~names.isin([] if stored is None else stored["profile"])
    if new.any():
        rows = pack(pd.DataFrame({"profile": names[new]}), values[:, new])
        write_table(net, PROFILE_TABLE, rows if stored is None else pd.concat([stored, rows]))
    _point(net, table, column, elements, names)


def _point(net: Net, table: str, column: str, elements: Any, names: pd.Index | None) -> None:
    pointer = column + POINTER_SUFFIX
    replaces = texts(net[table], pointer).loc[elements].ne("").any()
    if replaces or names is not None:
        set_cells(net[table], elements, pointer, names, object)
    stored = read_table(net, PROFILE_TABLE)
    if replaces and stored is not None:
        used = {name for _, _, names in _pointers(net) for name in names}
        write_table(net, PROFILE_TABLE, stored[stored["profile"].isin(used)].copy())


def _pointers(net: Net) -> list[tuple[str, str, pd.Series]]:
    found = []
    for table, rows in element_tables(net):
        for pointer in rows.columns:
            if str(pointer).endswith(POINTER_SUFFIX):
                names = texts(rows, pointer)
                found.append((table, pointer.removesuffix(POINTER_SUFFIX), names[names != ""]))
    return found


def stored_profiles(net: Net, steps: int, findings: Findings) -> Profiles:
    """Return the profiles that elements point to; lost and ill-fitting ones become findings."""
    stored = read_table(net, PROFILE_TABLE)
    lengths: dict[str, int] = {}
    fitting = pd.DataFrame()
    if stored is not None:
        lengths = dict(zip(stored["profile"], stored["steps"], strict=True))
        fits = stored["steps"] == steps
        if fits.any():
            fitting = unpack(stored if fits.all() else stored[fits], "profile")
    profiles = {}
    for table, column, names in _pointers(net):
        counts = np.array([lengths.get(name, 0) for name in names])
        for count in set(counts) - {steps}:
            problem = f"the profile's length is {count}, but the horizon has {steps} steps"
            remedy = "Give one value a step, or call set_horizon"
            if count == 0:
                problem = f"the profile is lost from net.{PROFILE_TABLE}"
                remedy = f"Call set_profile again; {LOST_REMEDY}"
            findings.add(table, column, names.index[counts == count], problem, remedy)
        names = names[counts == steps]
        if len(names):
            profiles[table, column] = fitting[names.to_numpy()].set_axis(names.index, axis=1)
    return profiles


def drop_profiles(net: Net) -> None:
    for table, column, _ in _pointers(net):
        del net[table][column + POINTER_SUFFIX]
    net.pop(PROFILE_TABLE, None)


def whole_columns(net: Net, *layers: Profiles) -> dict[tuple[str, str], Array]:
    """Return steps x all rows for each column: the table's cells, overlaid by each layer."""
    columns: dict[tuple[str, str], Array] = {}
    for layer in layers:
        for (table, column), series in layer.items():
            rows = net[table]
            if (table, column) not in columns:
                cells = pd.to_numeric(rows.get(column, np.full(len(rows), np.nan)), errors="coerce")
                columns[table, column] = np.tile(np.asarray(cells, float), (len(series), 1))
            columns[table, column][:, rows.index.get_indexer(series.columns)] = series.to_numpy()
    return columns


def write_step(net: Net, columns: dict[tuple[str, str], Array], step: int) -> None:
    for (table, column), values in columns.items():
        net[table][column] = values[step]
