"""`pp-dlmp plan`: what to build, of the candidates in the net or the workbook."""

from argparse import Namespace

import pandas as pd

from .._inputs.series.horizon import read_horizon
from .._planning.run import run_planning
from .._studies.typical_days import typical_days
from .inputs import build_net, clearing_options, input_files
from .outputs import Outputs

_TABLES = {
    "investments": lambda plan: plan.investments,
    "alternatives": lambda plan: plan.alternatives,
    "days": lambda plan: pd.DataFrame(
        [(name, plan.weights[name], result.welfare) for name, result in plan.results.items()],
        columns=["day", "days_a_year", "welfare"],
    ),
}


def execute(args: Namespace) -> None:
    outputs = Outputs(args.out, args.format, input_files(args), _TABLES, with_net=True)
    net = build_net(args)
    is_long = read_horizon(net).hours > 24 * args.typical_days + 1
    days, weights = typical_days(net, args.typical_days) if is_long else (net, None)
    plan = run_planning(days, weights, **clearing_options(args))
    tables = ((name, table(plan)) for name, table in _TABLES.items())
    print(plan, plan.optimality, outputs.write_answer(plan, tables, plan.net), sep="\n")
