"""The progress bar: a widget in a notebook that has ipywidgets, and otherwise text."""

import warnings
from typing import Any

from tqdm import TqdmWarning

with warnings.catch_warnings():
    warnings.simplefilter("ignore", TqdmWarning)  # it asks for ipywidgets, which nobody needs
    from tqdm.auto import tqdm


def progress_bar(progress: bool | None, title: str, **options: Any) -> Any:
    """With `progress=None`, the bar shows only where someone is watching."""
    return tqdm(desc=title, disable=None if progress is None else not progress, **options)
