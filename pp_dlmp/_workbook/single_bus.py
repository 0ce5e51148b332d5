"""The grid of a workbook that comes without a net: one bus, with its connection upstream."""

import pandapower as pp

from .._errors import warn
from .._inputs.tables.findings import listing
from .._types import Net
from .entries import Entry


def add_single_bus(net: Net, elements: list[Entry]) -> None:
    """The connection has the name that the sheet ext_grid gives it."""
    names = (e.values.get("name") for e in elements if e.layout.name == "ext_grid")
    bus = pp.create_bus(net, 0.4, name="connection")
    pp.create_ext_grid(net, bus, name=next(names, None) or "grid")
    placed = [entry for entry in elements if "bus" in entry.values]
    if len(buses := dict.fromkeys(entry.values.pop("bus") for entry in placed)) > 1:
        warn(
            f"{placed[0].where('bus')}: there is no net, so the buses {listing(buses)} count as "
            "one, with no lines and no losses. Give the net, or empty these cells."
        )
