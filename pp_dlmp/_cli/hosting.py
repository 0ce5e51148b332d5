"""`pp-dlmp hosting`: the largest new plant or load that each bus can take."""

from argparse import Namespace
from functools import partial
from typing import Any

import pandas as pd

from .._errors import InfeasibleError, InputError
from .._hosting.question import limit_labels, question_of
from .._hosting.run import find_hosting_capacity
from .._inputs.files.profile_file import read_profiles
from .._inputs.series.horizon import read_horizon
from .._types import Net
from .common_horizon import choose_horizon, lay_over
from .envelopes import row_called
from .inputs import READING, build_net, given, input_files
from .option_actions import file_options
from .outputs import Outputs
from .series_files import SeriesFiles

_MOST_PRINTED = 10


def execute(args: Namespace) -> None:
    inputs = input_files(args) + (args.plant or [])
    outputs = Outputs(args.out, args.format, inputs, ["hosting_capacity"])
    net = build_net(args)
    options: dict[str, Any] = {}
    if (book := getattr(args, "book", None)) is not None:
        options |= book.hosting
    options |= given(args, "together", "max_curtailed_share", "phases", "run_control")
    if args.bus:
        options["buses"] = [row_called(net, "bus", text, "--bus") for text in args.bus]
    if args.plant:
        options["profile"] = _profile(net, args)
    if args.load:
        options["profile"] = -abs(options.get("profile", 1.0))
    table = find_hosting_capacity(net, **options | given(args, "max_bus_steps"))
    shown = table[["name", "capacity_mw"]].assign(limit=limit_labels(table))
    least = shown.nsmallest(_MOST_PRINTED, "capacity_mw")
    print("The buses that take least:", least.to_string(), sep="\n")
    print(outputs.write_answer(table, iter([("hosting_capacity", table)])))
    if question_of(table).is_broken:
        raise InfeasibleError("The grid cannot keep its limits even without a new plant.")


def _profile(net: Net, args: Namespace) -> Any:
    """The file's shape counts, whatever its unit: the capacity is the highest power."""
    if len(args.plant) > 1:
        raise InputError("--plant is given twice. Give one file.")
    horizon, files = read_horizon(net), SeriesFiles(given(args, *READING, "day"), [])
    reader = partial(read_profiles, elements=pd.DataFrame({"name": ["plant"]}))
    read = files.read(reader, args.plant[0], file_options(args, "plant", 0), "column")
    power = lay_over(choose_horizon(horizon, [read], None, None)[1][0], horizon)
    return power / (abs(power).max(axis=None) or 1.0)
