"""Writing a file whole or not at all, and a table as CSV with no text that runs as a formula."""

import os
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from .._errors import InputError

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_whole(path: str | os.PathLike[str], content: bytes, what: str) -> None:
    try:
        _replace(Path(path).expanduser().resolve(), content)
    except (OSError, TypeError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"Cannot write {what} to {path}: {reason}. Name a file in a writable folder."
        ) from error


def _replace(target: Path, content: bytes) -> None:
    if target.exists() and not target.is_file():
        raise ValueError("it is not a file")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(content)
        draft.replace(target)
    finally:
        with suppress(OSError):
            draft.unlink()


def flat(table: pd.DataFrame) -> pd.DataFrame:
    """Make the index a column if it has a name."""
    return table.reset_index(drop=not any(table.index.names), allow_duplicates=True)


def as_csv(table: pd.DataFrame) -> bytes:
    cells = flat(table).rename(columns=_as_text)
    for place, kind in enumerate(cells.dtypes):
        if pd.api.types.is_string_dtype(kind):
            cells.isetitem(place, cells.iloc[:, place].map(_as_text).to_numpy())
    text = cells.to_csv(index=False)
    # Without a byte-order mark, Excel garbles accents.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig", errors="replace")


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell
