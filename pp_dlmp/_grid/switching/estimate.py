"""What a switching state would cost with a given dispatch, by a quick balanced power flow."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..._optimise.limits import BRANCH
from ..._types import Array
from ..network import Network
from .meshed import Meshed

_MOST_ITERATIONS, _ACCURACY_PU = 40, 1e-7
_VOLTAGE_BAND_PU = 0.05  # the drop that a typical feeder's whole load causes
_COLLAPSE = 1e3  # the excess of a state with no power flow, as a multiple of the grid's power
_FLOOR = 1e-9  # keeps a division by a current or a power finite


class Demand(NamedTuple):
    """Arrays are cases x steps x nodes. A case is a phase, or a call of reserve."""

    taken_mva: Array
    weight: Array  # of each case in the cost
    price: Array  # steps x nodes, for a MW over a step
    vm_pu: Array  # steps x nodes, of which the sources' count
    source_range: Array  # the least and the most that the sources deliver, each steps x nodes
    penalty: Array  # by step, for a MW by which limits break


class Flow(NamedTuple):
    """Arrays are nodes or branches x columns, with a column for each case and step."""

    cost: Array  # by step
    conducts: Array
    factors: Any = None  # of the admittance matrix, or None if there is no power flow
    voltages: Any = None
    strained_nodes: Any = None
    strained_branches: Any = None


@dataclass
class Estimator:
    """Values the states of a meshed grid at some of its steps, which have the same admittances.

        cost = Σ_sources price P + penalty ‖MW by which limits break‖

    The power flow iterates V = Y⁻¹ (I_sources - conj(S / V)) on one factorisation.
    """

    meshed: Meshed
    network: Network
    demand: Demand
    steps: Array  # rows of the network and the demand

    def __post_init__(self) -> None:
        ends, steps, demand = self.meshed.topology, self.steps, self.demand
        self._from, self._to, self._sources = ends.from_node, ends.to_node, ends.reference_nodes
        lines, count = self.network.admittances.at(steps[0]), ends.node_count
        self._series, self._ratio = 1 / lines.impedance, lines.ratio
        self._resistance, self._shunt = lines.impedance.real, lines.node_shunt
        y, ratio = self._series, lines.ratio
        self._two_ports = np.array(
            [
                (y + lines.from_shunt) / abs(ratio) ** 2,
                -y / ratio.conj(),
                -y / ratio,
                y + lines.to_shunt,
            ]
        )
        nodes = np.arange(count)
        rows = np.concatenate([self._from, self._from, self._to, self._to, nodes])
        columns = np.concatenate([self._from, self._to, self._from, self._to, nodes])
        cells, self._cell = np.unique(columns * count + rows, return_inverse=True)
        self._matrix = sparse.csc_array(
            (np.ones(len(cells), complex), (cells % count, cells // count))
        )
        # A source's row of the matrix says only that its voltage is given.
        self._in_source_row = np.isin(cells % count, self._sources)
        self._is_diagonal = (cells % count == cells // count)[self._in_source_row]
        self._source_rows = np.zeros((len(self._sources), count), complex)
        at = cells[self._in_source_row]
        self._source_cells = np.searchsorted(self._sources, at % count), at // count

        def by_column(values: Array) -> Array:
            return np.tile(values[steps].T, len(demand.weight))

        self._taken = np.ascontiguousarray(demand.taken_mva[:, steps].reshape(-1, count).T)
        held = demand.vm_pu * np.exp(1j * self.network.root_angle)
        self._held = by_column(held)[self._sources]
        self._price = by_column(demand.price)[self._sources] * demand.weight.repeat(len(steps))
        self._range = [by_column(bound)[self._sources] for bound in demand.source_range]
        self._size_mva = max(np.abs(self._taken).sum(axis=0).max(), _FLOOR)
        self._limits = []
        for limit in self.network.limits:
            sign, tolerance = 1 if limit.column.startswith("max") else -1, limit.tolerance
            with np.errstate(invalid="ignore"):
                bound = (sign * limit.value + tolerance) * limit.factor
            applies = limit.where & (limit.kind == BRANCH or ~np.isin(limit.place, self._sources))
            self._limits.append((limit, sign, by_column(np.where(applies, bound, np.inf))))

    def at(self, steps: Array) -> "Estimator":
        return replace(self, steps=steps)

    def typical(self, count: int) -> "Estimator":
        """Keep the steps that lie farthest apart, each with the prices of those nearest to it."""
        demand, steps = self.demand, self.steps
        powers = demand.taken_mva[:, steps].swapaxes(0, 1).reshape(len(steps), -1)
        parts = powers, powers.sum(axis=1, keepdims=True), demand.price[steps][:, self._sources]
        points = np.hstack([part / (np.linalg.norm(part - part.mean(0)) or 1) for part in parts])
        kept, distances = [np.abs(powers).sum(axis=1).argmax()], []
        for _ in range(count):
            distances.append(np.linalg.norm(points - points[kept[-1]], axis=1))
            kept.append(np.min(distances, axis=0).argmax())
        nearest = steps[kept][np.argmin(distances, axis=0)]
        price, penalty = np.zeros_like(demand.price), np.zeros_like(demand.penalty)
        np.add.at(price, nearest, demand.price[steps])
        np.add.at(penalty, nearest, demand.penalty[steps])
        demand = demand._replace(price=price, penalty=penalty)
        return replace(self, demand=demand, steps=np.unique(nearest))

    def flow(self, state: Array) -> Flow:
        """A state that is not radial costs infinitely much."""
        at_from, at_to = self.meshed.closed_ends(state)
        conducts, count = at_from & at_to, len(self.steps)
        if not self.meshed.is_radial(conducts):
            return Flow(np.full(count, np.inf), conducts)
        ff, ft, tf, tt = self._two_ports
        ports = self._two_ports * conducts
        ports[0] += (at_from & ~at_to) * (ff - ft * tf / tt)
        ports[3] += (at_to & ~at_from) * (tt - ft * tf / ff)
        entries = np.append(ports, self._shunt)
        data = np.bincount(self._cell, entries.real) + 1j * np.bincount(self._cell, entries.imag)
        self._source_rows[self._source_cells] = data[self._in_source_row]
        data[self._in_source_row] = self._is_diagonal
        self._matrix.data = data
        factors = splu(self._matrix)
        voltages, has_converged = self._solve(factors)

        delivered = (self._held * (self._source_rows @ voltages).conj()).real
        delivered += self._taken[self._sources].real
        beyond = np.maximum(self._range[0] - delivered, delivered - self._range[1])
        excess = np.maximum(beyond - 1e-5 * self._size_mva, 0) ** 2
        nodes, branches = np.zeros(len(voltages), bool), np.zeros(len(conducts), bool)
        nodes[self._sources], excess = excess.any(axis=1), excess.sum(axis=0)
        magnitudes = np.abs(voltages)
        for limit, sign, bound in self._limits:
            if limit.kind == BRANCH:
                at = limit.place
                near, far = ports[:2, at, None] if limit.at_from_end else ports[2:, at, None]
                value = np.abs(near * voltages[self._from[at]] + far * voltages[self._to[at]])
                if limit.in_mva:
                    value *= magnitudes[(self._from if limit.at_from_end else self._to)[at]]
                over, strained = np.maximum(value - bound, 0), branches
            else:
                over, strained = np.maximum(sign * magnitudes[limit.place] - bound, 0), nodes
                over *= self._size_mva / _VOLTAGE_BAND_PU / len(voltages) ** 0.5
            strained[limit.place[over.any(axis=1)]] = True
            excess += (over**2).sum(axis=0)
        # Among states that collapse, those with the smaller voltage drop come first.
        collapse = _COLLAPSE * self._size_mva * (2 - magnitudes.min(axis=0))
        excess = np.where(has_converged, np.sqrt(excess), collapse)
        cost = (
            ((self._price * delivered).sum(axis=0) * has_converged).reshape(-1, count).sum(axis=0)
        )
        cost += self.demand.penalty[self.steps] * excess.reshape(-1, count).sum(axis=0)
        return Flow(cost, conducts, factors, voltages, nodes | ~has_converged.all(), branches)

    def _solve(self, factors: Any) -> tuple[Array, Array]:
        """Where the iteration does not converge, return its first step."""
        currents = np.zeros(self._taken.shape, complex)
        currents[self._sources] = self._held
        voltages = factors.solve(currents)
        first: Any = None
        with np.errstate(all="ignore"):
            for _ in range(_MOST_ITERATIONS):
                currents = -(self._taken / voltages).conj()
                currents[self._sources] = self._held
                before, voltages = voltages, factors.solve(currents)
                first = voltages if first is None else first
                if (has_converged := np.abs(voltages - before).max(axis=0) < _ACCURACY_PU).all():
                    return voltages, has_converged
        return np.where(has_converged, voltages, first), has_converged

    def exchanges(self, flow: Flow) -> tuple[Array, Array, Array, Array]:
        """Return the tie to close, the tie to open, the change of cost, and if a limit may gain.

        With constant load currents, an exchange adds the loop current J = -I_o / d_o, where d is
        the branches' share in the loop and o is opened. The losses then change by
        2 Re(conj(J) Σ r conj(d) I) + |J|² Σ r |d|²
        (Civanlar et al., IEEE Trans. Power Delivery 3, 1988).
        """
        ties = self.meshed.ties
        is_open = ~flow.conducts[ties]
        opened, closed, loops = ties[is_open], ties[~is_open], np.arange(is_open.sum())
        injected = np.zeros((len(flow.voltages), len(opened)), complex)
        injected[self._from[opened], loops] -= 1 / self._ratio[opened].conj()
        injected[self._to[opened], loops] += 1
        at_sources, injected[self._sources] = injected[self._sources], 0
        response = flow.factors.solve(injected)
        share, currents = (self._currents(v, flow.conducts) for v in (response, flow.voltages))
        share[opened, loops] = 1
        place, loop = np.nonzero(np.abs(share[closed]) > 0.5)
        around = -currents[closed[place]] / share[closed[place], loop, None]
        weighted = self._resistance * share.conj().T
        drop, resistance = weighted @ currents, (weighted * share.T).sum(axis=1).real
        losses = (
            2 * (around.conj() * drop[loop]).real + np.abs(around) ** 2 * resistance[loop, None]
        )
        # Load that moves to another source pays that one's price.
        moved, mean = -at_sources, self._price.mean(axis=0)
        for node, sign, ratio in ((self._from, 1, self._ratio.conj()), (self._to, -1, 1)):
            incidence = (node == self._sources[:, None]) * flow.conducts * sign / ratio
            moved = moved + incidence @ share
        worth = moved.conj().T @ ((self._price - mean) * self._held)
        change = losses @ mean + (worth[loop] * around.conj()).real.sum(axis=1)
        relieves = (np.abs(share[flow.strained_branches]) > 0.01).any(axis=0)
        relieves |= (np.abs(moved[flow.strained_nodes[self._sources]]) > 0.01).any(axis=0)
        is_felt = np.abs(response) > 1e-3 * np.abs(response).max(axis=0)
        relieves |= is_felt[flow.strained_nodes].any(axis=0)
        return opened[loop], closed[place], change, relieves[loop]

    def _currents(self, voltages: Array, conducts: Array) -> Array:
        across = voltages[self._from] / self._ratio[:, None] - voltages[self._to]
        return (self._series * conducts)[:, None] * across
