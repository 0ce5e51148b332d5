"""`pp-dlmp demo`: the paper's day, on one screen."""

from argparse import Namespace

import pandas as pd

from .._results.result import MarketResult
from .._run_market import run_market
from .._studies.paper.case import paper_case
from .outputs import Outputs

# The substation, the ends of the four branches, and buses on the way there.
_BUSES = [0, 5, 9, 14, 17, 21, 24, 29, 32]


def execute(args: Namespace) -> None:
    outputs = Outputs(args.out) if args.out else None
    net = paper_case()
    result = run_market(net, args.method)
    written = [outputs.write_result(net, result)] if outputs else []
    prices = result.get_series("res_bus", "lam_p")[_BUSES].add_prefix("bus ")
    print(
        f"Prices in CNY per MWh\n{_by_hour(prices, 1)}",
        f"Dispatch in MW, positive into the feeder\n{_by_hour(_dispatch(result), 2)}",
        result,
        *written,
        sep="\n\n",
    )


def _dispatch(result: MarketResult) -> pd.DataFrame:
    def power(table: str, column: str = "p_mw") -> pd.DataFrame:
        return result.get_series(f"res_{table}", column)

    def named(table: str) -> pd.DataFrame:
        return power(table).rename(columns=result._net[table]["name"])

    flexible = power("load", "flexible_p_mw").sum(axis=1)
    loads = {"flexible": flexible, "fixed load": power("load").sum(axis=1) - flexible}
    grid = power("ext_grid").sum(axis=1).rename("grid")
    return pd.concat([grid, named("sgen"), -named("storage"), -pd.DataFrame(loads)], axis=1)


def _by_hour(table: pd.DataFrame, digits: int) -> str:
    rounded = table.round(digits) + 0.0  # no -0.00
    hourly = rounded.rename_axis("hour").reset_index()
    return hourly.to_string(index=False, float_format=f"{{:.{digits}f}}".format, col_space=6)
