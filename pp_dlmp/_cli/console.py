"""What reaches the terminal: the package's own messages, in the command line's words."""

import io
import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from .._errors import MarketWarning, worded

# Any other argument becomes the flag of its own name.
_SPELLINGS = {
    "dayfirst=True or False": "--dayfirst or --no-dayfirst",
    "step_hours=": "--step-hours ",
    "time_limit_s": "--time-limit",
    "lost_load_per_mwh": "--lost-load",
    "unmet_cost_per_mwh": "--unmet-cost",
    "run_control=True": "--run-control",
    "net.load.loc[[3]]": "it like load.p_mw@3=FILE",
    "read_prices": "--prices",
    "read_emissions": "--emission",
    "run_rolling": "--rolling",
    "Give some with set_samples": "Give --forecast-error",
    "Call set_grid_tariff": "Give --prices, or a buy_price in the workbook's sheet ext_grid",
    "; the error's findings list all": "",
}


warnings_told: list[str] = []  # by the command that is running, for its summary and its report


def as_flag(argument: str) -> str:
    name, _, value = argument.partition("=")
    return _SPELLINGS.get(argument, f"--{name.replace('_', '-')} {value}".rstrip())


def tell(kind: str, message: str) -> None:
    with suppress(OSError):  # with standard error closed, the exit code still tells
        print(f"{kind}: {worded(message, as_flag)}", file=sys.stderr)


@contextmanager
def plain_console() -> Iterator[None]:
    """Print each MarketWarning once, and none of other packages' warnings and logs."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    warnings_told.clear()

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        # Not a filter, since packages add their own filters as they are imported.
        if issubclass(category, MarketWarning):
            text = worded(message if isinstance(message, str) else message.args[0], as_flag)
            if text not in warnings_told:
                warnings_told.append(text)
                tell("warning", text)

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
