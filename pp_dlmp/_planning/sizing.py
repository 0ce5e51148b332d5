"""The best sizes of the participants, for given circuits."""

from contextlib import suppress
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from .._clearing.condensed import CondensedModel, Optimum
from .._clearing.operation import operate, with_choices_made
from .._clearing.reconfiguration.choice import reconfigure
from .._clearing.softening import Softening
from .._clearing.task import Task
from .._clearing.workers import Workers
from .._errors import InfeasibleError, InputError, SolverError, held_warnings
from .._grid.nodal.network import NodalNetwork
from .._inputs.grid.checks import in_service
from .._inputs.market.investments import HEAT_STORE, Candidate
from .._inputs.tables.findings import Findings, input_error
from .._market.market import Market
from .._market.reading import Reading, read_market
from .._optimise.limits import GRID_KINDS
from .._optimise.solvers.deadline import Deadline
from .._optimise.solvers.programs import NoSolution
from .._run_market import task_for
from .._types import Array
from .days import Day, Units
from .joint import JointModel, JointOptimum, SizeTerms
from .rents import yearly_rents
from .scaling import PerUnit, Scaling

Ranges = dict[Candidate, tuple[float, float]]  # the least and the most units
_FIRST_SHARE = 0.25  # of the grid's power: the size that a candidate's model is first made for
_FAR, _SMALL, _NOTHING = 1e3, 1e-2, 1e-5  # times that size
_SAME_SIZE, _MOST_ITERATIONS = 1e-3, 8
_UNITS = {"percent": "%", "pu": " pu", "mw": " MW", "mvar": " Mvar"}


@dataclass(frozen=True)
class Trial:
    """Money is for a year. `cost` is with the investments, and infinite if no dispatch exists.

    `rents` has what one more of each circuit would save of the `cost`, or else of the `penalty`.
    """

    units: Units
    cost: float = np.inf
    penalty: float = np.inf
    rents: Array | None = None
    days: list[tuple[Task, Optimum]] | None = None
    has_converged: bool = True
    breaks: str = ""


def _needs_clearings(market: Market) -> bool:
    return bool(market.switches or market.taps.controllers or market.upstream.is_concave.any())


def has_choices(market: Market) -> bool:
    return market.has_choices or _needs_clearings(market)


def _decided(task: Task) -> Task:
    """Choose the taps, units, open points and directions of trade for the present sizes."""
    if _needs_clearings(task.market):
        with suppress(InfeasibleError, SolverError), held_warnings():
            return reconfigure(task, lambda trial: (*operate(trial), None))[0]
    return with_choices_made(task)


def _worst(optimum: JointOptimum) -> str:
    """Name the grid's limit that breaks most in elastic mode."""
    found = [(0.0, "")]
    for limit, _, slack in (found for day in optimum.days for found in day.point.limits()):
        if (most := (share := -slack / limit.typical).max(initial=0)) > _SAME_SIZE:
            with np.errstate(invalid="ignore"):  # where there is no limit
                row = limit.table_of(share == most, change=limit.change_for(-slack)).iloc[0]
            unit = _UNITS.get(row["column"].rpartition("_")[2], f" as {row['column']}")
            value = f"{row['limit'] + row['change']:.4g}{unit}; its limit is {row['limit']:g}{unit}"
            found.append((most, f"{row['table']} {row['element']} reaches {value}"))
    return max(found)[1]


class Sizing:
    def __init__(
        self,
        days: list[Day],
        candidates: list[Candidate],
        given: SimpleNamespace,
        workers: Workers,
    ) -> None:
        self.days, self.candidates, self._given, self._workers = days, candidates, given, workers
        self.circuits = [
            candidate for candidate in candidates if candidate.is_circuit and candidate.max_units
        ]
        self.sized = [
            candidate
            for candidate in candidates
            if not candidate.is_circuit and candidate.max_units
        ]
        self.deadline, self.notes = Deadline(given.time_limit_s), Findings()
        self.has_choices = False
        self._has_routes = not all(map(days[0].parallel, self.circuits))
        self._always_dark = days[0].dark_buses(dict.fromkeys(self.circuits, 1.0))
        self._usual = {candidate: self._usual_units(candidate) for candidate in self.sized}
        self._near: Units = dict(self._usual)
        self._last: list[PerUnit] = [{} for _ in days]
        self._read: tuple[Units, list[Task]] = {}, []

    def _usual_units(self, candidate: Candidate) -> float:
        if candidate.table == HEAT_STORE:
            return min(1.0, candidate.max_units)
        row = pd.Index([candidate.element])
        unit_mw = max(day.peak_mw(candidate.table, row)[0] for day in self.days)
        grid_mw = max(
            day.peak_mw(table, day.net[table].query("in_service == True").index).sum()
            for day in self.days[:3]
            for table in ("load", "sgen")
        )
        units = _FIRST_SHARE * grid_mw / unit_mw if grid_mw and unit_mw else 1.0
        return float(min(units, candidate.max_units))

    def is_trace(self, candidate: Candidate, units: float) -> bool:
        return not candidate.whole and units < _SMALL * self._usual[candidate]

    def solve(self, circuits: Units, ranges: Ranges, near: Units | None = None) -> Trial:
        """Size the candidates in `ranges`. With sizes that are `near`, keep the days' solutions.

        Squared costs, curves, taps and units depend on the sizes, so those are iterated.
        """
        dark = self.days[0].dark_buses(circuits) - self._always_dark if self._has_routes else set()
        net = self.days[0].net
        if net.load["bus"][in_service(net.load)].isin(dark).any():
            return Trial(circuits)  # leaving customers unconnected is no saving
        ranges = {
            candidate: ends
            for candidate, ends in ranges.items()
            if ends[1] > 0 and net[candidate.home].at[candidate.element, "bus"] not in dark
        }
        best, made_for = (
            Trial(circuits),
            {candidate: (near or self._near)[candidate] for candidate in ranges},
        )
        for _ in range(_MOST_ITERATIONS):
            if self.has_choices:  # a size that just suffices leaves their clearings no room
                made_for = {
                    candidate: n * (1 + _SAME_SIZE / 2) for candidate, n in made_for.items()
                }
            trial, is_linear = self._solve_once(circuits, ranges, made_for, near is not None)
            if trial.penalty:
                return best if best.penalty <= trial.penalty else trial
            sizes = {
                candidate: trial.units[candidate] or _SMALL * self._usual[candidate]
                for candidate in ranges
            }
            moves = (
                abs(sizes[candidate] / made_for[candidate] - 1)
                for candidate in ranges
                if trial.units[candidate]
            )
            is_same = max(moves, default=0) < _SAME_SIZE
            is_flat = abs(trial.cost - best.cost) <= 1e-6 * abs(trial.cost)
            if not ranges or (is_linear and not self.has_choices) or is_flat:
                return trial
            if self.has_choices and is_linear and best.cost < trial.cost:
                return best
            if is_same and (is_linear or near is not None or best.cost < np.inf):
                return trial
            best, made_for = trial, sizes
            self._near |= sizes
        return replace(best, has_converged=False)

    def _solve_once(
        self, circuits: Units, ranges: Ranges, made_for: Units, is_near: bool
    ) -> tuple[Trial, bool]:
        units = dict.fromkeys(self.candidates, 0.0) | circuits
        try:
            tasks = self._tasks(units | made_for)
        except NoSolution:
            return Trial(units), True
        edits = [
            Scaling(task.market, made_for, last, is_near)
            for task, last in zip(tasks, self._last, strict=True)
        ]
        if (optimum := self._optimum(tasks, edits, ranges, made_for)) is None:
            return Trial(units), True
        for candidate, ratio in zip(ranges, optimum.sizes, strict=True):
            count, (least, most) = ratio * made_for[candidate], ranges[candidate]
            if most == np.inf and count > 0.99 * _FAR * self._usual[candidate]:
                problem = "pays for itself at any size"
                raise input_error(
                    candidate.table, "max_units", [candidate.element], problem, "Give a limit"
                )
            ends = [
                end for end in (least, most) if abs(count - end) < _NOTHING * self._usual[candidate]
            ]
            units[candidate] = float(ends[0] if ends else count)
        weighted = zip(self.days, tasks, optimum.days, strict=True)
        rents = sum(
            yearly_rents(day, task.market, of_day.point, self.circuits, units)
            for day, task, of_day in weighted
        )
        if optimum.penalty:
            return Trial(
                units, np.inf, optimum.penalty, np.asarray(rents), breaks=_worst(optimum)
            ), True
        if not (is_linear := all(edit.is_linear for edit in edits)):
            self._last = [edit.per_unit() for edit in edits]
        cost = optimum.cost + sum(
            circuit.cost_per_year * count for circuit, count in circuits.items()
        )
        solved = zip(tasks, edits, optimum.days, strict=True)
        days = [(replace(t, market=e.sized_market()), of_day) for t, e, of_day in solved if is_near]
        return Trial(units, cost, 0.0, np.asarray(rents), days), is_linear

    def _optimum(
        self, tasks: list[Task], edits: list[Scaling], ranges: Ranges, made_for: Units
    ) -> JointOptimum | None:
        """Where no dispatch keeps the limits, let them break, so that prices show what helps."""
        size, weights = np.array(list(made_for.values())), np.array([d.weight for d in self.days])
        cost = size * [candidate.cost_per_year for candidate in ranges]
        least, most = np.reshape(list(ranges.values()), (-1, 2)).T
        most = np.where(
            np.isinf(most), [_FAR * self._usual[candidate] for candidate in ranges], most
        )
        for is_elastic in (False, True):
            with suppress(NoSolution):
                models = [
                    _AnySize(replace(t, edits=(e,)), Softening(GRID_KINDS) if is_elastic else None)
                    for t, e in zip(tasks, edits, strict=True)
                ]
                terms = SizeTerms(cost, least / size, most / size, [e.size.columns for e in edits])
                return JointModel(list(models), weights, terms).solve()
        return None

    def _tasks(self, units: Units) -> list[Task]:
        if self._read[1] and self._read[0] == units:
            return self._read[1]
        tasks, reading = [], Reading.among(vars(self._given))._asdict()
        for day in self.days:
            try:
                market, reader = read_market(day.built(units, True), **reading)
            except InputError as error:
                lead = f"On the day {day.name}: " * (len(self.days) > 1)
                raise InputError(lead + error.args[0], error.findings) from None
            for candidate in (candidate for candidate in self.sized if units[candidate]):
                if not any(
                    g.table == candidate.home and candidate.element in g.index
                    for g in market.participants
                ):
                    problem = "is a candidate, but has no offer or no supplied bus"
                    remedy = "Connect its bus, and give it limits on its power"
                    raise input_error(candidate.home, "", [candidate.element], problem, remedy)
            for note in reader.findings.notes:
                if (
                    note.table != "bus"
                    or not self._has_routes
                    or {*note.elements} <= self._always_dark
                ):
                    self.notes.notes += [note] * (note not in self.notes.notes)
            tasks.append(task_for(market, self._given, self.deadline))
        jobs: list[Any] = [(n, (task,)) for n, task in enumerate(tasks) if has_choices(task.market)]
        for number, task in self._workers.run(_decided, jobs, self.deadline):
            tasks[number], self.has_choices = replace(task, deadline=self.deadline), True
        self._read = units, tasks
        return tasks


class _AnySize(CondensedModel):
    """No rating may be left out for being beyond what the present sizes could reach."""

    def network_of(self, market: Market, screen: bool) -> NodalNetwork:
        return super().network_of(market, False)
