"""The options on forecast errors: samples to draw, and what really happened."""

from argparse import Namespace
from dataclasses import replace

from .._errors import InputError, warn
from .._inputs.series.horizon import read_horizon
from .._inputs.series.metered_energy import as_power
from .._inputs.series.profiles import set_profile
from .._inputs.series.samples import set_samples
from .._inputs.tables.cells import working_copy
from .._refusals import refuse_pairs
from .._risk.drawing import random_samples
from .._types import Net
from .common_horizon import choose_horizon, lay_over
from .inputs import READING, given
from .option_actions import file_options
from .series_files import SeriesFiles


def draw_samples(net: Net, args: Namespace) -> None:
    if args.samples is not None and not args.forecast_error:
        raise InputError("--samples needs --forecast-error.")
    if args.forecast_error and args.risk is None and args.rolling:
        warn("--forecast-error has no effect with --rolling, unless --risk is given.")
    for table, column, error in args.forecast_error:
        samples = random_samples(net, table, column, args.samples, error=error)
        set_samples(net, table, column, samples)


def actual_net(net: Net, args: Namespace) -> Net | None:
    if not args.actual:
        return None
    refuse_pairs({"--actual": True, "--rolling": args.rolling})
    actual, horizon = working_copy(net), read_horizon(net)
    files = SeriesFiles(given(args, *READING, "day"), args.where or [])
    for at, profile in enumerate(args.actual):
        read = files.read_profile(net, profile, file_options(args, "actual", at), "column")
        (fitted,) = choose_horizon(horizon, [read], None, None)[1]
        rows = as_power(fitted.rows, profile.table, profile.column, fitted.step)
        series = replace(fitted, rows=rows)
        set_profile(actual, profile.table, profile.column, lay_over(series, horizon))
    return actual
