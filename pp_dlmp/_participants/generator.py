"""Generators, wind and PV: the paper's equations (15) to (20)."""

from dataclasses import replace

import numpy as np
import pandas as pd
from typing_extensions import Self

from .._inputs.inverters.curves import has_curves
from .._inputs.tables.cells import KIND_COLUMN, flags, has_profile, text_cells
from .._inputs.tables.reader import Column, Reader, compact, select
from .._optimise.blocks import Block, Model
from .._optimise.limits import RAMP
from .._types import Array
from . import commitment
from .base import MAX_P, MAX_S, MIN_P, PLACEHOLDER_MW, Offer, Participants, is_endless_and_free
from .costs import drop_active_costs, marginal_cost
from .history import Window
from .reserve import held_in

EMISSION = Column("emission_t_per_mwh", "t/MWh", "Emission factor", 0.0, at_least=0)
IS_SIZED = "dlmp_is_sized"  # while planning, so that a fixed sgen's power is a variable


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

    def prepare(self, reader: Reader) -> None:
        """A committable unit is off at steps where it cannot reach its least power."""
        least, most = compact(self["min_p_mw"]), compact(self["max_p_mw"])
        if reader.is_actual:
            most = np.where(least >= 0, most.clip(0), most)
            self.data["is_actual"] = np.ones((1, len(self.index)), bool)
        rests = (most < least) & (compact(self["committable"]) > 0) & (most >= 0)
        least = np.where(rests, most, least) if rests.any() else least
        for name, values in {"rests": rests, "min_p_mw": least, "max_p_mw": most}.items():
            self.data[name] = np.broadcast_to(values, self.is_live.shape)
        given, first_tier = self["carbon_price_per_t"], reader.carbon.prices_per_t[0]
        self.data["carbon_price_per_t"] = select(np.isnan(compact(given)), first_tier, given)

    def formulate(self, block: Block) -> Offer:
        """-ramp_down h <= p[t] - p[t - 1] <= ramp_up h, in MW, from `previous_p_mw` if given."""
        p = self.bounded_power(block)
        previous = np.full(p.shape, np.nan)
        previous[0] = np.where(commitment.was_off(self), 0.0, self["previous_p_mw"][0])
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
        reserve = {held.way: held.mw for held in held_in(self, block)}
        for name, change, way in (("ramp_up", rise, 1), ("ramp_down", fall, -1)):
            limit = self.limit(f"{name}_mw_per_h", kind=RAMP, factor=self.horizon.step_hours)
            if way in reserve:  # which it must reach from this step's power and from the last's
                block.add_limit(f"reserve_{name}", reserve[way], limit, reserve[way].present)
                change += reserve[way]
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
        before = np.vstack([self.data.get("previous_min_p_mw", least[:1]), least[:-1]])
        down = before - hours * self["ramp_down_mw_per_h"]
        return up.clip(0), down.clip(0)

    def result_columns(self, block: Block) -> dict[str, Array]:
        return {"on": self.is_live.astype(float)} if "on" in self.data else {}

    def emissions_t(self, p_mw: Array) -> Array:
        return self._t_per_mwh * p_mw * self.horizon.step_hours

    @classmethod
    def read(cls, reader: Reader, index: pd.Index, node: Array, is_live: Array) -> Self:
        """A window may be too short to show that a power varies, so the whole horizon decides."""
        group = super().read(reader, index, node, is_live)
        group.data["is_renewable"] = group._find_renewables()[None]
        return group

    @property
    def offered_mw(self) -> Array:
        """Return max_p_mw as it was before any curves changed it."""
        if "curves" not in self.data:
            return self["max_p_mw"]
        has_own = self.is_live & ~np.isnan(self["sn_mva"])
        return np.where(has_own, self["available_mw"], self["max_p_mw"])

    def _find_renewables(self) -> Array:
        """Mark those that emit nothing, and whose power is free or comes with the weather."""
        most = np.ma.masked_array(self.offered_mw * np.ones(self.is_live.shape), ~self.is_live)
        is_bounded = (most < PLACEHOLDER_MW).filled(True).all(axis=0)
        varies = (most.max(axis=0) > most.min(axis=0)).filled(False)
        is_free = (marginal_cost(self.data, 0.0) <= 0).all(axis=0)
        is_fired = self[EMISSION.name].any(axis=0) | commitment.committable(self)
        return is_bounded & (varies | is_free) & ~is_fired

    @property
    def is_curtailable(self) -> bool:
        return bool(self["is_renewable"].any()) or super().is_curtailable

    def curtailed_mw(self, p_mw: Array) -> Array:
        most = self.data.get("available_mw", np.minimum(self["max_p_mw"], self["max_s_mva"]))
        counts = self["is_renewable"] & self.is_live
        return np.where(counts, most - p_mw, super().curtailed_mw(p_mw)).clip(0)

    @property
    def _t_per_mwh(self) -> Array:
        """A unit that can only draw power, as for its auxiliaries, takes nothing from the air."""
        return self[EMISSION.name] * (self["max_p_mw"] > 0)

    def boundary(self, window: Window) -> dict[str, Array]:
        """It ramps from its last power, which is unknown after a step that did not clear."""
        initial = commitment.initial_state(self, window)
        if last := window.start:
            initial["previous_p_mw"] = window.past(self.table, "p_mw", self.index, last - 1)
            initial["previous_min_p_mw"] = self["min_p_mw"][last - 1 : last]
        if "is_actual" in self.data:
            previous = initial.get("previous_p_mw", self["previous_p_mw"])[0]
            initial |= self._ramps_within_reach(window.steps, previous)
        return initial

    def _ramps_within_reach(self, steps: slice, previous_mw: Array) -> dict[str, Array]:
        """Widen the ramps as far as the available and the least power force the unit to move.

        A committable unit can plan to be off, so only the first step can force it.
        """
        chosen, hours = commitment.committable(self), self.horizon.step_hours
        up, down = (self[f"{name}_mw_per_h"][steps].copy() for name in self.links)
        least = np.where(chosen, -np.inf, self["min_p_mw"][steps])
        most = np.where(self["rests"], 0.0, self["max_p_mw"])[steps]
        low = high = previous_mw
        for step in range(len(up)):
            up[step] = np.fmax(up[step], (least[step] - high) / hours)
            down[step] = np.fmax(down[step], (low - most[step]) / hours)
            low = np.where(chosen, -np.inf, np.fmax(low - hours * down[step], least[step]))
            high = np.fmin(high + hours * up[step], most[step])
        return {"ramp_up_mw_per_h": up, "ramp_down_mw_per_h": down}

    def _hold(self, reader: Reader, held: Array, column: str) -> None:
        """Pin the `held` elements to a column's set-point."""
        index = self.index[held]
        scaling = reader.series(self.table, Column("scaling", default=1.0), index)
        values = compact(reader.series(self.table, Column(column), index)) * compact(scaling)
        set_point = np.zeros((len(values), len(held)))
        set_point[:, held] = values
        for limit in (f"min_{column}", f"max_{column}"):
            self.data[limit] = select(held, set_point, self[limit]) if held.any() else self[limit]
            reader.disregard(self.table, limit, index)
        self.data[f"holds_{column}"] = held[None, :]

    def _without_offer(self, reader: Reader, among: Array, *limits: Column) -> Array:
        """Converters and pandapower's own creators mark rows as controllable that offer nothing."""
        no_offer = among & is_endless_and_free(reader, self.table, self.index, *limits)
        problem = "with no cost and no limit on its infeed it keeps its p_mw"
        remedy = "Give it a cost row and max_p_mw, or set controllable=False"
        reader.findings.note(self.table, "", self.index[no_offer], problem, remedy)
        return no_offer

    @property
    def _has_no_q_limit(self) -> Array:
        limits = (np.abs(compact(self[f"{end}_q_mvar"])).min(axis=0) for end in ("min", "max"))
        return np.minimum(*limits) >= PLACEHOLDER_MW


class StaticGenerators(Generators):
    """Controllable sgens, and fixed ones that must pay for their emissions."""

    name = table = "sgen"

    @classmethod
    def claims(cls, rows: pd.DataFrame) -> Array:
        emits = flags(rows, EMISSION.name, False) | has_profile(rows, EMISSION.name)
        is_bidder = text_cells(rows, KIND_COLUMN) == "seller"
        is_sized = flags(rows, IS_SIZED, False)
        return (
            (flags(rows, "controllable", False) & ~is_bidder) | emits | has_curves(rows) | is_sized
        )

    def prepare(self, reader: Reader) -> None:
        super().prepare(reader)
        fixed = ~reader.flags("sgen", "controllable", self.index, False)
        no_offer = self._without_offer(reader, ~fixed, MAX_P, MAX_S)
        self._hold(reader, fixed | (no_offer & self._has_no_q_limit), "q_mvar")
        self._hold(reader, fixed | no_offer, "p_mw")
        drop_active_costs(self.data, fixed)
        commitment.check_commitment(self, reader, ~fixed & ~no_offer)
        for limit in ("max_s_mva", "ramp_up_mw_per_h", "ramp_down_mw_per_h"):
            self.data[limit] = select(fixed | no_offer, np.inf, self[limit])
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
        self.flag(reader, "slack", slack & unpriced, problem, remedy)

        no_offer = self._without_offer(reader, controllable & ~slack, MAX_P)
        self._hold(reader, (~controllable & ~slack) | no_offer, "p_mw")
        commitment.check_commitment(self, reader, controllable & ~slack & ~no_offer)
        bids_zero = unpriced & (self["min_p_mw"] < self["max_p_mw"]).any(axis=0)
        problem = "has no cost row, so it bids its power at a price of zero"
        remedy = "Give it a poly_cost row, even one of zero cost, or set controllable=False"
        reader.findings.note("gen", "", self.index[bids_zero], problem, remedy)

        set_point = reader.series("gen", Column("vm_pu", above=0), self.index)
        holds = ~controllable | (no_offer & self._has_no_q_limit)
        self.data.update(vm_pu=np.where(holds, set_point, np.nan), is_slack=slack[None, :])
        reader.disregard("gen", "vm_pu", self.index[~holds])
