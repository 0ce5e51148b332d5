"""What a day costs, saves and curtails, by step: the figures that a report opens with."""

import numpy as np

from .._participants.dispatch import Dispatch
from .._types import Array


def key_figures(dispatch: Dispatch, welfare: Array, lam_p: Array, hours: float) -> dict[str, Array]:
    """`lam_p` is steps x nodes."""
    cost, gain, curtailed = -welfare, np.zeros(len(welfare)), np.zeros(len(welfare))
    for schedule in dispatch.schedules:
        group, p_mw = schedule.participants, schedule.p_mw
        if group.table == "load":  # its cost is the utility, with the sign turned
            cost = cost - schedule.cost.sum(axis=1)
        spared_mwh = group.sign * (group.unshifted_mw(p_mw) - p_mw) * hours
        gain += np.nansum(spared_mwh * lam_p[:, group.node], axis=1)
        curtailed += group.curtailed_mw(p_mw).sum(axis=1)
    return {"supply_cost": cost, "shifting_gain": gain, "curtailed_mw": curtailed}
