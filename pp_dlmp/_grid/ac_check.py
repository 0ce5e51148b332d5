"""pandapower's power flow of a dispatch, and its verdict on the market's own grid model."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._inputs.net.findings import listing
from .._types import Array

BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance")


@dataclass(frozen=True)
class Replay:
    """`tables[table][column]` is steps x rows. A step that did not converge is NaN throughout."""

    index: dict[str, pd.Index]
    tables: dict[str, dict[str, Array]]
    voltages: Array

    def cells(self, table: str, column: str, elements: pd.Index) -> Array:
        if not self.tables.get(table):
            return np.full((len(self.voltages), len(elements)), np.nan)
        return self.tables[table][column][:, self.index[table].get_indexer(elements)]


@dataclass(frozen=True, repr=False)
class ACCheck:
    """How the market's own grid model compares with runpp on the cleared dispatch.

    `steps` has a row a step: `cone_gap_mva`, `voltage_error_pu`, `exchange_error_mw`,
    `reactive_error_mvar`, `loss_error_mw`, whether the two `agree`, the number of
    `broken_limits`, and `passed`. `broken_limits` lists each with its `limit` and `value`.
    """

    steps: pd.DataFrame
    broken_limits: pd.DataFrame

    @property
    def passed(self) -> bool:
        """True if runpp confirms every step and finds no limit broken."""
        return bool(self.steps["passed"].all())

    def __repr__(self) -> str:
        failed = np.flatnonzero(~self.steps["passed"])
        verdict = "passed" if self.passed else f"FAILED at step {listing(failed)}"
        worst = self.steps[["voltage_error_pu", "exchange_error_mw"]].max(skipna=False)
        if worst.isna().any():
            return f"AC check {verdict}: runpp does not converge"
        return (
            f"AC check {verdict}: voltage error {worst.iloc[0]:.0e} pu, exchange error "
            f"{worst.iloc[1]:.0e} MW, {len(self.broken_limits)} broken limits"
        )
