"""Guessing which column or keyword a name was meant to be."""

import inspect
import re
from collections.abc import Iterable
from difflib import SequenceMatcher
from functools import cache, lru_cache

import pandapower as pp
from pandapower.network_structure import get_structure_dict

_UNITS = re.compile(r"[kmg]?(w|wh|var|va)|[km]w2h|pu|percent|pct|per|h|t|eur|day|ka|km")
_SYNONYMS = {
    "minimum": "min", "maximum": "max", "co2": "emission", "emissions": "emission", "final": "end",
    "eff": "efficiency", "eta": "efficiency", "capacity": "max e", "voll": "lost load",
    "uptime": "up", "downtime": "down", "startup": "", "time": "",
    "initial": "", "start": "", "roundtrip": "", "round": "", "trip": "",
}  # fmt: skip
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


def likely_names(name: str, known: Iterable[str]) -> list[str]:
    """Return the known names that differ only in unit, word order, a word or a typing slip."""
    likeness = {other: _likeness(name, other) for other in known if other != name}
    best = max(likeness.values(), default=0.0)
    return sorted(other for other in likeness if likeness[other] == best >= _LIKENESS)


def is_label(name: str) -> bool:
    """Say whether numbers under this name only tell things apart."""
    return bool(set(_words(name)) & {"id", "nr", "no", "year", "zone", "stay"})


def did_you_mean(likely: list[str]) -> str:
    return f"Use {' or '.join(likely)} if you meant that, in the unit of that name"


@lru_cache(maxsize=20_000)
def _likeness(name: str, other: str) -> float:
    words, others = _words(name), _words(other)
    meaning, other_meaning = (
        {w for w in own if not _UNITS.fullmatch(w)} for own in (words, others)
    )
    if meaning and meaning == other_meaning:
        return 1.0
    if meaning - _TOO_COMMON and meaning < other_meaning:
        return _LIKENESS
    if len({"min", "max", "end"} & (meaning ^ other_meaning)) > 1:
        return 0.0
    if meaning > other_meaning:  # such as p_mw_measured, which is something else
        return 0.0
    return SequenceMatcher(None, "_".join(words), "_".join(others)).ratio()


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)
    spaced = re.sub(r"(?<![a-z])(vm|[pqes])(min|max)", r"\1 \2", spaced.lower())
    return " ".join(_SYNONYMS.get(word, word) for word in re.findall(r"[^\W_]+", spaced)).split()
