"""The object that run_planning returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._inputs.market.investments import BRANCHES
from .._inputs.tables.cells import called
from .._inputs.tables.findings import counted, with_decimals
from .._results.result import MarketResult
from .._types import Net


@dataclass(frozen=True, repr=False, eq=False)
class Plan:
    """What to build, as `run_planning` returns it. It prints as a summary.

    Attributes:
        investments: A row for each candidate, with its `table`, `element` and `name`, the `units`
            to build, their `cost_per_year`, and their `size` in words.
        welfare_per_year: The weighted welfare of the days, less the cost of the investments.
        alternatives: The best that can be done by building "nothing", "only wires" and "only
            flexibility", beside the "plan". The columns are `feasible`, `investment_per_year`,
            `welfare_per_year`, `extra_cost_per_year` over the plan, and what it `builds`. The
            money is NaN where no dispatch keeps the limits, and `breaks` then names the worst.
        results: By day, the market of the upgraded net, with its AC check.
        nets: By day, the upgraded net with its results. What is not built is out of service.
        weights: By day, the days a year that it stands for.
        optimality: Sentences that say which part of the plan is proved to be the best.
    """

    investments: pd.DataFrame
    welfare_per_year: float
    alternatives: pd.DataFrame
    results: dict[Any, MarketResult]
    nets: dict[Any, Net]
    weights: dict[Any, float]
    optimality: str
    _at_most: str = ""  # a sentence on the candidates that stopped at their max_units

    @property
    def net(self) -> Net:
        """The upgraded net, with the profiles and results of the first day."""
        return next(iter(self.nets.values()))

    @property
    def _has_passed(self) -> bool:
        return all(result.ac_check.passed for result in self.results.values())

    @property
    def _compared(self) -> pd.DataFrame:
        """The alternatives that tell something: one kind alone only where there is a choice."""
        is_wire = self.investments["table"].isin(BRANCHES)
        has_choice = is_wire.nunique() > 1 and self.investments["units"].any()
        return self.alternatives.drop("plan") if has_choice else self.alternatives.loc[["nothing"]]

    def _verdict(self) -> str:
        failed = sum(not result.ac_check.passed for result in self.results.values())
        check = f"fails on {failed} of" if failed else "confirms every step of"
        days = counted(len(self.results), "day")
        return f"Build {builds(self.investments)}. The AC power flow {check} {days}."

    def __repr__(self) -> str:
        cost = with_decimals(self.investments["cost_per_year"].sum(), 0)
        welfare = with_decimals(self.welfare_per_year, 0)
        lines = [self._verdict(), f"It costs {cost} a year, and leaves a welfare of {welfare}."]
        for name, extra in self._compared["extra_cost_per_year"].items():
            more = f"costs {with_decimals(extra, 0)} a year more" if extra else "is the plan"
            lines.append(
                f"Building {name} {'cannot keep the limits' if np.isnan(extra) else more}."
            )
        return "\n".join(filter(None, [*lines, self._at_most]))


def builds(investments: pd.DataFrame) -> str:
    built = investments[investments["units"] > 0]
    cells = zip(built["size"], built["name"], built["table"], built["element"], strict=True)
    return ", ".join(f"{size} at {called(*row)}" for size, *row in cells) or "nothing"
