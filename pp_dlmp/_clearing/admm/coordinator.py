"""Two-block ADMM from the opening to a confirmed clearing. docs/method/admm.md derives it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import Advice, SolverError
from ..._optimise.solvers.programs import Infeasible, NoSolution
from ..central import clear_centrally
from ..control_loop import Injections
from ..diagnosis import diagnose
from ..exactness import Exactness, find_failures, is_plainly_inexact, refuse_or_warn
from ..operation import with_controllers
from ..progress import progress_bar
from ..task import Outcome, Task, Verified
from ..trade_directions import Cleared, with_directions
from ..workers import Workers
from .exchange import Exchange
from .operator import Operator
from .parties import Signal
from .tuning import Tuner

PRIMAL_TOLERANCE = 5e-6  # of the grid's power: half of what the AC check lets pass
DUAL_TOLERANCE = 1e-4  # of the price level
_LOOK_EVERY = 25  # rounds, for a relaxation so inexact that converging is wasted work
_QUIET_S = 2.0


def operate_by_admm(task: Task, executor: Any, max_rounds: int, progress: bool | None) -> Cleared:
    """The operator runs the tap controllers, on the schedules that the participants announce."""
    workers = Workers(executor)
    residuals: list[Any] = []  # of all the clearings

    def opening(task: Task) -> Injections:
        market = task.market
        schedules = (
            Exchange(market, workers, task.deadline).schedules() if market.participants else []
        )
        return Injections.of(market, schedules, 1.0)

    def clear(task: Task) -> Cleared:
        try:
            outcome = _clear(task, workers, max_rounds, progress)
        except NoSolution as failure:
            diagnose(task, failure)
            message = f'ADMM ended with "{failure}". ' + Advice('Use {method="central"}.')
            raise SolverError(message) from None
        assert outcome.residuals is not None
        residuals.extend(outcome.residuals.itertuples(index=False))
        return task, outcome

    task, outcome = with_controllers(
        task, lambda task: with_directions(task, clear, is_central=False), opening
    )
    return task, replace(outcome, residuals=_as_table(residuals))


def _clear(task: Task, workers: Workers, max_rounds: int, progress: bool | None) -> Outcome:
    if not task.market.participants:
        # With nobody to bargain with, the operator's first step is the whole market.
        return replace(clear_centrally(task), residuals=_as_table([(0.0, 0.0, False)]))
    run = _Run(task, Exchange(task.market, workers, task.deadline))
    with progress_bar(progress, "ADMM", unit=" rounds", delay=0 if progress else _QUIET_S) as bar:
        for _ in range(max_rounds):
            try:
                outcome = run.one_round()
            except NoSolution as failure:
                if run.first_outcome is not None:
                    break
                if isinstance(failure, Infeasible) and not run.residuals:
                    raise
                raise run.error(f'stopped, as a subproblem ended with "{failure}"') from failure
            bar.set_postfix_str("primal {:.0e}, dual {:.0e}".format(*run.residuals[-1]), False)
            bar.update()
            if outcome is not None:
                return outcome
    if run.first_outcome is None:
        raise run.error("did not converge", "Raise max_rounds, or use")
    return run.first_outcome


def _as_table(residuals: list[tuple[float, float, bool]]) -> pd.DataFrame:
    rounds = pd.RangeIndex(1, len(residuals) + 1, name="round")
    return pd.DataFrame(residuals, rounds, ["primal", "dual", "exact"])


class _Run:
    def __init__(self, task: Task, exchange: Exchange) -> None:
        self._task, self._exchange = task, exchange
        self._tuner = Tuner(exchange.sizes_mw, exchange.price_level(exchange.first_price))
        self._signal = Signal(
            exchange.first_price, exchange.first_schedule, self._tuner.usual_penalty
        )
        self._tuner.may_lower = task.market.grid.has_relaxation
        self._primal_tolerance = PRIMAL_TOLERANCE
        self._exactness = Exactness("socp" if task.market.grid.has_relaxation else "exact")
        self.first_outcome: Outcome | None = None  # before the stores chose their directions anew
        self.residuals: list[tuple[float, float, bool]] = []

    @property
    def _is_exact(self) -> bool:
        return self._exactness.route in ("repaired", "exact")

    def one_round(self) -> Outcome | None:
        """Take one iteration of ADMM (Boyd et al., Found. Trends Mach. Learn. 3, 2011).

            x = argmin f(x) + lam x + rho (x - z)^2 / 2     by the participants
            z = argmin g(z) - lam z + rho (x - z)^2 / 2     by the operator
            lam += rho (x - z)

        x and z are in MW and Mvar, and lam in money per MWh. The primal residual is x - z, and the
        dual one is rho times the change in z. Returns the outcome once both are small.
        """
        exchange, sent = self._exchange, self._signal
        wanted = exchange.ask_participants(sent)
        served = self._ask_operator(sent._replace(schedule=wanted))
        primal, dual = wanted - served, sent.penalty * (served - sent.schedule)
        plain = Signal(sent.price + sent.penalty * primal, served, sent.penalty)
        level = exchange.price_level(plain.price)
        self._signal = self._tuner.next_signal(sent, plain, primal, dual, level)

        imbalance = exchange.imbalance(wanted, served)
        price_error = (np.abs([dual, sent.penalty * primal]) / level).max()
        self.residuals.append((imbalance, float(price_error), self._is_exact))
        if imbalance <= self._primal_tolerance and price_error <= DUAL_TOLERANCE:
            self._signal = plain
            self._tuner.restart()
            if np.isnan(self._exactness.welfare_bound) and not self._is_exact:
                bound = exchange.welfare_bound(plain.price, plain.price + dual)
                self._exactness = replace(self._exactness, _bound=bound)
            return self._conclude()
        is_due = len(self.residuals) % _LOOK_EVERY == 0 and self._task.inexact == "repair"
        if is_due and not self._is_exact and is_plainly_inexact(exchange.operators_clearing()):
            self._go_exact(self._task.verify(exchange.clearing()))
        return None

    def _ask_operator(self, signal: Signal) -> np.ndarray:
        try:
            return self._exchange.ask_operator(signal)
        except NoSolution as failure:
            if self._is_exact or isinstance(failure, Infeasible) or self._task.inexact != "repair":
                raise
        self._go_exact(None)
        return self._exchange.ask_operator(signal)

    def _conclude(self) -> Outcome | None:
        """The residuals are small: end, or change what must change and go on."""
        task, clearing = self._task, self._exchange.clearing()
        will_repair = task.inexact == "repair" and is_plainly_inexact(clearing)
        if not will_repair and self._exchange.close_overlaps():
            return None
        answer = task.verify(clearing)
        if not answer.holds:
            if self._is_exact:
                self._primal_tolerance /= 4
                return None
            if task.inexact == "repair":
                self._go_exact(answer)
                return None
            failures = find_failures(clearing, answer.check)
            refuse_or_warn(failures, answer.check, task.inexact)
            self._exactness = replace(self._exactness, route="relaxed", _failures=failures)
        exactness = replace(self._exactness, _welfare=-clearing.cost)
        outcome, first = Outcome(answer, exactness), self.first_outcome
        if first is not None and first.answer.clearing.cost < clearing.cost:
            outcome = first
        outcome = replace(outcome, residuals=_as_table(self.residuals))
        if first is None and self._exchange.turn_to_best_response():
            self.first_outcome = outcome
            return None
        return outcome

    def _go_exact(self, relaxed: Verified | None) -> None:
        market = self._exchange.operator.market
        self._exactness = replace(self._exactness, route="repaired")
        if relaxed is not None:
            failures = find_failures(relaxed.clearing, relaxed.check)
            self._exactness = replace(self._exactness, _failures=failures)
        self._exchange.operator = Operator(
            market, True, None if relaxed is None else relaxed.replay
        )
        # The exact step is not convex, and only a firm penalty keeps it from jumping about.
        self._tuner.may_lower = False
        self._tuner.restart()
        self._signal = self._signal._replace(
            penalty=np.maximum(self._signal.penalty, self._tuner.usual_penalty)
        )

    def error(self, what: str, remedy: str = "Use") -> SolverError:
        primal, dual, _ = self.residuals[-1] if self.residuals else (np.nan, np.nan, False)
        return SolverError(
            f"ADMM {what} after {len(self.residuals)} rounds: primal residual {primal:.1e} (needs "
            f"{self._primal_tolerance:.0e}), dual residual {dual:.1e} (needs "
            f"{DUAL_TOLERANCE:.0e}). {remedy} "
            + Advice('{method="central"}, which also tells if the day is infeasible.'),
            _as_table(self.residuals),
        )
