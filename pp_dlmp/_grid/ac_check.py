"""pandapower's power flow of a dispatch, and its verdict on the market's own grid model."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._inputs.grid.phases import PHASES
from .._inputs.tables.findings import listing
from .._optimise.limits import UNBALANCED, VOLTAGE
from .._participants.dispatch import Dispatch
from .._participants.inverters import CURVE_TOLERANCE, curve_errors
from .._types import Array
from .limits import VOLTAGE_TOLERANCE_PU
from .network import Network

POWER_TOLERANCE = 1e-5  # of the grid's power
_REACTIVE_TOLERANCE = 1e-4
BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance")


@dataclass(frozen=True)
class Replay:
    """`tables[table][column]` is steps x rows. A step that did not converge is NaN throughout."""

    index: dict[str, pd.Index]
    tables: dict[str, dict[str, Array]]
    voltages: Array

    @property
    def nodal_voltages(self) -> Array:
        return self.voltages.ravel()

    def cells(self, table: str, column: str, elements: pd.Index | Array) -> Array:
        if not self.tables.get(table):
            return np.full((len(self.voltages), len(elements)), np.nan)
        return self.tables[table][column][:, self.index[table].get_indexer(elements)]


@dataclass(frozen=True, repr=False)
class ACCheck:
    """The check of a cleared dispatch by pandapower's power flow, found in `result.ac_check`.

    Attributes:
        steps: One row for each step. `voltage_error_pu`, `exchange_error_mw`, `reactive_error_mvar`
            and `loss_error_mw` are the differences between the market's grid model and `runpp`, and
            `agree` says whether the first three are within tolerance. `cone_gap_mva` is the power
            that the model uses up without a current to carry it. `broken_limits` is a count, and
            `passed` is the step's verdict. With inverter curves, `curve_error_percent` is the most
            by which one is missed at `runpp`'s voltages, and `agree` needs that to be at most 0.3.
            `reserve_up_passed` and `reserve_down_passed` are the verdicts with that reserve called.
        broken_limits: One row for each limit and step that `runpp` finds broken, with `table`,
            `column`, `element`, `step`, the `limit` and the `value` found. With reserve, `called`
            names the direction in whose call it breaks.
    """

    steps: pd.DataFrame
    broken_limits: pd.DataFrame

    @property
    def passed(self) -> bool:
        """True if `runpp` confirms every step and finds no limit broken."""
        return bool(self.steps["passed"].all())

    def _with_call(self, direction: str, called: "ACCheck", is_plain: bool) -> "ACCheck":
        """Add the check of a reserve's call. A plain one need not agree with the market's model."""
        steps, other = self.steps.copy(), called.steps
        holds = other["voltage_error_pu"].notna() & (other["broken_limits"] == 0)
        steps["agree"] &= other["agree"] | (holds & is_plain)
        steps["broken_limits"] += other["broken_limits"]
        steps[f"reserve_{direction}_passed"] = other["passed"] | (holds & is_plain)
        steps["passed"] &= steps[f"reserve_{direction}_passed"]
        tables = [self.broken_limits, called.broken_limits.assign(called=direction)]
        return ACCheck(steps, pd.concat(tables, ignore_index=True).fillna({"called": ""}))

    def __repr__(self) -> str:
        failed = np.flatnonzero(~self.steps["passed"])
        verdict = "passed" if self.passed else f"FAILED at step {listing(failed)}"
        worst = self.steps[["voltage_error_pu", "exchange_error_mw"]].max(skipna=False)
        if worst.isna().any():
            return f"AC check {verdict}: runpp does not converge"
        return (
            f"AC check {verdict}: voltage error {worst.iloc[0]:.0e} pu, exchange error "
            f"{worst.iloc[1]:.0e} MW, {len(self.broken_limits)} broken limits"
        )


def verdict(
    errors: dict[str, Array], network: Network, dispatch: Dispatch, replay: Replay
) -> ACCheck:
    steps, scale = dict(errors), dispatch.power_scale_mva
    steps["agree"] = (
        (steps["voltage_error_pu"] <= VOLTAGE_TOLERANCE_PU)
        & (steps["exchange_error_mw"] <= POWER_TOLERANCE * scale)
        & (steps["reactive_error_mvar"] <= _REACTIVE_TOLERANCE * scale)
    )
    if followers := [kind for kind in dispatch.schedules if "curves" in kind.participants.data]:
        vm_pu = network.connections.sensed_vm_pu(replay.voltages)
        given = (
            (k.participants, k.p_mw, k.q_mvar, vm_pu[:, k.participants.node]) for k in followers
        )
        error = np.hstack([curve_errors(*cells) for cells in given]).max(axis=1, initial=0)
        steps["curve_error_percent"] = 100 * error
        steps["agree"] &= error <= CURVE_TOLERANCE
    broken = _broken_limits(_limits(network, dispatch, replay))
    steps["broken_limits"] = np.bincount(broken["step"], minlength=len(steps["agree"]))
    steps["passed"] = steps["agree"] & (steps["broken_limits"] == 0)
    return ACCheck(pd.DataFrame(steps, dispatch.upstream.participants.horizon.index), broken)


def _broken_limits(limits: Iterable[tuple[Any, ...]]) -> pd.DataFrame:
    rows: dict[tuple[Any, ...], tuple[float, float]] = {}
    for table, column, index, limit, value, tolerance in limits:
        excess = value - limit if column.startswith("max_") else limit - value
        for step, place in np.argwhere(np.isfinite(limit) & (excess > tolerance)):
            found = limit[step, place], value[step, place]
            key = table, column, index[place], step
            worse = max if column.startswith("max_") else min  # of a branch's ends, or the phases
            rows[key] = worse(found, rows.get(key, found))
    columns = ["table", "column", "element", "step", "limit", "value"]
    table = pd.DataFrame([(*key, *found) for key, found in rows.items()], columns=columns)
    return table.astype({"element": int, "step": int, "limit": float, "value": float})


def _limits(network: Network, dispatch: Dispatch, replay: Replay) -> Iterator[tuple[Any, ...]]:
    """Yield each limit with what pandapower's own results have for it, and the excess allowed."""
    vm_pu = np.abs(replay.voltages).reshape(*network.held_vm_pu.shape, -1)
    for limit in network.limits:
        table, index = limit.table, limit.elements
        if limit.kind == VOLTAGE:
            value = vm_pu[:, limit.place, PHASES.find(limit.phase)]
        elif limit.kind == UNBALANCED:
            value = replay.cells("bus_3ph", "unbalance_percent", index)
        elif limit.in_mva:
            results, end = (
                table + "_3ph" * bool(limit.phase),
                f"{limit.phase}_{limit.side}".lstrip("_"),
            )
            p, q = (replay.cells(results, name, index) for name in (f"p_{end}_mw", f"q_{end}_mvar"))
            value = np.hypot(p, q) / limit.factor
        else:
            value = replay.cells(table, "loading_percent", index)
        value = np.where(network.is_overruled(limit), np.nan, value)
        yield table, limit.column, index, limit.value, value, limit.tolerance
    grids, noise_mw = dispatch.upstream.participants, POWER_TOLERANCE * dispatch.power_scale_mva
    alone = np.bincount(grids.node)[grids.node] == 1  # runpp shares a bus out its own way
    value = np.where(alone, replay.cells(grids.table, "p_mw", grids.index), np.nan)
    for column in ("min_p_mw", "max_p_mw"):
        yield grids.table, column, grids.index, grids[column], value, noise_mw
