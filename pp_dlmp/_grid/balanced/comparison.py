"""Comparing a solved grid with the power flow of its dispatch."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..._optimise.expressions import add_at
from ..._participants.dispatch import Dispatch
from ..ac_check import ACCheck, Replay
from .network import Flows, Network

VOLTAGE_TOLERANCE_PU = 1e-5
_POWER_TOLERANCE = 1e-5  # of the grid's power
_REACTIVE_TOLERANCE = 1e-4
_LOADING_TOLERANCE = 1e-4  # of the limit


def check_against(network: Network, dispatch: Dispatch, flows: Flows, replay: Replay) -> ACCheck:
    scale, mismatch = dispatch.power_scale_mva, np.zeros(replay.voltages.shape, complex)
    for schedule in dispatch.all_schedules:
        if (group := schedule.participants).sets_voltage:
            p, q = (replay.cells(group.table, column, group.index) for column in ("p_mw", "q_mvar"))
            add_at(mismatch, group.node, p - schedule.p_mw + 1j * (q - schedule.q_mvar))
    with np.errstate(invalid="ignore"):
        extra_i2 = flows.i2 - network.flows_at(replay.voltages).i2
    vm_pu = np.sqrt(np.maximum(flows.v2, 0))
    steps = {
        "cone_gap_mva": np.abs(network.cone_gap_mva(flows)).sum(axis=1),
        "voltage_error_pu": np.abs(np.abs(replay.voltages) - vm_pu).max(axis=1),
        "exchange_error_mw": np.abs(mismatch.real).max(axis=1),
        "reactive_error_mvar": np.abs(mismatch.imag).max(axis=1),
        "loss_error_mw": np.abs((network.admittances.impedance.real * extra_i2).sum(axis=1)),
    }
    steps["agree"] = (
        (steps["voltage_error_pu"] <= VOLTAGE_TOLERANCE_PU)
        & (steps["exchange_error_mw"] <= _POWER_TOLERANCE * scale)
        & (steps["reactive_error_mvar"] <= _REACTIVE_TOLERANCE * scale)
    )
    broken = _broken_limits(network, dispatch, replay)
    steps["broken_limits"] = np.bincount(broken["step"], minlength=len(vm_pu))
    steps["passed"] = steps["agree"] & (steps["broken_limits"] == 0)
    return ACCheck(pd.DataFrame(steps, dispatch.upstream.participants.horizon.index), broken)


def _broken_limits(network: Network, dispatch: Dispatch, replay: Replay) -> pd.DataFrame:
    rows: dict[tuple[Any, ...], tuple[float, float]] = {}
    for table, column, index, limit, value, tolerance in _limits(network, dispatch, replay):
        excess = value - limit if column.startswith("max_") else limit - value
        for step, place in np.argwhere(np.isfinite(limit) & (excess > tolerance)):
            found = limit[step, place], value[step, place]
            key = table, column, index[place], step
            rows[key] = max(found, rows.get(key, found))  # the worse of a branch's ends
    columns = ["table", "column", "element", "step", "limit", "value"]
    table = pd.DataFrame([(*key, *found) for key, found in rows.items()], columns=columns)
    return table.astype({"element": int, "step": int, "limit": float, "value": float})


def _limits(network: Network, dispatch: Dispatch, replay: Replay) -> Iterator[tuple[Any, ...]]:
    """Yield each limit with the value that runpp finds for it, and the excess that passes."""
    for band in network.voltage_bands:
        is_free = np.isnan(network.held_vm_pu[:, band.node])
        vm_pu = np.where(is_free, np.abs(replay.voltages[:, band.node]), np.nan)
        for column in ("min_vm_pu", "max_vm_pu"):
            yield band.table, column, band.index, getattr(band, column), vm_pu, VOLTAGE_TOLERANCE_PU
    for rating in network.ratings:
        table, index, side = rating.table, rating.index, rating.side
        loading = replay.cells(table, "loading_percent", index)
        if rating.in_mva:
            p, q = (replay.cells(table, name, index) for name in (f"p_{side}_mw", f"q_{side}_mvar"))
            loading = 100 * np.hypot(p, q) / rating.rated
        tolerance = _LOADING_TOLERANCE * rating.percent
        yield table, "max_loading_percent", index, rating.percent, loading, tolerance
    grids, noise_mw = dispatch.upstream.participants, _POWER_TOLERANCE * dispatch.power_scale_mva
    alone = np.bincount(grids.node)[grids.node] == 1  # runpp shares a bus out its own way
    value = np.where(alone, replay.cells(grids.table, "p_mw", grids.index), np.nan)
    for column in ("min_p_mw", "max_p_mw"):
        yield grids.table, column, grids.index, grids[column], value, noise_mw
