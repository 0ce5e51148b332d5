"""Choosing the switching state: estimates propose a few, and clearings decide among them."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._errors import InfeasibleError, InputError, MarketError, SolverError, held_warnings, warn
from ..._grid.switching.estimate import Demand
from ..._inputs.tables.findings import listing
from ..._market.market import Market
from ..._market.solution import Clearing
from ..._market.switches import Switches
from ..._optimise.limits import GRID_KINDS
from ..._optimise.solvers.programs import NoSolution
from ..._types import Array
from ..engines import clear_if_feasible, clear_softly
from ..operation import with_choices_made
from ..task import Outcome, Task
from .demand import demand_of, relief_price
from .sequence import Sequences

Cleared = tuple[Task, Outcome, Any]  # with whatever else the caller wants back
_MOST_CLEARINGS, _MOST_ROUNDS = 10, 5
_FEW_STEPS = 24  # beyond which a state for each step is dear to find, and is searched less often
_RUNNERS_UP = 3  # the states that each estimate proposes, where it is rough


def reconfigure(task: Task, clear: Callable[[Task], Cleared]) -> Cleared:
    """Return what `clear` gives in the best switching state that is found."""
    if task.market.switches is None:
        return clear(task)
    return _Reconfiguration(task, task.market.switches, clear).run()


class _Reconfiguration:
    def __init__(self, task: Task, switches: Switches, clear: Callable[[Task], Cleared]) -> None:
        self._task, self._switches, self._clear = task, switches, clear
        self._is_long = switches.per_step.any() and len(switches.closed) > _FEW_STEPS
        self._tried: set[bytes] = set()
        self._best: Cleared | None = None
        self._messages: list[str] = []  # the best one's warnings
        self._now = switches.closed  # the best state, or else the last that failed
        self._last: Cleared | None = None
        self._failures: list[tuple[MarketError, Array]] = []

    def run(self) -> Cleared:
        switches = self._switches
        self._try(switches.closed, self._task.market)
        if self._best is None or not self._may_stay(self._best[1].answer.clearing):
            best = None
            for _ in range(_MOST_ROUNDS):
                # Until a state has cleared, the prices are no guide, so the search stays wide.
                explores = best is None
                best, count = self._best, len(self._tried)
                for states in self._proposals(explores):
                    if states.tobytes() not in self._tried and len(self._tried) < _MOST_CLEARINGS:
                        self._try(states)
                if self._is_long and not explores:
                    break
                if len(self._tried) == count or (best is not None and self._best is best):
                    break
        if self._best is None:
            raise self._failure() from None
        task, outcome, rest = self._best
        if task.hook is not None and self._last is not self._best:  # its last model has the duals
            self._best = None
            self._try(self._now)
            task, outcome, rest = self._best or (task, outcome, rest)
        for message in self._messages:
            warn(message)
        if np.diff(self._now[:, ~switches.per_step], axis=0).any():
            warn(
                "No single switching state was found that is radial and supplies all buses under "
                "every outage, so the state changes with the outages. per_step=True allows that."
            )
        return task, replace(outcome, exactness=replace(outcome.exactness, choice_gap=np.nan)), rest

    def _may_stay(self, clearing: Clearing) -> bool:
        """In real time, a state for the whole day stays while it serves everyone."""
        sheds = any(np.any(s.columns.get("shed_p_mw", 0)) for s in clearing.schedules)
        misses_targets = any(schedule.penalty for schedule in clearing.schedules)
        return self._switches.is_settled and not (sheds or misses_targets)

    def _market_in(self, states: Array) -> Market:
        return self._task.market.with_switches(replace(self._switches, closed=states))

    def _try(self, states: Array, market: Market | None = None) -> None:
        self._tried.add(states.tobytes())
        self._last = None
        try:
            market = market or self._market_in(states)
        except InputError:  # such as a coupler between gens that hold different voltages
            return
        try:
            with held_warnings() as messages:
                self._last = cleared = self._clear(replace(self._task, market=market))
        except (InfeasibleError, SolverError) as error:
            self._task.deadline.check()
            self._failures.append((error, states))
            self._now = states if self._best is None else self._now
            return
        if self._best is None or self._rank(cleared) < self._rank(self._best):
            self._best, self._messages, self._now = cleared, messages, states

    def _rank(self, cleared: Cleared) -> tuple[int, float]:
        """Rows with one state for the horizon should keep it, whatever a change would gain."""
        switches = cleared[0].market.switches or self._switches
        changes = switches.moves[1:, ~switches.per_step].any()
        return int(changes), cleared[1].answer.clearing.cost

    def _proposals(self, explores: bool) -> Iterator[Array]:
        """A cleared dispatch hides what its limits cost, so the unconstrained one is tried too."""
        if self._best is None:
            market, clearing = self._nearest_to_feasible()
        else:
            market, clearing = self._best[0].market, self._best[1].answer.clearing
        demand, now = demand_of(market, clearing), self._now
        is_bound = (
            clearing is None
            or self._best is None
            or clearing.binding["kind"].isin(GRID_KINDS).any()
        )
        is_rough = is_bound or not market.grid.has_relaxation or market.has_choices
        is_rough |= any(group.sets_voltage for group in market.participants)
        demands = [demand]
        if clearing is not None and (market.participants or market.has_choices):
            wanted = demand
            if is_bound and self._unconstrained is not None:
                wanted = demand._replace(taken_mva=self._unconstrained.taken_mva)
            if self._best is None:
                demands.append(wanted)
            else:
                price = relief_price(market, clearing, demand)
                halfway = (wanted.taken_mva + demand.taken_mva) / 2
                demands.insert(0, wanted._replace(penalty=price))
                demands += [demand._replace(taken_mva=halfway, penalty=4 * price)] * bool(
                    is_bound and not self._is_long
                )
        found: list[list[Array]] = []
        for number, each in enumerate(demands):
            sequences = Sequences(market, self._switches, each, self._task.deadline)
            start = min([now, *(states[0] for states in found if states)], key=sequences.cost)
            count = _RUNNERS_UP if is_rough else 1
            found.append(sequences.proposals(start, count, explores and not number))
        for place in range(_RUNNERS_UP):
            best = self._best
            yield from (states[place] for states in found if place < len(states))
            if self._best is not best:  # the next round knows better than these runners-up
                return

    def _nearest_to_feasible(self) -> tuple[Market, Clearing | None]:
        with suppress(NoSolution, InfeasibleError, SolverError, InputError), held_warnings():
            task = with_choices_made(replace(self._task, market=self._market_in(self._now)))
            return task.market, clear_softly(task, GRID_KINDS)[0].answer.clearing
        return self._task.market, None

    @cached_property
    def _unconstrained(self) -> Demand | None:
        """What the participants would do if the grid's limits were far wider."""
        self._last = None
        with suppress(NoSolution, InfeasibleError, SolverError, InputError), held_warnings():
            market = self._market_in(self._now)
            held = [g.node for g in (market.upstream, *market.participants) if g.sets_voltage]
            market = replace(market, grid=market.grid.widened(np.concatenate(held)))
            task = with_choices_made(replace(self._task, market=market))
            return demand_of(task.market, clear_if_feasible(task).answer.clearing)
        return None

    def _failure(self) -> MarketError:
        """Pass on the diagnosis of the state that came nearest to keeping the limits."""

        def shortfall(error: MarketError) -> float:
            changes = error.findings
            if not isinstance(error, InfeasibleError) or changes is None or not len(changes):
                return np.inf
            return float((changes["change"].abs() / changes["limit"].abs().clip(1e-6)).sum())

        error, states = min(self._failures, key=lambda failure: shortfall(failure[0]))
        rows = self._switches.board.rows
        names = [f"{table} {element}" for table in rows for element in rows[table]]
        moved = listing(np.array(names)[(states != self._switches.start).any(axis=0)])
        more = "\nNo switching state was found that clears. This holds for the nearest"
        more += f", which moves {moved}." if moved else ", which is the present one."
        return type(error)(error.args[0] + more, error.findings)
