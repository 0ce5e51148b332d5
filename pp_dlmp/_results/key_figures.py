"""What a day costs, saves and curtails, by step: the figures that a report opens with."""

import numpy as np

from .._participants.base import Participants
from .._participants.dispatch import Dispatch
from .._types import Array


def key_figures(dispatch: Dispatch, welfare: Array, lam_p: Array) -> dict[str, Array]:
    """`lam_p` is steps x nodes."""
    cost, gain, curtailed = -welfare, np.zeros(len(welfare)), np.zeros(len(welfare))
    for schedule in dispatch.schedules:
        group, p_mw = schedule.participants, schedule.p_mw
        if group.table == "load":  # its cost is the utility, with the sign turned
            cost = cost - schedule.cost.sum(axis=1)
        gain += shifting_gain(group, p_mw, lam_p[:, group.node])
        if group.table != "storage":  # what a store may not feed in, it keeps
            curtailed += group.curtailed_mw(p_mw).sum(axis=1)
    return {"supply_cost": cost, "shifting_gain": gain, "curtailed_mw": curtailed}


def shifting_gain(group: Participants, p_mw: Array, price: Array) -> Array:
    """Return by step what moving their power in time saves the elements, less the wear it adds."""
    plain_mw, wear = group.unshifted_mw(p_mw), group.data.get("degradation_per_mw2h", 0.0)
    spared = group.sign * (plain_mw - p_mw) * price
    spared -= group.data.get("wear_per_mwh", 0.0) * ((-p_mw).clip(0) - (-plain_mw).clip(0))
    return group.horizon.step_hours * np.nansum(spared - wear * (p_mw**2 - plain_mw**2), axis=1)
