"""What any call of pandapower's power flows must heed."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from .._inputs.series.profiles import Profiles
from .._inputs.tables.spelling import pandapowers_columns

_ONE_THREAD = threading.Lock()  # the warning filters belong to the whole process
MODELLED = ("line", "trafo", "trafo3w", "impedance", "shunt")
_OF_TEMPERATURE = ("temperature_degree_celsius", "alpha")
_NOT_IN_POWER_FLOWS = ("name", "type", "std_type", "endtemp_degree", "oltc", "pt_percent")
_OF_LEAKAGE = ("leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv")


def changes_admittances(table: str, column: str) -> bool:
    if table in ("ward", "xward"):
        return column in ("pz_mw", "qz_mvar", "r_ohm", "x_ohm")
    is_rating = column in ("max_loading_percent", "max_i_ka", "df", "cost_per_move")
    return table in MODELLED and not is_rating


def power_flow_reads(table: str, column: str, options: dict[str, Any]) -> bool:
    if column in _OF_TEMPERATURE and not options.get("consider_line_temperature"):
        return False
    is_known = column in pandapowers_columns(table) or (table == "trafo" and column in _OF_LEAKAGE)
    return is_known and column not in _NOT_IN_POWER_FLOWS


@contextmanager
def quietly() -> Iterator[None]:
    """A diverging run and pandapower's own deprecations are nothing that the user can act on."""
    with _ONE_THREAD, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def overlaid(profiles: Profiles, settings: Profiles) -> Profiles:
    """Return the profiles with these positions of taps and shunts in place of their own."""
    joined = dict(profiles)
    for key, series in settings.items():
        others = profiles.get(key, series).drop(columns=series.columns, errors="ignore")
        joined[key] = pd.concat([part.reset_index(drop=True) for part in (others, series)], axis=1)
    return joined
