"""Warning where a result rests on a bound that nobody meant, or on the want of one."""

import numpy as np

from .._grid.limits import STAND_IN_MAX_VM_PU
from .._grid.nodal.equations import LOWEST_VM_PU
from .._inputs.tables.cells import numbers
from .._inputs.tables.findings import Findings
from .._market.market import Market
from .._market.solution import Clearing
from .._participants.base import PLACEHOLDER_MW, Schedule
from .._participants.load import ControllableLoads
from .._types import Array, Net

_CLOSE = 1e-3


def warn_of_placeholder_limits(net: Net, market: Market, clearing: Clearing) -> None:
    findings, nodes = Findings(), market.grid.node_of_bus
    for column, bound in (("max_vm_pu", STAND_IN_MAX_VM_PU), ("min_vm_pu", LOWEST_VM_PU)):
        distance = np.abs(clearing.state.vm_pu - bound)
        buses = nodes.index[nodes.isin(np.flatnonzero((distance < _CLOSE).any(axis=0)))]
        problem = f"the voltage ends at {bound:g} pu, which only stands in for a missing limit"
        findings.note(
            "bus",
            column,
            buses,
            problem,
            "Give the bus a voltage limit, for example with set_limits",
        )
    noise_mw = _CLOSE * clearing.power_scale_mva
    demand_mw = np.maximum(clearing.customers_mva.real, 0).sum(axis=1)[:, None] + noise_mw
    _note_placeholders(clearing.upstream, findings)
    for schedule in clearing.schedules:
        _note_placeholders(schedule, findings)
        _note_missing_limits(net, schedule, demand_mw, noise_mw, findings)
    findings.warn_of_notes()


def _note_placeholders(schedule: Schedule, findings: Findings) -> None:
    group = schedule.participants
    for power in ("p_mw", "q_mvar"):
        for column in (f"min_{power}", f"max_{power}"):
            limit = group.data.get(column, np.array(np.inf))
            is_reached = np.isclose(getattr(schedule, power), limit, rtol=_CLOSE, atol=0)
            at_it = (is_reached & _is_round_placeholder(limit)).any(axis=0)
            problem = (
                "the result rests on this limit, which is so large that it looks like a stand-in "
                "for no limit"
            )
            findings.note(group.table, column, group.index[at_it], problem, "Give the real limit")


def _is_round_placeholder(limit: Array) -> Array:
    size = np.abs(limit)
    return (size >= 10 * PLACEHOLDER_MW) | np.isin(size, (PLACEHOLDER_MW, PLACEHOLDER_MW + 1))


def _note_missing_limits(
    net: Net, schedule: Schedule, demand_mw: Array, noise_mw: float, findings: Findings
) -> None:
    group, p, q = schedule.participants, schedule.p_mw, schedule.q_mvar
    rows = net[group.table]
    rating = numbers(rows, "sn_mva")[rows.index.get_indexer(group.index)]
    rating = np.where(rating > 0, rating * (1 + _CLOSE), np.inf)
    is_open = (group["max_s_mva"] >= PLACEHOLDER_MW) & ~group.data.get("is_slack", np.False_)

    def note(column: str, wrong: Array, problem: str) -> None:
        if column in group.data:
            chosen = (wrong & is_open & (np.abs(group[column]) >= PLACEHOLDER_MW)).any(axis=0)
            problem = f"has no limit here, and {problem}"
            findings.note(group.table, column, group.index[chosen], problem, "Give it a limit")

    if group.table == "storage":  # its energy limits it
        if "stays" not in group.data:
            note("max_p_mw", p > rating, "charges at more than its sn_mva")
            note("min_p_mw", -p > rating, "discharges at more than its sn_mva")
    else:
        note("max_p_mw", p > rating, "runs at more than its sn_mva")
        note("min_p_mw", p < -noise_mw, "its active power turns negative")
    if isinstance(group, ControllableLoads):
        is_linear = (group["cp2_eur_per_mw2"] == 0) & [
            len(segments) < 2 for segments in group["p_lines"][0]
        ]
        note("max_p_mw", is_linear & (p > noise_mw) & (p <= rating), "takes what the grid allows")
    if group.sign < 0:
        note("max_p_mw", (p > 2 * demand_mw) & (p <= rating), "feeds in twice what the grid takes")
    by_reactive = (np.hypot(p, q) > rating) & (np.abs(p) <= rating) & np.isnan(group.held_vm_pu())
    for column, wrong in (("max_q_mvar", q > 0), ("min_q_mvar", q < 0)):
        note(column, by_reactive & wrong, "its reactive power takes it beyond its sn_mva")
