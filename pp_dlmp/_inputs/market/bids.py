"""Stepwise bids, a row for each block. A load or an sgen points to its bids by name."""

from typing import Any

import numpy as np
import pandas as pd

from ..._errors import warn
from ..._types import Array, Net
from ..tables.cells import (
    BID_TABLE,
    content_name,
    need_format,
    read_table,
    set_cells,
    texts,
    write_table,
)
from ..tables.findings import Findings, input_error
from ..tables.spelling import did_you_mean, is_label, likely_names

TABLE = POINTER = BID_TABLE
POWER, PRICE, STEP = "p_mw", "price_per_mwh", "step"
COLUMNS = ("bid", "name", STEP, POWER, PRICE)  # a step of NaN means all
ENERGY_HOURS = "energy_hours"  # in attrs, the hours by which each step's energy became a power
_KNOWN = (POWER, PRICE, STEP, "time", "until", "name", "bidder", "bus", "side")


def with_times_as_columns(bids: Any) -> Any:
    """An index of times, or one that is named step or time, says when the blocks hold."""
    if not isinstance(bids, pd.DataFrame) or {STEP, "time"} & set(bids.columns):
        return bids
    for level in map(bids.index.get_level_values, range(bids.index.nlevels)):
        if isinstance(level, pd.DatetimeIndex) or level.name in (STEP, "time"):
            column = STEP if level.name == STEP and level.dtype.kind != "M" else "time"
            return bids.reset_index(drop=True).assign(**{column: level})
    return bids


def as_blocks(bids: Any, steps: int) -> pd.DataFrame:
    """Return a user's bids as checked numbers, with each row's `bid` number and `name`."""
    remedy = f"Give a DataFrame with a row for each block, and the columns {POWER} and {PRICE}"
    if not isinstance(bids, pd.DataFrame) or not len(bids):
        raise input_error("bids", "", [], "has no rows", f"{remedy}; read_bids reads a file")
    findings = Findings()
    for column in (name for name in (POWER, PRICE) if name not in bids):
        other = f"{remedy}; read_bids converts other units"
        findings.add("bids", column, [], "the column is missing", other)
    for column in bids.columns[bids.columns.duplicated()]:
        findings.add("bids", str(column), [], "the column is given twice", "Keep one")
    findings.raise_any()
    cells = bids.reindex(columns=[STEP, POWER, PRICE])
    blocks = cells.astype(object).apply(pd.to_numeric, errors="coerce").astype(float)
    for column, wrong, problem, remedy in (
        (POWER, ~np.isfinite(blocks[POWER]), "is no finite number", "Give one"),
        (PRICE, ~np.isfinite(blocks[PRICE]), "is no finite number", "Give one"),
        (POWER, blocks[POWER] < 0, "is negative", 'Give 0 or more, and side="sell" to feed in'),
        (
            STEP,
            cells[STEP].notna() & ~blocks[STEP].isin(range(steps)),
            "is no step of the horizon",
            f"Give a whole number from 0 to {steps - 1}, or call set_horizon first",
        ),
    ):
        findings.flag("bids", column, bids.index, wrong.to_numpy(), problem, remedy)
    findings.raise_any()
    _warn_of_other_columns(bids)
    is_numbered = bids.index.dtype.kind in "iu"
    blocks["bid"] = bids.index if is_numbered else np.arange(len(bids))
    names = bids.get("name", [None] * len(bids) if is_numbered else bids.index.to_flat_index())
    blocks["name"] = ["" if pd.isna(name) else str(name) for name in names]
    return blocks[list(COLUMNS)].reset_index(drop=True)


def _warn_of_other_columns(bids: pd.DataFrame) -> None:
    for column in bids.columns.difference(list(_KNOWN), sort=False):
        if likely := likely_names(str(column), _KNOWN):
            warn(f"bids.{column}: the market reads no such column. {did_you_mean(likely)}.")
        elif bids[column].dtype.kind in "biufmM" and not is_label(str(column)):
            warn(f"bids.{column}: is not read. A block has {POWER}, {PRICE}, and {STEP} or time.")


def write_bids(net: Net, table: str, element: int, blocks: pd.DataFrame) -> None:
    name = content_name("bids", blocks.to_csv(index=False).encode())
    stored = read_table(net, TABLE)
    if stored is None or name not in set(stored["bids"]):
        rows = blocks.assign(bids=name, row=np.arange(len(blocks)))
        write_table(net, TABLE, rows if stored is None else pd.concat([stored, rows]))
    set_cells(net[table], [element], POINTER, name, object)
    need_format(net, 3)


def stored_bids(net: Net, table: str, index: pd.Index) -> tuple[pd.DataFrame, Array]:
    """Return the blocks of these rows, and the position of each block's owner among them."""
    stored = read_table(net, TABLE)
    if stored is None:
        stored = pd.DataFrame(columns=[*COLUMNS, "bids", "row"], dtype=float)
    unique = stored.drop_duplicates(["bids", "row"])  # merged nets may each bring the same bids
    by_name, none = unique.groupby("bids").indices, np.zeros(0, int)
    rows = [by_name.get(name, none) for name in texts(net[table], POINTER).loc[index]]
    blocks = unique.reindex(columns=list(COLUMNS)).iloc[np.concatenate([none, *rows])]
    return blocks.reset_index(drop=True), np.repeat(np.arange(len(rows)), list(map(len, rows)))


def cut_bids(net: Net, start: int, stop: int) -> None:
    """Keep the blocks of these steps. A bidder with none keeps an empty one, so it is not lost."""
    if (stored := read_table(net, TABLE)) is None:
        return
    step = stored[STEP].astype(float)
    kept = stored.assign(step=step - start)[~((step < start) | (step >= stop))]
    idle = stored[~stored["bids"].isin(kept["bids"])].drop_duplicates("bids")
    write_table(net, TABLE, pd.concat([kept, idle.assign(step=np.nan, p_mw=0.0)]))
