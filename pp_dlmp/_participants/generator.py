"""Generators, wind and PV: the paper's equations (15) to (20)."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from typing_extensions import Self

from .._inputs.net.profiles import replace_values, store_profiles
from .._inputs.net.reader import Column, Reader
from .._inputs.net.tables import flags, has_profile, numbers
from .._optimise.blocks import Block, Model
from .._optimise.limits import RAMP
from .._types import Array, Net
from . import commitment
from .base import (
    MAX_P,
    MAX_S,
    MIN_P,
    PLACEHOLDER_MW,
    Offer,
    Participants,
    Schedule,
    Window,
    is_endless_and_free,
)
from .costs import drop_active_costs, marginal_cost

EMISSION = Column("emission_t_per_mwh", "t/MWh", "Emission factor", 0.0, at_least=0)


class Generators(Participants):
    """What sgen and gen rows share."""

    links = ("ramp_up", "ramp_down")
    columns = (
        MIN_P,
        MAX_P,
        Column("ramp_up_mw_per_h", "MW/h", "Fastest rise between steps", np.inf, at_least=0),
        Column("ramp_down_mw_per_h", "MW/h", "Fastest fall between steps", np.inf, at_least=0),
        Column("previous_p_mw", "MW", "Power before the first step, for the ramps", np.nan),
        EMISSION,
        Column(
            "carbon_price_per_t",
            "money/t",
            "Price of its own emissions; if empty, the first carbon tier's",
            np.nan,
        ),
        *commitment.COLUMNS,
    )
    results = (commitment.ON,)

    @classmethod
    def before_checks(cls, data: dict[str, Array]) -> dict[str, Array]:
        """A committable unit is off at steps where it cannot reach its least power."""
        is_short = data["max_p_mw"] < data["min_p_mw"]
        rests = is_short & (data["committable"] > 0) & (data["max_p_mw"] >= 0)
        return data | {
            "rests": rests,
            "min_p_mw": np.where(rests, data["max_p_mw"], data["min_p_mw"]),
        }

    def prepare(self, reader: Reader) -> None:
        given = self["carbon_price_per_t"]
        self.data["carbon_price_per_t"] = np.where(
            np.isnan(given), reader.carbon.prices_per_t[0], given
        )
        rows = reader.net[self.table].loc[self.index]
        curved = flags(rows, "reactive_capability_curve", False)
        curved &= ~np.isnan(numbers(rows, "id_q_capability_characteristic"))
        problem = "the market reads min_q_mvar, max_q_mvar and max_s_mva instead"
        column = "reactive_capability_curve"
        reader.findings.note(self.table, column, self.index[curved], problem, "Set those")

    def formulate(self, block: Block) -> Offer:
        p = self.bounded_power(block)
        previous = np.full(p.shape, np.nan)
        previous[0] = self["previous_p_mw"][0]
        rise = p - p.previous(previous)
        follows = (np.arange(len(previous)) > 0)[:, None] | ~np.isnan(previous)
        fall, cost_per_h = -rise, self._t_per_mwh * self["carbon_price_per_t"] * p
        if "start_cost_paid" in self.data:
            cost_per_h += self["start_cost_paid"] / self.horizon.step_hours
        if "is_undecided" in self.data:
            on, start, stop = commitment.add_switching(block, self)
            more_up, more_down = self._beyond_ramps()
            rise, fall = rise - more_up * start, fall - more_down * stop
            cost_per_h += (
                self["start_cost"] / self.horizon.step_hours * start + self["while_on"] * on
            )
        for name, change in (("ramp_up", rise), ("ramp_down", fall)):
            limit = self.limit(f"{name}_mw_per_h", kind=RAMP, factor=self.horizon.step_hours)
            block.add_limit(name, change, limit, follows)
        return Offer(p, cost_per_h)

    @property
    def has_choices(self) -> bool:
        return bool(commitment.committable(self).any())

    def build_undecided(self, model: Model) -> Block:
        chosen, data = commitment.committable(self), dict(self.data)
        for column in ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"):
            wider = np.minimum if column.startswith("min_") else np.maximum
            data[column] = np.where(chosen, wider(self[column], 0), self[column])
        data |= {name: self[name] * ~chosen for name in ("cp0_eur", "cq0_eur")}
        data |= {"while_on": self["cp0_eur"] + self["cq0_eur"], "least_p_mw": self["min_p_mw"]}
        block = replace(self, data=data | {"is_undecided": chosen[None]}).build(model)
        commitment.tie_power(block, self)
        return block

    def decided(self, block: Block) -> Self:
        on = np.where(commitment.committable(self), block.own_variables["on"].values() > 0.5, True)
        change, data = commitment.changes_of(self, on), {"on": on, "is_there": self.is_live}
        for name, more, at in zip(self.links, self._beyond_ramps(), (1, -1), strict=True):
            column = f"{name}_mw_per_h"
            data[column] = self[column] + more * (change == at) / self.horizon.step_hours
        data["start_cost_paid"] = self["start_cost"] * (change > 0)
        return Participants.only_while(replace(self, data=self.data | data), on)

    def only_while(self, runs: Array) -> Self:
        """A unit that is cut off drops its power at once, and comes back as after a start."""
        returns = runs & np.vstack([np.zeros_like(runs[:1]), ~runs[:-1]])
        more = self._beyond_ramps()[0] * returns / self.horizon.step_hours
        ramps = {
            "ramp_up_mw_per_h": np.where(runs, self["ramp_up_mw_per_h"] + more, np.inf),
            "ramp_down_mw_per_h": np.where(runs, self["ramp_down_mw_per_h"], np.inf),
        }
        return Participants.only_while(replace(self, data=self.data | ramps), runs)

    def _beyond_ramps(self) -> tuple[Array, Array]:
        """A unit may always start at its least power, and stop from there."""
        least, hours = self.data.get("least_p_mw", self["min_p_mw"]), self.horizon.step_hours
        up = least - hours * self["ramp_up_mw_per_h"]
        down = np.vstack([least[:1], least[:-1]]) - hours * self["ramp_down_mw_per_h"]
        return up.clip(0), down.clip(0)

    def result_columns(self, block: Block) -> dict[str, Array]:
        return {"on": self.is_live.astype(float)} if "on" in self.data else {}

    def emissions_t(self, p_mw: Array) -> Array:
        return self._t_per_mwh * p_mw * self.horizon.step_hours

    @property
    def is_renewable(self) -> Array:
        """Mark those that emit nothing, and whose power is free or comes with the weather."""
        most = np.ma.masked_array(self["max_p_mw"] * np.ones(self.is_live.shape), ~self.is_live)
        is_bounded = (most < PLACEHOLDER_MW).filled(True).all(axis=0)
        varies = (most.max(axis=0) > most.min(axis=0)).filled(False)
        is_free = (marginal_cost(self.data, 0.0) <= 0).all(axis=0)
        is_fired = self[EMISSION.name].any(axis=0) | commitment.committable(self)
        return is_bounded & (varies | is_free) & ~is_fired

    def curtailed_mw(self, p_mw: Array) -> Array:
        most = np.minimum(self["max_p_mw"], self["max_s_mva"])
        return np.where(self.is_renewable, most - p_mw, 0.0).clip(0)

    @property
    def _t_per_mwh(self) -> Array:
        """A unit that can only draw power, as for its auxiliaries, takes nothing from the air."""
        return self[EMISSION.name] * (self["max_p_mw"] > 0)

    @classmethod
    def carry(cls, schedule: Schedule, step: int) -> dict[int, Any]:
        units, p_mw = schedule.participants, schedule.p_mw[step].tolist()
        # One that is cut off comes back without a ramp limit.
        last = np.where(units.is_live[step], p_mw, np.nan).tolist()
        states: dict[int, Any] = dict(zip(units.index, last, strict=True))
        if "on" in units.data:
            hours = commitment.hours_in_state(units, units["on"], step).clip(max=1e9)
            for place in np.flatnonzero(commitment.committable(units)):
                on = float(units["on"][step, place])
                states[units.index[place]] = [p_mw[place] * on, on, float(hours[place])]
        return states

    @classmethod
    def resume(cls, net: Net, index: pd.Index, window: Window, carried: dict[int, Any]) -> None:
        if window.start:
            states = {element: np.atleast_1d(carried.get(element, np.nan)) for element in index}
            replace_values(net, cls.table, "previous_p_mw", index, [s[0] for s in states.values()])
            switched = {element: state for element, state in states.items() if len(state) > 1}
            for place, column in enumerate(("initially_on", "initial_state_h"), 1):
                if switched:
                    values = [state[place] for state in switched.values()]
                    replace_values(net, cls.table, column, list(switched), values)
        if window.closing is not None:
            _give_way_to_what_is_there(net, cls.table, index, window)

    def _hold(self, reader: Reader, held: Array, column: str) -> None:
        """Pin the `held` elements to a column's set-point."""
        index = self.index[held]
        scaling = reader.series(self.table, Column("scaling", default=1.0), index)
        set_point = reader.series(self.table, Column(column), index) * scaling
        for limit in (f"min_{column}", f"max_{column}"):
            self.data[limit] = self[limit].copy()
            self.data[limit][:, held] = set_point
            reader.disregard(self.table, limit, index)
        self.data[f"holds_{column}"] = held[None, :]

    def _without_offer(self, reader: Reader, among: Array, *limits: Column) -> Array:
        """Converters and pandapower's own creators mark rows as controllable that offer nothing."""
        silent = among & is_endless_and_free(reader, self.table, self.index, *limits)
        problem = "with no cost and no limit on its infeed it keeps its p_mw"
        remedy = "Give it a cost row and max_p_mw, or set controllable=False"
        reader.findings.note(self.table, "", self.index[silent], problem, remedy)
        return silent

    @property
    def _has_no_q_limit(self) -> Array:
        least = np.abs([self["min_q_mvar"], self["max_q_mvar"]]).min(axis=(0, 1))
        return least >= PLACEHOLDER_MW


def _give_way_to_what_is_there(net: Net, table: str, index: pd.Index, window: Window) -> None:
    """In real time the available power overrules a unit's least power and its ramps."""
    least, most, up, down, switches = (
        window.whole.peek(table, column, index)[window.start :]
        for column in (
            "min_p_mw",
            "max_p_mw",
            "ramp_up_mw_per_h",
            "ramp_down_mw_per_h",
            "committable",
        )
    )
    most = np.where(least >= 0, most.clip(0), most)
    least = np.where((least > most) & ~(switches > 0), most, least)
    for column, values in ("min_p_mw", least), ("max_p_mw", most):
        given = window.whole.peek(table, column, index)[window.start :]
        if (changed := ~np.isclose(values, given, 0, 0, equal_nan=True).all(axis=0)).any():
            store_profiles(net, table, column, index[changed], values[:, changed])
    hours, last = window.horizon.step_hours, numbers(net[table].loc[index], "previous_p_mw")
    within = np.fmin(last, most[0] + hours * down[0])
    within = np.where(switches[0] > 0, within, np.fmax(within, least[0] - hours * up[0]))
    replace_values(net, table, "previous_p_mw", index, np.where(np.isnan(last), np.nan, within))


class StaticGenerators(Generators):
    """Controllable sgens, and fixed ones that must pay for their emissions."""

    name = table = "sgen"

    @classmethod
    def claims(cls, rows: pd.DataFrame) -> Array:
        emits = flags(rows, EMISSION.name, False) | has_profile(rows, EMISSION.name)
        return flags(rows, "controllable", False) | emits

    def prepare(self, reader: Reader) -> None:
        super().prepare(reader)
        fixed = ~reader.flags("sgen", "controllable", self.index, False)
        silent = self._without_offer(reader, ~fixed, MAX_P, MAX_S)
        self._hold(reader, fixed | (silent & self._has_no_q_limit), "q_mvar")
        self._hold(reader, fixed | silent, "p_mw")
        drop_active_costs(self.data, fixed)
        commitment.check_commitment(self, reader, ~fixed & ~silent)
        for limit in ("max_s_mva", "ramp_up_mw_per_h", "ramp_down_mw_per_h"):
            self.data[limit] = np.where(fixed | silent, np.inf, self[limit])
            reader.disregard(self.table, limit, self.index[fixed])


class VoltageGenerators(Generators):
    """Every gen. As in runopp, one that is not controllable holds its power and its voltage."""

    name = table = "gen"
    sets_voltage = True

    @classmethod
    def claims(cls, rows: pd.DataFrame) -> Array:
        return np.ones(len(rows), bool)

    def prepare(self, reader: Reader) -> None:
        super().prepare(reader)
        controllable = reader.flags("gen", "controllable", self.index, True)
        slack = reader.flags("gen", "slack", self.index, False)
        unpriced = ~self["has_cost"][0]
        problem = "has no price, yet feeds the grid"
        remedy = "Give it a poly_cost or pwl_cost row"
        reader.findings.flag("gen", "slack", self.index, slack & unpriced, problem, remedy)

        silent = self._without_offer(reader, controllable & ~slack, MAX_P)
        self._hold(reader, (~controllable & ~slack) | silent, "p_mw")
        commitment.check_commitment(self, reader, controllable & ~slack & ~silent)
        bids_zero = unpriced & (self["min_p_mw"] < self["max_p_mw"]).any(axis=0)
        problem = "has no cost row, so it bids its power at a price of zero"
        remedy = "Give it a poly_cost row, even one of zero cost, or set controllable=False"
        reader.findings.note("gen", "", self.index[bids_zero], problem, remedy)

        set_point = reader.series("gen", Column("vm_pu", above=0), self.index)
        holds = ~controllable | (silent & self._has_no_q_limit)
        self.data.update(vm_pu=np.where(holds, set_point, np.nan), is_slack=slack[None, :])
        reader.disregard("gen", "vm_pu", self.index[~holds])

    def held_vm_pu(self) -> Array:
        return self["vm_pu"]
