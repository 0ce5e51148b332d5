"""Values that change from step to step.

Elements point to their profiles by name, so pandapower's toolbox may renumber or drop them.
"""

from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array, Net
from ..tables.cells import (
    LOST_REMEDY,
    POINTER_SUFFIX,
    PROFILE_TABLE,
    check_format,
    content_name,
    element_tables,
    flags,
    has_profile,
    numbers,
    read_table,
    set_cells,
    text_cells,
    write_table,
)
from ..tables.findings import Findings, counted, input_error
from ..tables.packing import pack, unpack
from ..tables.replacement import mark_elements
from .alignment import align
from .horizon import Horizon, read_horizon
from .metered_energy import as_power

# What a cell held when it got its profile, so that a later edit shows. NaN is "not known".
CELL_SUFFIX = "_dlmp_cell"
_EMPTY_CELL = 1e300
PLANNED = ("in_service", "closed")
# Steps x elements for each (table, column) that has any.
Profiles = dict[tuple[str, str], pd.DataFrame]


def set_profile(net: Net, table: str, column: str, values: pd.DataFrame | Array | None) -> None:
    """Give a column of a pandapower table a value at each step.

    The profile replaces the element's cell in the market. Elements that `values` does not name keep
    what they have.

    `controllable`, `slack` and columns that name a bus cannot have a profile, and an unknown column
    is an error. An array covers every row, and heat pumps and load aggregators are rows of
    `net.load` too, so use a DataFrame to give profiles to only some elements.

    Args:
        net: The pandapower net, which is changed in place.
        table: The name of an input table, such as "load".
        column: The name of the column, such as "p_mw".
        values: One row for each step and one column for each element index, in the unit of
            `column`. An array has a column for each row of the table, in the table's order. Rows
            with a DatetimeIndex are fitted to the horizon by time. Energy per step from
            `read_profiles` is converted if `column` is a power. None removes all profiles of the
            column, and `{index: None}` removes that of one element.

    Example:
        >>> set_profile(net, "load", "p_mw", pd.DataFrame({3: [0.05, 0.08]}))  # doctest: +SKIP
    """
    horizon = read_horizon(net)
    if not isinstance(net.get(table), pd.DataFrame) or table.startswith("res_"):
        raise input_error(table, "", [], "is no input table", "Name one such as load or sgen")
    if values is None:
        remove_profiles(net, table, column, net[table].index)
        return
    if isinstance(values, dict) and values and all(series is None for series in values.values()):
        remove_profiles(net, table, column, _elements(net, table, column, values))
        return
    elements, cells = fitted_profile(net, horizon, table, column, values)
    if len(elements):
        store_profiles(net, table, column, elements, cells)
        mark_elements(net, table, elements)


def fitted_profile(
    net: Net, horizon: Horizon, table: str, column: str, values: Any
) -> tuple[pd.Index, Array]:
    """Return the elements of what set_profile takes, and their values by step."""
    if isinstance(values, np.ndarray):
        if values.shape[1:] != (len(net[table]),):
            rows = counted(len(net[table]), "row")
            problem = f"the array has the shape {values.shape}, and net.{table} has {rows}"
            remedy = shape_remedy(values.shape, horizon.steps, len(net[table]))
            remedy += ". For only some elements, give a DataFrame headed by their indices"
            raise input_error(table, column, [], problem, remedy)
        values = pd.DataFrame(values, columns=net[table].index)
    if not isinstance(values, pd.DataFrame | dict):
        problem = f"the profile is a {type(values).__name__}"
        raise input_error(
            table, column, [], problem, "Give a DataFrame with one column for each element index"
        )
    frame = _as_numbers(as_power(values, table, column, horizon.step_hours), table, column)
    frame.columns = _elements(net, table, column, frame.columns)
    return frame.columns, align(frame, horizon, table, column) if frame.size else frame.to_numpy()


def shape_remedy(shape: tuple[int, ...], steps: int, count: int) -> str:
    """Say which shape a table of steps by elements needs."""
    is_transposed = len(shape) == 2 and shape[0] == count
    hint = ". If yours has a row for each element, transpose it with .T" * is_transposed
    return f"Give a table of steps by elements, with the shape {(steps, count)}{hint}"


def remove_profiles(net: Net, table: str, column: str, elements: pd.Index) -> None:
    _point(net, table, column, elements, None)
    mark_elements(net, table, elements)


def _elements(net: Net, table: str, column: str, headers: Any) -> pd.Index:
    # A CSV file's headers come back as text.
    elements = pd.Index([int(h) if str(h).isdecimal() else h for h in headers])
    findings, unknown = Findings(), ~elements.isin(net[table].index)
    remedy = f"Head each column with one index of net.{table}"
    findings.flag(table, column, elements, unknown, "profile for an unknown element", remedy)
    findings.flag(table, column, elements, elements.duplicated(), "two profiles", remedy)
    findings.raise_any()
    return elements


def prepare_values(net: Net, table: str, arguments: dict[str, Any]) -> dict[str, Array]:
    """Turn arguments, each None, a number or a value a step, into arrays. Changes nothing."""
    check_format(net)
    prepared = {}
    for column, value in arguments.items():
        if value is None or isinstance(value, int | float):
            prepared[column] = np.array(value, float)
            continue
        is_single = not pd.api.types.is_list_like(value)
        values = by_step([value] if is_single else value, read_horizon(net), table, column)
        if values.shape[1] != 1:
            remedy = "Give a number, or one value a step"
            raise input_error(table, column, [], f"has {values.shape[1]} columns", remedy)
        prepared[column] = values.reshape(() if is_single else -1)
    return prepared


def by_step(values: Any, horizon: Horizon, table: str, column: str) -> Array:
    """Return a series or a table as steps x columns, fitted to the horizon if it has times."""
    frame = _as_numbers(as_power(values, table, column, horizon.step_hours), table, column)
    return align(frame, horizon, table, column)


def write_values(net: Net, table: str, element: int, prepared: dict[str, Array]) -> None:
    """Write one element's values, as `prepare_values` returns them."""
    for column, values in prepared.items():
        write_column(net, table, column, [element], values[:, None] if values.ndim else values)


def write_column(net: Net, table: str, column: str, elements: Any, values: Array) -> None:
    """Write one number, one for each element, or steps x elements. Cells show the first step."""
    if values.ndim < 2:
        replace_values(net, table, column, elements, values if values.ndim else float(values))
        return
    values = np.broadcast_to(values, (len(values), len(elements)))
    replace_values(net, table, column, elements, values[0])
    store_profiles(net, table, column, elements, values)


def replace_values(net: Net, table: str, column: str, elements: Any, values: Any) -> None:
    """Give elements one value each for all steps, in place of any profile."""
    set_cells(net[table], elements, column, values, float)
    _point(net, table, column, elements, None)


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
    replaces = pointer in net[table] and (
        (has_profile(net[table], column) & net[table].index.isin(elements)).any()
    )
    if replaces or names is not None:
        set_cells(net[table], elements, pointer, names, object)
        accept_cells(net[table], column, elements)
    stored = read_table(net, PROFILE_TABLE)
    if replaces and stored is not None:
        used = {name for *_, names in _pointers(net) for name in names}
        write_table(net, PROFILE_TABLE, stored[stored["profile"].isin(used)].copy())


def accept_cells(rows: pd.DataFrame, column: str, elements: Any) -> None:
    """Take these elements' cells as they are now for the ones that their profiles overrule."""
    if column + POINTER_SUFFIX in rows:
        cells = _cells(rows, column)[rows.index.get_indexer(elements)]
        set_cells(rows, elements, column + CELL_SUFFIX, cells, float)


def _cells(rows: pd.DataFrame, column: str) -> Array:
    cells = numbers(rows, column)
    return np.where(np.isfinite(cells), cells, _EMPTY_CELL)


def _note_edits(net: Net, table: str, column: str, profiled: pd.Index, findings: Findings) -> None:
    rows = net[table]
    before = numbers(rows, column + CELL_SUFFIX)
    edited = np.abs(_cells(rows, column) - before) > 1e-12 + 1e-9 * np.abs(before)
    if not edited.any():
        return
    findings.note(
        table,
        column,
        rows.index[edited & rows.index.isin(profiled) & flags(rows, "in_service", True)],
        "the cell was edited, but its profile overrules it at every step",
        "Give set_profile the new values, or None to use the cell",
    )


def _pointers(net: Net) -> list[tuple[str, str, pd.Index, Array]]:
    """List each table and column with pointers, the elements that have one, and what they name."""
    found = []
    for table, rows in element_tables(net):
        for pointer in rows.columns.tolist():
            if str(pointer).endswith(POINTER_SUFFIX):
                column, names = pointer.removesuffix(POINTER_SUFFIX), text_cells(rows, pointer)
                found.append((table, column, rows.index[names != ""], names[names != ""]))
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
    profiles, values = {}, fitting.to_numpy()
    places = {name: place for place, name in enumerate(fitting.columns.tolist())}
    for table, column, elements, names in _pointers(net):
        counts = np.array([lengths.get(name, 0) for name in names])
        for count in set(counts) - {steps}:
            problem = f"the profile's length is {count}, but the horizon has {steps} steps"
            remedy = "Give one value a step, or call set_horizon"
            if count == 0:
                problem = f"the profile is lost from net.{PROFILE_TABLE}"
                remedy = f"Call set_profile again; {LOST_REMEDY}"
            findings.add(table, column, elements[counts == count], problem, remedy)
        if (fits := counts == steps).any():
            _note_edits(net, table, column, elements := elements[fits], findings)
            series = values[:, [places[name] for name in names[fits]]]
            profiles[table, column] = pd.DataFrame(series, columns=elements, copy=False)
    return profiles


def profiled_columns(net: Net) -> list[tuple[str, str, pd.Index]]:
    """List each table and column that has stored profiles, with the elements that have one."""
    return [
        (table, column, elements) for table, column, elements, _ in _pointers(net) if len(elements)
    ]


def drop_profiles(net: Net) -> None:
    for table, column, *_ in _pointers(net):
        markers = [column + POINTER_SUFFIX, column + CELL_SUFFIX]
        net[table] = net[table].drop(columns=markers, errors="ignore")
    net.pop(PROFILE_TABLE, None)


def whole_columns(net: Net, *layers: Profiles) -> dict[tuple[str, str], Array]:
    """Return steps x all rows for each column: the table's cells, overlaid by each layer."""
    columns: dict[tuple[str, str], Array] = {}
    for layer in layers:
        for (table, column), series in layer.items():
            rows = net[table]
            if (table, column) not in columns:
                columns[table, column] = np.tile(numbers(rows, column), (len(series), 1))
            columns[table, column][:, rows.index.get_indexer(series.columns)] = series.to_numpy()
    return columns


def write_step(net: Net, columns: dict[tuple[str, str], Array], step: int) -> None:
    for (table, column), values in columns.items():
        net[table][column] = values[step] != 0 if column in PLANNED else values[step]
