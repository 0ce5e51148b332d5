"""Solving a compiled Pyomo model by whichever way was asked for."""

from __future__ import annotations

from typing import Any

from .._algebra.exclusive import Directions
from .._types import Block
from .compiler import Compiled, Solution
from .cones import NotConvex, is_convex
from .conic import ConicProgram
from .deadline import Deadline
from .external import solve_externally
from .nonlinear import NonlinearProgram
from .terms import untranslatable


def conic_program(compiled: Compiled) -> ConicProgram:
    if not is_convex(compiled.objective.hessian):
        raise untranslatable("cost", "is not convex")
    try:
        return ConicProgram(compiled.constraints(), compiled.typical)
    except NotConvex as error:
        raise untranslatable(compiled.rows[error.args[0]].name, "is not convex") from None


def solve_convex(compiled: Compiled, deadline: Deadline, solver: Any = None) -> Solution:
    if solver is not None:
        return compiled.load(solve_externally(compiled, solver, deadline))
    return compiled.load(conic_program(compiled).solve(compiled.objective, deadline))


def solve_nonlinear(
    compiled: Compiled, deadline: Deadline, solver: Any = None, **options: Any
) -> Solution:
    """Solve from the values that the model's variables hold."""
    if solver is not None:
        return compiled.load(solve_externally(compiled, solver, deadline))
    program = NonlinearProgram(compiled.constraints(), compiled.typical, **options)
    return compiled.load(program.solve(compiled.objective, deadline, compiled.start()))


def solve_without_overlap(model: Block) -> Solution:
    """Solve a small convex model until none of its exclusive pairs overlaps."""
    compiled, directions = Compiled(model), Directions()
    while True:
        solution = solve_convex(compiled, Deadline())
        if not directions.close_overlaps(model):
            return solution
