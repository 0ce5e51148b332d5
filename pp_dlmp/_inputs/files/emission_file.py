"""Reading a series of carbon intensity."""

import pandas as pd

from .cells import fold
from .file_size import MAX_FILE_MB
from .file_table import FilePath, Table, read_sheet
from .long_tables import Where
from .numbers import read_numbers
from .one_series import named_column, numeric_columns, only_column, starting_with
from .quantities import PRICE, Scale, carbon_scale, carbon_scales, is_carbon
from .series_table import series_table
from .time_columns import TimeColumns, find_time_columns
from .timeline import Day, read_timeline
from .zones import Zone

_KIND = "carbon intensity"
# No power plant emits more, so larger numbers are in another unit.
_MOST_T_PER_MWH = 2.0


def read_emissions(
    path: FilePath,
    column: str | None = None,
    *,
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
        path: A CSV or .xlsx file. The unit may be g, kg, t or lb per kWh or MWh, as in
            "gCO2eq/kWh". Values without a unit are taken as t/MWh.
        column: The start of the column's header, or words in it. By default the column with such a
            unit is read.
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
    """
    rows = read_sheet(path, decimal, encoding, sheet, max_file_mb)
    table = series_table(rows, where, starting_with(column))
    keys = find_time_columns(table)
    if column is None:
        chosen = _find(table, keys)
    else:
        chosen = named_column(table, keys, column, _KIND, is_carbon)
    scale = _stated_scale(table, chosen)
    timeline = read_timeline(table, keys, [chosen], day, timezone, dayfirst)
    exponent, factor = scale or Scale(0)
    values = read_numbers(timeline.table, chosen, exponent) * factor
    if scale is None:
        remedy = "Put the unit in the header, like 'intensity [g/kWh]'"
        cause = "has no unit, and is too large for t/MWh"
        timeline.table.refuse(values > _MOST_T_PER_MWH, chosen, cause, remedy)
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
        raise table.error(table.header_row, cause, "Give one that is headed like 'CO2 [g/kWh]'")
    return next(iter(scales), None)
