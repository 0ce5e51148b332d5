"""By how much each element departs from its schedule in each sample."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from .._errors import Advice, InputError
from .._inputs.series.plans import planned_in_service, take_plans
from .._inputs.series.samples import ASYMMETRIC, AVAILABLE, POWERS, UNBENDING, Samples, read_samples
from .._inputs.tables.findings import Findings
from .._inputs.tables.reader import Reader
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
    For dispatched generators, `available` takes a step and returns their MW likewise.
    """

    group: Group
    places: Array
    more_mva: Callable[[int, Array], Array]
    available: Callable[[int], Array] | None = None

    @property
    def elements(self) -> pd.Index:
        return self.group.index[self.places]

    def scheduled_mw(self, dispatch: Dispatch) -> Array:
        """Return steps x elements, in the table's own sign; it matters only for participants."""
        for schedule in dispatch.schedules:
            if schedule.participants.name == getattr(self.group, "name", None):
                return schedule.p_mw[:, self.places]
        return np.zeros((len(dispatch.upstream.p_mw), len(self.places)))


def read_deviations(market: Market, net: Net, sampled: Net) -> tuple[list[Deviation], int]:
    """Return the deviations from `net`'s forecasts in the samples of `sampled`, and their count."""
    samples = read_samples(sampled, market.horizon.steps)
    if not samples:
        raise InputError("The net has no samples. " + Advice("{Give some with set_samples}."))
    reader, findings = Reader(net), Findings()
    take_plans(reader)
    found: list[Deviation] = []
    left = {key: column.elements for key, column in samples.items()}
    groups: list[Group] = [*market.participants, *market.fixed]
    for group in groups:
        for columns, deviation in _of_group(market, reader, group, samples):
            found.append(deviation)
            for key in ((group.table, column) for column in columns):
                left[key] = left[key].difference(deviation.elements)
    for (table, column), elements in left.items():
        idle = elements.intersection([i for g in groups if g.table == table for i in g.index])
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
    for columns, may in _roles(group):
        sampled = {
            name: samples[group.table, name] for name in columns if (group.table, name) in samples
        }
        is_sampled = np.any(
            [may & False, *(group.index.isin(s.elements) for s in sampled.values())], 0
        )
        if len(places := np.flatnonzero(may & is_sampled)):
            index = group.index[places]
            forecasts = {name: reader.peek(group.table, name, index) for name in columns}
            rows = {name: column.elements.get_indexer(index) for name, column in sampled.items()}
            cells = partial(_cells, forecasts, sampled, rows)
            if columns == (AVAILABLE,):
                available = partial(_available, cells)
                deviation = Deviation(group, places, partial(_shortfall, available), available)
            else:
                is_there = planned_in_service(reader, group.table, index)
                is_there = is_there & market.grid.supplied[:, group.node[places]]
                weights = _weights(group, places, columns, is_there)
                deviation = Deviation(group, places, partial(_forecast_error, cells, weights))
            yield [*sampled], deviation


def _roles(group: Group) -> list[tuple[tuple[str, ...], Array]]:
    """Return the sets of columns that can set a power, each with the elements where they do."""
    everyone = np.ones(len(group.index), bool)
    if isinstance(group, FixedElements):  # in three phases it may have only one phase's columns
        return [((*group.powers, "scaling") if group.table in ASYMMETRIC else POWERS, everyone)]
    # Loads that are shed at one common value keep none of their table's columns.
    if group.name == "sheddable_load":
        return [(POWERS, everyone)]
    data = group.data
    is_held = data.get("holds_p_mw", ~everyone[None])[0]
    roles: list[tuple[tuple[str, ...], Array]] = [(POWERS, is_held | ("scaling" in data))]
    if group.table in ("sgen", "gen"):
        roles.append(((AVAILABLE,), ~is_held & ~data.get("is_slack", ~everyone[None])[0]))
    if UNBENDING in data:
        roles.append(((UNBENDING,), everyone))
    return roles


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


def _available(cells: _Cells, step: int) -> Array:
    return cells(step)[AVAILABLE][1].clip(0)


def _shortfall(available: Callable[[int], Array], step: int, scheduled_mw: Array) -> Array:
    return (scheduled_mw[:, None] - available(step)).clip(0) + 0j


def _forecast_error(cells: _Cells, weights: Array, step: int, _: Array) -> Array:
    """Return the sum over the columns of weight x (power x scaling, less its forecast), in MVA."""
    columns, (of_p, of_q) = cells(step), weights[:, step, :, None]
    scaling, sampled_scaling = columns.pop("scaling", (1.0, 1.0))
    errors = [
        (of_q if name.endswith("_mvar") else of_p) * (sampled * sampled_scaling - power * scaling)
        for name, (power, sampled) in columns.items()
    ]
    return sum(errors[1:], errors[0])


def _weights(group: Group, places: Array, columns: tuple[str, ...], is_there: Array) -> Array:
    """Return the complex power withdrawn for each MW and each Mvar more, by step and element."""
    of_p = is_there * (-1.0 if group.table.endswith("gen") else 1.0) + 0j
    if isinstance(group, FixedElements):
        of_p *= np.broadcast_to(group.share, len(group.index))[places]
    elif columns == (UNBENDING,):
        of_p *= 1 + 1j * group.reactive_share()[:, places]
    return np.array([of_p, 1j * of_p.real * (group.table != "gen")])
