"""Splitting a long horizon into nets of one day each, with their boundary conditions as cells."""

import copy
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._errors import held_warnings
from .._inputs.grid.tap_changers import MOVES_MADE, POSITION
from .._inputs.market import fleets, sites
from .._inputs.series.profiles import remove_profiles, replace_values
from .._inputs.series.slicing import Slicer
from .._inputs.tables.findings import Findings
from .._inputs.tables.reader import Reader
from .._participants import kinds
from .._participants.base import Participants
from .._participants.battery import Batteries
from .._participants.ev_pool import without_pools
from .._participants.fleet_base import Fleets
from .._participants.history import Window
from .._participants.stay_windows import GOES_ON, IS_EXACT
from .._participants.stays import check_stays
from .._participants.storage import Losses, Stores
from .._types import Array, Net
from .windows import Span, spans_of


class Days(Iterator[tuple[str, Net]]):
    """Until the first day is taken, `whole` has the net, for a study that must cut it elsewhere."""

    def __init__(self, net: Net) -> None:
        self.whole: Net | None = net
        self._days = split_at(net)

    def __next__(self) -> tuple[str, Net]:
        self.whole = None
        return next(self._days)


def split_days(net: Net) -> Iterator[tuple[str, Net]]:
    """Split a long horizon into independent days, for `run_scenarios`.

    The carbon thresholds count anew each day. A battery ends each day as it starts it, or goes that
    day's share of the way to its `end_soc_percent`. A vehicle that stays over midnight likewise
    gets each day's share of its energy. `run_rolling` carries the stored energy over instead.

    Args:
        net: The pandapower net with the whole horizon. It is not changed.

    Returns:
        An iterator with a label and a net for each day.

    Example:
        >>> study = run_scenarios(split_days(net), "days")  # doctest: +SKIP
    """
    return Days(net)


def split_at(net: Net, spans: list[Span] | None = None) -> Iterator[tuple[str, Net]]:
    slicer = Slicer(net)
    slicer.reader.findings.warn_of_notes()
    days = spans or spans_of(slicer.horizon, None, 0.0)
    if days[0].stop - days[0].start == slicer.horizon.steps:
        yield days[0].label(slicer.horizon), slicer.part(0, slicer.horizon.steps)
        return
    groups = read_without_grid(slicer.reader)
    without_pools(net)  # for its warning
    for day in days:
        window = Window(day.start, day.stop)
        part = bare_window(slicer, window)
        for group in groups:
            write_boundary(part, group, window)
        _share_peak_prices(part, (day.stop - day.start) / slicer.horizon.steps)
        yield day.label(slicer.horizon), part


def _share_peak_prices(net: Net, share: float) -> None:
    """A day that stands alone pays its share of a site's peak price, on its own peak."""
    if sites.has_sites(net) and sites.PEAK_PRICE.name in net[sites.TABLE]:
        index, column = net[sites.TABLE].index, sites.PEAK_PRICE.name
        prices = Reader(net).peek(sites.TABLE, column, index)[0]
        is_charged = prices > 0
        replace_values(net, sites.TABLE, column, index[is_charged], share * prices[is_charged])


def read_without_grid(reader: Reader) -> list[Participants]:
    """Only stays that cannot be cut are refused. Any other fault is that of its own day."""
    reader, groups, findings = copy.copy(reader), [], Findings()
    reader.findings, reader.record = Findings(), defaultdict(list)
    for kind in (kind for kind in kinds() if kind.boundary is not Participants.boundary):
        index = reader.net[kind.table].index[kind.claims(reader.net[kind.table])]
        is_live = reader.peek(kind.table, "in_service", index) != 0
        if (chosen := is_live.any(axis=0)).any():
            nowhere = np.zeros(chosen.sum(), int)
            groups.append(kind.read(reader, index[chosen], nowhere, is_live[:, chosen]))
    for group in (group for group in groups if isinstance(group, Fleets)):
        hours = np.broadcast_to(reader.horizon.step_hours, group.is_live.shape)
        lossless, stays = Losses(hours / hours, hours, hours), (group.given_stays, group.owner)
        check_stays(*stays, group.index, lossless, hours, group.may_differ, findings)
    findings.raise_any()
    return groups


def bare_window(slicer: Slicer, window: Window) -> Net:
    with held_warnings():
        net = without_pools(slicer.part(window.start, window.stop))
    for table in POSITION:
        if window.start and MOVES_MADE.name in net[table]:
            net[table][MOVES_MADE.name] = np.nan
    return net


def write_boundary(net: Net, group: Participants, window: Window) -> None:
    boundary = group.boundary(window)
    for column in (column.name for column in group.columns if column.name in boundary):
        replace_values(net, group.table, column, group.index, boundary[column][0])
    if isinstance(group, Fleets):
        write_stays(net, group, boundary["stays"][0], window)
    elif isinstance(group, Stores):
        write_levels(net, group, boundary["start_e_mwh"][0], boundary["end_e_mwh"][0], window)


def write_levels(net: Net, stores: Stores, start: Array, end: Array, window: Window) -> None:
    """A battery's cells stay as they are where they already say it all."""
    units = stores.mwh_per_unit()[[window.start, window.stop - 1]]
    cells = np.array([start, end]) / np.where(units > 0, units, np.inf)
    is_new = np.ones(cells.shape, bool)
    if isinstance(stores, Batteries):
        first, last = stores["start_e_mwh"][0], stores["end_e_mwh"][0]
        given = first / np.where(stores["max_e_mwh"][0] > 0, stores.mwh_per_unit()[0], np.inf)
        as_given = np.isclose(cells, given).all(axis=0) & np.isclose(first, last)
        cells, is_new = cells.clip(0, 100), ~as_given & ~np.isnan(cells)
    for column, values, chosen in zip(stores.level_columns, cells, is_new, strict=True):
        if chosen.any():
            replace_values(net, stores.table, column, stores.index[chosen], values[chosen])


def write_stays(net: Net, group: Fleets, tables: Array, window: Window) -> None:
    """A net cannot hold a fleet without stays, so one that still has an offer gets an empty one."""
    offer = ("min_q_mvar", "max_q_mvar", "cp0_eur", "cq0_eur")
    has_offer = np.any([group[name][window.steps].any(axis=0) for name in offer], axis=0)
    cells = dict.fromkeys([*fleets.REQUIRED, "min_p_mw"], 0.0) | {"stay": 0, "name": "no vehicle"}
    nobody = pd.DataFrame([cells | {"departure_step": float(window.stop - window.start)}])
    parts = [
        nobody if offers and part.empty else part
        for part, offers in zip(tables, has_offer, strict=True)
    ]
    counts = np.array(list(map(len, parts)))
    stays = pd.concat(parts).drop(columns=[GOES_ON, IS_EXACT], errors="ignore")
    fleets.write_fleets(net, group.index, stays, np.repeat(np.arange(len(parts)), counts))
    if len(idle := group.index[counts == 0]):
        remove_profiles(net, "storage", "in_service", idle)
        net.storage.loc[idle, "in_service"] = False
