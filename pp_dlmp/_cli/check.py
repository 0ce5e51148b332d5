"""`pp-dlmp check`: everything that `run` does before it solves."""

from argparse import Namespace
from collections.abc import Iterator
from inspect import signature

from .._inputs.net.findings import counted
from .._inputs.net.horizon import read_horizon
from .._market.reading import read_market
from .._run_market import MAX_BUS_STEPS, check_size
from .._studies.rolling import run_rolling
from .._studies.windows import Cutter
from .._types import Net
from .inputs import build_net, given


def execute(args: Namespace) -> None:
    net = build_net(args)
    for part in _windows(net, args) if args.rolling else [net]:
        check_size(part, MAX_BUS_STEPS if args.max_bus_steps is None else args.max_bus_steps)
    read_market(net, **given(args, "phases"))[1].warn_of_notes()
    horizon = read_horizon(net)
    start = f" from {horizon.start}" if horizon.start else ""
    print(
        f"The input is valid: {counted(len(net.bus), 'bus', 'buses')} x "
        f"{counted(horizon.steps, 'step')} of "
        f"{horizon.step_hours:g} h{start}"
    )


def _windows(net: Net, args: Namespace) -> Iterator[Net]:
    cutter, ahead = Cutter(net), args.look_ahead_hours
    if ahead is None:
        ahead = signature(run_rolling).parameters["look_ahead_hours"].default
    for window in cutter.windows(args.window_hours, ahead):
        yield cutter.cut(window, {})
