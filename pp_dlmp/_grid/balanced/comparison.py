"""Comparing a solved grid with the power flow of its dispatch."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._optimise.expressions import add_at
from ..._participants.dispatch import Dispatch
from ..ac_check import (
    LOADING_TOLERANCE,
    VOLTAGE_TOLERANCE_PU,
    ACCheck,
    Replay,
    exchange_limits,
    verdict,
)
from .network import Flows, Network


def check_against(network: Network, dispatch: Dispatch, flows: Flows, replay: Replay) -> ACCheck:
    mismatch = np.zeros(replay.voltages.shape, complex)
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
    return verdict(steps, _limits(network, dispatch, replay), dispatch)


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
        tolerance = LOADING_TOLERANCE * rating.percent
        yield table, "max_loading_percent", index, rating.percent, loading, tolerance
    yield from exchange_limits(dispatch, replay)
