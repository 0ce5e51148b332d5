"""Where to draw each bus."""

import json
from typing import Any

import networkx as nx
import numpy as np
from pandapower.topology import create_nxgraph

from .._inputs.tables.cells import flags, texts
from .._types import Array, Net

_ENOUGH_GEODATA = 0.8  # of the buses
_ROOT = "upstream"


def source_buses(net: Net) -> list[int]:
    sources = (net.ext_grid, net.gen[flags(net.gen, "slack", False)])
    buses = (bus for rows in sources for bus in rows["bus"][flags(rows, "in_service", True)])
    return [bus for bus in buses if net.bus.at[bus, "in_service"]]


def bus_positions(net: Net, geodata: bool = True) -> tuple[dict[int, Array], nx.Graph, bool]:
    """Also return the graph of the closed branches, and whether the positions are geodata."""
    closed = create_nxgraph(net)
    built = create_nxgraph(net, respect_switches=False, include_out_of_service=True)
    on_map = map_positions(net, built) if geodata and not is_tangle(net, closed) else None
    return on_map or tree_positions(net, closed), closed, bool(on_map)


def map_positions(net: Net, graph: nx.Graph) -> dict[int, Array] | None:
    """Read the geodata, if most buses have some. The others stand on a neighbour."""
    points = {bus: _point(geo) for bus, geo in texts(net.bus, "geo").items()}
    known: dict[Any, Array] = {bus: xy for bus, xy in points.items() if np.isfinite(xy).all()}
    if len(known) < _ENOUGH_GEODATA * len(points) or len(set(map(tuple, known.values()))) < 2:
        return None
    paths = nx.multi_source_dijkstra_path(graph, {bus for bus in known if bus in graph})
    return points | {bus: known[path[0]] for bus, path in paths.items()}


def is_tangle(net: Net, closed: nx.Graph) -> bool:
    """Say whether a radial grid's geodata are a layout program's, which a tree shows better.

    Those lie round the origin, unlike places on earth, and are no round numbers, unlike a drawing.
    """
    points = np.array([_point(geo) for geo in texts(net.bus, "geo")])
    points = points[np.isfinite(points).all(axis=1)]
    if len(points) < 2 or not nx.is_forest(nx.Graph(closed)):
        return False
    is_on_earth = np.abs(points).max() > 3 * np.ptp(points, axis=0).max()
    return not is_on_earth and not np.allclose(points, points.round(2), rtol=0)


def _point(geo: str) -> Array:
    try:
        return np.array(json.loads(geo)["coordinates"][:2], float).reshape(2)
    except (ValueError, TypeError, KeyError):
        return np.full(2, np.nan)


def tree_positions(net: Net, graph: nx.Graph) -> dict[int, Array]:
    """Run each feeder to the right from its source, with a new row for every side branch."""
    joined = nx.Graph(graph)
    joined.add_nodes_from(net.bus.index)
    joined.add_edges_from((_ROOT, bus) for bus in source_buses(net))
    islands = [part for part in nx.connected_components(joined) if _ROOT not in part]
    joined.add_edges_from((_ROOT, min(island)) for island in islands)
    positions: dict[Any, Array] = {_ROOT: np.zeros(2)}
    row, last = 0, _ROOT
    reach: dict[Any, int] = {}
    tree = nx.bfs_tree(joined, _ROOT)
    for bus in reversed(list(tree)):
        reach[bus] = 1 + max((reach[child] for child in tree[bus]), default=0)
    longest_first = nx.DiGraph(sorted(tree.edges, key=lambda ends: -reach[ends[1]]))
    for parent, bus in nx.dfs_edges(longest_first, _ROOT):
        row -= parent != last
        positions[bus], last = np.array([positions[parent][0] + 1, row]), bus
    return positions
