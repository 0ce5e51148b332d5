"""What the files of known publishers leave unsaid. Their layouts are read by the general rules."""

import datetime as dt
import re
from dataclasses import dataclass, field

from .cells import fold
from .file_table import Table
from .zones import Zone


@dataclass(frozen=True)
class Publisher:
    """`signature` is sought in the lines of the title, the headers and the first row.

    The result is in `zone`. Times in a `market_zone` stay naive unless another zone is asked for.
    `notes` count as if they stood in the file.
    """

    signature: str = ""
    zone: Zone | None = None
    market_zone: Zone | None = None
    dayfirst: bool | None = None
    marks_ends: bool = False
    stamps_within_hour: bool = False
    notes: tuple[str, ...] = ()
    aliases: dict[str, str] = field(default_factory=dict)


_NEM_TIME = dt.timezone(dt.timedelta(hours=10))
_PUBLISHERS = {
    "SMARD": Publisher(
        r"^(datum von;datum bis|datum;anfang;ende);"
        r"|^(start date;end date|date;start;end|date;time of day|datum;uhrzeit);[^;]+\[€/mwh\]",
        zone="Europe/Berlin",
    ),
    "OMIE": Publisher(
        r"^om(ie|el) - mercado|^marginalpdbc$",
        zone="Europe/Madrid",
        dayfirst=True,
        aliases={"spain": "sistema español", "portugal": "sistema portugués"},
    ),
    "AEMO": Publisher(
        r"^(?=.*\bsettlementdate\b).*\b(rrp|totaldemand|regionid|duid)\b",
        market_zone=_NEM_TIME,
        marks_ends=True,
    ),
    "NEM12": Publisher(r"^nem12$", market_zone=_NEM_TIME),
    "NYISO and ERCOT": Publisher(r";lbmp \(|;settlement ?point ?price", dayfirst=False),
    "ESB Networks": Publisher(r"^mprn;.*;read date", dayfirst=True),
    "PVGIS": Publisher(
        r"^\d{8}:\d{4};", zone="UTC", stamps_within_hour=True, notes=("P: power (W)",)
    ),
    "NESO": Publisher(
        r"^datetime;(gas;coal;nuclear|forecast;actual|actual;forecast|north scotland);",
        zone="UTC",
        notes=("Carbon intensity in gCO2/kWh",),
    ),
}
# The headers of files that have none, by the word in their first row.
UNWRITTEN_HEADERS = {"marginalpdbc": ["year", "month", "day", "period", "Portugal", "Spain"]}


def publisher_of(table: Table) -> Publisher:
    lines = *table.title, ";".join(table.headers.values()), ";".join(table.cells.iloc[0, :2])
    text = "\n".join(map(fold, lines))
    known = (
        publisher
        for publisher in _PUBLISHERS.values()
        if re.search(publisher.signature, text, re.MULTILINE)
    )
    return next(known, Publisher())
