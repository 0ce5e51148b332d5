"""One round of messages: signals to the participants, their schedules to the operator."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._market.market import Market
from ..._market.solution import Clearing, binding_limits, read_clearing
from ..._optimise.solvers.deadline import Deadline
from ..._optimise.solvers.programs import NoSolution, Point
from ..._participants.base import Schedule
from ..._types import Array
from ..workers import Workers
from .agents import Agent, join_schedules
from .operator import Operator, operators_market
from .parties import Signal, Subproblem

_PROBE_PENALTY = 0.1  # times price level / grid's load: just enough to bound every answer
_USUAL_QUANTILE = 0.25
_LEAST_SHARE = 0.05  # of the upstream price, but at most 1: the level of prices that are near zero
_REACH = 10.0  # times the grid's power, which no participant's could exceed


def _answer(subproblems: list[Subproblem], signals: list[Signal]) -> list[Point]:
    return [one.solve(signal, Deadline()) for one, signal in zip(subproblems, signals, strict=True)]


class Exchange:
    """The parties. Vectors list each participant's traded quantities, one after another."""

    def __init__(self, market: Market, workers: Workers, deadline: Deadline) -> None:
        self._market, self._workers, self._deadline = market, workers, deadline
        self._groups = market.participants
        self.agents = [
            Agent(g.some([place])) for g in self._groups for place in range(len(g.index))
        ]
        steps = np.arange(market.horizon.steps)
        traded = [agent.connection.steps for agent in self.agents]
        self._starts = np.cumsum([0, *map(len, traded)])
        self.step = np.concatenate(traded)
        owner = np.repeat(np.arange(len(traded)), np.diff(self._starts))
        self.is_active = np.arange(len(owner)) - self._starts[owner] < len(steps)

        # The opening: the operator announces the upstream prices, and all say what they would do.
        upstream = market.upstream_price()
        paid = {r.name: np.nan_to_num(r.price_per_mw_h[:, 0]) for r in market.reserves}
        self.first_price = np.concatenate(
            [a.connection.prices(upstream, paid) for a in self.agents]
        )
        self._active_of = self._starts[owner] + self.step
        self._least_level = min(_LEAST_SHARE * float(np.median(np.abs(upstream))) or 1.0, 1.0)
        self._demand_mva = np.abs(market.demand_mva).sum(axis=1)
        load = max(float(self._demand_mva.max()), 1e-2)
        penalty = _PROBE_PENALTY * self.price_level(self.first_price) / load
        self.first_schedule = self.ask_participants(Signal(self.first_price, 0 * penalty, penalty))
        connections = [agent.connection for agent in self.agents]
        replies = zip(connections, np.split(self.first_schedule, self._starts[1:-1]), strict=True)
        largest = np.concatenate([connection.sizes(reply) for connection, reply in replies])
        self.sizes_mw = np.maximum(largest, load / len(self.agents) / 10)
        sizes = np.maximum.reduceat(self.sizes_mw, self._starts[:-1])
        self.operator = Operator(
            operators_market(market, connections, sizes), not market.grid.has_relaxation
        )

    def price_level(self, price: Array) -> Array:
        """Return the price that each quantity's error is a share of: its own, or the usual one.

        A mean would not do, since one price far above the rest would excuse errors in all others.
        """
        active = np.abs(price[self._active_of])
        usual = np.quantile(active[self.is_active], _USUAL_QUANTILE)
        return np.maximum(np.maximum(active, np.abs(price)), max(usual, self._least_level))

    def ask_participants(self, signal: Signal) -> Array:
        signals = [
            Signal(*parts)
            for parts in zip(*(np.split(v, self._starts[1:-1]) for v in signal), strict=True)
        ]
        count = min(self._workers.count, len(self.agents))
        jobs = (
            (
                first,
                ([agent.subproblem for agent in self.agents[first::count]], signals[first::count]),
            )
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

    def welfare_bound(self, price: Array, answered: Array) -> float:
        """Return the Lagrangian bound, since the welfare of schedules that nearly meet is none.

        It is -(min_x (f(x) + lam x) + min_z (g(z) - lam z)), in money over the horizon.
        The operator's point is its best answer to `price`, and the participants' to `answered`.
        """
        hours = self._market.horizon.step_hours
        bound = -self.operator.cost_at(price, self.operator.point)
        reach_mw = _REACH * (self._demand_mva.max() + self.sizes_mw.max() * len(self.agents))
        parts = (np.split(prices, self._starts[1:-1]) for prices in (price, answered))
        for agent, lam, lam_answered in zip(self.agents, *parts, strict=True):
            try:
                best = agent.subproblem.solve(Signal(lam, 0 * lam, 0 * lam), self._deadline)
                bound -= agent.cost_at(lam, best)
            except NoSolution:  # with no limit, any error in its price would earn without end
                bound -= agent.cost_at(lam, agent.point)
                bound += hours * np.abs(lam - lam_answered).sum() * reach_mw
        return float(bound)

    def close_overlaps(self) -> bool:
        closed = [party.close_overlaps() for party in (*self.agents, self.operator)]
        return any(closed)

    def turn_to_best_response(self) -> bool:
        turned = [agent.turn_to_best_response() for agent in self.agents]
        return any(turned)

    def operators_clearing(self) -> Clearing:
        return read_clearing(self.operator.market, self.operator.solution())

    def schedules(self) -> list[Schedule]:
        """Return the participants' last answers."""
        agents = iter(self.agents)
        return [join_schedules(g, [next(agents).schedule() for _ in g.index]) for g in self._groups]

    def clearing(self) -> Clearing:
        """Join the operator's grid and prices with the participants' own schedules."""
        served, joined = self.operators_clearing(), self.schedules()
        limits = [served.binding, *(binding_limits(agent.solution()) for agent in self.agents)]
        return replace(
            served,
            cost=served.cost + sum(schedule.cost.sum() for schedule in joined),
            schedules=joined,
            binding=pd.concat([table for table in limits if len(table)] or limits[:1]),
        )
