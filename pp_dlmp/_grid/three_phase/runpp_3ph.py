"""pandapower's three-phase power flow, on a copy that has every element as an asymmetric load."""

from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ..._inputs.net.findings import input_error
from ..._inputs.net.phases import ASYMMETRIC, ON_PHASES, PHASES
from ..._inputs.net.profiles import Profiles, whole_columns, write_step
from ..._inputs.net.tables import working_copy
from ..._inputs.net.zero_sequence import suit_to_runpp_3ph
from ..._optimise.solvers.deadline import Deadline
from ..._types import Array, Net
from ..ac_check import Replay
from ..calling import changes_admittances, quietly
from ..internals import Topology, read_admittances, read_topology, read_voltages
from ..tiling import copies_for, tile, tiled_nodes
from .sequences import TO_PHASES, Sequences

_KEPT_OPTIONS = ("calculate_voltage_angles", "switch_rx_ratio", "neglect_open_switch_branches")
# Its tolerance is 3e-8 of sn_mva, so that is set by the grid's power and its largest admittance.
_BASE_BY_POWER, _BASE_BY_ADMITTANCE = 0.02, 4e-7
_BUSES_AT_ONCE = 1000  # it makes its admittance matrices dense
_TABLES = ("bus", "line", "trafo")


class ThreePhaseFlow:
    def __init__(self, net: Net) -> None:
        self._net = own = working_copy(net)
        own.user_pf_options = {k: v for k, v in own.user_pf_options.items() if k in _KEPT_OPTIONS}
        for table in (*ON_PHASES, *ASYMMETRIC):
            own[table] = (
                own[table].assign(ps_mw=0.0, qs_mvar=0.0)
                if table == "ward"
                else own[table][:0].copy()
            )
        suit_to_runpp_3ph(own)
        self._models: dict[Any, Sequences] = {}
        self.topology: Topology

    def models(self, profiles: Profiles, steps: int) -> tuple[list[Sequences], Array]:
        """Return the networks of each distinct setting, and each step's number among them."""
        varying = {key: series for key, series in profiles.items() if changes_admittances(*key)}
        settings = np.nan_to_num(np.hstack([np.zeros((steps, 1)), *varying.values()]))
        _, firsts, setting_of_step = np.unique(settings, True, True, axis=0)
        columns = whole_columns(self._net, varying)
        return [self._model(columns, step) for step in firsts], setting_of_step.ravel()

    def _model(self, columns: dict[tuple[str, str], Array], step: int) -> Sequences:
        key = tuple((name, values[step].tobytes()) for name, values in columns.items())
        if key not in self._models:
            write_step(net := working_copy(self._net), columns, step)
            remedy = "Correct the net so that pandapower's runpp_3ph runs on it"
            try:
                _converges(net)
                self.topology = read_topology(net, 1)
                admittances = [read_admittances(net, sequence) for sequence in range(3)]
            except Exception as error:  # pandapower refuses a net with all sorts of errors
                problem = (
                    f"pandapower cannot build its power flow ({type(error).__name__}: {error})"
                )
                raise input_error("net", "", [], problem, remedy) from error
            if not all(np.isfinite(v).all() for own in admittances for v in vars(own).values()):
                raise input_error(
                    "net", "", [], "pandapower finds a value that is not a number", remedy
                )
            self._models[key] = Sequences(self.topology, admittances)
        return self._models[key]

    def replay(
        self, profiles: Profiles, on_legs: Array, near: Array, power_mva: float, deadline: Deadline
    ) -> Replay:
        """`on_legs` is steps x nodes x legs. The voltages to start `near` are by phase."""
        net, steps = working_copy(self._net), len(on_legs)
        columns = whole_columns(
            net, {key: own for key, own in profiles.items() if _reaches_it(*key)}
        )
        columns |= self._add_loads(net, on_legs)
        largest = max(np.abs(own.matrices[1]).max() for own in self._models.values())
        net.sn_mva = max(_BASE_BY_POWER * power_mva, _BASE_BY_ADMITTANCE * largest)
        index = {f"{table}_3ph": net[table].index for table in _TABLES if len(net[table])}
        voltages = np.full((*on_legs.shape[:2], 3), np.nan, complex)
        found, left = Replay(index, {table: {} for table in index}, voltages), np.arange(steps)
        # Behind an open switch it would look for a balanced result to start from.
        can_start = (net.switch["closed"] | (net.switch["et"] == "b")).all()
        # One step that diverges takes its neighbours with it, so those are run again on their own.
        for copies, is_warm in ((copies_for(net, steps, _BUSES_AT_ONCE), can_start), (1, False)):
            tiled = tile(net, copies) if len(left) else net
            for first in range(0, len(left), copies):
                deadline.check()
                batch = np.resize(left[first : first + copies], copies)
                write_step(tiled, {k: v[batch].reshape(1, -1) for k, v in columns.items()}, 0)
                if is_warm:
                    self._start(tiled, near[batch])
                if _converges(tiled, "results" if is_warm else "auto"):
                    self._read(tiled, batch, found)
            left = np.flatnonzero(np.isnan(voltages).any(axis=(1, 2)))
        return found

    def _add_loads(self, net: Net, on_legs: Array) -> dict[tuple[str, str], Array]:
        powers = on_legs.reshape(len(on_legs), -1, 3)  # a node's wye, and then its delta
        of_bus = self.topology.node_of_bus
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

    def _start(self, net: Net, near: Array) -> None:
        """That saves most of its iterations. It still solves each sequence network anew."""
        at_buses = near[:, self.topology.node_of_bus.to_numpy()].reshape(-1, 3).T
        cells = {f"vm_{phase}_pu": np.abs(own) for phase, own in zip(PHASES, at_buses, strict=True)}
        for phase, own in zip(PHASES, at_buses, strict=True):
            cells[f"va_{phase}_degree"] = np.angle(own, deg=True)
        net["res_bus_3ph"] = pd.DataFrame(cells, net.bus.index)

    def _read(self, net: Net, batch: Array, found: Replay) -> None:
        nodes = tiled_nodes(self.topology, read_topology(net, 1), len(batch))
        sequences = np.array([read_voltages(net, sequence) for sequence in range(3)])
        found.voltages[batch] = (TO_PHASES @ sequences).T[nodes]
        for table, own in found.tables.items():
            results = net[f"res_{table}"]
            for column, values in zip(results, results.to_numpy(float).T, strict=True):
                if column not in own:
                    own[column] = np.full((len(found.voltages), len(found.index[table])), np.nan)
                own[column][batch] = values.reshape(len(batch), -1)


def _reaches_it(table: str, column: str) -> bool:
    of_source = table == "ext_grid" and column in ("vm_pu", "va_degree")
    return of_source or changes_admittances(table, column) or column in ("max_i_ka", "df")


def _converges(net: Net, init: str = "auto") -> bool:
    with quietly():
        try:
            pp.runpp_3ph(net, numba=False, max_iteration=100, init=init)
        except pp.LoadflowNotConverged:
            return False
    return True
