"""Where to invest: which limits cost most, and where a battery earns most."""

from collections.abc import Iterator
from itertools import groupby, islice
from numbers import Real

import numpy as np
import pandas as pd

from .._errors import InputError
from .._inputs.grid.checks import source_buses
from .._inputs.tables.cells import names_of
from .._optimise.limits import BRANCH, VOLTAGE
from .._results.limit_values import limit_values
from .._results.result import MarketResult
from .arbitrage import Arbitrage
from .part_files import (
    CLEARED,
    read_facts,
    read_labels,
    read_limits,
    read_series,
    read_source_buses,
)
from .study import Study

_MOST_HOURS = 168
_COLUMNS_AT_ONCE = 500  # which stay in the processor's cache


def rank_reinforcements(source: MarketResult | Study) -> pd.DataFrame:
    """Rank the congested lines and transformers by what one more MVA of rating is worth.

    The value is the welfare gained over the whole result or study, with the branch's impedance and
    `max_loading_percent` unchanged. It holds for a small change, until the next limit binds.
    Branches in series or in parallel that bind together share one value, which is gained only by
    reinforcing them all.

    A line's rating is the product of √3, its voltage, `max_i_ka`, `df` and `parallel`, and a rated
    switch's that of √3, its voltage and `in_ka`. A three-winding transformer's rating is
    `sn_hv_mva`, and its other windings grow in proportion.

    A study's windows or scenarios are added up, and those that did not clear count for nothing.
    If they are scenarios of the same day, divide by their number. A study that release 0.1 wrote
    has no binding limits, so only `rank_battery_sites` works on it.

    Args:
        source: What `run_market` returned, or a study.

    Returns:
        One row for each branch whose limit binds, the most valuable first. The columns are `table`,
        `element`, `name`, `value_per_mva` and the `hours` in which it binds.
    """
    return _ranked(source, BRANCH, "value_per_mva").drop(columns="column")


def rank_voltage_limits(source: MarketResult | Study) -> pd.DataFrame:
    """Rank the voltage limits that bind by the welfare that they cost.

    Widening a limit by 0.001 pu gains a thousandth of its value, over the whole result or study.
    Buses that a closed switch joins share one value. A study counts as in `rank_reinforcements`.

    Args:
        source: What `run_market` returned, or a study.

    Returns:
        One row for each limit that binds, the costliest first. The columns are `table`, `element`,
        `name`, the limit's `column`, `value_per_pu` and the `hours` in which it binds.
    """
    return _ranked(source, VOLTAGE, "value_per_pu")


def _ranked(source: MarketResult | Study, kind: str, value: str) -> pd.DataFrame:
    _check(source)
    if isinstance(source, MarketResult):
        limits = limit_values(source._net, source.binding_limits)
        limits = limits.assign(hours=source._horizon.step_hours)
    else:
        limits = pd.concat(part for part in map(read_limits, source._files) if part is not None)
    by_limit = limits[limits["kind"] == kind].groupby(["table", "element", "name", "column"])
    table = by_limit[["value", "hours"]].sum().reset_index().rename(columns={"value": value})
    return table.sort_values(value, ascending=False, kind="stable", ignore_index=True)


def rank_battery_sites(
    source: MarketResult | Study, hours: float = 2.0, *, efficiency: float = 0.95
) -> pd.DataFrame:
    """Rank the buses by what a first small battery would earn there.

    The battery trades at the bus's prices, and ends with the energy that it starts with. Its
    earnings are also the welfare that it would add. The value per MW falls as a battery grows,
    since it then evens out the prices from which it earns.

    It never charges and discharges at once, and offers no reactive power. It carries its energy
    through the windows of a rolling study, but not from one scenario to the next, and their values
    are added up. Its state of charge moves in small steps, which changes the value by less than 1%.

    Args:
        source: What `run_market` returned, or a study.
        hours: The battery's capacity in hours at full power, up to 168.
        efficiency: Its efficiency, for both charging and discharging.

    Returns:
        One row for each bus, the best first, with `bus`, `name`, `value_per_mw` and
        `above_source_per_mw`, in money per MW over the whole result or study. The last is what the
        site earns beyond a battery at the source's bus, or at the best of several. Only that part
        is owed to the grid: the rest comes from the upstream price, and can be earned anywhere.
    """
    _check(source)
    for name, value, most in (("hours", hours, _MOST_HOURS), ("efficiency", efficiency, 1)):
        if not (isinstance(value, Real) and 0 < value <= most):
            raise InputError(f"{name} is {value!r}. Give a number above 0, and up to {most:g}.")
    if isinstance(source, MarketResult):
        parts = iter([(source._horizon.step_hours, source.get_series("res_bus", "lam_p"))])
        names, is_one_run = names_of(source._net.bus), False
        sources = source_buses(source._net)
    else:
        parts, is_one_run = _prices_of(source), source._is_rolling
        first = int(np.argmax(source.summary["status"] == CLEARED))
        names = read_labels(source._files[first], "bus")
        sources = read_source_buses(source._files[first])
    earned = _earnings_across_windows if is_one_run else _earnings_by_day
    values = pd.concat(earned(parts, hours, efficiency)).groupby(level=0).sum(min_count=1).dropna()
    table = pd.DataFrame({"bus": values.index, "value_per_mw": values.to_numpy().clip(0)})
    table.insert(1, "name", names.reindex(values.index, fill_value="").to_numpy())
    at_source = table["value_per_mw"][table["bus"].isin(sources)].max()
    table["above_source_per_mw"] = table["value_per_mw"] - at_source
    return table.sort_values("value_per_mw", ascending=False, kind="stable", ignore_index=True)


_Parts = Iterator[tuple[float, pd.DataFrame]]


def _prices_of(study: Study) -> _Parts:
    for file in study._files:
        if (prices := read_series(file, "res_bus", "lam_p")) is not None:
            yield read_facts(file)["horizon"]["step_hours"], prices


def _earnings_by_day(parts: _Parts, hours: float, efficiency: float) -> Iterator[pd.Series]:
    """Days of equal length are worked out side by side."""
    for (step_hours, steps), alike in groupby(parts, lambda part: (part[0], len(part[1]))):
        usable_hours = min(hours, steps * step_hours)  # it cannot fill more than that
        battery = Arbitrage(usable_hours, efficiency, step_hours)
        days = (prices.reset_index(drop=True).dropna(axis=1, how="all") for _, prices in alike)
        for day in days:
            more_days = islice(days, _COLUMNS_AT_ONCE // max(day.shape[1], 1))
            prices = pd.concat([day, *more_days], axis=1)
            for first in range(0, prices.shape[1], 2 * _COLUMNS_AT_ONCE):
                some = prices.iloc[:, first : first + 2 * _COLUMNS_AT_ONCE]
                yield pd.Series(battery.per_cycle(np.ascontiguousarray(some)), some.columns)


def _earnings_across_windows(parts: _Parts, hours: float, efficiency: float) -> Iterator[pd.Series]:
    """The battery goes from window to window, and then round to where it began."""
    step_hours, opening = next(parts)
    battery = Arbitrage(hours, efficiency, step_hours)
    first = opening.to_numpy()
    is_priced = ~np.isnan(first).all(axis=0)
    earned = before = battery.advance(battery.start(opening.shape[1]), first)
    for _, prices in parts:
        earned = battery.advance(earned, np.ascontiguousarray(prices))
        is_priced |= prices.notna().any().to_numpy()
    around = battery.advance(earned, first)[0] - before[0]
    yield pd.Series(np.where(is_priced, around, np.nan), opening.columns)


def _check(source: object) -> None:
    if not isinstance(source, MarketResult | Study):
        raise InputError(f"Give a result or a study to rank, not a {type(source).__name__}.")
    if isinstance(source, Study) and not (source.summary["status"] == CLEARED).any():
        raise InputError("No part of the study has cleared, so there is nothing to rank.")
