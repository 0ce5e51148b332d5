"""What a customer does when several schedules cost the same: it acts at once, and no more."""

import numpy as np

from ..._inputs.market import fleets
from ..._optimise.blocks import Block
from ..._optimise.expressions import Expression
from ..._participants.base import Participants
from ..._participants.ev_aggregator import VehicleFleets
from ..._participants.ev_pool import PooledFleets
from ..._participants.heat_pump import HeatPumps
from ..._participants.storage import ElectricStores


def reluctance(group: Participants, block: Block) -> Expression:
    """Return what breaks a tie, as a weighted sum of powers in MW that is to be least.

    A MW that is moved weighs from 1 at the first chance to 2 at the last. So energy is taken as
    early as can be, and cycling it, which weighs at least 2, never pays.
    """
    variables, steps = block.own_variables, group.horizon.steps
    step, p = np.arange(steps)[:, None], variables["p"]
    if isinstance(group, VehicleFleets):
        waited = (step - fleets.whole_steps(group.given_stays, steps)[0]) % steps
        return (
            (1 + waited / steps) * (variables["stay_charge"] + variables["stay_discharge"])
        ).sum()
    if isinstance(group, PooledFleets):  # its day begins after the last step with fewest vehicles
        step = (step + group.envelope["vehicles"][::-1].argmin(axis=0)) % steps
    if isinstance(group, ElectricStores):
        return ((1 + step / steps) * (variables["charge"] + variables["discharge"])).sum()
    if isinstance(
        group, HeatPumps
    ):  # it follows the demand, and heats ahead no earlier than needed
        more, less = (block.add_variable(name, lower=0) for name in ("ahead", "behind"))
        block.require("shift", p - group.unshifted_mw(np.zeros(p.shape)) == more - less)
        return ((2 - step / steps) * more + (1 + step / steps) * less).sum()
    if group.links and group.table == "load":
        return ((1 + step / steps) * p).sum()
    return (-0.5 * p).sum()  # a generator or a load runs at a price that equals its own
