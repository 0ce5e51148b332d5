"""The progress bar: a widget in a notebook that has ipywidgets, and otherwise text."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import TqdmWarning

from .._optimise.solvers.deadline import Deadline

with warnings.catch_warnings():
    warnings.simplefilter("ignore", TqdmWarning)  # it asks for ipywidgets, which nobody needs
    from tqdm.auto import tqdm

_PATIENCE_S = 2.0  # after which a clearing shows its progress


class _Bar(tqdm):
    """tqdm's lock is shared with forked processes, and one that is killed never releases it."""

    _lock = threading.RLock()


def progress_bar(progress: bool | None, title: str, **options: Any) -> Any:
    """With `progress=None`, the bar shows only in a terminal or a notebook."""
    return _Bar(desc=title, disable=None if progress is None else not progress, **options)


@contextmanager
def counting_iterations(deadline: Deadline, progress: bool | None) -> Iterator[None]:
    """Show the solvers' iterations once a clearing has taken a while, and clear the line after."""
    layout = "{desc}: {n} iterations in {elapsed}{postfix}"
    bar = progress_bar(progress, "Clearing", delay=_PATIENCE_S, leave=False, bar_format=layout)

    def count(remark: str) -> None:
        bar.set_postfix_str(remark, refresh=False)
        bar.update()

    deadline.on_iteration = count
    try:
        yield
    finally:
        deadline.on_iteration = None
        bar.close()
