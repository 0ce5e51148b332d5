"""The limits of a grid's buses and branches, as runopp reads them. All grid models use these."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._inputs.grid.checks import in_service
from .._inputs.grid.phases import PHASES, UNBALANCE
from .._inputs.grid.set_limits import switch_loading_limits
from .._inputs.tables.cells import SWITCHED_TABLES, numbers
from .._inputs.tables.reader import Column, Reader, compact
from .._optimise.limits import BRANCH, UNBALANCED, VOLTAGE, Limit
from .._types import Array
from .internals import Topology

STAND_IN_MAX_VM_PU = 2.0  # runopp's, for a source with no limit
VOLTAGE_SPREAD = 0.1  # of the squared voltage, in a loaded feeder
VOLTAGE_TOLERANCE_PU = 1e-5
_LOADING_TOLERANCE = 1e-4  # of the limit
_UNBALANCE_TOLERANCE = 1e-3  # percentage points
_LOADING = Column("max_loading_percent", default=np.inf, at_least=0)
_SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}


@dataclass(frozen=True, kw_only=True)
class GridLimit(Limit):
    """A limit on a squared magnitude at some nodes, or at one `side` of some branches.

    `place` has those nodes or branches. A rating's `factor` is the per-unit current, or the MVA,
    at 1%. A model has a row for each step and element `where` it applies.
    """

    power: int = 2
    place: Array
    side: str = ""
    in_mva: bool = False
    where: Array = field(default_factory=lambda: np.ones((), bool))

    @property
    def name(self) -> str:
        subject = {VOLTAGE: "vm", UNBALANCED: "unbalance"}.get(self.kind or "", self.side)
        return "_".join(filter(None, (self.table, subject, self.phase, self.column[:3])))

    @property
    def key(self) -> tuple[str, str, str]:
        return self.table, self.column, self.phase

    @property
    def at_from_end(self) -> bool:
        return self.side in ("from", "hv")

    @property
    def tolerance(self) -> Array:
        """The excess that passes the AC check, in the column's unit."""
        if self.kind == BRANCH:
            return _LOADING_TOLERANCE * self.value
        tolerance = VOLTAGE_TOLERANCE_PU if self.kind == VOLTAGE else _UNBALANCE_TOLERANCE
        return np.broadcast_to(tolerance, self.value.shape)

    def at(self, steps: slice) -> "GridLimit":
        names = "value", "factor", "where", "steps"
        return replace(self, **{name: getattr(self, name)[steps] for name in names})

    def only(self, cells: Array | bool) -> "GridLimit":
        """Return the limit at these cells, without the elements that then have none."""
        value, factor = np.broadcast_arrays(compact(self.value), compact(self.factor))
        where = cells & compact(self.where) & np.isfinite(value)
        kept, steps = where.any(axis=0), len(self.value if self.steps is None else self.steps)
        arrays = {"value": value, "factor": factor, "where": where}
        if self.kind != VOLTAGE:
            arrays["typical"] = np.where(where, (factor * value) ** 2, 1.0).clip(1e-16)
        by_step: dict[str, Any] = {"typical": VOLTAGE_SPREAD} | {
            name: np.broadcast_to(values[:, kept], (steps, kept.sum()))
            for name, values in arrays.items()
        }
        return replace(self, elements=self.elements[kept], place=self.place[kept], **by_step)


def read_limits(reader: Reader, topology: Topology, phases: int, in_mva: bool) -> list[GridLimit]:
    """In three phases, each has its own voltage limits and a third of each rating."""
    limits = [*_voltages(reader, topology), *_ratings(reader, topology, in_mva)]
    limits += _switches(reader, topology)
    if phases > 1:
        limits = [
            replace(limit, phase=phase, factor=limit.factor / (3 if limit.side else 1))
            for limit in limits
            for phase in PHASES
        ]
        node = topology.node_of_bus[topology.node_of_bus >= 0]
        percent = reader.series("bus", Column(UNBALANCE, default=np.inf, above=0), node.index)
        facts = UNBALANCED, "bus", UNBALANCE, node.index, percent, True
        limits.append(GridLimit(*facts, factor=0.01, place=node.to_numpy()))
    everywhere = (replace(limit, steps=reader.steps).only(True) for limit in limits)
    return [limit for limit in everywhere if len(limit.place)]


def _voltages(reader: Reader, topology: Topology) -> Iterator[GridLimit]:
    gens = reader.net.gen[in_service(reader.net.gen)]
    for table, buses in (("bus", reader.net.bus.index.to_series()), ("gen", gens["bus"])):
        node = topology.node_of_bus.loc[buses].to_numpy()
        index, node = buses.index[node >= 0], node[node >= 0]
        data = {
            "min_vm_pu": reader.series(table, Column("min_vm_pu", default=0.0, at_least=0), index),
            "max_vm_pu": reader.series(table, Column("max_vm_pu", default=np.inf, above=0), index),
        }
        reader.check_order(table, index, data, "min_vm_pu", "max_vm_pu")
        low, high = map(compact, data.values())
        # pandapower fills empty cells with 0 and 2. Only a source's voltage could rise for ever.
        is_source = np.isin(node, topology.reference_nodes) & (table == "bus")
        stand_in = np.where(is_source, STAND_IN_MAX_VM_PU, np.inf)
        values = np.where(low > 0, low, np.inf), np.where(high < STAND_IN_MAX_VM_PU, high, stand_in)
        for column, value in zip(data, values, strict=True):
            yield GridLimit(VOLTAGE, table, column, index, value, column == "max_vm_pu", place=node)


def _ratings(reader: Reader, topology: Topology, all_in_mva: bool) -> Iterator[GridLimit]:
    by_power = reader.net.user_pf_options.get("trafo_loading") == "power"
    for table in (table for table in _SIDES if table in topology.branches_of):
        in_mva, rows = all_in_mva or (by_power and table != "line"), reader.net[table]
        branches = topology.branches_of[table].reshape(-1, len(rows))
        rows, branches = rows[(branches >= 0).any(axis=0)], branches[:, (branches >= 0).any(axis=0)]
        percent = compact(reader.series(table, _LOADING, rows.index))
        for side, winding, rated in _rated(reader, table, rows, in_mva):
            yield _rating(table, rows.index, percent, rated, branches[winding], side, in_mva)


def _rated(
    reader: Reader, table: str, rows: pd.DataFrame, in_mva: bool
) -> Iterator[tuple[str, int, Array]]:
    """Yield each side with its winding's number, and the per-unit current or the MVA at 100%."""

    def cells(name: str, default: float | None = None) -> Array:
        return compact(reader.series(table, Column(name, default=default, at_least=0), rows.index))

    def bus_kv(side: str) -> Array:
        return reader.net.bus["vn_kv"].loc[rows[f"{side}_bus"]].to_numpy(float)

    def winding(side: str, mva: Array) -> Array:
        return mva if in_mva else mva * bus_kv(side) / cells(f"vn_{side}_kv")

    if table == "line":
        ka = cells("max_i_ka", np.inf) * cells("df") * cells("parallel")
        yield from ((side, 0, np.sqrt(3) * ka * bus_kv(side)) for side in _SIDES[table])
    elif table == "trafo":
        mva = cells("sn_mva") * cells("df") * cells("parallel")
        yield from ((side, 0, winding(side, mva)) for side in _SIDES[table])
    else:
        for number, side in enumerate(_SIDES[table]):
            yield side, number, winding(side, cells(f"sn_{side}_mva"))


def _switches(reader: Reader, topology: Topology) -> Iterator[GridLimit]:
    """A rated switch limits the current at its end of a branch, and so needs one."""
    rows = reader.net.switch
    percent = switch_loading_limits(reader, rows.index)
    is_limited = (numbers(rows, "in_ka") > 0) & np.isfinite(percent).any(axis=0)
    if not is_limited.any():
        return
    rows, percent = rows[is_limited], percent[:, is_limited]
    rated = reader.series("switch", Column("in_ka"), rows.index)
    rated = np.sqrt(3) * rated * reader.net.bus["vn_kv"].loc[rows["bus"]].to_numpy(float)
    branch, at_ends = switch_ends(rows, topology)
    for side, is_there in zip(("from", "to"), at_ends, strict=True):
        yield _rating("switch", rows.index, percent, rated, np.where(is_there, branch, -1), side)
    is_fused = (rows["et"] == "b") & rows["closed"] & (branch < 0)
    is_fused &= topology.node_of_bus.loc[rows["bus"]].to_numpy() >= 0
    problem = "is not kept, since a switch without z_ohm joins its buses and has no known current"
    remedy = "Give it a small z_ohm, or empty the cell"
    reader.findings.note("switch", _LOADING.name, rows.index[is_fused], problem, remedy)


def switch_ends(switches: pd.DataFrame, topology: Topology) -> tuple[Array, Array]:
    """Return the branch that each closed switch is in, or -1, and whether it is at each end.

    As in pandapower's results, a line's switch carries the larger of its two ends' currents.
    """
    node, branches = topology.node_of_bus.loc[switches["bus"]].to_numpy(), {}
    for branch, element in enumerate(
        zip(topology.branch_table, topology.branch_element, strict=True)
    ):
        branches[(*element, topology.to_node[branch])] = branch, False
        branches[(*element, topology.from_node[branch])] = branch, True
    tables = switches["et"].map(SWITCHED_TABLES | {"b": "switch"})
    elements = switches["element"].where(tables != "switch", switches.index)
    found = [branches.get(key, (-1, False)) for key in zip(tables, elements, node, strict=True)]
    branch, at_from_end = np.array(found, int).reshape(-1, 2).T
    at_ends = (at_from_end == [[1], [0]]) | (tables == "line").to_numpy()
    return np.where(switches["closed"], branch, -1), at_ends


def _rating(
    table: str,
    index: pd.Index,
    percent: Array,
    rated: Array,
    branch: Array,
    side: str,
    in_mva: bool = False,
) -> GridLimit:
    """As in runopp, a rating of zero is none."""
    is_rated = (percent > 0) & (rated > 0) & np.isfinite(rated) & (branch >= 0)
    facts = BRANCH, table, _LOADING.name, index, np.where(is_rated, percent, np.inf), True
    factor = np.where(is_rated, rated, 1.0) / 100
    return GridLimit(*facts, factor=factor, place=branch, side=side, in_mva=in_mva)
