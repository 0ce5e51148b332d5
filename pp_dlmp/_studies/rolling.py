"""Clearing a long horizon window by window."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

from .._errors import InfeasibleError, SolverError
from .._market import run_market
from .._participants import kinds
from .._participants.base import Window
from .._results.result import MarketResult
from .._types import Net
from .parts import CLEARED, Folder, Part, cleared_part, fingerprint, uncleared_part
from .study import Study, finish
from .windows import Carried, Cutter, label_of, windows_of


def run_rolling(
    net: Net,
    folder: str | Path,
    *,
    window_hours: float | None = None,
    look_ahead_hours: float = 12.0,
    progress: bool | None = None,
    **options: Any,
) -> Study:
    """Clear a long horizon a window at a time, by default day by day. The net stays as it is.

    Each window is solved with `look_ahead_hours` more, and hands stored energy, vehicles on charge
    and generators' last power to the next. The carbon thresholds count anew for each window.
    Finished windows go to `folder`, from which the same call resumes. One that does not clear is
    recorded, and the rest go on. `progress` is shown by default in a terminal. `options` go to
    run_market.
    """
    cutter, store = Cutter(net), Folder(folder)
    windows = windows_of(cutter.horizon, window_hours, look_ahead_hours)
    carried: Carried = {}
    hidden = None if progress is None else not progress
    for number, window in enumerate(tqdm(windows, "Windows", disable=hidden)):
        own = cutter.cut(window, carried)
        inputs = fingerprint(own, options | {"kept_until": window.kept_until})
        facts = store.finished(number, inputs)
        if facts is None:
            part = _clear_window(cutter, window, own, carried, options)
            facts = store.write(
                number, part, label=label_of(window), inputs=inputs, first_step=window.start
            )
        if facts["status"] == CLEARED:
            carried = {kind: dict(states) for kind, states in facts["carried"].items()}
        else:
            carried = {
                kind.name: carried.get(kind.name, {}) for kind in kinds() if kind.waits_out_gaps
            }
    return finish(store, len(windows))


def _clear_window(
    cutter: Cutter, window: Window, net: Net, carried: Carried, options: dict[str, Any]
) -> Part:
    try:
        return _keep(cutter, window, run_market(net, progress=False, **options))
    except (InfeasibleError, SolverError) as error:
        if window.stop == window.kept_until:
            return uncleared_part(error)
    # The trouble may lie in the look-ahead, and is then the next window's to report.
    short = window._replace(stop=window.kept_until)
    return _clear_window(cutter, short, cutter.cut(short, carried), carried, options)


def _keep(cutter: Cutter, window: Window, result: MarketResult) -> Part:
    kept = window.kept_until - window.start
    part, steps = cleared_part(result, kept), result.steps.iloc[:kept]
    own_carbon_cost = cutter.carbon.use(steps["net_t"].sum())["cost"].sum()
    part.facts["welfare"] += steps["carbon_cost"].sum() - own_carbon_cost
    part.facts["carried"] = {
        s.participants.name: [
            (int(e), state) for e, state in s.participants.carry(s, kept - 1).items()
        ]
        for s in result._schedules
    }
    return part
