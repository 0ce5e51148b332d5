"""Clearing the rest of the day again whenever something unforeseen happens."""

from contextlib import suppress
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..._clearing.hooks import HookError
from ..._clearing.progress import progress_bar
from ..._clearing.softening import CHANGE_COLUMNS
from ..._errors import InfeasibleError, InputError, MarketError, held_warnings, warn
from ..._grid.cache import GridCache
from ..._inputs.series.profiles import Profiles
from ..._inputs.series.samples import drop_samples
from ..._inputs.series.slicing import Slicer
from ..._inputs.tables.cells import (
    RESERVE_TABLE,
    check_format,
    element_tables,
    flags,
    numbers,
    working_copy,
)
from ..._inputs.tables.findings import listing
from ..._inputs.tables.reader import Reader
from ..._market.market import Market
from ..._market.reading import read_market
from ..._market.solution import joined
from ..._participants.history import Window
from ..._results.result import MarketResult
from ..._results.stored import all_series
from ..._run_market import clear_net
from ..._types import Array, Net
from ..windows import new_history
from .day_hook import DayHook
from .easing import eased, forced_mwh, penalty_for, with_least_missed
from .record import Plan, RealTime, record
from .surprises import find_surprises

_MOST_WIDENINGS = 4
_NO_MORE = 1e-5  # of the grid's power
_ROOM = 1.02  # a limit that is just met leaves the solvers none
_GRID_TABLES = ("bus", "line", "trafo", "trafo3w", "ext_grid", "site", RESERVE_TABLE)


def run_realtime(
    result: MarketResult,
    actual: Net,
    *,
    lost_load_per_mwh: float | None = None,
    progress: bool | None = None,
) -> RealTime:
    """Go through a cleared day as it really happened, and settle the deviations.

    Each step knows the actual values up to itself, and the forecasts for the rest of the day. If a
    step differs from its forecast, the rest of the day is cleared again with the options of
    `result`. Otherwise the last plan goes on. A step that cannot keep the grid's limits is recorded
    in `broken_limits`, with a warning. A hook sees the whole day, with the past steps fixed at what
    happened. Neither `result` nor `actual` is changed.

    Args:
        result: The day-ahead result from `run_market`.
        actual: A copy of the cleared net, with the actual values in place of the forecasts.
        lost_load_per_mwh: Lets fixed loads be shed to keep the limits, at this cost in money per
            MWh. By default it is as in the day-ahead clearing.
        progress: Whether to show a progress bar. By default it is shown in a terminal.

    Returns:
        The real-time results, with each account's day-ahead and real-time payments.

    Raises:
        InputError: `actual` differs in something that cannot change during the day, such as its
            elements or fleets, or the hook of `result` fails.

    Example:
        >>> actual = copy.deepcopy(net)  # doctest: +SKIP
        >>> set_profile(actual, "load", "scaling", measured)  # doctest: +SKIP
        >>> run_realtime(run_market(net), actual).settlement  # doctest: +SKIP
    """
    if not isinstance(result, MarketResult):
        raise InputError("run_realtime takes what run_market returned, and then the actual net.")
    check_format(actual)
    options = dict(result._options)
    if options.pop("hook") and result._task.hook is None:
        raise InputError("A pickled result has lost its hook. Clear the market again.")
    if lost_load_per_mwh is not None:
        if not (isinstance(lost_load_per_mwh, Real) and lost_load_per_mwh > 0):
            raise InputError(f"lost_load_per_mwh is {lost_load_per_mwh!r}. Give a positive number.")
        options["lost_load_per_mwh"] = lost_load_per_mwh
    day = _Day(result, actual, options)
    for step in progress_bar(progress, "Real time", iterable=range(day.horizon.steps)):
        day.advance(step)
    realtime = record(result, actual, day.plans, day.failures)
    if len(broken := realtime.broken_limits["step"].unique()):
        warn(f"In real time, step {listing(broken)} cannot keep the limits in broken_limits.")
    if len(missing := np.flatnonzero(realtime.steps["targets_eased"])):
        warn(
            f"From step {missing[0]} in real time, stores may miss their end level, and vehicles, "
            "heat pumps and shiftable loads their energy. Their results show by how much."
        )
    if day.failures:
        why = day.failures[min(day.failures)]
        warn(f"In real time, step {listing(day.failures)} did not clear. {why}")
    return realtime


class _Day:
    """`plans` has for each step so far the plan that it followed."""

    def __init__(self, result: MarketResult, actual: Net, options: dict[str, Any]) -> None:
        self._options, self.horizon, self._day_ahead = options, result._horizon, result
        forecast, real = working_copy(result._net), Reader(actual)
        real.findings.raise_any()
        real.findings.warn_of_notes()
        drop_samples(forecast)
        self._slicer, self._cache = Slicer(forecast), GridCache()
        self._surprises = find_surprises(self._slicer.reader, real, options["run_control"])
        self.plans: list[Plan] = []
        self.failures: dict[int, str] = {}
        self._check()
        elements = {table: rows.index for table, rows in element_tables(forecast)}
        self._history = new_history(self.horizon.steps, elements)
        self._closing = result._dispatch.levels_after(self.horizon.steps - 1)
        self._follow(Plan(0, result))

    def advance(self, step: int) -> None:
        is_surprise = any(surprise.steps[step] for surprise in self._surprises.values())
        if is_surprise or step - 1 in self.failures:
            try:
                with held_warnings():
                    self._follow(self._cleared(step))
            except HookError:
                raise
            except MarketError as error:
                counts_anew = step and " step " in str(error) and not isinstance(error, InputError)
                self.failures[step] = "Counting from this step as 0: " * bool(counts_anew) + str(
                    error
                )
        self.plans.append(self._plan)

    def _follow(self, plan: Plan) -> None:
        self._plan = plan
        self._history.record(plan.first, self.horizon.steps, all_series(plan.result._net))

    def _check(self) -> None:
        """Refuse at once what no step could be cleared with, and say what will be left out."""
        for step in (0, self.horizon.steps - 1):
            try:
                notes = self._read(self._known_at(step))[1].findings.notes
            except InputError as error:
                problems = [] if error.findings is None else error.findings["problem"]
                if any(
                    text.startswith(("varies", "cannot change", "a profile")) for text in problems
                ):
                    lead = "The actual net may differ only in values that can change by step. "
                    raise InputError(lead + error.args[0], error.findings) from None
                continue
            for note in notes if step or self.horizon.steps == 1 else ():
                is_unread = (
                    note.table,
                    note.column,
                ) in self._surprises and "no effect" in note.problem
                if is_unread or note.problem.endswith("cannot be shed"):
                    warn(f"In the actual net, {note.message}")

    def _known_at(self, step: int) -> Profiles:
        """Return the actual values up to a step, but for those that failed, and else forecasts."""
        is_known = np.arange(self.horizon.steps) <= step
        is_known[list(self.failures)] = False
        profiles = dict(self._slicer.reader.profiles)
        for key, surprise in self._surprises.items():
            values = np.where(is_known[:, None], surprise.actual, surprise.forecast)
            profiles[key] = _with_columns(profiles.get(key), surprise.elements, values)
        return profiles

    def _read(self, profiles: Profiles) -> tuple[Market, Reader]:
        net = self._slicer.part(0, self.horizon.steps, profiles)
        with held_warnings():
            return read_market(net, self._cache, is_actual=True, **self._options)

    def _rest(self, step: int, profiles: Profiles) -> Market:
        first, last = self._plan.first, self._plan.result._dispatch
        levels = last.levels_after(step - 1 - first) if step else self._closing
        window = Window(step, self.horizon.steps, self._history, levels, self._closing)
        return self._read(profiles)[0].window(window)

    def _clear(self, step: int, profiles: Profiles, market: Market) -> MarketResult:
        has_hook = self._day_ahead._task.hook is not None
        hook = DayHook(self._day_ahead, list(self.plans)) if has_hook else None
        net = self._slicer.part(step, self.horizon.steps, profiles)
        return clear_net(net, market, hook=hook, progress=False, **self._options)

    def _cleared(self, step: int) -> Plan:
        profiles = self._known_at(step)
        market, clear = self._rest(step, profiles), partial(self._clear, step, profiles)
        with suppress(MarketError):
            plan = Plan(step, clear(market))
            more_mw = _shed_from(plan, step) - _shed_from(self._plan, step)
            if more_mw <= _NO_MORE * plan.result._dispatch.power_scale_mva:
                return plan
        penalty = penalty_for(market, self._plan.result, self._options["lost_load_per_mwh"])
        forced, widened = forced_mwh(market), list[pd.DataFrame]()
        while True:
            try:
                result = clear(eased(market, penalty, forced))
                break
            except InfeasibleError as error:
                if len(widened) == _MOST_WIDENINGS or not self._can_widen(error.findings):
                    raise
                widened.append(self._widen(profiles, step, error.findings))
                market = self._rest(step, profiles)
        table = joined(widened, CHANGE_COLUMNS).groupby(CHANGE_COLUMNS[:4], as_index=False)
        changes = table.agg({"limit": "first", "change": "sum"})
        return Plan(step, with_least_missed(result, market, penalty, forced, clear), changes)

    def _can_widen(self, changes: Any) -> bool:
        if changes is None or not len(changes):
            return False
        gens = self._slicer.reader.net.gen
        is_slack = changes["element"].isin(gens.index[flags(gens, "slack", False)])
        return bool(
            (changes["table"].isin(_GRID_TABLES) | (is_slack & (changes["table"] == "gen"))).all()
        )

    def _widen(self, profiles: Profiles, step: int, changes: Any) -> pd.DataFrame:
        """Move the limits as the diagnosis says, so that the prices hold no made-up penalty."""
        change = changes["change"] * _ROOM + np.sign(changes["change"]) * 1e-6
        change = change.clip(lower=-changes["limit"].where(changes["table"] == RESERVE_TABLE))
        changes = changes.assign(step=changes["step"] + step, change=change)
        for (table, column), rows in changes.groupby(["table", "column"]):
            key, index = (table, column), pd.Index(rows["element"].astype(int).unique())
            cells = numbers(self._slicer.reader.net[table].loc[index], column)
            values = np.tile(cells, (self.horizon.steps, 1))
            if key in profiles:
                known = profiles[key].reindex(columns=index).to_numpy()
                values = np.where(index.isin(profiles[key].columns), known, values)
            places = rows["step"].to_numpy(int), index.get_indexer(rows["element"])
            values[places] = rows["limit"] + rows["change"]
            profiles[key] = _with_columns(profiles.get(key), index, values)
        return pd.DataFrame(changes)


def _shed_from(plan: Plan, step: int) -> float:
    columns = (schedule.columns for schedule in plan.result._dispatch.schedules)
    shed_mw = (cells["shed_p_mw"][step - plan.first :] for cells in columns if "shed_p_mw" in cells)
    return float(sum(cells.sum() for cells in shed_mw))


def _with_columns(profile: pd.DataFrame | None, elements: pd.Index, values: Array) -> pd.DataFrame:
    new = pd.DataFrame(values, columns=elements)
    if profile is None:
        return new
    others = profile.drop(columns=elements, errors="ignore").reset_index(drop=True)
    return pd.concat([others, new], axis=1)
