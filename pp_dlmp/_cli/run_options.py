"""The options on how a market is cleared, and where its results go."""

import argparse
from argparse import ArgumentParser
from functools import partial

from .option_actions import Files
from .option_values import as_forecast_error, as_number, as_path, as_positive, as_profile


def add_outputs(parser: ArgumentParser, folder: str) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("outputs")
    group.add_argument(
        "--out",
        type=as_path,
        default=folder,
        metavar="DIR",
        help=f"the folder for the results (default: {folder})",
    )
    group.add_argument(
        "--format",
        choices=("csv", "xlsx"),
        default="csv",
        help="the file format of the result tables (default: csv)",
    )
    return group


def add_windows(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("long horizons")
    add, hours = group.add_argument, partial(group.add_argument, metavar="HOURS")
    add(
        "--rolling",
        action="store_true",
        help="clear a long horizon one window at a time; the same command resumes a stopped run",
    )
    hours(
        "--window-hours",
        type=as_positive,
        help="the length of each window of --rolling (default: a calendar day)",
    )
    hours(
        "--look-ahead-hours",
        type=as_number,
        help="the further hours that are solved with each window of --rolling (default: 12)",
    )
    add(
        "--carbon-period",
        choices=("window", "study"),
        help="what the carbon thresholds of --rolling count for (default: window)",
    )
    add_size_limit(group)


def add_size_limit(options: argparse._ActionsContainer) -> None:
    options.add_argument(
        "--max-bus-steps",
        type=int,
        metavar="N",
        help="the largest problem to clear at once, as buses x steps (default: 2000000)",
    )


def add_method(options: argparse._ActionsContainer) -> None:
    options.add_argument(
        "--method",
        choices=("central", "admm"),
        default="central",
        help="central solves one model; with admm each participant solves its own (default: "
        "central)",
    )


def add_clearing(parser: ArgumentParser) -> None:
    group = add_basic_clearing(parser)
    add_method(group)
    group.add_argument(
        "--inexact",
        choices=("repair", "raise", "warn"),
        default="repair",
        help="if the cone relaxation is not exact: solve the exact model, stop with an error, or "
        "only warn (default: repair)",
    )
    group.add_argument(
        "--time-limit",
        type=as_positive,
        metavar="SECONDS",
        help="give up on a clearing after this long",
    )


def add_basic_clearing(parser: ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("clearing")
    group.add_argument(
        "--engine",
        choices=("auto", "full", "condensed"),
        help="full solves the whole model; condensed is faster on large grids (default: auto)",
    )
    group.add_argument(
        "--run-control",
        action="store_const",
        const=True,
        help="let the net's tap controllers act at every step",
    )
    group.add_argument(
        "--lost-load",
        type=as_positive,
        metavar="PRICE",
        help="let fixed loads be shed at this value per MWh",
    )
    return group


def add_uncertainty(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("forecast errors").add_argument
    add(
        "--risk",
        type=as_number,
        metavar="SHARE",
        help="clear a safe schedule, which breaks each grid limit at each step in at most "
        "this share of the samples, such as 0.05",
    )
    add(
        "--forecast-error",
        type=as_forecast_error,
        action="append",
        default=[],
        metavar="TABLE.COLUMN=SHARE",
        help="draw samples whose standard deviation is this share of the forecast, as in "
        "load.p_mw=0.05; repeatable",
    )
    add("--samples", type=int, metavar="COUNT", help="the number of samples to draw (default: 500)")
    add(
        "--actual",
        type=as_profile,
        action=Files,
        default=[],
        metavar="TABLE.COLUMN=FILE",
        help="the actual values, given as for --profile; the day is then also run in real time "
        "and its deviations are settled",
    )
