"""Running a user's hook, so that each of its edits is honoured or refused by name."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import pyomo.core as pyo
from pyomo.core.base.component import ComponentBase
from pyomo.core.expr.visitor import identify_variables

from .._errors import InputError, MarketError, warn
from .._inputs.tables.findings import listing
from .._market.hook_duals import DUAL, Duals, import_suffixes, write_duals
from .._market.model import Hook
from .._optimise.blocks import Model, write_out
from .._optimise.limits import GRID_KINDS
from .._optimise.solvers.compiler import untranslatable
from .._refusals import GRID_HOOK, THREE_PHASES, refusal_of


class HookError(InputError):
    """The hook itself is at fault, so clearing with other values would not help."""


class NoGridForHook(HookError):
    """The hook uses model.grid, and this model has none."""


class _NoGrid:
    """What a hook finds as model.grid where the grid is not one DistFlow model."""

    def __getattr__(self, name: str) -> Any:
        refusal = refusal_of(GRID_HOOK, THREE_PHASES)
        modes = f"{', '.join(refusal.modes[:-1])}, or {refusal.modes[-1]}"
        raise NoGridForHook(refusal.message(f"{GRID_HOOK}.{name}", modes))


@contextmanager
def shown_as(block: Any, name: str, stand_in: Any) -> Iterator[None]:
    """Let a hook find a stand-in under a block's attribute, without changing its components."""
    component, vars(block)[name] = vars(block).get(name), stand_in
    try:
        yield
    finally:
        if vars(block).get(name) is stand_in:
            del vars(block)[name]
            vars(block).update({} if component is None else {name: component})


class UserHook:
    """One clearing's hook, which is called with every model that the clearing builds."""

    def __init__(self, function: Hook) -> None:
        if not callable(function):
            raise InputError(f"hook is a {type(function).__name__}. Give a function of the model.")
        self.function = function
        self._lifted: dict[tuple[str, str], str] = {}
        self._warned: set[str] = set()
        self._waiting: list[Model] = []  # for their duals
        self._duals: Duals | None = None

    def __call__(self, model: Model, physics: tuple[str, ...] = ()) -> None:
        """`physics` names the grid's constraints on which the prices rest."""
        write_out(model)
        variables = [(v.component, v.component.name, len(v.component)) for v in model.own_variables]
        constraints = [(rows, rows.component.name) for _, rows in model.own_constraints()]
        calls = [name for name in ("grid_up", "grid_down") if name in model.own_blocks]
        bounds = _grid_bounds(model) if calls else {}
        self.run(model)
        for variable, name, count in variables:
            if model.find_component(name) is not variable or len(variable) != count:
                raise InputError(f"The hook deletes the variable {name}. Fix its value instead.")
        for constraint, name in constraints:
            is_edited, limit = constraint.drop_edited_rows(), constraint.limit
            if is_edited and name.startswith("grid") and name.partition(".")[2] in physics:
                raise InputError(
                    f"The hook changes or removes rows of {name}, which are grid equations that "
                    "the prices depend on. Leave them as they are, and add an element to the net "
                    "or a constraint of your own."
                )
            if is_edited and limit is not None and limit.kind in GRID_KINDS:
                self._lifted[limit.table, limit.column] = name
        _check_variables(model)
        _keep_objective_as_cost(model)
        limited = _limited_blocks(model, bounds) if calls else set()
        if "grid" in limited and limited.isdisjoint(calls):
            self._warn(
                "The hook's limits on model.grid do not hold when reserve is called. To keep them "
                f"then, put them on {' and '.join(f'model.{name}' for name in calls)} too."
            )
        for limit, elements in model.activate_limits():
            if len(elements) and limit.upper:
                self._warn(
                    f"{limit.table}.{limit.column}, index {listing(np.unique(elements))}: the hook "
                    "unfixes a variable that equal limits still hold. Widen them in the net."
                )

    def run(self, model: Model) -> None:
        """Call the function on a model that has been written out, without checking its edits."""
        grid = model.grid if hasattr(model.grid, "branch_of") else _NoGrid()
        try:
            with shown_as(model, "grid", grid):
                returned: Any = self.function(model)  # type: ignore[func-returns-value]
        except Exception as error:
            # An error class of the user's own is theirs to catch.
            is_theirs = not type(error).__module__.startswith(
                ("builtins", "pyomo", "numpy", "pandas")
            )
            if is_theirs or isinstance(error, MarketError):
                raise
            blocks = ", ".join(model.own_blocks)
            raise HookError(
                f"The hook failed with {type(error).__name__}: {error}. Correct the hook; this "
                f"model has the blocks {blocks}, indexed by element and by step from 0."
            ) from error
        is_loose = isinstance(returned, ComponentBase) and returned.model() is not model
        is_loose |= inspect.isgenerator(returned) or inspect.iscoroutine(returned)
        if is_loose or getattr(returned, "is_relational", lambda: False)():
            self._warn("What the hook returns has no effect. Change the model that it is given.")
        if import_suffixes(model):
            self._waiting.append(model)
        if self._duals is not None:
            self.give_duals(self._duals)

    def give_duals(self, duals: Duals) -> None:
        """Give every model the final answer's duals, since a user cannot tell which one gave it."""
        models, self._waiting, self._duals = self._waiting, [], duals
        is_filled: dict[str, bool] = {}
        for suffix in (suffix for model in models for suffix in import_suffixes(model)):
            if suffix.local_name == DUAL:
                write_duals(suffix, duals)
            else:  # which a solver of the user's may have filled
                is_filled[suffix.name] = is_filled.get(suffix.name, False) or len(suffix) > 0
        for name in (name for name, filled in is_filled.items() if not filled):
            self._warn(
                f"The hook's suffix {name} stays empty. Name it {DUAL} for the constraints' duals, "
                "and write a bound as a constraint to get its dual."
            )

    def refuse_lifted(self, broken_limits: pd.DataFrame) -> None:
        """The AC check tests the net's own limits, so a hook cannot take those away."""
        for (table, column), rows in broken_limits.groupby(["table", "column"]):
            if name := self._lifted.get((table, column)):
                raise InputError(
                    f"{table}.{column}, index {listing(rows['element'].unique())}: the hook lifts "
                    f"this limit in {name}, and the dispatch breaks it. Change it in the net."
                )

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(message)


def _grid_bounds(model: Model) -> dict[Any, list[Any]]:
    grids = (block for name, block in model.own_blocks.items() if name.startswith("grid"))
    return {
        (block.name, variable.name): [(cell.bounds, cell.fixed) for cell in variable.values()]
        for block in grids
        for variable in block.component_objects(pyo.Var)
    }


def _limited_blocks(model: Model, bounds_before: dict[Any, list[Any]]) -> set[str]:
    """Name the blocks whose variables a hook has bounded, or has put in constraints of its own."""
    names = {key[0] for key, now in _grid_bounds(model).items() if now != bounds_before.get(key)}
    own = {id(rows.component) for _, rows in model.own_constraints()}
    for constraint in model.component_objects(pyo.Constraint, active=True):
        for row in () if id(constraint) in own else constraint.values():
            names |= {cell.parent_block().name for cell in identify_variables(row.body)}
    return names


def _check_variables(model: Model) -> None:
    for variable in model.component_objects(pyo.Var):
        for cell in variable.values():
            try:
                lower, upper = cell.bounds
            except ValueError as error:
                raise untranslatable(cell.name, f"has no valid bounds ({error})") from None
            if not cell.fixed and not cell.is_continuous():
                raise untranslatable(variable.name, "is an integer variable")
            if cell.fixed and (cell.value is None or not np.isfinite(cell.value)):
                raise InputError(f"The hook fixes {cell.name} at {cell.value}. Give it a number.")
            values = [
                v for v in (lower, cell.value if cell.fixed else None, upper) if v is not None
            ]
            if any(low > high + 1e-9 for low, high in pairwise(values)):
                fixed = f" and is fixed at {cell.value:g}" if cell.fixed else ""
                raise InputError(
                    f"After the hook, {cell.name} has the bounds {lower} to {upper}{fixed}, which "
                    "cannot hold together. Change them, or the net's limit or level that fixes it."
                )


def _keep_objective_as_cost(model: Model) -> None:
    """The diagnosis adds to model.cost, so an objective that took its place moves there."""
    active = list(model.component_data_objects(pyo.Objective, active=True))
    if len(active) == 1 and active[0] is not model.component("cost"):
        active[0].deactivate()
        model.del_component("cost")
        model.cost = pyo.Objective(expr=active[0].expr, sense=active[0].sense)
