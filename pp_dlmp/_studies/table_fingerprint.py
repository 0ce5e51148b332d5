"""The fingerprint in parts that version 0.1 wrote, which lists tables. It must never change."""

import copy
import json
from typing import Any

from .._errors import held_warnings, warn
from .._inputs.net.profiles import CELL_SUFFIX
from .._inputs.net.reader import Reader
from .._inputs.net.replacement import MARKS_COLUMN
from .._inputs.net.tables import content_name, element_tables
from .._participants.base import Window
from .._types import Net
from .fingerprint import NO_EFFECT
from .windows import Carried, Cutter

PREFIX = "inputs"


def table_fingerprint(net: Net, options: dict[str, Any]) -> str:
    if len(net.controller) or net.user_pf_options:
        warn(
            "The folder's parts do not record the net's controllers and power-flow options. If "
            "those have changed since, give a new folder."
        )
    tables = {
        name: table[[c for c in table if c != MARKS_COLUMN and not str(c).endswith(CELL_SUFFIX)]]
        for name, table in element_tables(net)
        if name != "controller"
    }
    tables |= {
        name: net[name] for name in ("dlmp_horizon", "dlmp_carbon", "dlmp_fleet") if name in net
    }
    texts = [tables[name].to_json(orient="split", default_handler=str) for name in sorted(tables)]
    chosen = {name: value for name, value in options.items() if name not in NO_EFFECT}
    texts.append(
        json.dumps(
            chosen, sort_keys=True, default=lambda v: getattr(v, "__name__", type(v).__name__)
        )
    )
    series = [profile.to_numpy().round(10).tobytes() for profile in Reader(net).profiles.values()]
    return content_name(PREFIX, b"".join([*map(str.encode, texts), *series]))


def window_fingerprint(
    cutter: Cutter, window: Window, carried: Carried, options: dict[str, Any]
) -> str:
    """Such windows were cut with no look at the whole horizon's limits, or at a pool's energy."""
    blind = copy.copy(window.whole)
    blind.profiles = {}
    blind.net = copy.copy(blind.net)
    blind.net["storage"] = cutter.cut(window, {}).storage
    with held_warnings():
        net = cutter.cut(window._replace(whole=blind), carried | {"ev_pool": {}})
    return table_fingerprint(net, options | {"kept_until": window.kept_until})
