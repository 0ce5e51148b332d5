"""The net's own loads, when they answer the price along a straight demand curve."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from typing_extensions import Self

from .._inputs.series.profiles import write_column
from .._inputs.tables.cells import check_format, flags, has_profile, need_format
from .._inputs.tables.findings import Findings
from .._inputs.tables.new_rows import NewRows
from .._inputs.tables.reader import Column, Reader
from .._inputs.tables.replacement import mark_elements
from .._optimise.blocks import Block
from .._optimise.expressions import squares
from .._types import Array, Net
from .base import REACTIVE_COLUMNS, Offer, Participants
from .shedding import DEMAND_COLUMNS, VALUE_COLUMN, offer_of_demand

ELASTICITY = Column(
    "elasticity", "", "Change of demand over change of price, in shares", at_most=0, format=3
)
REFERENCE = Column("reference_price", "money/MWh", "Price at which it draws p_mw", above=0)
_RIGID = 1e-7  # of a load's peak: a smaller answer to a doubled price would be lost in rounding


def set_elasticity(
    net: Net,
    index: int | ArrayLike | None,
    elasticity: ArrayLike | None,
    reference_price: ArrayLike | None,
) -> None:
    """Let fixed loads answer the price at their bus.

    At the price λ a load draws p (1 + elasticity (λ - reference_price) / reference_price), and
    never less than zero. p is its `p_mw` or profile, times `scaling`. Its power factor stays. At a
    step where p is zero or negative, it draws p at any price.

    Each value is one number, one for each load, or a table of steps by loads, as for
    `create_batteries`. A list with one value per step is the profile of all.

    With a value of lost load, the load follows its curve up to that price, and the rest is then
    shed. It has no highest power. As reserve down it offers at most -elasticity p, and for an
    envelope it asks for its demand at a price of zero, or for its cleared power if that is more. A
    forecast error in its samples adds to the cleared power.

    Args:
        net: The pandapower net, which is changed in place.
        index: One index of `net.load` or several. None means all that are not controllable.
        elasticity: Zero or less. With -0.3, a price that is 10% higher lowers the demand by 3%.
            None makes the loads fixed again.
        reference_price: The price in money per MWh at which a load draws p. It must be above zero.

    Example:
        >>> set_elasticity(net, None, -0.3, reference_price=80)  # doctest: +SKIP
    """
    check_format(net)
    rows, findings = net.load, Findings()
    is_dispatched = flags(rows, "controllable", False)
    given: Any = rows.index[~is_dispatched] if index is None else index
    loads = pd.Index(list(given) if pd.api.types.is_list_like(given) else [given])
    if loads.dtype == bool and len(loads) == len(rows):
        loads = rows.index[loads.to_numpy()]
    for wrong, problem, remedy in (
        (~loads.isin(rows.index), "there is no such load", "Give indices of net.load"),
        (loads.duplicated(), "is given twice", "Give it once"),
        (
            loads.isin(rows.index[is_dispatched]) & (elasticity is not None),
            "is controllable, so it has an offer of its own",
            "Leave it out, or set controllable=False",
        ),
    ):
        findings.flag("load", ELASTICITY.name, loads, wrong, problem, remedy)
    findings.raise_any()
    if loads.empty:
        return
    arguments = NewRows.existing(net, "load", loads)
    slope = arguments.numbers(ELASTICITY.name, elasticity)
    price = arguments.numbers(REFERENCE.name, None if elasticity is None else reference_price)
    for column, is_right, problem, remedy in (
        (ELASTICITY, slope <= 0, "is positive or missing", "Give 0 or less, such as -0.3"),
        (REFERENCE, price > 0, "is not above 0", "Give a positive price, such as the day's mean"),
    ):
        wrong = ~is_right & np.full(len(loads), elasticity is not None)
        findings.flag("load", column.name, loads, wrong, problem, remedy)
    findings.raise_any()
    write_column(net, "load", ELASTICITY.name, loads, slope)
    write_column(net, "load", REFERENCE.name, loads, price)
    mark_elements(net, "load", loads)
    if elasticity is not None:
        need_format(net, ELASTICITY.format)


class ElasticLoads(Participants):
    """A fixed load that draws less at a higher price and more at a lower, at its power factor."""

    name, table = "elastic_load", "load"
    limit_kind = None  # the diagnosis cannot let it draw less than nothing
    columns = (
        *DEMAND_COLUMNS,
        ELASTICITY,
        REFERENCE,
        Column(VALUE_COLUMN, "money/MWh", "Price at which the rest is shed", np.nan, above=0),
    )
    results = (Column("shed_p_mw", "MW", "Demand that was not served", 0.0),)

    @classmethod
    def claims(cls, rows: pd.DataFrame) -> Array:
        name = ELASTICITY.name
        has_value = rows[name].notna().to_numpy() if name in rows else False
        return ~flags(rows, "controllable", False) & (has_value | has_profile(rows, name))

    def prepare(self, reader: Reader) -> None:
        demand_mva = (self["p_mw"] + 1j * self["q_mvar"]) * self["scaling"]
        p = demand_mva.real
        swing = -self[ELASTICITY.name] * p.clip(0)
        swing = np.where(swing > _RIGID * np.abs(p).max(axis=0), swing, 0.0)
        self.data.update(offer_of_demand(demand_mva, self[VALUE_COLUMN]))
        self.data.update(demand_mw=p, swing_mw=swing, max_p_mw=np.where(swing > 0, np.inf, p))
        self.data["min_p_mw"] = self._least_mw(self[VALUE_COLUMN])
        for column in REACTIVE_COLUMNS:
            reader.disregard(self.table, column.name, self.index)

    def _least_mw(self, value: Array) -> Array:
        may_fall = (self["swing_mw"] > 0) | ~np.isnan(value)
        return np.where(may_fall, self["demand_mw"].clip(max=0), self["demand_mw"]) * self.is_live

    def with_lost_load(self, value_per_mwh: float) -> Self:
        """Give this value of lost load to those that have none."""
        value = np.nan_to_num(self[VALUE_COLUMN], nan=value_per_mwh)
        cells = {VALUE_COLUMN: value, "min_p_mw": self._least_mw(value)}
        return replace(self, data=self.data | cells)

    def formulate(self, block: Block) -> Offer:
        """cost = -λ₀ x + λ₀ x² / (2 swing) + value shed, in money per hour.

        x = p + shed - demand is its answer to the price, in MW, and swing = -elasticity demand.
        The first two terms are the utility that x loses, so the cost is zero at the given demand.
        It can be shed only if it still has a demand at the value of lost load.
        """
        p, swing, price = self.bounded_power(block), self["swing_mw"], self[REFERENCE.name]
        answers, value = (swing > 0) & self.is_live, np.nan_to_num(self[VALUE_COLUMN])
        lack = (self["demand_mw"] - p) * self.is_live
        may_shed = answers & (self._wanted_mw(self[VALUE_COLUMN]) > 0)
        # Each square has one variable, as the condensed engine needs.
        change = block.add_variable("change", where=may_shed) - lack * (answers & ~may_shed)
        shed = (change + lack) * (may_shed | ~answers)
        block.require("shed_min", shed >= 0, may_shed)
        slope = price / np.where(answers, 2 * swing, np.inf)
        cost = squares(slope, change) - price * change + value * shed
        return Offer(p, cost)

    def _wanted_mw(self, price: Array | float) -> Array:
        return self["demand_mw"] + self["swing_mw"] * (1 - price / self[REFERENCE.name])

    def result_columns(self, block: Block) -> dict[str, Array]:
        if np.isnan(self[VALUE_COLUMN]).all():
            return {}
        shed = (self._wanted_mw(self[VALUE_COLUMN]) - block.own_variables["p"].values()).clip(0)
        return {"shed_p_mw": np.where(self.is_live & (shed > 1e-5 * self.typical_mw), shed, 0.0)}

    def needed_mw(self) -> Array:
        return self["demand_mw"].clip(0)

    def power_range(self) -> tuple[Array, Array]:
        """Its size is its demand at a price of zero. That is no bound, so the grid gets none."""
        return self["min_p_mw"], self._wanted_mw(0.0) * self.is_live

    def power_bounds(self) -> tuple[Array, Array]:
        return self["min_p_mw"], self["max_p_mw"]
