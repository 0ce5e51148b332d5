"""A few real days that stand for a long horizon, and among them those that stress the grid."""

from numbers import Integral

import numpy as np
import pandas as pd
from pandapower.topology import create_nxgraph
from scipy import sparse
from scipy.cluster.hierarchy import cut_tree, ward
from scipy.spatial.distance import cdist

from .._errors import InputError, warn
from .._inputs.grid.checks import source_buses
from .._inputs.market import fleets
from .._inputs.tables.reader import Reader
from .._participants.fixed import POWER_OF
from .._participants.fleet_base import Fleets
from .._types import Array, Net
from .days import read_without_grid, split_at
from .windows import spans_of

_DAYS_A_YEAR = 365.0
_NOTABLE = 0.05  # of a branch's peak, which the days may miss, and of the grid's, which it must be


def typical_days(
    net: Net, count: int, *, stress_days: int | None = None
) -> tuple[dict[str, Net], dict[str, float]]:
    """Choose real days that stand for a year, for `run_planning`.

    The days of the highest demand and of the highest infeed come first. Further days are kept while
    some branch's peak flow, in either direction, is more than 5% above its peak in the days so
    far. The other days are clustered by all their profiles, with Ward's method (J. Am. Stat.
    Assoc. 58, 1963), and each cluster gives the day nearest to its mean. A day's weight is the
    share of all days that are most like it. Days are cut as by `split_days`.

    Args:
        net: The pandapower net with a long horizon, such as a year. It is not changed.
        count: How many days to return, at most.
        stress_days: The most of them that are chosen for their peaks. By default half.

    Returns:
        The nets by name, and by name the days a year that each stands for, which add up to 365.

    Example:
        >>> plan = run_planning(*typical_days(net, 12))  # doctest: +SKIP
    """
    if not (isinstance(count, Integral) and count >= 1):
        raise InputError(f"count is {count!r}. Give a whole number of days, at least 1.")
    stress_days = count // 2 if stress_days is None else stress_days
    if not (isinstance(stress_days, Integral) and 0 <= stress_days <= count):
        raise InputError(f"stress_days is {stress_days!r}. Give a whole number from 0 to {count}.")
    reader = Reader(net)
    reader.findings.raise_any()
    horizon, spans = reader.horizon, spans_of(reader.horizon, None, 0.0)
    hours = horizon.day_hours - horizon.step_hours
    days = [day for day in spans if (day.stop - day.start) * horizon.step_hours > hours[day.start]]
    if not days:
        raise InputError(f"The horizon of {horizon.hours:g} h has no whole day. Give a longer one.")
    if len(days) < len(spans):
        warn("The horizon begins or ends within a day. Only whole days can be typical days.")

    withdrawal = _withdrawal_by_bus(reader)
    flows = withdrawal @ _buses_behind_branches(net)
    flows = np.hstack([flows, -flows])
    peaks = np.array([flows[day.start : day.stop].max(axis=0) for day in days])
    length = max(day.stop - day.start for day in days)  # clocks change, so days differ
    steps = np.array([np.linspace(d.start, d.stop - 1, length).round() for d in days], int)
    others = (series for key, series in reader.profiles.items() if not key[1].endswith("_mvar"))
    features = np.hstack([_features(values, steps) for values in (withdrawal, *others)])

    chosen = _most_stressed(peaks, stress_days)
    rest = np.setdiff1d(np.arange(len(days)), chosen)
    chosen += list(rest[_medoids(features[rest], count - len(chosen))])
    chosen = sorted(chosen)
    nearest = cdist(features, features[chosen]).argmin(axis=1)
    nearest[chosen] = np.arange(len(chosen))
    nets = dict(split_at(net, [days[day] for day in chosen]))
    weights = np.bincount(nearest) * _DAYS_A_YEAR / len(days)
    return nets, dict(zip(nets, weights.tolist(), strict=True))


def _withdrawal_by_bus(reader: Reader) -> Array:
    """Return steps x buses in MW, with no load shifted and no infeed curtailed."""
    net, steps = reader.net, reader.horizon.steps
    total = np.zeros((len(net.bus), steps))

    def add(table: str, index: pd.Index, mw: Array) -> None:
        mw = np.nan_to_num(mw) * (reader.peek(table, "in_service", index) != 0)
        buses = net.bus.index.get_indexer(net[table]["bus"][index])
        np.add.at(total, buses, (-mw if table.endswith("gen") else mw).T)

    for table in (table for table in (*POWER_OF, "gen") if len(net[table])):
        index = net[table].index

        def cells(column: str, table: str = table, index: pd.Index = index, **_: float) -> Array:
            return reader.peek(table, column, index)

        def given(column: str, **_: float) -> Array:
            return np.nan_to_num(cells(column), nan=float(column == "scaling"))

        mw = POWER_OF.get(table, POWER_OF["sgen"])(given).real
        if (offered := reader.profiles.get((table, "max_p_mw"))) is not None and table != "storage":
            mw = np.where(index.isin(offered.columns), cells("max_p_mw"), mw)
        heat = cells("heat_demand_mw") / cells("cop")
        add(table, index, np.where(np.isnan(heat), mw + given("fixed_p_mw"), heat))
    for group in (group for group in read_without_grid(reader) if isinstance(group, Fleets)):
        stays, owner = group.given_stays, group.owner
        stay, step, share = fleets.connected_steps(stays, steps)
        needed = np.nan_to_num(stays["departure_e_mwh"] - stays["arrival_e_mwh"]).clip(0)
        mw = share * needed[stay] / np.bincount(stay, share)[stay] / reader.horizon.step_hours
        add(
            group.table,
            group.index,
            fleets.sum_by_fleet(step, owner[stay], mw, group.is_live.shape),
        )
    return total.T


def _buses_behind_branches(net: Net) -> sparse.csr_array:
    """Mark all buses, and then those that each bus feeds on their shortest way from a source."""
    graph, place = create_nxgraph(net), {bus: at for at, bus in enumerate(net.bus.index)}
    queue = list(dict.fromkeys(source_buses(net)))
    above = {bus: [0] for bus in queue}
    for bus in queue:
        above[bus] = [*above[bus], 1 + place[bus]]
        for fed in (fed for fed in graph[bus] if fed not in above):
            above[fed] = above[bus]
            queue.append(fed)
    cells = np.array([(place[bus], at) for bus in above for at in above[bus]], int).reshape(-1, 2)
    return sparse.csr_array((np.ones(len(cells)), tuple(cells.T)), (len(place), len(place) + 1))


def _most_stressed(peaks: Array, most: int) -> list[int]:
    """`peaks` is days x flows, with the whole grid's demand first and its infeed halfway."""
    highest, whole = peaks.max(axis=0), [0, peaks.shape[1] // 2]
    varies = [flow for flow in whole if np.ptp(peaks[:, flow]) > 0]
    chosen = list(dict.fromkeys(int(peaks[:, flow].argmax()) for flow in varies))[:most]
    matters = highest > _NOTABLE * np.abs(highest).max()
    shares = peaks[:, matters] / highest[matters]
    while len(chosen) < most:
        missed = 1 - shares[chosen].max(axis=0, initial=0)
        if missed.max(initial=0) <= _NOTABLE:
            break
        # The day that brings the most peaks nearer, and the larger ones first
        gain = (shares - 1 + missed).clip(0) * (missed > _NOTABLE)
        chosen.append(int((gain @ np.sqrt(highest[matters])).argmax()))
    return chosen


def _features(values: Array | pd.DataFrame, steps: Array) -> Array:
    """Return a row for each day, scaled so that each quantity counts alike in a distance."""
    by_day = np.nan_to_num(np.asarray(values, float), posinf=0, neginf=0)[steps]
    by_day = by_day.reshape(len(steps), -1)
    by_day = by_day[:, np.ptp(by_day, axis=0) > 0]
    by_day -= by_day.mean(axis=0)
    return np.asarray(by_day / (np.linalg.norm(by_day) or 1.0))


def _medoids(features: Array, count: int) -> list[int]:
    if count >= len(features) or not count:
        return list(range(min(count, len(features))))
    features = np.pad(features, ((0, 0), (0, 1)))  # there may be no profile at all
    cluster = cut_tree(ward(features), count).ravel()
    members = [np.flatnonzero(cluster == number) for number in np.unique(cluster)]
    return [own[cdist(features[own], [features[own].mean(axis=0)]).argmin()] for own in members]
