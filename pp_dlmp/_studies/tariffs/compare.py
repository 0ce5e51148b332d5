"""DLMP beside fixed tariffs, on the same grid: the paper's figure 12."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import minimize_scalar

from ..._clearing.engines import clear_if_feasible, clear_softly
from ..._clearing.softening import CHANGE_COLUMNS
from ..._clearing.task import Task
from ..._clearing.trade_directions import with_directions
from ..._errors import InputError, warn
from ..._inputs.net.profiles import prepare_values
from ..._inputs.net.tables import working_copy
from ..._market.market import Market
from ..._market.model import Hook
from ..._optimise.blocks import Model
from ..._optimise.components import Variable
from ..._optimise.expressions import NONE
from ..._optimise.limits import GRID_KINDS
from ..._optimise.solvers.programs import NoSolution
from ..._optimise.solvers.solving import solve_without_overlap
from ..._participants import inverters
from ..._participants.base import Participants
from ..._participants.fixed_storage import FixedStorage
from ..._participants.shedding import SheddableLoads
from ..._results.assembly import assemble
from ..._run_market import run_market
from ..._types import Array, Net
from .comparison import TariffComparison, added_up
from .figures import Trial, day_of

_DLMP, _BEST_FLAT, _GRID = "DLMP", "best flat", "grid tariff"
_FLAT_TRIALS, _FLAT_REFINEMENTS = 7, 8
_NO_ROOM, _SAME_RESPONSE = 1e-6, 1e-5  # of the rating


def compare_tariffs(
    net: Net,
    tariffs: Mapping[str, ArrayLike] | None = None,
    *,
    storage_responds: bool = False,
    branch_limits: Any = "current",
    run_control: bool = False,
    phases: int = 1,
) -> TariffComparison:
    """Compare locational prices (DLMP) with tariffs that are the same at every bus.

    Under a tariff, each flexible load does what is best for itself, without regard to the grid. The
    operator dispatches everything else and all reactive power, and breaks a grid limit only where
    it must. Tap positions and unit commitment stay as they are under DLMP.

    Two tariffs are always included: the best flat tariff, and the upstream grid's own price.

    Args:
        net: The pandapower net. It is not changed.
        tariffs: Further tariffs by name, each a price per MWh or one price per step.
        storage_responds: Whether batteries and fleets also respond to the tariff. By default the
            operator dispatches them.
        branch_limits: "current" or "mva", as for `run_market`.
        run_control: Whether the tap controllers act, as for `run_market`.
        phases: 1 or 3, as for `run_market`.

    Returns:
        The welfare, emissions, peak, losses and broken limits under DLMP and under each tariff.
    """
    given = prepare_values(net, "tariff", dict(tariffs or {}))
    dlmp = run_market(
        working_copy(net), branch_limits=branch_limits, run_control=run_control, phases=phases
    )
    task = Task(dlmp._market)
    steps = task.market.horizon.steps
    for name, prices in given.items():
        is_complete = prices.shape in ((), (steps,)) and np.isfinite(prices).all()
        if name in (_DLMP, _BEST_FLAT, _GRID) or not is_complete:
            raise InputError(
                f"The tariff {name!r} needs 1 or {steps} prices with no gaps, and a name of its "
                "own: not 'DLMP', 'best flat' or 'grid tariff'."
            )
    tables = ("load", "storage") if storage_responds else ("load",)
    flexible = (g for g in task.market.participants if not isinstance(g, SheddableLoads))
    groups = [g for g in flexible if g.table in tables and not isinstance(g, FixedStorage)]
    tried: list[tuple[Array, Trial]] = []

    def under(prices: Any) -> Trial:
        """With linear costs, many tariffs bring the same response, and so the same clearing."""
        tariff = np.broadcast_to(prices, steps)
        edits, shares = _best_responses(task.market, groups, tariff)
        same = (trial for known, trial in tried if np.allclose(known, shares, 0, _SAME_RESPONSE))
        if (trial := next(same, None)) is None:
            tried.append((shares, trial := _try_response(net, replace(task, edits=edits))))
        return trial._replace(
            tariff=tariff,
            storage_responds=storage_responds
            or not any(g.table == "storage" for g in task.market.participants),
        )

    prices = dlmp.get_series("res_bus", "lam_p").to_numpy()
    trials = {_DLMP: Trial(dlmp, dlmp.welfare)}
    trials |= {name: under(tariff) for name, tariff in given.items()}
    trials[_BEST_FLAT] = _best_flat(under, np.nanmin(prices), np.nanmax(prices))
    trials[_GRID] = under(task.market.upstream_price(dlmp._dispatch))
    if failed := [name for name, trial in trials.items() if trial.result is None]:
        warn(
            f"The tariffs {failed} have NaN, since the grid cannot carry what the participants "
            "plan under them, or an inverter's curve denies it. Limit their power."
        )
    return added_up({0: day_of(dlmp, trials)}, False)


def _best_responses(
    market: Market, groups: list[Participants], tariff: Array
) -> tuple[tuple[Hook, ...], Array]:
    """Return edits that hold a market's model to what these groups would do under a tariff.

    Each minimises cost(p) + Σ tariff p h, for a withdrawal p in MW and a tariff in money per MWh.
    Their powers are returned too, as shares of their sizes. A site plans with all that stands
    behind its meter, for its own limits and fee.
    """
    model, planners = Model("best_response"), list(groups)
    for group in (other for other in market.participants if all(other is not g for g in groups)):
        if (is_member := market.sites.places(group) != NONE).any():
            planners.append(group.some(np.flatnonzero(is_member)))
    for group in planners:
        block = group.build(model)
        p, most = block.own_variables["p"], inverters.beside_any_q(group)
        for name, sign in ("intake", 1), ("infeed", -1):
            block.require(f"{name}_beside_q", sign * p <= np.nan_to_num(most), ~np.isnan(most))
        model.add_cost(group.sign * group.horizon.step_hours * tariff[:, None] * p)
    market.sites.add_meters(model, planners, market.fixed)
    try:
        if groups:
            solve_without_overlap(model)
    except NoSolution as failure:
        names = "; ".join(f"{group.table}, index {list(group.index)}" for group in planners)
        raise InputError(
            f"{names}: no best response to a tariff ({failure}). "
            "Give each a min_p_mw and a max_p_mw."
        ) from None
    chosen = [model.own_blocks[group.name].own_variables for group in groups]
    shares = [(block["p"].values() / block["p"].typical).ravel() for block in chosen]
    return tuple(map(_fixed_response, groups, chosen)), np.concatenate([np.zeros(0), *shares])


def _fixed_response(group: Participants, response: dict[str, Variable]) -> Hook:
    chosen = {name: variable.values() for name, variable in response.items()}
    # A tariff on energy leaves the reactive power to the operator, where the rating has room.
    apparent_mva = np.abs(chosen["p"] * (1 + 1j * group.reactive_share()))
    has_room = apparent_mva < (1 - _NO_ROOM) * group["max_s_mva"]

    def fix_response(model: Model) -> None:
        block = model.own_blocks[group.name]
        for name, values in chosen.items():
            block.own_variables[name].fix(
                np.where(has_room, np.nan, values) if _is_reactive(name) else values
            )
        for name, constraint in block.own_constraints.items():
            constraint.where = constraint.where & (has_room if _is_reactive(name) else False)

    return fix_response


def _is_reactive(component: str) -> bool:
    return component in ("q", "s_max") or component.startswith("q_")


def _try_response(net: Net, task: Task) -> Trial:
    broken = pd.DataFrame(columns=CHANGE_COLUMNS)
    try:
        task, outcome = with_directions(task, lambda task: (task, clear_if_feasible(task)), False)
    except NoSolution:
        task = replace(task, is_elastic=True)
        try:
            outcome, broken = clear_softly(task, GRID_KINDS)
        except NoSolution:
            return Trial(None, -np.inf)
    return Trial(assemble(net, task, outcome)[0], -outcome.answer.clearing.cost, broken)


def _best_flat(under: Any, low: float, high: float) -> Trial:
    """Scan the range of the DLMPs, then close in on the best."""
    levels = np.linspace(low, high, _FLAT_TRIALS)
    best: Trial = max(map(under, np.unique(levels)), key=lambda trial: trial.score)

    def loss(level: float) -> float:
        nonlocal best
        trial = under(level)
        best = max(best, trial, key=lambda trial: trial.score)
        return min(-trial.score, 1e30)

    if (spacing := levels[1] - levels[0]) > 0:
        options = {"maxiter": _FLAT_REFINEMENTS, "xatol": 1e-3 * spacing}
        minimize_scalar(
            loss, bounds=(best.tariff[0] - spacing, best.tariff[0] + spacing), options=options
        )
    return best
