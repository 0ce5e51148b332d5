"""Energy a step, as meters record it, becomes power when it is given to a column of power.

A frame from `read_profiles` remembers in its `attrs` which columns are energy. pandas hands
`attrs` on through arithmetic too, so the values as they were read are kept with them: numbers
that the user has converted already must not be converted again.
"""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import warn
from ..._types import Array
from ..tables.findings import listing
from .horizon import HOUR

_KEY = "energy_per_step"
_POWER = re.compile(r"(?<!_per)_(mw|mvar|mva)$")


class _AsRead(str):
    """A str, since pandas saves `attrs` as JSON in some formats. Copies of a frame share it."""

    frame: pd.DataFrame
    energy: set[Hashable]

    def __deepcopy__(self, _: object) -> _AsRead:
        return self


def remember_energy(profiles: pd.DataFrame, energy: list[Hashable]) -> None:
    if energy:
        note = _AsRead("MWh")  # concat keeps `attrs` only where they are equal.
        note.frame, note.energy = profiles.copy(), set(energy)
        profiles.attrs[_KEY] = note


def as_power(values: Any, table: str, column: str, step_hours: float) -> Any:
    """Return `values` for this column. `step_hours` serves where the file tells no step length."""
    if isinstance(values, dict):
        return {key: as_power(series, table, column, step_hours) for key, series in values.items()}
    note = getattr(values, "attrs", {}).get(_KEY)
    if not isinstance(note, _AsRead) or not _POWER.search(str(column)) or values.empty:
        return values
    frame = pd.DataFrame(values).copy(deep=False)
    frame.attrs = {}
    hours = _step_hours(note.frame, frame.index, step_hours)
    if (hours != 1).any() and all(dtype.kind == "f" for dtype in frame.dtypes):
        is_energy, changed = _sort_out(frame, note, hours)
        if changed:
            warn(
                f"{table}.{column}: column {listing(changed)} was read as MWh a step, and changed "
                "or joined since, so it is taken as MW. If it is still energy, divide it by the "
                "step's hours. Clear its .attrs to say that it is power."
            )
        frame = frame / np.where(is_energy, hours[:, None], 1.0)
    return frame.iloc[:, 0] if isinstance(values, pd.Series) else frame


def _step_hours(read: pd.DataFrame, rows: pd.Index, default: float) -> Array:
    """The length that each row had in the file, which may have turned to shorter steps."""
    shortest = read.attrs.get("step_hours", default)
    hours = np.full(len(read), shortest, float)
    if isinstance(read.index, pd.DatetimeIndex):
        hours[:-1] = (read.index[1:] - read.index[:-1]) / HOUR
    if len(rows) == len(read):
        return hours
    return pd.Series(hours, read.index).reindex(rows, fill_value=shortest).to_numpy()


def _sort_out(frame: pd.DataFrame, note: _AsRead, hours: Array) -> tuple[Array, list[Hashable]]:
    """Which columns are energy as it was read, and which were changed in an unknown way."""
    read = note.frame
    if not frame.index.equals(read.index) and frame.index.isin(read.index).all():
        same_rows = read.loc[frame.index]
    else:
        same_rows = read
    columns = {label: values.to_numpy() for label, values in same_rows.items()}
    by_content = {values.tobytes(): label for label, values in columns.items()}
    is_energy, changed = np.zeros(frame.shape[1], bool), []
    for position, (label, series) in enumerate(frame.items()):
        values = series.to_numpy()
        # The column may have been renamed, and some of its rows may have got other labels.
        origin = label if len(columns) > 1 else next(iter(columns))
        recorded = columns.get(origin, np.empty(0))
        if len(recorded) == len(values) and np.allclose(values * hours, recorded, 1e-9, 0):
            continue  # It is converted already.
        if origin in columns and _is_stretch_of(values, read[origin].to_numpy()):
            is_energy[position] = origin in note.energy
        elif values.tobytes() in by_content:
            is_energy[position] = by_content[values.tobytes()] in note.energy
        elif origin in note.energy or origin not in columns:
            changed.append(label)
    return is_energy, changed


def _is_stretch_of(part: Array, whole: Array) -> bool:
    starts = np.flatnonzero(whole[: max(len(whole) - len(part) + 1, 0)] == part[0])
    return any(np.array_equal(whole[start : start + len(part)], part) for start in starts)
