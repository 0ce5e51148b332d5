"""Everything that a clearing needs, read from a net and checked."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._grid.balanced.free_voltages import note_free_voltages
from .._grid.balanced.network import Grid, read_grid
from .._grid.balanced.runpp import PowerFlow
from .._inputs.net.carbon_tiers import CarbonTiers
from .._inputs.net.controllers import idle_controllers
from .._inputs.net.grid_checks import check_grid, check_models, check_references, in_service
from .._inputs.net.horizon import Horizon
from .._inputs.net.profiles import Profiles
from .._inputs.net.reader import Reader
from .._optimise.components import add_at
from .._participants.base import PLACEHOLDER_MW, Participants, Schedule
from .._participants.costs import marginal_cost
from .._participants.ext_grid import ExternalGrids
from .._participants.fixed import FixedElements
from .._participants.generator import VoltageGenerators
from .._participants.shedding import VALUE_COLUMN
from .._types import Array, Net
from .elements import read_elements
from .unused_input import note_leftovers, refuse_structural_profiles, refuse_unknown_profiles


@dataclass(frozen=True)
class Market:
    horizon: Horizon
    grid: Grid
    carbon: CarbonTiers
    fixed: list[FixedElements]
    participants: list[Participants]
    profiles: Profiles
    idle_controllers: list[str]

    @property
    def demand_mva(self) -> Array:
        """Return the fixed elements' complex withdrawal, steps x nodes."""
        demand = np.zeros(self.grid.held_vm_pu.shape, complex)
        for elements in self.fixed:
            add_at(demand, elements.node, elements.withdrawal_mva)
        return demand

    def upstream_price(self, schedules: Iterable[Schedule] = ()) -> Array:
        """Return the sources' mean price by step, for one more MWh than the schedules buy."""
        bought = {own.participants.name: np.maximum(own.p_mw, 0) for own in schedules}
        groups = {group.name: group for group in self.participants}
        if (grids := groups.get(ExternalGrids.name)) is not None:
            prices = grids["buy_price"] + marginal_cost(grids.data, bought.get(grids.name, 0.0))
            return prices.mean(axis=1)
        gens = groups[VoltageGenerators.name]
        prices = marginal_cost(gens.data, bought.get(gens.name, 0.0))
        return prices[:, gens["is_slack"][0]].mean(axis=1)


def read_market(
    net: Net, ratings_in_mva: bool = False, lost_load_per_mwh: float | None = None
) -> tuple[Market, PowerFlow]:
    """Read and check a net, raising one InputError for all that is wrong with it."""
    market, flow, reader = read_unchecked(net, ratings_in_mva, lost_load_per_mwh)
    reader.findings.raise_any()
    note_leftovers(reader, market.grid, market.participants)
    note_free_voltages(reader, market.grid, market.participants, market.upstream_price())
    reader.findings.warn_of_notes()
    sized = _with_typical_sizes(market.grid, market.fixed, market.participants)
    return replace(market, participants=sized), flow


def read_unchecked(
    net: Net, ratings_in_mva: bool = False, lost_load_per_mwh: float | None = None
) -> tuple[Market, PowerFlow, Reader]:
    """Raise only where no grid can be built; all other faults are left in the reader's findings."""
    reader = Reader(net if lost_load_per_mwh is None else _with_shedding(net, lost_load_per_mwh))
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
        read_elements(reader, pd.Series(in_service(net.bus) - 1, net.bus.index))
        findings.raise_any()

    flow = PowerFlow(net)
    grid = read_grid(reader, flow, ratings_in_mva)
    fixed, participants = read_elements(reader, grid.topology.node_of_bus)
    for group in participants:
        _hold_voltages(reader, grid, group)
    refuse_unknown_profiles(reader)
    reader.net = net
    market = Market(
        reader.horizon,
        grid,
        reader.carbon,
        fixed,
        participants,
        reader.profiles,
        idle_controllers(net),
    )
    return market, flow, reader


def _with_shedding(net: Net, lost_load_per_mwh: float) -> Net:
    """Return a view of the net in which each load without a value of lost load has this one."""
    view, own = copy.copy(net), net.load.get(VALUE_COLUMN, pd.Series(np.nan, net.load.index))
    view["load"] = net.load.assign(**{VALUE_COLUMN: own.where(own.notna(), lost_load_per_mwh)})
    return view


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
    ranges = [np.where((own > 0) & (own < PLACEHOLDER_MW), own, np.nan) for own in ranges]
    local = [own for g, own in zip(participants, ranges, strict=True) if g.table != "ext_grid"]
    stated = [size for own in local for size in own[~np.isnan(own)]]
    whole = max(demand, np.median(stated or [0.0])) or 1.0
    sized = []
    for group, own in zip(participants, ranges, strict=True):
        capacity = np.minimum(0.1 / np.maximum(distance[group.node], 1e-12), 10 * whole)
        size = np.where(np.isnan(own), whole, own)
        sized.append(replace(group, typical_mw=np.minimum(size, capacity)))
    return sized
