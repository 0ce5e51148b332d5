"""What reaches the terminal: the package's own messages, in the command line's words."""

from __future__ import annotations

import io
import logging
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

from .._errors import MarketWarning

_KEYWORDS = "day|timezone|dayfirst|decimal|encoding|sheet|method|inexact"
_REWORDINGS = {
    r"dayfirst=True or False": "--dayfirst or --no-dayfirst",
    rf"\b({_KEYWORDS})=(?=['\"\d])": r"--\1 ",
    rf"\b({_KEYWORDS})=": r"--\1",
    r"\bstep_hours=": "--step-hours ",
    r"; the error's findings list all": "",
    r"\bCall set_grid_tariff": "Give --prices",
    r"\brun_rolling \(pp-dlmp run --rolling\)": "--rolling",
    r"\bmax_bus_steps\b": "--max-bus-steps",
    r"\btime_limit_s\b=?": "--time-limit",
    r"\blost_load_per_mwh\b=?": "--lost-load",
}


def tell(kind: str, message: str) -> None:
    for keyword, option in _REWORDINGS.items():
        message = re.sub(keyword, option, message)
    with suppress(OSError):  # with standard error closed, the exit code still tells
        print(f"{kind}: {message}", file=sys.stderr)


@contextmanager
def plain_console() -> Iterator[None]:
    """Print each MarketWarning once, and none of other packages' warnings and logs."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    tell_once = cache(tell)

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        # Not a filter, since packages add their own filters as they are imported.
        if issubclass(category, MarketWarning):
            tell_once("warning", str(message))

    disabled = logging.root.manager.disable
    logging.disable()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", MarketWarning)
            warnings.showwarning = show  # type: ignore[assignment]
            yield
    finally:
        logging.disable(disabled)


def discard_output() -> None:
    """Keep Python from flushing into a closed pipe as it exits."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
