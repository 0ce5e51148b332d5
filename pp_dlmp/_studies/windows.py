"""Laying windows over a long horizon, and keeping the history that they go on from."""

from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._errors import InputError, warn
from .._inputs.grid.switch_control import STATE
from .._inputs.grid.tap_changers import POSITION
from .._inputs.series.horizon import Horizon
from .._participants import kinds
from .._participants.history import History


class Span(NamedTuple):
    """Steps `start` to `stop`, of which those from `kept_until` on are only a look-ahead."""

    start: int
    kept_until: int
    stop: int

    def label(self, horizon: Horizon) -> str:
        first = horizon.part(self.start, self.stop).start
        return f"step {self.start}" if first is None else first.isoformat(" ", "minutes")


def spans_of(horizon: Horizon, window_hours: float | None, look_ahead_hours: float) -> list[Span]:
    """Without `window_hours`, each window is a day, which may have 23 or 25 hours."""
    steps, hours = horizon.steps, horizon.step_hours
    if not (look_ahead_hours >= 0 and (window_hours is None or window_hours >= hours)):
        raise InputError("A window must hold at least one step, and look-ahead cannot be negative.")
    starts = np.unique(horizon.days, return_index=True)[1]
    if window_hours is not None:
        length = round(min(window_hours / hours, steps))
        starts = np.arange(0, steps, length)
        if length < steps and not np.isclose(length * hours, window_hours):
            warn(f"window_hours is rounded to {length * hours:g}, a whole number of steps.")
    ahead, edges = round(min(look_ahead_hours / hours, steps)), pairwise([*starts.tolist(), steps])
    return [Span(start, end, min(end + ahead, steps)) for start, end in edges]


def new_history(steps: int, elements: Mapping[str, pd.Index]) -> History:
    """Keep the power, the price, the position and each kind's own results of these elements."""
    keys = [(kind.table, column.name) for kind in kinds() for column in kind.results]
    keys += [
        *POSITION.items(),
        *STATE.items(),
        *((table, name) for table in elements for name in ("p_mw", "lam_p")),
    ]
    return History(steps, {key: elements[key[0]] for key in keys if key[0] in elements})
