"""Warning of voltages that the market may choose, with no limit to hold them."""

from __future__ import annotations

import numpy as np

from ..._inputs.net.reader import Reader
from ..._participants.base import PLACEHOLDER_MW, Participants
from ..._types import Array
from .network import Grid
from .ratings import STAND_IN_MAX_VM_PU


def note_free_voltages(
    reader: Reader, grid: Grid, participants: list[Participants], upstream_price: Array
) -> None:
    """A high voltage lowers the losses. A low one raises them, which pays at negative prices."""
    island = grid.tree.island
    sides = {"max_vm_pu": STAND_IN_MAX_VM_PU}
    if (upstream_price <= 0).any():
        sides["min_vm_pu"] = np.inf
    for group in participants:
        if group.table not in ("ext_grid", "gen"):
            continue
        reactive = np.abs([group["min_q_mvar"], group["max_q_mvar"], group["max_s_mva"]])
        sets_it = np.isin(group.node, grid.topology.reference_nodes)
        sets_it |= (reactive >= PLACEHOLDER_MW).all(axis=(0, 1))
        is_free = sets_it & np.isnan(grid.held_vm_pu[0, group.node])
        is_free &= np.bincount(island)[island[group.node]] > 1
        for column, none in sides.items():
            bands = grid.voltage_bands
            limited = [band.node[(getattr(band, column) < none).any(axis=0)] for band in bands]
            unheld = is_free & ~np.isin(island[group.node], island[np.concatenate(limited)])
            problem = (
                f"is controllable, so its voltage is free, and no bus of its grid has {column}"
            )
            remedy = "Call set_limits, or set controllable=False to hold vm_pu"
            reader.findings.note(group.table, "", group.index[unheld], problem, remedy)
            is_free &= ~unheld
