"""pandapower's tap controllers, as rules on the voltages of all steps."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pandapower.control import ContinuousTapControl

from .._grid.interface import Grid
from .._inputs.net.controllers import tap_controllers
from .._inputs.net.grid_checks import in_service
from .._inputs.net.plans import planned_in_service
from .._inputs.net.reader import Reader
from .._inputs.net.tap_changers import can_move, has_effect, position_range, stuck
from .._types import Array

_AIM = 1e-5  # pu, for a continuous controller


@dataclass(frozen=True)
class TapController:
    """It keeps a node's voltage within `band`, which for a continuous one is a single value.

    `slope` is the share by which one position up raises that voltage, at no load.
    """

    name: str
    changer: tuple[str, int]
    node: int
    band: tuple[float, float]
    tolerance: float
    slope: float
    start: float
    ends: tuple[float, float]
    is_active: Array  # by step

    @property
    def is_continuous(self) -> bool:
        return self.band[0] == self.band[1]

    def follow(self, positions: Array, vm_pu: Array, is_settling: bool) -> Array:
        """Return the positions that it takes, given the voltages that these positions led to.

        While `is_settling` it leaves every step alone that is within its band or tolerance.
        """
        found, last = positions.copy(), self.start
        for step, (now, voltage) in enumerate(zip(positions, vm_pu[:, self.node], strict=True)):
            last = now if is_settling else last
            if self.is_active[step] and self.is_continuous:
                error = self.band[0] / voltage - 1
                if abs(error) > (max(self.tolerance / 2, _AIM) if is_settling else _AIM):
                    now += error / self.slope
                last = np.clip(now, *self.ends)
            elif self.is_active[step]:
                last = self._into_band(last, voltage * (1 + self.slope) ** (last - now))
            found[step] = last
        return found

    def _into_band(self, position: float, voltage: float) -> float:
        (low, high), up = self.band, np.sign(self.slope)
        way = up if voltage < low else -up
        while (voltage < low if way == up else voltage > high) and (
            self.ends[0] <= position + way <= self.ends[1]
        ):
            position, voltage = position + way, voltage * (1 + self.slope) ** way
        return position


def read_tap_controllers(reader: Reader, grid: Grid) -> list[TapController]:
    found = []
    for number, controller in tap_controllers(reader.net).items():
        table, index = controller.element, np.atleast_1d(controller.element_index)
        known = np.isin(index, reader.net[table].index)
        problem, remedy = f"names a {table} that does not exist", "Mend its element_index"
        reader.findings.flag("controller", "", [number], ~known.all(), problem, remedy)
        for place in np.flatnonzero(known).tolist():
            name = f"{number} ({type(controller).__name__})"
            found += _read_one(reader, grid, name, controller, place)
    return found


def _read_one(
    reader: Reader, grid: Grid, name: str, controller: Any, place: int
) -> list[TapController]:
    table, elements = controller.element, np.atleast_1d(controller.element_index)
    rows = reader.net[table].loc[elements[[place]]]
    row, index, findings = rows.iloc[0], rows.index, reader.findings
    node = grid.node_of_bus[row[f"{controller.side}_bus"]]
    if not in_service(rows)[0] or node < 0 or node in grid.sources:  # as in pandapower
        return []
    if not (can_move(rows, table)[0] and np.nan_to_num(row["tap_step_percent"])):
        findings.add(table, "tap_pos", index, *stuck(table))
        return []
    problem = f"is empty, so pandapower ignores the tap that controller {name} moves"
    findings.flag(table, "tap_changer_type", index, ~has_effect(rows), problem, 'Set it to "Ratio"')

    def own(attribute: str) -> float:
        return float(np.broadcast_to(getattr(controller, attribute), len(elements))[place])

    ends = tuple(position_range(rows, table)[:, 0])
    if isinstance(controller, ContinuousTapControl):
        band = own("vm_set_pu"), own("vm_set_pu")
        ends = ends if controller.check_tap_bounds else (-np.inf, np.inf)
    else:
        band = own("vm_lower_pu"), own("vm_upper_pu")
        problem, remedy = "its band is empty", "Put vm_lower_pu below vm_upper_pu"
        findings.flag("controller", "", [name], not band[0] < band[1], problem, remedy)
    way = (-1 if row["tap_side"] == "hv" else 1) * (-1 if controller.side == "hv" else 1)
    way *= np.sign(np.cos(np.radians(np.nan_to_num(row["tap_step_degree"])))) or 1
    start = float(row["tap_neutral" if np.isnan(row["tap_pos"]) else "tap_pos"])
    slope = way * row["tap_step_percent"] / 100
    facts = np.array([[*band, own("tol"), node, start, *ends]]).T
    reader.remember(table, f"controller {name}", index, facts)
    is_active = planned_in_service(reader, table, index)[:, 0] & grid.supplied[:, node]
    rule = band, own("tol"), slope, start, (ends[0], ends[1]), is_active
    return [TapController(name, (table, int(index[0])), node, *rule)]
