"""The graph of a grid with every controlled row closed, and its radial states."""

from collections.abc import Iterable
from itertools import product

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..._types import Array, Net
from ..internals import Topology
from ..limits import switch_ends


class Meshed:
    """A tie is a branch that a controlled row can open. A state marks the rows that are closed.

    Whatever the other branches join is one zone, and so are all sources. A state is radial if its
    closed ties are a spanning tree of the zones.
    """

    def __init__(self, net: Net, topology: Topology, rows: dict[str, pd.Index]) -> None:
        self.topology, found = topology, []
        if "switch" in rows:
            switches = net.switch.loc[rows["switch"]]
            branch, (at_from, at_to) = switch_ends(switches, topology)
            is_line, is_coupler = (switches["et"].to_numpy() == et for et in "lb")
            node = topology.node_of_bus[switches["bus"]].to_numpy()
            is_first = np.append(topology.from_node, -1)[branch] == node
            at_from, at_to = np.where(is_line, [is_first, ~is_first], [at_from, at_to]) | is_coupler
            found.append([branch, at_from, at_to])
        if "line" in rows:
            branch = topology.branches_of["line"][net.line.index.get_indexer(rows["line"])]
            found.append([branch, np.ones(len(branch)), np.ones(len(branch))])
        branch, *at_ends = np.hstack(found).astype(int)
        ends = np.array([topology.from_node, topology.to_node])
        # A branch that ends at an open switch of the user's supplies nothing, and is left alone.
        is_stub = np.bincount(ends.ravel(), minlength=topology.node_count) == 1
        is_stub[topology.node_of_bus[topology.node_of_bus >= 0]] = False
        self.branch_of_row = np.where(np.append(is_stub[ends].any(0), True)[branch], -1, branch)
        self.is_tie = self.branch_of_row >= 0  # by row
        self._at_ends = np.array(at_ends, bool) & self.is_tie
        self.ties = np.unique(self.branch_of_row[self.is_tie])
        self.rows_of = {tie: np.flatnonzero(self.branch_of_row == tie) for tie in self.ties}
        sources = topology.reference_nodes
        joined = np.hstack([np.delete(ends, self.ties, 1), [sources, np.roll(sources, 1)]])
        links = sparse.coo_array((np.ones(joined.shape[1]), tuple(joined)), (len(is_stub),) * 2)
        self._zone_count, zone = connected_components(links, directed=False)
        self._zones = zone[ends].T.tolist()

    def closed_ends(self, state: Array) -> Array:
        """Mark the from ends and the to ends of the branches that are connected."""
        is_closed = np.ones((2, len(self._zones)), bool)
        side, row = np.nonzero(self._at_ends & ~state)
        is_closed[side, self.branch_of_row[row]] = False
        return is_closed

    def conducts(self, state: Array) -> Array:
        return np.asarray(self.closed_ends(state).all(axis=0))

    def is_radial(self, conducts: Array) -> bool:
        closed = self.ties[conducts[self.ties]].tolist()
        return len(closed) == self._zone_count - 1 == len(self._spanning_tree(closed))

    def radial(self, state: Array, preference: Array | None = None) -> Array:
        """Keep the ties of the highest preference, by row. By default those are the closed ones."""
        conducts, rank = self.conducts(state), np.full(len(self._zones), np.inf)
        by_row = state if preference is None else preference
        np.minimum.at(rank, self.branch_of_row[self.is_tie], 1.0 * by_row[self.is_tie])
        tree = self._spanning_tree(self.ties[np.argsort(-rank[self.ties], kind="stable")].tolist())
        state = state | np.isin(self.branch_of_row, tree)
        for tie in np.setdiff1d(self.ties[conducts[self.ties]], tree):
            state[self.rows_of[tie][0]] = False
        return state

    def ways_to_open(self, state: Array, tie: int) -> list[Array]:
        """An open end leaves the branch charged from its other end, and two open ends do not."""
        rows, ways = self.rows_of[tie], []
        for cells in list(product((True, False), repeat=len(rows)))[1:]:
            if cells.count(False) <= 2:
                ways.append(state.copy())
                ways[-1][rows] = cells
        return ways

    def _spanning_tree(self, ties: Iterable[int]) -> list[int]:
        """Kruskal's algorithm: take each tie in turn, unless it closes a loop."""
        parent, tree = list(range(self._zone_count)), []
        for tie in ties:
            one, other = self._zones[tie]
            while one != parent[one]:
                parent[one], one = parent[parent[one]], parent[one]
            while other != parent[other]:
                parent[other], other = parent[parent[other]], parent[other]
            if one != other:
                parent[other] = one
                tree.append(tie)
        return tree
