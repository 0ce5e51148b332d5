"""Who appears in the charts: each participant of a small market, or each kind of a large one."""

from itertools import cycle
from typing import NamedTuple

import pandas as pd

from ..plot._canvas import BROWN, GREEN, ORANGE, PURPLE, SKY
from ..plot._view import View
from .wording import KINDS, labels_of

_TABLES = ("sgen", "gen", "storage", "load")
# Blue, yellow, grey and red are kept for the upstream grid, fixed elements and losses.
_COLOURS = (
    ORANGE, BROWN, GREEN, SKY, PURPLE, "#332288", "#999933", "#882255", "#44aa99", "#ee8866",
)  # fmt: skip


class Group(NamedTuple):
    name: str
    colour: str
    table: str
    index: pd.Index

    def total(self, view: View, column: str = "p_mw") -> pd.Series:
        if (f"res_{self.table}", column) not in view.columns:
            return pd.Series(float("nan"), view.index)
        return view.get_series(f"res_{self.table}", column)[self.index].sum(axis=1, min_count=1)


def participant_groups(view: View) -> list[Group]:
    groups: list[tuple[str, str, pd.Index]] = []
    for table in _TABLES:
        kinds = view.kinds(table)
        for kind in (name for name in kinds.unique() if name):
            index = kinds.index[kinds == kind]
            groups.append((f"{KINDS.get(kind, kind)} ({len(index)})", table, index))
    if sum(len(index) for *_, index in groups) <= len(_COLOURS):
        groups = [
            (label, table, index[[place]])
            for _, table, index in groups
            for place, label in enumerate(labels_of(view, table, index))
        ]
    return [
        Group(name, colour, table, index)
        for (name, table, index), colour in zip(groups, cycle(_COLOURS))
    ]
