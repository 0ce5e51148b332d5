"""What a hook's constraints are worth: as binding limits, and in Pyomo's suffix `dual`."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
import pyomo.core as pyo

from .._optimise.expressions import NONE
from .._optimise.limits import HOOK
from .._optimise.solvers.compiler import Solution
from .._types import Array

Duals = dict[str, dict[Any, float]]  # by a constraint's name, and then its index
DUAL = "dual"


def import_suffixes(model: Any) -> list[Any]:
    """Return the suffixes that ask a solver for values."""
    return [suffix for suffix in model.component_objects(pyo.Suffix) if suffix.import_enabled()]


def read_duals(solution: Solution) -> Duals:
    """Return the rise in cost per unit added to each row's bound, if a suffix asks for that."""
    compiled, duals = solution.compiled, defaultdict[str, dict[Any, float]](dict)
    if not import_suffixes(compiled.model):
        return {}
    for constraint in compiled.row_numbers:
        values = -solution.multipliers(constraint).T[constraint.where.T]
        duals[constraint.component.name] = dict(
            zip(constraint.keys(), values.tolist(), strict=True)
        )
    for number, row in compiled.added_rows.items():
        duals[row.parent_component().name][row.index()] = -float(solution.point.multipliers[number])
    return dict(duals)


def write_duals(suffix: Any, duals: Duals) -> None:
    """Fill a suffix for the constraints of its block, which may be of another model of the day."""
    suffix.clear()
    for constraint in suffix.parent_block().component_objects(pyo.Constraint, active=True):
        known = duals.get(constraint.name, {})
        suffix.update((row, known[key]) for key, row in constraint.items() if key in known)


def hook_limits(solution: Solution, most_slack: float, least_worth: float) -> pd.DataFrame:
    """List a hook's rows that bind. `most_slack` is a share of the size of a row's terms."""
    compiled, (x, multipliers) = solution.compiled, solution.point
    if not compiled.added_rows:
        return pd.DataFrame()
    rows, numbers = compiled.rows, np.array(list(compiled.added_rows))
    slopes, values = abs(rows.jacobian(x)[numbers]), rows.values(x)[numbers]
    size, weight = slopes @ compiled.typical, multipliers[numbers]
    slack = np.where(weight > 0, rows.upper[numbers] - values, values - rows.lower[numbers])
    binds = (slack < most_slack * size) & (np.abs(weight) * size > least_worth)
    step_of, found = _steps_of_columns(solution), []
    for place in np.flatnonzero(binds):
        row = compiled.added_rows[numbers[place]]
        if not row.name.startswith("own_"):  # which the package adds on the hook's behalf
            steps = set(step_of[slopes.indices[slice(*slopes.indptr[place : place + 2])]]) - {NONE}
            step, limit = (
                steps.pop() if len(steps) == 1 else NONE,
                row.ub if weight[place] > 0 else row.lb,
            )
            found.append((row.name, step, limit, abs(weight[place])))
    table = pd.DataFrame(found, columns=["column", "step", "limit", "shadow_price"])
    return table.assign(kind=HOOK, table="model", element=0, phase="")


def _steps_of_columns(solution: Solution) -> Array:
    steps = np.full(len(solution.point.x), NONE)
    for variable in solution.compiled.model.own_variables:
        if variable.present.ndim == 2:
            steps[variable.columns[variable.present]] = np.nonzero(variable.present)[0]
    return steps
