"""Several steps side by side, as unconnected copies of the grid in one net.

On a small grid runpp spends nearly all its time on overhead, which the copies then share.
"""

import copy

import numpy as np

from .._inputs.net.tables import BUS_COLUMNS, SWITCHED_TABLES, element_tables
from .._types import Array, Net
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
        own = rows.iloc[np.tile(np.arange(len(rows)), copies)].reset_index(drop=True)
        for column in rows.columns.intersection(BUS_COLUMNS):
            own[column] = renumbered("bus", rows[column])
        if name == "switch":
            choices = [renumbered(table, rows["element"]) for table in SWITCHED_TABLES.values()]
            own["element"] = np.select([own["et"] == et for et in SWITCHED_TABLES], choices)
        tiled[name] = own
    return tiled


def tiled_nodes(single: Topology, tiled: Topology, copies: int) -> Array:
    """Return the tiled net's node for each copy and each node of the single net."""
    nodes = np.zeros((copies, single.node_count), int)
    of_bus = single.node_of_bus.to_numpy()
    nodes[:, of_bus[of_bus >= 0]] = tiled.node_of_bus.to_numpy().reshape(copies, -1)[:, of_bus >= 0]
    # pandapower's inner nodes have no bus, but each ends a branch.
    for table, own in single.branches_of.items():
        windings = 3 if table == "trafo3w" else 1
        theirs = tiled.branches_of[table].reshape(windings, copies, -1).swapaxes(0, 1)
        theirs = theirs.reshape(copies, -1)[:, own >= 0]
        nodes[:, single.from_node[own[own >= 0]]] = tiled.from_node[theirs]
        nodes[:, single.to_node[own[own >= 0]]] = tiled.to_node[theirs]
    return nodes
