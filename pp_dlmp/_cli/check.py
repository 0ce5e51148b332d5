"""`pp-dlmp check`: everything that `run` does before it solves."""

from argparse import Namespace
from inspect import signature

from .._inputs.files.account import kept_account
from .._inputs.series.horizon import Horizon, read_horizon
from .._inputs.tables.findings import counted
from .._market.reading import read_market
from .._run_market import MAX_BUS_STEPS, check_size
from .._studies.rolling import run_rolling
from .._studies.windows import spans_of
from .inputs import build_net, given


def execute(args: Namespace) -> None:
    with kept_account() as account:
        try:
            net = build_net(args)
        finally:  # How a file was understood often explains why the files do not fit together.
            for line in account:
                print(line)
    horizon, most = read_horizon(net), args.max_bus_steps
    steps = _longest_window(horizon, args) if args.rolling else horizon.steps
    check_size(len(net.bus), steps, MAX_BUS_STEPS if most is None else most)
    read_market(net, **given(args, "phases"))[1].findings.warn_of_notes()
    start = f" from {horizon.start}" if horizon.start else ""
    print(
        f"The input is valid: {counted(len(net.bus), 'bus', 'buses')} x "
        f"{counted(horizon.steps, 'step')} of "
        f"{horizon.step_hours:g} h{start}"
    )


def _longest_window(horizon: Horizon, args: Namespace) -> int:
    if (ahead := args.look_ahead_hours) is None:
        ahead = signature(run_rolling).parameters["look_ahead_hours"].default
    return max(span.stop - span.start for span in spans_of(horizon, args.window_hours, ahead))
