"""A digest of arrays, plain values and functions that is the same in every process."""

import hashlib
from collections.abc import Iterator
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from .hook_parts import parts_of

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
        yield from _pieces(parts_of(value), depth + 1)
