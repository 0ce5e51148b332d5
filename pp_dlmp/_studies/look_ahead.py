"""Finding out how much further windows must look ahead, where their edges make one infeasible.

The look-ahead grows by one, two, four and more windows, and the run goes back by as many. The
search stops at `max_bus_steps`, at an earlier window that failed, and where the windows are
infeasible even with free start and end levels.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

from .._clearing.central import clear_centrally
from .._clearing.operation import with_choices_made
from .._clearing.task import Task
from .._errors import InfeasibleError, SolverError, held_warnings
from .._market.model import Hook
from .._optimise.blocks import Model
from .._optimise.solvers.programs import NoSolution
from .._participants import kinds
from .windows import Span


class LookAhead:
    """Clears ever longer runs of windows as one, to find one that has a dispatch.

    `task_of` takes a window's number and the step to look ahead to.
    """

    def __init__(
        self, windows: list[Span], most_steps: int, task_of: Callable[[int, int], Task]
    ) -> None:
        self._windows, self._most_steps, self._task_of = windows, most_steps, task_of
        self._tried: set[tuple[int, int, int]] = set()
        self._is_hopeless = False

    def find(self, number: int, earliest: int) -> tuple[int, int] | None:
        """Return the first window to clear again and the step to look ahead to, or None.

        The windows before `earliest` must stay as they are. With free edges, some steps ask less
        than the whole horizon does, so their failure is final.
        """
        kept_until = self._windows[number].kept_until
        if self._is_hopeless or not self._clears(number, kept_until, _free_edges):
            return None
        for first, stop, is_widest in self._spans(number, earliest):
            if (number, first, stop) in self._tried:
                continue
            self._tried.add((number, first, stop))
            if self._clears(first, stop):
                return first, stop
            if is_widest and not self._clears(first, stop, _free_edges):
                return None
        self._is_hopeless = earliest == 0 and len(self._windows) > 1
        return None

    def _spans(self, number: int, earliest: int) -> Iterator[tuple[int, int, bool]]:
        """Yield first windows and stops: further ahead, further back, and both, each time twice."""
        windows, failed, reach = self._windows, self._windows[number], 1
        while reach < 2 * len(windows):
            first = max(number - reach, earliest)
            stop = windows[min(number + reach, len(windows) - 1)].kept_until
            spans = (number, stop), (first, failed.stop), (first, failed.kept_until), (first, stop)
            for span in dict.fromkeys(spans):
                if span[1] - windows[span[0]].start <= self._most_steps:
                    yield *span, span == (first, stop)
            reach *= 2

    def _clears(self, number: int, stop: int, *edits: Hook) -> bool:
        try:
            with held_warnings():
                task = replace(self._task_of(number, stop), edits=edits, inexact="repair")
                clear_centrally(with_choices_made(task))
        except (NoSolution, InfeasibleError, SolverError):
            return False
        return True


def _free_edges(model: Model) -> None:
    """Untie the first and the last step from what comes before and after."""
    for kind in (kind for kind in kinds() if kind.name in model.own_blocks):
        rows = model.own_blocks[kind.name].own_constraints
        for links in (rows[name] for name in kind.links if name in rows):
            links.where = links.where.copy()
            links.where[[0, -1]] = False
