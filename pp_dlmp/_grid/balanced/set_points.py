"""The voltages that the market may choose without limits."""

import numpy as np

from ..._inputs.net.findings import Findings
from ..._participants.base import PLACEHOLDER_MW, Participants
from ..._types import Array
from ..interface import STAND_IN_MAX_VM_PU
from .network import Network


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
        reactive = np.abs([group["min_q_mvar"], group["max_q_mvar"], group["max_s_mva"]])
        sets_it = np.isin(group.node, network.topology.reference_nodes)
        sets_it |= (reactive >= PLACEHOLDER_MW).all(axis=(0, 1))
        is_free = sets_it & np.isnan(network.held_vm_pu[0, group.node])
        is_free &= np.bincount(island)[island[group.node]] > 1
        for column, none in sides.items():
            bands = network.voltage_bands
            limited = [band.node[(getattr(band, column) < none).any(axis=0)] for band in bands]
            unheld = is_free & ~np.isin(island[group.node], island[np.concatenate(limited)])
            problem = (
                f"is controllable, so its voltage is free, and no bus of its grid has {column}"
            )
            remedy = "Call set_limits, or set controllable=False to hold vm_pu"
            findings.note(group.table, "", group.index[unheld], problem, remedy)
            is_free &= ~unheld
