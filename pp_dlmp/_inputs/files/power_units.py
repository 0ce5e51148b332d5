"""The unit of power or energy in which a profile's column is written."""

import re

from .cells import fold, is_value, words
from .file_table import Table
from .notes import legends
from .units import Unit, split_unit, title_units, units_within

_UNIT_WORDS = {"unit", "units", "uom", "einheit", "unité", "unidad"}


def described_units(table: Table) -> dict[int, Unit | None]:
    """The columns that the file's notes describe, with their unit of power or energy."""
    return {
        column: next(filter(None, map(_legend_unit, texts)), None)
        for column, texts in legends(table).items()
    }


def _legend_unit(text: str) -> Unit | None:
    """The unit of 'kW' or 'Power (W)', but not of '30 kW'."""
    label, base, exponent = split_unit(text)
    return (base, exponent) if base and (not label or text.endswith((")", "]"))) else None


def unit_within_header(table: Table, column: int) -> Unit | None:
    """For a header that names no element, such as 'Load [MWh] as measured'."""
    units = units_within(table.headers[column])
    return units.pop() if len(units) == 1 else None


def common_unit(table: Table, beside: list[int]) -> Unit | None:
    """The unit that a column of labels gives to every row, or else that the title gives."""
    for column in beside:
        cells = table.cells[column]
        if not (unit := _label_unit(table, column, cells.iloc[0])):
            continue
        others = [cell for cell in cells.unique() if _label_unit(table, column, cell) != unit]
        is_headed = _UNIT_WORDS & set(words(table.headers[column]))
        if not all(
            split_unit(cell)[1] for cell in others if cell or not is_headed
        ):  # It holds remarks.
            continue
        cause = "has another unit than the first row"
        table.refuse(cells.isin(others) & (cells != ""), column, cause, "Keep to one")
        return unit
    stated = title_units(table.title)
    if len({exponent for _, exponent in stated}) > 1:
        cause = "the title names several units"
        raise table.error(table.header_row, cause, "Put one in each header, like 'house [kW]'")
    # A title in 'kW and kWh' tells the size, but not that a column is energy.
    return min(stated, key=lambda unit: unit[0].endswith("h"), default=None)


def _label_unit(table: Table, column: int, cell: str) -> Unit | None:
    """The unit of 'kWh' or 'Import (kWh)'. A bare 'W' may be anything, unless the header tells."""
    _, base, exponent = split_unit(cell)
    is_certain = _UNIT_WORDS & set(words(table.headers[column])) or re.search(
        r"^[kmg](w|var|va)h?$|[\])]$", fold(cell)
    )
    return (base, exponent) if base and is_certain and not is_value(cell) else None
