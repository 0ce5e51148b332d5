"""Reading pandapower's tap controllers, with the schedules of their set-points."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandapower.control import ContinuousTapControl

from .._grid.interface import Grid
from .._inputs.grid.checks import in_service
from .._inputs.grid.tap_changers import can_move, has_effect, position_range, stuck
from .._inputs.series.controllers import ATTRIBUTE, is_tap_controller, tap_controllers
from .._inputs.series.plans import planned_in_service
from .._inputs.tables.reader import Column, Reader
from .._types import Array

_SET_POINTS = "vm_set_pu", "vm_lower_pu", "vm_upper_pu"


@dataclass(frozen=True)
class TapController:
    """It keeps a node's voltage within `band`, whose ends are equal for a continuous controller.

    A controller of several transformers is one of these for each, all with the same name.
    """

    name: str
    changer: tuple[str, int]
    node: int
    band: Array  # steps x 2, in pu
    tolerance: float
    slope: float  # the share by which one position up raises the voltage, nominally
    ratio: float  # of the rated voltages, in per unit of the buses'
    start: float
    ends: tuple[float, float]
    levels: tuple[float, ...]
    is_continuous: bool
    is_active: Array  # by step


def read_tap_controllers(reader: Reader, grid: Grid, run_control: bool) -> list[TapController]:
    schedules, found = _read_schedules(reader), []
    for number, controller in tap_controllers(reader.net).items() if run_control else ():
        table, index = controller.element, np.atleast_1d(controller.element_index)
        known = np.isin(index, reader.net[table].index)
        problem, remedy = f"names a {table} that does not exist", "Mend its element_index"
        reader.findings.flag("controller", "", [number], ~known.all(), problem, remedy)
        for place in np.flatnonzero(known).tolist():
            found += _read_one(reader, grid, number, place, schedules.get(number, {}))
    return found


def _read_schedules(reader: Reader) -> dict[int, dict[str, Array]]:
    """Return by controller and attribute the set-points that change from step to step."""
    schedules: dict[int, dict[str, Array]] = {}
    for (table, column), profile in reader.profiles.items():
        if table != "controller" or not column.startswith(ATTRIBUTE):
            continue
        attribute = column.removeprefix(ATTRIBUTE)
        values = reader.series(table, Column(column, above=0), profile.columns)
        for number, series in zip(profile.columns, values.T, strict=True):
            target = reader.net.controller.at[number, "object"]
            known = _SET_POINTS[: 1 if isinstance(target, ContinuousTapControl) else None]
            if is_tap_controller(target) and attribute in known:
                schedules.setdefault(number, {})[attribute] = series
                continue
            remedy = (
                "Schedule only vm_set_pu of a tap controller, or vm_lower_pu and vm_upper_pu of a "
                "DiscreteTapControl"
            )
            reader.findings.add(table, column, [number], "cannot change from step to step", remedy)
    return schedules


def _read_one(
    reader: Reader, grid: Grid, number: int, place: int, schedule: dict[str, Array]
) -> list[TapController]:
    net, findings = reader.net, reader.findings
    controller = net.controller.at[number, "object"]
    name, table = f"{number} ({type(controller).__name__})", controller.element
    elements = np.atleast_1d(controller.element_index)
    rows = net[table].loc[elements[[place]]]
    row, index = rows.iloc[0], rows.index
    node = grid.node_of_bus[row[f"{controller.side}_bus"]]
    is_active = planned_in_service(reader, table, index)[:, 0] & grid.supplied[:, node]
    is_active = is_active & ~_has_ext_grid(reader, grid, node)
    if not in_service(rows)[0] or node < 0 or (node in grid.sources and not is_active.any()):
        return []
    if not (can_move(rows, table)[0] and np.nan_to_num(row["tap_step_percent"])):
        findings.add(table, "tap_pos", index, *stuck(table))
        return []
    problem = f"is empty, so pandapower ignores the tap that controller {name} moves"
    findings.flag(table, "tap_changer_type", index, ~has_effect(rows), problem, 'Set it to "Ratio"')

    def setting(attribute: str) -> float:
        return float(np.broadcast_to(getattr(controller, attribute), len(elements))[place])

    is_continuous, tolerance = isinstance(controller, ContinuousTapControl), setting("tol")
    low, high = position_range(rows, table)[:, 0]
    if is_continuous and not controller.check_tap_bounds:
        low, high = -np.inf, np.inf
    attributes = _SET_POINTS[:1] * 2 if is_continuous else _SET_POINTS[1:]
    band = np.tile([setting(attribute) for attribute in attributes], (reader.horizon.steps, 1))
    if "vm_set_pu" in schedule:
        half_width = 0.0 if is_continuous else abs(row["tap_step_percent"]) / 200 + tolerance
        band = schedule["vm_set_pu"][:, None] + [-half_width, half_width]
    for end, attribute in enumerate(attributes):
        if attribute != "vm_set_pu":
            band[:, end] = schedule.get(attribute, band[:, end])
    is_empty = not is_continuous and not (band[:, 0] < band[:, 1]).all()
    problem, remedy = "its band is empty", "Put vm_lower_pu below vm_upper_pu"
    findings.flag("controller", "", [name], is_empty, problem, remedy)

    start = float(row["tap_neutral" if np.isnan(row["tap_pos"]) else "tap_pos"])
    levels = tuple(np.atleast_1d(net.controller.at[number, "level"]).astype(float).tolist())
    facts = np.array([[*band[0], tolerance, node, start, low, high]]).T
    reader.remember(table, f"controller {name}", index, facts)
    reader.remember(table, f"level of controller {name}", index, np.array(levels)[:, None], 0.0)
    slope, ratio = _nominal_effect(row, controller.side, net.bus["vn_kv"])
    rule = band, tolerance, slope, ratio, start, (low, high), levels, is_continuous, is_active
    return [TapController(name, (table, int(index[0])), node, *rule)]


def _has_ext_grid(reader: Reader, grid: Grid, node: int) -> Array:
    """Mark the steps at which an ext_grid holds the node, so that pandapower leaves the tap."""
    rows = reader.net.ext_grid
    is_there = in_service(rows) & (grid.node_of_bus[rows["bus"]].to_numpy() == node)
    return planned_in_service(reader, "ext_grid", rows.index[is_there]).sum(axis=1) > 0


def _nominal_effect(trafo: pd.Series, side: str, vn_kv: Any) -> tuple[float, float]:
    """Return the `slope` and the `ratio` by which pandapower's controllers steer."""
    sign = (-1 if trafo["tap_side"] == "hv" else 1) * (-1 if side == "hv" else 1)
    sign *= np.sign(np.cos(np.radians(np.nan_to_num(trafo["tap_step_degree"])))) or 1
    lower, upper = (
        trafo[f"vn_{end}_kv"] / vn_kv[trafo[f"{end}_bus"]]
        for end in ("mv" if side == "mv" else "lv", "hv")
    )
    return sign * trafo["tap_step_percent"] / 100, lower / upper
