"""What a table of hosting capacities answers, for the plot and the report."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from .._errors import InputError
from .._inputs.series.horizon import Horizon
from .._inputs.tables.cells import called, names_of
from .._types import Array, Net

_KEY = "hosting"


@dataclass(frozen=True, eq=False, repr=False)
class Question:
    net: Net
    horizon: Horizon
    profile: Array
    together: bool
    max_curtailed_share: float
    is_broken: bool
    cautions: list[str]

    @property
    def is_load(self) -> bool:
        return bool((self.profile <= 0).all())

    def attach_to(self, table: pd.DataFrame) -> None:
        table.attrs[_KEY] = note = _Note("find_hosting_capacity")
        note.question = self


class _Note(str):
    """A str, since pandas saves `attrs` as JSON in some formats. Copies of a table share it."""

    question: Question
    __hash__ = str.__hash__

    def __eq__(self, other: object) -> bool:
        return self is other  # concat keeps `attrs` only where they are equal

    def __deepcopy__(self, memo: Any) -> "_Note":
        return self


def question_of(table: object) -> Question:
    note = table.attrs.get(_KEY) if isinstance(table, pd.DataFrame) else None
    if not isinstance(note, _Note):
        raise InputError("Give the table that find_hosting_capacity returned, or some of its rows.")
    return note.question


def limit_labels(capacities: pd.DataFrame) -> list[str]:
    """Word each row's limit, as in "max_vm_pu of bus 7 on phase a"."""
    net, rows = question_of(capacities).net, capacities[["table", "column", "element", "phase"]]
    names = {table: names_of(net[table]) for table in set(rows["table"]) - {""}}
    return [
        f"{column} of {called(names[table][at], table, at)}" + f" on phase {phase}" * bool(phase)
        if table
        else column or "no limit"
        for table, column, at, phase in rows.itertuples(index=False)
    ]
