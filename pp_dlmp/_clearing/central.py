"""Clearing in one model: as a cone program, and exactly where the power flow contradicts that."""

from functools import partial
from typing import Any

from .._errors import Advice, SolverError
from .._market.crossover import charge_early
from .._market.curves import sensed_voltages
from .._market.model import build_market_model, grid_names
from .._market.solution import Clearing, read_clearing
from .._optimise.blocks import Model, write_out
from .._optimise.solvers.compiler import Compiled, Solution
from .._optimise.solvers.programs import Infeasible, NoSolution, Stalled
from .._optimise.solvers.solving import (
    fewer_overlaps,
    solve_convex,
    solve_nonlinear,
    without_overlap,
)
from .exactness import Exactness, find_failures, is_plainly_inexact, refuse_or_warn
from .task import Outcome, Task, Verified


def clear_centrally(task: Task) -> Outcome:
    """Raises Infeasible or NoSolution if there is no answer."""
    if not task.market.grid.has_relaxation:
        answer = solve_exactly(task, None)
        return Outcome(answer, Exactness("exact", -answer.clearing.cost))
    try:
        bound, clearing, overlaps = _solve_relaxed(task)
    except Infeasible:
        raise
    except NoSolution as stall:
        if task.inexact != "repair":
            message = f'The conic solver ended with "{stall}". ' + Advice('Use {inexact="repair"}.')
            raise SolverError(message) from stall
        answer = solve_exactly(task, None)
        return Outcome(answer, Exactness("repaired", -answer.clearing.cost))

    answer = task.verify(clearing)
    if answer.holds and not overlaps:
        return Outcome(answer, Exactness("socp", -clearing.cost, bound))
    failures = find_failures(clearing, answer.check)
    route = "relaxed"
    if task.inexact == "repair":
        answer, route = solve_exactly(task, answer), "repaired"
    else:
        refuse_or_warn(failures, answer.check, task.inexact)
    return Outcome(answer, Exactness(route, -answer.clearing.cost, bound, failures))


def compile_model(task: Task, *, exact: bool, screen: bool = True, **form: Any) -> Compiled:
    screen = screen and not task.is_elastic
    model = build_market_model(task.market, exact=exact, screen=screen, **form)
    task.deadline.check()
    if task.hook is not None:
        task.hook(model, task.market.grid.physics)
    for edit in task.edits:
        edit(model)
    if (task.nlp_solver if exact else task.solver) is not None:
        write_out(model)
    return Compiled(model)


def _solve_relaxed(task: Task) -> tuple[float, Clearing, bool]:
    """Return the welfare's bound, a clearing, and whether that may still hold overlaps."""
    market, compiled = task.market, compile_model(task, exact=False)

    def solve() -> Solution:
        return solve_convex(compiled, task.deadline, task.solver)

    solution = solve()
    bound = -solution.cost
    rounds = fewer_overlaps(compiled, solve, task.hook is not None)
    while True:
        clearing = read_clearing(market, solution, task.hook is not None)
        if task.inexact == "repair" and is_plainly_inexact(clearing):
            return bound, clearing, True
        try:
            solution = next(rounds)
        except StopIteration:
            if (early := charge_early(solution, market.participants)) is not solution:
                clearing = read_clearing(market, early, task.hook is not None)
            return bound, clearing, False
        except NoSolution:
            if task.inexact != "repair":
                raise
            return bound, clearing, True


def start_model(task: Task, model: Model, near: Verified | None) -> None:
    """Start the exact model at a dispatch and its power flow, or else flat."""
    for name in grid_names(task.market):
        task.market.grid.start(model.own_blocks[name], None if near is None else near.replay)
    if near is not None and (u := sensed_voltages(model)) is not None:
        u.start_at(near.clearing.state.vm_pu**2 - 1)
    for variable in (
        variable for variable in model.own_variables if variable is not sensed_voltages(model)
    ):
        values = None if near is None else near.clearing.values.get(variable.component.name)
        if values is not None and values.shape == variable.shape:
            variable.start_at(values)


def solve_exactly(task: Task, near: Verified | None, patient: bool = False) -> Verified:
    """Solve the exact model from a dispatch and its power flow, or failing that from flat.

    Unless `patient`, a solve that makes no headway towards feasibility ends as Stalled, since the
    diagnosis tells sooner than another start whether there is any dispatch at all.
    """
    quick: dict[str, Any] = {} if task.market.grid.has_relaxation else {"feral_refine": "no"}
    patient_options: dict[str, Any] = {"mu_strategy": "adaptive", "max_iter": 1000}
    attempts = [(True, quick), (False, {}), (False, patient_options)]
    failure, is_hooked = NoSolution(), task.hook is not None
    for is_first, options in attempts:
        compiled = compile_model(task, exact=True, screen=is_first)
        start_model(task, compiled.model, near if is_first else None)
        waits = patient or task.is_elastic
        solve = partial(solve_nonlinear, compiled, task.deadline, task.nlp_solver, waits, **options)
        try:
            solution = without_overlap(compiled, solve, is_hooked)
        except NoSolution as error:
            # The diagnosis tests a verdict of infeasible better than another start would.
            if isinstance(error, Infeasible | Stalled) and not (is_first and task.is_elastic):
                raise
            failure = error
            continue
        solution = charge_early(solution, task.market.participants)
        answer = task.verify(read_clearing(task.market, solution, is_hooked))
        if answer.holds:
            return answer
        failure = NoSolution(f"runpp contradicts the exact solution ({answer.check})")
    raise failure
