"""Where and why the cone relaxation failed."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from .._errors import Advice, SolverError, warn
from .._grid.ac_check import ACCheck
from .._grid.interface import FAILURE_COLUMNS
from .._inputs.net.findings import listing
from .._market.solution import Clearing

_PLAIN_GAP = 1e-3  # of the grid's power


@dataclass(frozen=True, repr=False)
class Exactness:
    """Which way the clearing went, and how far from the global optimum it can be.

    `route` is "socp" if the relaxation was exact, "repaired" if the exact model had to be solved,
    and "relaxed" for an inexact answer that was asked for. No dispatch has more welfare than
    `welfare_bound`, and `gap` is the distance to it; both are NaN if the SOCP found no optimum.
    `failures` has the `step`, branch (`table`, `element`), `cone_gap_mva` and `reason`.
    """

    route: str
    welfare_bound: float
    gap: float
    failures: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=FAILURE_COLUMNS))

    def __repr__(self) -> str:
        bound = f"welfare is at most {self.gap:,.2f} below the global optimum"
        if np.isnan(self.gap):
            bound = "there is no bound on the welfare"
        if self.route == "socp":
            return "The relaxation is exact" + (f"; {bound}" if self.gap >= 0.005 else "")
        cause = describe(self.failures) if len(self.failures) else "the relaxation gave no dispatch"
        return (
            f"NOT PHYSICAL: {cause}"
            if self.route == "relaxed"
            else f"Repaired, since {cause}; {bound}"
        )


def describe(failures: pd.DataFrame) -> str:
    causes = [
        f"at step {listing(rows['step'].unique())} ({reason})"
        for reason, rows in failures.groupby("reason", sort=False)
    ]
    return f"the relaxation fails {' and '.join(causes)}".strip()


def is_plainly_inexact(clearing: Clearing) -> bool:
    """Say whether so much power is invented that no power flow is needed to tell."""
    return clearing.state.invented_mva().max() > _PLAIN_GAP * clearing.power_scale_mva


def find_failures(relaxed: Clearing, check: ACCheck) -> pd.DataFrame:
    return relaxed.state.failures(relaxed, relaxed.binding, check)


def refuse_or_warn(failures: pd.DataFrame, check: ACCheck, inexact: str) -> None:
    """Follow inexact="raise" or "warn". Without a power flow there are no tables to return."""
    message = f"The dispatch is not physical: {describe(failures)}. " + Advice(
        'Use {inexact="repair"}.'
    )
    if inexact == "raise" or check.steps["voltage_error_pu"].isna().any():
        raise SolverError(message, failures)
    warn(message)
