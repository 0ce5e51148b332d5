"""`pp-dlmp demo`: the paper's day in a few lines, its report, and what to try next."""

import tempfile
from argparse import Namespace
from pathlib import Path

from .._errors import InputError
from .._results.result import MarketResult
from .._run_market import run_market
from .._studies.paper.case import paper_case
from .outputs import Outputs

_FOLDER = Path("pp-dlmp-demo")


def execute(args: Namespace) -> None:
    folder = args.out or _FOLDER
    try:
        outputs = Outputs(folder)
    except InputError:
        if args.out:
            raise
        # The demo must also run where it cannot write, or where its last files were edited.
        folder = Path(tempfile.mkdtemp(prefix=f"{_FOLDER}-"))
        outputs = Outputs(folder)
    net = paper_case()
    result = run_market(net, args.method)
    written = outputs.write_result(net, result)
    print(
        _what_happened(result),
        f"{written}\nOpen {folder / 'report.html'} in a browser to see the day on a map.",
        "Next, get input files to edit for a day of your own: pp-dlmp example my_day",
        sep="\n\n",
    )


def _what_happened(result: MarketResult) -> str:
    prices = result.get_series("res_bus", "lam_p").stack()
    step, bus = prices.idxmax()
    verdict = "confirms" if result.ac_check.passed else "does NOT confirm"
    return (
        "Cleared 24 hours on a 33-bus feeder with PV, wind, gas turbines, a battery and 60 cars.\n"
        f"pandapower's AC power flow {verdict} that the schedule keeps the grid's limits.\n"
        f"A MWh costs {prices.min():,.0f} to {prices.max():,.0f} CNY, depending on the hour and "
        f"the bus. This is the highest price:\n\n{result.explain(bus, step)}"
    )
