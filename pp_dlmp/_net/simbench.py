"""Taking a date range of a SimBench net's own profiles."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .._types import Net
from .horizon import Horizon, write_horizon
from .profiles import set_profile
from .tables import check_format, set_cells

_ZONE = "Europe/Berlin"


def set_simbench_profiles(
    net: Net,
    start: Any,
    end: Any = None,
    *,
    step_hours: float = 0.25,
    curtailable: bool = False,
    flexible_storage: bool = False,
) -> None:
    """Set the horizon and all profiles of a SimBench net for the dates `start` to `end`.

    Both dates are in 2016 and count; `end` defaults to `start`. Steps longer than SimBench's
    quarter hour take the mean. With `curtailable`, each sgen's profile becomes its `max_p_mw`.
    With `flexible_storage`, the market runs the storage units in place of their profiles.
    """
    check_format(net)
    if "load" not in net.get("profiles", {}):
        raise InputError("net.profiles is missing. Load the net with simbench.get_simbench_net.")
    try:
        import simbench
    except ImportError as error:
        raise InputError("This needs the simbench package: pip install simbench.") from error

    rows, times = _date_range(net.profiles["load"]["time"], start, end)
    cut = copy.copy(net)
    cut.profiles = {
        name: table.iloc[rows].reset_index(drop=True) for name, table in net.profiles.items()
    }
    absolute = simbench.get_absolute_values(cut, profiles_instead_of_study_cases=True)
    absolute = {key: values.set_axis(times) for key, values in absolute.items() if values.shape[1]}

    stride = step_hours / 0.25
    if stride < 1 or stride % 1 or len(times) % stride:
        raise InputError(f"step_hours={step_hours} must be whole quarter hours that fill the days.")
    write_horizon(net, Horizon(int(len(times) / stride), float(step_hours), times[0]))
    _correct_storage(net.storage)
    if flexible_storage and absolute.pop(("storage", "p_mw"), None) is not None:
        net.storage["controllable"] = True
        set_profile(net, "storage", "p_mw", None)
    if curtailable and (available := absolute.pop(("sgen", "p_mw"), None)) is not None:
        net.sgen["controllable"] = True
        net.sgen[["min_p_mw", "min_q_mvar", "max_q_mvar"]] = 0.0
        net.sgen["max_p_mw"] = net.sgen["p_mw"]
        set_profile(net, "sgen", "p_mw", None)
        # An idle wind turbine draws a little power.
        absolute |= {("sgen", "max_p_mw"): available, ("sgen", "min_p_mw"): available.clip(upper=0)}
    for (table, column), values in absolute.items():
        set_profile(net, table, column, values)


def _date_range(stamps: pd.Series, start: Any, end: Any) -> tuple[slice, pd.DatetimeIndex]:
    """SimBench's rows are evenly spaced, and labelled with German clock times."""
    origin = pd.to_datetime(stamps.iloc[0], dayfirst=True)
    times = pd.date_range(origin, periods=len(stamps), freq="15min", tz=_ZONE)
    try:
        first, last = (pd.Timestamp(day).date() for day in (start, start if end is None else end))
    except (TypeError, ValueError) as error:
        raise InputError(f"The range has no date ({error}). Write it as 2016-06-21.") from error
    if not times[0].date() <= first <= last <= times[-1].date():
        raise InputError(
            f"The profiles do not hold {first} to {last}. "
            f"Give dates from {times[0].date()} to {times[-1].date()}."
        )
    chosen = np.flatnonzero((times.date >= first) & (times.date <= last))
    rows = slice(chosen[0], chosen[-1] + 1)
    return rows, times[rows]


def _correct_storage(storage: pd.DataFrame) -> None:
    """SimBench's limits only let a unit discharge, and its efficiency_percent is a fraction."""
    if "efficiency_percent" not in storage:
        return
    own = storage[storage["efficiency_percent"].notna()]
    lost_a_day = own["self-discharge_percent_per_day"] / 100
    corrected = {
        "min_p_mw": -own["sn_mva"],
        "max_p_mw": own["sn_mva"],
        "max_s_mva": own["sn_mva"],
        "charge_efficiency": own["efficiency_percent"],
        "discharge_efficiency": own["efficiency_percent"],
        "self_discharge_per_h": 1 - (1 - lost_a_day) ** (1 / 24),
    }
    for column, values in corrected.items():
        set_cells(storage, own.index, column, values.astype(float), float)
