"""Reading the files of prices, profiles and emissions that the options name."""

import re
import shlex
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from .._errors import InputError, held_warnings, warn, worded
from .._inputs.files.cells import fold
from .._inputs.files.long_tables import NoSuchColumn, SeveralSeries
from .._inputs.files.profile_file import elements_called, read_profiles
from .._inputs.files.timeline import Undated
from .._inputs.tables.findings import counted, listing
from .._types import Net
from .common_horizon import Series
from .console import as_flag
from .option_values import Profile

Reader = Callable[..., Any]


class SeriesFiles:
    """Reads files with the options that they share.

    A `--where` holds for the files that have its column. Of several with one header, each such
    file takes the next.
    """

    def __init__(self, options: dict[str, Any], conditions: list[tuple[str, str]]) -> None:
        self._options = options
        self._values: dict[str, list[str]] = defaultdict(list)
        spellings: dict[str, str] = {}
        for header, value in conditions:
            self._values[spellings.setdefault(fold(header), header)].append(value)
        self._uses = dict.fromkeys(self._values, 0)
        self._misses: dict[str, InputError] = {}

    def read(self, reader: Reader, file: Path, given: dict[str, Any], column_option: str) -> Series:
        """`own` has the keywords for this file alone."""
        with in_flags(file, column_option):
            try:
                return self._read_rows(partial(reader, **given), file)
            except SeveralSeries as error:
                flags = (f"--where {shlex.quote('='.join(pair))}" for pair in error.example.items())
                raise InputError(f"{error.cause} Pick one, as in {' '.join(flags)}.") from error

    def read_profile(
        self, net: Net, profile: Profile, given: dict[str, Any], option: str
    ) -> Series:
        reader = partial(read_profiles, elements=_elements(net, profile))
        return self.read(reader, profile.file, with_column(given, profile.header, option), option)

    def check_conditions(self) -> None:
        for header, values in self._values.items():
            uses = self._uses[header]
            if not uses and header in self._misses:
                raise InputError(f"--where: {self._misses[header]}")
            if not uses:
                warn("--where has no effect without a price, profile or emission file.")
            elif len(values) not in (1, uses):
                raise InputError(
                    f"--where has {len(values)} values of {header!r} for {counted(uses, 'file')} "
                    "with that column. Give one, or one a file."
                )

    def _read_rows(self, reader: Reader, file: Path) -> Series:
        where = {
            h: choices[min(self._uses[h], len(choices) - 1)] for h, choices in self._values.items()
        }
        while True:
            try:
                series = _read_day(partial(reader, where=where), file, self._options)
                break
            except NoSuchColumn as error:
                self._misses.setdefault(error.header, error)
                del where[error.header]
        for header in where:
            self._uses[header] += 1
        return series


def with_column(given: dict[str, Any], header: str | None, option: str) -> dict[str, Any]:
    """Add the column that an option such as --price-column names to a file's keywords."""
    if header is not None and given.get("column", header) != header:
        raise InputError(f"--column and {as_flag(option)} name different columns. Give one.")
    return {"column": header} | given


@contextmanager
def in_flags(file: Path, column_option: str = "column") -> Iterator[None]:
    """Word a reader's advice as flags, and say where those go that describe one file."""

    def spell(argument: str) -> str:
        name, _, values = argument.partition("=")
        if name not in ("column", "time_column", "unit", "stamps"):
            return as_flag(argument)
        flag = as_flag(column_option if name == "column" else name)
        each = (shlex.quote(value) for value in re.findall(r"[^][', ]+", values))
        flags = " ".join(f"{flag} {value}" for value in each) or flag
        is_anywhere = name == "column" and column_option not in ("column", "profile_column")
        return flags if is_anywhere else f"{flags} (after {file.name})"

    try:
        with held_warnings() as messages:
            yield
    except InputError as error:
        raise InputError(worded(error.args[0], spell)) from error
    finally:
        for message in messages:
            warn(worded(message, spell))


def _read_day(reader: Reader, file: Path, options: dict[str, Any]) -> Series:
    def whole() -> Series:
        return Series.of(file, reader(file, **options | {"day": None}))

    try:
        return Series.of(file, reader(file, **options))
    except Undated:  # --day is meant for the other files
        return whole()
    except InputError:
        # 24 plain hours do not fit a --day on which the clocks change, but can be laid over it.
        with suppress(InputError):
            if "day" in options and (series := whole()).start is None:
                return series
        raise


def _elements(net: Net, profile: Profile) -> pd.DataFrame:
    """The profile's table, or the one row of it that the option names."""
    rows = net.get(profile.table)
    if not isinstance(rows, pd.DataFrame) or not len(rows):
        raise InputError(f"--profile: the net has no {profile.table}. Name a table such as load.")
    if profile.element is None:
        return rows
    found = elements_called(rows, profile.element).tolist()
    if len(found) == 1:
        return rows.loc[found]
    cause = f"could mean any of {listing(found)}" if found else "is no name or index"
    raise InputError(
        f"--profile: {profile.element!r} {cause} in {profile.table}. Write it like "
        f"'{profile.table}.{profile.column}@index {min(found or rows.index)}=FILE'."
    )
