"""Quick, unchecked clearings of one market with different taps and units."""

import numpy as np

from .._grid.interface import Readings
from .._market.model import add_users
from .._market.taps import Positions
from .._optimise.blocks import Model
from .._optimise.limits import GRID_KINDS
from .._optimise.solvers.compiler import Compiled
from .._optimise.solvers.programs import NoSolution
from .._types import Array
from .rounds import Rounds
from .softening import Softening, give_price
from .task import Task


class Trials:
    """One model in which the choices are variables, on the condensed engine's power flow."""

    def __init__(self, task: Task, limits_give: bool = False) -> None:
        """Limits that give do so at next to no cost."""
        self.market, self.model = task.market, Model("market")
        market, model, loading = self.market, self.model, self.market.loading()
        p, q = add_users(model, market, loading, undecided=True)
        block = model.add_block("grid", market.horizon.steps, np.zeros(0, int))
        self.grid = market.grid.condense(block, p, q, loading, limits_give)
        for edit in task.edits:
            edit(model)
        self.give_price = give_price(Compiled(model))
        if limits_give:
            Softening(GRID_KINDS)(model)
        self.compiled = Compiled(model)
        _ = self.compiled.ranges  # before any choice is fixed
        hours, price = market.horizon.step_hours, self.give_price * (1e-9 if limits_give else 1)
        self._rounds = Rounds(self.compiled, self.grid, hours, task.deadline, price, limits_give)

    @property
    def x(self) -> Array:
        return self._rounds.x

    def go_to(self, positions: Positions, x: Array) -> None:
        """Run the power flow of a dispatch at these positions, or as near to it as one exists."""
        if positions:
            self.market = self.market.with_positions(positions)
            self.grid.move_to(self.market.grid)
        self._rounds.restart(x)

    def clear(self) -> float:
        """Return the least cost with the variables that are fixed now, or infinity."""
        try:
            return self._rounds.roughly().cost
        except NoSolution:
            return np.inf

    def readings_at(self, positions: Positions) -> Readings:
        """Read the present dispatch at other positions. `go_to` must follow."""
        self.grid.move_to(self.market.with_positions(positions).grid)
        self.grid.settle(self.x)
        return self.grid.readings()
