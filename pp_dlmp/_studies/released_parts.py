"""Resuming from parts that releases 0.1 and 0.2 wrote. Their fingerprints must never change.

Those releases gave each window a net of its own. 0.1 digested that net's tables, with what the
window before had carried into them. 0.2 digested the values that the market read from it.
"""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import astuple, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._errors import InputError, held_warnings, warn
from .._inputs.market import carbon_tiers
from .._inputs.series.profiles import CELL_SUFFIX, replace_values
from .._inputs.series.samples import pointers
from .._inputs.series.slicing import Slicer
from .._inputs.tables.cells import content_name, element_tables
from .._inputs.tables.reader import Reader, Record
from .._inputs.tables.replacement import MARKS_COLUMN
from .._market.reading import read_market
from .._participants.base import Participants
from .._participants.battery import Batteries
from .._participants.fleet_base import Fleets
from .._participants.generator import Generators
from .._participants.heat_pump import HeatPumps
from .._participants.history import WHOLE, Levels, Window
from .._types import Net
from .days import bare_window, read_without_grid, write_levels, write_stays
from .digest import digest_of
from .fingerprint import NO_EFFECT, chosen_options
from .windows import Span

Carried = dict[str, dict[int, Any]]  # by kind and element
_FIRST = "inputs"  # starts a fingerprint of 0.1


def matches(stored: str, net: Net, options: dict[str, Any], span: Span | None = None) -> bool:
    """Say whether a fingerprint is that of this net, and warn of what it cannot tell."""
    if stored.startswith(_FIRST):
        if len(net.controller) or net.user_pf_options:
            _warn_of_gap("the net's controllers and power-flow options")
        return stored == _of_tables(
            net, options | ({"kept_until": span.kept_until} if span else {})
        )
    if options.get("hook") is not None:
        _warn_of_gap("the rows of a hook, so none of their inputs can be compared")
        return True
    return stored == _of_values(net, options, span and span.kept_until - span.start)


def _warn_of_gap(what: str) -> None:
    warn(f"The folder's parts do not record {what}. If any have changed, give a new folder.")


def _of_tables(net: Net, options: dict[str, Any]) -> str:
    tables = {
        name: table[[c for c in table if c != MARKS_COLUMN and not str(c).endswith(CELL_SUFFIX)]]
        for name, table in element_tables(net)
        if name != "controller"
    }
    ours = ("dlmp_horizon", "dlmp_carbon", "dlmp_fleet")
    tables |= {name: net[name] for name in ours if name in net}
    texts = [tables[name].to_json(orient="split", default_handler=str) for name in sorted(tables)]
    chosen = {name: value for name, value in options.items() if name not in NO_EFFECT}
    names = {"default": lambda value: getattr(value, "__name__", type(value).__name__)}
    texts.append(json.dumps(chosen, sort_keys=True, **names))  # type: ignore[arg-type]
    series = [profile.to_numpy().round(10).tobytes() for profile in Reader(net).profiles.values()]
    return content_name(_FIRST, b"".join([*map(str.encode, texts), *series]))


def _of_values(net: Net, options: dict[str, Any], kept: int | None) -> str:
    facts: list[Any] = ["invalid"]
    with suppress(InputError):
        with held_warnings():
            market, reader = read_market(net, **options)
        carbon = dict(zip(vars(market.carbon), astuple(market.carbon)[:3], strict=False))
        facts = [market.horizon.as_row(), carbon, market.grid.facts(), *_given(reader.record)]
        if market.taps.positions:
            _warn_of_gap("the size of a tap's step")
    if options.get("risk") is not None:
        facts += [[table, column, list(names.items())] for table, column, names in pointers(net)]
    return f"market_{digest_of([kept, chosen_options(options), facts])}"


def _given(record: Record) -> Iterator[Any]:
    for (table, column), readings in sorted(record.items()):
        for index, values, default in readings if not table.endswith("_cost") else ():
            is_default = (values == default) if values.dtype != object else np.False_
            if default is not None and np.isnan(default):
                is_default = np.isnan(values)
            given = ~np.broadcast_to(is_default, values.shape).all(axis=0)
            if given.any():
                is_flat = values.dtype != object and np.array_equal(values[1:], values[:-1], True)
                yield table, column, index[given], values[: 1 if is_flat else None, given]


class ReleasedWindows:
    """The windows of a net as those releases cut them."""

    def __init__(self, slicer: Slicer, options: dict[str, Any]) -> None:
        self._slicer, self._options = slicer, options

    def match(self, facts: dict[str, Any], span: Span, before: dict[str, Any] | None) -> bool:
        """`before` has the facts of the last part before this one that cleared, if any."""
        is_first = facts["inputs"].startswith(_FIRST)
        carried = _carried(before) if is_first and before else {}
        if before and before["first_step"] + before["horizon"]["steps"] < span.start:
            carried = {"battery": carried.get("battery", {})}
        return matches(facts["inputs"], self._net(span, carried, is_first), self._options, span)

    def levels(self, facts: dict[str, Any], span: Span) -> tuple[Levels, Levels]:
        """Return the levels at which a part's own steps ended, and those of its look-ahead."""
        carried, closing = _carried(facts), {}
        for battery, state in carried.get("battery", {}).items():
            capacity = self._slicer.reader.peek("storage", "max_e_mwh", [battery])[span.stop - 1, 0]
            closing["storage", battery, WHOLE] = state[1] / 100 * capacity
        closing |= {("load", pump, WHOLE): e[1] for pump, e in carried.get("heat_pump", {}).items()}
        return _levels(carried), closing

    @cached_property
    def _groups(self) -> list[Participants]:
        return read_without_grid(self._slicer.reader)

    def _net(self, span: Span, carried: Carried, is_first: bool) -> Net:
        if span.kept_until - span.start == self._slicer.horizon.steps:
            return self._slicer.part(span.start, span.stop)
        window, tiers = Window(span.start, span.stop), self._slicer.reader.carbon
        net, stretch = (
            bare_window(self._slicer, window),
            (span.stop - span.start) / (span.kept_until - span.start),
        )
        if carbon_tiers.TABLE in net:
            carbon_tiers.write_carbon_tiers(net, replace(tiers, starts_t=tiers.starts_t * stretch))
        for group in self._groups:
            states = [carried.get(group.name, {}).get(element) for element in group.index]
            if isinstance(group, Generators) and span.start:
                replace_values(
                    net, group.table, "previous_p_mw", group.index, np.array(states, float)
                )
            elif isinstance(group, Fleets):
                levels = _levels(carried) if group.name == "ev_aggregator" else {}
                stays = group.stays_in(window._replace(levels=levels), is_paced=not is_first)
                write_stays(net, group, stays[0], window)
            elif isinstance(group, HeatPumps):
                ends = np.vstack([group["start_e_mwh"], group["end_e_mwh"]])
                start, end = np.minimum(ends, group["store_mwh"][[span.start, span.stop - 1]])
                write_levels(net, group, start, end, window)
            elif isinstance(group, Batteries):
                e_mwh, aim = np.array([state or [np.nan] * 2 for state in states]).T
                unit = np.where(group["max_e_mwh"] > 0, group.mwh_per_unit(), np.inf)
                varies = (np.ptp(group["max_e_mwh"], axis=0) > 0) & (not is_first)
                aim = np.where(varies, group["end_e_mwh"][0] / unit[span.stop - 1], aim)
                for column, cells in zip(
                    group.level_columns, (e_mwh / unit[span.start], aim), strict=True
                ):
                    if (known := ~np.isnan(cells)).any():
                        replace_values(
                            net, "storage", column, group.index[known], cells[known].clip(0, 100)
                        )
        return net


def _carried(facts: dict[str, Any]) -> Carried:
    return {kind: dict(states) for kind, states in facts["carried"].items()}


def _levels(carried: Carried) -> Levels:
    levels = {
        ("storage", fleet, int(stay)): e_mwh
        for fleet, stays in carried.get("ev_aggregator", {}).items()
        for stay, e_mwh in stays
    }
    for kind, table in ("battery", "storage"), ("heat_pump", "load"):
        levels |= {(table, store, WHOLE): e[0] for store, e in carried.get(kind, {}).items()}
    return levels
