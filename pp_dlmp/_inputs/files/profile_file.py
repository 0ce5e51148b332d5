"""Reading time series for the elements of a pandapower table."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable
from difflib import get_close_matches
from typing import Any

import pandas as pd

from ..._errors import Advice, InputError, warn
from ..series.metered_energy import remember_energy
from ..tables.findings import listing
from .account import note_values
from .cells import fold, is_missing, is_value, words
from .column_names import Column, Columns
from .dates import time_kind
from .file_size import MAX_FILE_MB, within_memory
from .file_table import Sheet, Source, Table, read_sheet
from .long_tables import Where, refuse_several_series
from .numbers import is_number, read_columns
from .one_series import named_column, only_column, starting_with, value_headers
from .power_units import common_unit, described_units, unit_within_header
from .quantities import PRICE, is_carbon, unit_error
from .series_table import series_table
from .steps_across import Wanted
from .time_columns import Stamps, TimeColumns, find_time_columns
from .timeline import Day, read_timeline
from .units import Unit, split_unit, unit_name
from .zones import Zone

Labels = dict[str, list[Hashable]]

_FEWEST_RISES, _MOST_RISES = 12, 500
_RUNNING_TOTAL = re.compile(r"[ck]umul|running total|z(ä|ae)hlerstand|meterstand")
_ID_WORDS = {"id", "number", "no", "nr", "serial", "mprn", "mpan", "nmi", "ean", "ptid", "code"}


@within_memory
def read_profiles(
    path: Source,
    elements: pd.DataFrame,
    *,
    column: Column | None = None,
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
) -> pd.DataFrame:
    """Read time series for `set_profile` from a CSV or Excel table.

    Args:
        path: A CSV or .xlsx file with one row for each step and one column for each element. Each
            header is an element's name or index, with an optional unit such as [kW]. A time or step
            column is optional. A DataFrame or a Series is read like a file.
        elements: The pandapower table that the headers refer to, such as `net.load`. A table of one
            row, such as `net.load.loc[[3]]`, takes the file's only series under any header.
        column: The start of a header, words in it, or a position from 1, to read only that column.
            By default all columns are read.
        time_column: The column of times, as for `read_prices`. By default it is detected.
        unit: The unit of all columns that are read, such as "kW" or "kWh". By default the file's.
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
        One column for each element in the file, headed by the element's index. The rows are indexed
        as by `read_prices`. Values with a unit are converted to MW, Mvar or MWh, and others stay as
        written. `set_profile` converts MWh per step to MW if it is given them for a column of
        power.

    Raises:
        InputError: The file cannot be read, is ambiguous, lacks or repeats a step, or has a header
            that does not match exactly one element.

    Example:
        >>> set_profile(net, "load", "p_mw", read_profiles("loads.csv", net.load))  # doctest: +SKIP
    """
    if not isinstance(elements, pd.DataFrame):
        raise InputError(f"elements must be a table such as net.load, not {elements!r:.80}.")
    names, indices = _element_labels(elements)
    known = names | indices

    def split(header: str) -> tuple[str, str, int]:
        return (fold(header), "", 0) if fold(header) in known else split_unit(header)

    def are_elements(headers: list[str]) -> bool:
        return all(split(header)[0] in known for header in headers)

    wanted = are_elements if column is None else starting_with(column)
    rows = read_sheet(path, decimal, encoding, sheet, max_file_mb, in_blocks=True)
    table = _profile_table(rows, where, wanted, is_for_one=len(elements) == 1)
    del rows
    headers = {at: split(header) for at, header in table.headers.items()}
    named = {at for at, (label, _, _) in headers.items() if label in known} - table.labels
    keys = find_time_columns(table, named, time_column, stamps)
    if column is None:
        series = _series_columns(table, keys, named)
    else:
        series = [named_column(table, keys, column, "profile")]
    units: dict[int, Unit | None] = described_units(table)
    if len(elements) == 1 and series and not named.intersection(series):
        lone = _lone_series(table, keys, series, column is not None)
        if unit is None:
            _refuse_other_quantity(table, lone, column is not None)
        matched = {lone: elements.index[0]}
        units[lone] = unit_within_header(table, lone) or units.get(lone)
    else:
        matched = _match(table, {at: headers[at][0] for at in series}, names, indices)
    units = {at: headers[at][1:] if headers[at][1] else units.get(at) for at in matched}
    if unit is not None:
        label, base, exponent = split_unit(str(unit))
        if label or not base:
            raise unit_error(table, unit, "power or energy", "kW")
        units = dict.fromkeys(matched, (base, exponent))

    timeline = read_timeline(table, keys, list(matched), day, timezone, dayfirst)
    beside = [at for at in headers if at not in keys and at not in matched]
    if len(matched) == 1 and len({table.headers[at] for at in beside}) < len(beside):
        beside.sort(key=lambda at: at < min(matched))  # Each series is followed by its own unit.
    common = None if all(units.values()) else common_unit(timeline.table, beside)
    found = {at: stated or common or ("", 0) for at, stated in units.items()}
    numbers = read_columns(timeline.table, {at: exponent for at, (_, exponent) in found.items()})
    energies = [at for at, (base, _) in found.items() if base[-1:] == "h"]
    _warn_of_registers(table, numbers[energies].iloc[:_MOST_RISES])
    for distinct in dict.fromkeys(found.values()):
        alike = [at for at in found if found[at] == distinct]
        written, read = (
            (f"in {unit_name(distinct)}", unit_name((distinct[0], 0)))
            if distinct[0]
            else ("no unit", "")
        )
        note_values(
            table, alike, written, numbers if len(alike) == len(found) else numbers[alike], read
        )
    numbers.columns = pd.Index(list(matched.values()))
    profiles = timeline.label(numbers)
    remember_energy(profiles, [matched[at] for at in energies])
    return profiles


def _profile_table(rows: Sheet, where: Where | None, wanted: Wanted, is_for_one: bool) -> Table:
    table = series_table(rows, where, wanted, numbers_as_headers=True)
    headers = list(table.headers.values())
    if rows.is_frame:
        return table
    has_time = any(map(time_kind, headers))
    has_fraction = all(map(is_number, headers)) and not all(map(str.isdecimal, headers))
    if is_for_one and (has_time or (has_fraction and not wanted(headers))):
        return series_table(rows, where, wanted)
    if has_time:
        cause = "this row holds a time, so it is no header"
        raise table.error(
            table.header_row, cause, "Give one row for each step, and one column for each element"
        )
    return table


def _series_columns(table: Table, keys: TimeColumns, named: set[int]) -> list[int]:
    """All columns but those of remarks, identifiers and what the notes call another quantity."""
    described = described_units(table)
    others = {at for at, unit in described.items() if not unit and any(described.values())}
    return [
        at
        for at, header in value_headers(table, keys).items()
        if at in named
        or ((header or table.header_row is None) and at not in others and not _is_label(table, at))
    ]


def _is_label(table: Table, column: int) -> bool:
    cells = table.cells[column]
    if not is_value(cells.iloc[0]) and not any(map(is_value, cells.unique())):
        return not all(map(is_missing, cells))
    is_id = _ID_WORDS & set(words(table.headers[column]))
    is_constant = "id" in is_id and cells.nunique() == 1 < len(table.cells)
    return is_constant or (bool(is_id) and all(re.fullmatch(r"[\w-]{4,}", cell) for cell in cells))


def _lone_series(table: Table, keys: TimeColumns, series: list[int], is_named: bool) -> int:
    """The column for the one element that there is, though no header names it."""
    if len(series) > 1:
        refuse_several_series(table, keys, [])
    column = only_column(table, series, "profile")
    if not is_named and all(map(is_number, table.headers.values())) and table.header_row:
        label = table.label(column)
        cause = f"the header {label} is no element's name or index, and may be the first value"
        raise table.error(table.header_row, cause, "Head the column with a word")
    return column


def _refuse_other_quantity(table: Table, column: int, is_named: bool) -> None:
    header = fold(table.headers[column])
    # A meter's registers are called after their tariff or their direction.
    telling = re.sub("tarif|buy|sell", "", header) if is_named else header
    is_priced = PRICE.search(telling) and not unit_within_header(table, column)
    if is_priced or is_carbon(header) or re.search(r"per[ _][km]wh", header):
        cause = f"the header {table.label(column)} is no element, power or energy"
        remedy = "Read it with {read_prices} or {read_emissions}, or give its unit like {unit='kW'}"
        raise table.error(table.header_row, cause, Advice(remedy))


def elements_called(elements: pd.DataFrame, label: str) -> pd.Index:
    """Return the rows that have this name or index."""
    return pd.Index(element_finder(elements)(label))


def element_finder(elements: pd.DataFrame) -> Callable[[str], list[Any]]:
    """Return `elements_called` as a function of the label, for many searches in one table."""
    labels = _element_labels(elements)
    return lambda label: sorted({row for known in labels for row in known.get(fold(label), [])})


def _element_labels(elements: pd.DataFrame) -> tuple[Labels, Labels]:
    names = elements.get("name", pd.Series()).dropna()
    return _labels(names, "name"), _labels(elements.index.to_series(), "index")


def _warn_of_registers(table: Table, energies: pd.DataFrame) -> None:
    """A meter's running total never falls, and rises by little of what it shows."""
    rises = energies.diff().iloc[1:]
    # The fewer the rows, the likelier it is that a steady load rises in all of them.
    ratio = 50 if len(rises) > _FEWEST_RISES else 1000
    is_like = ((rises > 0).mean() > 0.3) & (energies.min() > ratio * rises.max())
    is_named = energies.columns.isin(
        [at for at in energies if _RUNNING_TOTAL.search(fold(table.headers[at]))]
    )
    for column in energies.columns[(rises.min() >= 0) & (rises.max() > 0) & (is_like | is_named)]:
        warn(
            f"{table.source}: column {table.label(column)} only rises, as a meter's running total "
            "does, but is taken as each step's energy. Give the differences if it is a total."
        )


def _labels(values: pd.Series, kind: str) -> Labels:
    """The elements that each header would mean: '7', and 'name 7' or 'index 7' to be certain."""
    labels: Labels = defaultdict(list)
    for element, value in values.items():
        if label := re.sub(r"^(\d+)\.0$", r"\1", fold(str(value))):
            labels[label].append(element)
            labels[f"{kind} {label}"].append(element)
    return dict(labels)


def _match(
    table: Table, labels: dict[int, str], names: Labels, indices: Labels
) -> dict[int, Hashable]:
    """The element of each column."""
    if not labels:
        raise table.error(
            table.header_row,
            "no column is an element",
            "Add a column for each element, headed by its name or index",
        )
    # Where names are numbers, the reading that fits every header settles which are meant.
    fitting = [known for known in (names, indices) if set(labels.values()) <= set(known)]
    matched: dict[int, Hashable] = {}
    for column, label in labels.items():
        found = [
            element for known in fitting or (names, indices) for element in known.get(label, [])
        ]
        found = list(dict.fromkeys(found))
        header = f"the header {table.label(column)}"
        if not found:
            close = get_close_matches(label, [n for n in names if not n.startswith("name ")], 1)
            remedy = f"Rename it, perhaps to {close[0]!r}," if close else "Rename it"
            cause = f"{header} is no element's name or index"
            remedy += " or delete the column"
            if len(labels) == 1:
                remedy += Advice(". To give the series to one element, pass {net.load.loc[[3]]}")
            raise table.error(table.header_row, cause, remedy)
        if len(found) > 1:
            cause = f"{header} could mean any of the elements [{listing(found)}]"
            raise table.error(table.header_row, cause, f"Write it like 'index {found[0]}'")
        if found[0] in matched.values():
            cause = f"{header} is a second column for element {found[0]}"
            raise table.error(table.header_row, cause, "Keep one")
        matched[column] = found[0]
    return matched
