"""Reading a net, once, into a checked market."""

from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower.topology import unsupplied_buses

from .._errors import InputError
from .._grid.balanced.grid import BalancedGrid
from .._grid.cache import GridCache
from .._grid.connections import Connections
from .._grid.interface import Grid
from .._grid.single import SingleGrid
from .._grid.switched import SwitchedGrid
from .._grid.switching.switchboard import Switchboard
from .._grid.three_phase.grid import ThreePhaseGrid
from .._inputs.grid.checks import (
    check_grid,
    check_models,
    check_references,
    in_service,
    source_buses,
)
from .._inputs.grid.phases import note_idle_phases, note_unequal_phases
from .._inputs.grid.zero_sequence import check_three_phase_data
from .._inputs.inverters.der_controllers import follow_der_controllers
from .._inputs.market.reserve import Reserve, read_reserves
from .._inputs.series.controllers import der_controllers, idle_controllers
from .._inputs.series.plans import switching_states, take_plans
from .._inputs.tables.cells import RESERVE_TABLE, flags
from .._inputs.tables.reader import Reader
from .._participants.ext_grid import UNPRICED
from .._participants.reserve import RESERVE_COST
from .._types import Array, Net
from .elements import read_elements
from .market import Market
from .meters import read_sites
from .switches import Switches, read_switches, take_switches
from .tap_reading import read_taps
from .unused_input import note_unused_input, refuse_structural_profiles, refuse_unknown_profiles


class Reading(NamedTuple):
    """The options of run_market that bear on how a net is read."""

    branch_limits: str = "current"
    lost_load_per_mwh: float | None = None
    run_control: bool = False
    phases: int = 1

    @classmethod
    def among(cls, options: dict[str, Any]) -> "Reading":
        return cls(**{name: options[name] for name in cls._fields if name in options})


def read_market(
    net: Net, cache: GridCache | None = None, is_actual: bool = False, **options: Any
) -> tuple[Market, Reader]:
    """Return a market and its reader, with the notes to warn of. Raise all faults as one error."""
    reading, reader = Reading.among(options), Reader(net, is_actual)
    market = _read_unchecked(reader, reading, cache)
    reader.findings.raise_any()
    note_unused_input(reader, market)
    note_idle_phases(reader)
    if reading.phases == 1:
        note_unequal_phases(reader)
    if reading.lost_load_per_mwh is not None:
        market = market.with_shedding(reading.lost_load_per_mwh, reader.findings, is_actual)
        reader.findings.raise_any()
        for loads in (loads for loads in market.fixed if loads.table == "asymmetric_load"):
            remedy = "Give each phase's power as a load, with the column phases"
            reader.findings.note(
                loads.table, "", loads.index, "cannot be shed, even at a value of lost load", remedy
            )
    return market.sized(), reader


def read_without_prices(net: Net, **options: Any) -> tuple[Market, Reader, InputError | None]:
    """Write any price into the ext_grids that lack one, and also return the error that said so."""
    try:
        return *read_market(net, **options), None
    except InputError as error:
        faults = () if error.findings is None else error.findings.itertuples()
        unpriced = [list(fault.elements) for fault in faults if fault.problem == UNPRICED]  # type: ignore[arg-type]
        if not unpriced:
            raise
        net.ext_grid.loc[unpriced[0], "buy_price"] = 1.0
        return *read_market(net, **options), error


def _read_unchecked(reader: Reader, reading: Reading, cache: GridCache | None) -> Market:
    """Raise only where no grid can be built; all other faults are left in the reader's findings."""
    net, findings, known = reader.net, reader.findings, len(reader.findings)
    check_references(reader)
    if len(findings) > known:
        findings.raise_any()
    follow_der_controllers(reader, reading.run_control)
    take_plans(reader)
    present = take_switches(reader)
    refuse_structural_profiles(reader)
    check_models(reader)
    known = len(findings)
    check_grid(reader)
    if reading.phases == 3:
        check_three_phase_data(reader)
    if len(findings) > known:
        # No model can be built of this grid, but its users can still be checked.
        one_node = pd.Series(in_service(reader.net.bus) - 1, net.bus.index)
        supplied = np.ones((reader.horizon.steps, 1), bool)
        read_elements(
            reader, lambda _, rows: one_node.loc[rows["bus"]].to_numpy(), supplied, reading.phases
        )
        findings.raise_any()

    grid, switches = _read_grid(reader, reading, cache, present)
    users = read_elements(reader, grid.nodes_of, grid.supplied, reading.phases)
    users = users._replace(
        fixed=[
            piece
            for group in users.fixed
            for piece in grid.connections.by_phase(reader, group, grid.bus_count)
        ]
    )
    taps = read_taps(reader, grid, reading.run_control)
    if not reading.run_control:
        taps.idle_controllers.extend(f"{number} (DERController)" for number in der_controllers(net))
    sites = read_sites(reader, users.fixed)
    market = Market(reader.horizon, grid, reader.carbon, *users, taps, sites, idle_controllers(net))
    market = replace(market, reserves=_wanted_reserves(reader, market), switches=switches)
    everyone = [market.upstream, *market.participants]
    grid.connect(everyone, market.upstream_price(), market.by_voltage, findings)
    refuse_unknown_profiles(reader)
    return market


def _wanted_reserves(reader: Reader, market: Market) -> tuple[Reserve, ...]:
    reserves = read_reserves(reader)
    for reserve in reserves:
        if not any(f"{reserve.name}_h" in group.data for group in market.participants):
            report = reader.findings.add if reserve.required_mw.any() else reader.findings.note
            remedy = f"Give a controllable row a {RESERVE_COST.name}, which may be 0"
            report(RESERVE_TABLE, "", [reserve.element], "nobody offers reserve", remedy)
    if not reserves or not (is_apart := _in_islands(reader, market.grid)).any():
        return reserves
    sold = [r._replace(is_deliverable=~(is_apart & (r.price_per_mw_h > 0))) for r in reserves]
    for group, reserve in product(market.participants, sold):
        if (hours := group.data.get(name := f"{reserve.name}_h")) is not None:
            group.data[name] = np.where(reserve.is_deliverable[:, group.node], hours, np.nan)
            idle = group.index[np.isnan(group.data[name]).all(0) & ~np.isnan(hours).all(0)]
            problem = "has no effect, since an island cannot sell reserve upstream"
            remedy = "Give set_reserve only required_mw, or connect the row to an ext_grid"
            reader.findings.note(group.table, RESERVE_COST.name, idle, problem, remedy)
    return tuple(sold)


def _in_islands(reader: Reader, grid: Grid) -> Array:
    """Mark, steps x nodes, what no ext_grid feeds, in a net where a slack gen may."""
    is_apart = np.zeros((reader.horizon.steps, grid.bus_count), bool)
    if flags(reader.net.gen, "slack", False).any():
        states: list[Reader] = [*switching_states(reader)] or [reader]
        for state in states:
            net = state.net
            feeding = set(net.ext_grid["bus"][in_service(net.ext_grid)])
            nodes = grid.node_of_bus[list(unsupplied_buses(net, slacks=feeding))].to_numpy(int)
            steps = getattr(state, "steps", np.arange(len(is_apart)))
            is_apart[np.ix_(steps, nodes[nodes >= 0] % grid.bus_count)] = True
    return np.tile(is_apart, grid.node_count // grid.bus_count)


def _read_grid(
    reader: Reader, reading: Reading, cache: GridCache | None, present: Array
) -> tuple[Grid, Switches | None]:
    """`present` is the state of the rows that the market switches."""
    in_mva = reading.branch_limits == "mva"
    read = partial(_in_one_state, Connections(reader, reading.phases), in_mva)
    if len(present):
        board = Switchboard(reader, read, partial(_in_one_state, Connections(reader, 1), in_mva))
        switches = read_switches(reader, board, present)
        reader.plans = reader.plans | switches.as_profiles()
        return board.grid(switches.closed, reader.findings), switches
    if not (states := switching_states(reader)):
        return read(reader, cache), None
    fed = [state for state in states if source_buses(state.net).size]
    return SwitchedGrid(reader, [(state, read(state)) for state in fed]), None


def _in_one_state(
    connections: Connections, in_mva: bool, state: Reader, cache: GridCache | None = None
) -> SingleGrid:
    if connections.phases == 3:
        return ThreePhaseGrid(state, connections, in_mva)
    store = {} if cache is None else cache.store_for(state.net)
    return BalancedGrid(state, connections, in_mva, store)
