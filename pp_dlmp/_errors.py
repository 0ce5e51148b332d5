"""The errors and the warning that the package raises."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


class MarketError(Exception):
    """Base of the package's errors. `findings` has the details as a table, where there are any."""

    def __init__(self, message: str, findings: pd.DataFrame | None = None) -> None:
        super().__init__(message)
        self.findings = findings


class InputError(MarketError):
    """The input is wrong. `findings` has table, column, elements, problem and remedy."""


class InfeasibleError(MarketError):
    """No dispatch keeps every limit. `findings` has table, column, element, step and change."""


class SolverError(MarketError):
    """No trustworthy answer was found. After ADMM, `findings` has the residuals of each round."""


class MarketWarning(UserWarning):
    """Part of the input was left out, or the result needs care."""


_held: ContextVar[list[str] | None] = ContextVar("held_warnings", default=None)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collect the package's warnings in place of issuing them, in this thread alone."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


def warn(message: str) -> None:
    """Issue a MarketWarning that points at the user's own line."""
    if (messages := _held.get()) is not None:
        messages.append(message)
        return
    package = str(Path(__file__).parent)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, MarketWarning, stacklevel=level)
