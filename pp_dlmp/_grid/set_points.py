"""The voltages that participants hold at their nodes, and those that the market may choose."""

import numpy as np

from .._inputs.tables.findings import Findings
from .._participants.base import PLACEHOLDER_MW, Participants
from .._types import Array
from .limits import STAND_IN_MAX_VM_PU
from .network import Network


def hold_voltages(findings: Findings, network: Network, groups: list[Participants]) -> None:
    for group in groups:
        wanted = np.broadcast_to(group.held_vm_pu(), (group.horizon.steps, len(group.index)))
        for position in np.flatnonzero(~np.isnan(wanted).all(axis=0)):
            way, node = divmod(group.node[position], network.topology.node_count)
            held, network.held_by[node] = network.held_vm_pu[:, node], way
            if (np.abs(held - wanted[:, position]) > 1e-9).any():
                problem = "differs from another voltage set-point at its bus"
                findings.add(group.table, "vm_pu", [group.index[position]], problem, "Give one")
            held[:] = wanted[:, position]


def note_free_voltages(
    findings: Findings, network: Network, participants: list[Participants], upstream_price: Array
) -> None:
    """A high voltage lowers the losses. A low one raises them, which pays at negative prices."""
    island = network.tree.island
    sides = {"max_vm_pu": STAND_IN_MAX_VM_PU}
    if (upstream_price <= 0).any():
        sides["min_vm_pu"] = np.inf
    for group in participants:
        if not group.sets_voltage:
            continue
        node = group.node % network.topology.node_count
        reactive = np.abs([group["min_q_mvar"], group["max_q_mvar"], group["max_s_mva"]])
        sets_it = np.isin(node, network.topology.reference_nodes)
        sets_it |= (reactive >= PLACEHOLDER_MW).all(axis=(0, 1))
        is_free = sets_it & np.isnan(network.held_vm_pu[0, node])
        is_free &= np.bincount(island)[island[node]] > 1
        for column, none in sides.items():
            bands = [limit for limit in network.limits if limit.column == column]
            limited = [node[:0], *(band.place[(band.value < none).any(axis=0)] for band in bands)]
            unheld = is_free & ~np.isin(island[node], island[np.concatenate(limited)])
            problem = (
                f"is controllable, so its voltage is free, and no bus of its grid has {column}"
            )
            remedy = "Call set_limits, or set controllable=False to hold vm_pu"
            findings.note(group.table, "", group.index[unheld], problem, remedy)
            is_free &= ~unheld
