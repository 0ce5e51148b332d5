"""Reading an EV fleet, from a table of stays or a log of charging sessions."""

import datetime as dt
from dataclasses import replace
from numbers import Real

import pandas as pd

from ..._errors import Advice, InputError, warn
from ..market.fleets import SHARES
from ..series.horizon import READ_FOR
from ..tables.findings import listing
from .account import note_file, note_values
from .cells import is_missing, words
from .column_names import Column, Columns, one_column_each
from .file_size import MAX_FILE_MB, within_memory
from .file_table import Source, Table, find_table, read_sheet
from .fleet_columns import (
    ENERGIES,
    ENERGY_WORDS,
    LOG_NAMES,
    METERED,
    NAMES,
    POWER,
    SYNONYMS,
    find_columns,
    is_estimate,
    label_and_unit,
)
from .numbers import read_numbers
from .quantities import unit_error
from .session_times import read_sessions
from .stay_times import Horizon, checked_horizon, is_in_steps, read_stays
from .units import split_unit, unit_name
from .zones import Zone, checked_zone

_LARGEST_CHARGER_MW = 3.0  # more is likely meant as kW
_FEEDING_WORDS = {"discharge", "discharging", "bidirectional", "export", "feed"}
_SETTING_WORDS = {"bus", "phases", "count", "service", "unmet", "efficiency", "max"}
_TECHNICAL_WORDS = {*ENERGY_WORDS, *SYNONYMS["min"], *SYNONYMS["max"], "efficiency", "bus", "count"}


@within_memory
def read_fleet(
    path: Source,
    steps: int | pd.DatetimeIndex = 24,
    step_hours: float = 1.0,
    *,
    column: Column | None = None,
    time_column: Columns | None = None,
    unit: str | None = None,
    charger_mw: float | None = None,
    timezone: Zone | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    max_file_mb: float = MAX_FILE_MB,
) -> pd.DataFrame:
    """Read an EV fleet from a CSV or Excel table with one row for each stay at a charger.

    Arrivals are rounded up to a step boundary, and departures down. A departure before the arrival
    wraps round the end of the horizon.

    A file with one metered energy in place of the four battery energies is a log of charging
    sessions. Only the sessions that begin in the horizon are read, and they keep the parts of steps
    that the rounding would cut off.

    Args:
        path: A CSV or .xlsx file. Arrivals and departures are steps, clock times or date-times.
            Energy and power need their unit in the header, as in "arrival_e_kwh" or "max_p [kW]".
            A DataFrame is read like a file.
        steps: The horizon, as a number of steps from midnight or as the start time of each step.
        step_hours: The length of a step in hours, if `steps` does not give it.
        column: The column of a log's energy, by the start of its header, words in it, or its
            position from 1. By default it is found by its header.
        time_column: The columns of the arrival and the departure, such as `[2, 5]`, each named like
            `column`. By default they are found by their headers.
        unit: The unit of `column`, such as "kWh". By default the one in its header.
        charger_mw: The charging power in MW of the rows that give none. Without it, every row needs
            its own.
        timezone: The time zone of the file's times, if it states none. By default the horizon's.
        dayfirst: Whether 01/02/2025 is 1 February. By default the file's other dates decide.
        decimal: The decimal mark, "." or ",". By default it is detected.
        encoding: The code page of a text file that is neither Unicode nor Windows-1252.
        sheet: The sheet's name, or its position from 0. By default the only sheet with data.
        max_file_mb: The largest file to read, in MB. A workbook counts with its unpacked size.

    Returns:
        The `fleet` for `create_ev_aggregator`. Its columns are `arrival_step`, `departure_step`,
        `arrival_e_mwh`, `departure_e_mwh`, `min_e_mwh`, `max_e_mwh` and `max_p_mw`, with `min_p_mw`
        and `name` if the file has them. Sessions have `energy_mwh` in place of the four energies.
        Their `early_share` and `late_share` are the connected shares of the step before
        `arrival_step` and of the step `departure_step`.

    Raises:
        InputError: The file cannot be read or is ambiguous, a column or value is missing, or a stay
            is outside the horizon or holds no whole step.

    Example:
        >>> fleet = read_fleet("log.csv", prices.index, charger_mw=0.011)  # doctest: +SKIP
    """
    horizon, zone = checked_horizon(steps, step_hours), checked_zone(timezone)
    table = find_table(
        read_sheet(path, decimal, encoding, sheet, max_file_mb, in_blocks=True), of_stays=True
    )
    table, named = _with_named_columns(table, column, time_column, unit)
    fleet = fleet_in(table, horizon, charger_mw, zone, dayfirst, named).reset_index(drop=True)
    if not is_in_steps(table, find_columns(table, charger_mw is not None, named)):
        fleet.attrs[READ_FOR] = horizon.as_steps().timing
    return fleet


def _with_named_columns(
    table: Table, column: Column | None, time_column: Columns | None, unit: str | None
) -> tuple[Table, dict[str, int]]:
    """The table with `unit` in the energy's header, and the roles that the user has given."""
    times = one_column_each(table, time_column, "time_column")
    if len(times) not in (0, 2):
        remedy = Advice("Name the arrival's and the departure's, as in {time_column=[2, 3]}")
        raise table.error(None, "a fleet has two columns of times", remedy)
    named = dict(zip(("arrival", "departure"), times, strict=False))
    if column is None:
        if unit is not None:
            raise table.error(None, "a unit needs its column", Advice("Give {column=} too"))
        return table, named
    named[METERED] = energy = one_column_each(table, column, "column")[0]
    header = table.headers[energy] + ("" if unit is None else f" [{unit}]")
    if unit is not None and split_unit(str(unit))[:2] != ("", "wh"):
        raise unit_error(table, unit, "energy", "kWh")
    if label_and_unit(header)[1] != "wh":
        cause = f"column {table.label(energy)} has no unit of energy"
        raise table.error(table.header_row, cause, Advice("Give one like {unit='kWh'}"))
    return replace(table, headers=table.headers | {energy: header}), named


def fleet_in(
    table: Table,
    horizon: Horizon,
    charger_mw: float | None,
    zone: dt.tzinfo | None,
    dayfirst: bool | None,
    named: dict[str, int] | None = None,
) -> pd.DataFrame:
    """Return a table's fleet, with the file's row numbers as its index."""
    columns = find_columns(table, charger_mw is not None, named)
    if METERED in columns:
        fleet = read_sessions(table, columns, horizon, zone, dayfirst)
        table = table.only(fleet.index)
        fleet[METERED] = _amounts(table, columns[METERED]) * fleet.pop("inside")
        fleet = _without_false_starts(table, columns, fleet)
        table = table.only(fleet.index)
        _warn_of_log_columns(table, columns)
    else:
        fleet = read_stays(table, columns, horizon, zone, dayfirst)
        for energy in ENERGIES:
            fleet[energy] = _amounts(table, columns[energy])
    fleet[POWER] = _powers(table, columns.get(POWER), charger_mw)
    if METERED not in columns:
        _read_optional_columns(table, columns, fleet)
    if name := next((name for name in (*NAMES, *LOG_NAMES) if name in columns), None):
        fleet["name"] = (
            table.cells[columns[name]].astype(object).str.normalize("NFC").str.replace("\xa0", " ")
        )
    _note_fleet(table, columns, fleet, horizon)
    return fleet


def _note_fleet(
    table: Table, columns: dict[str, int], fleet: pd.DataFrame, horizon: Horizon
) -> None:
    if fleet.empty:
        return
    arrival, departure = (table.listed([columns[end]]) for end in ("arrival", "departure"))
    clock = horizon.as_steps().clock
    arriving, leaving = (
        " to ".join(dict.fromkeys(clock(int(step)) for step in (steps.min(), steps.max())))
        for steps in (fleet["arrival_step"], fleet["departure_step"])
    )
    note_file(
        table,
        f"times: arrivals in {arrival}; departures in {departure}",
        f"{'sessions' if METERED in columns else 'stays'}: {len(fleet)}; in whole steps, "
        f"arriving {arriving} and leaving {leaving}",
    )
    for role in (quantity for quantity in (METERED, *ENERGIES, POWER) if quantity in columns):
        _, base, exponent = label_and_unit(table.headers[columns[role]])
        written = f"in {unit_name((base, exponent))}"
        note_values(table, [columns[role]], written, fleet[role], unit_name((base, 0)))


def _amounts(table: Table, column: int) -> pd.Series:
    return read_numbers(table, column, label_and_unit(table.headers[column])[2])


def _powers(table: Table, column: int | None, charger_mw: float | None) -> pd.Series:
    """The file's own power counts, and `charger_mw` stands in where it has none."""
    if charger_mw is None and column is not None:
        return _amounts(table, column)
    if charger_mw is None:
        remedy = Advice("Add one with its unit, like 'max_p [kW]', or give {charger_mw=}")
        raise table.error(
            table.header_row, f"no column gives {POWER} (the charger's power)", remedy
        )
    if not (isinstance(charger_mw, Real) and 0 < charger_mw < float("inf")):
        raise InputError(Advice("{charger_mw}") + f" is {charger_mw!r}. Give a positive number.")
    if charger_mw > _LARGEST_CHARGER_MW:
        warn(Advice("{charger_mw}") + f" is in MW, so each charger has {charger_mw:g} MW.")
    powers = pd.Series(float(charger_mw), table.cells.index)
    if column is not None:
        given = table.only(powers.index[~table.cells[column].map(is_missing)])
        powers.loc[given.cells.index] = _amounts(given, column)
        if len(given.cells) == len(powers):
            lead = f"{table.source}: column {table.label(column)} gives every power, so "
            warn(lead + Advice("{charger_mw} has no effect."))
    return powers


def _without_false_starts(
    table: Table, columns: dict[str, int], sessions: pd.DataFrame
) -> pd.DataFrame:
    table.refuse(sessions[METERED] < 0, columns[METERED], "is negative", "Delete the row")
    is_instant = sessions["arrival_step"] == sessions["departure_step"]
    is_instant &= sessions[list(SHARES)].sum(axis=1) == 0
    cause, remedy = "leaves no time for the session's energy", "Correct it or delete the row"
    wrong = is_instant & ((sessions[METERED] > 0) | is_instant.all())
    table.refuse(wrong, columns["departure"], cause, remedy)
    if is_instant.any():
        rows = listing(sessions.index[is_instant])
        warn(f"{table.source}, row {rows}: left out, since the session has no time and no energy.")
    return sessions[~is_instant]


def _warn_of_log_columns(table: Table, columns: dict[str, int]) -> None:
    """A log has many columns that nobody expects to count, and a few that seem to."""
    if is_estimate(table.headers[columns[METERED]]):
        warn(
            f"{table.source}: column {table.label(columns[METERED])} is taken as the energy. If "
            "another has what was delivered, give that its unit, as in 'energy [kWh]'."
        )
    for column in (header for header in table.headers if header not in columns.values()):
        label, unit, _ = label_and_unit(table.headers[column])
        named, lead = set(words(label)), f"{table.source}: column {table.label(column)} is not read"
        if named & _FEEDING_WORDS or "v2g" in label or {"min", "p"} <= named:
            warn(
                f"{lead}, since a session never feeds back. To allow that, give the arrival, "
                "departure, minimum and maximum energy of each stay."
            )
        elif named & _SETTING_WORDS or (unit == "w" and not named & {"avg", "average", "mean"}):
            warn(
                f"{lead}. A session has only its times, its energy, and a power like 'max_p [kW]'."
            )
    if LOG_NAMES[0] in columns and (twice := table.cells.duplicated()).any():
        rows = listing(twice.index[twice])
        warn(f"{table.source}, row {rows}: repeats an earlier session, and counts again.")


def _read_optional_columns(table: Table, columns: dict[str, int], fleet: pd.DataFrame) -> None:
    """Add `min_p_mw` if the file has it, and name the other columns that seem meant to count."""
    for column, header in table.headers.items():
        label, unit, exponent = split_unit(header)
        named, cells = set(words(label)), table.cells[column]
        if column in columns.values() or cells.map(is_missing).all():
            continue
        lead = f"{table.source}: column {table.label(column)} is not read"
        if unit == "w" and named & set(SYNONYMS["min"]) and "min_p_mw" not in fleet:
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
