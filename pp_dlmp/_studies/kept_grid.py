"""What a study's part keeps of its net: enough to draw the grid, its limits and its customers."""

import json
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from .._inputs.grid.switch_control import STATE, controlled_rows
from .._inputs.market.sites import has_sites
from .._inputs.tables.cells import SITE_TABLE, has_profile, numbers
from .._results.stored import as_switched, get_series
from .._types import Array, Net

GRID = "grid"
CUSTOMER_TABLES = (
    "load", "sgen", "gen", "storage", "asymmetric_load", "asymmetric_sgen", "motor",
)  # fmt: skip
_BRANCH_TABLES = "line", "trafo", "trafo3w", "impedance", "switch"
_BUSES = ["bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus"]
_COLUMNS = ["name", "in_service", "geo", "vn_kv", "length_km", "element", "et", "closed", "slack"]
_LIMITS = [("bus", "min_vm_pu"), ("bus", "max_vm_pu"), ("bus", "max_unbalance_percent")]
_LIMITS += [(table, "max_loading_percent") for table in ("line", "trafo", "trafo3w")]
_LOW_VOLTAGE_KV = 1.0
_MOST_LOAD_MW = 50.0  # converted transmission cases, such as case14, have made-up low voltages


def is_low_voltage(net: Net) -> bool:
    """Say whether at least half of the buses are at low voltage, where people count in kW."""
    is_low = net.bus["vn_kv"] <= _LOW_VOLTAGE_KV
    return bool(is_low.mean() >= 0.5 and not net.load["p_mw"].sum() > _MOST_LOAD_MW)


def input_key(table: str, column: str) -> str:
    return f"input_{table}_{column}"


def grid_arrays(net: Net, steps: int) -> dict[str, Array]:
    """Return the tables as JSON, and the limits and switching states of the first `steps`."""
    switched, tables = as_switched(net, 0), {}
    for table in (
        "bus",
        "ext_grid",
        *_BRANCH_TABLES,
        *CUSTOMER_TABLES,
        *[SITE_TABLE] * has_sites(net),
    ):
        if len(rows := switched[table]):
            rows = rows.filter([*_BUSES, *_COLUMNS, SITE_TABLE, *["p_mw"] * (table == "load")])
            tables[table] = rows.astype(object).where(rows.notna(), None).to_dict("split")
    arrays = {GRID: np.frombuffer(json.dumps(tables, default=str).encode(), np.uint8)}
    states = [(table, STATE.get(table, "in_service")) for table in _BRANCH_TABLES]
    controlled = controlled_rows(net)
    for table, column in (*_LIMITS, *states):
        if table in tables and column in net[table]:
            if (table, column) in states and table in controlled:
                values = _by_step(net, f"res_{table}", column, steps)
            elif has_profile(net[table], column).any():
                values = _by_step(net, table, column, steps)
            else:
                values = np.tile(numbers(net[table], column), (steps, 1))
            arrays[input_key(table, column)] = values
            arrays[input_key(table, "index")] = net[table].index.to_numpy(int)
    return arrays


def _by_step(net: Net, table: str, column: str, steps: int) -> Array:
    values = get_series(net, table, column).reindex(columns=net[table.removeprefix("res_")].index)
    return values.iloc[:steps].to_numpy(float, na_value=np.nan)


def grid_tables(array: Array) -> dict[str, pd.DataFrame]:
    tables: dict[str, Any] = json.loads(array.tobytes())
    return {table: pd.DataFrame(**split) for table, split in tables.items()}


def topology_of(tables: dict[str, pd.DataFrame]) -> list[Any]:
    """Return what two parts must share to be drawn on one map."""
    shared = (tables[table] for table in ("bus", *_BRANCH_TABLES) if table in tables)
    return [rows.filter(_BUSES).reset_index().to_numpy().tolist() for rows in shared]


def net_of(tables: dict[str, pd.DataFrame]) -> Net:
    """Return a net that can be drawn, but not solved."""
    net = pp.create_empty_network()
    for table, rows in tables.items():
        net[table] = rows.reindex(columns=rows.columns.union(net.get(table, rows).columns))
    return net
