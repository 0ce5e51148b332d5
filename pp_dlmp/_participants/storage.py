"""What batteries and vehicles share: losses, ageing and the energy balance."""

from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from .._inputs.net.reader import Column
from .._optimise.blocks import Block
from .._optimise.components import Exclusive, Variable
from .._optimise.expressions import Expression
from .._optimise.limits import ENERGY
from .._types import Array
from .base import Offer, Participants
from .targets import charge_for_missing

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
)


class Losses(NamedTuple):
    """The share of energy kept over a step, and MWh gained per MW in and lost per MW out."""

    kept: Array
    gain: Array
    drain: Array

    def none_where(self, is_lossless: Array, step_hours: Array | float) -> "Losses":
        return Losses(*map(np.where, [is_lossless] * 3, (1.0, step_hours, step_hours), self))


class Stores(Participants):
    """Rows of `net.storage`, with the variables `charge`, `discharge` and `e`."""

    table = "storage"
    links = ("energy_balance",)
    results: ClassVar[tuple[Column, ...]] = (
        Column("e_mwh", "MWh", "Stored energy at the end of the step", np.nan),
        Column("soc_percent", "%", "Stored energy as a share of the connected capacity", np.nan),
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

    def add_energy(self, block: Block, low: Array, high: Array, fixed: Array) -> Variable:
        """Add the energy at the end of each step."""
        meets = np.isnan(fixed) & (low == high)
        fixed = np.where(meets, low, fixed)
        size = self.energy_size(high.max(axis=0), self.typical_mw)
        e = block.add_variable("e", size, fixed=fixed)
        for name, column, value in (("e_min", "min_e_mwh", low), ("e_max", "max_e_mwh", high)):
            limit = self.limit(column, value, kind=ENERGY, typical=size)
            block.add_limit(name, e, limit, fixed=~np.isnan(fixed), meets=meets)
        return e

    def add_level(self, block: Block, low: Array, high: Array) -> tuple[Variable, Array]:
        """Add the energy between `start_e_mwh` and `end_e_mwh`; return that start too."""
        start, end = np.full((2, *low.shape), np.nan)
        start[0], end[-1] = self["start_e_mwh"], self["end_e_mwh"]
        e = self.add_energy(block, low, high, end * np.nan if self.is_eased else end)
        if self.is_eased:
            charge_for_missing(block, self.data, e - np.nan_to_num(end), ~np.isnan(end))
        return e, start

    def energy_size(self, capacity_mwh: Array, power_mw: Array) -> Array:
        """A capacity far beyond what the power can fill would drown the flows in rounding."""
        return np.clip(capacity_mwh, 1e-6, np.maximum(power_mw * self.horizon.hours, 1e-6))

    def add_balance(
        self,
        block: Block,
        e: Variable,
        before: Expression,
        flows: tuple[Variable, Variable],
        losses: Losses,
        labels: pd.Index | None = None,
    ) -> None:
        (charge, discharge), (kept, gain, drain) = flows, losses
        after = kept * before + gain * charge - drain * discharge
        balance = block.require("energy_balance", e == after, e.present, labels)
        balance.tolerance = _DRIFT * charge.typical * self.horizon.step_hours
        # Without losses an overlap changes nothing, and only the difference is reported.
        is_lossy = charge.present & (gain < drain)
        block.own_pairs.append(Exclusive(charge, discharge, is_lossy, drain / gain, e, balance))

    def offer(self, block: Block, charge: Variable, discharge: Variable) -> Offer:
        p = block.add_variable("p")
        block.require("p_sum", p == charge - discharge)
        return Offer(p, self["degradation_per_mw2h"] * (charge**2 + discharge**2))

    def stored_mwh(self, block: Block) -> Array:
        return block.own_variables["e"].values()

    def capacity_mwh(self) -> Array:
        return self["max_e_mwh"]

    def result_columns(self, block: Block) -> dict[str, Array]:
        e, capacity = self.stored_mwh(block), self.capacity_mwh()
        share = np.divide(e, capacity, out=np.zeros_like(e), where=capacity != 0)
        return {"e_mwh": e, "soc_percent": 100 * share}
