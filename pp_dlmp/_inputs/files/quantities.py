"""Telling prices and carbon intensities by their headers and units."""

import re
from typing import NamedTuple

from ..._errors import Advice, InputError
from .cells import fold, is_missing, is_value
from .file_table import Table, quoted
from .notes import legends
from .publishers import publisher_of
from .units import is_unit

_MONEY = r"price|preis|prix|precio|tarif|cost|buy|sell|lmp|^rrp$|[€$£¥]|价|価格|プライス"
PRICE = re.compile(rf"{_MONEY}|(/|per)[ _]?[km]wh")
_NOT_CARBON = re.compile(rf"{_MONEY}|(?<![a-z])(eur|usd|gbp)(?![a-z])|%")
_CARBON = re.compile(
    r"(carbon|co2\w*|emissions?|ghg)[ _-]?(intensit|fa[ck]tor|rate)"
    r"|^(co2|co2eq?|carbon|emissions?)( ?[\[(].*)?$"
)
_MASS_PER_ENERGY = re.compile(
    r"(?<![a-z])(?P<mass>g|kg|t|lb)(?:rams?|onnes?|s)?[ _.-]?(?:co2[ _-]?(?:eq?|äq)?\.?)?"
    r"[ _]?(?:/|per|_)[ _]?(?P<energy>[km]) ?wh"
)
_TONNES = {"g": -6, "kg": -3, "t": 0, "lb": -3}
_KG_PER_POUND = 0.45359237


class Scale(NamedTuple):
    exponent: int
    factor: float = 1.0


def carbon_scale(text: str) -> Scale | None:
    """What takes a value to t/MWh. None where the text names no mass per energy."""
    if not (unit := _MASS_PER_ENERGY.search(fold(text))) or _NOT_CARBON.search(fold(text)):
        return None
    exponent = _TONNES[unit["mass"]] + 3 * (unit["energy"] == "k")
    return Scale(exponent, _KG_PER_POUND if unit["mass"] == "lb" else 1.0)


def is_carbon(header: str) -> bool:
    is_named = _CARBON.search(fold(header)) and not _NOT_CARBON.search(fold(header))
    return bool(is_named or carbon_scale(header))


def unit_notes(table: Table, column: int) -> list[str]:
    """The texts other than its header that may give a column's unit."""
    return all_unit_notes(table)[column]


def all_unit_notes(table: Table) -> dict[int, list[str]]:
    beside = [cell for cell in table.cells.iloc[0] if not is_value(cell) and not is_missing(cell)]
    general = [*filter(is_unit, beside), *table.title, *publisher_of(table).notes]
    described = legends(table)
    return {
        column: [text for text in described.get(column, []) if "wh" in fold(text)] or general
        for column in table.headers
    }


def carbon_scales(table: Table, column: int) -> set[Scale]:
    """The units of carbon intensity that the file gives to a column."""
    header = table.headers[column]
    header_tells = carbon_scale(header) or PRICE.search(fold(header))
    return set(
        filter(None, map(carbon_scale, [header] if header_tells else unit_notes(table, column)))
    )


def unit_error(table: Table, unit: object, kind: str, example: str) -> InputError:
    remedy = Advice(f"Write it like {{unit={example!r}}}")
    return table.error(None, f"{quoted(unit)} is no unit of {kind}", remedy)
