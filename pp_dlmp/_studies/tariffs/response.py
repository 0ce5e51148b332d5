"""What customers plan under a tariff, each for itself and without regard to the grid."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._inputs.tables.cells import SITE_TABLE
from ..._market.market import Market
from ..._optimise.blocks import Block, Model
from ..._optimise.expressions import NONE, Expression
from ..._optimise.solvers.compiler import Compiled
from ..._optimise.solvers.lexicographic import Lexicographic
from ..._optimise.solvers.programs import Objective
from ..._optimise.solvers.solving import without_overlap
from ..._participants.base import Easing, Participants
from ..._participants.battery import Batteries
from ..._types import Array
from .caps import Caps, keep_to_rating
from .ties import reluctance

_CAP_WEIGHT = 100.0  # beside a missed target, so that customers miss those rather than exceed a cap
_SAME_RESPONSE = 1e-5  # of the rating


class Plan(NamedTuple):
    """The values of a kind's variables. Its elements keep to them where they `respond`."""

    group: Participants
    respond: Array
    values: dict[str, Array]

    def is_like(self, other: "Plan") -> bool:
        if self.group.name != other.group.name or (self.respond != other.respond).any():
            return False
        difference = (self.values["p"] - other.values["p"]) / self.group.typical_mw
        return bool(np.abs(difference[:, self.respond]).max() <= _SAME_RESPONSE)


def best_responses(
    market: Market,
    respond: dict[str, Array],
    tariff: Array,
    caps: Caps | None = None,
    is_controlled: bool = True,
) -> list[Plan]:
    """Minimise cost(p) + Σ tariff p h, for withdrawals p in MW and a tariff in money per MWh.

    `respond` marks the elements by kind. A site plans with all that stands behind its meter, for
    its own limits and fee. Before the cost come the `caps`, and then the targets for energy. After
    it comes the customers' reluctance to wait. Unless `is_controlled`, whatever could shift its
    energy ignores the cost, and batteries then lower their own site's import.
    """
    model, planners, own_names = Model("best_response"), [], {}
    zero = Expression(np.zeros(1))
    missed = bills = stateless_costs = ties = battery_ties = zero
    for group in market.participants:
        is_member = market.sites.places(group) != NONE
        if group.name not in respond and not is_member.any():
            continue
        if group.name not in respond:
            group = group.some(np.flatnonzero(is_member))
        elif caps is not None:
            group = replace(group, easing=Easing(1.0, {}))
        planners.append(group)
        block = group.build(model)
        own_names[group.name] = list(block.own_variables)
        keep_to_rating(group, block)
        if group.name in respond:
            _leave_out(block, ~respond[group.name] & ~is_member)
        price = _price_for(group, block, tariff, is_controlled, caps)
        bill = (group.sign * group.horizon.step_hours * price * block.own_variables["p"]).sum()
        bills += bill
        if not group.links or group.sign < 0:
            stateless_costs += bill + block.own_cost.sum()
        if caps is not None:
            missed += block.own_penalty + _CAP_WEIGHT * caps.add_to(group.name, block, group)
        if not is_controlled and "stay_unmet" in block.own_variables:
            missed += block.own_variables["stay_unmet"].sum()
        if isinstance(group, Batteries):
            battery_ties += reluctance(group, block)
        else:
            ties += reluctance(group, block)
    if not respond:
        return []
    market.sites.add_meters(model, planners, market.fixed)
    meters = model.own_blocks.get(SITE_TABLE)
    if caps is not None and meters is not None:
        missed += _CAP_WEIGHT * caps.add_to(SITE_TABLE, meters, None)
    model.add_cost(bills)
    if is_controlled:
        _solve(model, missed, None, ties + battery_ties)
    else:
        imported = zero if meters is None else _imported(meters)
        _solve(model, missed, stateless_costs, ties, imported, battery_ties)
    variables = {name: block.own_variables for name, block in model.own_blocks.items()}
    return [
        Plan(g, respond[g.name], {n: variables[g.name][n].values() for n in own_names[g.name]})
        for g in planners
        if g.name in respond
    ]


def _leave_out(block: Block, is_dispatched: Array) -> None:
    """Generators that the operator dispatches may have no best response, for want of limits."""
    if is_dispatched.any():
        for variable in block.own_variables.values():
            variable.fix(np.where(is_dispatched, 0.0, np.nan))
        for constraint in block.own_constraints.values():
            constraint.where = constraint.where & ~is_dispatched


def _price_for(
    group: Participants, block: Block, tariff: Array, is_controlled: bool, caps: Caps | None
) -> Array:
    """PV that is fixed or uncontrolled does not stop at a negative price. Only a cap lowers it."""
    p, wanted_mw = block.own_variables["p"], group.data.get("wanted_mw", np.nan)
    given_mw = np.broadcast_to(np.clip(-group.sign * wanted_mw, *group.power_range()), p.shape)
    is_given = ~np.isnan(given_mw)
    may_fall = is_given & (given_mw > 0) & (group.sign < 0 and caps is not None)
    p.fix(np.where(may_fall, np.nan, given_mw))
    if may_fall.any():
        p.unfix(may_fall)
        floor = block.own_constraints["p_min"]
        floor.where = floor.where & ~may_fall
        block.require("given_min", p >= 0, may_fall)
        block.require("given_max", p <= np.nan_to_num(given_mw), may_fall)
    runs_anyway = is_given | (group.data.get("is_renewable", False) & (not is_controlled))
    return np.where(runs_anyway, tariff.clip(0)[:, None], tariff[:, None])


def _imported(meters: Block) -> Expression:
    taken = meters.add_variable("taken", lower=0)
    meters.require("taken_min", taken >= meters.own_variables["p"])
    return taken.sum()


def _solve(model: Model, missed: Expression, cost: Expression | None, *ties: Expression) -> None:
    """The `cost` is by default the model's own."""
    compiled = Compiled(model)
    of = partial(Objective.of, width=len(compiled.typical))
    before, after = (
        [aim for aim in map(of, aims) if aim.linear.any()] for aims in ([missed], ties)
    )
    objectives = [*before, compiled.objective if cost is None else of(cost), *after]
    compiled.objective = objectives[len(before)]  # by which the stores choose their directions
    without_overlap(compiled, Lexicographic(compiled, objectives, len(before)).solve)
