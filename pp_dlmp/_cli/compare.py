"""`pp-dlmp compare`: DLMP beside tariffs, no control, dimming and envelopes."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from .._errors import InputError, warn
from .._inputs.files.price_file import read_prices
from .._inputs.files.quantities import is_carbon
from .._inputs.files.units import price_exponent
from .._inputs.series.horizon import read_horizon
from .._studies.days import split_days
from .._studies.tariffs import compare_tariffs
from .._types import Net
from .common_horizon import choose_horizon, lay_over
from .console import as_flag
from .inputs import READING, build_net, clearing_options, given, input_files
from .option_actions import file_options
from .outputs import Outputs
from .series_files import SeriesFiles

_ALSO = "uncontrolled", "dimming", "envelopes"
_TABLES = {
    "schemes": lambda comparison: comparison.table.join(comparison.verdicts),
    "gains": lambda comparison: comparison.gains,
    "surplus": lambda comparison: comparison.surplus.rename_axis("account"),
    "broken_limits": lambda comparison: comparison.broken_limits,
    "welfare_by_step": lambda comparison: comparison.welfare_by_step,
}


def execute(args: Namespace) -> None:
    outputs = Outputs(args.out, args.format, input_files(args), _TABLES)
    net = build_net(args)
    comparison = compare_tariffs(
        split_days(net) if args.by_day else net,
        _tariffs(net, args),
        storage_responds=True,
        also=_ALSO,
        **given(args, "dim_to_mw") | clearing_options(args),
    )
    tables = ((name, table(comparison)) for name, table in _TABLES.items())
    print(comparison, outputs.write_answer(comparison, tables), sep="\n")


def _tariffs(net: Net, args: Namespace) -> dict[str, Any]:
    horizon, tariffs = read_horizon(net), {}
    files = SeriesFiles(given(args, *READING, "day"), args.where or [])
    for at, (name, prices) in enumerate(args.tariff):
        if name in tariffs:
            raise InputError(f"--tariff {name} is given twice. Give each tariff a name of its own.")
        if isinstance(prices, Path):
            read = files.read(read_prices, prices, file_options(args, "tariff", at), "column")
            prices = lay_over(choose_horizon(horizon, [read], None, None)[1][0], horizon)
        else:
            prices = _per_mwh(name, prices, file_options(args, "tariff", at))
        tariffs[name] = prices
    return tariffs


def _per_mwh(name: str, price: float, options: dict[str, Any]) -> float:
    unit = options.pop("unit", "per MWh")
    for option in options:
        warn(f"{as_flag(option)} has no effect, since --tariff {name} is a number.")
    if (exponent := price_exponent(unit)) is None or is_carbon(unit):
        raise InputError(f"--tariff {name}: {unit!r} is no unit of a price. Give one like ct/kWh.")
    return price * 10.0**exponent
