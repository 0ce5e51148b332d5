"""Reading stepwise bids from a table with a row for each block."""

import datetime as dt
import re

import pandas as pd

from ..._errors import warn
from ..market.bids import ENERGY_HOURS, POWER, PRICE, STEP
from ..series.horizon import READ_FOR, Horizon
from .account import note_file, note_values
from .bid_times import steps_of, times_as_text
from .cells import fold, is_missing, words
from .file_size import MAX_FILE_MB, within_memory
from .file_table import Source, Table, find_table, read_sheet
from .fleet_columns import label_and_unit, spaced
from .numbers import read_numbers
from .stay_times import checked_horizon
from .time_columns import STEP_WORDS
from .units import price_exponent, price_unit_name, unit_name
from .zones import Zone, checked_zone, header_zone

_SIDES = dict.fromkeys(["buy", "purchase", "demand", "bid", "kauf", "kaufen", "achat"], "buy")
_SIDES |= dict.fromkeys(["sell", "sale", "supply", "ask", "offer", "verkauf", "verkaufen"], "sell")
_SIDES |= {"vente": "sell"}
# A header has the first role that one of its words names.
_ROLES = {
    "until": {"until", "end", "to", "ende", "bis"},
    STEP: STEP_WORDS,
    "time": {"time", "start", "from", "datetime", "timestamp", "mtu", "zeit", "uhrzeit", "von"},
    "date": {"date", "day", "datum"},
    "bus": {"bus", "node", "knoten"},
    "side": {"side", "direction", "richtung", "seite", "buy", "sell"},
    "bidder": {"bidder", "participant", "customer", "owner", "bieter", "teilnehmer", "kunde"},
    "name": {"name", "id", "bid", "block", "gebot"},
}
_MONEY = {"price", "preis", "prix", "cost", "eur", "usd", "gbp", "ct"}
_PER_ENERGY, _PER_POWER = (re.compile(rf"(/|\bper|\bpro) ?[kmg]w{h}\b") for h in ("h", ""))
_WHAT_COUNTS = "A block has a power and a price, each with its unit, and a step or a time."
_LABELS = ("name", "bidder", "bus", "side")


@within_memory
def read_bids(
    path: Source,
    steps: int | pd.DatetimeIndex = 24,
    step_hours: float = 1.0,
    *,
    timezone: Zone | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    max_file_mb: float = MAX_FILE_MB,
) -> pd.DataFrame:
    """Read stepwise bids from a CSV or Excel table with one row for each block.

    Args:
        path: A CSV or .xlsx file, or a DataFrame. The power and the price need their units in the
            header, as in "volume [kW]" and "price [ct/kWh]". A volume in kWh or MWh is for each
            step. A block holds at all steps, unless it has a `step` from 0, or a `time`. A range
            such as "08:00 - 12:00", or a column `until`, gives it several steps.
        steps: The start time of each step, which turns the times into steps. With a mere number of
            steps the blocks keep their times, and `create_bidder` fits them to the net's horizon.
        step_hours: The length of a step in hours, if `steps` does not give it.
        timezone: The time zone of the file's times, if it states none. By default the horizon's.
        dayfirst: Whether 01/02/2025 is 1 February. By default the file's other dates decide.
        decimal: The decimal mark, "." or ",". By default it is detected.
        encoding: The code page of a text file that is neither Unicode nor Windows-1252.
        sheet: The sheet's name, or its position from 0. By default the only sheet with data.
        max_file_mb: The largest file to read, in MB. A workbook counts with its unpacked size.

    Returns:
        The `bids` for `create_bidder`, with `p_mw` and `price_per_mwh`. They have `name`, `bidder`,
        `bus` and `side` if the file does, and `step`, or `time` and `until`. The index numbers the
        file's blocks from 0, so a block with several steps has several rows with one number.

    Raises:
        InputError: The file cannot be read or is ambiguous, a column or value is missing, or a time
            does not fit the horizon.
    """
    horizon, zone = checked_horizon(steps, step_hours).as_steps(), checked_zone(timezone)
    table = find_table(read_sheet(path, decimal, encoding, sheet, max_file_mb))
    bids = _bids_in(table, horizon, zone, dayfirst, not isinstance(steps, pd.Index))
    return bids.set_axis(table.cells.index.get_indexer(bids.index))


def read_sides(table: Table, column: int) -> pd.Series:
    sides = table.cells[column].astype(object).map(fold).map(_SIDES)
    table.refuse(sides.isna(), column, "is no side", "Give buy or sell")
    return sides


def _bids_in(
    table: Table, horizon: Horizon, zone: dt.tzinfo | None, dayfirst: bool | None, keeps_times: bool
) -> pd.DataFrame:
    columns = _find_columns(table)
    _, base, exponent = label_and_unit(table.headers[columns[POWER]])
    per_mwh = price_exponent(table.headers[columns[PRICE]].replace("_", " ")) or 0
    power = read_numbers(table, columns[POWER], exponent)
    remedy = "Give 0 or more, and a column 'side' with buy or sell"
    table.refuse(power < 0, columns[POWER], "is negative", remedy)
    bids = pd.DataFrame({POWER: power / (horizon.step_hours if base == "wh" else 1)})
    bids[PRICE] = read_numbers(table, columns[PRICE], per_mwh)
    for role in (role for role in _LABELS if role in columns):
        cells = table.cells[columns[role]].astype(object).map(str)
        bids[role] = read_sides(table, columns[role]) if role == "side" else cells.mask(cells == "")
    if "bus" in bids and bids["bus"].astype(str).str.isdecimal().all():
        bids["bus"] = bids["bus"].astype(int)
    note_file(table, f"blocks: {len(bids)}")
    note_values(table, [columns[POWER]], f"in {unit_name((base, exponent))}", bids[POWER], "MW")
    note_values(table, [columns[PRICE]], price_unit_name(per_mwh), bids[PRICE], "per MWh")
    if base == "wh":
        bids.attrs[ENERGY_HOURS] = horizon.step_hours
    if {STEP, "time", "until", "date"}.isdisjoint(columns):
        return bids
    if "time" in columns:
        has_zone = zone or header_zone(table.headers[columns["time"]])  # which a text would lose
        if keeps_times and STEP not in columns and not has_zone:
            return bids.assign(**times_as_text(table, columns, dayfirst))
        bids.attrs[READ_FOR] = horizon.timing
    steps = steps_of(table, columns, horizon, zone, dayfirst)
    return bids.loc[steps.index].assign(step=steps.to_numpy(int if steps.notna().all() else float))


def _find_columns(table: Table) -> dict[str, int]:
    columns: dict[str, int] = {}
    for column, header in table.headers.items():
        if table.cells[column].map(is_missing).all() or not header or header.startswith("#"):
            continue
        if (role := _role(header)) is None:
            if {"hour", "stunde", "he"} & set(words(header)):
                remedy = "Write times like 08:00 under 'time', or number the steps from 0 in 'step'"
                cause = f"column {table.label(column)} may count from 0 or from 1"
                raise table.error(table.header_row, cause, remedy)
            warn(f"{table.source}: column {table.label(column)} is not read. {_WHAT_COUNTS}")
        elif columns.setdefault(role, column) != column and role != "name":
            cause = f"{table.label(columns[role])} and {table.label(column)} both give {role}"
            raise table.error(table.header_row, cause, "Keep one, with a row for each block")
    for role, example in (POWER, "volume [kW]"), (PRICE, "price [EUR/MWh]"):
        if role not in columns:
            found = table.listed(table.headers) if table.header_row else "no header"
            remedy = f"Head one with its unit, like {example!r}"
            raise table.error(table.header_row, f"no column gives {role} (found {found})", remedy)
    if "time" not in columns and "date" in columns:
        columns["time"] = columns.pop("date")
    return columns


def _role(header: str) -> str | None:
    named, text = set(words(spaced(header))), fold(header.replace("_", " "))
    if price_exponent(text) is not None and (named & _MONEY or _PER_ENERGY.search(text)):
        return PRICE
    if _PER_POWER.search(text):
        return None
    if label_and_unit(header)[1] in ("w", "wh"):
        return POWER
    return next((role for role, keywords in _ROLES.items() if named & keywords), None)
