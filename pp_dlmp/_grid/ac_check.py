"""Comparing a clearing with the power flow of its dispatch."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._inputs.net.findings import listing
from .._market.reading import Market
from .._market.solution import Clearing
from .._optimise.components import add_at
from .balanced.replay import VOLTAGE_SOURCES, Replay

VOLTAGE_TOLERANCE_PU = 1e-5
_POWER_TOLERANCE = 1e-5  # of the grid's power
_REACTIVE_TOLERANCE = 1e-4
_LOADING_TOLERANCE = 1e-4  # of the limit


@dataclass(frozen=True, repr=False)
class ACCheck:
    """How the market's own grid model compares with runpp on the cleared dispatch.

    `steps` has a row a step: `cone_gap_mva`, `voltage_error_pu`, `exchange_error_mw`,
    `reactive_error_mvar`, `loss_error_mw`, whether the two `agree`, the number of
    `broken_limits`, and `passed`. `broken_limits` lists each with its `limit` and `value`.
    """

    steps: pd.DataFrame
    broken_limits: pd.DataFrame

    @property
    def passed(self) -> bool:
        """True if runpp confirms every step and finds no limit broken."""
        return bool(self.steps["passed"].all())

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


def check_against(market: Market, clearing: Clearing, replay: Replay) -> ACCheck:
    grid, scale = market.grid, clearing.power_scale_mva
    mismatch = np.zeros(replay.voltages.shape, complex)
    for schedule in clearing.schedules:
        group = schedule.participants
        if group.table in VOLTAGE_SOURCES:
            p, q = (replay.cells(group.table, column, group.index) for column in ("p_mw", "q_mvar"))
            add_at(mismatch, group.node, p - schedule.p_mw + 1j * (q - schedule.q_mvar))
    with np.errstate(invalid="ignore"):
        sending = replay.voltages[:, grid.topology.from_node] / grid.admittances.ratio
        extra_i2 = clearing.flows.i2 - np.abs(grid.series_flows(replay.voltages) / sending) ** 2
    vm_pu = np.sqrt(np.maximum(clearing.flows.v2, 0))
    steps = {
        "cone_gap_mva": np.abs(clearing.cone_gap_mva(grid)).sum(axis=1),
        "voltage_error_pu": np.abs(np.abs(replay.voltages) - vm_pu).max(axis=1),
        "exchange_error_mw": np.abs(mismatch.real).max(axis=1),
        "reactive_error_mvar": np.abs(mismatch.imag).max(axis=1),
        "loss_error_mw": np.abs((grid.admittances.impedance.real * extra_i2).sum(axis=1)),
    }
    steps["agree"] = (
        (steps["voltage_error_pu"] <= VOLTAGE_TOLERANCE_PU)
        & (steps["exchange_error_mw"] <= _POWER_TOLERANCE * scale)
        & (steps["reactive_error_mvar"] <= _REACTIVE_TOLERANCE * scale)
    )
    broken = _broken_limits(market, replay, scale)
    steps["broken_limits"] = np.bincount(broken["step"], minlength=market.horizon.steps)
    steps["passed"] = steps["agree"] & (steps["broken_limits"] == 0)
    return ACCheck(pd.DataFrame(steps, market.horizon.index), broken)


def _broken_limits(market: Market, replay: Replay, scale: float) -> pd.DataFrame:
    rows: dict[tuple[Any, ...], tuple[float, float]] = {}
    for table, column, index, limit, value, tolerance in _limits(market, replay, scale):
        excess = value - limit if column.startswith("max_") else limit - value
        for step, place in np.argwhere(np.isfinite(limit) & (excess > tolerance)):
            found = limit[step, place], value[step, place]
            key = table, column, index[place], step
            rows[key] = max(found, rows.get(key, found))  # the worse of a branch's ends
    columns = ["table", "column", "element", "step", "limit", "value"]
    table = pd.DataFrame([(*key, *found) for key, found in rows.items()], columns=columns)
    return table.astype({"element": int, "step": int, "limit": float, "value": float})


def _limits(market: Market, replay: Replay, scale: float) -> Iterator[tuple[Any, ...]]:
    """Yield each limit with the value that runpp finds for it, and the excess that passes."""
    grid = market.grid
    for band in grid.voltage_bands:
        is_free = np.isnan(grid.held_vm_pu[:, band.node])
        vm_pu = np.where(is_free, np.abs(replay.voltages[:, band.node]), np.nan)
        for column in ("min_vm_pu", "max_vm_pu"):
            yield band.table, column, band.index, getattr(band, column), vm_pu, VOLTAGE_TOLERANCE_PU
    for rating in grid.ratings:
        table, index, side = rating.table, rating.index, rating.side
        loading = replay.cells(table, "loading_percent", index)
        if rating.in_mva:
            p, q = (replay.cells(table, name, index) for name in (f"p_{side}_mw", f"q_{side}_mvar"))
            loading = 100 * np.hypot(p, q) / rating.rated
        tolerance = _LOADING_TOLERANCE * rating.percent
        yield table, "max_loading_percent", index, rating.percent, loading, tolerance
    for group in market.participants:
        if group.table == "ext_grid":
            alone = np.bincount(group.node)[group.node] == 1  # runpp shares a bus out its own way
            value = np.where(alone, replay.cells("ext_grid", "p_mw", group.index), np.nan)
            for column in ("min_p_mw", "max_p_mw"):
                yield (
                    "ext_grid",
                    column,
                    group.index,
                    group[column],
                    value,
                    _POWER_TOLERANCE * scale,
                )
