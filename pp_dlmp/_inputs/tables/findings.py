"""Input errors, gathered so that the user sees all of them at once."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._errors import InputError, warn
from ..._types import Array


def listing(items: Iterable[Any], most: int = 8) -> str:
    """Join the first few items and count the rest."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def counted(number: int, noun: str, plural: str = "") -> str:
    return f"{number} {noun if number == 1 else plural or noun + 's'}"


def with_decimals(value: float, decimals: int = 2) -> str:
    return f"{round(value, decimals) + 0.0:,.{decimals}f}"  # adding 0 turns -0 into 0


class Finding(NamedTuple):
    table: str
    column: str
    elements: tuple[Any, ...]
    problem: str
    remedy: str

    @property
    def message(self) -> str:
        place = ".".join(filter(None, (self.table, self.column)))
        index = f", index {listing(self.elements)}" if self.elements else ""
        return f"{place}{index}: {self.problem}. " + self.remedy + "."


class Findings(list[Finding]):
    """The faults found so far. `notes` become warnings once the input has passed."""

    def __init__(self) -> None:
        super().__init__()
        self.notes: list[Finding] = []

    def add(
        self, table: str, column: str, elements: Iterable[Any], problem: str, remedy: str
    ) -> None:
        finding = Finding(table, column, tuple(pd.Index(list(elements))), problem, remedy)
        if finding not in self:
            self.append(finding)

    def flag(
        self, table: str, column: str, index: Any, wrong: Any, problem: str, remedy: str
    ) -> None:
        """Add a finding where `wrong`, a value an element or steps x elements, is true."""
        cells: Array = np.atleast_2d(wrong)
        if not cells.any():
            return
        steps = cells.any(axis=1)
        if not steps.all():
            problem += f" at step {listing(np.flatnonzero(steps))}"
        self.add(table, column, np.asarray(index)[cells.any(axis=0)], problem, remedy)

    def note(
        self, table: str, column: str, elements: Iterable[Any], problem: str, remedy: str
    ) -> None:
        """Keep a warning about these elements, if there are any."""
        note = Finding(table, column, tuple(pd.Index(list(elements))), problem, remedy)
        if note.elements and note not in self.notes:
            self.notes.append(note)

    def warn_of_notes(self) -> None:
        for note in self.notes:
            warn(note.message)

    def raise_any(self) -> None:
        if len(self) == 1:
            raise InputError(self[0].message, pd.DataFrame(self))
        if self:
            message = f"The input has {len(self)} problems:"
            for finding in self:
                message += "\n- " + finding.message
            raise InputError(message, pd.DataFrame(self))


def input_error(
    table: str, column: str, elements: Iterable[Any], problem: str, remedy: str
) -> InputError:
    """Make the error for one finding that cannot wait for the others."""
    findings = Findings()
    findings.add(table, column, elements, problem, remedy)
    return InputError(findings[0].message, pd.DataFrame(findings))
