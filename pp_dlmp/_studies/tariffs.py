"""DLMP beside fixed tariffs, on the same grid: the paper's figure 12."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyomo.core as pyo
from numpy.typing import ArrayLike
from scipy.optimize import minimize_scalar

from .._clearing.central import clear_centrally
from .._clearing.softening import CHANGE_COLUMNS, clear_softly
from .._clearing.task import Task
from .._errors import InputError, held_warnings
from .._inputs.net.profiles import prepare_values
from .._inputs.net.tables import working_copy
from .._market.model import build_own_model
from .._optimise.components import solved, times, total
from .._optimise.limits import GRID_KINDS
from .._optimise.solvers.programs import NoSolution
from .._optimise.solvers.solving import solve_without_overlap
from .._participants.base import Participants
from .._participants.shedding import SheddableLoads
from .._results.assembly import assemble
from .._results.result import MarketResult
from .._run_market import market_task, run_market
from .._types import Array, Block, Net

_DLMP, _BEST_FLAT, _GRID = "DLMP", "best flat", "grid tariff"
_FLAT_TRIALS, _FLAT_REFINEMENTS = 7, 8
_NO_ROOM = 1e-6  # of the rating


@dataclass(frozen=True, repr=False)
class TariffComparison:
    """`table` has a row a pricing: mean `price`, `welfare`, `emissions_t`, `peak_mw` bought,
    `losses_mwh` and the count of `broken_limits`. A tariff under which no power flow exists has
    NaN. `welfare_by_step` has a column a pricing, and `broken_limits` lists each with the `change`
    in its column that the tariff would need.
    """

    table: pd.DataFrame
    welfare_by_step: pd.DataFrame
    broken_limits: pd.DataFrame

    def __repr__(self) -> str:
        return self.table.round(3).to_string()


class _Trial(NamedTuple):
    price: float
    result: MarketResult | None
    broken: pd.DataFrame
    score: float  # the welfare, less a prohibitive price on broken limits


def compare_tariffs(
    net: Net,
    tariffs: Mapping[str, ArrayLike] | None = None,
    *,
    storage_responds: bool = False,
    branch_limits: Any = "current",
) -> TariffComparison:
    """Set DLMP beside named tariffs, the best flat tariff and the grid's own. The net stays as is.

    A tariff is a price per MWh, or one a step. Under it each flexible load takes what is best for
    itself, and so do batteries and fleets if `storage_responds`. The operator dispatches the rest
    and all reactive power, and breaks a grid limit only where it must.
    """
    given = prepare_values(net, "tariff", dict(tariffs or {}))
    dlmp = run_market(working_copy(net), branch_limits=branch_limits)
    with held_warnings():  # run_market has given them
        task = market_task(net, branch_limits=branch_limits)
    steps = task.market.horizon.steps
    for name, prices in given.items():
        if (
            name in (_DLMP, _BEST_FLAT, _GRID)
            or prices.shape not in ((), (steps,))
            or not np.isfinite(prices).all()
        ):
            raise InputError(
                f"The tariff {name!r} needs a name of its own, and 1 or {steps} prices."
            )
    tables = ("load", "storage") if storage_responds else ("load",)
    groups = [
        g
        for g in task.market.participants
        if g.table in tables and not isinstance(g, SheddableLoads)
    ]

    def under(tariff: Any) -> _Trial:
        return _try_tariff(net, task, groups, np.broadcast_to(tariff, steps))

    prices = dlmp.get_series("res_bus", "lam_p").to_numpy()
    trials = {
        _DLMP: _Trial(
            float(np.nanmean(prices)), dlmp, pd.DataFrame(columns=CHANGE_COLUMNS), dlmp.welfare
        )
    }
    trials |= {name: under(tariff) for name, tariff in given.items()}
    trials[_BEST_FLAT] = _best_flat(under, np.nanmin(prices), np.nanmax(prices))
    trials[_GRID] = under(task.market.upstream_price(dlmp._schedules))
    return _compare(trials, task.market.horizon.step_hours)


def _best_response(group: Participants, tariff: Array) -> dict[str, Array]:
    model = build_own_model(group)
    hours = group.horizon.step_hours
    model.cost.expr += total(times(hours * tariff[:, None], model.component(group.name).p.cells))
    try:
        solve_without_overlap(model)
    except NoSolution as failure:
        raise InputError(
            f"{group.table}, index {list(group.index)}: no best response to a tariff ({failure}). "
            "Give each a min_p_mw and a max_p_mw."
        ) from None
    chosen = {own.name: solved(own) for own in model.component_objects(pyo.Var)}
    p = chosen[f"{group.name}.p"]
    # A tariff on energy leaves the reactive power to the operator, where the rating has room.
    has_room = np.hypot(p, p * group.reactive_share()) < (1 - _NO_ROOM) * group["max_s_mva"]
    return {
        name: np.where(has_room & _is_reactive(name.partition(".")[2]), np.nan, values)
        for name, values in chosen.items()
    }


def _is_reactive(component: str) -> bool:
    return component in ("q", "s_max") or component.startswith("q_")


def _try_tariff(net: Net, task: Task, groups: list[Participants], tariff: Array) -> _Trial:
    chosen = {
        name: values for group in groups for name, values in _best_response(group, tariff).items()
    }

    def commit(model: Block) -> None:
        for name, values in chosen.items():
            variable = model.find_component(name)
            given = variable.present & ~np.isnan(values)
            for cell, value in zip(variable.cells[given], values[given], strict=True):
                cell.fix(float(value), skip_validation=True)
        for group in groups:
            for constraint in model.component(group.name).component_objects(pyo.Constraint):
                for row in constraint.values():
                    if not _is_reactive(constraint.local_name) or pyo.is_fixed(row.expr):
                        row.deactivate()

    task, broken = replace(task, edits=(commit,)), pd.DataFrame(columns=CHANGE_COLUMNS)
    try:
        outcome = clear_centrally(task)
    except NoSolution:
        task = replace(task, limits_may_break=True)
        try:
            outcome, broken = clear_softly(task, GRID_KINDS)
        except NoSolution:
            return _Trial(float(tariff.mean()), None, broken, -np.inf)
    return _Trial(
        float(tariff.mean()), assemble(net, task, outcome)[0], broken, -outcome.answer.clearing.cost
    )


def _best_flat(under: Any, low: float, high: float) -> _Trial:
    """Scan the range of the DLMPs, then close in on the best."""
    levels = np.linspace(low, high, _FLAT_TRIALS)
    best: _Trial = max(map(under, np.unique(levels)), key=lambda trial: trial.score)

    def loss(level: float) -> float:
        nonlocal best
        trial = under(level)
        best = max(best, trial, key=lambda trial: trial.score)
        return min(-trial.score, 1e30)

    if (spacing := levels[1] - levels[0]) > 0:
        options = {"maxiter": _FLAT_REFINEMENTS, "xatol": 1e-3 * spacing}
        minimize_scalar(loss, bounds=(best.price - spacing, best.price + spacing), options=options)
    return best


def _compare(trials: dict[str, _Trial], step_hours: float) -> TariffComparison:
    rows, by_step = {}, {}
    for name, (price, result, broken, _) in trials.items():
        rows[name] = {"price": price}
        if result is not None:
            by_step[name] = result.steps["welfare"]
            rows[name] |= {
                "welfare": result.welfare,
                "emissions_t": result.carbon.emissions_t,
                "peak_mw": result.steps["exchange_mw"].max(),
                "losses_mwh": result.steps["losses_mw"].sum() * step_hours,
                "broken_limits": len(broken),
            }
    broken_rows = [
        (name, *row) for name, trial in trials.items() for row in trial.broken.to_numpy()
    ]
    return TariffComparison(
        pd.DataFrame.from_dict(rows, orient="index").rename_axis("pricing"),
        pd.DataFrame(by_step),
        pd.DataFrame(broken_rows, columns=["pricing", *CHANGE_COLUMNS]),
    )
