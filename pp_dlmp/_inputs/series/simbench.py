"""Taking a date range of a SimBench net's own profiles."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import Advice, InputError, warn
from ..._types import Net
from ..tables.cells import check_format, flags, has_profile, numbers, read_table, set_cells, texts
from ..tables.findings import listing
from .horizon import TABLE as HORIZON_TABLE
from .horizon import Horizon, write_horizon
from .profiles import Profiles, profiled_columns, remove_profiles, set_profile

_ZONE = "Europe/Berlin"
_TABLES = ("load", "sgen", "gen", "storage")


def set_simbench_profiles(
    net: Net,
    start: Any,
    end: Any = None,
    *,
    step_hours: float = 0.25,
    curtailable: bool = False,
    flexible_storage: bool = False,
) -> None:
    """Set the horizon and all profiles of a SimBench net for a range of dates.

    Each call replaces what an earlier one set. Elements that you added stay as they are.

    Dates are in German local time. SimBench's storage has `max_p_mw = 0`, and its
    `efficiency_percent` is a fraction. Each unit is therefore rated at `sn_mva` in both directions,
    that efficiency is written to `charge_efficiency` and `discharge_efficiency`, and
    `self_discharge_per_h` is filled. A second call keeps your edits to the efficiencies.

    SimBench's voltage limits are kept, although some are too tight for its profiles, such as the
    1.01 pu at buses 107 and 108 of `1-LV-semiurb5--0-sw` on 21 June.

    Args:
        net: A net from `simbench.get_simbench_net`, which is changed in place.
        start: The first day, a date in 2016 such as "2016-06-21".
        end: The last day, which is included. By default it is `start`.
        step_hours: The length of a step in hours, a multiple of SimBench's 0.25. Longer steps take
            the mean of their quarter hours.
        curtailable: Whether the market may curtail the sgens. Each profile then becomes the sgen's
            `max_p_mw`. By default they feed in their profiles.
        flexible_storage: Whether the market dispatches the storage units. By default they follow
            their profiles.

    Raises:
        InputError: The simbench package is not installed, or the net has no SimBench profiles for
            these dates.

    Example:
        >>> set_simbench_profiles(net, "2016-06-21", curtailable=True)  # doctest: +SKIP
    """
    check_format(net)
    if "load" not in net.get("profiles", {}):
        raise InputError("net.profiles is missing. Load the net with simbench.get_simbench_net.")
    try:
        import simbench
    except ImportError as error:
        raise InputError("This needs the simbench package: pip install simbench.") from error

    rows, times = _date_range(net.profiles["load"]["time"], start, end)
    stride = step_hours / 0.25
    if stride < 1 or stride % 1 or len(times) % stride:
        raise InputError(
            Advice("{step_hours=}")
            + f"{step_hours} must be whole quarter hours that fill the days."
        )
    shallow = copy.copy(net)
    shallow.profiles = {
        name: table.iloc[rows].reset_index(drop=True) for name, table in net.profiles.items()
    }
    for table in _TABLES:
        shallow[table] = net[table][texts(net[table], "profile") != ""]  # the user's rows have none
    try:
        absolute = simbench.get_absolute_values(shallow, profiles_instead_of_study_cases=True)
    except ValueError as error:
        raise InputError(
            f"{error}. Correct or empty those cells in the column 'profile'."
        ) from error
    absolute = {key: values.set_axis(times) for key, values in absolute.items() if values.shape[1]}

    sgens, storages = shallow.sgen.index, shallow.storage.index
    _take_back_offers(net, sgens, storages)
    if flexible_storage and absolute.pop(("storage", "p_mw"), None) is not None:
        _make_controllable(net, "storage", storages, True)
        remove_profiles(net, "storage", "p_mw", storages)
    if curtailable and (available := absolute.pop(("sgen", "p_mw"), None)) is not None:
        _make_controllable(net, "sgen", sgens, True)
        for column in ("min_p_mw", "min_q_mvar", "max_q_mvar"):
            set_cells(net.sgen, sgens, column, 0.0, float)
        set_cells(net.sgen, sgens, "max_p_mw", shallow.sgen["p_mw"], float)
        remove_profiles(net, "sgen", "p_mw", sgens)
        # An idle wind turbine draws a little power.
        absolute |= {("sgen", "max_p_mw"): available, ("sgen", "min_p_mw"): available.clip(upper=0)}
    _move_horizon(net, Horizon(int(len(times) / stride), float(step_hours), times[0]), absolute)
    for (table, column), values in absolute.items():
        set_profile(net, table, column, values)


def _take_back_offers(net: Net, sgens: pd.Index, storages: pd.Index) -> None:
    """Undo an earlier call's `curtailable` and `flexible_storage`, and correct new storage."""
    rows = net.sgen.loc[sgens]
    has_limits = has_profile(rows, "min_p_mw") & has_profile(rows, "max_p_mw")
    if len(offered := sgens[has_limits & ~has_profile(rows, "p_mw")]):
        _make_controllable(net, "sgen", offered, False)
        for column in ("min_p_mw", "max_p_mw"):
            remove_profiles(net, "sgen", column, offered)
            set_cells(net.sgen, offered, column, np.nan, float)
    rows = net.storage.loc[storages]
    is_corrected = ~np.isnan(numbers(rows, "max_s_mva"))
    if len(offered := storages[is_corrected & ~has_profile(rows, "p_mw")]):
        _make_controllable(net, "storage", offered, False)
    _correct_storage(net.storage, storages[~is_corrected])


def _make_controllable(net: Net, table: str, index: pd.Index, value: bool) -> None:
    rows = net[table]
    rows["controllable"] = np.where(
        rows.index.isin(index), value, flags(rows, "controllable", False)
    )


def _move_horizon(net: Net, horizon: Horizon, renewed: Profiles) -> None:
    stored = read_table(net, HORIZON_TABLE)
    change = "" if stored is None else horizon.change_from(Horizon.from_row(stored.iloc[0]))
    stale = [
        f"{table}.{column}"
        for table, column, elements in profiled_columns(net)
        if not elements.isin(renewed.get((table, column), pd.DataFrame()).columns).all()
    ]
    if change and stale:
        warn(f"{change}, but your own profiles keep their order. Set {listing(stale)} again.")
    write_horizon(net, horizon)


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


def _correct_storage(storage: pd.DataFrame, index: pd.Index) -> None:
    """SimBench's limits only let a unit discharge, and its efficiency_percent is a fraction."""
    if "efficiency_percent" not in storage:
        return
    lossy = storage[storage["efficiency_percent"].notna() & storage.index.isin(index)]
    lost_a_day = lossy["self-discharge_percent_per_day"] / 100
    corrected = {
        "min_p_mw": -lossy["sn_mva"],
        "max_p_mw": lossy["sn_mva"],
        "max_s_mva": lossy["sn_mva"],
        "charge_efficiency": lossy["efficiency_percent"],
        "discharge_efficiency": lossy["efficiency_percent"],
        "self_discharge_per_h": 1 - (1 - lost_a_day) ** (1 / 24),
    }
    for column, values in corrected.items():
        if column in lossy and not column.endswith("_p_mw"):
            values = lossy[column].where(
                lossy[column].notna(), values
            )  # the user's own value stays
        set_cells(storage, lossy.index, column, values.astype(float), float)
