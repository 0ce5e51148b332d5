"""A digest of arrays and plain values that is the same in every process."""

import hashlib
from collections.abc import Iterator
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd


def digest_of(value: Any) -> str:
    digest = hashlib.blake2b(digest_size=8)
    for piece in _pieces(value):
        digest.update(piece)
    return digest.hexdigest()


def _pieces(value: Any) -> Iterator[bytes]:
    if isinstance(value, pd.DataFrame | pd.Series):
        value = [value.index, value.to_numpy()]
    if isinstance(value, np.ndarray | pd.Index | Number | np.generic):
        array = np.asarray(value)
        if array.dtype.kind not in "biufc":
            yield from _pieces(array.ravel().tolist())
            return
        # Single precision, since saving a net changes its last digits.
        kind = {"c": "<c8", "f": "<f4"}.get(array.dtype.kind, "<f4" if not array.ndim else "<i8")
        with np.errstate(over="ignore"):
            array = array.astype(kind)
        if not np.isfinite(array).all():
            array = np.nan_to_num(array, nan=-7e30)
        yield f"{array.shape}".encode() + (array + 0).tobytes()
    elif isinstance(value, str | bytes | None):
        yield repr(value).encode()
    elif isinstance(value, dict):
        yield from _pieces(sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, set | frozenset):
        yield from _pieces(sorted(value, key=str))
    elif isinstance(value, list | tuple | range):
        yield f"[{len(value)}".encode()
        for member in value:
            yield from _pieces(member)
    else:
        yield from _pieces(getattr(value, "__name__", type(value).__name__))
