"""By how much each element departs from its schedule in each sample."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from .._errors import Advice, InputError
from .._inputs.net.findings import Findings
from .._inputs.net.plans import planned_in_service, take_plans
from .._inputs.net.reader import Reader
from .._inputs.net.samples import AVAILABLE, POWERS, UNBENDING, Samples, read_samples
from .._market.market import Market
from .._participants.base import Participants
from .._participants.dispatch import Dispatch
from .._participants.fixed import FixedElements
from .._types import Array, Net

Group = Participants | FixedElements


@dataclass(frozen=True)
class Deviation:
    """Some elements of a group, by their `places` in it.

    `more_mva` takes a step and their scheduled MW there, and returns elements x samples.
    """

    group: Group
    places: Array
    more_mva: Callable[[int, Array], Array]
    available: Samples | None = None

    @property
    def elements(self) -> pd.Index:
        return self.group.index[self.places]

    def scheduled_mw(self, dispatch: Dispatch) -> Array:
        """Return steps x elements, in the table's own sign; it matters only for participants."""
        for own in dispatch.schedules:
            if own.participants.name == getattr(self.group, "name", None):
                return own.p_mw[:, self.places]
        return np.zeros((len(dispatch.upstream.p_mw), len(self.places)))


def read_deviations(market: Market, net: Net, sampled: Net) -> tuple[list[Deviation], int]:
    """Return the deviations from `net`'s forecasts in the samples of `sampled`, and their count."""
    samples = read_samples(sampled, market.horizon.steps)
    if not samples:
        raise InputError("The net has no samples. " + Advice("{Give some with set_samples}."))
    reader, findings = Reader(net), Findings()
    take_plans(reader)
    found: list[Deviation] = []
    left = {key: own.elements for key, own in samples.items()}
    groups: list[Group] = [*market.participants, *market.fixed]
    for group in groups:
        for columns, deviation in _of_group(market, reader, group, samples):
            found.append(deviation)
            for key in ((group.table, column) for column in columns):
                left[key] = left[key].difference(deviation.elements)
    for (table, column), elements in left.items():
        idle = elements.intersection([i for own in groups if own.table == table for i in own.index])
        problem = "has samples, but the market does not take this element's power from that column"
        remedy = (
            f"Sample {AVAILABLE} for a dispatched generator that is not a slack, and p_mw for a "
            "fixed element"
        )
        findings.flag(table, column, idle, np.ones(len(idle), bool), problem, remedy)
        unknown = ~elements.isin(net[table].index)
        remedy = "Give the samples to a copy of that net"
        findings.flag(
            table, column, elements, unknown, "is not in the net that was cleared", remedy
        )
    findings.raise_any()
    return found, next(iter(samples.values())).count


def _of_group(
    market: Market, reader: Reader, group: Group, samples: dict[tuple[str, str], Samples]
) -> Iterator[tuple[list[str], Deviation]]:
    """Yield the group's deviations, each with the columns whose samples it takes."""
    data, everyone = getattr(group, "data", {}), np.ones(len(group.index), bool)
    is_held = data.get("holds_p_mw", ~everyone[None])[0]
    has_set_point = isinstance(group, FixedElements) or "scaling" in data
    roles: list[tuple[tuple[str, ...], Array]] = [(POWERS, everyone if has_set_point else is_held)]
    if group.table in ("sgen", "gen") and data:
        roles.append(((AVAILABLE,), ~is_held & ~data.get("is_slack", ~everyone[None])[0]))
    if UNBENDING in data:
        roles.append(((UNBENDING,), everyone))
    # Loads that are shed at one common value keep none of their table's columns.
    if getattr(group, "name", "") == "sheddable_load":
        roles = [(POWERS, everyone)]
    for columns, may in roles:
        own = {
            name: samples[group.table, name] for name in columns if (group.table, name) in samples
        }
        is_sampled = np.any([~everyone, *(group.index.isin(s.elements) for s in own.values())], 0)
        if len(places := np.flatnonzero(may & is_sampled)):
            index = group.index[places]
            is_there = planned_in_service(reader, group.table, index)
            is_there = is_there & market.grid.supplied[:, group.node[places]]
            forecasts = {name: reader.peek(group.table, name, index) for name in columns}
            cells = partial(
                _cells, forecasts, own, {n: s.elements.get_indexer(index) for n, s in own.items()}
            )
            if columns == (AVAILABLE,):
                yield [*own], Deviation(group, places, partial(_shortfall, cells), own[AVAILABLE])
            else:
                weights = _weights(group, places, columns, is_there)
                yield [*own], Deviation(group, places, partial(_surprise, cells, weights))


_Cells = Callable[[int], dict[str, tuple[Array, Array]]]


def _cells(
    forecasts: dict[str, Array], samples: dict[str, Samples], rows: dict[str, Array], step: int
) -> dict[str, tuple[Array, Array]]:
    """Return each column's forecast and outcomes. An element without samples is as forecast."""
    found = {}
    for name, values in forecasts.items():
        forecast = outcomes = np.nan_to_num(values[step, :, None], nan=name == "scaling")
        if name in samples:
            outcomes = samples[name].at(step)[rows[name]]
            outcomes[rows[name] < 0] = forecast[rows[name] < 0] if name != AVAILABLE else np.inf
        found[name] = forecast, outcomes
    return found


def _shortfall(cells: _Cells, step: int, scheduled_mw: Array) -> Array:
    available = cells(step)[AVAILABLE][1].clip(0)
    return (scheduled_mw[:, None] - available).clip(0) + 0j


def _surprise(cells: _Cells, weights: Array, step: int, _: Array) -> Array:
    own, (of_p, of_q) = cells(step), weights[:, step, :, None]
    if UNBENDING in own:
        return of_p * (own[UNBENDING][1] - own[UNBENDING][0])
    (p, p_now), (q, q_now), (scaling, now) = (own[name] for name in POWERS)
    return of_p * (p_now * now - p * scaling) + of_q * (q_now * now - q * scaling)


def _weights(group: Group, places: Array, columns: tuple[str, ...], is_there: Array) -> Array:
    """Return the complex power withdrawn for each MW and each Mvar more, by step and element."""
    of_p = is_there * (-1.0 if group.table.endswith("gen") else 1.0) + 0j
    if columns == (UNBENDING,) and isinstance(group, Participants):
        of_p *= 1 + 1j * group.reactive_share()[:, places]
    return np.array([of_p, 1j * of_p.real * (group.table != "gen")])
