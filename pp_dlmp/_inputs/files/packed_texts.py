"""A column of short ASCII texts as bytes, in a quarter of the memory that Python's strings take."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray, ExtensionDtype
from pandas.api.indexers import check_array_indexer

from ..._types import Array

_AT_ONCE = 50_000


def decoded(raw: Array) -> list[str]:
    """The texts of an array that has either bytes or strings."""
    if raw.dtype == object or not len(raw):
        return raw.tolist()
    return b"\0".join(raw.tolist()).decode().split("\0")


def each_text(cells: pd.Series) -> Iterator[str]:
    """The quick way through a column, packed or not."""
    return iter(cells.array if isinstance(cells.array, PackedTexts) else cells.to_numpy())


def shared(texts: Iterable[str], count: int) -> Array:
    """An array in which texts that recur are one object."""
    known: dict[str, str] = {}

    def one(text: str) -> str:
        if len(known) > _AT_ONCE:
            known.clear()
        return known.setdefault(text, text)

    return np.fromiter(map(one, texts), object, count)


class _Dtype(ExtensionDtype):
    name, type = "packed text", str

    @classmethod
    def construct_array_type(cls) -> Any:
        return PackedTexts


class PackedTexts(ExtensionArray):
    """What pandas needs of a column. It does the rest on the strings from `__array__`."""

    dtype = _Dtype()

    def __init__(self, raw: Array) -> None:
        self._raw = raw

    @classmethod
    def _from_sequence(cls, scalars: Any, *, dtype: Any = None, copy: bool = False) -> PackedTexts:
        return cls(np.array(list(scalars), bytes))

    @classmethod
    def _from_factorized(cls, values: Any, original: Any) -> PackedTexts:
        return cls._from_sequence(values)

    @classmethod
    def _concat_same_type(cls, to_concat: Sequence[PackedTexts]) -> PackedTexts:
        return cls(np.concatenate([array._raw for array in to_concat]))

    @property
    def nbytes(self) -> int:
        return self._raw.nbytes

    def __len__(self) -> int:
        return len(self._raw)

    def __getitem__(self, key: Any) -> Any:
        found = self._raw[check_array_indexer(self, key)]
        return found.decode() if isinstance(found, bytes) else PackedTexts(found)

    def __iter__(self) -> Iterator[str]:
        tops = range(0, len(self), _AT_ONCE)
        return chain.from_iterable(decoded(self._raw[top : top + _AT_ONCE]) for top in tops)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return shared(self, len(self))

    def __eq__(self, other: Any) -> Any:
        if isinstance(other, PackedTexts):
            return self._raw == other._raw
        return self._raw == other.encode() if isinstance(other, str) else np.asarray(self) == other

    __hash__ = None  # type: ignore[assignment]

    def isna(self) -> Array:
        return np.zeros(len(self), bool)

    def isin(self, values: Any) -> Array:
        return np.fromiter(map(set(values).__contains__, self), bool, len(self))

    def map(self, mapper: Any, na_action: Any = None) -> Array:
        results = list(map(mapper if callable(mapper) else mapper.get, self))
        return np.array(results, object if results and isinstance(results[0], str) else None)

    def unique(self) -> PackedTexts:
        return self._from_sequence(dict.fromkeys(self))

    def take(self, indices: Any, *, allow_fill: bool = False, fill_value: Any = None) -> Any:
        return PackedTexts(self._raw[indices])

    def copy(self) -> PackedTexts:
        return self  # Nothing writes to it.
