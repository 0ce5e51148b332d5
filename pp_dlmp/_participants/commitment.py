"""Generators that are on or off, with a cost for each start and minimum times."""

import numpy as np

from .._inputs.tables.reader import Column, Reader
from .._optimise.blocks import Block
from .._optimise.components import Variable
from .._optimise.expressions import Expression
from .._types import Array
from .base import PLACEHOLDER_MW, Participants
from .history import Window, forward_filled
from .reserve import held_in

COLUMNS = (
    Column("committable", "", "Whether the market may switch it off", 0.0, 0, 1),
    Column("start_cost", "money", "Cost of each start", 0.0, at_least=0),
    Column("min_up_h", "h", "Shortest time on after a start", 0.0, at_least=0),
    Column("min_down_h", "h", "Shortest time off after a stop", 0.0, at_least=0),
    Column("initially_on", "", "Whether it is on before the first step", 0.0, 0, 1),
    Column(
        "initial_state_h",
        "h",
        "How long it has been on, or off, before the first step",
        np.inf,
        at_least=0,
    ),
)
ON = Column("on", "", "1 while a committable unit runs and 0 while it is off", 1.0)
_MOST_REACTIVE = 2.0  # times max_p_mw, for the choice alone, where there is no limit


def committable(units: Participants) -> Array:
    return units["committable"][0] > 0


def was_off(units: Participants) -> Array:
    return committable(units) & (units["initially_on"][0] == 0)


def check_commitment(units: Participants, reader: Reader, is_dispatched: Array) -> None:
    chosen = committable(units)
    for declared in COLUMNS[1:]:
        reader.disregard(units.table, declared.name, units.index[~chosen])
    problem = "only a controllable unit that is no slack can be switched off"
    remedy = "Set controllable=True and give it max_p_mw, or set committable=False"
    units.flag(reader, "committable", chosen & ~is_dispatched, problem, remedy)
    for column in ("min_p_mw", "max_p_mw"):
        is_open = chosen & is_dispatched & (np.abs(units[column]) >= PLACEHOLDER_MW)
        remedy = "Give the limit that applies while the unit is on"
        units.flag(reader, column, is_open, "is needed for a committable unit", remedy)
    problem = "is not 0, although the unit is off before the first step"
    contradicts = was_off(units) & (np.abs(np.nan_to_num(units["previous_p_mw"][0])) > 1e-6)
    units.flag(reader, "previous_p_mw", contradicts, problem, "Set initially_on")
    units.data["owed_h"] = np.where(was_off(units), units["min_down_h"][:1], units["min_up_h"][:1])


def changes_of(units: Participants, on: Array) -> Array:
    """Return 1 at each start and -1 at each stop."""
    before = np.where(committable(units), units["initially_on"][0], on[0])
    return np.diff(on.astype(float), axis=0, prepend=before[None])


def initial_state(units: Participants, window: Window) -> dict[str, Array]:
    """Return whether each unit is on before a window, since when, and its minimum time so."""
    chosen = np.flatnonzero(committable(units))
    past = window.past(units.table, ON.name, units.index[chosen])
    if np.isnan(past).all():
        return {}
    on = forward_filled(units["initially_on"][0, chosen] > 0, past)
    change = np.where(np.diff(on, axis=0) != 0, np.arange(len(past))[:, None], -1).max(axis=0)
    at_change = change.clip(0), chosen
    earlier_h = np.where(change < 0, units["initial_state_h"][0, chosen], 0.0)
    state = {name: units[name][:1].copy() for name in ("initially_on", "initial_state_h", "owed_h")}
    state["initially_on"][0, chosen] = on[-1]
    state["initial_state_h"][0, chosen] = (
        earlier_h + (len(past) - change.clip(0)) * units.horizon.step_hours
    )
    owed_h = np.where(on[-1] > 0, units["min_up_h"][at_change], units["min_down_h"][at_change])
    state["owed_h"][0, chosen] = owed_h
    return state


def add_switching(block: Block, units: Participants) -> tuple[Variable, Variable, Variable]:
    """Add whether each unit is on, starts and stops, with its minimum times.

    on[t] - on[t - 1] = start[t] - stop[t]. The starts within `min_up_h` add up to at most on[t],
    and the stops within `min_down_h` to at most 1 - on[t].
    """
    chosen, hours = committable(units), units.horizon.step_hours
    live = units.is_live & ~units["rests"]
    was_on, elapsed = units["initially_on"][0] > 0, np.arange(len(live))[:, None] * hours
    must_stay = (elapsed + units["initial_state_h"][0] < units["owed_h"][0] - 1e-9) & (
        live.cumprod(axis=0).astype(bool) | ~was_on
    )
    fixed = np.where(live, np.where(must_stay, was_on, np.nan), 0.0)
    on = block.add_variable("on", 1.0, where=chosen, fixed=fixed, lower=0)
    start, stop = (block.add_variable(n, 1.0, where=chosen, lower=0) for n in ("start", "stop"))
    block.own_integers.append(on)
    before = np.full(live.shape, np.nan)
    before[0] = was_on
    block.require("switching", on - on.previous(before) == start - stop, chosen)

    def recent(events: Expression, column: str, counts: Array) -> Expression:
        """Add up the events whose minimum time still runs, unless an outage has ended it."""
        total, left = events, units[column]
        for _ in range(min(int(np.ceil(left.max() / hours)), len(live)) - 1):
            first = np.where(np.arange(len(live))[:, None] == 0, 0.0, np.full(live.shape, np.nan))
            left = np.roll(left, 1, axis=0) - hours
            events = events.previous(first) * (counts & (left > 1e-9))
            total += events
        return total

    block.require("min_up", recent(start, "min_up_h", live) <= on, chosen)
    block.require("min_down", recent(stop, "min_down_h", np.ones_like(live)) <= 1 - on, chosen)
    return on, start, stop


def tie_power(block: Block, offer: Participants) -> None:
    """Let a unit have power only while it is on. `offer` has the limits that then apply."""
    on, chosen = block.own_variables["on"], committable(offer)
    most = np.minimum(offer["max_s_mva"], _MOST_REACTIVE * np.abs(offer["max_p_mw"]).max(axis=0))
    for name, unit in (("p", "mw"), ("q", "mvar")):
        power = block.own_variables[name]
        for end, sign in (("min", -1), ("max", 1)):
            limit = offer[f"{end}_{name}_{unit}"]
            limit = np.where(np.abs(limit) < PLACEHOLDER_MW, limit, sign * most)
            excess = sign * (power - np.where(chosen, limit, 0.0) * on)
            for held in held_in(offer, block) if name == "p" else ():
                excess += held.mw * (held.way == sign)
            block.require(f"{name}_{end}_while_on", excess <= 0, chosen & ~power.is_fixed())
