"""A safe schedule: clear, run the samples, tighten the limits, and repeat until they converge.

The worst samples may break each limit. Another choice of them can be cheaper where they strain a
limit in both directions, or where a dear generator's power is uncertain.

After an infeasible clearing, new cuts are made at the schedule that comes nearest to the limits.
Once the violation stops changing, that is an InfeasibleError, unless the verdict might rest on the
choice of samples, a margin, or a sample without a power flow. Then the search tries other samples,
the taps held where they came nearest, and generators capped at what they reliably deliver. If all
of these fail, a SolverError names the limit at which it ended.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._clearing.diagnosis import clear_or_diagnose
from .._clearing.engines import clear_softly
from .._clearing.operation import with_choices_made
from .._clearing.task import Outcome, Task
from .._errors import Advice, InfeasibleError, InputError, SolverError
from .._grid.margins import ConstraintValues
from .._inputs.series.samples import AVAILABLE
from .._market.market import Market
from .._optimise.limits import GRID_KINDS
from .._optimise.solvers.programs import NoSolution
from .._types import Array, Net
from .deviations import Deviation, read_deviations
from .margins import Quantiles, Tightening, next_tightening, quantiles
from .outcomes import Outcomes
from .safety import Safety

_MOST_ROUNDS = 30
_FREE_ROUNDS, _FREE_ROUNDS_WITH_CUTS = 4, 12  # after which the limits only tighten
_FAR = 1.5  # times the farthest sample's distance from the schedule
_SAME = 0.02  # a relative change that counts as none

Clear = Callable[[Task], tuple[Task, Outcome]]


@dataclass(frozen=True)
class _Round:
    task: Task  # with the tightening
    outcome: Outcome
    outcomes: Outcomes
    tightening: Tightening
    is_elastic: bool = False

    @property
    def cost(self) -> float:
        return self.outcome.answer.clearing.cost


def clear_safely(task: Task, clear: Clear, net: Net, risk: float) -> tuple[Task, Outcome, Safety]:
    """Keep each limit at each step in all but floor(risk x count) of the samples.

    This is the sample approximation of individual chance constraints. The margins follow the
    iteration of Roald and Andersson (IEEE Trans. Power Systems 33, 2018).
    """
    deviations, count = read_deviations(task.market, net, net)
    if risk and count * risk < 1 - 1e-9:
        raise InputError(
            f"{count} samples cannot show a risk of {risk:g}. Give at least "
            f"{int(np.ceil(1 / risk - 1e-9))}, and better ten times as many, or "
            + Advice("give {risk=0} to keep the limits in all of them.")
        )
    search = _Search(clear, deviations, count, risk)
    plain = search.cleared(task, Tightening())
    safe = search.cheapest(task, plain)
    outcome = _with_limits_as_reached(safe)
    facts = risk, max(safe.cost - plain.cost, 0.0), search.rounds, outcome.answer.clearing.binding
    return safe.task, outcome, Safety(*facts, safe.outcomes)


class _Search:
    def __init__(self, clear: Clear, deviations: list[Deviation], count: int, risk: float) -> None:
        self._clear, self._deviations, self._count, self._risk = clear, deviations, count, risk
        self._allowed = int(risk * count + 1e-9)  # of the samples, that may break a limit
        self.rounds = 0
        self._known: dict[int, tuple[list[Array], list[Quantiles]]] = {}

    def cleared(self, task: Task, tightening: Tightening, is_elastic: bool = False) -> _Round:
        market, task = task.market, replace(task, market=tightening.applied_to(task.market))
        self.rounds += 1
        if is_elastic:
            task = task if tightening.holds_taps else with_choices_made(task)
            outcome = clear_softly(task, GRID_KINDS)[0]
        elif tightening.holds_taps:
            outcome = clear_or_diagnose(task)
            outcome = replace(outcome, exactness=replace(outcome.exactness, choice_gap=np.nan))
        else:
            task, outcome = self._clear(task)
        # The samples are judged by the net's limits, with the taps and units that were chosen.
        undone = {k: -margin for k, margin in tightening.margins.items() if k[1].endswith("_p_mw")}
        chosen = Tightening(undone).applied_to(task.market)
        market = replace(chosen, upstream=market.upstream, sites=market.sites)
        clearing, flow = outcome.answer.clearing, market.grid.outcome_flow(outcome.answer.replay)
        facts = market, clearing, flow, clearing.state.vm_pu, self._deviations, self._count
        self._last = _Round(task, outcome, Outcomes(*facts, self._allowed), tightening, is_elastic)
        return self._last

    def cheapest(self, task: Task, plain: _Round) -> _Round:
        """Search, and where that is in doubt or fails, search again from other starts."""
        found, failure = [], None

        def again(task: Task, start: Tightening) -> None:
            with suppress(InfeasibleError, SolverError):
                found.append(self._converge(task, self.cleared(task, start)))

        try:
            found.append(self._converge(task, plain))
        except SolverError as error:
            failure = error
        nearest, steps = self._last.outcomes.market, range(task.market.horizon.steps)
        # Which samples should break a limit is a combinatorial choice, so try a second rule.
        if self._allowed and (failure or any(map(found[0].tightening.has_opposed_cuts, steps))):
            again(task, Tightening(keeps_exempt=True))
        if failure and not found:
            if nearest.taps.chosen and not nearest.taps.controllers:
                again(replace(task, market=nearest), Tightening(holds_taps=True))
            if any(deviation.available for deviation in self._deviations):
                again(replace(task, market=self._firm(task.market)), Tightening())
            if not found:
                raise failure
        return min(found, key=lambda safe: safe.cost)

    def _converge(self, task: Task, now: _Round) -> _Round:
        best, violation, least = None, np.nan, now.cost
        for number in range(_MOST_ROUNDS):
            task.deadline.check()
            needs = [self._quantiles(now, step) for step in range(task.market.horizon.steps)]
            is_safe = not any(need.is_broken.any() for at_step in needs for need in at_step)
            if is_safe and not now.is_elastic and (best is None or now.cost < best.cost):
                best = now
            overdue = number - (_FREE_ROUNDS_WITH_CUTS if now.tightening.cuts else _FREE_ROUNDS)
            is_strict = not np.isnan(violation)
            wanted, is_tight = next_tightening(
                now.tightening, now.outcomes, needs, overdue, is_strict
            )
            if best is not None and is_safe and is_tight and not now.is_elastic:
                # An earlier round may have eaten into the cushion, but has the rougher prices.
                return now if now.cost - best.cost <= _SAME * (best.cost - least) else best
            if best is not None and overdue >= 0:
                return best
            try:
                now = self.cleared(task, wanted)
            except InfeasibleError as error:
                if best is not None:
                    return best
                # The limits were tightened for another schedule. Look again from the nearest one.
                changes = pd.DataFrame(error.findings)
                before, violation = violation, changes["change"].abs().sum()
                if now.is_elastic and abs(violation - before) <= _SAME * before:
                    raise self._verdict(
                        error, changes, self._is_heuristic(changes, needs, wanted)
                    ) from None
                wanted = next_tightening(now.tightening, now.outcomes, needs, -1, True)[0]
                try:
                    now = self.cleared(task, wanted, is_elastic=True)
                except NoSolution:
                    break
        raise SolverError(
            f"No safe schedule was found in {self.rounds} clearings, although one may exist. "
            + Advice("Try a higher {risk}.")
        )

    def _verdict(
        self, error: InfeasibleError, changes: pd.DataFrame, is_heuristic: bool
    ) -> InfeasibleError | SolverError:
        risk = Advice(f"{{risk={self._risk:g}}}")
        if not is_heuristic:
            lead = "No schedule has the margins that " + risk + " needs. "
            return InfeasibleError(lead + error.args[0], changes)
        worst = changes.head(1).itertuples()
        at = "".join(f" at {r.column} of {r.table} {r.element}, step {r.step}" for r in worst)
        lead = "No schedule was found for " + risk + ", although one may exist. The search ended"
        return SolverError(lead + f"{at}. Add flexibility, or raise the risk.", changes)

    def _is_heuristic(
        self, changes: pd.DataFrame, needs: list[list[Quantiles]], last: Tightening
    ) -> bool:
        """Say whether a safe schedule might break the tightening that was found infeasible."""
        broken = [need for at_step in needs for need in at_step if need.is_broken.any()]
        if not broken or any((need.sample < 0).any() for need in broken):
            return True
        # A margin that is left may have been measured where the schedule leans on uncertain power.
        has_margins = any(table.any(axis=None) for table in last.margins.values())
        if has_margins and any(deviation.available for deviation in self._deviations):
            return True
        if any(cut.is_conservative for cut in last.cuts):
            return True
        # Between opposed limits, other samples might be the ones to let break.
        for step in changes["step"].unique() if self._allowed else ():
            is_reached = any((n.room < n.scheduled.tolerance).any() for n in needs[step])
            leans = any(len(cut.generators) for cut in last.cuts if cut.step == step)
            if last.has_opposed_cuts(step) or (is_reached and leans):
                return True
        return False

    def _firm(self, market: Market) -> Market:
        """Schedule no more of each generator than it has in all but the allowed samples."""
        groups = {group.name: group for group in market.participants}
        for deviation in self._deviations:
            if (available := deviation.available) is not None:
                group, places = groups[getattr(deviation.group, "name", "")], deviation.places
                firm = [
                    np.sort(available(t))[:, self._allowed] for t in range(market.horizon.steps)
                ]
                most = group[AVAILABLE].copy()
                most[:, places] = np.minimum(most[:, places], firm)
                most = np.maximum(most, np.minimum(group["min_p_mw"], group[AVAILABLE]))
                groups[group.name] = replace(group, data=group.data | {AVAILABLE: most})
        return replace(market, participants=list(groups.values()))

    def _quantiles(self, now: _Round, step: int) -> list[Quantiles]:
        """A step whose limits were far from every sample, and still are, is not run again."""
        outcomes = now.outcomes
        flow, relied_on = outcomes.flow_at(step), [mw[step] for mw in outcomes.scheduled_mw]
        scheduled = outcomes.as_scheduled(step, flow)
        if step in self._known and all(cut.step != step for cut in now.tightening.cuts):
            before, needs = self._known[step]
            is_alike = all(
                np.allclose(*pair, 1e-3, 1e-7) for pair in zip(before, relied_on, strict=True)
            )
            if is_alike and all(map(_stays_far, needs, scheduled)):
                return [n._replace(scheduled=s) for n, s in zip(needs, scheduled, strict=True)]
        sampled = outcomes.run(step, flow, outcomes.more_mva(step)).constraints
        needs = [quantiles(s, v, self._allowed) for s, v in zip(scheduled, sampled, strict=True)]
        self._known[step] = relied_on, needs
        return needs


def _stays_far(need: Quantiles, scheduled: ConstraintValues) -> bool:
    before, reach = need.scheduled.value[:, 0], _FAR * need.reach
    if scheduled.is_magnitude:
        # A phasor f that has moved may line up with a deviation d, and |d| <= |f + d| + |f|.
        has_moved = np.abs(scheduled.value[:, 0] - before) > _SAME * scheduled.limit
        reach = reach + 2 * before * has_moved
    return bool((need._replace(scheduled=scheduled).room > reach).all())


def _with_limits_as_reached(safe: _Round) -> Outcome:
    """List a binding cut like a margin: as a limit at the scheduled value."""
    answer, outcomes = safe.outcome.answer, safe.outcomes
    binding = answer.clearing.binding.copy()
    with_cuts = {(*cut.key, cut.element, cut.step) for cut in safe.tightening.cuts}
    cells = binding[["table", "column", "phase", "element", "step"]]
    for row, cell in enumerate(cells.itertuples(index=False, name=None) if with_cuts else ()):
        if cell in with_cuts:
            limits = outcomes.scheduled_at(cell[4])[cell[:3]]
            binding.at[row, "limit"] = limits.value[limits.index.get_loc(cell[3]), 0]
    clearing = replace(answer.clearing, binding=binding)
    return replace(safe.outcome, answer=replace(answer, clearing=clearing))
