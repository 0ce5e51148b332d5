"""Where and why the cone relaxation failed."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from .._errors import SolverError, warn
from .._model.solution import Clearing
from .._net.findings import listing
from .._prepare.market import Market
from .._verify.ac_check import ACCheck, power_scale_mva

_COLUMNS = ["step", "table", "element", "cone_gap_mva", "reason"]
_NOTABLE_GAP = 1e-6  # of the grid's power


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
    failures: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=_COLUMNS))

    def __repr__(self) -> str:
        bound = f"at most {self.gap:,.2f} below the global optimum"
        if self.route == "socp":
            return f"The relaxation is exact; welfare is {bound}"
        if np.isnan(self.gap):
            return "The conic solver stalled, so the exact model was solved; there is no bound"
        if self.route == "relaxed":
            return f"NOT PHYSICAL: {describe(self.failures)}"
        return f"Repaired, since {describe(self.failures)}; welfare is {bound}"


def describe(failures: pd.DataFrame) -> str:
    causes = [
        f"at step {listing(rows['step'].unique())} ({reason})"
        for reason, rows in failures.groupby("reason", sort=False)
    ]
    return f"the relaxation fails {' and '.join(causes)}".strip()


def refuse_or_warn(failures: pd.DataFrame, check: ACCheck, inexact: str) -> None:
    """Follow inexact="raise" or "warn". Without a power flow there are no tables to return."""
    message = f'The dispatch is not physical: {describe(failures)}. Use inexact="repair".'
    if inexact == "raise" or check.steps["voltage_error_pu"].isna().any():
        raise SolverError(message, failures)
    warn(message)


def find_failures(market: Market, relaxed: Clearing, check: ACCheck) -> pd.DataFrame:
    grid, topology = market.grid, market.grid.topology
    gaps = relaxed.cone_gap_mva(grid)
    notable = gaps > _NOTABLE_GAP * power_scale_mva(market, relaxed)
    rows = []
    for step in np.flatnonzero(~check.steps["passed"]):
        branches = np.flatnonzero(notable[step])
        reason = _reason(market, relaxed, step, branches)
        if not len(branches):
            branches = np.flatnonzero(
                grid.tree.in_loop if grid.has_loops else gaps[step] == gaps[step].max(initial=0)
            )
        origins = topology.branch_table[branches], topology.branch_element[branches]
        rows += [
            (step, *cells, reason) for cells in zip(*origins, gaps[step, branches], strict=True)
        ]
    return pd.DataFrame(rows, columns=_COLUMNS)


def _reason(market: Market, relaxed: Clearing, step: int, slack_cones: np.ndarray) -> str:
    grid = market.grid
    if not len(slack_cones):
        return "the angles round a loop do not close" if grid.has_loops else "it is inaccurate"
    binding = relaxed.binding[relaxed.binding["step"] == step]
    if ((binding["table"] == "ext_grid") & (binding["column"] == "min_p_mw")).any():
        return "the export limit binds"
    if relaxed.lam_p[step, grid.topology.reference_nodes].min() <= 1e-6 * max(
        np.abs(relaxed.lam_p).max(), 1
    ):
        return "the price is zero or negative, so losses cost nothing"
    if (binding["column"] == "max_vm_pu").any():
        return "an upper voltage limit binds"
    if (binding["kind"] == "branch").any():
        return "a branch limit binds against the infeed"
    return "taking up reactive power pays, or a branch has no resistance"
