"""Time series that a net already has as ConstControl controllers."""

import copy
from collections import defaultdict
from functools import cache
from inspect import isfunction
from typing import Any

import numpy as np
import pandas as pd
from pandapower.control import ConstControl, ContinuousTapControl, DERController, DiscreteTapControl
from pandapower.timeseries import DFData

from ..._errors import InputError
from ..._types import Array, Net
from ..tables.cells import element_tables, flags, has_profile, working_copy
from ..tables.findings import Findings, listing
from .alignment import align
from .horizon import Horizon
from .merged_controllers import controlled_elements
from .profiles import Profiles

_UNDERSTOOD = ConstControl, DiscreteTapControl, ContinuousTapControl
ATTRIBUTE = "object."  # starts a ConstControl's variable if it sets another controller's attribute
# A DERController's P is a profile of its own, since it is the p_mw only with run_control.
CONTROLLED_P = "controlled_p_mw"
_FIRST_SAVED_TIME_MS = 1e11  # 1973; to_json writes times as milliseconds since 1970
Written = dict[tuple[str, str], set[int]]  # the elements, by table and column


def _active(net: Net) -> pd.Series:
    return net.controller["object"][flags(net.controller, "in_service", True)]


def inherits(instance: Any, base: type, method: str) -> bool:
    return isinstance(instance, base) and getattr(type(instance), method) is getattr(base, method)


def idle_controllers(net: Net) -> list[str]:
    """Name the controllers whose control loops the market cannot run."""
    return [
        f"{index} ({type(controller).__name__})"
        for index, controller in _active(net).items()
        if not _is_der(controller)
        and (
            not any(inherits(controller, known, "control_step") for known in _UNDERSTOOD)
            or (_overrides(controller, "time_step") and controller.data_source is None)
        )
    ]


def _is_der(controller: Any) -> bool:
    return _acts_as_der(controller.__class__)


@cache
def _acts_as_der(kind: Any) -> bool:
    """A subclass that has changed a method may do anything."""
    methods = [name for name in dir(DERController) if not name.startswith("__")]
    return issubclass(kind, DERController) and all(
        getattr(kind, name) == getattr(DERController, name)
        for name in methods
        if isfunction(getattr(DERController, name))
    )


def der_controllers(net: Net) -> dict[int, Any]:
    return {index: item for index, item in _active(net).items() if _is_der(item)}


def without_time_series(net: Net) -> pd.DataFrame:
    """Return net.controller for a net that holds all time series as profiles."""
    kept = der_controllers(net)
    rows = net.controller.drop([index for index in time_series_index(net) if index not in kept])
    for index, controller in kept.items():
        rows.at[index, "object"] = bare = copy.copy(controller)
        bare.data_source = None
    return rows


def _overrides(controller: Any, method: str) -> bool:
    return isinstance(controller, ConstControl) and not inherits(controller, ConstControl, method)


def tap_controllers(net: Net) -> dict[int, Any]:
    """Return pandapower's own discrete and continuous tap controllers by their index."""
    return {index: item for index, item in _active(net).items() if is_tap_controller(item)}


def is_tap_controller(controller: Any) -> bool:
    return any(inherits(controller, known, "control_step") for known in _UNDERSTOOD[1:])


def move_into_controllers(net: Net) -> None:
    """Set the attributes whose scheduled values stand in columns of net.controller."""
    for column in [name for name in net.controller if str(name).startswith(ATTRIBUTE)]:
        for index, value in net.controller.pop(column).dropna().items():
            setattr(net.controller.at[index, "object"], column.removeprefix(ATTRIBUTE), value)


def time_series_index(net: Net) -> list[int]:
    return [index for index, item in _active(net).items() if isinstance(item, ConstControl)]


def controlled_among(net: Net, table: str, column: str, elements: Any) -> list[int]:
    """Return the elements among these whose cell a time series overrules."""
    setting = [c for c in _in_running_order(net) if _column_of(c) == (table, column)]
    return [index for index in elements if any(index in _elements_of(c) for c in setting)]


def _in_running_order(net: Net) -> pd.Series:
    """pandapower applies controllers by level and then by order, so the last one wins."""
    rows = net.controller.loc[time_series_index(net)]
    turns = [(np.max(level), order) for level, order in rows[["level", "order"]].to_numpy()]
    controllers = rows["object"].iloc[sorted(range(len(rows)), key=turns.__getitem__)]
    return controllers[np.array([_has_series(c) for c in controllers], bool)]


def _has_series(controller: Any) -> bool:
    is_idle = _is_der(controller) and (controller.p_profile is None or controller.element != "sgen")
    return controller.data_source is not None and not is_idle


def _column_of(controller: Any) -> tuple[str, str]:
    if _is_der(controller):
        return controller.element, CONTROLLED_P
    return controller.element, ATTRIBUTE * _sets_attribute(controller) + controller.variable


def controller_profiles(net: Net, horizon: Horizon, findings: Findings) -> Profiles:
    if not len(net.controller):
        return {}
    found: dict[tuple[str, str], dict[int, Array]] = {}
    longer = []
    written: dict[int, Written] = defaultdict(lambda: defaultdict(set))
    controllers = _in_running_order(net)
    for index, elements in controlled_elements(net, controllers, findings).items():
        controller = controllers[index]
        table, column = _column_of(controller)
        try:
            values = _values(net, index, horizon, findings, written[index])
            by_element = np.broadcast_to(values[: horizon.steps], (horizon.steps, len(elements)))
        except (InputError, AttributeError, LookupError, TypeError, ValueError) as error:
            problem = f"has no {table}.{column} for each element and step ({error})"
            findings.add(
                "controller", "", [index], problem, "Correct its data source, or the horizon"
            )
            continue
        if len(values) > horizon.steps:
            longer.append(index)
        known = np.isin(elements, net[table].index)
        problem = f"controller {index} has a profile for an unknown element"
        findings.flag(table, column, elements, ~known, problem, "Mend its element_index")
        series = zip(elements[known], by_element.T[known], strict=True)
        found.setdefault((table, column), {}).update(series)
    problem = f"only the first {horizon.steps} rows of the data are used"
    findings.note("controller", "", longer, problem, "Call set_horizon to clear more steps")
    prepared = [
        i
        for i, controller in controllers.items()
        if _overrides(controller, "initialize_control") and not _is_der(controller)
    ]
    problem = "the market runs its time_step, but not its initialize_control"
    findings.note("controller", "", prepared, problem, "Give what that sets by set_profile")
    _note_other_cells(net, written, found, findings)
    return {key: pd.DataFrame(series) for key, series in found.items() if series}


def _note_other_cells(
    net: Net, written: dict[int, Written], read: dict[Any, dict[int, Array]], findings: Findings
) -> None:
    """Warn of the cells that a controller writes beside its own, unless they have profiles."""
    unread: dict[tuple[str, str], dict[int, set[int]]] = defaultdict(dict)
    for index, cells in written.items():
        for (table, column), elements in cells.items():
            profiled = net[table].index[has_profile(net[table], column)]
            if rest := elements.difference(profiled, read.get((table, column), ())):
                unread[table, column][index] = rest
    for (table, column), writers in unread.items():
        problem = (
            f"controller {listing(writers)} writes this too, but the market reads only the cells "
            "of a controller's own variable and element_index"
        )
        remedy = "Give these values by set_profile, or by a ConstControl of their own"
        findings.note(table, column, sorted(set().union(*writers.values())), problem, remedy)


def _values(net: Net, index: int, horizon: Horizon, findings: Findings, written: Written) -> Array:
    controller = net.controller.at[index, "object"]
    source, scale, names = controller.data_source, controller.scale_factor, controller.profile_name
    is_plain = inherits(source, DFData, "get_time_step_value")
    if _is_der(controller):
        if not is_plain:
            return _der_by_stepping(controller, horizon)
        scale = np.multiply(controller.profile_scale, controller.pq_simultaneity_factor)
        scale = scale * (1.0 if controller.ts_absolute else controller.sn_mva.to_numpy(float))
        names = list(controller.p_profile)
    elif not (is_plain and inherits(controller, ConstControl, "time_step")):
        return _by_stepping(net, controller, horizon, written)
    data = pd.DataFrame(source.df[names])
    if data.index.dtype.kind in "iu" and len(data):
        data = data.sort_index(kind="stable")  # pandapower looks a step up by its label
        if data.index[0] > _FIRST_SAVED_TIME_MS:
            data.index = _saved_times(data.index, horizon, index, findings)
    values = align(data, horizon, controller.element, controller.variable)
    if len(values) < horizon.steps:
        raise ValueError(f"its length is {len(values)}, but the horizon has {horizon.steps} steps")
    values = values * np.asarray(scale, float)
    if isinstance(scale, pd.Series):  # the product has its labels, by which pandapower writes it
        return pd.DataFrame(values, columns=scale.index)[_elements_of(controller)].to_numpy()
    return values


def _sets_attribute(controller: Any) -> bool:
    return getattr(controller, "write_flag", None) == "object"


def _elements_of(controller: Any) -> Array:
    return np.atleast_1d(controller.element_index)


def _by_stepping(net: Net, controller: Any, horizon: Horizon, written: Written) -> Array:
    """Let a user's own controller or data source write each step into a copy of the net."""
    scratch, controller, rows = working_copy(net), copy.copy(controller), []
    scratch.controller["object"] = scratch.controller["object"].map(copy.copy)
    for step in range(horizon.steps):
        controller.time_step(scratch, step)
        if _overrides(controller, "time_step"):
            _add_changes(net, scratch, written)
        cells = scratch[controller.element].loc[_elements_of(controller)]
        if _sets_attribute(controller):
            rows.append([getattr(item, controller.variable) for item in cells["object"]])
        else:
            rows.append(cells[controller.variable].tolist())
    return np.array(rows, float)


def _der_by_stepping(controller: Any, horizon: Horizon) -> Array:
    controller, rows = copy.copy(controller), []
    for step in range(horizon.steps):
        controller.read_profiles(step)
        rows.append(np.array(controller.p_mw, float, ndmin=1))
    return np.array(rows)


def _add_changes(net: Net, scratch: Net, written: Written) -> None:
    """Look after each step, since a cell may be back at its first value by the last."""
    for table, rows in element_tables(net):
        if table == "controller" or rows.equals(now := scratch[table]):
            continue
        now = now if now.index.equals(rows.index) else now.reindex(rows.index)
        for column, cells in now.items():
            before = rows[column] if column in rows else pd.Series(np.nan, rows.index)
            if not cells.equals(before):
                is_same = cells.eq(before).fillna(False) | (cells.isna() & before.isna())
                written[table, str(column)].update(rows.index[~is_same.to_numpy(bool)])


def _saved_times(
    labels: pd.Index, horizon: Horizon, controller: int, findings: Findings
) -> pd.DatetimeIndex:
    """Restore saved times. Those that had a zone are now in UTC, and nothing says which had one."""
    clock, start = pd.to_datetime(labels, unit="ms"), horizon.start
    if start is None:
        return clock
    opening, wall_start = clock[0], start.tz_localize(None)

    def is_natural(first: pd.Timestamp) -> bool:
        return first in (first.normalize(), wall_start)

    if start.tz is None:
        times, is_sure = clock, is_natural(opening)
        if not is_sure and len(clock) == horizon.steps:
            times = clock + (wall_start - opening)
    else:
        zoned = clock.tz_localize("UTC").tz_convert(start.tz)
        ends = horizon.index[[0, -1]]
        fits_zoned = zoned[0] <= ends[0] and zoned[-1] >= ends[1]
        fits_clock = opening <= wall_start and clock[-1] >= ends[1].tz_localize(None)
        is_zoned = is_natural(zoned[0].tz_localize(None)) or (fits_zoned and not fits_clock)
        is_sure = is_zoned or (fits_clock and not fits_zoned)
        times = clock if fits_clock and not is_zoned and is_natural(opening) else zoned
    if not is_sure:
        problem = f"saving the net lost its data's time zone; the first row is taken as {times[0]}"
        remedy = "Give the data its times again, or give it to set_profile, which saves them whole"
        findings.note("controller", "", [controller], problem, remedy)
    return times
