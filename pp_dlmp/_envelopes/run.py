"""From a net to its operating envelopes."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from .._clearing.engines import clear_softly
from .._clearing.operation import with_choices_made
from .._errors import InfeasibleError, InputError, SolverError, warn
from .._inputs.market.chosen_rows import chosen_rows
from .._inputs.market.sites import TABLE as SITE_TABLE
from .._inputs.market.sites import has_sites
from .._inputs.series.horizon import read_horizon
from .._inputs.tables.cells import working_copy
from .._inputs.tables.findings import input_error
from .._market.market import Market
from .._market.meters import Sites
from .._market.reading import read_market, read_without_prices
from .._optimise.expressions import NONE
from .._optimise.limits import GRID_KINDS
from .._optimise.solvers.programs import NoSolution
from .._participants.fixed import FixedElements
from .._results.assembly import assemble
from .._results.result import MarketResult
from .._run_market import check_size, checked_options, clear_net, task_for
from .._types import Net
from .assumptions import is_dispatched
from .members import Customer, owners
from .result import Envelopes
from .search import FAIRNESS, find_envelopes

TABLES = ("sgen", "load", "storage", SITE_TABLE, "asymmetric_sgen", "asymmetric_load")


def run_envelopes(
    net: Net | MarketResult,
    table: str,
    index: Any = None,
    *,
    fairness: Literal["equal", "proportional", "max_total"] = "equal",
    phases: int = 1,
    **options: Any,
) -> Envelopes:
    """Work out how much each customer may export and import at each step.

    The grid's limits hold wherever in its envelope each customer is. A row asks for the range that
    its power can have, which for a fixed row is from zero to its `p_mw`. All other participants,
    the taps and the units keep their cleared schedules, and inverters follow their curves.

    Args:
        net: The pandapower net, which is not changed. Its market is cleared first if the schedules
            of others are needed. Give the result of `run_market` to use that clearing instead.
        table: "sgen", "load", "storage", "site", "asymmetric_sgen" or "asymmetric_load".
        index: The customers' rows in that table, as indices, names or a mask. By default all rows.
        fairness: With "equal", the smallest envelope is as large as can be, and then the next.
            "proportional" does the same in shares of what was asked. "max_total" gives the most in
            all.
        phases: 1 or 3, as for `run_market`. A result keeps the phases that it was cleared with.
        **options: Further arguments of `run_market`, such as `branch_limits` or `run_control`.

    Returns:
        The envelopes in MW, with the limit that sets each and the schedules that they assume.

    Example:
        >>> envelopes = run_envelopes(net, "sgen", fairness="proportional")  # doctest: +SKIP
        >>> envelopes.export_mw  # doctest: +SKIP
    """
    if fairness not in FAIRNESS:
        listed = ", ".join(map(repr, FAIRNESS))
        raise InputError(f"fairness={fairness!r} is unknown. Give one of {listed}.")
    if isinstance(net, MarketResult):
        result, net, market = net, net._net, net._market
        if options or phases not in (1, market.grid.connections.phases):
            raise InputError(
                "A result has been cleared already. Give the net to use these options."
            )
        customers = _customers(net, table, index)
        if market.has_choices:  # a unit that is off may still ask for its range
            market = read_market(net, **result._options)[0]
    else:
        net, options = working_copy(net), options | {"phases": phases}
        given, customers = checked_options(options), _customers(net, table, index)
        remedy = "Give a shorter horizon, such as one day"
        check_size(len(net.bus), read_horizon(net).steps, given.max_bus_steps, remedy)
        market = _read(net, customers, options)
        result = _schedules_of_others(net, market, customers, options)
    allocation = find_envelopes(result, customers, fairness, market)
    envelopes = Envelopes(table, fairness, customers, allocation, result, market)
    if not envelopes._is_safe:
        warn(envelopes._verdict())
    return envelopes


def _customers(net: Net, table: str, index: Any) -> list[Customer]:
    if table not in TABLES:
        remedy = f"Give one of {', '.join(map(repr, TABLES))}"
        raise input_error(str(table), "", [], "its rows cannot have envelopes", remedy)
    if not (has_sites(net) if table == SITE_TABLE else len(net[table])):
        remedy = "Add some with set_site" if table == SITE_TABLE else "Name another table"
        raise input_error(table, "", [], "has no rows", remedy)
    return [(table, row) for row in chosen_rows(net[table], table, index)]


def _read(net: Net, customers: list[Customer], options: dict[str, Any]) -> Market:
    """The grid needs no price if nothing else is dispatched. Any will do then, and none shows."""
    market, reader, unpriced = read_without_prices(net, **options)
    if unpriced is not None:
        others = _at_rest(market, customers)
        is_chosen = others.taps.chosen or np.isnan(others.upstream.held_vm_pu()).any()
        if is_chosen or any(is_dispatched(group).any() for group in others.participants):
            raise unpriced
    reader.findings.warn_of_notes()
    return market


def _schedules_of_others(
    net: Net, market: Market, customers: list[Customer], options: dict[str, Any]
) -> MarketResult:
    """Clear the market, or else come as near to keeping its limits as can be.

    Where only the customers have a choice, a power flow with them at rest is enough.
    """
    given, at_rest = checked_options(options), _at_rest(market, customers)
    failure: Exception = SolverError(
        "The grid has no power flow even without these customers. Check its loads and its lines."
    )
    markets = [at_rest]
    if _needs_clearing(at_rest):
        try:
            return clear_net(net, market, **options)
        except (InfeasibleError, SolverError) as error:
            failure, markets = error, [market, at_rest]
    for trial in markets:
        task = replace(task_for(trial, given), is_elastic=True, hook=None, engine="condensed")
        with suppress(NoSolution, InfeasibleError):
            task = with_choices_made(task)
            return assemble(net, task, clear_softly(task, GRID_KINDS)[0])[0]
    raise failure


def _needs_clearing(at_rest: Market) -> bool:
    has_free_voltage = np.isnan(at_rest.upstream.held_vm_pu()).any()
    has_taps = at_rest.taps.chosen or at_rest.taps.controllers
    return bool(at_rest.participants or has_taps or has_free_voltage or at_rest.switches)


def _at_rest(market: Market, customers: list[Customer]) -> Market:
    """Return the market in which the customers withdraw nothing, but for gens and ZIP loads."""
    participants, fixed, idle = [], [], []
    for elements in market.fixed:
        runs = (owners(market, elements, customers) == NONE) | (elements.by_voltage is not None)
        fixed.append(elements.only_while(np.broadcast_to(runs, elements.withdrawal_mva.shape)))
    for group in market.participants:
        rests = (owners(market, group, customers) != NONE) & (not group.sets_voltage)
        if not rests.all():
            participants.append(group.some(np.flatnonzero(~rests)))
        if rests.any():
            zeros = np.zeros((market.horizon.steps, rests.sum()), complex)
            rows = FixedElements(group.table, group.index[rests], group.node[rests], zeros, {})
            idle.append(rows.withdrawing(zeros))
    return replace(
        market,
        participants=participants,
        fixed=fixed + idle,
        sites=Sites(market.horizon),
        reserves=(),
    )
