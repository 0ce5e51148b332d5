"""What batteries, heat stores and vehicles share: a level of energy between two limits."""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from .._inputs.tables.reader import Column, Reader
from .._optimise.blocks import Block
from .._optimise.components import Exclusive, Variable
from .._optimise.expressions import Expression
from .._optimise.limits import ENERGY, Limit
from .._types import Array
from .base import Offer, Participants
from .history import Window, look_up
from .reserve import Held, held_in, keep_within_energy
from .wear import CYCLES, RELEASED, WEAR, add_cycle_limit, has_cycle_limit

# A limit this many times beyond what the other limits let it reach is brought down to there.
BEYOND_REACH = 100.0
_DRIFT = 1e-4  # of a step's energy at full power; a solution that drifts more is refused
STORING_COLUMNS = (
    Column(
        "charge_efficiency", "", "Share of drawn energy that is stored", 1.0, above=0, at_most=1
    ),
    Column("discharge_efficiency", "", "Share of released energy fed in", 1.0, above=0, at_most=1),
    Column("self_discharge_per_h", "1/h", "Share lost each hour", 0.0, at_least=0, at_most=1),
    Column(
        "degradation_per_mw2h",
        "money/MW²h",
        "Hourly cost of wear, on charging power² + discharging power²",
        0.0,
        at_least=0,
    ),
    WEAR,
    CYCLES,
)


class Losses(NamedTuple):
    """The share of energy kept over a step, and MWh gained per MW in and lost per MW out."""

    kept: Array
    gain: Array
    drain: Array

    def none_where(self, is_lossless: Array, step_hours: Array | float) -> "Losses":
        return Losses(*map(np.where, [is_lossless] * 3, (1.0, step_hours, step_hours), self))


class Stores(Participants):
    """Elements whose energy `e` lies between `min_e_mwh` and `max_e_mwh` at the end of each step.

    It goes from `start_e_mwh` to `end_e_mwh`. Where those are NaN, it ends where it starts.
    """

    links = ("energy_balance",)
    level_columns: ClassVar[tuple[str, ...]] = ()  # in which the net gives the start and the end

    def mwh_per_unit(self) -> Array:
        """Return by step the MWh that a 1 in the `level_columns` stands for."""
        return np.broadcast_to(1.0, self.is_live.shape)

    def read_levels(self, reader: Reader) -> None:
        """If only one end is given, it holds for both."""
        self.check_constant(reader, *self.level_columns)
        ends = zip(self.level_columns, ([0], [-1]), strict=True)
        start, end = (self[column][step] * self.mwh_per_unit()[step] for column, step in ends)
        self.data.update(start_e_mwh=_either(start, end), end_e_mwh=_either(end, start))

    def boundary(self, window: Window) -> dict[str, Array]:
        """It starts as it was left, and aims for its end level or else for the first plan's."""
        if window.history is None:
            start, end = (self._even_level(step) for step in (window.start, window.stop))
            return {"start_e_mwh": start, "end_e_mwh": end}
        given, last = self["start_e_mwh"], window.stop - 1
        left, closing = (
            look_up(at, self.table, self.index) for at in (window.levels, window.closing)
        )
        aim = np.clip(
            _either(self["end_e_mwh"], closing), self["min_e_mwh"][last], self["max_e_mwh"][last]
        )
        start = _either(left, given) if window.start else _either(given, left)
        return {"start_e_mwh": start, "end_e_mwh": aim}

    def pace(self) -> Array:
        """Weigh the steps of the way from the start level to the end level."""
        return np.broadcast_to(1.0, self.is_live.shape)

    def _even_level(self, step: int) -> Array:
        first, last = self["start_e_mwh"], self["end_e_mwh"]
        pace = self.pace() if (np.abs(last - first) > 0).any() else np.ones((self.horizon.steps, 1))
        level = first + (last - first) * pace[:step].sum(axis=0) / pace.sum(axis=0)
        if not 0 < step < self.horizon.steps:
            return level
        capacity = self["max_e_mwh"][step - 1 : step + 1].min(axis=0)
        return np.clip(level, self["min_e_mwh"][step - 1], capacity)

    def at_step(self, step: int, column: str) -> Array:
        """Return `start_e_mwh` or `end_e_mwh` at one step, and NaN at all others."""
        values = np.full(self.is_live.shape, np.nan)
        values[step] = self[column][0]
        return values

    def add_level(
        self,
        block: Block,
        name: str,
        limits: tuple[Limit, Limit],
        target: Array,
        where: Array | bool = True,
        labels: pd.Index | None = None,
        may_exceed: Array = np.array(False),  # noqa: B008
        unmet: Variable | None = None,
        weight: Array | float = 1.0,
    ) -> Variable:
        """Add an energy in MWh between two limits, which meets `target` where that is not NaN.

        e + unmet + below - above = target, or >= where it `may_exceed` that. The slacks `below`
        and `above` exist only while targets are eased. With none of these, e is simply fixed.
        The limits have slacks only where the easing bounds those slacks.
        """
        (low, high), has_target = limits, ~np.isnan(target)
        size, may_lack = np.asarray(high.typical), unmet is not None and unmet.present
        below = self.add_slack(
            block, "below", has_target & ~np.asarray(may_lack), size, labels, weight
        )
        above = self.add_slack(block, "above", has_target & ~may_exceed, size, labels, weight)
        has_slack = getattr(below, "present", False) | getattr(above, "present", False)
        is_loose = has_target & (may_lack | may_exceed | has_slack)
        is_exact = has_target & ~is_loose
        meets = ~is_exact & (low.value == high.value)
        fixed = np.where(is_exact, target, np.where(meets, low.value, np.nan))
        e = block.add_variable(name, size, labels=labels, where=where, fixed=fixed)
        for end, limit, sign in ("min", low, 1), ("max", high, -1):
            is_free = where & ~is_exact & ~meets
            forced = self.add_slack(block, end, is_free, size, labels, most_mwh=0.0)
            rules: dict[str, Any] = {"labels": labels, "fixed": is_exact | meets, "meets": meets}
            block.add_limit(f"{name}_{end}", e + sign * forced, limit, where, **rules)
        if is_loose.any():
            excess = e + below - above + (0.0 if unmet is None else unmet) - np.nan_to_num(target)
            block.require(f"{name}_target", excess == 0, is_loose & ~may_exceed, labels)
            block.require(f"{name}_least_target", excess >= 0, is_loose & may_exceed, labels)
        return e

    def energy_size(self, capacity_mwh: Array, power_mw: Array) -> Array:
        """A capacity far beyond what the power can fill would drown the flows in rounding."""
        return np.clip(capacity_mwh, 1e-6, np.maximum(power_mw * self.horizon.hours, 1e-6))

    def within_reach_mwh(self, throughput_mwh: Array) -> Array:
        """Return the capacity, lowered where it is far beyond what so much charging could fill."""
        levels = np.vstack([self["min_e_mwh"], self["start_e_mwh"], self["end_e_mwh"]])
        most = np.nanmax(levels, axis=0) + BEYOND_REACH * throughput_mwh
        return np.minimum(self["max_e_mwh"], most)


def _either(preferred: Array, otherwise: Array) -> Array:
    return np.where(np.isnan(preferred), otherwise, preferred)


class ElectricStores(Stores):
    """Rows of `net.storage`, with the variables `charge`, `discharge` and `e`."""

    table = "storage"
    results: ClassVar[tuple[Column, ...]] = (
        Column("e_mwh", "MWh", "Stored energy at the end of the step", np.nan),
        Column("soc_percent", "%", "Stored energy as a share of the connected capacity", np.nan),
        RELEASED,
    )

    @property
    def losses(self) -> Losses:
        hours = self.horizon.step_hours
        kept = (1 - self["self_discharge_per_h"]) ** (hours * self.is_live)
        return Losses(kept, hours * self["charge_efficiency"], hours / self["discharge_efficiency"])

    def member_count(self) -> float:
        return len(self.index)

    def add_flows(self, block: Block, low: Array, high: Array) -> tuple[Variable, Variable]:
        """Add charge and discharge for a power between `low` and `high`."""
        charge = self.bounded_variable(
            block,
            "charge",
            self.limit("min_p_mw", np.maximum(low, 0), kind=None),
            self.limit("max_p_mw", np.maximum(high, 0)),
        )
        discharge = self.bounded_variable(
            block,
            "discharge",
            self.limit("max_p_mw", np.minimum(high, 0), kind=None, upper=False, factor=-1.0),
            self.limit("min_p_mw", np.minimum(low, 0), upper=True, factor=-1.0),
        )
        return charge, discharge

    def add_energy(self, block: Block, low: Array, high: Array) -> Variable:
        """Add `e` for whole elements, which ends at `end_e_mwh`."""
        size = self.energy_size(high.max(axis=0), self.typical_mw)
        rules = {
            "kind": ENERGY,
            "typical": size,
            "is_given": ~self.data.get("is_metered", np.False_),
        }
        least, most = self.limit("min_e_mwh", low, **rules), self.limit("max_e_mwh", high, **rules)
        return self.add_level(block, "e", (least, most), self.at_step(-1, "end_e_mwh"))

    def add_balance(
        self,
        block: Block,
        e: Variable,
        before: Expression,
        flows: tuple[Variable, Variable],
        losses: Losses,
        labels: pd.Index | None = None,
    ) -> None:
        """e = kept x before + gain x charge - drain x discharge, in MWh: the paper's (10)."""
        (charge, discharge), (kept, gain, drain) = flows, losses
        after = kept * before + gain * charge - drain * discharge
        balance = block.require("energy_balance", e == after, e.present, labels)
        balance.tolerance = _DRIFT * charge.typical * self.horizon.step_hours
        for held in self.held_by_store(block):
            per_mwh = (gain if held.way > 0 else drain) / self.horizon.step_hours
            keep_within_energy(block, held, (e, before), per_mwh, labels)
        # Without losses an overlap changes nothing, and only the difference is reported.
        is_lossy = charge.present & (gain < drain)
        block.own_pairs.append(Exclusive(charge, discharge, is_lossy, drain / gain, e, balance))

    def held_by_store(self, block: Block) -> Iterator[Held]:
        """Yield the reserve of each level of energy."""
        return held_in(self, block)

    def offer(self, block: Block, charge: Variable, discharge: Variable) -> Offer:
        p = block.add_variable("p")
        block.require("p_sum", p == charge - discharge)
        add_cycle_limit(self, block, self.losses.drain * discharge)
        quadratic = self["degradation_per_mw2h"] * (charge**2 + discharge**2)
        return Offer(p, quadratic + self[WEAR.name] * discharge)

    def fed_out_mw(self, block: Block) -> Array:
        return (-block.own_variables["p"].values()).clip(0)

    def stored_mwh(self, block: Block) -> Array:
        return block.own_variables["e"].values()

    def capacity_mwh(self) -> Array:
        return self["max_e_mwh"]

    def result_columns(self, block: Block) -> dict[str, Array]:
        e, capacity = self.stored_mwh(block), self.capacity_mwh()
        share = np.divide(e, capacity, out=np.zeros_like(e), where=capacity != 0)
        columns = {"e_mwh": e, "soc_percent": 100 * share}
        if (is_limited := has_cycle_limit(self)).any():
            released = self.losses.drain * self.fed_out_mw(block)
            columns[RELEASED.name] = np.where(is_limited, released, np.nan)
        return columns
