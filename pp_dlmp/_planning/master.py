"""Which circuits to try next: the master problem of the search."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from .._inputs.market.investments import Candidate
from .._optimise.solvers.silence import without_highs_lines
from .._types import Array
from .days import Units
from .sizing import Trial

_NOTABLE = 0.05  # of the highest rent


def next_to_relieve(chosen: Units, trials: list[Trial]) -> Units | None:
    """Add a circuit wherever one helps, or double them all if not even a power flow exists."""
    counts, rents = np.array(list(chosen.values())), trials[-1].rents
    if rents is None:
        counts = 2 * counts + 1
    else:
        counts += ~(rents <= _NOTABLE * np.nanmax(rents, initial=0))
    more = {
        circuit: min(float(n), circuit.max_units) for circuit, n in zip(chosen, counts, strict=True)
    }
    is_known = any(
        all(t.units.get(circuit, 0.0) == n for circuit, n in more.items()) for t in trials
    )
    return None if is_known else more


def most_promising(
    circuits: list[Candidate], existing: Array, trials: list[Trial], with_cuts: bool
) -> tuple[float, Units]:
    """Return the least cost that the cuts allow for circuits n not yet tried, and those to add.

        cost >= cost[k] + (cost_per_year - rents[k]) (n - n[k])     for each feasible trial k
        0 >= penalty[k] - rents[k] n[k] (1 - n[k] / n)              for each other

    The second holds since currents and voltage drops go with 1 / n. Each circuit that may be added
    is a binary variable, and the last variable is the cost. Once a trial is feasible, n goes at
    most one beyond those tried.
    """
    tried = np.array([[trial.units.get(circuit, 0.0) for circuit in circuits] for trial in trials])
    most = np.array([circuit.max_units for circuit in circuits])
    if (origin := min(trial.cost for trial in trials)) < np.inf and with_cuts:
        most = np.minimum(most, tried.max(axis=0) + 1)
    owner = np.repeat(np.arange(len(circuits)), most.astype(int))
    rank = np.arange(len(owner)) - np.searchsorted(owner, owner)
    price, before = (
        np.array([circuit.cost_per_year for circuit in circuits]),
        existing[owner] + rank,
    )
    scale, in_turn = price.max() or 1.0, np.eye(len(owner), k=-1) - np.eye(len(owner))
    rows: list[tuple[Array, float, float]] = [(row, 0.0, 0.0) for row in in_turn[rank > 0]]
    for trial, built in zip(trials, tried, strict=True):
        is_built = rank < built[owner]
        rows.append((np.where(is_built, -1.0, 1.0), 0.0, 1.0 - is_built.sum()))
        if not with_cuts:
            continue
        if trial.rents is None or np.isnan(trial.rents).any():
            rows += [(1.0 * ~is_built, 0.0, 1.0)] * bool(trial.penalty)  # fewer would not do either
        elif trial.penalty:
            now = (existing + built)[owner]
            share = np.where(now * before > 0, now**2 / np.maximum(before * (before + 1), 1), 1)
            relief = np.minimum(trial.rents[owner] / trial.penalty * share, 1e3)
            rows.append((relief, 0.0, 1 + relief @ is_built))
        else:
            slope = (trial.rents - price) / scale
            rows.append((slope[owner], 1.0, (trial.cost - origin) / scale + slope @ built))
    matrix = np.array([[*row, of_cost] for row, of_cost, _ in rows])
    is_bounded = matrix[:, -1].any()
    cost = np.append(price[owner] / scale * (1e-9 if is_bounded else 1), is_bounded)
    with without_highs_lines():
        found = milp(
            cost,
            constraints=LinearConstraint(matrix, [least for *_, least in rows], np.inf),
            integrality=np.append(np.ones(len(owner)), 0),
            bounds=Bounds([0] * len(owner) + [-np.inf], [1] * len(owner) + [np.inf]),
        )
    if found.x is None:
        return np.inf, {}
    units = np.bincount(owner, found.x[:-1].round()).tolist()
    bound = origin + scale * found.x[-1] if is_bounded else -np.inf
    return bound, dict(zip(circuits, units, strict=True))
