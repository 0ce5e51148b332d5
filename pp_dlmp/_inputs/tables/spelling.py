"""Guessing which column or keyword a name was meant to be."""

import inspect
import re
from collections.abc import Iterable
from difflib import SequenceMatcher
from functools import cache, lru_cache

import pandapower as pp
from pandapower.network_structure import get_structure_dict

_UNITS = re.compile(
    r"[kmg]?(w|wh|var|va)|[km]w2h|pu|perc(ent(age)?)?|pct|per|h|hrs?|hours?|hourly|minutes?|day|"
    r"daily|t|tons?|tonnes?|kg|euros?|eur|usd|gbp|chf|ct|cents?|ka|km"
)
# Words that add nothing to a name such as ramp_up_mw_per_h.
_FILLERS = {"rate", "limit", "factor", "value", "intensity", "of"}
_SYNONYMS = {
    "minimum": "min", "maximum": "max", "co2": "emission", "emissions": "emission", "final": "end",
    "eff": "efficiency", "eta": "efficiency", "capacity": "max e", "voll": "lost load",
    "uptime": "up", "downtime": "down", "startup": "", "time": "",
    "initial": "", "start": "", "roundtrip": "", "round": "", "trip": "",
    "maximal": "max", "minimal": "min", "cosphi": "cos phi", "rampup": "ramp up",
    "rampdown": "ramp down", "ramping": "ramp", "charging": "charge", "discharging": "discharge",
}  # fmt: skip
_SYMBOLS = {"power": "p", "active": "p", "energy": "e", "voltage": "vm", "v": "vm", "current": "i"}
_TOO_COMMON = {"min", "max", "p", "q", "e", "s", "bus", "kind", "type", "service", "in", "up"}
_LIKENESS = 0.86
_CREATORS = {
    "line": "line_from_parameters",
    "trafo": "transformer_from_parameters",
    "trafo3w": "transformer3w_from_parameters",
}


@cache
def pandapowers_columns(table: str) -> frozenset[str]:
    """Return the columns that pandapower itself knows in a table."""
    creator = getattr(pp, f"create_{_CREATORS.get(table, table)}", None)
    arguments = inspect.signature(creator).parameters if creator else {}
    return frozenset([*get_structure_dict().get(table, ()), *arguments])


def likely_names(name: str, known: Iterable[str], strictly: bool = False) -> list[str]:
    """Return the known names that differ only in unit, word order, a word or a typing slip.

    `strictly` allows no missing word, for names that a user's own column may well be part of.
    """
    likeness = {other: _likeness(name, other, strictly) for other in known if other != name}
    best = max(likeness.values(), default=0.0)
    return sorted(other for other in likeness if likeness[other] == best >= _LIKENESS)


def is_label(name: str) -> bool:
    """Say whether numbers under this name only tell things apart."""
    return bool(set(_words(name)) & {"id", "nr", "no", "year", "zone", "stay"})


def is_cost(name: str) -> bool:
    """Say whether this names a price of energy, such as marginal_cost or cost_per_mwh."""
    rest, is_rate = _meaning(name) - {"cost", "costs", "price", "bid"}, "per" in _words(name)
    is_of_energy = is_rate and _words(name)[-1] in ("mwh", "kwh")
    return rest != _meaning(name) and (rest == {"marginal"} or (is_of_energy and not rest))


def is_linear_wear(name: str) -> bool:
    """Say whether this names a cost of wear for each MWh, such as degradation_per_mwh."""
    words = _words(name)
    return bool({"degradation", "cycling", "throughput"} & set(words)) and words[-2:] in (
        ["per", "mwh"],
        ["per", "kwh"],
    )


def did_you_mean(likely: list[str]) -> str:
    return f"Use {' or '.join(likely)} if you meant that, in the unit of that name"


@lru_cache(maxsize=20_000)
def _likeness(name: str, other: str, strictly: bool) -> float:
    words, others = _words(name), _words(other)
    meaning, other_meaning = _meaning(name), _meaning(other)
    if meaning and meaning == other_meaning:
        return 1.0
    if meaning - _TOO_COMMON and meaning < other_meaning:
        return 0.0 if strictly else _LIKENESS
    if meaning - other_meaning == {"max"} and "ramp" in meaning & other_meaning:
        return _LIKENESS
    if len({"min", "max", "end"} & (meaning ^ other_meaning)) > 1:
        return 0.0
    if meaning > other_meaning:  # such as p_mw_measured, which is something else
        return 0.0
    spellings = [(words, others), (_without_units(words), _without_units(others))]
    texts = [("_".join(ours), "_".join(theirs)) for ours, theirs in spellings if ours]
    return max((SequenceMatcher(None, *pair).ratio() for pair in texts), default=0.0)


def _meaning(name: str) -> set[str]:
    words = _words(re.sub(r"(?i)power.?factor", "cos_phi", name))
    return {_SYMBOLS.get(word, word) for word in _without_units(words)} - _FILLERS


def _without_units(words: list[str]) -> list[str]:
    """Whatever follows 'per' is a unit too, as in ramp_up_mw_per_min."""
    after_per = {position + 1 for position, word in enumerate(words) if word == "per"}
    return [w for at, w in enumerate(words) if not (_UNITS.fullmatch(w) or at in after_per)]


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)
    spaced = re.sub(r"(?<![a-z])(vm|[pqes])(min|max)", r"\1 \2", spaced.lower())
    return " ".join(_SYNONYMS.get(word, word) for word in re.findall(r"[^\W_]+", spaced)).split()
