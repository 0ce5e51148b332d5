"""A study's folder. Once the run has finished, its last part lists the inputs of all parts."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .._errors import InputError, warn
from .._inputs.tables.findings import counted, listing
from .._types import Array
from .digest import digest_of
from .part_files import FAILED, INVALID, Part, read_arrays, read_facts, write_archive

Facts = dict[str, Any]
_PART = re.compile(r"part_(\d{6,})\.npz")


def id_of(facts: Facts) -> str:
    """Return what tells a part from any other. Those of releases 0.1 and 0.2 have no "id"."""
    return str(facts.get("id") or digest_of([facts["inputs"], facts["label"]]))


class Folder:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).resolve()

    def file(self, number: int) -> Path:
        return self.path / f"part_{number:06d}.npz"

    def stored(self, number: int, matches: Callable[[Facts], bool]) -> Facts | None:
        """Return a part's facts if it is done. A solver's failure is worth another try."""
        if not self.file(number).exists() or not _is_done(facts := self._facts(number)):
            return None
        if not matches(facts):
            raise InputError(
                f"{self.file(number)} holds results for other inputs or options. Give a new "
                "folder, or delete this one to start afresh."
            )
        return facts

    def write(self, number: int, part: Part, **facts: Any) -> Facts:
        facts |= part.facts | {"number": number}
        known = [facts.get(name) for name in ("inputs", "start", "label", "status", "levels")]
        facts["id"] = digest_of([known, part.arrays])
        return write_archive(self.file(number), Part(facts, part.arrays))

    def finish(self, count: int, **arrays: Array) -> None:
        parts = [read_facts(self.file(number)) for number in range(count)]
        if parts and "id" in parts[-1] and "study" not in parts[-1]:
            inputs = [facts["inputs"] if _is_done(facts) else None for facts in parts]
            file = self.file(count - 1)
            write_archive(file, Part(parts[-1] | {"study": inputs}, read_arrays(file) | arrays))

    def survey(self, most: int | None) -> tuple[dict[int, Facts], str]:
        """Return the first so many parts that belong to the study, and what it lacks of them."""
        names = {file.name: _PART.fullmatch(file.name) for file in self.path.glob("part_*.npz")}
        if strays := sorted(name for name, match in names.items() if not match):
            warn(f"{listing(strays)} in {self.path}: no part of the study, and so left out.")
        numbers = sorted(int(match[1]) for match in names.values() if match)
        wanted = range(max(numbers, default=-1) + 1)[:most]
        parts: dict[int, Facts] = {}
        for number in filter(wanted.__contains__, numbers):
            facts, before = self._facts(number), parts.get(number - 1, {})
            is_linked = "id" in before and "first_step" in before
            if is_linked and facts.get("start") != before["id"]:
                break  # it went on from another window than the one that is now before it
            parts[number] = facts
        last = parts[max(parts)] if parts else {}
        for number, inputs in enumerate(last.get("study", ())):
            if inputs and number in parts and parts[number]["inputs"] != inputs:
                raise self._foreign(number, "belongs to another study than the last part does")
        unnumbered = [id_of(facts) for facts in parts.values() if "number" not in facts]
        if len(set(unnumbered)) < len(unnumbered):
            warn(f"{self.path} holds one part twice, and counts it twice. Delete the copy.")
        if missing := [self.file(number).name for number in wanted if number not in numbers]:
            return parts, f"lacks {listing(missing)}"
        is_open = len(parts) < len(wanted) or ("id" in last and "study" not in last)
        if is_open and len(parts) != most:
            return parts, f"is unfinished, or lacks its end, after {counted(len(parts), 'part')}"
        return parts, ""

    def _facts(self, number: int) -> Facts:
        facts = read_facts(self.file(number), checks_all=True)
        if facts.get("number", number) != number:
            raise self._foreign(number, f"is a copy of {self.file(facts['number']).name}")
        return facts

    def _foreign(self, number: int, problem: str) -> InputError:
        return InputError(f"{self.file(number)} {problem}. Delete it, and run again.")


def _is_done(facts: Facts) -> bool:
    return facts["status"] not in (FAILED, INVALID)
