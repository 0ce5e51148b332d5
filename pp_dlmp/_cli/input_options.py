"""The options that describe a market, which every command with a net takes."""

from argparse import ArgumentParser
from functools import partial

from .option_actions import File, Files, OfLastFile, OnceOrNot, ProfileColumn
from .option_values import (
    as_condition,
    as_date,
    as_number,
    as_number_or_file,
    as_path,
    as_positive,
    as_profile,
    as_sheet,
)


def add_inputs(parser: ArgumentParser) -> None:
    for add_options in _add_market, _add_limits, _add_one_file, _add_reading, _add_horizon:
        add_options(parser)


def _add_market(parser: ArgumentParser) -> None:
    parser.add_argument(
        "net",
        nargs="?",
        metavar="NET",
        help="a pandapower JSON or Excel file, 'paper' for the demo net, a name in "
        "pandapower.networks such as case33bw, or a SimBench code with --day; a market's "
        "workbook without a net runs on a single bus",
    )
    add = parser.add_argument_group("market (files are CSV or .xlsx)").add_argument
    add(
        "--market",
        action=File,
        type=as_path,
        metavar="FILE|DIR",
        help="a workbook of the participants, or a folder with a CSV file for each sheet",
    )
    price = partial(add, action=File, type=as_number_or_file, metavar="FILE|NUMBER")
    price("--prices", help="the price per MWh bought from the upstream grid")
    add(
        "--price-column",
        metavar="HEADER",
        help="the start of the price column's header, or its position from 1",
    )
    price(
        "--sell-prices", help="the price per MWh sold to the upstream grid (default: as --prices)"
    )
    add("--sell-price-column", metavar="HEADER", help="as --price-column, for --sell-prices")
    add(
        "--currency",
        metavar="NAME",
        help="the currency shown in the report; nothing is converted (default: as in the "
        "price file)",
    )
    add(
        "--peak-price",
        type=as_number,
        metavar="PRICE",
        help="a charge per MW on the highest import, paid once for the horizon",
    )
    add(
        "--peak-so-far",
        type=as_number,
        metavar="MW",
        help="the peak that is already paid for; only import above it is charged",
    )
    add(
        "--profile",
        type=as_profile,
        action=Files,
        default=[],
        metavar="TABLE.COLUMN=FILE",
        help="a time series file with one row for each step and one column for each element, as "
        "in load.p_mw=loads.csv; or one series for the element with a given name or index, "
        "as in load.p_mw@bakery=meter.csv; repeatable",
    )
    add(
        "--profile-column",
        action=ProfileColumn,
        metavar="HEADER",
        help="read only this column of the preceding --profile file",
    )
    each = partial(add, action="append")
    each(
        "--fleet",
        action=Files,
        type=as_path,
        metavar="FILE",
        help="an EV fleet, as vehicles' stays at chargers or a log of charging sessions; "
        "repeatable",
    )
    each(
        "--fleet-bus",
        type=int,
        metavar="INDEX",
        help="the fleet's bus; give this and the next three options once, or once for each --fleet",
    )
    each(
        "--fleet-model",
        choices=("vehicles", "pooled"),
        help="model each vehicle, or pool the fleet as one battery (default: vehicles)",
    )
    each(
        "--charger-mw",
        type=as_positive,
        metavar="MW",
        help="the charging power, where the fleet's file gives none",
    )
    each(
        "--unmet-cost",
        type=as_number,
        metavar="PRICE",
        help="let vehicles leave undercharged, at this cost per missing MWh",
    )

    add = parser.add_argument_group("bids and elastic demand").add_argument
    each = partial(add, action="append")
    each("--bids", type=as_path, metavar="FILE", help="blocks of a power and a price; repeatable")
    each(
        "--bids-bus",
        type=int,
        metavar="INDEX",
        help="their bus, where the file names none; give it once, or once for each --bids",
    )
    each("--bids-side", choices=("buy", "sell"), help="likewise their side (default: buy)")
    add(
        "--elasticity",
        type=as_number,
        metavar="NUMBER",
        help="let every fixed load answer the price, with an elasticity such as -0.3",
    )
    add(
        "--reference-price",
        type=as_positive,
        metavar="PRICE",
        help="the price per MWh at which those loads draw their given power",
    )

    add = partial(parser.add_argument_group("carbon").add_argument, type=as_number)
    add(
        "--emission",
        action=File,
        type=as_number_or_file,
        metavar="FILE|T_PER_MWH",
        help="the tonnes that a bought MWh emits, or a file of carbon intensity",
    )
    add("--emission-column", type=str, metavar="HEADER", help="as --price-column, for --emission")
    add(
        "--carbon-prices",
        nargs="+",
        metavar="PRICE",
        help="the carbon price per tonne, one for each tier",
    )
    add(
        "--carbon-thresholds",
        nargs="+",
        metavar="T",
        help="the cumulative tonnes at which the next tier begins; one fewer than the prices",
    )
    add("--carbon-quota", metavar="T_PER_MWH", help="the free allowance in tonnes per MWh bought")


def _add_limits(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("limits, in place of the net's own")
    add = partial(group.add_argument, type=as_positive)
    add("--min-vm-pu", metavar="PU", help="the lowest voltage at every bus")
    add("--max-vm-pu", metavar="PU", help="the highest voltage at every bus")
    add(
        "--max-loading-percent",
        metavar="PERCENT",
        help="the highest loading of every line and transformer",
    )
    group.add_argument(
        "--phases",
        type=int,
        choices=(1, 3),
        help="1 for a balanced grid, or 3 for a price on each phase (default: 1)",
    )
    group.add_argument(
        "--switch-control",
        choices=("switch", "line"),
        help="let the market choose which of all switches, or of all lines, are open",
    )
    group.add_argument(
        "--switch-cost", type=as_number, metavar="PRICE", help="what opening or closing one costs"
    )
    group.add_argument(
        "--switch-per-step",
        action="store_const",
        const=True,
        help="let the switching state change from step to step",
    )
    group.add_argument(
        "--inverter-curves",
        metavar="CODE",
        help="let every sgen with an sn_mva follow a grid code's Volt-VAr and Volt-Watt curves, "
        "such as 'VDE-AR-N 4105', 'IEEE 1547' or 'AS/NZS 4777.2'",
    )
    group.add_argument(
        "--fill-zero-sequence",
        action="store_true",
        help="fill in typical values where the net lacks data for three phases",
    )


def _add_one_file(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("describing one file (each applies to the file before it)")
    add = partial(group.add_argument, action=OfLastFile)
    add("--column", metavar="HEADER|N", help="the column of values, by header or position from 1")
    add(
        "--time-column",
        metavar="HEADER|N",
        help="the column of times; give it twice for a date and a time, or for a fleet's arrival "
        "and departure",
    )
    add("--unit", help="the unit of the values, such as ct/kWh, g/kWh, kW or kWh")
    add("--stamps", choices=("start", "end"), help="which end of its step each time marks")


def _add_reading(parser: ArgumentParser) -> None:
    add = parser.add_argument_group(
        "reading files (needed only where a file is ambiguous)"
    ).add_argument
    add(
        "--timezone",
        metavar="ZONE",
        help="the time zone of times that state none, such as Europe/Berlin",
    )
    add(
        "--dayfirst",
        action=OnceOrNot,
        help="read 01/02/2025 as 1 February, or with --no-dayfirst as 2 January",
    )
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, '.' or ','")
    add("--encoding", metavar="NAME", help="the encoding of text files, such as cp1250")
    add("--sheet", type=as_sheet, help="the Excel sheet to read, by name or by position from 0")
    add(
        "--where",
        type=as_condition,
        action="append",
        metavar="HEADER=VALUE",
        help="read only the rows with this value in this column, as in Name=WEST; repeatable",
    )
    add(
        "--max-file-mb",
        type=as_positive,
        metavar="MB",
        help="the largest file to read (default: 250)",
    )
    add(
        "--allow-import",
        action="append",
        default=[],
        metavar="MODULE",
        help="let a net file that you trust import this module, which runs its code; repeatable",
    )


def _add_horizon(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("horizon").add_argument
    add("--day", type=as_date, metavar="YYYY-MM-DD", help="the one day to take from longer files")
    add(
        "--step-hours",
        type=as_positive,
        metavar="HOURS",
        help="the step length (default: the files' finest)",
    )
