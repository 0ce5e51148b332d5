"""The stepped carbon price on electricity bought from the grid."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..._types import Array, Net
from ..tables.cells import content_name, read_table, write_table
from ..tables.findings import Findings, input_error

TABLE = "dlmp_carbon"


@dataclass(frozen=True)
class CarbonTiers:
    starts_t: Array = field(default_factory=lambda: np.zeros(1))
    prices_per_t: Array = field(default_factory=lambda: np.zeros(1))
    quota_t_per_mwh: float = 0.0
    so_far_t: float = 0.0  # the net tonnes of earlier steps in the same account

    @property
    def widths_t(self) -> Array:
        return np.diff(self.starts_t, append=np.inf)

    def filled_t(self, net_t: float) -> Array:
        """Fill the tiers from the cheapest; a negative net earns nothing."""
        return np.clip(net_t - self.starts_t, 0, self.widths_t)

    def use(self, net_t: float) -> pd.DataFrame:
        """Say what so many further tonnes add to each tier, and what they cost."""
        used = self.filled_t(self.so_far_t + net_t) - self.filled_t(self.so_far_t)
        columns = {"from_t": self.starts_t, "price_per_t": self.prices_per_t, "used_t": used}
        index = pd.RangeIndex(1, len(used) + 1, name="tier")
        return pd.DataFrame(columns | {"cost": used * self.prices_per_t}, index=index)


def set_carbon_tiers(
    net: Net,
    thresholds_t: Sequence[float],
    prices_per_t: Sequence[float],
    quota_t_per_mwh: float | None = None,
) -> None:
    """Set a stepped carbon price on the energy bought from the upstream grid.

    The tiers price the net tonnes of the whole horizon, which are (emission factor - quota) x MWh
    bought. Local generators pay the first tier's price for their own emissions, unless they have a
    `carbon_price_per_t`.

    Args:
        net: The pandapower net, which is changed in place.
        thresholds_t: The cumulative tonnes at which each tier ends and the next begins, in rising
            order. Give an empty list for a single price.
        prices_per_t: The price of each tier in money per tonne, which must not fall from tier to
            tier. There is one more price than thresholds, since the last tier has no end.
        quota_t_per_mwh: The free allowance in tonnes per MWh bought. If left out, the net keeps its
            quota, which is 0 at first.
    """
    if quota_t_per_mwh is None:
        quota_t_per_mwh = read_carbon_tiers(net, Findings()).quota_t_per_mwh
    try:
        starts = np.append(0.0, np.asarray(thresholds_t, float))
        tiers = CarbonTiers(starts, np.ravel(prices_per_t).astype(float), float(quota_t_per_mwh))
    except (TypeError, ValueError) as error:
        problem = f"not all values are numbers ({error})"
        raise input_error(TABLE, "", [], problem, "Give numbers only") from error
    if len(tiers.prices_per_t) != len(starts):
        problem = f"{len(tiers.prices_per_t)} prices for {len(starts) - 1} thresholds_t"
        raise input_error(TABLE, "prices_per_t", [], problem, "Give one price more than thresholds")
    write_carbon_tiers(net, tiers)


def write_carbon_tiers(net: Net, tiers: CarbonTiers) -> None:
    table = pd.DataFrame({"from_t": tiers.starts_t, "price_per_t": tiers.prices_per_t})
    table["quota_t_per_mwh"] = tiers.quota_t_per_mwh
    table["scheme"] = content_name("scheme", table.to_numpy().tobytes())
    write_table(net, TABLE, table)


def read_carbon_tiers(net: Net, findings: Findings) -> CarbonTiers:
    table = read_table(net, TABLE)
    if table is None:
        return CarbonTiers()
    if table["scheme"].nunique() > 1:
        problem = "the merged nets had different carbon tiers"
        findings.add(TABLE, "", [], problem, "Call set_carbon_tiers on the merged net")
        return CarbonTiers()
    table = table.round(12).drop_duplicates()
    starts, prices, quota = table[["from_t", "price_per_t", "quota_t_per_mwh"]].to_numpy(float).T
    for column, holds, problem, remedy in (
        (
            "thresholds_t",
            np.isfinite(starts) & (np.diff(starts, prepend=-1) > 0),
            "the carbon tiers' thresholds are missing or do not rise",
            "Give positive, cumulative tonnes",
        ),
        (
            "prices_per_t",
            np.isfinite(prices) & (np.diff(prices, prepend=0) >= 0),
            "the carbon tiers' prices are missing, negative or falling",
            "Make each tier at least as dear as the one before",
        ),
        ("quota_t_per_mwh", np.isfinite(quota) & (quota >= 0), "is no amount", "Give 0 or more"),
    ):
        findings.flag(TABLE, column, table.index, ~holds, problem, remedy)
    return CarbonTiers(starts, prices, float(quota[0]))
