"""What a hook does to a model, in plain values: to tell whether it changed, and what it costs."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.repn import generate_standard_repn

from .._clearing.hooks import UserHook
from .._errors import MarketError, held_warnings
from .._market.market import Market
from .._market.model import Hook, add_users, build_market_model
from .._optimise.blocks import Model, write_out
from .._results.result import MarketResult
from .._types import Array


def hook_rows(market: Market, hook: Hook) -> list[Any]:
    """Return the rows, bounds and costs that the hook adds or changes, and what it removes."""
    model = _model(market)
    rows, cost = _rows(model), _cost(model)
    bounds = {id(cell): _bounds(cell) for cell in model.component_data_objects(pyo.Var)}
    try:
        with held_warnings():
            UserHook(hook).run(model)
    except MarketError:
        return ["failed"]
    now, cost_now = _rows(model), _cost(model)
    return [
        sorted(name for key, (name, _, _) in rows.items() if key not in now),
        [
            [row.lb, row.ub, dict(_terms(row.body))]
            for key, (_, row, expr) in now.items()
            if key not in rows or rows[key][2] is not expr
        ],
        {
            cell.name: _bounds(cell)
            for cell in model.component_data_objects(pyo.Var)
            if bounds.get(id(cell)) != _bounds(cell)
        },
        {
            term: cost_now.get(term, 0.0)
            for term in cost.keys() | cost_now.keys()
            if not np.isclose(cost.get(term, 0.0), cost_now.get(term, 0.0), rtol=1e-9, atol=0)
        },
    ]


def hook_cost_by_step(result: MarketResult) -> Array:
    """Give each term of the hook's cost to the last step of its participants' variables.

    The rest, such as a cost on the grid's flows or on the hook's own variables, is shared evenly.
    """
    model, by_step = _model(result._market), np.zeros(len(result.steps))
    cost, known = _cost(model), {}
    for variable in model.own_variables:
        values = result._values.get(variable.component.name, np.zeros(0))
        for cell in map(tuple, np.argwhere(variable.present)) if values.ndim == 2 else ():
            known[variable.cells[cell].name] = cell[0], values[cell]
    assert result._task.hook is not None
    with held_warnings():
        result._task.hook.run(model)
    for term, factor in _cost(model).items():
        if all(name in known for name in term.split("*")):
            steps, values = np.array([known[name] for name in term.split("*")]).T
            by_step[int(steps.max())] += (factor - cost.get(term, 0.0)) * values.prod()
    return by_step + (result._hook_cost - by_step.sum()) / len(by_step)


def _model(market: Market) -> Model:
    if market.grid.has_relaxation:
        model = build_market_model(market, screen=False)
    else:
        add_users(model := Model("market"), market, market.injection_bounds())
        model.add_block("grid", market.horizon.steps, np.arange(0))
    write_out(model)
    return model


def _rows(model: Model) -> dict[int, tuple[str, Any, Any]]:
    rows = model.component_data_objects(pyo.Constraint, active=True)
    return {id(row): (f"{row.parent_component().name}{row.index()}", row, row.expr) for row in rows}


def _bounds(cell: Any) -> tuple[Any, ...]:
    return *cell.bounds, cell.value if cell.fixed else None


def _cost(model: Model) -> dict[str, float]:
    objectives = model.component_data_objects(pyo.Objective, active=True)
    return dict(_terms(sum(int(cost.sense) * cost.expr for cost in objectives)))


def _terms(expression: Any) -> Iterator[tuple[str, float]]:
    parts = generate_standard_repn(expression)
    yield "", float(parts.constant)
    yield from zip((cell.name for cell in parts.linear_vars), parts.linear_coefs, strict=True)
    products = ("*".join(sorted(cell.name for cell in pair)) for pair in parts.quadratic_vars)
    yield from zip(products, parts.quadratic_coefs, strict=True)
    if parts.nonlinear_expr is not None:
        yield str(parts.nonlinear_expr), 1.0
