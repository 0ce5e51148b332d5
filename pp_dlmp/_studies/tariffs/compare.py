"""The one call: from a net, or from its days, to the comparison."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import nullcontext
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._clearing.workers import Workers
from ..._errors import Advice, InputError, MarketError, held_warnings, warn
from ..._inputs.series.horizon import read_horizon
from ..._inputs.series.profiles import prepare_values
from ..._inputs.tables.cells import working_copy
from ..._inputs.tables.findings import listing
from ..._market.causes import NO_LIMITS, without_limits
from ..._optimise.solvers.deadline import Deadline
from ..._types import Net
from ..days import Days
from ..study import warn_once
from .comparison import TariffComparison, added_up
from .figures import DLMP, RESPONDS, Day, Trial, day_of
from .fixed_infeed import cleared_with_curtailment
from .outcome import curtailed_mwh
from .periods import Period, periods_as_given, periods_of
from .schemes import Schemes

_BEST_FLAT, _GRID = "best flat", "grid tariff"
_FURTHER = ("uncontrolled", "dimming", "envelopes")


class _Request(NamedTuple):
    tariffs: dict[str, ArrayLike]
    storage_responds: bool
    also: tuple[str, ...]
    dim_to_mw: float
    options: dict[str, Any]  # of run_market


def compare_tariffs(
    net: Net | Mapping[Any, Net] | Iterable[Net | tuple[Any, Net]],
    tariffs: Mapping[str, ArrayLike] | None = None,
    *,
    storage_responds: bool = False,
    also: Iterable[str] = (),
    dim_to_mw: float = 0.0042,
    branch_limits: Any = "current",
    run_control: bool = False,
    phases: int = 1,
    lost_load_per_mwh: float | None = None,
    engine: Literal["auto", "full", "condensed"] = "auto",
    executor: Any = None,
) -> TariffComparison:
    """Compare locational prices (DLMP) with tariffs, and with what operators do today.

    Under a tariff, each customer that responds does what is best for itself, without regard to the
    grid, and acts at once where it is indifferent. The operator dispatches everything else and all
    reactive power, and breaks a grid limit only where it must. Tap positions and unit commitment
    stay as they are under DLMP.

    Two tariffs are always included: the best flat tariff, and the upstream grid's own price.

    The flat tariff is sought in the range of the DLMPs. The upstream price is the ext_grids' mean
    buy price, or the slope of their cost rows at the power bought under DLMP.

    The days of `split_days` end at the first step from midnight on at which no car is plugged in.
    If there is none, or a stay wraps round, up to three days are planned as a whole. A longer
    horizon is cut where the fewest cars are plugged in, with a warning. Other nets are used as they
    are, with a warning if they cut a stay.

    Args:
        net: The pandapower net, or several days as `run_scenarios` takes them, which are then added
            up. The days of `split_days` end where no car is plugged in. No net is changed.
        tariffs: Further tariffs by name, each a price per MWh or one price per step. With several
            days, those are the steps of one day or of all.
        storage_responds: Whether batteries, fleets, PV and wind also respond to the tariffs. By
            default only flexible loads do, and a net with batteries or fleets gets a warning.
        also: Further schemes, in which everyone acts for themselves and pays the upstream price.
            Under "uncontrolled", cars charge on arrival, heat pumps follow the demand, and
            batteries only serve their own site. Under "dimming", the operator caps the cars, heat
            pumps and batteries behind a limit that would break. Under "envelopes", each customer
            keeps within an equal operating envelope.
        dim_to_mw: The power in MW that dimming leaves each car, heat pump and battery.
        branch_limits: "current" or "mva", as for `run_market`.
        run_control: Whether the controllers act, as for `run_market`.
        phases: 1 or 3, as for `run_market`.
        lost_load_per_mwh: Lets fixed loads be shed at this cost, as for `run_market`.
        engine: "auto", "full" or "condensed", as for `run_market`.
        executor: A `concurrent.futures` executor or a Dask client, to compare days in parallel.

    Returns:
        Each scheme's figures and verdict, and what each customer gains by DLMP against it.

    Example:
        >>> comparison = compare_tariffs(net, {"flat": 90}, storage_responds=True)  # doctest: +SKIP
        >>> print(comparison)  # doctest: +SKIP
    """
    also = tuple(dict.fromkeys([also] if isinstance(also, str) else also))
    if unknown := [name for name in also if name not in _FURTHER]:
        raise InputError(Advice("{also}") + f" has {unknown[0]!r}. Give any of {_FURTHER}.")
    if not (isinstance(dim_to_mw, Real) and 0 <= float(dim_to_mw) < np.inf):
        raise InputError(Advice("{dim_to_mw}") + f" is {dim_to_mw!r}. Give 0 MW or more.")
    options = {"branch_limits": branch_limits, "run_control": run_control, "phases": phases}
    options |= {"lost_load_per_mwh": lost_load_per_mwh, "engine": engine}
    if not (tariffs is None or hasattr(tariffs, "keys")):
        raise InputError("Give the tariffs by name, as in {'flat': 100, 'night': prices_by_step}.")
    named = {} if tariffs is None else dict(tariffs)
    for name in named.keys() & {DLMP, _BEST_FLAT, _GRID, *also, "name", "bus", "distance_km"}:
        raise InputError(
            f"The comparison uses {name!r} itself. Give that tariff a name of its own."
        )
    request = _Request(named, bool(storage_responds), also, dim_to_mw, options)
    is_one = not isinstance(net, Iterable) or isinstance(net, str)
    if is_one := is_one or (isinstance(net, Mapping) and "bus" in net):
        days = {0: _compare(net, request)}
    elif isinstance(net, Days) and net.whole is not None:
        days = _compare_days(periods_of(net.whole, named), request, executor)
    else:
        days = _compare_days(periods_as_given(net, named), request, executor)
    comparison = added_up(days, not is_one)
    if comparison._missing_limits == NO_LIMITS:
        warn(without_limits(NO_LIMITS))
    if (
        "dimming" in also
        and 0 < (most_mw := max(d.dimmable_mw for d in days.values())) <= dim_to_mw
    ):
        warn(
            f"Dimming caps nothing, since no car, heat pump or battery has more than {most_mw:g} "
            + Advice("MW. {dim_to_mw}")
            + f" is {dim_to_mw:g}, in MW and not in kW."
        )
    if RESPONDS in comparison.table:
        warn(
            "The operator steers the batteries and fleets under each tariff, which hides the "
            "overloads that they would cause. "
            + Advice("Give {storage_responds=True} to let them answer the tariffs.")
        )
    if failed := list(comparison.table.index[comparison.table["welfare"].isna()]):
        warn(
            f"The tariffs {failed} have NaN, since the grid cannot carry what the participants "
            "plan under them. Limit their power."
        )
    return comparison


def _compare(net: Net, request: _Request) -> Day:
    given, steps = prepare_values(net, "tariff", request.tariffs), read_horizon(net).steps
    for name, prices in given.items():
        if prices.shape not in ((), (steps,)):
            raise InputError(f"The tariff {name!r} has {prices.size} prices. Give 1 or {steps}.")
        if len(gaps := np.flatnonzero(~np.isfinite(prices))):
            raise InputError(f"The tariff {name!r} has no price at step {listing(gaps)}. Give one.")
    net, dlmp, freed = cleared_with_curtailment(net, request.options)
    schemes = Schemes(net, dlmp, request.options["engine"], freed)
    responds = request.storage_responds
    curtailed = sum(curtailed_mwh(s.participants, s.p_mw) for s in dlmp._dispatch.schedules)
    trials = {DLMP: Trial(dlmp, curtailed_mwh=curtailed)}
    trials |= {name: schemes.under(tariff, responds) for name, tariff in given.items()}
    trials[_BEST_FLAT] = schemes.best_flat(responds)
    trials[_GRID] = schemes.under(schemes.upstream_price, responds)
    further = schemes.uncontrolled, lambda: schemes.dimming(request.dim_to_mw), schemes.envelopes
    trials |= {name: further[_FURTHER.index(name)]() for name in request.also}
    return day_of(dlmp, trials)


def _compare_days(periods: Iterator[Period], request: _Request, executor: Any) -> dict[Any, Day]:
    """A day that does not clear under DLMP is left out with a warning, unless all are."""
    labels: list[Any] = []

    def jobs() -> Iterator[tuple[Any, tuple[Net, _Request]]]:
        for label, net, tariffs in periods:
            if (label := label if isinstance(label, int) else str(label)) in labels:
                raise InputError(f"Two nets have the label {label!r}. Give each its own.")
            labels.append(label)
            private = working_copy(net)
            private.pop("profiles", None)  # SimBench's whole year
            yield label, (private, request._replace(tariffs=tariffs))

    found, told = {}, set[str]()
    # pandas swaps the process's warning filters in and out, which threads can leave half undone.
    with nullcontext() if executor is None else warnings.catch_warnings():
        for label, (day, messages) in Workers(executor).run(_one_of_many, jobs(), Deadline()):
            warn_once(messages, told)
            if isinstance(day, InputError):
                raise InputError(f"Day {label}: " + day.args[0], day.findings)
            found[label] = day
    days = {label: found[label] for label in labels if isinstance(found[label], Day)}
    if not days:
        raise found[labels[0]] if labels else InputError("There is no net. Give at least one.")
    for label in (label for label in labels if label not in days):
        warn(f"Day {label} is left out of the comparison, since DLMP fails. {found[label]}")
    return days


def _one_of_many(net: Net, request: _Request) -> tuple[Day | MarketError, list[str]]:
    """The day takes its warnings along, since those of another process would be lost."""
    with held_warnings() as messages:
        try:
            return _compare(net, request), messages
        except MarketError as error:
            return error, messages
