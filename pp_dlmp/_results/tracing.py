"""Tracing emissions along the flows and through storage, by proportional sharing.

Whatever leaves a bus, a branch or a store has the mean content of all that has entered it. That is
one sparse linear system, in the content at each bus and in each store at every step.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from .._inputs.tables.cells import numbers
from .._inputs.tables.reader import Reader
from .._participants.dispatch import Dispatch
from .._types import Array, Net
from .stored import all_series

_SIDES = {
    "line": ("from", "to"),
    "impedance": ("from", "to"),
    "trafo": ("hv", "lv"),
    "trafo3w": ("hv", "mv", "lv"),
}
_LEAKAGE = 1e-9  # of the grid's power; both ways through each branch, for buses that take nothing


class Traced(NamedTuple):
    """`intensity` is steps x buses. `footprints_t` has the customers' elements in their order."""

    intensity: Array
    footprints_t: Array
    exports_t: float


class _CarbonBalances:
    """For each unknown: its content times all that flows in is the tonnes that come with that."""

    def __init__(self, size: int) -> None:
        self._inflow, self._tonnes = np.zeros((2, size))
        self._links: list[Array] = []

    def add_infeed(self, into: Array, amount: Array, tonnes: Array | float = 0.0) -> None:
        for totals, values in (self._inflow, amount), (self._tonnes, tonnes):
            totals += np.bincount(
                into.ravel(), np.broadcast_to(values, into.shape).ravel(), len(totals)
            )

    def add_flow(self, into: Array, origin: Array, amount: Array) -> None:
        self.add_infeed(into, amount)
        flows = amount > 0
        self._links.append(np.array([into[flows], origin[flows], amount[flows]]))

    def solve(self) -> Array:
        into, origin, amount = np.hstack([np.zeros((3, 0)), *self._links])
        into, origin, size = into.astype(int), origin.astype(int), len(self._inflow)
        # Power that only goes round in a circle has no content.
        inflow = np.where(self._inflow > 0, self._inflow * (1 + 1e-12), 1.0)
        shares = sparse.csc_array((amount / inflow[into], (into, origin)), shape=(size, size))
        matrix = sparse.csc_array(sparse.eye_array(size) - shares)
        factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        return factors.solve(self._tonnes / inflow)


def trace(net: Net, dispatch: Dispatch) -> Traced:
    """Return the carbon intensity w of each bus in t/MWh, and the footprints in t.

    w[i] (G[i] + Σ F[j, i]) = E[i] + Σ F[j, i] w[j], where G MWh are fed in at i with E tonnes, and
    F MWh arrive from bus or store j. A footprint is w times the MWh taken, less what a store
    releases.
    """
    reader, series = Reader(net), all_series(net)
    hours, is_supplied = reader.horizon.step_hours, ~np.isnan(series["bus", "vm_pu"][1])
    customers = [
        (schedule.participants, schedule.withdrawal_mva.real, schedule.emissions_t)
        for schedule in dispatch.schedules
    ]
    customers += [(group, group.withdrawal_mva.real, 0.0) for group in dispatch.fixed]  # type: ignore[misc]
    footprints = [np.zeros((len(is_supplied), 0))]
    if not any(schedule.emissions_t.any() for schedule in dispatch.all_schedules):
        return Traced(
            np.where(is_supplied, 0.0, np.nan), np.zeros(dispatch.customers_mva.shape[1]), 0.0
        )

    has_flow = ("switch", "p_from_mw") in series
    busbar = _busbars(reader, fuses_all=not has_flow)
    stores = busbar.size + np.arange(len(busbar) * len(net.storage)).reshape(len(busbar), -1)
    system = _CarbonBalances(busbar.size + stores.size)

    def at(table: str, index: pd.Index, column: str = "bus") -> Array:
        return busbar[:, net.bus.index.get_indexer(net[table].loc[index, column])]

    for ends, entering_mw in _branches(net, series, busbar, has_flow):
        _through_branches(system, ends, entering_mw * hours, _LEAKAGE * dispatch.power_scale_mva)
    upstream = dispatch.upstream
    at_sources = at("ext_grid", upstream.participants.index)
    system.add_infeed(at_sources, upstream.p_mw.clip(0) * hours, upstream.emissions_t)
    for group, p_mw, tonnes in customers:
        if group.table == "storage":
            store = stores[:, net.storage.index.get_indexer(group.index)]
            system.add_flow(
                at(group.table, group.index), np.roll(store, 1, axis=0), (-p_mw).clip(0) * hours
            )
            _into_stores(
                system, reader, series, group.index, store, at(group.table, group.index), p_mw
            )
        else:
            system.add_infeed(at(group.table, group.index), (-p_mw).clip(0) * hours, tonnes)

    content = system.solve()
    for group, p_mw, _ in customers:
        taken = p_mw.clip(0) * content[at(group.table, group.index)]
        if group.table == "storage":
            store = stores[:, net.storage.index.get_indexer(group.index)]
            taken -= (-p_mw).clip(0) * content[np.roll(store, 1, axis=0)]
        footprints.append(taken * hours)
    exports_t = ((-upstream.p_mw).clip(0) * hours * content[at_sources]).sum()
    intensity = np.where(is_supplied, content[busbar], np.nan)
    return Traced(intensity, np.hstack(footprints).sum(axis=0), float(exports_t))


def _busbars(reader: Reader, fuses_all: bool) -> Array:
    """Number the unknowns, steps x buses. Buses that a closed switch joins share one."""
    buses, switches = reader.net.bus.index, reader.net.switch
    couplers = switches[(switches["et"] == "b") & (fuses_all | ~(numbers(switches, "z_ohm") > 0))]
    ends = np.array([buses.get_indexer(couplers[column]) for column in ("bus", "element")])
    closed = reader.peek("switch", "closed", couplers.index) != 0
    states, state_of_step = np.unique(closed, axis=0, return_inverse=True)
    labels = [
        connected_components(
            sparse.csr_array(
                (np.ones(is_closed.sum()), tuple(ends[:, is_closed])), shape=(len(buses),) * 2
            ),
            directed=False,
        )[1]
        for is_closed in states
    ]
    return np.array(labels)[state_of_step.ravel()] + len(buses) * np.arange(len(closed))[:, None]


_Series = dict[tuple[str, str], tuple[Array, Array]]


def _branches(
    net: Net, series: _Series, busbar: Array, has_switch_flow: bool
) -> Iterator[tuple[Array, Array]]:
    """Yield by table each end's busbar and the MW that enter there, ends x steps x branches."""
    kinds = [
        (table, net[table], [f"{s}_bus" for s in sides], sides) for table, sides in _SIDES.items()
    ]
    if has_switch_flow:
        lossy = net.switch[(net.switch["et"] == "b") & (numbers(net.switch, "z_ohm") > 0)]
        kinds.append(("switch", lossy, ["bus", "element"], _SIDES["line"]))
    for table, rows, columns, sides in kinds:
        if len(rows):
            places = net[table].index.get_indexer(rows.index)
            ends = [busbar[:, net.bus.index.get_indexer(rows[column])] for column in columns]
            powers = [series[table, f"p_{side}_mw"][1][:, places] for side in sides]
            yield np.array(ends), np.nan_to_num(powers)


def _through_branches(
    system: _CarbonBalances, ends: Array, entering: Array, leakage: float
) -> None:
    taken = entering.clip(0)
    shares = taken / np.where(taken.any(axis=0), taken.sum(axis=0), 1.0)
    for into, leaving in zip(ends, (-entering).clip(0), strict=True):
        for origin, share in zip(ends, shares, strict=True):
            system.add_flow(into, origin, (leaving * share + leakage) * (into != origin))


def _into_stores(
    system: _CarbonBalances,
    reader: Reader,
    series: _Series,
    index: pd.Index,
    store: Array,
    bus: Array,
    p_mw: Array,
) -> None:
    """A store starts with the content that it ends with, but only for as much as it ends with."""
    efficiency, start, end = (
        reader.peek("storage", name, index)
        for name in ("charge_efficiency", "soc_percent", "end_soc_percent")
    )
    gained = p_mw.clip(0) * reader.horizon.step_hours * np.nan_to_num(efficiency, nan=1.0)
    level = np.cumsum(p_mw, axis=0) * reader.horizon.step_hours
    level -= level.min(axis=0).clip(max=0)  # of a fixed storage, which states none
    if ("storage", "e_mwh") in series:
        known = series["storage", "e_mwh"][1][:, reader.net.storage.index.get_indexer(index)]
        level = np.where(np.isnan(known), level, known)
    level = np.maximum(level, gained)
    fresh = np.divide(gained, level, out=np.zeros_like(level), where=level > 0)
    kept = 1 - fresh
    is_left = np.nan_to_num(end[-1] / np.where(start[0] > 0, start[0], np.nan), nan=1.0).clip(max=1)
    system.add_infeed(store[0], kept[0] * (1 - is_left))
    kept[0] *= is_left
    system.add_flow(store, np.roll(store, 1, axis=0), kept)
    system.add_flow(store, bus, fresh)
