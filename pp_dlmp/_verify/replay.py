"""Running a cleared dispatch through pandapower's power flow, which fills the result tables."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._model.solution import Clearing
from .._net.profiles import Profiles, whole_columns, write_step
from .._prepare.fixed import POWER_OF
from .._prepare.internals import read_voltages
from .._prepare.market import Market
from .._prepare.power_flow import PowerFlow, changes_admittances
from .._solve.deadline import Deadline
from .._types import Array

VOLTAGE_SOURCES = ("ext_grid", "gen")
BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance")
_RESULT_TABLES = ("bus", *BRANCH_TABLES, "switch", "shunt", *VOLTAGE_SOURCES, *POWER_OF)


@dataclass(frozen=True)
class Replay:
    """`tables[table][column]` is steps x rows. A step that did not converge is NaN throughout."""

    index: dict[str, pd.Index]
    tables: dict[str, dict[str, Array]]
    voltages: Array

    def cells(self, table: str, column: str, elements: pd.Index) -> Array:
        return self.tables[table][column][:, self.index[table].get_indexer(elements)]


def replay(market: Market, flow: PowerFlow, clearing: Clearing, deadline: Deadline) -> Replay:
    net, steps = flow.net, market.horizon.steps
    profiles = {key: series for key, series in market.profiles.items() if _reaches_runpp(*key)}
    columns = whole_columns(net, profiles, *_set_points(clearing))
    grid_columns = [values for key, values in columns.items() if changes_admittances(*key)]
    voltages = np.full(market.grid.held_vm_pu.shape, np.nan, complex)
    names = [table for table in _RESULT_TABLES if len(net[table])]
    harvest: dict[str, Array] = {}

    for step in range(steps):
        deadline.check()
        changed = {k: v for k, v in columns.items() if not step or (v[step] != v[step - 1]).any()}
        write_step(net, changed, step)
        same_grid = all(step and np.array_equal(v[step], v[step - 1], True) for v in grid_columns)
        sources_change = any(table in (*VOLTAGE_SOURCES, "xward") for table, _ in changed)
        if not flow.run(reuse=same_grid, voltages_change=sources_change):
            continue
        voltages[step] = read_voltages(net)
        for table in names:
            results = net[f"res_{table}"].to_numpy(float)
            if table not in harvest:
                harvest[table] = np.full((steps, *results.shape), np.nan)
            harvest[table][step] = results

    tables = {}
    for table in names:
        headers = net[f"res_{table}"].columns
        values = harvest.get(table, np.full((steps, len(net[table]), len(headers)), np.nan))
        tables[table] = {header: values[:, :, number] for number, header in enumerate(headers)}
    return Replay({table: net[table].index for table in names}, tables, voltages)


def _reaches_runpp(table: str, column: str) -> bool:
    is_limit = column.startswith(("min_", "max_")) and column != "max_i_ka"
    return table in _RESULT_TABLES and not is_limit


def _set_points(clearing: Clearing) -> list[Profiles]:
    layers = []
    for schedule in clearing.schedules:
        group = schedule.participants
        values = {
            "p_mw": schedule.p_mw,
            "q_mvar": schedule.q_mvar,
            "scaling": np.ones_like(schedule.p_mw),
        }
        if group.table in VOLTAGE_SOURCES:
            del values["q_mvar"]
            values["vm_pu"] = np.sqrt(np.maximum(clearing.flows.v2[:, group.node], 0))
        if group.table == "ext_grid":
            values = {"vm_pu": values["vm_pu"]}
        layers.append(
            {(group.table, c): pd.DataFrame(v, columns=group.index) for c, v in values.items()}
        )
    return layers
