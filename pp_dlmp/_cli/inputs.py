"""From the options to a net that holds the whole market. What they leave open stays as it is."""

from argparse import Namespace
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from .._errors import InputError, warn
from .._inputs.files.emission_file import read_emissions
from .._inputs.files.fleet_file import read_fleet
from .._inputs.files.price_file import read_prices
from .._inputs.files.zones import checked_zone
from .._inputs.grid.set_limits import set_limits
from .._inputs.grid.zero_sequence import fill_zero_sequence
from .._inputs.market.carbon_tiers import read_carbon_tiers, set_carbon_tiers
from .._inputs.market.currency import set_currency
from .._inputs.series.horizon import TABLE as HORIZON_TABLE
from .._inputs.series.horizon import Horizon, read_horizon, write_horizon
from .._inputs.series.metered_energy import as_power
from .._inputs.series.profiles import prepare_values, set_profile
from .._inputs.series.simbench import set_simbench_profiles
from .._inputs.tables.cells import read_table
from .._inputs.tables.findings import Findings, counted, listing
from .._participants.ev_aggregator import create_ev_aggregator
from .._participants.ext_grid import warn_of_lost_sell_price, write_tariff
from .._types import Net
from .._workbook.market_book import MarketBook
from .bids import add_offers
from .common_horizon import Series, choose_horizon, lay_over, whole_day
from .console import as_flag
from .inverters import apply_grid_code
from .nets import is_market, load_net
from .option_actions import file_options
from .series_files import Reader, SeriesFiles, in_flags, with_column
from .switching import apply_switch_control

READING = ("timezone", "dayfirst", "decimal", "encoding", "sheet", "max_file_mb")
_NEEDS = {
    "price_column": "prices",
    "sell_price_column": "sell_prices",
    "emission_column": "emission",
    "fleet": "fleet_bus",
    "fleet_bus": "fleet",
    "fleet_model": "fleet",
    "charger_mw": "fleet",
    "unmet_cost": "fleet",
    "bids_bus": "bids",
    "bids_side": "bids",
    "elasticity": "reference_price",
    "reference_price": "elasticity",
    "window_hours": "rolling",
    "look_ahead_hours": "rolling",
    "carbon_period": "rolling",
}
# Each tariff column, with the options for its values and for their header.
_TARIFF = {
    "buy_price": ("prices", "price_column"),
    "sell_price": ("sell_prices", "sell_price_column"),
    "emission_t_per_mwh": ("emission", "emission_column"),
}
_PEAK = {"peak_price_per_mw": "peak_price", "peak_so_far_mw": "peak_so_far"}


def given(args: Namespace, *names: str, **renamed: str) -> dict[str, Any]:
    """Return the options that were given, as keywords, so that the library's defaults hold."""
    options = {
        key: getattr(args, name, None) for key, name in ({n: n for n in names} | renamed).items()
    }
    return {key: value for key, value in options.items() if value is not None}


def clearing_options(args: Namespace) -> dict[str, Any]:
    """Return the keywords of `run_market`."""
    names = "risk", "method", "engine", "phases", "run_control", "inexact", "max_bus_steps"
    return given(args, *names, lost_load_per_mwh="lost_load", time_limit_s="time_limit")


def input_files(args: Namespace) -> list[Path]:
    named = (
        args.net and Path(args.net),
        args.prices,
        args.sell_prices,
        args.emission,
        *(args.fleet or []),
    )
    named += tuple(args.bids or [])
    named += tuple(prices for _, prices in getattr(args, "tariff", []))
    market = args.market or _market_as_net(args)
    named += tuple(market.glob("*.csv") if market and market.is_dir() else [market])
    return [file for file in named if isinstance(file, Path)] + [p.file for p in args.profile]


def _market_as_net(args: Namespace) -> Path | None:
    return Path(args.net) if args.net and is_market(args.net) else None


def build_net(args: Namespace) -> Net:
    if args.market is None and (market := _market_as_net(args)):
        args.net, args.market = None, market
    if args.net is None and args.market is None:
        raise InputError("There is nothing to clear. Give a net, a market's workbook, or both.")
    for option, needed in _NEEDS.items():
        if given(args, option) and (
            getattr(args, needed) is None or getattr(args, needed) is False
        ):
            raise InputError(f"{as_flag(option)} needs {as_flag(needed)}.")
    _warn_of_idle_options(args)
    net = load_net(args.net, args.encoding, args.allow_import)
    reading = given(args, *READING)
    picking = reading if _take_simbench_day(net, args) else reading | given(args, "day")

    options = {name: value for name, value in picking.items() if name != "sheet"}
    book = None if args.market is None else MarketBook(net, args.market, **options)
    series = _read_series(net, args, SeriesFiles(picking, args.where or []))
    in_book = [Series.of(*item) for item in book.series.items()] if book else []
    needs_a_day = bool(args.fleet or args.bids or (book and book.needs_a_day))
    horizon, timed = _set_horizon(net, args, [*series.values(), *in_book], needs_a_day)
    if book:
        book.finish([lay_over(unfitted, horizon) for unfitted in timed[len(series) :]])
    rows = {}
    for target, fitted in zip(series, timed, strict=False):
        if isinstance(target, int):
            table, column = args.profile[target][:2]
            fitted = replace(fitted, rows=as_power(fitted.rows, table, column, fitted.step))
        rows[target] = lay_over(fitted, horizon)

    stated = series["buy_price"].rows.attrs.get("currency") if "buy_price" in series else None
    set_currency(net, args.currency or stated)
    _set_tariff(net, args, {column: rows[column] for column in _TARIFF if column in rows})
    profiles = [rows[position] for position in range(len(args.profile))]
    _set_profiles(net, args, profiles)
    _add_fleets(net, args, horizon, reading)
    add_offers(net, args, horizon, reading)
    _set_carbon(net, args)
    apply_grid_code(net, args.inverter_curves)
    apply_switch_control(net, args)
    set_limits(net, args.min_vm_pu, args.max_vm_pu, args.max_loading_percent, overwrite=True)
    if args.fill_zero_sequence:
        fill_zero_sequence(net)
    if book:
        _warn_of_overruled_cells(book, args, profiles)
        book.check()
        args.book = book  # for the messages of the clearing
    return net


def _warn_of_overruled_cells(book: MarketBook, args: Namespace, rows: list[pd.DataFrame]) -> None:
    options = {column: option for column, (option, _) in _TARIFF.items()} | _PEAK
    for column in given(args, **options):
        if book.gives("ext_grid", column):
            warn(f"{as_flag(options[column])} overrules the {column} in {args.market}.")
    for (table, column, file, *_), values in zip(args.profile, rows, strict=True):
        if twice := sorted(set(book.gives(table, column)).intersection(values.columns)):
            warn(f"{table}.{column}, index {listing(twice)}: {file} overrules {args.market}.")


def _read_series(net: Net, args: Namespace, files: SeriesFiles) -> dict[str | int, Series]:
    """Each file by its tariff column or its place among the profiles, in the order that counts."""

    def tariff(reader: Reader, *columns: str) -> dict[str | int, Series]:
        read: dict[str | int, Series] = {}
        for column in columns:
            option, header = _TARIFF[column]
            if isinstance(file := getattr(args, option), Path):
                read_options = with_column(
                    file_options(args, option), getattr(args, header), header
                )
                read[column] = files.read(reader, file, read_options, header)
        return read

    series = tariff(read_prices, "buy_price", "sell_price")
    for at, profile in enumerate(args.profile):
        read_options = file_options(args, "profile", at)
        series[at] = files.read_profile(net, profile, read_options, "profile_column")
    series |= tariff(read_emissions, "emission_t_per_mwh")
    files.check_conditions()
    return series


def _warn_of_idle_options(args: Namespace) -> None:
    for values, header in _TARIFF.values():
        if given(args, header) and not isinstance(getattr(args, values), Path):
            warn(f"{as_flag(header)} has no effect, since {as_flag(values)} is a number.")
    if len(input_files(args)) == (args.net is not None):
        for option in given(args, "dayfirst", "decimal", "sheet"):
            warn(f"{as_flag(option)} has no effect without a price, profile or fleet file.")


def _set_profiles(net: Net, args: Namespace, rows: list[pd.DataFrame]) -> None:
    taken: dict[tuple[str, str], set[int]] = defaultdict(set)
    for column, (option, _) in _TARIFF.items():
        taken["ext_grid", column].update(net.ext_grid.index if given(args, option) else [])
    for (table, column, file, *_), values in zip(args.profile, rows, strict=True):
        if twice := taken[table, column].intersection(values.columns):
            warn(
                f"{table}.{column}, index {listing(sorted(twice))}: is given twice, and only "
                f"{file} counts. Give it once."
            )
        taken[table, column].update(values.columns)
        set_profile(net, table, column, values)


def _add_fleets(net: Net, args: Namespace, horizon: Horizon, reading: dict[str, Any]) -> None:
    files = args.fleet or []

    def for_each(option: str, default: Any = None) -> list[Any]:
        values = getattr(args, option) or [default]
        matched = (values + values[-1:] * len(files))[max(len(values) - len(files), 0) :]
        if len(values) not in (1, len(files)):
            warn(
                f"{as_flag(option)} is given {len(values)} times for {counted(len(files), 'fleet')}"
                f", so it is taken as {listing(matched[: len(files)])}. Give one, or one a fleet."
            )
        return matched

    options = for_each("fleet_bus"), for_each("fleet_model", "vehicles")
    charging = for_each("charger_mw"), for_each("unmet_cost")
    fleets = zip(files, *options, *charging, strict=False)
    for at, (file, bus, model, charger_mw, cost) in enumerate(fleets):
        read_options = reading | file_options(args, "fleet", at)
        with in_flags(file):
            fleet = read_fleet(
                file, horizon.index, horizon.step_hours, charger_mw=charger_mw, **read_options
            )
        create_ev_aggregator(net, bus, fleet, name=file.stem, model=model, unmet_cost_per_mwh=cost)


def _stored_horizon(net: Net) -> Horizon | None:
    return None if read_table(net, HORIZON_TABLE) is None else read_horizon(net)


def _take_simbench_day(net: Net, args: Namespace) -> bool:
    if "load" not in net.get("profiles", {}) or (_stored_horizon(net) and not args.day):
        return False
    if not args.day:
        raise InputError(f"{args.net} has SimBench's profiles of a year. Pick a --day in 2016.")
    set_simbench_profiles(net, args.day, **given(args, "step_hours"))
    del net["profiles"]  # the year would outweigh the results many times over
    return True


def _set_horizon(
    net: Net, args: Namespace, files: list[Series], needs_a_day: bool
) -> tuple[Horizon, list[Series]]:
    stored, zone = _stored_horizon(net), checked_zone(args.timezone)
    if args.day and stored and stored.start and set(stored.index.date) != {args.day}:
        raise InputError(
            f"The net has its own horizon, from {stored.start} to {stored.index[-1]}. Omit --day."
        )
    day = whole_day(args.day, zone) if args.day or needs_a_day else None
    horizon, files = choose_horizon(stored, files, args.step_hours, day)
    write_horizon(net, horizon)
    return horizon, files


def _set_tariff(net: Net, args: Namespace, from_files: dict[str, pd.DataFrame]) -> None:
    tariff = given(args, **{column: option for column, (option, _) in _TARIFF.items()}) | from_files
    if "buy_price" in tariff:
        if "sell_price" not in tariff:
            warn_of_lost_sell_price(net, net.ext_grid.index, "Give --sell-prices")
        tariff.setdefault("sell_price", None)
    values = prepare_values(net, "ext_grid", tariff | given(args, **_PEAK))
    if values and not len(net.ext_grid):
        warn("The net has no ext_grid, so prices and emissions upstream have no effect.")
    for ext_grid in net.ext_grid.index:
        write_tariff(net, ext_grid, values)


def _set_carbon(net: Net, args: Namespace) -> None:
    if not given(args, "carbon_prices", "carbon_thresholds", "carbon_quota"):
        return
    tiers = read_carbon_tiers(net, Findings())
    prices = args.carbon_prices or list(tiers.prices_per_t)
    thresholds = args.carbon_thresholds or (list(tiers.starts_t[1:]) if len(prices) > 1 else [])
    if len(prices) != len(thresholds) + 1:
        raise InputError(
            "--carbon-prices needs one more value than --carbon-thresholds, since the last tier "
            "has no end."
        )
    quota = tiers.quota_t_per_mwh if args.carbon_quota is None else args.carbon_quota
    set_carbon_tiers(net, thresholds, prices, quota)
