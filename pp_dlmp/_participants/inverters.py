"""What an inverter's curves make of its power, and how they change its offer."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from .._inputs.inverters.curves import Curves, Points, read_curves
from .._inputs.tables.reader import Reader
from .._types import Array

CURVE_TOLERANCE = 3e-3  # of the rating
DATA = ("curves", "sn_mva", "wanted_mw", "follows_p", "follows_q")
_ROOM = 0.01  # of the rating, so that no limit coincides with a curve
_ANY_VOLTAGE = np.linspace(0.5, 1.5, 2001)


def along(points: Points, x: Any, otherwise: float = np.nan) -> Array:
    return np.interp(x, *np.transpose(points)) if points else np.full(np.shape(x), otherwise)


def sets_q(curves: Curves) -> bool:
    return bool(curves.volt_var or curves.power_factor or curves.watt_var)


def wanted_q(curves: Curves, vm_pu: Any, p: Any) -> Array:
    """Return Q(V), Q(P) or |P| tan φ(P), in shares of the rating, before the rating limits it.

    Between an absorbing and a feeding point, cos φ passes through 1.
    """
    if not curves.power_factor:
        return along(curves.volt_var, vm_pu) if curves.volt_var else along(curves.watt_var, p)
    from_unity = along(tuple((x, np.sign(cos) - cos) for x, cos in curves.power_factor), p)
    return np.abs(p) * np.sign(from_unity) * np.tan(np.arccos(1 - np.abs(from_unity)))


def most_p(curves: Curves, vm_pu: Any, sign: int) -> Array:
    """Return the most that it feeds in, or with a `sign` of -1 takes, as a share of the rating."""
    most = along(curves.volt_watt if sign > 0 else (), vm_pu, np.inf)
    if not sets_q(curves) or curves.has_p_priority:
        return np.minimum(most, 1.0 if sets_q(curves) else np.inf)
    if curves.volt_var:
        return np.minimum(most, _beside(along(curves.volt_var, vm_pu)))
    return np.minimum(most, _most_beside_its_own_q(curves, sign))


@lru_cache(maxsize=1000)
def _most_beside_its_own_q(curves: Curves, sign: int) -> float:
    p = np.linspace(0, 1, 20_001)
    return float(p[np.hypot(p, wanted_q(curves, 1.0, sign * p)) <= 1].max(initial=0))


def _beside(share: Array) -> Array:
    return np.sqrt((1 - share**2).clip(0))


def active_response(curves: Curves, vm_pu: Array, wanted: Array) -> Array:
    return np.clip(wanted, -most_p(curves, vm_pu, -1), most_p(curves, vm_pu, 1))


def reactive_response(curves: Curves, vm_pu: Array, p: Array, chosen: Array) -> Array:
    """`chosen` is the Q of a row whose curves do not set it."""
    if not sets_q(curves):
        return np.clip(chosen, along(curves.min_q, p, -np.inf), along(curves.max_q, p, np.inf))
    q = wanted_q(curves, vm_pu, p)
    return np.clip(q, -_beside(p), _beside(p)) if curves.has_p_priority else q


def response(curves: Curves, vm_pu: Array, wanted: Array, chosen_q: Array) -> Array:
    """Return the P + jQ that it feeds in, in shares of the rating."""
    vm_pu, wanted = np.broadcast_arrays(vm_pu, wanted)
    p = active_response(curves, vm_pu, wanted)
    return p + 1j * reactive_response(curves, vm_pu, p, chosen_q)


def by_curves(data: dict[str, Array]) -> Iterator[tuple[Curves, Array]]:
    """Yield each distinct set of curves with the places of the elements that follow it."""
    codes, distinct = pd.factorize(data["curves"][0] if "curves" in data else np.zeros(0, object))
    return ((curves, np.flatnonzero(codes == code)) for code, curves in enumerate(distinct))


def add_curves_to(group: Any, reader: Reader) -> None:
    """Free in a group's `data` what the curves set, and mark the cells that need their rows.

    A row whose power is given has that as `wanted_mw`, and feeds in as much of it as it may.
    """
    found, rating = read_curves(reader, group.table, group.index)
    if not any(found):
        return
    data, shape, to_infeed = group.data, group.is_live.shape, -group.sign
    data.update(curves=np.fromiter(found, object)[None], sn_mva=rating[None])
    names = "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar", "max_s_mva"
    data |= {name: np.array(np.broadcast_to(data[name], shape)) for name in names}
    data.update(wanted_mw=np.full(shape, np.nan))
    data.update(available_mw=np.minimum(data["max_p_mw"], data["max_s_mva"]))
    data.update(follows_p=np.zeros(shape, bool), follows_q=np.zeros(shape, bool))
    for curves, places in by_curves(data):
        cells, size = (slice(None), places), rating[places]
        low, high = np.sort(to_infeed * np.array(group.power_range()), axis=0)[..., places] / size
        is_given = (low == high) & ("start_e_mwh" not in data and "stays" not in data)
        caps = np.array([most_p(curves, _ANY_VOLTAGE, sign) for sign in (-1, 1)])
        safe, most = caps.min(axis=1), caps.max(axis=1)
        data["wanted_mw"][cells] = np.where(is_given, high * size, np.nan)
        low, high = (np.clip(end, -most[0], most[1]) for end in (low, high))
        data["follows_p"][cells] = is_capped = (high > safe[1]) | (low < -safe[0])
        varies = is_given & is_capped
        low = np.where(varies, np.minimum(low, safe[1]) - _ROOM, low)
        high = np.where(varies, np.maximum(high, -safe[0]) + _ROOM, high)
        ends = np.sort(to_infeed * np.array([low, high]) * size, axis=0)
        rated = np.sort(to_infeed * np.array([-most[0], most[1]]))[:, None] * size
        for name, end in zip(names, ends, strict=False):
            data[name][cells] = np.where(is_given, end, np.clip(data[name][cells], *rated))
        if not sets_q(curves):
            data["follows_q"][cells] = bool(curves.min_q or curves.max_q)
            continue
        # Q that depends only on a given P is simply fixed.
        data["follows_q"][cells] = follows = (low < high) | bool(curves.volt_var)
        q = to_infeed * size * reactive_response(curves, np.ones(low.shape), low, low)
        reach = np.abs(wanted_q(curves, _ANY_VOLTAGE, np.linspace(-1, 1, len(_ANY_VOLTAGE)))).max()
        for name, sign in ("min_q_mvar", -1), ("max_q_mvar", 1):
            data[name][cells] = np.where(follows, sign * (2 * reach + _ROOM) * size, q)
        # The curves keep to the rating, so a limit that is no lower would only repeat that.
        given = data["max_s_mva"][cells]
        data["max_s_mva"][cells] = np.where(given < size, given, np.inf)


def beside_any_q(group: Any) -> Array:
    """Return the MW that each rating leaves at any voltage, and NaN where that sets no limit."""
    most = np.full(group.is_live.shape, np.nan)
    for curves, places in by_curves(group.data):
        if curves.volt_var and not curves.has_p_priority:
            share = most_p(curves, _ANY_VOLTAGE, -1).min() - CURVE_TOLERANCE
            most[:, places] = share * group["sn_mva"][0, places]
    return np.where(np.isnan(group.data.get("wanted_mw", np.nan)), most, np.nan)


def curve_errors(group: Any, p_mw: Array, q_mvar: Array, vm_pu: Array) -> Array:
    """Return how far each element is from its curves, as a share of its rating."""
    errors = np.zeros(p_mw.shape)
    for curves, places in by_curves(group.data):
        size, vm = group["sn_mva"][0, places], vm_pu[:, places]
        p, q = (-group.sign * power[:, places] / size for power in (p_mw, q_mvar))
        wanted = group["wanted_mw"][:, places] / size
        of_p = active_response(curves, vm, np.where(np.isnan(wanted), p, wanted)) - p
        errors[:, places] = np.abs([of_p, reactive_response(curves, vm, p, q) - q]).max(axis=0)
    return np.where(group.is_live, errors, 0.0)
