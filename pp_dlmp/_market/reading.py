"""Reading a net, once, into a checked market."""

import numpy as np
import pandas as pd

from .._grid.balanced.grid import BalancedGrid
from .._grid.interface import Grid
from .._grid.switched import SwitchedGrid
from .._inputs.net.controllers import idle_controllers
from .._inputs.net.findings import Findings
from .._inputs.net.grid_checks import (
    check_grid,
    check_models,
    check_references,
    in_service,
    source_buses,
)
from .._inputs.net.plans import switching_states, take_plans
from .._inputs.net.reader import Reader
from .._types import Net
from .elements import read_elements
from .market import Market
from .taps import read_taps
from .unused_input import note_unused_input, refuse_structural_profiles, refuse_unknown_profiles


def read_market(
    net: Net,
    ratings_in_mva: bool = False,
    lost_load_per_mwh: float | None = None,
    run_control: bool = False,
) -> tuple[Market, Findings]:
    """Return a market and the notes to warn of, or raise one InputError for all that is wrong."""
    market, reader = _read_unchecked(net, ratings_in_mva, run_control)
    reader.findings.raise_any()
    note_unused_input(reader, market)
    if lost_load_per_mwh is not None:
        market = market.with_shedding(lost_load_per_mwh)
    return market.sized(), reader.findings


def _read_unchecked(net: Net, ratings_in_mva: bool, run_control: bool) -> tuple[Market, Reader]:
    """Raise only where no grid can be built; all other faults are left in the reader's findings."""
    reader = Reader(net)
    findings, known = reader.findings, len(reader.findings)
    check_references(reader)
    if len(findings) > known:
        findings.raise_any()
    take_plans(reader)
    refuse_structural_profiles(reader)
    check_models(reader)
    known = len(findings)
    check_grid(reader)
    if len(findings) > known:
        # No model can be built of this grid, but its users can still be checked.
        one_node = pd.Series(in_service(reader.net.bus) - 1, net.bus.index)
        read_elements(reader, one_node, np.ones((reader.horizon.steps, 1), bool))
        findings.raise_any()

    grid = _read_grid(reader, ratings_in_mva)
    users, taps = (
        read_elements(reader, grid.node_of_bus, grid.supplied),
        read_taps(reader, grid, run_control),
    )
    market = Market(
        reader.horizon, grid, reader.carbon, *users, taps, idle_controllers(net), reader.record
    )
    everyone = [market.upstream, *market.participants]
    grid.connect(everyone, market.upstream_price(), market.by_voltage, findings)
    refuse_unknown_profiles(reader)
    return market, reader


def _read_grid(reader: Reader, ratings_in_mva: bool) -> Grid:
    if not (states := switching_states(reader)):
        return BalancedGrid(reader, ratings_in_mva)
    fed = [state for state in states if source_buses(state.net).size]
    return SwitchedGrid(reader, [(state, BalancedGrid(state, ratings_in_mva)) for state in fed])
