"""The package's own tables in a net: flat, numbered and versioned, so every format saves them."""

import copy
import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array, Net
from .findings import Findings, input_error

BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
SWITCHED_TABLES = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
FORMAT_VERSION = 3  # the newest; a net has the oldest that holds all that it uses
_FORMAT_TABLE = "dlmp_format"
PROFILE_TABLE = "dlmp_profile"
FLEET_TABLE = "dlmp_fleet"
BID_TABLE = "dlmp_bid"
RESULT_TABLE = "res_dlmp_market"
# pandapower's select_subnet keeps bus columns but drops unknown tables. Buses name the tables
# that nothing else points to, so that such a loss shows.
NEEDS_COLUMN = "dlmp_needs"
KIND_COLUMN = "dlmp_kind"
POINTER_SUFFIX = "_dlmp_profile"
CURVE_COLUMNS = ("volt_var_curve", "volt_watt_curve", "power_factor_curve")
SITE_TABLE = "site"  # with no prefix, since its rows take profiles and results as elements do
RESERVE_TABLE = "operating_reserve"  # pandapower takes any table named res... for results
_SETTERS = {
    RESERVE_TABLE: "set_reserve",
    "dlmp_horizon": "set_horizon",
    "dlmp_carbon": "set_carbon_tiers",
    SITE_TABLE: "set_site",
}
# The user's power-flow options that would clip a dispatch, share it out, or not solve it in AC.
SET_ASIDE = ("enforce_p_lims", "enforce_q_lims", "distributed_slack", "run_control", "ac", "mode")
LOST_REMEDY = "select_subnet keeps it with keep_everything_else=True"


def check_format(net: Net) -> None:
    if not (hasattr(net, "keys") and "bus" in net):
        problem = f"is a {type(net).__name__}, not a pandapower net"
        raise input_error("net", "", [], problem, "Load or create a net first")
    for name in (_FORMAT_TABLE, RESULT_TABLE):
        version = max(net[name]["version"], default=0) if name in net else 0
        if version > FORMAT_VERSION:
            problem = f"is {version}, a newer format than this release's {FORMAT_VERSION}"
            raise input_error(name, "version", [], problem, "Upgrade pp_dlmp")


def read_table(net: Net, name: str) -> pd.DataFrame | None:
    check_format(net)
    table = net.get(name)
    return table if table is not None and len(table) else None


def need_format(net: Net, version: int) -> None:
    stored = net[_FORMAT_TABLE]["version"].tolist() if _FORMAT_TABLE in net else []
    if stored != (needed := [int(max([version, *stored]))]):
        net[_FORMAT_TABLE] = pd.DataFrame({"version": needed})


def write_table(net: Net, name: str, table: pd.DataFrame) -> None:
    check_format(net)
    need_format(net, 1)
    table.index = pd.RangeIndex(len(table))
    net[name] = table
    if name in _SETTERS:
        note_needed(net, name)


def note_needed(net: Net, name: str) -> None:
    net.bus[NEEDS_COLUMN] = " ".join(sorted({name, *_needed_tables(net)}))


def check_nothing_lost(net: Net, findings: Findings) -> None:
    for name in sorted(_needed_tables(net)):
        if read_table(net, name) is None and not (
            name in (SITE_TABLE, RESERVE_TABLE) and name in net
        ):
            remedy = f"Call {_SETTERS[name]} again; {LOST_REMEDY}"
            findings.add(name, "", [], "the net had this table, but it is lost", remedy)


def _needed_tables(net: Net) -> set[str]:
    cells = set(net.bus[NEEDS_COLUMN].tolist()) if NEEDS_COLUMN in net.bus else ()
    return set(" ".join(map(str, cells)).split()) & set(_SETTERS)


def texts(table: pd.DataFrame, column: str) -> pd.Series:
    """Return a text column with "" for each way in which a file format spells an empty cell."""
    return pd.Series(text_cells(table, column), index=table.index, dtype=object)


def text_cells(table: pd.DataFrame, column: str) -> Array:
    """Return what `texts` does as an array, which is far quicker to compare and to select from."""
    cells = table[column].tolist() if column in table else [""] * len(table)
    return np.array([cell if isinstance(cell, str) else "" for cell in cells], object)


def names_of(table: pd.DataFrame) -> pd.Series:
    """Return the rows' names as text, with "" for none."""
    names = table["name"] if "name" in table else pd.Series(None, table.index, object)
    return pd.Series(["" if pd.isna(name) else str(name) for name in names], table.index, object)


def called(name: str, table: str, index: Any) -> str:
    says_more = name.strip().lower() not in ("", str(index), f"{table} {index}")
    return f"{name} ({table} {index})" if says_more else f"{table} {index}"


def flags(table: pd.DataFrame, column: str, default: bool) -> Array:
    if column not in table:
        return np.full(len(table), default)
    cells = table[column].to_numpy()
    return np.where(pd.isna(cells), default, cells).astype(bool)


def numbers(table: pd.DataFrame, column: str) -> Array:
    """Return a column unchecked, with NaN for whatever is missing or no number."""
    if column not in table:
        return np.full(len(table), np.nan)
    cells = table[column]
    if isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "biuf":
        return cells.to_numpy(float, copy=True)
    return pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)


def has_profile(table: pd.DataFrame, column: str) -> Array:
    return text_cells(table, column + POINTER_SUFFIX) != ""


def set_cells(table: pd.DataFrame, index: Any, column: str, values: Any, dtype: Any) -> None:
    """Write some rows of a column, which is made or converted to `dtype` first."""
    if column not in table:
        table[column] = pd.Series(None, index=table.index, dtype=dtype)
    elif table[column].dtype != dtype:
        table[column] = table[column].astype(dtype)
    table.loc[index, column] = values


def content_name(prefix: str, content: bytes) -> str:
    """Name stored data by its content, so that names cannot clash when nets are merged."""
    return f"{prefix}_{hashlib.blake2b(content, digest_size=8).hexdigest()}"


def element_tables(net: Net) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield pandapower's input tables that have rows."""
    for name, table in net.items():
        is_input = isinstance(table, pd.DataFrame) and not name.startswith(("_", "res_", "dlmp_"))
        if is_input and len(table):
            yield name, table


def working_copy(net: Net) -> Net:
    """Copy a net's inputs quickly. Objects that are only ever read stay shared."""
    duplicate = dict.__new__(type(net))
    duplicate.__dict__.update(net.__dict__)
    for name, item in net.items():
        if name.startswith("res_dlmp_"):
            continue
        if isinstance(item, pd.DataFrame):
            duplicate[name] = item if name.startswith(("_empty", "dlmp_")) else item.copy()
        else:
            duplicate[name] = copy.copy(item)
    return duplicate


def release_dispatch(net: Net, *others: str) -> None:
    """Drop the power-flow options that are set aside, and others."""
    options, dropped = net.user_pf_options, (*SET_ASIDE, *others)
    net.user_pf_options = {key: options[key] for key in options if key not in dropped}
