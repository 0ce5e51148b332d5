"""Choosing among equally cheap schedules one in which vehicles charge early and at full power.

An interior-point solver returns the centre of the optimal face, where every vehicle draws a little
at every step that ties. This is a crossover from there to a vertex (Megiddo, On finding primal- and
dual-optimal bases, ORSA J. Comput. 3, 1991), in the vehicles' variables alone.
"""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np
from scipy import sparse

from .._inputs.market import fleets
from .._inputs.market.sites import TABLE as SITE_TABLE
from .._optimise.solvers.compiler import Compiled, Solution
from .._optimise.solvers.lexicographic import optimal_face
from .._optimise.solvers.programs import Constraints, NoSolution
from .._participants.base import Participants
from .._participants.ev_aggregator import VehicleFleets
from .._participants.ext_grid import ExternalGrids
from .._types import Array

_FLOWS = ("stay_charge", "stay_discharge")
_RESERVES = ("reserve_up_by_stay", "reserve_down_by_stay")  # their sum stays as it is
_OF_FLEETS = (
    *_FLOWS,
    *_RESERVES,
    "stay_e",
    "batch_charge",
    "batch_discharge",
    "charge",
    "discharge",
)
_OF_METERS = {
    VehicleFleets.name: ("p",),
    SITE_TABLE: ("p", "imported"),
    ExternalGrids.name: ("p", "bought", "sold"),
}
_AT_BOUND = 1e-5  # of a variable's size
_PASSES = 8  # enough to get from a bus's balance to a vehicle
_MOST_FLOWS = 200_000  # about 3,000 vehicles with 16 hours that tie; it bounds the time of the LPs


def charge_early(
    solution: Solution, groups: Iterable[Participants], coupling: sparse.csr_array | None = None
) -> Solution:
    """Load and return the optimum with the least waiting, at the same multipliers.

    Two LPs in the change d of the variables minimise the cost, and then `_waiting` among those
    optima. Every row of the model holds, and so does `coupling` d = 0 for a grid that is outside
    the model. No variable of the grid changes, so only a fleet at an ext_grid's own bus can move
    its total power in time.
    """
    group = next((group for group in groups if isinstance(group, VehicleFleets)), None)
    if group is None:
        return solution
    compiled, x = solution.compiled, solution.point.x
    rows, waiting = compiled.constraints(), _waiting(group, compiled)
    matrix, values = rows.linear, rows.values(x)
    # The changes are measured from x, which keeps the rows only to the solver's tolerance.
    room = np.array([np.minimum(rows.lower - values, 0), np.maximum(rows.upper - values, 0)])
    room[:, rows.lower == rows.upper] = 0
    if coupling is not None:
        matrix = sparse.vstack([matrix, coupling.real, coupling.imag], format="csr")
        room = np.pad(room, ((0, 0), (0, 2 * coupling.shape[0])))
    low, high = _bounds_of_change(compiled, rows, x)
    # What is at a bound at the centre of the face is at that bound all over it.
    is_free = _may_change(compiled, rows) & (np.minimum(-low, high) > _AT_BOUND * compiled.typical)
    equations = (matrix[~room.any(axis=0)] != 0).astype(float)
    for _ in range(_PASSES):
        is_free &= (equations @ is_free == 1) @ equations == 0
    if not 0 < np.count_nonzero(waiting[is_free]) <= _MOST_FLOWS:
        return solution

    matrix, size = matrix[:, is_free], compiled.typical[is_free]
    used = np.diff(matrix.indptr) > 0
    used[np.flatnonzero(compiled.is_single)] = False
    no_products = rows.products.select(rows.products.row < 0)
    lower, upper = room[:, used]
    face = Constraints(matrix[used], no_products, lower, upper, low[is_free], high[is_free])
    with suppress(NoSolution):  # the centre is an optimum too
        if (cost := compiled.objective.gradient(x)[is_free]).any():
            face = optimal_face(face, cost, size)[1]
        moved = x.copy()
        moved[is_free] += optimal_face(face, waiting[is_free], size)[0].x
        return compiled.load(solution.point._replace(x=moved))
    return compiled.load(solution.point)


def _waiting(group: VehicleFleets, compiled: Compiled) -> Array:
    """Weigh a MW from 1 on arrival to at most 2, so that cycling energy never pays.

    The weight rises fastest for the vehicle that leaves first, so vehicles take turns.
    """
    stays, steps = group.given_stays, group.horizon.steps
    waited = (np.arange(steps)[:, None] - fleets.whole_steps(stays, steps)[0]) % steps
    turn = stays["departure_step"].groupby(group.owner).rank(method="first", pct=True).to_numpy()
    weights = np.zeros(len(compiled.typical) + 1)  # the last entry takes the absent cells
    for name in _FLOWS:
        columns = compiled.model.own_blocks[group.name].own_variables[name].columns
        weights[columns] = 1 + waited / steps * (1 - turn / 2)
    return weights[:-1]


def _may_change(compiled: Compiled, rows: Constraints) -> Array:
    """Mark the vehicles' variables, and in a whole market the meters', where they are linear."""
    blocks, marks = compiled.model.own_blocks, np.zeros(len(compiled.typical) + 1, bool)
    meters = _OF_METERS.items() if ExternalGrids.name in blocks else ()
    for block, names in ((VehicleFleets.name, _OF_FLEETS), *meters):
        for name in names if block in blocks else ():
            if (variable := blocks[block].own_variables.get(name)) is not None:
                marks[variable.columns] = True
    curved = rows.products.left, rows.products.right, rows.curves.column
    for columns in (*curved, compiled.objective.hessian.nonzero()[0]):
        marks[columns] = False
    return marks[:-1]


def _bounds_of_change(compiled: Compiled, rows: Constraints, x: Array) -> tuple[Array, Array]:
    """Join the variables' bounds and the rows that have one variable."""
    single, low, high = rows.linear[compiled.is_single], rows.x_lower.copy(), rows.x_upper.copy()
    with np.errstate(divide="ignore", invalid="ignore"):  # a coefficient may be zero
        ends = np.array([rows.lower, rows.upper])[:, compiled.is_single] / single.data
        np.fmax.at(low, single.indices, ends.min(axis=0))
        np.fmin.at(high, single.indices, ends.max(axis=0))
    return low - x, high - x
