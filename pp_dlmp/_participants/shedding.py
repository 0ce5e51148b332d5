"""Fixed loads that may be shed at a value of lost load."""

import numpy as np
import pandas as pd
from typing_extensions import Self

from .._inputs.series.horizon import Horizon
from .._inputs.tables.cells import flags, has_profile
from .._inputs.tables.reader import Column, Reader
from .._optimise.blocks import Block
from .._types import Array
from .base import REACTIVE_COLUMNS, Offer, Participants
from .costs import no_costs
from .fixed import FixedElements

VALUE_COLUMN = "lost_load_per_mwh"
DEMAND_COLUMNS = (
    Column("p_mw", "MW", "Active demand"),
    Column("q_mvar", "Mvar", "Reactive demand"),
    Column("scaling", "", "Factor on p_mw and q_mvar", 1.0),
)


class SheddableLoads(Participants):
    """A fixed load that is cut, at its own power factor, where serving it costs more."""

    name, table = "sheddable_load", "load"
    may_hold_reserve = False
    limit_kind = None  # its bounds are its demand, which the diagnosis cannot relax
    columns = (
        *DEMAND_COLUMNS,
        Column(VALUE_COLUMN, "money/MWh", "Value of lost load", above=0),
    )
    results = (Column("shed_p_mw", "MW", "Demand that was not served", 0.0),)

    @classmethod
    def claims(cls, rows: pd.DataFrame) -> Array:
        has_value = rows[VALUE_COLUMN].notna().to_numpy() if VALUE_COLUMN in rows else False
        return ~flags(rows, "controllable", False) & (has_value | has_profile(rows, VALUE_COLUMN))

    def prepare(self, reader: Reader) -> None:
        demand_mva = (self["p_mw"] + 1j * self["q_mvar"]) * self["scaling"]
        self.data.update(offer_of_demand(demand_mva, self[VALUE_COLUMN]))
        for column in REACTIVE_COLUMNS:
            reader.disregard(self.table, column.name, self.index)

    @classmethod
    def of(
        cls, horizon: Horizon, loads: FixedElements, value: float, others: Participants | None
    ) -> Self:
        """Let fixed loads be shed at one value, beside the `others` that have their own."""
        index, node = loads.index, loads.node
        data = offer_of_demand(loads.withdrawal_mva, np.full(loads.withdrawal_mva.shape, value))
        data["is_live"] = np.ones(loads.withdrawal_mva.shape, bool)
        if others is not None:
            index, node = index.append(others.index), np.append(node, others.node)
            order = index.argsort()
            data = {name: np.hstack([data[name], others[name]])[:, order] for name in data}
            index, node = index[order], node[order]
        return cls(horizon, index, node, data, np.ones(len(index)))

    def formulate(self, block: Block) -> Offer:
        p = self.bounded_power(block)
        return Offer(p, self[VALUE_COLUMN] * (self["max_p_mw"] - p))

    def needed_mw(self) -> Array:
        return np.maximum(self["max_p_mw"], 0)

    def result_columns(self, block: Block) -> dict[str, Array]:
        shed = self["max_p_mw"] - block.own_variables["p"].values()
        return {"shed_p_mw": np.where(shed > 1e-6 * self.typical_mw, shed, 0.0)}


def offer_of_demand(demand_mva: Array, value: Array) -> dict[str, Array]:
    p, q = demand_mva.real, demand_mva.imag
    unshed_q = np.where(p > 0, 0.0, q)
    return no_costs(*p.shape) | {
        VALUE_COLUMN: value,
        "min_p_mw": np.minimum(p, 0),
        "max_p_mw": p,
        "min_q_mvar": unshed_q,
        "max_q_mvar": unshed_q,
        "max_s_mva": np.full(p.shape, np.inf),
        "mvar_per_mw": np.divide(q, p, out=np.zeros_like(p), where=p > 0),
    }
