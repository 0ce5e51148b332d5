"""The options that let the market choose the open points."""

from argparse import Namespace

from .._errors import InputError
from .._inputs.grid.switch_control import set_switch_control
from .._types import Net


def apply_switch_control(net: Net, args: Namespace) -> None:
    if args.switch_control is not None:
        cost, per_step = args.switch_cost or 0.0, bool(args.switch_per_step)
        set_switch_control(net, args.switch_control, cost_per_move=cost, per_step=per_step)
    elif args.switch_cost is not None or args.switch_per_step:
        raise InputError("--switch-cost and --switch-per-step need --switch-control. Give it too.")
