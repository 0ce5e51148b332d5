"""Solving with any other solver that Pyomo can drive, such as an installed Ipopt."""

import importlib
import logging
from contextlib import suppress
from typing import Any

import numpy as np
import pyomo.core as pyo

from ..._errors import InputError, SolverError
from ..blocks import Model
from .compiler import Compiled
from .deadline import Deadline
from .programs import Infeasible, NoSolution, Point

_STATIONARITY = 1e-3


def find_solver(solver: Any) -> Any:
    """Return the Pyomo solver of that name; a solver object passes through."""
    if not isinstance(solver, str):
        return solver
    from pyomo.common.log import LoggingIntercept
    from pyomo.environ import SolverFactory  # loads every plugin, which takes a while

    with suppress(ImportError):
        importlib.import_module(f"pyomo_{solver}")  # such packages register on import
    with LoggingIntercept(module="pyomo", level=logging.ERROR):
        found = SolverFactory(solver)
        if not found.available(exception_flag=False):
            raise InputError(
                f"Pyomo cannot run the solver {solver!r}. Install it, or name another."
            )
    return found


def solve_externally(compiled: Compiled, solver: Any, deadline: Deadline) -> Point:
    from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase

    deadline.check()
    is_new = isinstance(solver, SolverBase) and not isinstance(solver, LegacySolverWrapper)
    seconds = deadline.remaining if np.isfinite(deadline.remaining) else None
    try:
        duals = (_solve_by_new_api if is_new else _solve_by_old_api)(
            compiled.model, solver, seconds
        )
    except NoSolution:
        deadline.check()
        raise
    except Exception as error:  # every solver interface has its own errors
        deadline.check()
        raise SolverError(
            f"The named solver failed: {error}. Name another, or use the default solver."
        ) from error
    deadline.check()
    if not len(duals):
        raise SolverError(
            "The named solver returned no duals, so there are no prices. Name another, or use "
            "the default solver."
        )
    multipliers = np.array([duals.get(row, 0.0) for row in compiled.pyomo_rows()], float)
    return _with_our_sign(compiled, Point(compiled.start(), multipliers))


def _solve_by_old_api(model: Model, solver: Any, seconds: float | None) -> Any:
    from pyomo.opt import TerminationCondition, check_optimal_termination

    if not (isinstance(own := model.component("dual"), pyo.Suffix) and own.import_enabled()):
        model.del_component("dual")
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    limit = {} if seconds is None else {"timelimit": seconds}
    report = solver.solve(model, load_solutions=False, **limit)
    if not check_optimal_termination(report):
        ending = report.solver.termination_condition
        raise (Infeasible if ending == TerminationCondition.infeasible else NoSolution)(str(ending))
    model.solutions.load_from(report)
    return model.dual


def _solve_by_new_api(model: Model, solver: Any, seconds: float | None) -> Any:
    """Drive a solver of pyomo.contrib.solver."""
    limit: dict[str, Any] = {} if seconds is None else {"time_limit": seconds}
    if "writer_config" in solver.config:  # rows that a presolve removes come back without duals
        limit["writer_config"] = {"linear_presolve": False}
    report = solver.solve(
        model, load_solutions=False, raise_exception_on_nonoptimal_result=False, **limit
    )
    ending = report.termination_condition.name
    if ending != "convergenceCriteriaSatisfied":
        raise (Infeasible if ending.endswith("Infeasible") else NoSolution)(ending)
    report.solution_loader.load_vars()
    return report.solution_loader.get_duals()


def _with_our_sign(compiled: Compiled, point: Point) -> Point:
    """Choose the duals' sign so that grad f + J' y = 0 off the bounds, since solvers differ."""
    constraints = compiled.constraints()
    margin = 1e-3 * compiled.typical
    inside = (point.x > constraints.x_lower + margin) & (point.x < constraints.x_upper - margin)
    gradient = compiled.objective.gradient(point.x) * compiled.typical
    of_rows = constraints.gradient_of(*point) * compiled.typical
    errors = {sign: np.abs(gradient + sign * of_rows)[inside].max(initial=0) for sign in (-1, 1)}
    sign = min(errors, key=lambda sign: errors[sign])
    if errors[sign] > _STATIONARITY * (np.abs(gradient).max() or 1.0):
        raise SolverError(
            "The named solver's duals meet the optimality conditions with neither sign, so they "
            "are no prices. Tighten its tolerances, name another solver, or use the default one."
        )
    return Point(point.x, sign * point.multipliers)
