"""A market in which nothing is left to choose needs a power flow, and no search."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from ..._clearing.condensed import CondensedModel
from ..._clearing.exactness import Exactness
from ..._clearing.softening import CHANGE_COLUMNS
from ..._clearing.task import Outcome, Task
from ..._inputs.grid.phases import UNBALANCE
from ..._market.solution import read_clearing
from ..._optimise.solvers.programs import NoSolution
from ..._types import Net

RATED_TABLES = ("line", "trafo", "trafo3w", "switch")
_TOLERANCE = 1e-8
# How far each limit is moved out of the way, in its own unit
_ROOM = {
    **dict.fromkeys(product(("bus", "gen"), ("min_vm_pu", "max_vm_pu")), 0.8),
    **dict.fromkeys(product(RATED_TABLES, ["max_loading_percent"]), 1e4),
    ("bus", UNBALANCE): 100.0,
}


def power_flow(net: Net, task: Task) -> tuple[Outcome, pd.DataFrame]:
    """Solve the market without the grid's limits, and list those that pandapower finds broken.

    The condensed engine is then Newton's method on the power flow, with the inverters' curves.
    """
    market = task.market
    margins = {
        (table, column, phase): pd.DataFrame(-room, range(market.horizon.steps), net[table].index)
        for (table, column), room in _ROOM.items()
        for phase in ("", *market.grid.phase_nodes)
    }
    endless = np.full(market.upstream.is_live.shape, np.inf)
    lifted = {
        column: np.where(market.upstream.is_live, sign * endless, market.upstream[column])
        for column, sign in (("min_p_mw", -1), ("max_p_mw", 1))
    }
    upstream = replace(market.upstream, data=market.upstream.data | lifted)
    free = replace(market, grid=market.grid.with_margins(margins), upstream=upstream)
    model = CondensedModel(replace(task, market=free))
    if not market.has_curves:  # no bound then draws the iterations out until they are accurate
        model.tolerance = _TOLERANCE
    optimum = model.solve()
    clearing = read_clearing(market, optimum.solution, point=optimum.point)
    answer = replace(task, is_elastic=True).verify(clearing)
    if not answer.holds:
        raise NoSolution(f"runpp contradicts the power flow ({answer.check})")
    broken = answer.check.broken_limits
    broken = broken.assign(change=broken["value"] - broken["limit"])[CHANGE_COLUMNS]
    return Outcome(answer, Exactness("exact", -clearing.cost), "condensed"), broken
