"""pandapower's own electrical model. Every private pandapower name that we use is here.

tests/grid/test_internals.py guards them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import FunctionType
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.build_branch import _calc_trafo3w_parameter, _calc_trafo_parameter
from pandapower.build_bus import _add_ext_grid_sc_impedance
from pandapower.pd2ppc import _pd2ppc
from pandapower.pd2ppc_zero import _add_ext_grid_sc_impedance_zero
from pandapower.pypower import idx_brch, idx_bus

from .._types import Array, Net

_NEWTON_ITERATIONS = 8  # in each of runpp_3ph's outer iterations, from a given start
_SHUNT = [idx_bus.GS, idx_bus.BS]


@dataclass(frozen=True)
class Topology:
    """Nodes are the supplied buses, fused over closed switches, and pandapower's inner buses."""

    node_count: int
    node_of_bus: pd.Series  # -1 where out of service or not supplied
    from_node: Array
    to_node: Array
    branch_table: Array
    branch_element: Array
    # For each table, the branch of each row or -1; trafo3w has its hv, mv and lv rows in turn.
    branches_of: dict[str, Array]
    reference_nodes: Array
    xward_nodes: pd.Series


@dataclass(frozen=True)
class Admittances:
    """Per unit on 1 MVA. A branch is an ideal transformer at its from end, then a pi circuit."""

    impedance: Array
    ratio: Array
    from_shunt: Array
    to_shunt: Array
    node_shunt: Array

    def at(self, steps: int | slice) -> "Admittances":
        return Admittances(*(values[steps] for values in vars(self).values()))


def _model(net: Net, sequence: int | None) -> Any:
    return net["_ppc" if sequence is None else f"_ppc{sequence}"]


def read_topology(net: Net, sequence: int | None = None) -> Topology:
    """Read a net on which runpp has been called, or with a `sequence` runpp_3ph."""
    ppc, lookups = _model(net, sequence), net["_pd2ppc_lookups"]
    kinds = ppc["bus"][:, idx_bus.BUS_TYPE]
    count = int((kinds != idx_bus.NONE).sum())  # pandapower sorts the others last

    def nodes(buses: Array) -> Array:
        found = lookups["bus"][buses]
        return np.where(found < count, found, -1)

    active = ppc["internal"]["branch_is"]
    numbers = np.where(active, np.cumsum(active) - 1, -1)
    ends = ppc["branch"][active][:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(int)
    inner = lookups["aux"].get("xward", np.zeros(0, int))
    tables, elements = np.empty(len(active), object), np.zeros(len(active), int)
    for table, (start, stop) in lookups["branch"].items():
        index = net[table].index
        if table == "switch":
            index = index[net["_impedance_bb_switches"]]
        tables[start:stop], elements[start:stop] = table, np.resize(index, stop - start)
    return Topology(
        count,
        pd.Series(nodes(net.bus.index.to_numpy()), net.bus.index),
        ends[:, 0],
        ends[:, 1],
        tables[active],
        elements[active],
        {table: numbers[start:stop] for table, (start, stop) in lookups["branch"].items()},
        np.flatnonzero(kinds == idx_bus.REF),
        pd.Series(nodes(inner), net.xward.index),
    )


def read_admittances(net: Net, sequence: int | None = None) -> Admittances:
    ppc = _model(net, sequence)
    branch, base = ppc["branch"][ppc["internal"]["branch_is"]].real.T, ppc["baseMVA"]
    bus = ppc["bus"][ppc["bus"][:, idx_bus.BUS_TYPE] != idx_bus.NONE].T
    shunt = branch[idx_brch.BR_G] + 1j * branch[idx_brch.BR_B]
    difference = branch[idx_brch.BR_G_ASYM] + 1j * branch[idx_brch.BR_B_ASYM]
    tap = np.where(branch[idx_brch.TAP] == 0, 1.0, branch[idx_brch.TAP])
    return Admittances(
        (branch[idx_brch.BR_R] + 1j * branch[idx_brch.BR_X]) / base,
        tap * np.exp(1j * np.radians(branch[idx_brch.SHIFT])),
        shunt / 2 * base,
        (shunt + difference) / 2 * base,
        bus[idx_bus.GS] + 1j * bus[idx_bus.BS],
    )


def update_transformers(net: Net) -> None:
    """Bring the admittances up to date with the taps, far sooner than another runpp would."""
    for table, update in (("trafo", _calc_trafo_parameter), ("trafo3w", _calc_trafo3w_parameter)):
        if table in net["_pd2ppc_lookups"]["branch"]:
            update(net, net["_ppc"])


def read_voltages(net: Net, sequence: int | None = None) -> Array:
    """Return each node's complex voltage after a power flow."""
    bus = _model(net, sequence)["bus"]
    bus = bus[bus[:, idx_bus.BUS_TYPE] != idx_bus.NONE]
    return bus[:, idx_bus.VM] * np.exp(1j * np.radians(bus[:, idx_bus.VA]))


def read_admittance_matrix(net: Net) -> Any:
    """Return the nodal admittance matrix of the last runpp, per unit on net.sn_mva."""
    return net["_ppc"]["internal"]["Ybus"]


def can_recycle(net: Net) -> bool:
    """runpp keeps nothing of a net that has only slack buses, and would log a warning."""
    return "J" in net["_ppc"].get("internal", ())


def start_recycled_run_at(net: Net, voltages: Array, max_iteration: int) -> None:
    """Prepare a runpp with `recycle`. Its `init` cannot reach pandapower's inner nodes."""
    net["_options"]["max_iteration"] = max_iteration
    _write_voltages(net["_ppc"]["bus"], voltages)


def _write_voltages(bus: Array, voltages: Array, with_sources: bool = False) -> None:
    nodes = np.flatnonzero((bus[: len(voltages), idx_bus.BUS_TYPE] != idx_bus.REF) | with_sources)
    bus[nodes, idx_bus.VM] = np.abs(voltages[nodes])
    bus[nodes, idx_bus.VA] = np.angle(voltages[nodes], deg=True)


def runpp_3ph(net: Net, start: Callable[[Topology], Array] | None = None, **options: Any) -> None:
    """Run pandapower's runpp_3ph, with the helpers of `_Runpp3phHelpers` in place of its own.

    Its code runs with a private copy of its globals, so pandapower itself stays as it is.
    `start` returns nodes x sequences for the net's topology. The sources keep their set-points.
    """
    original, helpers = pp.runpp_3ph, _Runpp3phHelpers(start)
    names = original.__globals__ | {name: getattr(helpers, name) for name in REPLACED_HELPERS}
    if start is not None:
        options["init"] = "given"  # with any word that it knows, it would make its own start
    run = FunctionType(original.__code__, names, None, original.__defaults__, original.__closure__)
    run(net, numba=False, **options)


class _Runpp3phHelpers:
    """pandapower's versions of these multiply by dense matrices, cannot start its inner nodes,
    and let a source's admittance and a shunt at its bus overwrite each other.
    """

    def __init__(self, start: Callable[[Topology], Array] | None) -> None:
        self._start = start

    def _pd2ppc_recycle(self, net: Net, sequence: int, recycle: None) -> tuple[Any, Any]:
        ppc, ppci = _pd2ppc(net, sequence=sequence)
        if sequence == 1:  # which is converted first
            sources = np.flatnonzero(ppci["bus"][:, idx_bus.BUS_TYPE] == idx_bus.REF)
            self._at_sources = np.ix_(sources, _SHUNT)
            self._shunts = ppci["bus"][self._at_sources]
            ppc["internal"]["branch_is"] = ppci["internal"]["branch_is"]
            self._voltages = None if self._start is None else self._start(read_topology(net, 1))
        if sequence == 0:
            _add_ext_grid_sc_impedance_zero(net, ppci)
            ppci["bus"][self._at_sources] += self._shunts
        if self._voltages is not None:
            _write_voltages(ppci["bus"], self._voltages[:, sequence], sequence != 1)
            net["_options"]["max_iteration"] = _NEWTON_ITERATIONS
        return ppc, ppci

    def _add_ext_grid_sc_impedance(self, net: Net, ppci: Any) -> Any:
        admittances = _add_ext_grid_sc_impedance(net, ppci)
        ppci["bus"][self._at_sources] += self._shunts
        return admittances

    def I1_from_V012(self, voltages: Array, matrix: Any) -> Array:
        return matrix @ voltages[1]

    def _current_from_voltage_results(self, y0: Any, y1: Any, y2: Any, voltages: Array) -> Array:
        return np.array([y0 @ voltages[0], y1 @ voltages[1], y2 @ voltages[2]])


REPLACED_HELPERS = {name for name in vars(_Runpp3phHelpers) if not name.startswith("__")}
RUNPP_3PH_IS_SPARSE = set(pp.runpp_3ph.__code__.co_names) >= REPLACED_HELPERS
