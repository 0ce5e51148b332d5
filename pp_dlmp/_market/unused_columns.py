"""Warning of cells that look like market data, and that the market did not read."""

from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd

from .._inputs.grid.switch_control import MOVE_COST, PER_STEP, STATE
from .._inputs.grid.tap_changers import MOST_MOVES, POSITION
from .._inputs.inverters import curves
from .._inputs.tables.cells import (
    KIND_COLUMN,
    POINTER_SUFFIX,
    element_tables,
    flags,
    numbers,
    texts,
)
from .._inputs.tables.reader import Column, Reader
from .._inputs.tables.spelling import (
    did_you_mean,
    is_cost,
    is_linear_wear,
    likely_names,
    pandapowers_columns,
)
from .._participants import kinds
from .._participants.base import COMMON_COLUMNS
from .._types import Array

# The elements of a table that are in service and supplied.
Live = Callable[[str], pd.Index]
# True of a fixed element too. unused_descriptions.py warns where the market departs from them.
_DESCRIPTIVE = ("cos_phi", "max_s_mva", "efficiency_percent", "self-discharge_percent_per_day")
_NO_DATA = {"net", "kwargs", "index", "name", "type", "geo", "geodata", "coords", "zone"}
_DESCRIBED = ("load", "sgen", "gen", "storage", "ext_grid", "asymmetric_load", "asymmetric_sgen")
_COSTS = ("poly_cost", "pwl_cost")
_FLAGS = ("in_service", "controllable", "closed", "slack")
_REPLACEMENTS = {"ext_grid": "gen", "sgen": "gen", "gen": "sgen"}


def _declared(table: str | None = None) -> dict[str, Column]:
    table_kinds = [kind for kind in kinds() if table in (None, kind.table)]
    return {
        column.name: column for kind in table_kinds for column in (*kind.columns, *COMMON_COLUMNS)
    }


def market_columns(reader: Reader, table: str) -> set[str]:
    """Return the columns that the market may read in a table."""
    switches = ("controllable", KIND_COLUMN, "phases") if _declared(table) else ()
    return {
        *reader.asked_columns(table),
        *_declared(table),
        "in_service",
        *switches,
        *(curves.TEXTS if table in curves.TABLES else []),
        *(["max_unbalance_percent"] if table == "bus" else []),
        # These stay in the table when its control is taken back.
        *([MOVE_COST.name, PER_STEP.name] if table in STATE else []),
        *([MOVE_COST.name, MOST_MOVES.name] if table in POSITION else []),
    }


def likely_columns(reader: Reader, table: str, name: str) -> list[str]:
    """Return the table's columns, the market's before pandapower's, that a name may stand for."""
    theirs = pandapowers_columns(table) - _NO_DATA
    return likely_names(name, market_columns(reader, table)) or likely_names(name, theirs, True)


def note_unread_columns(reader: Reader, live: Live) -> None:
    ours = _declared()
    for table, rows in element_tables(reader.net):
        _note_text_for_flags(reader, table)
        if not (reader.asked_columns(table) or f"res_{table}" in reader.net or table in _COSTS):
            continue
        known = market_columns(reader, table)
        for column in rows.columns.difference(list(pandapowers_columns(table)), sort=False):
            name = str(column)
            if "dlmp_" in name or (name in _DESCRIPTIVE and table in _DESCRIBED):
                continue
            if name in ours:
                _note_idle_cells(reader, table, ours[name], live)
            elif name in curves.TEXTS and table not in curves.TABLES:
                filled = rows.index[texts(rows, name) != ""].intersection(live(table))
                remedy = "It is read for net.sgen and net.storage"
                reader.findings.note(table, name, filled, "has no effect on such a row", remedy)
            elif name not in known and (remedy := _remedy_for_unknown(reader, table, column)):
                filled = rows.index[rows[column].notna()].intersection(live(table))
                reader.findings.note(table, name, filled, "the market reads no such column", remedy)
    _note_columns_left_behind(reader, live)


def _remedy_for_unknown(reader: Reader, table: str, column: Hashable) -> str:
    """Return "" for a column that resembles none, and so is the user's own."""
    name = str(column)
    if pd.api.types.infer_dtype(reader.net[table][column]) == "string":  # most likely a label
        likely = likely_names(name, market_columns(reader, table))
        return did_you_mean(likely) if likely else ""
    if is_linear_wear(name):
        return "Give a store's wear as wear_per_mwh, or as a pwl_cost row if it rises with power"
    if is_cost(name) and table in ("sgen", "gen", "load", "storage"):
        return "Give the cost with pandapower's create_poly_cost"
    if likely := likely_columns(reader, table, name):
        return did_you_mean(likely)
    if likely := likely_names(name, _declared(), True):
        return f"It resembles {likely[0]}, which is read for {_readers_of(likely[0])}"
    return ""


def _readers_of(column: str) -> str:
    readers = [
        f"{kind.name} in net.{kind.table}"
        for kind in kinds()
        if column in {declared.name for declared in (*kind.columns, *COMMON_COLUMNS)}
    ]
    return " and ".join(readers) if len(readers) < 4 else "controllable rows"


def _note_text_for_flags(reader: Reader, table: str) -> None:
    rows = reader.net[table]
    for column in rows.columns.intersection(_FLAGS):
        if rows[column].dtype == object:
            words = texts(rows, column).str.strip().str.lower()
            problem = "is text, and any text counts as True, as in pandapower"
            doubtful = rows.index[~words.isin(["", "true", "yes", "1"])]
            reader.findings.note(table, column, doubtful, problem, "Give True or False, unquoted")


def is_simbench_storage(rows: pd.DataFrame) -> Array:
    has_profile = texts(rows, "profile").ne("").to_numpy()
    return has_profile & ~np.isnan(numbers(rows, "efficiency_percent"))


def _note_idle_cells(reader: Reader, table: str, column: Column, live: Live) -> None:
    rows = reader.net[table]
    cells = numbers(rows, column.name)
    filled = ~np.isnan(cells) & (cells != column.default)
    filled &= ~is_simbench_storage(rows)  # set_simbench_profiles fills these for fixed units too
    unread = reader.unread(table, column.name, rows.index[filled])
    is_whole_column = np.ptp(cells) == 0 and len(unread) < len(rows)  # and meant for the others
    if not len(unread) or is_whole_column:
        return
    remedy = f"It is read for {_readers_of(column.name)}"
    remedy += f". Check the row's controllable and {KIND_COLUMN}, or empty the cell"
    if not _declared(table):
        remedy = f"Rows of net.{table} are never dispatched. Use a load, sgen, gen or storage"
    problem = "has no effect on such a row"
    reader.findings.note(table, column.name, unread.intersection(live(table)), problem, remedy)


def _note_columns_left_behind(reader: Reader, live: Live) -> None:
    """The toolbox's replace functions take a row to another table, but leave its columns behind."""
    net = reader.net
    for old, new in _REPLACEMENTS.items():
        emptied = [
            name
            for name in net[old].columns.intersection(list(_declared(old)))
            if name not in pandapowers_columns(old)
            and name != "sell_price"
            and net[old][name].isna().all()
            and texts(net[old], name + POINTER_SUFFIX).eq("").all()
        ]
        if lost := " and ".join(name for name in emptied if name not in net[new]):
            problem = f"if it replaced a row of net.{old}, its {lost} stayed behind"
            remedy = f"Give it such data again, or drop the empty columns from net.{old}"
            heirs = net[new].index[flags(net[new], "controllable", True) | (old != "ext_grid")]
            reader.findings.note(new, "", heirs.intersection(live(new)), problem, remedy)
