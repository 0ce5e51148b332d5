"""Reading a series of carbon intensity."""

import pandas as pd

from ..._errors import Advice
from .account import note_values
from .cells import fold
from .column_names import Column, Columns
from .file_size import MAX_FILE_MB, within_memory
from .file_table import Source, Table, read_sheet
from .long_tables import Where
from .numbers import read_numbers
from .one_series import named_column, numeric_columns, only_column, starting_with
from .quantities import PRICE, Scale, carbon_scale, carbon_scales, is_carbon, unit_error
from .series_table import series_table
from .time_columns import Stamps, TimeColumns, find_time_columns
from .timeline import Day, read_timeline
from .zones import Zone

_KIND = "carbon intensity"
_UNIT_NAMES = {Scale(0): "t/MWh", Scale(-3): "g/kWh"}
# No power plant emits more, so larger numbers are in another unit.
_MOST_T_PER_MWH = 2.0


@within_memory
def read_emissions(
    path: Source,
    column: Column | None = None,
    *,
    time_column: Columns | None = None,
    unit: str | None = None,
    stamps: Stamps | None = None,
    where: Where | None = None,
    day: Day | None = None,
    timezone: Zone | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    max_file_mb: float = MAX_FILE_MB,
) -> pd.Series:
    """Read the carbon intensity of the upstream grid from a CSV or Excel table.

    Args:
        path: A CSV or .xlsx file, a DataFrame or a Series. The unit may be g, kg, t or lb per kWh
            or MWh, as in "gCO2eq/kWh". Values without a unit are taken as t/MWh.
        column: The start of the column's header, words in it, or its position from 1. By default
            the column with such a unit is read.
        time_column: The column of times, as for `read_prices`. By default it is detected.
        unit: The unit of the file's values, such as "g/kWh". By default the file's own.
        stamps: Whether the times mark the "start" or the "end" of each step, as for `read_prices`.
        where: The rows to read, by header and value, as for `read_prices`. By default all.
        day: The one local calendar day to read, such as "2025-03-30". By default all are read.
        timezone: The time zone of the times, as for `read_prices`. By default the file's own.
        dayfirst: Whether 01/02/2025 is 1 February. By default the file's other dates decide.
        decimal: The decimal mark, "." or ",". By default it is detected.
        encoding: The code page of a text file that is neither Unicode nor Windows-1252.
        sheet: The sheet's name, or its position from 0. By default the only sheet with data.
        max_file_mb: The largest file to read, in MB. A workbook counts with its unpacked size.

    Returns:
        Tonnes per MWh, for the `emission_t_per_mwh` of `set_grid_tariff`. The index is as for
        `read_prices`.

    Raises:
        InputError: The file cannot be read, is ambiguous, or lacks or repeats a step.

    Example:
        >>> read_emissions("carbon.csv", column="direct")  # doctest: +SKIP
    """
    rows = read_sheet(path, decimal, encoding, sheet, max_file_mb, in_blocks=True)
    table = series_table(rows, where, starting_with(column))
    del rows
    keys = find_time_columns(table, (), time_column, stamps)
    if column is None:
        chosen = _find(table, keys)
    else:
        chosen = named_column(table, keys, column, _KIND, is_carbon)
    scale = _stated_scale(table, chosen) if unit is None else carbon_scale(str(unit))
    if unit is not None and scale is None:
        raise unit_error(table, unit, _KIND, "g/kWh")
    timeline = read_timeline(table, keys, [chosen], day, timezone, dayfirst)
    exponent, factor = scale or Scale(0)
    values = read_numbers(timeline.table, chosen, exponent) * factor
    if scale is None:
        remedy = Advice("Put the unit in the header, like 'CO2 [g/kWh]', or give {unit='g/kWh'}")
        cause = "has no unit, and is too large for t/MWh"
        timeline.table.refuse(values > _MOST_T_PER_MWH, chosen, cause, remedy)
    written = _UNIT_NAMES.get(Scale(exponent, factor), f"units of {factor * 10**exponent:g} t/MWh")
    note_values(table, [chosen], f"in {written}", values, "t/MWh")
    return timeline.label(values.rename("emission_t_per_mwh"))


def _find(table: Table, keys: TimeColumns) -> int:
    numeric = numeric_columns(table, keys)
    found = [column for column in numeric if carbon_scale(table.headers[column])]
    found = found or [column for column in numeric if is_carbon(table.headers[column])]
    return only_column(table, found or numeric, _KIND)


def _stated_scale(table: Table, column: int) -> Scale | None:
    scales = carbon_scales(table, column)
    if len(scales) > 1 or (not scales and PRICE.search(fold(table.headers[column]))):
        cause = f"column {table.label(column)} is not in one known unit of {_KIND}"
        remedy = Advice("Give one that is headed like 'CO2 [g/kWh]', or give {unit='g/kWh'}")
        raise table.error(table.header_row, cause, remedy)
    return next(iter(scales), None)
