"""Reading an EV fleet."""

import pandas as pd

from ..._errors import InputError, warn
from .cells import is_missing, words
from .file_table import FilePath, Table, read_table
from .numbers import read_numbers
from .stay_times import checked_horizon, read_stays
from .units import split_unit
from .zones import Zone, checked_zone

_AMOUNTS = ("arrival_e_mwh", "departure_e_mwh", "min_e_mwh", "max_e_mwh", "max_p_mw")
_NAMES = ("name", "vehicle name", "vehicle", "vehicle id", "ev", "ev id", "car", "id")
_SYNONYMS = {
    "arrival": ("arrival", "arrive", "arrives", "arr", "ankunft"),
    "departure": ("departure", "depart", "departs", "dep", "abfahrt"),
    "min": ("min", "minimum"),
    "max": ("max", "maximum", "capacity", "power"),
}
_MEANINGS = {word: meaning for meaning, synonyms in _SYNONYMS.items() for word in synonyms}
_ENERGY_WORDS = {"e", "energy", "soc"}
_FEEDING_WORDS = {"discharge", "discharging", "bidirectional", "export", "feed"}
_TECHNICAL_WORDS = {
    *_ENERGY_WORDS,
    *_SYNONYMS["min"],
    *_SYNONYMS["max"],
    "efficiency",
    "bus",
    "count",
}


def read_fleet(
    path: FilePath,
    steps: int | pd.DatetimeIndex = 24,
    step_hours: float = 1.0,
    *,
    timezone: Zone | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read a CSV or Excel table with a row for each stay of a vehicle at a charger.

    Arrivals round up to a step boundary and departures down. A departure before the arrival
    wraps round the horizon's end.

    Args:
        path: The file. Stays are given in steps, clock times or date-times; energy and power have
            their unit in the header, as in "arrival_e_kwh" or "max_p [kW]".
        steps: The horizon: a count of steps from midnight, or the starts of its steps.
        step_hours: The length of a step in hours, where `steps` does not tell.
        timezone: The zone of the file's times, if it states none and it is not the horizon's.
        dayfirst, decimal, encoding, sheet: As for `read_prices`.

    Returns:
        The `fleet` of `create_ev_aggregator`: `arrival_step` and `departure_step`, then
        `arrival_e_mwh`, `departure_e_mwh`, `min_e_mwh`, `max_e_mwh` in MWh and `max_p_mw` in MW,
        and `min_p_mw` and `name` if the file has them.

    Raises:
        InputError: The file cannot be read or is ambiguous, a column or value is missing, or a
            stay is outside the horizon or holds no whole step.
    """
    horizon, zone = checked_horizon(steps, step_hours), checked_zone(timezone)
    table = read_table(path, decimal, encoding, sheet)
    columns = _find_columns(table)
    fleet = read_stays(table, columns, horizon, zone, dayfirst)
    for amount in _AMOUNTS:
        _, _, exponent = split_unit(table.headers[columns[amount]])
        fleet[amount] = read_numbers(table, columns[amount], exponent)
    _read_optional_columns(table, columns, fleet)
    if name := next((name for name in _NAMES if name in columns), None):
        fleet["name"] = table.cells[columns[name]].str.normalize("NFC").str.replace("\xa0", " ")
    return fleet.reset_index(drop=True)


def _read_optional_columns(table: Table, columns: dict[str, int], fleet: pd.DataFrame) -> None:
    """Add `min_p_mw` if the file has it, and name the other columns that seem meant to count."""
    for column, header in table.headers.items():
        label, unit, exponent = split_unit(header)
        named, cells = set(words(label)), table.cells[column]
        if column in columns.values() or cells.map(is_missing).all():
            continue
        lead = f"{table.source}: column {table.label(column)} is not read"
        if unit == "w" and named & set(_SYNONYMS["min"]) and "min_p_mw" not in fleet:
            try:
                fleet["min_p_mw"] = _least_power(table, column, exponent)
            except InputError as error:
                warn(f"{lead}, so every vehicle may feed back. {error}")
        elif named & _FEEDING_WORDS or "v2g" in label:
            warn(f"{lead}. Give what a vehicle may feed back as min_p_kw: 0 or a negative number.")
        elif unit or named & _TECHNICAL_WORDS:
            warn(f"{lead}. A stay has only its times, four energies, max_p_kw and min_p_kw.")


def _least_power(table: Table, column: int, exponent: int) -> pd.Series:
    """An empty cell leaves the default. A stay may always rest, so a positive limit is 0."""
    given = table.only(table.cells.index[~table.cells[column].map(is_missing)])
    powers = read_numbers(given, column, exponent)
    if (powers > 0).any():
        warn(
            f"{table.source}, row {(powers > 0).idxmax()}: a positive {table.label(column)} is "
            "taken as 0, so the vehicle does not feed back. Give a negative number if it may."
        )
    return powers.clip(upper=0)


def _find_columns(table: Table) -> dict[str, int]:
    columns: dict[str, int] = {}
    for column, header in table.headers.items():
        role = _role(header)
        if role in columns:
            cause = f"{table.label(columns[role])} and {table.label(column)} both give {role}"
            raise table.error(table.header_row, cause, "Keep one")
        if role:
            columns[role] = column
    for end in "arrival", "departure":
        if end not in columns and f"{end}_date" in columns:
            columns[end] = columns.pop(f"{end}_date")
    if missing := [role for role in ("arrival", "departure", *_AMOUNTS) if role not in columns]:
        found = ", ".join(map(table.label, table.headers)) if table.header_row else "no header"
        cause = f"no column gives {', '.join(missing)} (found {found})"
        remedy = "Add each, with the unit of energy or power in its header, like 'max_p [kW]'"
        raise table.error(table.header_row, cause, remedy)
    return columns


def _role(header: str) -> str | None:
    """What a column gives: one of the fleet's columns, a part of a stay's times, or a name."""
    label, unit, _ = split_unit(header)
    named = words(label)
    meanings = {_MEANINGS[word] for word in named if word in _MEANINGS}
    if " ".join(named) in (*_NAMES, "date") and not unit:
        return " ".join(named)
    if len(meanings) != 1:
        return None
    meaning = meanings.pop()
    if unit == "wh":
        return f"{meaning}_e_mwh"
    if unit == "w":
        return "max_p_mw" if meaning == "max" else None
    if unit or meaning in ("min", "max") or _ENERGY_WORDS & set(named):
        return None
    return f"{meaning}_date" if "date" in named and "time" not in named else meaning
