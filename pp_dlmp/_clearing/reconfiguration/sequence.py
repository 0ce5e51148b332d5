"""The best switching states over the steps, for a dispatch that is taken as given."""

import math

import numpy as np

from ..._grid.switching.estimate import Demand, Estimator
from ..._market.market import Market
from ..._market.switches import Switches
from ..._optimise.expressions import add_at
from ..._optimise.solvers.deadline import Deadline
from ..._types import Array
from .exchange import Anchor, BranchExchange

_TIE_BREAK = 1e-8  # of the cost; a move that gains less is not made
_FORCED = 1e12  # times that, for a row that should keep one state but cannot
_REFINEMENTS, _TYPICAL_STEPS = 2, 10
_MOST_FLOWS = 9000  # of one step, in the longest search; the others get a share


class Sequences:
    """States are steps x rows. `market` has the taps' positions, and `demand` is by its nodes."""

    def __init__(
        self, market: Market, switches: Switches, demand: Demand, deadline: Deadline
    ) -> None:
        self._switches, self._deadline = switches, deadline
        self._parts: list[tuple[Array, Estimator]] = []  # each with the steps of its grid
        for steps, grid, meshed in switches.board.meshes:
            settings = {key: rows.iloc[steps] for key, rows in market.taps.as_profiles().items()}
            network = (grid.with_settings(settings) if settings else grid).network
            inner = _on_nodes(
                demand,
                steps,
                market.grid.node_of_bus.to_numpy(),
                grid.node_of_bus.to_numpy(),
                grid.node_count,
            )
            for setting in np.unique(network.setting_of_step):
                rows = np.flatnonzero(network.setting_of_step == setting)
                self._parts.append((steps, Estimator(meshed, network, inner, rows)))
        self._periods = [steps for steps, *_ in switches.board.meshes]
        money = np.abs(demand.taken_mva[0]).sum(axis=1) @ np.abs(demand.price).max(axis=1)
        self._least = _TIE_BREAK * (money or 1.0)
        self._move_cost = switches.cost_per_move + self._least

    def proposals(self, now: Array, count: int, explores: bool) -> list[Array]:
        """Return up to `count` sequences, with the most promising first."""
        switches, steps = self._switches, np.arange(len(now))
        found, everything = [], np.ones(len(switches.start), bool)
        if (common := self._common_state(now[0])) is not None:
            best = self._best(steps, common, [self._before(now, 0)], everything, explores, count)
            found = [np.tile(state, (len(now), 1)) for state in best]
            if len(now) == 1 or not switches.per_step.any():
                return found
        # The outages need different states, or some rows may change at any step.
        base, pool = (found[0] if found else now).copy(), [*now, *(each[0] for each in found)]
        movable = switches.per_step if found else everything
        for period in self._periods if len(self._periods) > 1 else ():
            before = [self._before(base, period[0])]
            pool += self._best(period, base[period[0]], before, movable, explores)
            base[period] = pool[-1]
        if switches.per_step.any():
            pool += self._best_by_step(base)
        for _ in range(_REFINEMENTS):
            pool += self._refined(self._cheapest_path(pool))
        return [self._cheapest_path(pool), *found[1:]]

    def cost(self, states: Array) -> float:
        moves = np.diff(states, axis=0, prepend=self._switches.start[None])
        distinct, which = np.unique(states, return_inverse=True, axis=0)
        by_step = self._costs(distinct)[np.arange(len(states)), which.ravel()]
        return float(by_step.sum() + (moves * self._move_cost).sum())

    def _costs(self, states: Array) -> Array:
        """Return steps x states."""
        costs = np.zeros((len(self._move_cost), len(states)))
        for steps, estimator in self._parts:
            self._deadline.check()
            costs[steps[estimator.steps]] = np.transpose([estimator.flow(s).cost for s in states])
        return costs

    def _before(self, states: Array, step: int) -> Anchor:
        return states[step - 1] if step else self._switches.start, self._move_cost[step]

    def _estimators(self, steps: Array) -> list[Estimator]:
        rows = (whole.steps[np.isin(period[whole.steps], steps)] for period, whole in self._parts)
        return [whole.at(at) for at, (_, whole) in zip(rows, self._parts, strict=True) if len(at)]

    def _best(
        self,
        steps: Array,
        state: Array,
        anchors: list[Anchor],
        movable: Array,
        explores: bool,
        count: int = 1,
    ) -> list[Array]:
        """Search for one state over these steps: on a few typical ones, and then on all."""
        estimators, given = self._estimators(steps), (anchors, movable, self._deadline)
        few = [e.typical(math.ceil(_TYPICAL_STEPS * len(e.steps) / len(steps))) for e in estimators]
        is_short = len(steps) <= _TYPICAL_STEPS
        most_flows = (_MOST_FLOWS if len(steps) == 1 else _MOST_FLOWS / 3) / (1 if explores else 3)
        search = BranchExchange(estimators if is_short else few, *given, most_flows)
        (search.explore if explores else search.descend)(state)
        if not is_short:
            starts = [state, *search.best(_TYPICAL_STEPS)]
            search = BranchExchange(estimators, *given, _MOST_FLOWS / 20)
            search.descend(min(starts, key=search.cost))
        return search.best(count)

    def _best_by_step(self, base: Array) -> list[Array]:
        """Return the best state of each step alone, as if moves were free."""
        found, movable = [base[0]], self._switches.per_step
        for step in np.concatenate(self._periods):
            anchors = [(base[step], np.full(len(movable), self._least))]
            given = anchors, movable, self._deadline, _MOST_FLOWS / 3 / len(base)
            search = BranchExchange(self._estimators(np.array([step])), *given)
            starts = [s for s in (base[step], found[-1]) if movable[s != base[step]].all()]
            found.append(search.descend(min(starts, key=search.cost)))
        return found

    def _common_state(self, state: Array) -> Array | None:
        """Return a state that is radial under all outages, by opening first what has an outage."""
        meshes = [meshed for *_, meshed in self._switches.board.meshes]
        is_there = np.sum([meshed.is_tie for meshed in meshes], axis=0)
        for meshed in meshes * 2:
            state = meshed.radial(state, 2 * is_there + state)
        is_radial = (meshed.is_radial(meshed.conducts(state)) for meshed in meshes)
        return state if all(is_radial) else None

    def _cheapest_path(self, pool: list[Array]) -> Array:
        """Viterbi's algorithm: the best state of the pool at each step, with the cost of moves."""
        states, switches = np.unique(pool, axis=0), self._switches
        costs, ones = self._costs(states), states.astype(float)
        total, before = costs[0] + (states != switches.start) @ self._move_cost[0], []
        for step in range(1, len(costs)):
            by_row = self._move_cost[step] + _FORCED * self._least * ~switches.per_step
            opening = (ones * by_row) @ (1 - ones).T
            ways = total[:, None] + opening + opening.T
            before.append(ways.argmin(axis=0))
            total = ways.min(axis=0) + costs[step]
            total -= total.min()
        path = [total.argmin()]
        for best in reversed(before):
            path.append(best[path[-1]])
        return states[path[::-1]]

    def _refined(self, path: Array) -> list[Array]:
        """Search again within each stretch of one state, between the states around it."""
        edges, found = np.flatnonzero(np.diff(path, axis=0).any(axis=1)) + 1, []
        for steps in np.split(np.arange(len(path)), edges):
            anchors, stop = [self._before(path, steps[0])], steps[-1] + 1
            anchors += [(path[stop], self._move_cost[stop])] if stop < len(path) else []
            if estimators := self._estimators(steps):
                most_flows = _MOST_FLOWS / 10 * len(steps) / len(path)
                given = anchors, self._switches.per_step, self._deadline, most_flows
                found.append(BranchExchange(estimators, *given).descend(path[steps[0]]))
        return found


def _on_nodes(demand: Demand, steps: Array, outer: Array, inner: Array, count: int) -> Demand:
    """Move the demand to a meshed grid. `outer` and `inner` are each bus's node in the two."""
    outer, first = np.unique(outer[inner >= 0], return_index=True)
    inner = inner[inner >= 0][first]

    def summed(values: Array) -> Array:
        sums = np.zeros((*values.shape[:-2], len(steps), count), values.dtype)
        add_at(sums, inner, values[..., steps, :][..., outer])
        return sums

    shared = np.bincount(inner, minlength=count).clip(1)
    return Demand(
        summed(demand.taken_mva),
        demand.weight,
        summed(demand.price) / shared,
        summed(demand.vm_pu) / shared,
        summed(demand.source_range),
        demand.penalty[steps],
    )
