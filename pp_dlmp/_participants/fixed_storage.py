"""Storage rows that are not dispatched, but whose inverters follow curves."""

import numpy as np
import pandas as pd

from .._inputs.inverters.curves import has_curves
from .._inputs.tables.cells import flags
from .._inputs.tables.reader import Column, Reader
from .._optimise.blocks import Block
from .._types import Array
from .base import REACTIVE_COLUMNS, Offer, Participants
from .costs import drop_active_costs


class FixedStorage(Participants):
    """A storage row that is not controllable, and keeps its power as far as its curves let it."""

    name, table = "fixed_storage", "storage"
    limit_kind = None  # its bounds are its set-point
    columns = (
        Column("p_mw", "MW", "Active power, positive while charging"),
        Column("q_mvar", "Mvar", "Reactive power, unless a curve sets it"),
        Column("scaling", "", "Factor on p_mw and q_mvar", 1.0),
    )

    @classmethod
    def claims(cls, rows: pd.DataFrame) -> Array:
        return ~flags(rows, "controllable", False) & has_curves(rows)

    def prepare(self, reader: Reader) -> None:
        for power in "p_mw", "q_mvar":
            self.data[f"min_{power}"] = self.data[f"max_{power}"] = self[power] * self["scaling"]
        self.data["max_s_mva"] = np.broadcast_to(np.inf, self.is_live.shape)
        drop_active_costs(self.data, np.ones(len(self.index), bool))
        for column in REACTIVE_COLUMNS:
            reader.disregard(self.table, column.name, self.index)

    def formulate(self, block: Block) -> Offer:
        return Offer(self.bounded_power(block))
