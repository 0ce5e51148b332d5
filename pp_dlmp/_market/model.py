"""Putting the model together: the paper's (34) to (37)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._grid.interface import Formulation, InjectionBounds
from .._inputs.market.sites import TABLE as SITE_TABLE
from .._optimise.blocks import Model
from .._optimise.components import Variable
from .._optimise.expressions import Expression
from .._participants.base import Participants
from .._types import Array
from .calls import add_call, add_sales, chosen_voltages
from .curves import add_curves, sensed_voltages
from .market import Market
from .scenario_cuts import add_scenario_cuts
from .upstream import add_upstream

Hook = Callable[[Model], None]


class GridCopy(NamedTuple):
    """The grid as scheduled, or with a reserve called."""

    p: Expression
    q: Expression
    u: Variable | None
    injections: InjectionBounds


def build_market_model(market: Market, undecided: bool = False, **form: Any) -> Model:
    """Return the model that minimises all costs less all utility, in the grid's `Formulation`."""
    model, nodes = Model("market"), np.arange(market.grid.node_count)
    copies = add_grid_users(model, market, form.get("exact", False), undecided)
    for name, (p, q, u, injections) in zip(grid_names(market), copies, strict=True):
        block = model.add_block(name, market.horizon.steps, nodes)
        market.grid.formulate(block, p, q, injections, Formulation(**form))
        if u is not None:
            market.grid.add_sensors(block, u, u.present, nodes)
    return model


def grid_names(market: Market) -> list[str]:
    return ["grid", *(f"grid_{reserve.direction}" for reserve in market.reserves)]


def add_grid_users(model: Model, market: Market, exact: bool, undecided: bool) -> list[GridCopy]:
    injections = market.injection_bounds()
    p, q = add_users(model, market, injections, undecided)
    add_curves(model, market, exact, undecided, chosen_voltages(market))
    copies = [GridCopy(p, q, sensed_voltages(model), injections)]
    for reserve in market.reserves:
        more_p, more_q = add_call(model, market, reserve, exact, undecided)
        u = sensed_voltages(model, f"called_{reserve.direction}_")
        # Nobody pays for the losses of a call.
        copies.append(
            GridCopy(p + more_p, q + more_q, u, injections._replace(price=0 * injections.price))
        )
    return copies


def add_users(
    model: Model, market: Market, injections: InjectionBounds, undecided: bool = False
) -> tuple[Expression, Expression]:
    """Add everyone who uses the grid, and return the P and Q that they take at each node."""
    for group in market.participants:
        (group.build_undecided if undecided and group.has_choices else group.build)(model)
    market.sites.add_meters(model, market.participants, market.fixed)
    add_sales(model, market)
    if market.switches:
        model.add_cost(Expression(market.switching_cost()))
    if undecided:
        market.taps.add_choices(model)
    else:
        model.add_cost(Expression(market.taps.cost_by_step()))
    through_mva = market.grid.through_mva(injections)[market.upstream.node]
    add_upstream(model, replace(market.upstream, typical_mw=through_mva), market.carbon, undecided)
    demand = market.demand_mva
    taken = {"p": Expression(demand.real), "q": Expression(demand.imag)}
    for group in (*market.participants, market.upstream):
        for name in taken:
            power = model.own_blocks[group.name].own_variables[name]
            taken[name] += (group.sign * power).sum_by(group.node, market.grid.node_count)
    if market.scenario_cuts:
        signs = {SITE_TABLE: 1} if len(market.sites.index) else {}
        signs |= {group.name: group.sign for group in (market.upstream, *market.participants)}
        meters = [sign * model.own_blocks[name].own_variables["p"] for name, sign in signs.items()]
        parts, typical_mw = [*taken.values(), *meters], injections.typical_mva.max()
        add_scenario_cuts(model, market.scenario_cuts, parts, typical_mw)
    return taken["p"], taken["q"]


def build_own_model(group: Participants) -> Model:
    """Return the model of some participants alone, without the grid and without payments."""
    model = Model(group.name)
    group.build(model)
    return model


def integer_variables(model: Model) -> list[Variable]:
    return [integer for block in model.own_blocks.values() for integer in block.own_integers]


def decided(market: Market, model: Model, x: Array) -> Market:
    """Return the market with the choices that `x` gives an undecided model of it."""
    for variable in integer_variables(model):
        variable.fix(x[variable.columns])
    blocks = model.own_blocks
    if market.taps.chosen:
        shifts = blocks["taps"].own_variables["shift"].values()
        market = market.with_positions(market.taps.positions_at(shifts))
    groups = [g.decided(blocks[g.name]) if g.has_choices else g for g in market.participants]
    upstream = market.upstream.decided(blocks[market.upstream.name])
    return replace(market, participants=groups, upstream=upstream)
