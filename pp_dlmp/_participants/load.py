"""Plain controllable loads, as runopp knows them."""

import pandas as pd

from .._inputs.tables.reader import Reader
from .._optimise.blocks import Block
from .._types import Array
from .base import MAX_P, MAX_S, MIN_P, Offer, Participants, controllable_rows, is_endless_and_free


class ControllableLoads(Participants):
    """A load between its limits, whose utility is a negative cost row."""

    name, table = "controllable_load", "load"
    columns = (MIN_P, MAX_P)

    @classmethod
    def claims(cls, rows: pd.DataFrame) -> Array:
        return controllable_rows(rows, "")

    @classmethod
    def without_offer(cls, reader: Reader, index: pd.Index) -> Array:
        return is_endless_and_free(reader, cls.table, index, MIN_P, MAX_S)

    def prepare(self, reader: Reader) -> None:
        unpriced = ~self["has_cost"][0] & (self["min_p_mw"] < self["max_p_mw"]).any(axis=0)
        problem = "has no cost row, so its power is worth nothing and it runs at min_p_mw"
        remedy = "Give its utility as a negative poly_cost, or set controllable=False"
        reader.findings.note(self.table, "", self.index[unpriced], problem, remedy)

    def formulate(self, block: Block) -> Offer:
        return Offer(self.bounded_power(block))
