"""Clearing a long horizon window by window."""

from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from .._clearing.progress import progress_bar
from .._clearing.task import Task
from .._errors import Advice, InputError, MarketError, held_warnings
from .._inputs.series.slicing import Slicer
from .._inputs.tables.cells import SITE_TABLE
from .._market.market import Market
from .._market.reading import read_market
from .._participants.ev_pool import without_pools
from .._participants.history import NO_LEVELS, WHOLE, History, Levels, Window
from .._results.key_figures import shifting_gain
from .._results.result import MarketResult
from .._run_market import check_size, checked_options, clear_net, task_for
from .._types import Array, Net
from .digest import digest_of
from .fingerprint import PREFIX, inputs_digest
from .folder import Facts, Folder, id_of
from .hook_rows import hook_cost_by_step, hook_rows
from .look_ahead import LookAhead
from .part_files import CLEARED, PRICES, STEPS, Part, cleared_part, read_arrays, uncleared_part
from .released_parts import ReleasedWindows
from .study import Study, finish, warn_once
from .windows import Span, new_history, spans_of

_NO_COST = 1e-7  # of the welfare


def run_rolling(
    net: Net,
    folder: str | Path,
    *,
    window_hours: float | None = None,
    look_ahead_hours: float = 12.0,
    carbon_period: Literal["window", "study"] = "window",
    progress: bool | None = None,
    **options: Any,
) -> Study:
    """Clear a long horizon one window at a time, by default day by day.

    The net is read and checked once. Each window goes on from the results of those before it, such
    as stored energy and the generators' last power. A window that does not clear is recorded in the
    study's summary, and the run goes on.

    The whole horizon is held in memory, which takes about five times as much as its profiles. By
    default the carbon thresholds are scaled up to cover the look-ahead, while a window's welfare
    counts its own tonnes at the original thresholds. It has a hook's costs on the participants'
    variables at its own steps, and an even share of the hook's other costs.

    Args:
        net: The pandapower net with the whole horizon. It is not changed.
        folder: The folder for the finished windows. The same call resumes a stopped run from it.
        window_hours: The length of a window in hours. By default a calendar day.
        look_ahead_hours: The further hours that are solved with each window, but not kept. The
            look-ahead grows if it is too short for a later window to clear.
        carbon_period: Whether the carbon thresholds count anew in each "window", or once for the
            whole "study", with the tonnes so far carried along.
        progress: Whether to show a progress bar. By default it is shown in a terminal.
        **options: Arguments for `run_market`.

    Returns:
        The study, with one part for each window.

    Raises:
        InputError: The net is wrong, or the folder holds results for other inputs or options.

    Example:
        >>> study = run_rolling(net, "week", look_ahead_hours=12)  # doctest: +SKIP
        >>> study.get_series("res_bus", "lam_p")  # doctest: +SKIP
    """
    if carbon_period not in ("window", "study"):
        raise InputError(
            Advice("{carbon_period}") + f' is {carbon_period!r}. Give "window" or "study".'
        )
    slicer = Slicer(net)
    spans = spans_of(slicer.horizon, window_hours, look_ahead_hours)
    run = _Run(slicer, spans, Folder(folder), carbon_period == "study", options)
    with progress_bar(progress, "Windows", total=len(spans)) as bar:
        while run.done < len(spans):
            run.advance()
            bar.update(run.done - bar.n)
    return finish(run.folder, len(spans), **run.totals_by_step())


class _Start(NamedTuple):
    """What a window begins with. `after` is the id of the part before it."""

    levels: Levels = NO_LEVELS
    closing: Levels = NO_LEVELS
    after: str = ""
    follows_release: bool = True  # only parts of earlier releases come before it


class _Run:
    def __init__(
        self,
        slicer: Slicer,
        spans: list[Span],
        folder: Folder,
        has_one_account: bool,
        options: dict[str, Any],
    ) -> None:
        self._slicer, self._spans, self.folder = slicer, spans, folder
        self._options, self._given = options, checked_options(options)
        self._has_one_account, net = has_one_account, slicer.reader.net
        longest = max(span.stop - span.start for span in spans)
        check_size(len(net.bus), longest, self._given.max_bus_steps)
        self._market, reader = read_market(without_pools(net) if spans[1:] else net, **options)
        self._history = _history_for(self._market)
        most_steps = self._given.max_bus_steps // len(net.bus)
        self._look_ahead = LookAhead(spans, most_steps, self._task)
        self._starts = [_Start()]
        self._stops: dict[int, int] = {}  # of the windows that must look further ahead
        self._earliest = 0  # the first window after the last gap
        self._told: set[str] = set()
        self._digest = cache(
            partial(inputs_digest, slicer.reader.net, slicer.reader.profiles, options)
        )
        self._released = ReleasedWindows(slicer, options)
        with held_warnings() as messages:
            self._stored = self._stored_parts()
        warn_once([*(note.message for note in reader.findings.notes), *messages], self._told)

    @property
    def done(self) -> int:
        return len(self._starts) - 1

    def advance(self) -> None:
        """Finish the next window, or go back to an earlier one that must prepare for it."""
        number, start, span = self.done, self._starts[-1], self._spans[self.done]
        facts = self._stored.pop(number, None)
        if facts and (facts["start"] == start.after if "id" in facts else start.follows_release):
            part = Part(facts, read_arrays(self.folder.file(number)))
            self._stops |= dict(facts.get("stops", ()))
        elif (part := self._clear(number)) is None:  # type: ignore[assignment]
            return
        warn_once(part.facts.get("warnings", []), self._told)
        self._history.record(span.start, span.kept_until, part.series)
        if part.facts["status"] != CLEARED:
            self._earliest = number + 1
            levels, closing = _of_whole_stores(start.levels), start.closing
        elif "id" in part.facts:
            levels, closing = (_unpacked(part.facts[name]) for name in ("levels", "closing"))
        else:
            levels, closing = self._released.levels(part.facts, span)
        is_release = "id" not in part.facts
        self._starts.append(_Start(levels, start.closing or closing, id_of(part.facts), is_release))

    def totals_by_step(self) -> dict[str, Array]:
        """Energy moves across the windows' edges, so only the whole horizon shows the gain."""
        series = partial(self._history.between, 0, self._market.horizon.steps)
        has_cleared = ~np.isnan(series("bus", "p_mw", self._market.grid.node_of_bus.index[:1]))
        gain = np.zeros(len(has_cleared))
        for group in (
            group for group in self._market.participants if group.links and group.sign > 0
        ):
            p_mw, price = (series(group.table, name, group.index) for name in ("p_mw", "lam_p"))
            if (np.isnan(price) & has_cleared & group.is_live).any():
                return {}  # parts of earlier releases have no such prices
            gain += shifting_gain(group.only_while(has_cleared), np.nan_to_num(p_mw), price)
        return {"study_shifting_gain": gain[has_cleared[:, 0]]}

    def _stored_parts(self) -> dict[int, Facts]:
        """Compare them all before any is replaced."""
        found: dict[int, Facts] = {}
        for number in range(len(self._spans)):
            if facts := self.folder.stored(number, partial(self._matches, number, found)):
                found[number] = facts
        return found

    def _matches(self, number: int, earlier: dict[int, Facts], facts: Facts) -> bool:
        """The horizon may have grown since, as long as the part's own steps have not."""
        if "id" in facts:
            steps = min(facts.get("horizon_steps", 1), self._market.horizon.steps)
            return bool(facts["inputs"] == self._fingerprint(self._spans[number], steps))
        cleared = [before for before in earlier.values() if "carried" in before]
        return self._released.match(facts, self._spans[number], cleared[-1] if cleared else None)

    def _fingerprint(self, span: Span, steps: int) -> str:
        facts = [self._digest(steps), span, self._has_one_account]
        if (hook := self._given.hook) is not None:
            market = self._market.window(Window(span.start, span.stop, History(0, {})))
            facts.append(hook_rows(market, hook))
        return PREFIX + digest_of(facts)

    def _clear(self, number: int) -> Part | None:
        span = self._spans[number]
        stop = self._stops.get(number, span.stop)
        # This calls a hook, whose last model should be one that has the window's duals.
        inputs = self._fingerprint(span, self._market.horizon.steps)
        part = self._try(number, stop)
        if part.facts["status"] != CLEARED and stop > span.kept_until:
            # The trouble may lie in the look-ahead, and is then the next window's to report.
            part = self._try(number, span.kept_until)
        if part.facts["status"] != CLEARED and (
            found := self._look_ahead.find(number, self._earliest)
        ):
            first, stop = found
            self._stops |= dict.fromkeys(range(first, number + 1), stop)
            del self._starts[first + 1 :]
            return None
        facts = {
            "label": span.label(self._market.horizon),
            "first_step": span.start,
            "horizon_steps": self._market.horizon.steps,
            "inputs": inputs,
            "start": self._starts[number].after,
            "stops": [(later, stop) for later, stop in self._stops.items() if later > number],
        }
        return Part(self.folder.write(number, part, **facts), part.arrays)

    def _window(self, number: int, stop: int) -> Market:
        """Thresholds that count anew are stretched to cover the look-ahead too."""
        span, start = self._spans[number], self._starts[number]
        market = self._market.window(Window(span.start, stop, self._history, *start[:2]))
        if self._has_one_account:
            return market
        tiers, stretch = self._market.carbon, (stop - span.start) / (span.kept_until - span.start)
        return replace(market, carbon=replace(tiers, starts_t=tiers.starts_t * stretch))

    def _task(self, number: int, stop: int) -> Task:
        return task_for(self._window(number, stop), self._given)

    def _try(self, number: int, stop: int) -> Part:
        span = self._spans[number]
        with held_warnings() as messages:
            try:
                net, market = self._slicer.part(span.start, stop), self._window(number, stop)
                result = clear_net(net, market, progress=False, **self._options)
                part = self._kept(result, span._replace(stop=stop))
            except InputError:
                raise
            except MarketError as error:
                part = uncleared_part(error)
        part.facts["warnings"] = messages
        return part

    def _kept(self, result: MarketResult, span: Span) -> Part:
        """The window pays for the tonnes and the hook's costs of its own steps."""
        kept, schedules = span.kept_until - span.start, result._dispatch.schedules
        part, net_t = cleared_part(result, kept), result.steps["net_t"].to_numpy()[:kept]
        tiers = replace(self._market.carbon, so_far_t=result._market.carbon.so_far_t)
        cost = tiers.use(net_t.sum())["cost"].sum()
        more = (cost and cost * net_t / net_t.sum()) - part.arrays[f"{STEPS}carbon_cost"]
        part.arrays[f"{STEPS}carbon_cost"] = part.arrays[f"{STEPS}carbon_cost"] + more
        if abs(result._hook_cost) > _NO_COST * abs(result.welfare) and kept < len(result.steps):
            evenly = result._hook_cost / len(result.steps)
            more += hook_cost_by_step(result)[:kept] - evenly
        for name, sign in ("supply_cost", 1), ("welfare", -1):
            part.arrays[STEPS + name] = part.arrays[STEPS + name] + sign * more
        part.facts["welfare"] -= more.sum()
        for group in (s.participants for s in schedules if s.participants.links):
            rows = pd.Index(part.arrays[f"res_{group.table}"])
            empty = np.full((kept, len(rows)), np.nan)
            if group.sign > 0:
                prices = part.arrays.setdefault(PRICES + group.table, empty)
                prices[:, rows.get_indexer(group.index)] = result._lam_p[:kept, group.node]
        levels, closing = (result._dispatch.levels_after(n - 1) for n in (kept, len(result.steps)))
        if span.stop < self._market.horizon.steps:  # where a stay wraps round is still to come
            closing = _of_whole_stores(closing)
        part.facts.update(levels=_packed(levels), closing=_packed(closing))
        return part


def _history_for(market: Market) -> History:
    """One bus shows which steps have cleared."""
    elements = {"bus": market.grid.node_of_bus.index[:1], "ext_grid": market.upstream.index}
    elements[SITE_TABLE] = market.sites.index[market.sites.has_peak_charge]
    linked = [(group.table, group.index) for group in market.participants if group.links]
    for table, index in [*linked, *((table, [tap]) for table, tap in market.taps.positions)]:
        elements[table] = pd.Index([*elements.get(table, ()), *index])
    elements |= market.switches.board.rows if market.switches else {}
    return new_history(market.horizon.steps, elements)


def _of_whole_stores(levels: Levels) -> Levels:
    return {key: e_mwh for key, e_mwh in levels.items() if key[2] == WHOLE}


def _packed(levels: Levels) -> list[Any]:
    return [[table, int(element), stay, e] for (table, element, stay), e in levels.items()]


def _unpacked(rows: list[Any]) -> Levels:
    return {(table, element, stay): e_mwh for table, element, stay, e_mwh in rows}
