"""The places with one price: each way to be connected at each bus, and the sources.

A leg carries a constant power, from a phase to earth or between two phases. A terminal shares its
power equally among some of its bus's six legs.
"""

import numpy as np
import pandas as pd
from scipy import sparse

from ..._inputs.net.grid_checks import in_service
from ..._inputs.net.phases import ASYMMETRIC, ON_PHASES, PHASES, is_delta, phases_of, shares_of
from ..._inputs.net.reader import Reader
from ..._types import Array
from ..internals import Topology

# Each leg's voltage from those of the phases: a, b, c, ab, bc, ca
LEGS = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, -1, 0], [0, 1, -1], [-1, 0, 1]])
Connection = tuple[bool, str]  # whether it is a delta, and its letters


class Terminals:
    """Terminal `way x count + node` is a node's connection number `way`. The sources' come last."""

    def __init__(self, reader: Reader, ends: Topology) -> None:
        self._count, self._roots = ends.node_count, ends.reference_nodes
        self._ways: list[Connection] = [(False, own) for own in (PHASES, *PHASES)]
        self.of_rows: dict[str, Array] = {}
        used = [np.zeros(0, int)]
        for table in (table for table in (*ON_PHASES, *ASYMMETRIC) if len(reader.net[table])):
            rows = reader.net[table]
            node, deltas = ends.node_of_bus.loc[rows["bus"]].to_numpy(), is_delta(rows)
            own = self.of_rows[table] = self._at(
                node, deltas, phases_of(rows, table, reader.findings)
            )
            reader.remember(table, "phases", rows.index, own[None])
            if table in ON_PHASES:
                used.append(own[in_service(rows)])
            for phase in PHASES if table in ASYMMETRIC else ():
                cells = (
                    reader.peek(table, c, rows.index) for c in (f"p_{phase}_mw", f"q_{phase}_mvar")
                )
                has_power = np.nan_to_num(list(cells)).any(axis=(0, 1)) & in_service(rows)
                used.append(self._at(node, deltas, np.full(len(rows), phase))[has_power])
        self.sources = len(self._ways) * self._count + np.arange(len(self._roots))
        self.count = len(self._ways) * self._count + len(self._roots)
        self.node = np.append(np.tile(np.arange(self._count), len(self._ways)), self._roots)
        source_of = pd.Series(self.sources, self._roots)
        nodes = ends.node_of_bus.loc[reader.net.ext_grid["bus"]]
        self.of_rows["ext_grid"] = source_of.reindex(nodes, fill_value=-1).to_numpy()

        deltas, letters = (np.array(own) for own in zip(*self._ways, strict=True))
        shares = shares_of(letters).T
        self.by_phase = np.vstack(
            [np.repeat(shares, self._count, 0), np.full((len(self._roots), 3), 1 / 3)]
        )
        on_legs = np.hstack([shares * ~deltas[:, None], shares * deltas[:, None]])
        each = [sparse.kron(sparse.eye_array(self._count), own[None]) for own in on_legs]
        # Terminals x legs, where leg 6 x node + k is the k-th of that node
        self.shares = sparse.vstack(
            [*each, sparse.csr_array((len(self._roots), 6 * self._count))], "csr"
        )
        self.shares.eliminate_zeros()
        in_use = np.concatenate(used)
        self.used_legs = np.unique(self.shares[in_use[in_use >= 0]].indices)

    def _at(self, node: Array, deltas: Array, letters: Array) -> Array:
        ways = list(zip(deltas.tolist(), letters.tolist(), strict=True))
        self._ways += [way for way in dict.fromkeys(ways) if way not in self._ways]
        numbers = np.array([self._ways.index(way) for way in ways], int)
        return np.where(node >= 0, numbers * self._count + node, -1)

    def on_one_phase(self, terminals: Array, phase: str) -> Array:
        """Return the terminals of one of the legs that these share their power among."""
        deltas = np.array([self._ways[way][0] for way in terminals // self._count], bool)
        return self._at(self.node[terminals], deltas, np.full(len(terminals), phase))
