"""Everything that a clearing needs, read from a net and checked."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._algebra.arrays import add_at
from .._errors import warn
from .._net.carbon import CarbonTiers
from .._net.horizon import Horizon
from .._net.profiles import Profiles
from .._net.reader import Reader
from .._net.tables import flags
from .._participants import kinds
from .._participants.base import KIND_COLUMN, Participants
from .._participants.ext_grid import ExternalGrids
from .._types import Array, Net
from .fixed import POWER_OF, FixedElements, read_fixed
from .grid import Grid, read_grid
from .leftovers import note_leftovers, refuse_structural_profiles, refuse_unknown_profiles
from .power_flow import PowerFlow
from .screening import check_grid, check_models, check_references, in_service

_AS_GOOD_AS_ENDLESS_MW = 1e4


@dataclass(frozen=True)
class Market:
    horizon: Horizon
    grid: Grid
    carbon: CarbonTiers
    fixed: list[FixedElements]
    participants: list[Participants]
    profiles: Profiles

    @property
    def demand_mva(self) -> Array:
        """Return the fixed elements' complex withdrawal, steps x nodes."""
        demand = np.zeros(self.grid.held_vm_pu.shape, complex)
        for elements in self.fixed:
            add_at(demand, elements.node, elements.withdrawal_mva)
        return demand

    @property
    def upstream_price(self) -> Array:
        """Return the ext_grids' mean price by step: their tariff, or else their linear cost."""
        for group in self.participants:
            if isinstance(group, ExternalGrids):
                return (group["buy_price"] + group["cp1_eur_per_mw"]).mean(axis=1)
        return np.zeros(self.horizon.steps)


def read_market(
    net: Net, ratings_in_mva: bool = False, *, quiet: bool = False
) -> tuple[Market, PowerFlow]:
    """Read and check a net, raising one InputError for all that is wrong with it.

    `quiet` is for a net whose warnings the user has already seen.
    """
    reader = Reader(net)
    findings, known = reader.findings, len(reader.findings)
    check_references(reader)
    if len(findings) > known:
        findings.raise_any()
    refuse_structural_profiles(reader)
    check_models(reader)
    known = len(findings)
    check_grid(reader)
    if len(findings) > known:
        # No model can be built of this grid, but its users can still be checked.
        _read_elements(reader, pd.Series(in_service(net.bus) - 1, net.bus.index))
        findings.raise_any()

    flow = PowerFlow(net)
    grid = read_grid(reader, flow, ratings_in_mva)
    fixed, participants = _read_elements(reader, grid.topology.node_of_bus)
    for group in participants:
        _hold_voltages(reader, grid, group)
    refuse_unknown_profiles(reader)
    findings.raise_any()
    note_leftovers(reader, grid.topology.node_of_bus, participants)
    for note in [] if quiet else findings.notes:
        warn(note)
    participants = _with_typical_sizes(grid, fixed, participants)
    return Market(reader.horizon, grid, reader.carbon, fixed, participants, reader.profiles), flow


def _read_elements(
    reader: Reader, node_of_bus: pd.Series
) -> tuple[list[FixedElements], list[Participants]]:
    fixed, participants = [], []
    for table in dict.fromkeys([*POWER_OF, *(kind.table for kind in kinds())]):
        rows = reader.net[table]
        if not len(rows):
            continue
        node = node_of_bus.loc[rows["bus"]].to_numpy()
        left = in_service(rows) & (node >= 0)
        for kind in (kind for kind in kinds() if kind.table == table):
            own = left & kind.claims(rows)
            if own.any():
                participants.append(kind.read(reader, rows.index[own], node[own]))
            left &= ~own
        if table in ("load", "sgen", "storage"):
            unknown = left & flags(rows, "controllable", False)
            problem, remedy = "names no kind of participant", "Upgrade pp_dlmp, or empty the cell"
            reader.findings.flag(table, KIND_COLUMN, rows.index, unknown, problem, remedy)
        if left.any():
            fixed.append(read_fixed(reader, table, rows.index[left], node[left]))
    return fixed, participants


def _hold_voltages(reader: Reader, grid: Grid, group: Participants) -> None:
    wanted = np.broadcast_to(group.held_vm_pu(), (reader.horizon.steps, len(group.index)))
    for position in np.flatnonzero(~np.isnan(wanted).all(axis=0)):
        held = grid.held_vm_pu[:, group.node[position]]
        if (np.abs(held - wanted[:, position]) > 1e-9).any():
            problem = "differs from another voltage set-point at its bus"
            reader.findings.add(group.table, "vm_pu", [group.index[position]], problem, "Give one")
        held[:] = wanted[:, position]


def _with_typical_sizes(
    grid: Grid, fixed: list[FixedElements], participants: list[Participants]
) -> list[Participants]:
    """Size each participant by its limits, unless those are beyond anything its bus could take."""
    tree = grid.tree
    path = np.abs(grid.admittances.impedance[0, tree.branches])
    distance = tree.sum_downwards(np.zeros(grid.topology.node_count), path)
    demand = sum(np.abs(elements.withdrawal_mva).max(axis=0).sum() for elements in fixed)
    ranges = [np.abs(group.power_range()).max(axis=(0, 1)) for group in participants]
    ranges = [np.where((own > 0) & (own < _AS_GOOD_AS_ENDLESS_MW), own, np.nan) for own in ranges]
    local = [own for g, own in zip(participants, ranges, strict=True) if g.table != "ext_grid"]
    stated = [size for own in local for size in own[~np.isnan(own)]]
    whole = max(demand, np.median(stated or [0.0])) or 1.0
    sized = []
    for group, own in zip(participants, ranges, strict=True):
        capacity = np.minimum(0.1 / np.maximum(distance[group.node], 1e-12), 10 * whole)
        size = np.where(np.isnan(own), whole, own)
        sized.append(replace(group, typical_mw=np.minimum(size, capacity)))
    return sized
