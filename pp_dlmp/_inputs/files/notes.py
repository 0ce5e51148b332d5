"""What the lines above and below a table say of its columns."""

import re
from collections import defaultdict
from contextlib import suppress

from ..._errors import InputError
from .cells import fold
from .file_table import Table
from .publishers import publisher_of
from .zones import WINDOWS_PLACE, Zone, header_zone

_ENTRIES = r"(?:.*: )?(.+?) in (.+)", r"([^:]+): (.+)"
_ZONE = rf"([a-z]+/[\w/]+|(?:utc|gmt)(?: ?[+-][\d:]+)?(?:{WINDOWS_PLACE})?|[cew]es?t|mes?z|bst)\b"
_ZONE_OF_TIMES = re.compile(
    rf"\b(?:time ?zone|zeitzone|tz|times|timestamps)\W*(?:(?:are|is|given|in) )*{_ZONE}", re.I
)
_ZONE_IN_TITLE = re.compile(rf"(?:\bin |[(\[]){_ZONE}", re.I)
_OF_THE_EXPORT = re.compile(r"exported|creat|generated|download|updat|retriev|\d:\d\d", re.I)
_ENDS = re.compile(
    r"(hour|interval|period)([- ]ending|s end at)"
    r"|(time|stamp).* end of (the |each )?(interval|period|hour|step)"
    r"|\b(refers?|relates?|appl(y|ies)|covers?|averaged?s?|means?|sums?)( to| for| over| of)? the "
    r"(preceding|previous) (\d+ |half.|quarter.)?(hour|interval|period|step|min)"
    r"|zeit(stempel|punkt|angabe).*(intervallende|ende des intervalls)"
)


def legends(table: Table) -> dict[int, list[str]]:
    """The columns that notes describe, as in 'time in UTC' or 'P: PV system power (W)'."""
    entries = defaultdict(list)
    for note in *table.title, *table.footer, *publisher_of(table).notes:
        for piece in note.lstrip("# ").replace("\xa0", " ").split(", "):
            for entry in filter(None, (re.fullmatch(pattern, piece, re.I) for pattern in _ENTRIES)):
                entries[_key(entry[1])].append(entry[2])
    headers = {column: _key(header) for column, header in table.headers.items()}
    return {column: entries[header] for column, header in headers.items() if header in entries}


def _key(name: str) -> str:
    return fold(name).replace("_", " ")


def noted_zones(table: Table, columns: list[int]) -> set[Zone]:
    """The zones that notes give to these time columns, or else to times in general."""
    described = legends(table)
    matches = (
        re.match(_ZONE, text, re.I) for column in columns for text in described.get(column, [])
    )
    if zones := _zones([match[1] for match in matches if match]):
        return zones
    titles = [line for line in table.title if not _OF_THE_EXPORT.search(line)]
    zones = _zones(_ZONE_OF_TIMES.findall(" ".join([*table.title, *table.footer])))
    of_others = _zones([text for texts in described.values() for text in texts])
    return zones or _zones(_ZONE_IN_TITLE.findall(" ".join(titles))) - of_others


def notes_on_times(table: Table) -> list[str]:
    """The notes, without those on when the file was made."""
    return [line for line in (*table.title, *table.footer) if not _OF_THE_EXPORT.search(line)]


def _zones(texts: list[str]) -> set[Zone]:
    zones = set()
    for text in texts:
        with suppress(InputError):  # Prose may look like a zone's name.
            zones.add(header_zone(text))
    return {zone for zone in zones if zone}


def notes_say_ends(table: Table) -> bool:
    return any(_ENDS.search(fold(note)) for note in (*table.title, *table.footer))
