"""A grid that can be put in any switching state, and keeps the numbers of its nodes."""

import copy
from collections import defaultdict
from collections.abc import Callable

import numpy as np
import pandas as pd

from ..._inputs.grid.checks import in_service, source_buses
from ..._inputs.grid.switch_control import STATE, controlled_rows
from ..._inputs.grid.tap_changers import busbars
from ..._inputs.series.plans import StateReader, grid_plans, switching_states
from ..._inputs.series.profiles import Profiles
from ..._inputs.tables.cells import numbers, working_copy
from ..._inputs.tables.findings import Findings
from ..._inputs.tables.reader import Reader
from ..._types import Array
from ..interface import Grid
from ..single import SingleGrid
from ..switched import SwitchedGrid
from .meshed import Meshed

Read = Callable[[Reader], SingleGrid]
_COUPLER_PU = 1e-7  # stands in for a coupler with no impedance, which would fuse its buses


class Switchboard:
    """Builds the grid over some steps, from a net in which all controlled rows are closed.

    A state is steps x controlled rows, with the switches before the lines.
    """

    def __init__(self, reader: Reader, read: Read, read_balanced: Read) -> None:
        self._reader, self._read, self._read_balanced = copy.copy(reader), read, read_balanced
        self._reader.net, self._plans = working_copy(reader.net), grid_plans(reader)
        self.rows, self._steps = controlled_rows(reader.net), range(reader.horizon.steps)
        self._busbars = self._never_parted()
        self._meshes: list[tuple[Array, SingleGrid, Meshed]] = []

    def window(self, start: int, stop: int) -> "Switchboard":
        cut = copy.copy(self)
        cut._steps, cut._meshes = self._steps[start:stop], []
        return cut

    def plans_for(self, closed: Array) -> Profiles:
        """Return the net's own plans, together with the controlled rows that these leave closed."""
        rows = slice(self._steps.start, self._steps.stop)
        plans = {key: plan.iloc[rows].reset_index(drop=True) for key, plan in self._plans.items()}
        ends = np.cumsum([len(index) for index in self.rows.values()])
        for (table, index), cells in zip(self.rows.items(), np.hsplit(closed, ends), strict=False):
            chosen = pd.DataFrame(cells, columns=index)
            given = plans.get((table, STATE[table]), chosen)
            both = given.columns.union(index)
            plans[table, STATE[table]] = given.reindex(columns=both, fill_value=True) & (
                chosen.reindex(columns=both, fill_value=True)
            )
        return plans

    def grid(self, closed: Array, findings: Findings) -> Grid:
        states = [(state, self._read(state)) for state in self._states(closed, findings)]
        whole = SwitchedGrid(self._reader, states, self._busbars)
        return whole.window(self._steps.start, self._steps.stop)

    @property
    def meshes(self) -> list[tuple[Array, SingleGrid, Meshed]]:
        """For each set of outages: its steps, and the balanced grid with everything closed."""
        if not self._meshes:
            all_closed = np.ones((len(self._steps), sum(map(len, self.rows.values()))), bool)
            for state in self._states(all_closed, Findings()):
                rows = state.net.switch
                is_ideal = (rows["et"] == "b") & ~(numbers(rows, "z_ohm") > 0)
                couplers = rows.index[is_ideal].intersection(self.rows.get("switch", []))
                kv = state.net.bus["vn_kv"][rows["bus"][couplers]].to_numpy()
                rows.loc[couplers, "z_ohm"] = _COUPLER_PU * kv**2
                rows.loc[couplers, "in_ka"] = np.nan
                grid = self._read_balanced(state)
                meshed = Meshed(state.net, grid.network.topology, self.rows)
                self._meshes.append((state.steps - self._steps.start, grid, meshed))
        return self._meshes

    def radial(self, closed: Array) -> Array:
        """Return the radial states that are nearest to these."""
        closed = closed.copy()
        for steps, _, meshed in self.meshes:
            states, which = np.unique(closed[steps], return_inverse=True, axis=0)
            closed[steps] = np.array([meshed.radial(state) for state in states])[which.ravel()]
        return closed

    def _states(self, closed: Array, findings: Findings) -> list[StateReader]:
        reader = copy.copy(self._reader)
        reader.findings, reader.record = findings, defaultdict(list)
        states = switching_states(reader, self.plans_for(closed), self._steps.start)
        return [state for state in states if source_buses(state.net).size]

    def _never_parted(self) -> Array:
        """Number the buses so that those which are one node in every state have one number."""
        net, planned = working_copy(self._reader.net), self._plans
        rows, none = net.switch, pd.DataFrame()
        buses = net.bus.index[in_service(net.bus)].difference(
            planned.get(("bus", "in_service"), none).columns
        )
        moving = [*self.rows.get("switch", []), *planned.get(("switch", "closed"), none)]
        is_lasting = (
            rows["bus"].isin(buses) & rows["element"].isin(buses) & ~rows.index.isin(moving)
        )
        net.switch = rows[is_lasting & ~(numbers(rows, "z_ohm") > 0)]
        return busbars(net)
