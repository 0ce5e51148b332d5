"""The commands, their options and the exit codes. Nothing heavy is imported, so help is instant."""

import argparse
import datetime as dt
import math
import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from enum import IntEnum
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from .._errors import warn


class Exit(IntEnum):
    DONE = 0
    UNEXPECTED = 1
    INPUT_ERROR = 2  # as argparse's own
    INFEASIBLE = 3
    SOLVER_FAILURE = 4
    INTERRUPTED = 130
    CLOSED_PIPE = 141


class Profile(NamedTuple):
    table: str
    column: str
    file: Path
    element: str | None = None
    header: str | None = None


class _Once(argparse.Action):
    """Store an option's value, and warn if it was given before with another."""

    def __call__(self, _: ArgumentParser, args: Namespace, value: Any, flag: Any = None) -> None:
        earlier = vars(args).setdefault("given_options", {})
        if earlier.get(self.dest, value) != value:
            warn(f"{flag} is given twice, and only the last one counts. Give it once.")
        earlier[self.dest] = value
        setattr(args, self.dest, value)


class _OnceOrNot(argparse.BooleanOptionalAction):
    def __call__(self, parser: Any, args: Namespace, value: Any, flag: Any = None) -> None:
        _Once.__call__(self, parser, args, not flag.startswith("--no-"), flag)  # type: ignore[arg-type]


class _ProfileColumn(argparse.Action):
    def __call__(self, _: ArgumentParser, args: Namespace, value: Any, flag: Any = None) -> None:
        if not args.profile:
            raise argparse.ArgumentError(self, "must follow the --profile that it belongs to")
        args.profile = [*args.profile[:-1], args.profile[-1]._replace(header=value)]


_EXAMPLES = """examples:
  pp-dlmp demo
  pp-dlmp example my_day
  pp-dlmp run case33bw --prices 80
  pp-dlmp run grid.json --prices smard.csv --price-column Deutschland \\
      --day 2025-03-30 --profile load.p_mw=loads.xlsx --out march"""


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

    def command(name: str, purpose: str, usage: str) -> ArgumentParser:
        # An abbreviation that works today would break with the next new option.
        own = commands.add_parser(
            name, help=purpose, description=purpose, usage=f"%(prog)s {usage}", allow_abbrev=False
        )
        own.register("action", None, _Once)
        return own

    demo = command("demo", "Clear the paper's 33-bus day and print the results.", "[options]")
    _add_method(demo)
    demo.add_argument("--out", type=_path, metavar="DIR", help="also write the results to DIR")

    example = command("example", "Write a small set of input files to edit.", "DIR")
    example.add_argument("folder", type=_path, metavar="DIR", help="no file in it is overwritten")

    check = command("check", "Check a net and its input files without clearing.", "NET [options]")
    run = command("run", "Clear the market on a net and write the results.", "NET [options]")
    _add_outputs(run)
    for own in check, run:
        for add_options in _add_market, _add_limits, _add_reading, _add_horizon:
            add_options(own)
    _add_clearing(run)
    _add_uncertainty(run)
    return parser


def _add_outputs(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("outputs").add_argument
    add("--out", type=_path, default="results", metavar="DIR", help="the folder (default: results)")
    add("--format", choices=("csv", "xlsx"), default="csv", help="of the tables (default: csv)")
    add(
        "--marginal-emissions",
        action="store_true",
        help="work these out too, in two more clearings",
    )


def _add_market(parser: ArgumentParser) -> None:
    parser.add_argument(
        "net",
        metavar="NET",
        help="a pandapower JSON or Excel file, 'paper', a name in pandapower.networks such as "
        "case33bw, or a SimBench code with --day",
    )
    add = parser.add_argument_group("market (files are CSV or .xlsx)").add_argument
    add("--market", type=_path, metavar="FILE|DIR", help="a workbook, or a folder of CSV files")
    price = partial(add, type=_number_or_file, metavar="FILE|NUMBER")
    price("--prices", help="the price per MWh bought from the upstream grid")
    add("--price-column", metavar="HEADER", help="the start of its header, if the file has several")
    price("--sell-prices", help="the price per MWh sold to it (default: as --prices)")
    add("--sell-price-column", metavar="HEADER", help="as --price-column, for --sell-prices")
    add("--currency", metavar="NAME", help="labels the money (default: as in the price file)")
    add("--peak-price", type=_number, metavar="PRICE", help="per MW of the highest import")
    add("--peak-so-far", type=_number, metavar="MW", help="the import that is paid for already")
    add(
        "--profile",
        type=_profile,
        action="append",
        default=[],
        metavar="TABLE.COLUMN=FILE",
        help="a row a step and a column an element, as in load.p_mw=loads.csv, or one series for "
        "an element's name or index, as in load.p_mw@bakery=meter.csv; repeatable",
    )
    add(
        "--profile-column",
        action=_ProfileColumn,
        metavar="HEADER",
        help="the one column to read of the --profile before it",
    )
    each = partial(add, action="append")
    each("--fleet", type=_path, metavar="FILE", help="stays or logged sessions; repeatable")
    each("--fleet-bus", type=int, metavar="INDEX", help="their bus; one for each fleet, or for all")
    each("--fleet-model", choices=("vehicles", "pooled"), help="likewise (default: vehicles)")
    each("--charger-mw", type=_positive, metavar="MW", help="likewise, if the file has no power")
    each("--unmet-cost", type=_number, metavar="PRICE", help="likewise, per MWh left uncharged")

    add = partial(parser.add_argument_group("carbon").add_argument, type=_number)
    add(
        "--emission",
        type=_number_or_file,
        metavar="FILE|T_PER_MWH",
        help="the tonnes that a bought MWh emits, or a file of carbon intensity",
    )
    add("--emission-column", type=str, metavar="HEADER", help="as --price-column, for --emission")
    add("--carbon-prices", nargs="+", metavar="PRICE", help="per tonne, one for each tier")
    add("--carbon-thresholds", nargs="+", metavar="T", help="cumulative tonnes between the tiers")
    add("--carbon-quota", metavar="T_PER_MWH", help="the free tonnes for a bought MWh")


def _add_uncertainty(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("forecast errors").add_argument
    add("--risk", type=_number, metavar="SHARE", help="of samples in which a limit may break")
    add(
        "--forecast-error",
        type=_forecast_error,
        action="append",
        default=[],
        metavar="TABLE.COLUMN=SHARE",
        help="draws samples with this standard deviation, as in load.p_mw=0.05; repeatable",
    )
    add("--samples", type=int, metavar="COUNT", help="how many to draw (default: 500)")
    add(
        "--actual",
        type=_profile,
        action="append",
        default=[],
        metavar="TABLE.COLUMN=FILE",
        help="what really happened, as for --profile; goes through the day in real time",
    )


def _forecast_error(text: str) -> tuple[str, str, float]:
    if not (parts := re.fullmatch(r"(\w+)\.(\w+)=(.+)", text)):
        raise ArgumentTypeError(f"{text!r} is not written like load.p_mw=0.05")
    if not 0 <= (share := _number(parts[3])) <= 1:
        raise ArgumentTypeError(f"{parts[3]} is no share from 0 to 1; write 0.05 for 5 percent")
    return parts[1], parts[2], share


def _add_limits(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("limits, in place of the net's own")
    add = partial(group.add_argument, type=_positive)
    add("--min-vm-pu", metavar="PU", help="the lowest voltage at every bus")
    add("--max-vm-pu", metavar="PU", help="the highest voltage at every bus")
    add("--max-loading-percent", metavar="PERCENT", help="of every line and transformer")
    group.add_argument(
        "--phases", type=int, choices=(1, 3), help="balanced, or each phase on its own (default: 1)"
    )
    group.add_argument(
        "--fill-zero-sequence",
        action="store_true",
        help="fill in typical values where the net lacks data for three phases",
    )


def _add_reading(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("reading, where a file leaves it open").add_argument
    add("--timezone", metavar="ZONE", help="of times that state none, such as Europe/Berlin")
    add("--dayfirst", action=_OnceOrNot, help="01/02/2025 is 1 February")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, '.' or ','")
    add("--encoding", metavar="NAME", help="a code page, such as cp1250")
    add("--sheet", type=_sheet, help="a sheet's name, or its position from 0")
    add(
        "--where",
        type=_condition,
        action="append",
        metavar="HEADER=VALUE",
        help="the rows to read, where series stand one below another; repeatable",
    )
    add("--max-file-mb", type=_positive, metavar="MB", help="the largest to read (default: 250)")
    add(
        "--allow-import",
        action="append",
        default=[],
        metavar="MODULE",
        help="let a net file that you trust import this module, which runs its code; repeatable",
    )


def _add_horizon(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("horizon").add_argument
    hours = partial(add, metavar="HOURS")
    add("--day", type=_date, metavar="YYYY-MM-DD", help="the one day to take from longer files")
    hours("--step-hours", type=_positive, help="the step length (default: the files' finest)")
    add("--rolling", action="store_true", help="go window by window; a stopped run resumes")
    hours("--window-hours", type=_positive, help="with --rolling (default: a calendar day)")
    hours("--look-ahead-hours", type=_number, help="with --rolling (default: 12)")
    add("--max-bus-steps", type=int, metavar="N", help="the most buses x steps to clear at once")


def _add_method(options: argparse._ActionsContainer) -> None:
    options.add_argument(
        "--method",
        choices=("central", "admm"),
        default="central",
        help="one model, or one for each participant (default: central)",
    )


def _add_clearing(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("clearing")
    _add_method(group)
    group.add_argument(
        "--engine",
        choices=("auto", "full", "condensed"),
        help="the whole model, or the faster way on large grids (default: auto)",
    )
    group.add_argument(
        "--run-control",
        action="store_const",
        const=True,
        help="let the net's tap controllers act at every step",
    )
    group.add_argument(
        "--inexact",
        choices=("repair", "raise", "warn"),
        default="repair",
        help="what to do if the cone relaxation is not exact (default: repair)",
    )
    add = partial(group.add_argument, type=_positive)
    add("--lost-load", metavar="PRICE", help="let fixed loads be shed at this value per MWh")
    add("--time-limit", metavar="SECONDS", help="give up on a clearing after this long")


def _number(text: str) -> float:
    try:
        if math.isfinite(number := float(text)):
            return number
    except ValueError:
        pass
    raise ArgumentTypeError(f"{text!r} is not a number such as 0.95")


def _positive(text: str) -> float:
    if (number := _number(text)) <= 0:
        raise ArgumentTypeError(f"{text} is not above 0")
    return number


def _path(text: str) -> Path:
    if not text:
        raise ArgumentTypeError("the path is empty")
    # No shell expands the ~ in load.p_mw=~/loads.csv.
    return Path(text).expanduser() if text.startswith(("~/", "~\\")) else Path(text)


def _number_or_file(text: str) -> float | Path:
    try:
        return _number(text)
    except ArgumentTypeError:
        return _path(text)


def _profile(text: str) -> Profile:
    target, _, file = text.partition("=")
    target, at, element = target.partition("@")
    table, _, column = target.partition(".")
    if not (table and column and file) or (at and not element):
        raise ArgumentTypeError(f"{text!r} is not written like load.p_mw=loads.csv")
    return Profile(table, column, _path(file), element or None)


def _condition(text: str) -> tuple[str, str]:
    header, equals, value = text.partition("=")
    if not (header.strip() and equals):
        raise ArgumentTypeError(f"{text!r} is not written like Name=WEST")
    return header.strip(), value


def _sheet(text: str) -> str | int:
    return int(text) if re.fullmatch(r"0|[1-9]\d*", text) else text


def _date(text: str) -> dt.date:
    try:
        return dt.date.fromisoformat(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a date written like 2025-03-30") from None
