"""A column's name with any unit that suits it, such as 'max_p [kW]' or 'import_fee_ct_per_kwh'."""

import re
from functools import lru_cache
from typing import NamedTuple

from .._inputs.files.cells import fold
from .._inputs.files.quantities import carbon_scale
from .._inputs.files.units import names_cents, price_exponent, split_unit
from .._inputs.tables.reader import Column
from .layouts import FLAG, TEXT

_UNIT_IN_NAME = re.compile(r"_(mw|mwh|mvar|mva|per_(?!move|day)\w+?|t|h|percent|pu)(_.*)?$")
_BASES = {"MW": "w", "MWh": "wh", "Mvar": "var", "MVA": "va", "MW/h": "w"}
_CURRENCY = r"money|[€$£¥]|eur|euro|usd|gbp|chf|aud|cad|[nsd][oek]k|pln|czk|jpy|cny|rmb"
_IN_TEMPLATE = {"MW": "kW", "MWh": "kWh", "Mvar": "kvar", "MVA": "kVA", "MW/h": "kW/h"}
_IN_TEMPLATE["money/MW"] = "money/kW"


class Scale(NamedTuple):
    """What takes a cell to its column's unit."""

    exponent: int = 0
    factor: float = 1.0


@lru_cache(maxsize=4096)
def plain(text: str) -> str:
    """Even out the ways to part words, and to write 'per'."""
    return re.sub(r" ?(/|\bper\b) ?", "/", fold(re.sub(r"[_\[\](),-]", " ", text)))


def stem_of(column: Column) -> str:
    return _UNIT_IN_NAME.sub("", column.name)


def header_of(column: Column) -> str:
    """Spell a column for people, in kW rather than MW."""
    if column.unit in ("", TEXT, FLAG):
        return column.name
    unit = _IN_TEMPLATE.get(column.unit, column.unit)
    return f"{stem_of(column)} [{unit}{'/day' * column.name.endswith('_per_day')}]"


def scale_of_header(header: str, column: Column) -> Scale | None:
    """Return None unless the header names this column, in a unit that suits it."""
    text, name, stem = plain(header), plain(column.name), plain(stem_of(column))
    if text == name:
        return Scale()
    if stem != name and text.startswith(f"{name} "):  # the unit twice, which must agree
        scale = scale_of_unit(text.removeprefix(name), column)
        return scale if scale == Scale() else None
    if re.match(rf"{re.escape(stem)}[ /%]", text):
        return scale_of_unit(text.removeprefix(stem), column)
    return None


def is_in_percent(column: Column, scale: Scale) -> bool:
    """Say whether cells that have this scale count in hundredths."""
    return column.unit == "%" or (column.unit in ("", "1/h") and scale.exponent == -2)


def scale_of_unit(text: str, column: Column) -> Scale | None:
    unit, wanted = plain(text).removeprefix("in "), plain(column.unit)
    if column.unit in _BASES:
        rate = "/day" if column.name.endswith("_per_day") else "/h" * column.unit.endswith("/h")
        label, base, exponent = split_unit(unit.removesuffix(rate))
        return Scale(exponent) if (label, base) == ("", _BASES[column.unit]) else None
    if column.unit == "t/MWh":
        return Scale(*scale) if (scale := carbon_scale(unit)) else None
    if unit in ("%", "percent", "%/h") and column.unit in ("", "1/h", "%"):
        return Scale(0 if column.unit == "%" else -2)
    if not wanted.startswith("money"):
        return Scale() if unit in (wanted, wanted.removeprefix("1")) else None
    money, _, per = unit.partition("/")
    is_cents = names_cents(f"{money}/kwh")
    if not (is_cents or re.fullmatch(f"({_CURRENCY})?", money)):
        return None
    wanted = wanted.partition("/")[2]
    per = re.sub(r"w[ /·*]+h$", "wh", per)  # reserve is priced per MW and hour
    if wanted in ("mwh", "mw") and re.fullmatch(f"[kmg]{wanted[1:]}", per):
        return Scale(price_exponent(f"{money}/{per[0]}wh") or 0)
    return Scale(-2 * is_cents) if per == wanted else None
