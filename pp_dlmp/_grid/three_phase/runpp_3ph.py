"""pandapower's three-phase power flow, on a copy that has every element as an asymmetric load."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import pandapower as pp
import pandas as pd

from ..._inputs.grid.corrections import suit_to_runpp_3ph
from ..._inputs.grid.phases import ASYMMETRIC, ON_PHASES, PHASES
from ..._inputs.series.profiles import Profiles, whole_columns, write_step
from ..._inputs.tables.cells import working_copy
from ..._optimise.solvers.deadline import Deadline
from ..._types import Array, Net
from ..ac_check import Replay
from ..calling import changes_admittances, quietly
from ..internals import (
    RUNPP_3PH_IS_SPARSE,
    Topology,
    read_topology,
    read_voltages,
    runpp_3ph,
)
from ..network import Network
from ..sequences import TO_PHASES, TO_SEQUENCES
from ..tiling import copies_for, store_results, tile, tiled_nodes, tiled_values

_KEPT_OPTIONS = ("calculate_voltage_angles", "switch_rx_ratio", "neglect_open_switch_branches")
# Its tolerance is 3e-8 of sn_mva, so that is set by the grid's power and its largest admittance.
_BASE_BY_POWER, _BASE_BY_ADMITTANCE = 0.02, 4e-7
_BUSES_AT_ONCE = 25_000 if RUNPP_3PH_IS_SPARSE else 1000
_FEW_ITERATIONS, _MANY_ITERATIONS = 15, 100
_TABLES = ("bus", "line", "trafo")


class ThreePhaseFlow:
    def __init__(self, net: Net) -> None:
        self.net = net = working_copy(net)
        net.user_pf_options = {k: v for k, v in net.user_pf_options.items() if k in _KEPT_OPTIONS}
        suit_to_runpp_3ph(net)
        for table in (*ON_PHASES, *ASYMMETRIC):
            rows = net[table]
            net[table] = rows.assign(ps_mw=0.0, qs_mvar=0.0) if table == "ward" else rows[:0].copy()

    def run_unloaded(self) -> None:
        """Have pandapower build its sequence networks. No iteration is made, so none can fail."""
        with quietly(), suppress(pp.LoadflowNotConverged):
            runpp_3ph(self.net, init="flat", max_iteration=0)

    def replay(
        self,
        network: Network,
        profiles: Profiles,
        on_legs: Array,
        near: Array,
        power_mva: float,
        deadline: Deadline,
    ) -> Replay:
        """`on_legs` is steps x nodes x legs. The voltages to start `near` are by phase."""
        ends, y = network.topology, 1 / np.abs(network.admittances.impedance[0])
        largest = np.bincount(np.append(ends.from_node, ends.to_node), np.tile(y, 2), 1).max()
        net, steps = working_copy(self.net), len(on_legs)
        profiles = {
            (table, column): series.filter(net[table].index)  # the copy lacks some idle rows
            for (table, column), series in profiles.items()
            if _reaches_runpp_3ph(table, column)
        }
        columns = whole_columns(net, profiles) | self._add_loads(net, ends, on_legs)
        net.sn_mva = max(_BASE_BY_POWER * power_mva, _BASE_BY_ADMITTANCE * largest)
        if not len(ends.from_node):  # pandapower fails on an admittance matrix without entries
            pp.create_shunts(net, net.bus.index, q_mvar=1e-15)
        index = {f"{table}_3ph": net[table].index for table in _TABLES if len(net[table])}
        voltages = np.full((*on_legs.shape[:2], 3), np.nan, complex)
        found, left = Replay(index, {table: {} for table in index}, voltages), np.arange(steps)
        # One step that diverges takes its neighbours with it, so those are run again on their own.
        for copies, is_warm in (
            (copies_for(net, steps, _BUSES_AT_ONCE), True),
            (1, True),
            (1, False),
        ):
            tiled = tile(net, copies) if len(left) else net
            for first in range(0, len(left), copies):
                deadline.check()
                batch = np.resize(left[first : first + copies], copies)
                write_step(tiled, {k: v[batch].reshape(1, -1) for k, v in columns.items()}, 0)
                # The start saves most iterations. Each sequence network is still solved anew.
                start = partial(tiled_values, ends, near[batch] @ TO_SEQUENCES.T)
                iterations = _FEW_ITERATIONS if copies > 1 else _MANY_ITERATIONS
                if _converges(tiled, start if is_warm else None, iterations):
                    self._read(tiled, ends, batch, found)
            left = np.flatnonzero(np.isnan(voltages).any(axis=(1, 2)))
        return found

    def _add_loads(self, net: Net, ends: Topology, on_legs: Array) -> dict[tuple[str, str], Array]:
        powers = on_legs.reshape(len(on_legs), -1, 3)  # a node's wye, and then its delta
        of_bus = ends.node_of_bus
        bus_of = pd.Series(of_bus.index, of_bus.to_numpy()).groupby(level=0).first()
        rows = np.flatnonzero(powers.any(axis=(0, 2)))
        cells = {"bus": bus_of[rows // 2].to_numpy(), "type": np.where(rows % 2, "delta", "wye")}
        loads = pd.DataFrame(cells).assign(scaling=1.0, in_service=True)
        net.asymmetric_load = loads.reindex(columns=net.asymmetric_load.columns)
        return {
            ("asymmetric_load", name.format(phase)): part(powers[:, rows, place])
            for place, phase in enumerate(PHASES)
            for name, part in (("p_{}_mw", np.real), ("q_{}_mvar", np.imag))
        }

    def _read(self, net: Net, ends: Topology, batch: Array, found: Replay) -> None:
        nodes = tiled_nodes(ends, read_topology(net, 1), len(batch))
        sequences = np.array([read_voltages(net, sequence) for sequence in range(3)])
        found.voltages[batch] = (TO_PHASES @ sequences).T[nodes]
        store_results(net, batch, found)


def _reaches_runpp_3ph(table: str, column: str) -> bool:
    of_source = table == "ext_grid" and column in ("vm_pu", "va_degree")
    return of_source or changes_admittances(table, column) or column in ("max_i_ka", "df")


def _converges(net: Net, start: Callable[[Topology], Array] | None, iterations: int) -> bool:
    with quietly():
        try:
            runpp_3ph(net, start, max_iteration=iterations)
        except (pp.LoadflowNotConverged, FloatingPointError):  # its DC start needs reactances
            return False
    return True
