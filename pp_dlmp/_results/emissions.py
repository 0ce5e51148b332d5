"""The carbon account of a cleared market."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._inputs.market.carbon_tiers import CarbonTiers
from .._market.market import Market
from .._participants.dispatch import Dispatch
from .._types import Array

_NOISE = 1e-6  # of the tonnes bought


@dataclass(frozen=True, repr=False)
class CarbonAccount:
    """The emissions of the whole horizon and their cost, found in `result.carbon`.

    The tiers price only what is bought upstream. Local generators pay for their own emissions.

    Attributes:
        grid_t: The tonnes emitted for the energy bought from the upstream grid.
        generators_t: The tonnes emitted by local generators.
        quota_t: The free allowance in tonnes.
        tier: The highest tier reached, counted from 1. It is 0 if nothing is owed.
        price_per_t: The marginal carbon price in money per tonne. It lies between two tiers' prices
            if the net tonnes stop exactly on a threshold.
        tiers: One row for each tier, with `from_t`, `price_per_t`, `used_t` and `cost`.
    """

    grid_t: float
    generators_t: float
    quota_t: float
    tier: int
    price_per_t: float
    tiers: pd.DataFrame

    @property
    def emissions_t(self) -> float:
        """All tonnes emitted, upstream and by local generators."""
        return self.grid_t + self.generators_t

    @property
    def net_t(self) -> float:
        """The tonnes that the tiers price, which are `grid_t` less `quota_t`."""
        return self.grid_t - self.quota_t

    @property
    def cost(self) -> float:
        """What the operator pays for the net tonnes."""
        return float(self.tiers["cost"].sum())

    def __repr__(self) -> str:
        text = f"Emissions {self.emissions_t:,.2f} t"
        if not self.tiers["price_per_t"].any():
            return f"{text}, with no carbon price"
        return (
            f"{text}; {self.net_t:,.2f} t net of the quota reach carbon tier {self.tier} of "
            f"{len(self.tiers)}, at {self.price_per_t:,.2f} per t"
        )


def tonnes_by_step(market: Market, dispatch: Dispatch) -> dict[str, Array]:
    bought_mwh = market.upstream.bought_mwh(dispatch.upstream.p_mw).sum(axis=1)
    by_generators = (schedule.emissions_t.sum(axis=1) for schedule in dispatch.schedules)
    return {
        "grid_t": dispatch.upstream.emissions_t.sum(axis=1),
        "generators_t": sum(by_generators, np.zeros_like(bought_mwh)),
        "quota_t": market.carbon.quota_t_per_mwh * bought_mwh,
    }


def carbon_account(
    tiers: CarbonTiers, tonnes: dict[str, Array], price_per_t: float
) -> CarbonAccount:
    grid_t, generators_t, quota_t = (float(values.sum()) for values in tonnes.values())
    use = tiers.use(grid_t - quota_t)
    reached = (
        int((use["used_t"] > _NOISE * max(grid_t, 1e-3)).sum()) if tiers.prices_per_t.any() else 0
    )
    return CarbonAccount(grid_t, generators_t, quota_t, reached, price_per_t, use)
