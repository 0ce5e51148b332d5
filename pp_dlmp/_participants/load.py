"""Plain controllable loads, as runopp knows them."""

from __future__ import annotations

import pandas as pd

from .._types import Array, Block
from .base import MAX_P, MIN_P, Offer, Participants, controllable_rows


class ControllableLoads(Participants):
    """A load between its limits, whose utility is a negative cost row."""

    name, table = "controllable_load", "load"
    columns = (MIN_P, MAX_P)

    @classmethod
    def claims(cls, rows: pd.DataFrame) -> Array:
        return controllable_rows(rows, "")

    def formulate(self, block: Block) -> Offer:
        return Offer(self.bounded_power(block))
