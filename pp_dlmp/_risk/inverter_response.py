"""How inverters answer the voltages of each sample, through their curves."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._optimise.solvers.fixed_point import aitken
from .._participants import inverters
from .._participants.base import Schedule
from .._types import Array

_ACCURACY = 1e-6  # of the ratings


class InverterResponse:
    """The rows of its arrays are the elements that have curves, in the order of `members`."""

    def __init__(self, schedules: list[Schedule], vm_pu: Array) -> None:
        self._vm_pu = vm_pu
        self._sets = [
            (schedule, curves, places)
            for schedule in schedules
            for curves, places in inverters.by_curves(schedule.participants.data)
        ]
        self.members = [(schedule.participants, places) for schedule, _, places in self._sets]

    def further_mva(self, step: int, vm_pu: Array, less_mw: Array) -> Array:
        """Return what they withdraw beyond their schedules, with so much less power to feed in."""
        parts, first = [], 0
        for schedule, curves, places in self._sets:
            group, rows = schedule.participants, slice(first, first := first + len(places))
            size, node = group["sn_mva"][0, places, None], group.node[places]
            scheduled = -schedule.withdrawal_mva[step, places, None] / size
            wanted = group["wanted_mw"][step, places, None] / size
            wanted = np.where(np.isnan(wanted), scheduled.real, wanted)
            cases = (
                (self._vm_pu[step, node, None], wanted),
                (vm_pu[node], wanted - less_mw[rows] / size),
            )
            before, after = (inverters.response(curves, *case, scheduled.imag) for case in cases)
            parts.append((before - after) * size * group.is_live[step, places, None])
        return np.vstack(parts)

    def solve(self, step: int, less_mw: Array, flow: Callable[[Array], Any]) -> tuple[Any, Array]:
        """Return the last power flow, and the withdrawals beyond `less_mw` that the curves cause.

        `flow` takes those, and returns a tuple that ends with the voltages. An outcome that does
        not converge has no power flow.
        """
        size = np.vstack([group["sn_mva"][0, places, None] for group, places in self.members])
        found: Any = None

        def residual(shares: Array) -> Array:
            nonlocal found
            found = flow(shares * size)
            return (self.further_mva(step, found[-1], less_mw) - less_mw) / size - shares

        shares, is_open = aitken(residual, np.zeros(less_mw.shape, complex), _ACCURACY)
        more = shares * size
        return flow(np.where(is_open, np.nan, more)) if is_open.any() else found, more
