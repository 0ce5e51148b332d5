"""A digest of arrays, plain values and functions that is the same in every process."""

from __future__ import annotations

import dis
import hashlib
from collections.abc import Iterator
from functools import partial
from numbers import Number
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np
import pandas as pd

_MUTATING_METHODS = {"append", "extend", "add", "update", "insert", "pop", "setdefault"}
_DEEPEST = 24  # levels of functions and containers, which may refer to each other


def digest_of(value: Any) -> str:
    digest = hashlib.blake2b(digest_size=8)
    for piece in _pieces(value, 0):
        digest.update(piece)
    return digest.hexdigest()


def _pieces(value: Any, depth: int) -> Iterator[bytes]:
    if isinstance(value, pd.DataFrame | pd.Series):
        value = [value.index, value.to_numpy()]
    if isinstance(value, np.ndarray | pd.Index | Number | np.generic):
        array = np.asarray(value)
        if array.dtype.kind not in "biufc":
            yield from _pieces(array.ravel().tolist(), depth)
            return
        # Single precision, since saving a net changes its last digits.
        kind = {"c": "<c8", "f": "<f4"}.get(array.dtype.kind, "<f4" if not array.ndim else "<i8")
        with np.errstate(over="ignore"):
            yield (
                f"{array.shape}".encode()
                + (np.nan_to_num(array.astype(kind), nan=-7e30) + 0).tobytes()
            )
    elif isinstance(value, str | bytes | None):
        yield repr(value).encode()
    elif isinstance(value, dict):
        yield from _pieces(sorted(value.items(), key=lambda item: str(item[0])), depth)
    elif isinstance(value, set | frozenset):
        yield from _pieces(sorted(value, key=str), depth)
    elif isinstance(value, list | tuple | range):
        yield f"[{len(value)}".encode()
        for member in value if depth < _DEEPEST else ():
            yield from _pieces(member, depth + 1)
    else:
        yield from _pieces(_parts_of(value), depth + 1)


def _parts_of(value: Any) -> Any:
    """Take a hook apart into its code and the values that it reads; name any other object."""
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, MethodType):
        code = getattr(value.__func__, "__code__", None)
        state = getattr(value.__self__, "__dict__", {})
        return [value.__func__, _only_read(state, code) if code else None]
    if isinstance(value, FunctionType):
        cells = dict(zip(value.__code__.co_freevars, value.__closure__ or (), strict=True))
        known = value.__globals__ | {name: cell.cell_contents for name, cell in cells.items()}
        own = {
            name: used
            for name, used in _only_read(known, value.__code__).items()
            if not isinstance(used, FunctionType) or used.__module__ == value.__module__
        }
        own = {name: used for name, used in own.items() if used is not value}
        return [value.__code__, value.__defaults__, value.__kwdefaults__, own]
    if callable(value) and isinstance(value.__call__, MethodType) and not isinstance(value, type):
        return value.__call__
    return getattr(value, "__name__", type(value).__name__)


def _only_read(known: dict[str, Any], code: CodeType) -> dict[str, Any]:
    """Pick the values that some code names, but for those that it may change, such as a log."""
    steps = list(_instructions(code))
    names = {step.argval for step in steps if isinstance(step.argval, str)}
    written = {step.argval for step in steps if step.opname.startswith("STORE_")}
    mutates = names & _MUTATING_METHODS or any(step.opname == "STORE_SUBSCR" for step in steps)
    return {
        name: value
        for name, value in known.items()
        if name in names - written
        and not (mutates and isinstance(value, list | dict | set))
        and not (isinstance(value, dict) and "bus" in value)  # a net, which gains results
    }


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)
