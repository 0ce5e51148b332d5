"""Reading a net, once, into a checked market."""

import pandas as pd

from .._grid.balanced.grid import BalancedGrid
from .._inputs.net.controllers import idle_controllers
from .._inputs.net.findings import Findings
from .._inputs.net.grid_checks import check_grid, check_models, check_references, in_service
from .._inputs.net.reader import Reader
from .._types import Net
from .elements import read_elements
from .market import Market
from .unused_input import note_unused_input, refuse_structural_profiles, refuse_unknown_profiles


def read_market(
    net: Net, ratings_in_mva: bool = False, lost_load_per_mwh: float | None = None
) -> tuple[Market, Findings]:
    """Return a market and the notes to warn of, or raise one InputError for all that is wrong."""
    market, reader = _read_unchecked(net, ratings_in_mva)
    reader.findings.raise_any()
    note_unused_input(reader, market)
    if lost_load_per_mwh is not None:
        market = market.with_shedding(lost_load_per_mwh)
    return market.sized(), reader.findings


def _read_unchecked(net: Net, ratings_in_mva: bool) -> tuple[Market, Reader]:
    """Raise only where no grid can be built; all other faults are left in the reader's findings."""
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
        read_elements(reader, pd.Series(in_service(net.bus) - 1, net.bus.index))
        findings.raise_any()

    grid = BalancedGrid(reader, ratings_in_mva)
    users = read_elements(reader, grid.node_of_bus)
    market = Market(
        reader.horizon, grid, reader.carbon, *users, idle_controllers(net), reader.record
    )
    grid.connect([market.upstream, *market.participants], market.upstream_price(), findings)
    refuse_unknown_profiles(reader)
    return market, reader
