"""One round of messages: signals to the participants, their schedules to the operator."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from .._model.solution import Clearing, binding_limits, read_clearing
from .._parallel import Workers
from .._participants.ext_grid import ExternalGrids
from .._prepare.market import Market
from .._solve.deadline import Deadline
from .._solve.problem import Point
from .._types import Array
from .agents import Agent, join_schedules
from .operator import Operator, operators_market
from .parties import Signal, Subproblem

_PROBE_PENALTY = 0.1  # times price level / grid's load: just enough to bound every answer


def _answer(subproblems: list[Subproblem], signals: list[Signal]) -> list[Point]:
    return [own.solve(signal, Deadline()) for own, signal in zip(subproblems, signals, strict=True)]


class Exchange:
    """The parties. Vectors list each participant's traded quantities, one after another."""

    def __init__(self, market: Market, workers: Workers, deadline: Deadline) -> None:
        self._market, self._workers, self._deadline = market, workers, deadline
        self._groups = [g for g in market.participants if not isinstance(g, ExternalGrids)]
        self.agents = [Agent(g.one(place)) for g in self._groups for place in range(len(g.index))]
        steps = np.arange(market.horizon.steps)
        traded = [np.append(steps, steps[np.isnan(a.connection.fixed_mvar)]) for a in self.agents]
        self._starts = np.cumsum([0, *map(len, traded)])
        self.step = np.concatenate(traded)
        owner = np.repeat(np.arange(len(traded)), np.diff(self._starts))
        self.is_active = np.arange(len(owner)) - self._starts[owner] < len(steps)

        # The opening: the operator announces the upstream price, and all say what they would do.
        upstream = market.upstream_price
        self.first_price = upstream[self.step] * self.is_active
        self.price_level = float(np.abs(upstream).mean()) or 1.0
        self._demand_mva = np.abs(market.demand_mva).sum(axis=1)
        load = max(float(self._demand_mva.max()), 1e-2)
        penalty = np.full(len(owner), _PROBE_PENALTY * self.price_level / load)
        self.first_schedule = self.ask_participants(Signal(self.first_price, 0 * penalty, penalty))
        largest = np.maximum.reduceat(np.abs(self.first_schedule), self._starts[:-1])
        sizes = np.maximum(largest, load / len(self.agents) / 10)
        self.sizes_mw = sizes[owner]
        connections = [agent.connection for agent in self.agents]
        self.operator = Operator(operators_market(market, connections, sizes))

    def ask_participants(self, signal: Signal) -> Array:
        own = [
            Signal(*parts)
            for parts in zip(*(np.split(v, self._starts[1:-1]) for v in signal), strict=True)
        ]
        count = min(self._workers.count, len(self.agents))
        jobs = (
            (first, ([agent.subproblem for agent in self.agents[first::count]], own[first::count]))
            for first in range(count)
        )
        for first, points in self._workers.run(_answer, jobs, self._deadline):
            for agent, point in zip(self.agents[first::count], points, strict=True):
                agent.point = point
        return np.concatenate([agent.withdrawals for agent in self.agents])

    def ask_operator(self, signal: Signal) -> Array:
        """Return the withdrawals that the operator would serve, told the participants' schedule."""
        operator, mirrored = self.operator, signal._replace(schedule=-signal.schedule)
        operator.point = operator.subproblem.solve(mirrored, self._deadline, operator.point.x)
        return -operator.withdrawals

    def imbalance(self, wanted: Array, served: Array) -> float:
        """Return the largest mismatch: of a step's sum, or a tenth of one participant's."""
        power = (self._demand_mva + np.bincount(self.step, np.abs(wanted))).max() / 2
        by_step = np.abs(np.bincount(self.step, (wanted - served) * self.is_active)).max()
        return float(
            max(by_step / max(power, 1e-2), np.abs((wanted - served) / self.sizes_mw).max() / 10)
        )

    def close_overlaps(self) -> bool:
        closed = [party.close_overlaps() for party in (*self.agents, self.operator)]
        return any(closed)

    def operators_clearing(self) -> Clearing:
        return read_clearing(self.operator.market, self.operator.solution())

    def clearing(self) -> Clearing:
        """Join the operator's grid and prices with the participants' own schedules."""
        own, agents = self.operators_clearing(), iter(self.agents)
        joined = [
            join_schedules(g, [next(agents).schedule() for _ in g.index]) for g in self._groups
        ]
        limits = [own.binding, *(binding_limits(agent.solution()) for agent in self.agents)]
        return replace(
            own,
            cost=own.cost + sum(schedule.cost.sum() for schedule in joined),
            schedules=own.schedules[:-1] + joined,
            binding=pd.concat([table for table in limits if len(table)] or limits[:1]),
        )
