"""Telling from a fleet file's headers which column gives what."""

import re
from collections import defaultdict

from ..._errors import Advice, InputError
from .cells import fold, is_missing, words
from .column_names import spelling
from .dates import time_kind
from .file_table import Table
from .time_columns import has_plain_dates
from .units import split_unit

ENERGIES = ("arrival_e_mwh", "departure_e_mwh", "min_e_mwh", "max_e_mwh")
POWER, METERED = "max_p_mw", "energy_mwh"
NAMES = ("name", "vehicle name", "vehicle", "vehicle id", "ev", "ev id", "car", "id")
LOG_NAMES = ("session id", "session", "transaction id", "station id", "station name", "user id")
ENERGY_WORDS = {"e", "energy", "soc"}
SYNONYMS = {
    "arrival": ("arrival", "arrive", "arrives", "arr", "ankunft"),
    "departure": ("departure", "depart", "departs", "dep", "abfahrt"),
    "min": ("min", "minimum"),
    "max": ("max", "maximum", "capacity", "power"),
}
_MEANINGS = {word: meaning for meaning, synonyms in SYNONYMS.items() for word in synonyms}
# What logs call the two ends. The cable's times go before any other start or end.
_IN_LOGS = (
    {
        "arrival": r"plug(ged)? ?in|connect(ed|ion)?",
        "departure": r"plug(ged)? ?out|unplug(ged)?|disconnect(ed|ion)?",
    },
    {
        "arrival": r"start(ed|zeit|time|date)?|beginn?|created|from|von|anfang|début|inicio",
        "departure": r"end(e|ed|zeit|time|date)?|stop(ped|time)?|finish(ed)?|to|bis|fin",
    },
)
_NO_TIME = {"zone", "timezone", "meter", "id", "reason", "duration", "month", "category", "day"}
_NOT_AS_IT_WAS = {"estimated", "requested", "planned", "expected", "done", "needed"}
_DELIVERED = {"delivered", "charged", "total", "consumed"}
_ENERGY = {"energy", "energie", "énergie", "energia", "energía"}
_RATING = {"charger", "rated", "ladeleistung", "leistung", "puissance"}
_NOT_METERED = {"per", "price", "cost", "fee", "battery", "meter", "start", "end", "stop", "soc"}
_FILLERS = {"time", "date", "datetime", "at", "utc", "local", "session", "transaction"}
_UNIT_INSIDE = re.compile(r"(?<![a-z/])([kmg]?wh|[kmg]w)(?![a-z])")
_SAMPLE = 20

_Rank = tuple[int, ...]  # of several columns for one role, the least wins


def find_columns(
    table: Table, has_charger_power: bool, named: dict[str, int] | None = None
) -> dict[str, int]:
    """Return each role's column. Only a log of sessions has the role METERED.

    `named` has the roles that the user has given to columns.
    """
    found: dict[str, list[tuple[_Rank, int]]] = defaultdict(list)
    named = named or {}
    for column in table.headers:
        if column not in named.values() and (claim := _role(table, column)):
            found[claim[0]].append((claim[1], column))
    for end in "arrival", "departure":
        # Beside a date with its time, numbers such as the day of the start are only parts of it.
        dates = [table.cells[c].head(_SAMPLE) for _, c in found.get(f"{end}_date", [])]
        if not all(map(has_plain_dates, dates)):
            claims = found.pop(end, [])
            if times := [c for c in claims if any(map(time_kind, table.cells[c[1]].head(_SAMPLE)))]:
                found[end] = times
    found.update({role: [((), column)] for role, column in named.items()})
    is_log = METERED in named or (METERED in found and not set(ENERGIES[:2]) & set(found))
    for role in ENERGIES if is_log else (METERED, *LOG_NAMES):
        found.pop(role, None)
    columns = {}
    for role, ranked in found.items():
        (rank, best), *others = sorted(ranked)
        if others and others[0][0] == rank:
            cause = f"{table.label(best)} and {table.label(others[0][1])} both give {role}"
            remedy = "Keep one"
            if role == METERED:
                remedy += Advice(f", or pick one as in {{column={spelling(table, best)}}}")
            elif role in ("arrival", "departure"):
                remedy += _name_times(table)
            raise table.error(table.header_row, cause, remedy)
        columns[role] = best
    for end in "arrival", "departure":
        if end not in columns and f"{end}_date" in columns:
            columns[end] = columns.pop(f"{end}_date")
    if missing := [end for end in ("arrival", "departure") if end not in columns]:
        remedy = "Give two columns of times, headed 'start' and 'end'" + _name_times(table)
        raise _lacking(table, missing, remedy)
    if is_log:
        return columns | _date_of_log(table, columns)
    if missing := [role for role in ENERGIES if role not in columns]:
        missing += [POWER] * (POWER not in columns and not has_charger_power)
        remedy = "Add each, with the unit of energy or power in its header, like 'max_p [kW]'"
        if set(missing) >= set(ENERGIES):
            remedy = "A log needs only one energy, headed like 'energy [kWh]', with its unit, "
            remedy += Advice("or named with {column=} and {unit=}. ")
            remedy += "Otherwise add each, with the unit of energy or power in its header"
        raise _lacking(table, missing, remedy)
    return columns


def _name_times(table: Table) -> str:
    times = [spelling(table, c) for c in table.headers if time_kind(table.cells[c].iloc[0])]
    example = f"[{', '.join(times)}]" if len(times) == 2 else ""
    return Advice(f", or name the arrival's and the departure's with {{time_column={example}}}")


def _lacking(table: Table, roles: list[str], remedy: str) -> InputError:
    listed = table.listed(table.headers, 20) if table.header_row else "no header"
    cause = f"no column gives {', '.join(roles)} (found {listed})"
    return table.error(table.header_row, cause, remedy)


def _date_of_log(table: Table, columns: dict[str, int]) -> dict[str, int]:
    """Times of day belong to the dates beside them, whatever those are called."""

    def has_dates(column: int) -> bool:
        return "date" in map(time_kind, table.cells[column].head(_SAMPLE))

    if {"date", "arrival_date"} & set(columns) or has_dates(columns["arrival"]):
        return {}
    dates = [
        candidate
        for candidate in table.headers
        if candidate not in columns.values() and has_dates(candidate)
    ]
    if len(dates) > 1:
        cause = f"{table.label(dates[0])} and {table.label(dates[1])} both hold dates"
        raise table.error(table.header_row, cause, "Head them 'start date' and 'end date'")
    return {"date": dates[0]} if dates else {}


def is_estimate(header: str) -> bool:
    return bool(_NOT_AS_IT_WAS & set(words(spaced(header))))


def spaced(header: str) -> str:
    """'UTCStartTime' -> 'UTC Start Time', and 'kWhDelivered' -> 'kwh Delivered'."""
    header = re.sub(r"[kKMG]Wh?(?![a-z])", lambda unit: f" {unit[0].lower()} ", header)
    return re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", header).strip()


def label_and_unit(header: str) -> tuple[str, str, int]:
    """As split_unit, but the unit may stand anywhere, as in 'kWhDelivered'."""
    if (at_end := split_unit(header))[1]:
        return split_unit(spaced(header))[0], *at_end[1:]
    text = fold(spaced(header))
    if not (unit := _UNIT_INSIDE.search(text)):
        return text, "", 0
    return text[: unit.start()] + text[unit.end() :], *split_unit(unit[0])[1:]


def _role(table: Table, column: int) -> tuple[str, _Rank] | None:
    label, unit, _ = label_and_unit(table.headers[column])
    named = words(label)
    if " ".join(named) in (*NAMES, *LOG_NAMES, "date") and not unit:
        return " ".join(named), ()
    meanings = {_MEANINGS[word] for word in named if word in _MEANINGS}
    is_guess = bool(_NOT_AS_IT_WAS & set(named))
    if unit == "wh" and not meanings and not _NOT_METERED & set(named) and "zähler" not in label:
        return METERED, (is_guess, not _DELIVERED & set(named), not _ENERGY & set(named))
    if unit == "wh":
        return (f"{meanings.pop()}_e_mwh", (is_guess,)) if len(meanings) == 1 else None
    if unit == "w" and not {"avg", "average", "mean"} & set(named):
        is_rating = meanings == {"max"} or (not meanings and _RATING & set(named))
        return (POWER, (not meanings,)) if is_rating else None
    if unit or len(meanings) > 1 or meanings & {"min", "max"} or ENERGY_WORDS & set(named):
        return None
    return _time_role(table, column, named, meanings)


def _time_role(
    table: Table, column: int, named: list[str], meanings: set[str]
) -> tuple[str, _Rank] | None:
    ends, tier = meanings, 0
    while not ends and tier < len(_IN_LOGS) and not _NO_TIME & set(named):
        spellings, tier = _IN_LOGS[tier].items(), tier + 1
        ends = {
            end for end, pattern in spellings if re.search(rf"\b({pattern})\b", " ".join(named))
        }
    cells = [cell for cell in table.cells[column].head(_SAMPLE) if not is_missing(cell)]
    if len(ends) != 1 or (tier and not any(re.search(r"\d", cell) for cell in cells)):
        return None
    is_date = any(word.endswith("date") for word in named) and "time" not in named
    rank = (
        bool(_NOT_AS_IT_WAS & set(named)),
        tier > 0,
        tier > 0 and not any(map(time_kind, cells)),
        tier,
        len(set(named) - _FILLERS) if tier or len(named) == 1 else 2,
    )
    return f"{ends.pop()}_date" if is_date else ends.pop(), rank
