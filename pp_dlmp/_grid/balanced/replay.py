"""Running a cleared dispatch through pandapower's power flow, which fills the result tables."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._inputs.series.profiles import Profiles, whole_columns, write_step
from ..._optimise.solvers.deadline import Deadline
from ..._participants.dispatch import Dispatch
from ..._participants.fixed import POWER_OF
from ..._types import Array
from ..ac_check import BRANCH_TABLES, Replay
from ..cache import powers_of
from ..calling import changes_admittances
from ..internals import read_topology, read_voltages
from ..network import Network
from ..tiling import copies_for, store_results, tile, tiled_nodes, tiled_values
from .runpp import PowerFlow

_VOLTAGE_SOURCES = ("ext_grid", "gen")
_ACCURACY = 1e-9  # of the grid's power, at each node
_ROUNDING = 4e-15  # of the largest admittance, below which no mismatch can be told
_RESULT_TABLES = ("bus", *BRANCH_TABLES, "switch", "shunt", *_VOLTAGE_SOURCES, *POWER_OF)


def replay(
    network: Network,
    flow: PowerFlow,
    made: dict[Any, Any],
    profiles: Profiles,
    dispatch: Dispatch,
    vm_pu: Array,
    deadline: Deadline,
) -> Replay:
    net, steps = flow.net, np.arange(len(vm_pu))
    profiles = {key: series for key, series in profiles.items() if _reaches_runpp(*key)}
    as_they_stand = dict.fromkeys(powers_of(net), pd.DataFrame(index=steps))
    columns = whole_columns(net, as_they_stand, profiles, *_set_points(dispatch, vm_pu))
    index = {table: net[table].index for table in _RESULT_TABLES if len(net[table])}
    found = Replay(index, {table: {} for table in index}, np.full(vm_pu.shape, np.nan, complex))
    copies = copies_for(net, len(steps))
    largest_admittance = (1 / np.abs(network.admittances.impedance)).max(initial=0)
    mismatch = max(_ACCURACY * dispatch.power_scale_mva, _ROUNDING * largest_admittance)
    # One step that diverges takes its neighbours with it, so those are run again on their own.
    for count in sorted({copies, 1}, reverse=True):
        if not len(steps):
            break
        # Whatever an earlier run wrote into the net must be written again.
        key = count, set(columns)
        if made.get("replayed") != key and count == copies:
            made.update(replayed=key, flow=flow if count == 1 else PowerFlow(tile(net, count)))
        solver = made["flow"] if count == copies else flow
        solver.aim_for(mismatch)
        steps = _run(network, solver, columns, vm_pu, steps, count, found, deadline)
    return found


def _run(
    network: Network,
    flow: PowerFlow,
    columns: dict[tuple[str, str], Array],
    vm_pu: Array,
    steps: Array,
    copies: int,
    found: Replay,
    deadline: Deadline,
) -> Array:
    """Solve the steps, so many at once, into `found`; return those that did not converge."""
    net, nodes = flow.net, None
    failed: list[int] = []
    before: dict[tuple[str, str], Array] = {}
    for first in range(0, len(steps), copies):
        deadline.check()
        batch = np.resize(steps[first : first + copies], copies)
        now = {key: values[batch].reshape(1, -1) for key, values in columns.items()}
        changed = {
            k: v for k, v in now.items() if not (before and np.array_equal(v, before[k], True))
        }
        write_step(net, changed, 0)
        before = now
        same_grid = not any(changes_admittances(*key) for key in changed)
        sources_change = any(table in (*_VOLTAGE_SOURCES, "xward") for table, _ in changed)
        near = partial(tiled_values, network.topology, vm_pu[batch])
        if not flow.run(reuse=same_grid, voltages_change=sources_change, near=near):
            failed.extend(batch)
            continue
        if nodes is None:
            nodes = tiled_nodes(network.topology, read_topology(net), copies)
        found.voltages[batch] = read_voltages(net)[nodes]
        store_results(net, batch, found)
    return np.unique(np.array(failed, int))


def _reaches_runpp(table: str, column: str) -> bool:
    is_limit = column.startswith(("min_", "max_")) and column != "max_i_ka"
    return table in _RESULT_TABLES and not is_limit


def _set_points(dispatch: Dispatch, vm_pu: Array) -> list[Profiles]:
    layers = []
    for schedule in dispatch.all_schedules:
        group, p_mw = schedule.participants, schedule.p_mw
        values = (
            {} if schedule is dispatch.upstream else {"p_mw": p_mw, "scaling": np.ones_like(p_mw)}
        )
        values |= (
            {"vm_pu": vm_pu[:, group.node]} if group.sets_voltage else {"q_mvar": schedule.q_mvar}
        )
        layers.append(
            {(group.table, c): pd.DataFrame(v, columns=group.index) for c, v in values.items()}
        )
    for fixed in (elements for elements in dispatch.fixed if elements.overrules_table):
        cells = fixed.powers.items()
        layers.append({(fixed.table, c): pd.DataFrame(v, columns=fixed.index) for c, v in cells})
    return layers
