"""Opening a workbook or a folder, and telling what each of its sheets is for."""

import os
import re
from collections import Counter
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from pathlib import Path

from .._errors import InputError, warn
from .._inputs.files.cells import fold
from .._inputs.files.excel import read_workbook
from .._inputs.files.file_size import ZIP, read_bytes
from .._inputs.files.file_table import FilePath, Sheet, read_sheet
from .layouts import BIDS, SERIES, STAYS, layouts

_FOR_PEOPLE = re.compile(r"[#_].*|help|notes?|read ?me|info|comments?")
_OTHER_NAMES = {"sheddable_load": "load", "fleet": "ev_aggregator", "profile": SERIES, "bid": BIDS}


@dataclass(frozen=True)
class Sheets:
    """`by_name` has the sheets as they are called, but folded. `folder` is where they lie."""

    source: str
    folder: Path
    by_name: dict[str, Sheet]

    @cached_property
    def _roles(self) -> dict[str, str | None]:
        return {name: role_of(name) for name in self.by_name}

    def for_role(self, role: str) -> list[Sheet]:
        return [sheet for name, sheet in self.by_name.items() if self._roles[name] == role]

    def check_all_read(self, also_read: set[str]) -> None:
        roles = [*layouts(), SERIES, STAYS]
        if not any(map(role_of, self.by_name)):
            raise InputError(
                f"{self.source}: no sheet describes a market. Name each sheet or CSV file after "
                f"what it holds: {', '.join(roles)}."
            )
        for name, sheet in self.by_name.items():
            is_empty = not any(map(any, sheet.rows.values()))
            if role_of(name) or name in also_read or is_empty or _FOR_PEOPLE.fullmatch(name):
                continue
            if likely := get_close_matches(name, roles, 1, 0.8):
                raise InputError(f"{sheet.source}: is no known sheet. Rename it to {likely[0]!r}.")
            warn(
                f"{sheet.source}: is not read. Name it after what it holds ({', '.join(roles)}), "
                "or begin its name with # to skip it."
            )


def role_of(name: str) -> str | None:
    """'Heat pumps', 'batteries 2' and 'series weather' each begin with a role."""
    words = re.sub(r"[\s-]+", "_", name)
    known = {role: role for role in (*layouts(), SERIES, STAYS)} | _OTHER_NAMES
    for spelling, role in sorted(known.items(), key=lambda item: -len(item[0])):
        plural = re.sub("y$", "ies", spelling) if spelling.endswith("y") else f"{spelling}s"
        tail = r"(_.*)?" if role in (SERIES, STAYS) else r"(_?\(?\d+\)?)?"
        if re.fullmatch(f"({spelling}|{plural}){tail}".replace("_", "_?"), words):
            return role
    return None


def open_sheets(
    path: FilePath, decimal: str | None, encoding: str | None, max_file_mb: float
) -> Sheets:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file's path, not a {type(path).__name__}.")
    file = Path(os.path.expanduser(path))  # noqa: PTH111 (Path.expanduser fails on ~$lock.xlsx)
    if file.is_dir():
        found = [path for path in sorted(file.iterdir()) if _is_table(path)]
        for name, count in Counter(fold(path.stem) for path in found).items():
            if count > 1:
                raise InputError(f"{file}: several files are called {name!r}. Keep one.")
        sheets = {
            fold(path.stem): read_sheet(path, decimal, encoding, None, max_file_mb)
            for path in found
            if not path.name.startswith((".", "~", "#", "_"))
        }
        return Sheets(str(file), file, sheets)
    if not (data := read_bytes(file, max_file_mb)).startswith(ZIP):
        raise InputError(f"{file}: this is no workbook. Give an .xlsx file, or a folder of CSVs.")
    sheets = {}
    for name, grid in read_workbook(data, str(file)).items():
        role = role_of(fold(name))
        rows = grid.rows if _FOR_PEOPLE.fullmatch(fold(name)) else grid.checked_rows(role == SERIES)
        sheets[fold(name)] = Sheet(grid.source, rows, decimal, "")
    return Sheets(str(file), file.parent, sheets)


def _is_table(file: Path) -> bool:
    is_named = role_of(fold(file.stem)) is not None and file.is_file()
    return is_named or file.suffix.lower() == ".csv"
