"""Time series as flat rows of up to 96 values.

A row a value would outgrow Excel's rows, and a column a series SQLite's columns.
"""

import numpy as np
import pandas as pd

from ..._types import Array

_WIDTH = 96
_INFINITY = 1e300  # to_json writes inf as NaN


def pack(keys: pd.DataFrame, values: Array) -> pd.DataFrame:
    """Turn steps x series `values`, with a row of `keys` for each series, into rows."""
    steps, count = values.shape
    width = min(steps, _WIDTH)
    starts = np.arange(0, steps, width)
    padded = np.full((count, len(starts) * width), np.nan)
    np.clip(values.T, -_INFINITY, _INFINITY, out=padded[:, :steps])
    rows = pd.DataFrame(padded.reshape(-1, width), columns=_value_columns(width))
    labels = {name: np.repeat(keys[name].to_numpy(), len(starts)) for name in keys}
    labels |= {"steps": np.full(len(rows), steps), "first_step": np.tile(starts, count)}
    for position, (name, column) in enumerate(labels.items()):
        rows.insert(position, name, column)
    return rows


def unpack(rows: pd.DataFrame, key: str) -> pd.DataFrame:
    """Turn the rows of equally long series back into steps x series, headed by `key`."""
    steps = int(rows["steps"].iloc[0])
    width = min(steps, _WIDTH)
    series, names = pd.factorize(rows[key])
    blocks = np.full((len(names), -(-steps // width), width), np.nan)
    blocks[series, rows["first_step"].to_numpy(int) // width] = _restore(rows, range(width))
    return pd.DataFrame(blocks.reshape(len(names), -1)[:, :steps].T, columns=names)


def unpack_step(rows: pd.DataFrame, keys: list[str], step: int) -> pd.DataFrame:
    """Return each series' keys and its `value` at one step."""
    offset = step % _WIDTH
    chosen = rows["first_step"].to_numpy() == step - offset
    return rows.loc[chosen, keys].assign(value=_restore(rows, range(offset, offset + 1))[chosen, 0])


def row_numbers(rows: pd.DataFrame, keys: list[str], wanted: pd.MultiIndex, steps: int) -> Array:
    """Return the positions of some series' rows, series x blocks."""
    positions = []
    for first in range(0, steps, _WIDTH):
        block = np.flatnonzero(rows["first_step"].to_numpy() == first)
        labels = pd.MultiIndex.from_frame(rows[keys].iloc[block])
        is_first = ~labels.duplicated()  # merged nets may each bring the same series
        positions.append(block[is_first][labels[is_first].get_indexer(wanted)])
    return np.column_stack(positions)


def unpack_cells(rows: pd.DataFrame, positions: Array, step: int) -> Array:
    """Return one step of the series whose blocks are on the last axis of `positions`."""
    return rows[f"v{step % _WIDTH}"].to_numpy(float)[positions[..., step // _WIDTH]]


def _value_columns(width: int) -> list[str]:
    return [f"v{offset}" for offset in range(width)]


def _restore(rows: pd.DataFrame, offsets: range) -> Array:
    values = rows[_value_columns(offsets.stop)[offsets.start :]].to_numpy(float)
    return np.where(np.abs(values) > _INFINITY / 2, np.copysign(np.inf, values), values)
