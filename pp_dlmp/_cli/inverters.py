"""The option that gives the net's sgens the curves of a grid code."""

from typing import Any

from .._errors import InputError, warn
from .._inputs.inverters.curves import set_inverter_curves
from .._inputs.inverters.grid_codes import CODES, KNOWN, code_named
from .._inputs.tables.cells import numbers
from .._inputs.tables.findings import listing
from .._types import Net


def apply_grid_code(net: Net, name: str | None) -> None:
    if name is None:
        return
    if (code := code_named(name)) is None:
        raise InputError(f"--inverter-curves: {name!r} is no known grid code. Give one of {KNOWN}.")
    if not (is_rated := numbers(net.sgen, "sn_mva") > 0).any():
        raise InputError("--inverter-curves: no sgen has an sn_mva. Give each inverter its rating.")
    if not is_rated.all():
        unrated = listing(net.sgen.index[~is_rated])
        warn(f"sgen.sn_mva, index {unrated}: is missing, so --inverter-curves passes it over.")
    # Only one curve can set Q, and every code has Volt-VAr.
    curves: dict[str, Any] = {kind: code for kind in CODES[code] if kind != "power_factor"}
    set_inverter_curves(net, "sgen", net.sgen.index[is_rated], **curves)
