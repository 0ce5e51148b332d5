"""pandapower's AC power flow on a private copy of the net, one step after another."""

from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandapower as pp
from scipy.sparse.linalg import spsolve

from ..._inputs.grid.corrections import suit_to_runpp
from ..._inputs.tables.cells import release_dispatch, working_copy
from ..._types import Array, Net
from .. import internals
from ..calling import quietly
from ..nodal.equations import LOWEST_VM_PU

_SOLVING_OPTIONS = (
    "algorithm", "init", "init_vm_pu", "init_va_degree", "max_iteration", "check_connectivity",
    "only_v_results", "recycle",
)  # fmt: skip
_OPTIONS = {"numba": find_spec("numba") is not None, "lightsim2grid": False}
_ITERATIONS = 20

Magnitudes = Callable[[internals.Topology], Array]  # of the voltages, by node


class PowerFlow:
    def __init__(self, net: Net) -> None:
        self.net = working_copy(net)
        release_dispatch(self.net, *_SOLVING_OPTIONS)
        suit_to_runpp(self.net)
        # Loads that depend on the voltage are given as what they draw in the dispatch.
        self.net.user_pf_options["voltage_depend_loads"] = False
        self._is_warm = False
        self._accuracy: dict[str, float] = {}

    def run_unloaded(self) -> None:
        """Have pandapower build its electrical model. No iteration is made, so none can fail."""
        self._is_warm = False
        with quietly(), suppress(pp.LoadflowNotConverged):
            pp.runpp(self.net, **_OPTIONS, **self._accuracy, init="flat", max_iteration=0)

    def aim_for(self, mismatch_mva: float) -> None:
        """Set the accuracy. runpp's own is relative to sn_mva, which may dwarf a small grid."""
        wanted = mismatch_mva / self.net.sn_mva
        if not wanted / 3 < self._accuracy.get("tolerance_mva", np.inf) < 3 * wanted:
            self._accuracy, self._is_warm = {"tolerance_mva": wanted}, False

    def run(self, *, reuse: bool, voltages_change: bool, near: Magnitudes) -> bool:
        """Solve the net as it stands, and say whether that converged.

        `reuse` promises that only injections have changed since the last run. The market's
        voltages `near` are the start only where runpp's own starts fail.
        """
        changes = {"bus_pq": True, "gen": voltages_change, "trafo": False}
        reuse = reuse and self._is_warm and internals.can_recycle(self.net)
        # runpp's usual start can diverge on a very short line, and needs every branch's reactance.
        self._is_warm = (
            (reuse and self._converges(recycle=changes))
            or any(self._converges(init=init, **self._accuracy) for init in ("auto", "dc", "flat"))
            or self._converges_from(near)
            or self._converges()
        )
        return self._is_warm

    def _converges_from(self, near: Magnitudes) -> bool:
        """Start at these magnitudes, and at the angles of the no-load voltages -Y_ff⁻¹ Y_fs V_s.

        Here f are the free nodes and s the sources. Unlike runpp's own starts, this one follows
        the ratios, which matters across a voltage regulator of almost no impedance.
        """
        self.run_unloaded()
        topology, matrix = (
            internals.read_topology(self.net),
            internals.read_admittance_matrix(self.net),
        )
        voltages, sources = internals.read_voltages(self.net), topology.reference_nodes
        free = np.setdiff1d(np.arange(topology.node_count), sources)
        with quietly():
            currents = matrix[free][:, sources] @ voltages[sources]
            voltages[free] = spsolve(matrix[free][:, free], -currents)
        start = near(topology) * np.exp(1j * np.angle(voltages))
        internals.start_recycled_run_at(self.net, start, _ITERATIONS)
        return self._converges(recycle={"bus_pq": True, "gen": False, "trafo": False})

    def _converges(self, **options: Any) -> bool:
        with quietly():
            try:
                pp.runpp(self.net, **_OPTIONS, max_iteration=_ITERATIONS, **options)
            except (pp.LoadflowNotConverged, FloatingPointError):
                return False
        # Newton's method may also end on a collapsed voltage, where a dead end draws no power.
        return bool(np.abs(internals.read_voltages(self.net)).min() > LOWEST_VM_PU)
