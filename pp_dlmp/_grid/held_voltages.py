"""The voltages that participants hold at their nodes."""

import numpy as np

from .._inputs.net.findings import Findings
from .._participants.base import Participants
from .._types import Array


def hold_voltages(findings: Findings, held_vm_pu: Array, groups: list[Participants]) -> None:
    for group in groups:
        wanted = np.broadcast_to(group.held_vm_pu(), (group.horizon.steps, len(group.index)))
        for position in np.flatnonzero(~np.isnan(wanted).all(axis=0)):
            held = held_vm_pu[:, group.node[position]]
            if (np.abs(held - wanted[:, position]) > 1e-9).any():
                problem = "differs from another voltage set-point at its bus"
                findings.add(group.table, "vm_pu", [group.index[position]], problem, "Give one")
            held[:] = wanted[:, position]
