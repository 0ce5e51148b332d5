"""The errors and the warning that the package raises."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from string import Formatter
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


class Advice(str):
    """A message that knows the arguments that it advises, so that a front end can word them anew.

    They stand in braces in its `template`, as in `Advice("Give {decimal='.'}.")`. Adding plain
    text to it keeps them; an f-string does not.
    """

    template: str

    def __new__(cls, template: str) -> Advice:
        advice = super().__new__(cls, _worded(template, str))
        advice.template = template
        return advice

    def __getnewargs__(self) -> tuple[str]:
        return (self.template,)

    def __add__(self, other: str) -> Advice:
        return Advice(self.template + template_of(other))

    def __radd__(self, other: str) -> Advice:
        return Advice(template_of(other) + self.template)


def template_of(message: str) -> str:
    plain = str.replace(message, "{", "{{").replace("}", "}}")
    return message.template if isinstance(message, Advice) else plain


def worded(message: str, spell: Callable[[str], str]) -> str:
    """Return a message with each argument that it advises spelled another way."""
    return _worded(template_of(message), spell)


def _worded(template: str, spell: Callable[[str], str]) -> str:
    pieces = Formatter().parse(template)
    return "".join(text + (spell(argument) if argument else "") for text, argument, _, _ in pieces)


class MarketError(Exception):
    """The base class of `InputError`, `InfeasibleError` and `SolverError`.

    Args:
        message: What went wrong, and what to do about it.
        findings: The details as a table, if there are any.

    Attributes:
        findings: The details as a DataFrame, or None. Each subclass lists its columns.
    """

    def __init__(self, message: str, findings: pd.DataFrame | None = None) -> None:
        super().__init__(message)
        self.findings = findings


class InputError(MarketError):
    """The net, a file or an argument is wrong.

    All faults of a net are reported together. Where `findings` is not None, it has a row for each
    fault, with the columns `table`, `column`, `elements`, `problem` and `remedy`.
    """


class InfeasibleError(MarketError):
    """No dispatch keeps every limit.

    `findings` lists changes to the limits that together would let the market clear. Its columns are
    `table`, `column`, `element`, `step`, `limit` and `change`.
    """


class SolverError(MarketError):
    """The solvers found no trustworthy answer, or the time limit was reached.

    After ADMM, `findings` has the residuals of each round. With `inexact="raise"`, it lists where
    the cone relaxation is not exact.
    """


class MarketWarning(UserWarning):
    """Part of the input has no effect or is unlikely to be meant, or the result needs care."""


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
