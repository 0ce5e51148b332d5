"""The periods of a long comparison, each with its part of the tariffs.

A stay that is cut gets a share of its energy in each part. That spreads the charging, and so hides
the very overloads that a comparison looks for.
"""

from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._errors import InputError, warn
from ..._inputs.market.fleets import plugged_span, read_fleets
from ..._inputs.series.horizon import read_horizon
from ..._inputs.tables.cells import check_format
from ..._inputs.tables.findings import counted
from ..._types import Array, Net
from ..days import split_at
from ..windows import Span, spans_of

Tariffs = dict[str, ArrayLike]
Period = tuple[Any, Net, Tariffs]

_MOST_DAYS_AS_ONE = 3
_HIDES = "Each part gets a share of the energy, which spreads the charging and can hide overloads."


def periods_of(net: Net, tariffs: Tariffs) -> Iterator[Period]:
    """End each day at the first step from midnight on at which the fewest cars are plugged in.

    A few days are left as one period if a stay would be cut all the same.
    """
    horizon = read_horizon(net)
    days, plugged = spans_of(horizon, None, 0.0), _plugged_in(net, horizon.steps)
    lengths = [day.stop - day.start for day in days]
    starts = [0, *(day.start + int(plugged[day.start : day.stop].argmin()) for day in days[1:])]
    if (cut := plugged[starts].sum()) and len(days) <= _MOST_DAYS_AS_ONE:
        starts = [0]
    elif cut:
        warn(
            f"Comparing day by day cuts {counted(cut, 'stay')} in two, where some car is always "
            f"plugged in or a stay wraps round the horizon. {_HIDES} Compare the net as a whole."
        )
    tariffs = {name: _over_all_days(name, prices, lengths) for name, prices in tariffs.items()}
    spans = [Span(start, stop, stop) for start, stop in pairwise([*starts, horizon.steps])]
    for span, (label, part) in zip(spans, split_at(net, spans), strict=True):
        yield label, part, _during(tariffs, span.start, span.stop)


def periods_as_given(nets: Iterable[Any], tariffs: Tariffs) -> Iterator[Period]:
    """Take the user's own days, and warn if a stay goes on from one to the next."""
    items = enumerate(nets.items() if isinstance(nets, Mapping) else nets)
    days: Iterable[Any] = (item if isinstance(item, tuple) else (at, item) for at, item in items)
    whole: Tariffs = {}
    if any(map(_is_by_step, tariffs.values())):
        days = list(days)
        lengths = [_steps_of(net) for _, net in days]
        whole = {
            name: _over_all_days(name, prices, lengths) for name, prices in tariffs.items() if days
        }
    start, left, cut = 0, set[Any](), 0
    for label, net in days:
        steps, stays = _steps_of(net), _stays(net)
        cut += len(left & _cars(stays[stays["arrival_step"] == 0], "arrival_e_mwh"))
        left = _cars(stays[stays["departure_step"] == steps], "departure_e_mwh")
        yield label, net, tariffs | _during(whole, start, start := start + steps)
    if cut:
        warn(
            f"These days cut {counted(cut, 'stay')} in two at midnight. {_HIDES} Give the whole "
            "net, or split_days(net) itself and no list of its days, which keeps the stays whole."
        )


def _steps_of(net: Net) -> int:
    check_format(net)
    return read_horizon(net).steps


def _stays(net: Net) -> pd.DataFrame:
    index = net.storage.index[net.storage["in_service"].astype(bool)]
    stays, owner = read_fleets(net, index)
    return stays.assign(storage=index[owner])


def _cars(stays: pd.DataFrame, energy: str) -> set[Any]:
    return set(zip(stays["storage"], stays["stay"], stays[energy].round(9), strict=True))


def _plugged_in(net: Net, steps: int) -> Array:
    """Count the stays that go on across the start of each step. At step 0 they wrap round."""
    arrival, departure = map(np.sort, plugged_span(_stays(net), steps))
    times = np.arange(2 * steps)
    count = arrival.searchsorted(times) - departure.searchsorted(times, "right")
    return np.asarray(count.clip(0).reshape(2, steps).sum(axis=0))


def _is_by_step(prices: Any) -> bool:
    """Prices with times find their own steps."""
    has_times = isinstance(getattr(prices, "index", None), pd.DatetimeIndex)
    return pd.api.types.is_list_like(prices) and hasattr(prices, "__len__") and not has_times


def _over_all_days(name: str, prices: Any, lengths: list[int]) -> Any:
    if not _is_by_step(prices) or len(prices) == sum(lengths):
        return prices
    if len(prices) == 1 or set(lengths) == {len(prices)}:
        return np.concatenate([np.asarray(prices)] * (sum(lengths) // len(prices)))
    daily = f", {lengths[0]} for each day alike" * (len(set(lengths)) == 1)
    raise InputError(
        f"The tariff {name!r} has {len(prices)} prices. Give one{daily}, or {sum(lengths)} for all."
    )


def _during(tariffs: Tariffs, start: int, stop: int) -> Tariffs:
    return {
        name: np.asarray(prices)[start:stop] if _is_by_step(prices) else prices
        for name, prices in tariffs.items()
    }
