"""The capacities with no help, and then with one more kind of help at a time."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._errors import InfeasibleError
from .._inputs.market.sites import TABLE as SITE_TABLE
from .._inputs.tables.reader import Reader
from .._optimise.expressions import NONE
from .._optimise.solvers.programs import NoSolution
from .._types import Array
from .flows import Flows, State
from .program import Program
from .search import ENDLESS_MW, Found, Helped, keeps_limits, largest_alone

UNAIDED = "unaided_mw"
GAINS = {
    "by_curves_mw": "Inverter curves",
    "by_taps_mw": "Taps",
    "by_flexibility_mw": "Stores and flexible loads",
    "by_redispatch_mw": "Redispatch of other generators",
    "by_curtailment_mw": "Curtailment",
}


class Stage(NamedTuple):
    """It `is_broken` if a limit breaks without any new plant. All sizes are then zero."""

    found: list[Found]
    is_broken: bool


def stages(
    flows: Flows, reader: Reader, places: list[Array], may_curtail: bool
) -> Iterator[tuple[str, Stage]]:
    """Each of the `places` has the terminals of plants that are tried together."""
    users, taps = flows.users, flows.users.market.taps
    names = [
        [group.name for group in users.market.participants if group.sign == sign]
        for sign in (1, -1)
    ]
    by_taps, by_loads, by_generators, by_curtailment = (
        users.of_blocks(*blocks) for blocks in (["taps"], *names, [])
    )
    by_generators[users.vm_pu], by_curtailment[users.curtailed] = True, may_curtail
    free = users.of_blocks(SITE_TABLE)
    free[users.size] = True
    usual = _usual_operation(flows, reader, free | by_loads | by_generators)

    yield UNAIDED, (stage := _alone(flows, usual, places, None))
    flows.follows_curves = True
    if users.inverters.count:
        yield "by_curves_mw", (stage := _alone(flows, usual, places, stage))
    flows.follows_controllers = True
    if taps.controllers:
        yield "by_taps_mw", (stage := _alone(flows, usual, places, stage))
    can_move = (users.effort > 0) & (users.ranges[0] < users.ranges[1])
    aids = by_taps, by_loads, by_generators, by_curtailment
    for name, more in zip(list(GAINS)[1:], aids, strict=True):
        if (more & can_move).any():
            helped = Helped(flows, Program(users, free := free | more, usual))
            yield name, (stage := _with_help(flows, helped, usual, places, stage))


def _usual_operation(flows: Flows, reader: Reader, free: Array) -> Array:
    """Return the dispatch nearest to the net's set-points that the participants' limits allow."""
    users = flows.users

    def nearest_to(x: Array) -> Array:
        program = Program(users, free, x)
        program.bound(np.array([users.size]), np.zeros(1), np.zeros(1))
        return program.solve()[0]

    try:
        x = nearest_to(users.as_given(reader))
        users.ranges[1, users.unmet] = x[users.unmet].clip(0)
        return nearest_to(users.unshifted(x))
    except NoSolution:
        raise InfeasibleError(
            "The participants and sites cannot keep their own limits and serve all demand, "
            "whatever the grid does. run_market says which limits clash."
        ) from None


def _broken(state: State | None, count: int) -> Stage:
    return Stage([Found(0.0, NONE if state is None else int(state.excess.argmax()))] * count, True)


def _without_plant(flows: Flows, usual: Array) -> State | None:
    with suppress(NoSolution):
        return flows.solve(usual)
    return None


def _alone(flows: Flows, usual: Array, places: list[Array], before: Stage | None) -> Stage:
    if (base := _without_plant(flows, usual)) is None or not keeps_limits(base):
        return _broken(base, len(places))
    found: list[Found] = []
    guess = 0.1 * flows.users.typical_mw
    for number, terminals in enumerate(places):
        flows.connect(terminals)
        known = (before.found[number] if before else found[-1] if found else Found(0)).size_mw
        found.append(largest_alone(flows, base, known if 1e-3 * guess < known < np.inf else guess))
    return Stage(found, False)


def _with_help(
    flows: Flows, helped: Helped, usual: Array, places: list[Array], before: Stage
) -> Stage:
    """Each search starts from the dispatch of the last place, which is often much alike."""
    if (base := _without_plant(flows, usual)) is None:
        return before
    if before.is_broken and np.isnan((first := helped.largest(base, 0.0)).size_mw):
        return Stage(
            [_broken(helped.last, 1).found[0]._replace(has_converged=first.has_converged)]
            * len(places),
            True,
        )
    users, found, last, ratio = flows.users, [], base, 1.0
    for terminals, known in zip(places, before.found, strict=True):
        if known.size_mw == np.inf:
            found.append(known)
            continue
        flows.connect(terminals)
        x, start = last.x.copy(), base
        x[users.size] = known.size_mw * ratio
        x[users.curtailed] *= x[users.size] / (last.x[users.size] or 1.0)
        with suppress(NoSolution):
            start = flows.solve(x, last)
        new = helped.largest(start)
        if new.size_mw >= ENDLESS_MW:
            new = Found(np.inf)
        elif new.has_converged and new.size_mw > 0 and helped.last is not None:
            last, ratio = helped.last, min(new.size_mw / max(known.size_mw, 1e-12), 2.0)
        is_better = new.size_mw > known.size_mw or (before.is_broken and new.size_mw >= 0)
        found.append(new if is_better else known._replace(has_converged=new.has_converged))
    return Stage(found, False)
