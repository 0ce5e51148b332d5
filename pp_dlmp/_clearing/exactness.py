"""Where and why the cone relaxation failed."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from .._errors import SolverError, warn
from .._grid.ac_check import ACCheck
from .._inputs.net.findings import listing
from .._market.reading import Market
from .._market.solution import Clearing

_COLUMNS = ["step", "table", "element", "cone_gap_mva", "reason"]
_NOTABLE_GAP, _PLAIN_GAP = 1e-6, 1e-3  # of the grid's power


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


def is_plainly_inexact(market: Market, clearing: Clearing) -> bool:
    """Say whether the cone gap is so wide that no power flow is needed to tell."""
    return (
        clearing.cone_gap_mva(market.grid).sum(axis=1).max() > _PLAIN_GAP * clearing.power_scale_mva
    )


def refuse_or_warn(failures: pd.DataFrame, check: ACCheck, inexact: str) -> None:
    """Follow inexact="raise" or "warn". Without a power flow there are no tables to return."""
    message = f'The dispatch is not physical: {describe(failures)}. Use inexact="repair".'
    if inexact == "raise" or check.steps["voltage_error_pu"].isna().any():
        raise SolverError(message, failures)
    warn(message)


def find_failures(market: Market, relaxed: Clearing, check: ACCheck) -> pd.DataFrame:
    grid, topology = market.grid, market.grid.topology
    gaps = relaxed.cone_gap_mva(grid)
    notable = gaps > _NOTABLE_GAP * relaxed.power_scale_mva
    rows = []
    for step in np.flatnonzero(~check.steps["passed"]).tolist():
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
