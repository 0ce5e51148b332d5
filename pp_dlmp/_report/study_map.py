"""The stretch of a study that its map shows."""

import numpy as np

from .._studies.kept_grid import topology_of
from .._studies.part_files import read_grid
from ..plot._study_view import StudyView

_MOST_CELLS, _MOST_STEPS = 300_000, 1500  # buses x steps, and steps


def mapped_parts(view: StudyView) -> tuple[StudyView, int] | None:
    """Return the parts round the step at which location matters most, and their first step.

    They are as many as a page can hold, and share one grid. Earlier releases kept none.
    """
    difference = view.above_upstream().abs().max(axis=1).fillna(0.0)
    first = last = view.part_at(int(np.argmax(difference)))
    if not (grid := read_grid(view.files[first])):
        return None
    topology, starts = topology_of(grid), [*view.part_starts, len(view.index)]
    room = min(_MOST_CELLS / len(grid["bus"]), _MOST_STEPS)

    def fits(new: int) -> bool:
        return (
            0 <= new < len(view.files)
            and starts[max(last, new) + 1] - starts[min(first, new)] <= room
            and topology_of(read_grid(view.files[new])) == topology
        )

    while True:
        before = first, last
        last += fits(last + 1)
        first -= fits(first - 1)
        if (first, last) == before:
            break
    files = view.files[first : last + 1]
    return view if files == view.files else StudyView(view.study, files), int(starts[first])
