"""The commands and the exit codes. Nothing heavy is imported, so help is instant.

A command is a row of `_COMMANDS`, and a module of its name with a function `execute(args)`.
"""

import argparse
from argparse import ArgumentParser
from enum import IntEnum
from importlib.metadata import version

from .input_options import add_inputs
from .option_actions import Files, Once
from .option_values import as_number, as_path, as_tariff
from .run_options import (
    add_basic_clearing,
    add_clearing,
    add_method,
    add_outputs,
    add_size_limit,
    add_uncertainty,
    add_windows,
)


class Exit(IntEnum):
    DONE = 0
    UNEXPECTED = 1
    INPUT_ERROR = 2  # as argparse's own
    INFEASIBLE = 3
    SOLVER_FAILURE = 4
    INTERRUPTED = 130
    CLOSED_PIPE = 141


_EXAMPLES = """examples:
  pp-dlmp demo
  pp-dlmp example my_day
  pp-dlmp run depot.xlsx --format xlsx
  pp-dlmp run case33bw --prices 80
  pp-dlmp run grid.json --prices smard.csv --price-column Deutschland \\
      --day 2025-03-30 --profile load.p_mw=loads.xlsx --out march
  pp-dlmp compare grid.json --market market.xlsx
  pp-dlmp envelopes grid.json --market market.xlsx --table sgen"""


def build_parser() -> ArgumentParser:
    codes = (f"  {code:<4d}{code.name.lower().replace('_', ' ')}" for code in Exit)
    parser = ArgumentParser(
        "pp-dlmp",
        description="Clear a day-ahead market on a pandapower net, and price every bus.",
        epilog="\n".join([_EXAMPLES, "\nexit codes:", *codes]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"pp-dlmp {version('pp_dlmp')}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")
    for name, (add_options, usage, purpose) in _COMMANDS.items():
        # An abbreviation that works today would break with the next new option.
        subparser = commands.add_parser(
            name,
            help=purpose,
            description=purpose,
            usage=f"%(prog)s {usage}",
            allow_abbrev=False,
        )
        subparser.register("action", None, Once)
        add_options(subparser)
    return parser


def _demo(parser: ArgumentParser) -> None:
    add_method(parser)
    parser.add_argument(
        "--out",
        type=as_path,
        metavar="DIR",
        help="the folder for the results (default: pp-dlmp-demo, or a temporary folder if that "
        "cannot be written)",
    )


def _example(parser: ArgumentParser) -> None:
    parser.add_argument(
        "folder",
        type=as_path,
        metavar="DIR",
        help="the folder to write to; no file in it is overwritten",
    )
    parser.add_argument(
        "--depot",
        action="store_true",
        help="write only the workbook of a depot with 20 vans, which needs no net",
    )


def _check(parser: ArgumentParser) -> None:
    add_inputs(parser)
    add_windows(parser)


def _run(parser: ArgumentParser) -> None:
    add_outputs(parser, "results").add_argument(
        "--marginal-emissions",
        action="store_true",
        help="also write the marginal emissions at each bus, which takes two or three more "
        "clearings",
    )
    for add_options in add_inputs, add_windows, add_clearing, add_uncertainty:
        add_options(parser)


def _compare(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("comparison")
    group.add_argument(
        "--tariff",
        type=as_tariff,
        action=Files,
        default=[],
        metavar="NAME=FILE|NUMBER",
        help="a further tariff to compare, as a price per MWh or a file of prices; repeatable",
    )
    group.add_argument(
        "--dim-to-mw",
        type=as_number,
        metavar="MW",
        help="the power to which dimming caps a car, heat pump or battery (default: 0.0042)",
    )
    group.add_argument(
        "--by-day",
        "--rolling",
        action="store_true",
        help="compare a long horizon day by day, with each cut where no car is plugged in",
    )
    add_outputs(parser, "comparison")
    add_inputs(parser)
    add_basic_clearing(parser)


def _envelopes(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("envelopes")
    group.add_argument(
        "--table",
        required=True,
        choices=("sgen", "load", "storage", "site", "asymmetric_sgen", "asymmetric_load"),
        metavar="TABLE",
        help="the table whose rows get envelopes: %(choices)s",
    )
    group.add_argument(
        "--index",
        nargs="+",
        metavar="ROW",
        help="the rows that get envelopes, by index or name (default: all)",
    )
    group.add_argument(
        "--fairness",
        choices=("equal", "proportional", "max_total"),
        help="share the room in equal kW, in equal shares of what is asked, or for the largest "
        "sum (default: equal)",
    )
    add_size_limit(group)
    add_outputs(parser, "envelopes")
    add_inputs(parser)
    add_clearing(parser)


def _plan(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("planning")
    group.add_argument(
        "--typical-days",
        type=int,
        default=12,
        metavar="COUNT",
        help="the days that stand for a longer horizon (default: 12)",
    )
    add_size_limit(group)
    add_outputs(parser, "plan")
    add_inputs(parser)
    add_clearing(parser)


def _hosting(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("hosting capacity")
    group.add_argument(
        "--bus", nargs="+", metavar="BUS", help="the buses to try, by index or name (default: all)"
    )
    group.add_argument(
        "--plant",
        type=as_path,
        action=Files,
        metavar="FILE",
        help="the shape of the new plant's power over time (default: full power at every step)",
    )
    group.add_argument("--load", action="store_true", help="try a new load in place of a plant")
    for flag, purpose in (
        ("--together", "give all buses the same size at once, rather than try each alone"),
        ("--run-control", "let the net's tap controllers act at every step"),
    ):
        group.add_argument(flag, action="store_const", const=True, help=purpose)
    group.add_argument(
        "--max-curtailed-share",
        type=as_number,
        metavar="SHARE",
        help="the share of its energy that may be curtailed, such as 0.03 (default: 0)",
    )
    add_size_limit(group)
    add_outputs(parser, "hosting")
    add_inputs(parser)


_COMMANDS = {
    "demo": (_demo, "[options]", "Clear a demo day on the 33-bus feeder and write its report."),
    "example": (_example, "DIR [--depot]", "Write a small set of input files to edit."),
    "check": (_check, "NET [options]", "Check a net and its input files without clearing."),
    "run": (_run, "NET [options]", "Clear the market on a net and write the results."),
    "compare": (
        _compare,
        "NET [options]",
        "Compare locational prices with tariffs, no control, dimming and envelopes.",
    ),
    "plan": (_plan, "NET [options]", "Choose what to build, of the candidates for investment."),
    "envelopes": (
        _envelopes,
        "NET --table TABLE [options]",
        "Work out how much each customer may safely import and export at each step.",
    ),
    "hosting": (
        _hosting,
        "NET [options]",
        "Find the largest new plant or load that each bus can take.",
    ),
}
