"""Several steps side by side, as unconnected copies of the grid in one net.

On a small grid runpp spends nearly all its time on overhead, which the copies then share.
"""

import copy

import numpy as np

from .._inputs.tables.cells import BUS_COLUMNS, SWITCHED_TABLES, element_tables
from .._types import Array, Net
from .ac_check import Replay
from .internals import Topology

_BUSES_AT_ONCE = 2000  # beyond this, pandapower's fusing of buses grows slow


def copies_for(net: Net, steps: int, most_buses: int = _BUSES_AT_ONCE) -> int:
    """Choose how many steps to solve at once."""
    # pandapower looks tap and step tables up by an id that the copies would share.
    if any("characteristic" in name for name, _ in element_tables(net)):
        return 1
    runs = -(-steps // max(most_buses // len(net.bus), 1))
    return -(-steps // runs)


def tile(net: Net, copies: int) -> Net:
    """Return a net in which row r of copy c has the index c x rows + r."""
    tiled = copy.copy(net)

    def renumbered(table: str, labels: Array) -> Array:
        offsets = len(net[table]) * np.arange(copies)[:, None]
        return (net[table].index.get_indexer(labels) + offsets).ravel()

    for name, rows in element_tables(net):
        if f"res_{name}" not in net:
            continue
        copied = rows.iloc[np.tile(np.arange(len(rows)), copies)].reset_index(drop=True)
        for column in rows.columns.intersection(BUS_COLUMNS):
            copied[column] = renumbered("bus", rows[column])
        if name == "switch":
            choices = [renumbered(table, rows["element"]) for table in SWITCHED_TABLES.values()]
            copied["element"] = np.select([copied["et"] == et for et in SWITCHED_TABLES], choices)
        tiled[name] = copied
    return tiled


def tiled_nodes(single: Topology, tiled: Topology, copies: int) -> Array:
    """Return the tiled net's node for each copy and each node of the single net."""
    nodes = np.zeros((copies, single.node_count), int)
    of_bus = single.node_of_bus.to_numpy()
    nodes[:, of_bus[of_bus >= 0]] = tiled.node_of_bus.to_numpy().reshape(copies, -1)[:, of_bus >= 0]
    # pandapower's inner nodes have no bus, but each ends a branch.
    for table, branches in single.branches_of.items():
        windings, is_live = 3 if table == "trafo3w" else 1, branches >= 0
        copied = tiled.branches_of[table].reshape(windings, copies, -1).swapaxes(0, 1)
        copied = copied.reshape(copies, -1)[:, is_live]
        nodes[:, single.from_node[branches[is_live]]] = tiled.from_node[copied]
        nodes[:, single.to_node[branches[is_live]]] = tiled.to_node[copied]
    return nodes


def tiled_values(single: Topology, values: Array, tiled: Topology) -> Array:
    """Turn values by copy and node of the single net into values by node of the tiled one."""
    by_node = np.ones((tiled.node_count, *values.shape[2:]), values.dtype)
    by_node[tiled_nodes(single, tiled, len(values))] = values
    return by_node


def store_results(net: Net, batch: Array, found: Replay) -> None:
    """Put each copy's rows of the result tables at its step."""
    for table, columns in found.tables.items():
        results, shape = net[f"res_{table}"], (len(found.voltages), len(found.index[table]))
        for column, values in zip(results, results.to_numpy(float).T, strict=True):
            if column not in columns:
                columns[column] = np.full(shape, np.nan)
            columns[column][batch] = values.reshape(len(batch), -1)
