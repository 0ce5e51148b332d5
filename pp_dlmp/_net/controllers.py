"""Time series that a net already has as ConstControl controllers."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandapower.control import ConstControl

from .._errors import InputError
from .._types import Array, Net
from .alignment import align
from .findings import Findings, listing
from .horizon import Horizon
from .profiles import Profiles
from .tables import flags


def _active(net: Net) -> pd.Series:
    return net.controller["object"][flags(net.controller, "in_service", True)]


def _is_time_series(controller: Any) -> bool:
    return isinstance(controller, ConstControl)


def note_other_controllers(net: Net, findings: Findings) -> None:
    others = [
        f"{i} ({type(c).__name__})" for i, c in _active(net).items() if not _is_time_series(c)
    ]
    if others:
        findings.notes.append(
            f"controller, index {listing(others)}: the market runs no control loops and takes "
            "the tables' present values. Give the settings by set_profile, or set in_service=False."
        )


def time_series_index(net: Net) -> list[int]:
    return [index for index, controller in _active(net).items() if _is_time_series(controller)]


def controller_profiles(net: Net, horizon: Horizon, findings: Findings) -> Profiles:
    found: dict[tuple[str, str], dict[int, Array]] = {}
    longer = []
    for index, controller in _active(net).items():
        if not _is_time_series(controller) or controller.data_source is None:
            continue
        table, column = controller.element, controller.variable
        elements = np.atleast_1d(controller.element_index)
        try:
            values = _values(controller, horizon)
            by_element = np.broadcast_to(values[: horizon.steps], (horizon.steps, len(elements)))
        except (InputError, KeyError, TypeError, ValueError) as error:
            problem = f"has no {table}.{column} for each element and step ({error})"
            findings.add("controller", "", [index], problem, "Mend its data, or the horizon")
            continue
        if len(values) > horizon.steps:
            longer.append(index)
        known = np.isin(elements, net[table].index)
        problem = f"controller {index} has a profile for an unknown element"
        findings.flag(table, column, elements, ~known, problem, "Mend its element_index")
        series = zip(elements[known], by_element.T[known], strict=True)
        found.setdefault((table, column), {}).update(series)
    if longer:
        findings.notes.append(
            f"controller, index {listing(longer)}: only the first {horizon.steps} rows of the "
            "data are used. Call set_horizon to clear more."
        )
    return {key: pd.DataFrame(series) for key, series in found.items() if series}


def _values(controller: Any, horizon: Horizon) -> Array:
    source, names = controller.data_source, controller.profile_name
    data = getattr(source, "df", None)
    if data is None:
        rows = [source.get_time_step_value(step, names) for step in range(horizon.steps)]
        values = np.asarray(rows, float).reshape(horizon.steps, -1)
    else:
        values = align(pd.DataFrame(data[names]), horizon, controller.element, controller.variable)
    if len(values) < horizon.steps:
        raise ValueError(f"its length is {len(values)}, but the horizon has {horizon.steps} steps")
    return values * controller.scale_factor
