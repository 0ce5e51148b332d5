"""The bidders of a workbook, from a sheet with a row for each block."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._inputs.files.bid_file import read_sides
from .._inputs.files.bid_times import steps_of
from .._inputs.files.zones import checked_zone
from .._inputs.market.bids import POWER, PRICE, STEP
from .._inputs.series.horizon import Horizon, read_horizon
from .._participants.bidder import create_bidder
from .._types import Array
from .entries import Entry
from .rows_to_net import Writer
from .series_sheets import Use

_OF_THE_BIDDER = ("site", "phases")


def uses_in(entries: list[Entry]) -> list[Use]:
    return [value for entry in entries for value in entry.values.values() if isinstance(value, Use)]


def add_bidders(
    writer: Writer, entries: list[Entry], series: Mapping[Use, Array], timezone: Any, dayfirst: Any
) -> None:
    """The rows with one bidder's name, bus and side are one bidder."""
    horizon, sheets = read_horizon(writer.net), defaultdict(list)
    for entry in entries:
        for name in (name for name in ("bus", POWER, PRICE) if name not in entry.values):
            if name != "bus" or len(writer.net.bus) > 1:
                raise entry.error(name, "is empty", "Give it in every row")
        sheets[entry.table.source].append(entry)
    bidders: dict[tuple[Any, ...], list[tuple[Entry, list[tuple[Any, ...]]]]] = defaultdict(list)
    for rows in sheets.values():
        table, places = rows[0].table.only(pd.Index([e.row for e in rows])), rows[0].places
        steps = steps_of(table, places, horizon, checked_zone(timezone), dayfirst)
        positions, has_sides = steps.groupby(level=0).indices, any("side" in e.values for e in rows)
        sides = read_sides(table, places["side"]) if has_sides else {}
        for entry in (entry for entry in rows if entry.row in positions):
            bus = (
                writer.find(entry, "bus", "bus")
                if "bus" in entry.values
                else writer.net.bus.index[0]
            )
            blocks = _blocks(entry, steps.to_numpy()[positions[entry.row]], horizon, series)
            key = entry.values.get("bidder"), bus, sides.get(entry.row, "buy")
            bidders[key].append((entry, blocks))
    for (name, bus, side), of_bidder in bidders.items():
        cells: dict[str, Any] = {}
        for entry, _ in of_bidder:
            writer.check_connection(entry)
            for column in (column for column in _OF_THE_BIDDER if column in entry.values):
                if cells.setdefault(column, entry.values[column]) != entry.values[column]:
                    raise entry.error(column, "differs from the bidder's other rows", "Give one")
        blocks = [block for _, part in of_bidder for block in part]
        bids = pd.DataFrame(blocks, columns=["row", "name", STEP, POWER, PRICE]).set_index("row")
        create_bidder(writer.net, bus, bids, side, name=name, **cells)


def _blocks(
    entry: Entry, steps: Array, horizon: Horizon, series: Mapping[Use, Array]
) -> list[tuple[Any, ...]]:
    """A block whose power or price names a series has a row for each step."""
    cells = [entry.values[name] for name in (POWER, PRICE)]
    if np.isnan(steps).any() and any(isinstance(cell, Use) for cell in cells):
        steps = np.arange(horizon.steps)
    power, price = (
        series[cell][steps.astype(int)] if isinstance(cell, Use) else np.full(len(steps), cell)
        for cell in cells
    )
    if (power < 0).any():
        raise entry.error(POWER, "is negative", "Give 0 or more, and the side sell to feed in")
    label = entry.row, entry.values.get("name")
    return [(*label, *block) for block in zip(steps, power, price, strict=True)]
