"""The ways in which elements are connected to a bus. Each way at each bus is one terminal."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._inputs.grid.checks import in_service
from .._inputs.grid.phases import ASYMMETRIC, ON_PHASES, PHASES, is_delta, phases_of, shares_of
from .._inputs.tables.reader import Reader
from .._participants.fixed import FixedElements
from .._types import Array
from .sequences import LINE_TO_LINE, TO_SEQUENCES


class Connection(NamedTuple):
    """It shares its power equally among its legs, each from a phase to earth or between two.

    A source has no legs, and feeds the positive sequence.
    """

    letters: str
    is_delta: bool = False


class Connections:
    """Terminal `way x nodes + node` is connection number `way` at a node.

    A balanced grid has one way. Three phases begin with abc, a, b and c. The last is a source's.
    """

    def __init__(self, reader: Reader, phases: int) -> None:
        self.phases, self.ways = phases, [Connection(PHASES)]
        self.of_rows: dict[str, Array] = {}
        self._used: list[tuple[Array, Array]] = []  # buses and their ways
        if phases == 1:
            return
        self.ways += map(Connection, PHASES)
        for table in (table for table in (*ON_PHASES, *ASYMMETRIC) if len(reader.net[table])):
            rows = reader.net[table]
            letters, deltas = phases_of(rows, table, reader.findings), is_delta(rows)
            each = zip(letters.tolist(), deltas.tolist(), strict=True)
            self.of_rows[table] = ways = np.array([self._number(Connection(*way)) for way in each])
            self._used.append((rows["bus"].to_numpy()[in_service(rows)], ways[in_service(rows)]))
            if table in ASYMMETRIC:
                self._number_legs()
        self._number_legs()
        self.of_rows["ext_grid"] = np.full(len(reader.net.ext_grid), self._number(Connection("")))

    def _number_legs(self) -> None:
        for phase in PHASES if any(way.is_delta for way in self.ways) else ():
            self._number(Connection(phase, True))

    def _number(self, way: Connection) -> int:
        if way not in self.ways:
            self.ways.append(way)
        return self.ways.index(way)

    @property
    def shares(self) -> Array:
        """Return ways x legs, with a, b and c before ab, bc and ca."""
        letters, deltas = map(np.array, zip(*self.ways, strict=True))
        shares = shares_of(letters).T
        return np.hstack([shares * ~deltas[:, None], shares * deltas[:, None]])

    def on_worst_phase(self, by_terminal: Array) -> Array:
        """Return by node the balanced MVA that loads a phase as much as these load the worst."""
        if self.phases == 1:
            return by_terminal
        currents = 3 * self.shares @ np.vstack([np.eye(3), np.abs(LINE_TO_LINE)])
        by_way = np.minimum(by_terminal, 1e30).reshape(*by_terminal.shape[:-1], len(self.ways), -1)
        return (currents.T @ by_way).max(axis=-2)

    def sensed_vm_pu(self, voltages: Array) -> Array:
        """Turn the voltages of steps x nodes x phases into what each terminal sees.

        One on a single leg sees that leg's voltage, and any other the positive sequence.
        """
        if self.phases == 1:
            return np.abs(voltages.reshape(len(voltages), -1))
        is_leg = self.shares == 1
        rows = is_leg @ np.vstack([np.eye(3), LINE_TO_LINE]) + np.outer(
            ~is_leg.any(axis=1), TO_SEQUENCES[1]
        )
        return np.abs(voltages @ rows.T).swapaxes(1, 2).reshape(len(voltages), -1)

    def terminals(self, table: str, node: Array, count: int) -> Array:
        """Return the terminals of a table's rows, which are at these of `count` nodes."""
        return np.where(node >= 0, self.of_rows.get(table, 0) * count + node, -1)

    def used_legs(self, node_of_bus: pd.Series, count: int) -> Array:
        """Mark, nodes x legs, where an element is connected."""
        is_used = np.zeros((count + 1, 6), bool)  # the last row takes those without supply
        for buses, ways in self._used:
            np.logical_or.at(is_used, node_of_bus.loc[buses].to_numpy(), self.shares[ways] > 0)
        return is_used[:count]

    def by_phase(self, reader: Reader, fixed: FixedElements, count: int) -> list[FixedElements]:
        """Split the elements whose phases do not draw alike into one piece for each phase."""
        if self.phases == 1 or (fixed.table not in ASYMMETRIC and fixed.by_voltage is None):
            return [fixed]
        ways, node = np.divmod(fixed.node, count)
        deltas, pieces = [self.ways[way].is_delta for way in ways], []
        for place, phase in enumerate(PHASES):
            leg = np.array([self.ways.index(Connection(phase, delta)) for delta in deltas])
            piece = replace(fixed, node=leg * count + node)
            if fixed.by_voltage is None:
                powers = {name: fixed.powers[name] for name in (f"p_{phase}_mw", f"q_{phase}_mvar")}
                (p, q), sign = powers.values(), -1 if fixed.table.endswith("sgen") else 1
                power = sign * (p + 1j * q) * reader.peek(fixed.table, "scaling", fixed.index)
                pieces.append(replace(piece, withdrawal_mva=power, powers=powers))
            else:
                depends = np.asarray(fixed.by_voltage.any(axis=(0, 1)))
                pieces.append(piece.part(depends * self.shares[ways, place::3].sum(axis=1)))
        if fixed.by_voltage is not None:
            pieces.append(replace(fixed.part(1.0 * ~depends), by_voltage=None))
        return [piece for piece in pieces if len(piece.index)]
