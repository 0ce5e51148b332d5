"""The first screen: what it costs, what was saved, lost and emitted."""

import numpy as np

from ..plot._view import View
from .contents import Card
from .wording import per_mwh, rounded


def cards(view: View, welfare: float, emissions_t: float) -> list[Card]:
    """A figure that an older release did not keep has no card."""
    hours, totals = view.horizon.step_hours, view.steps.sum()

    def summed(table: str, column: str) -> float:
        return view.total(table, column).sum() if (f"res_{table}", column) in view.columns else 0.0

    if "supply_cost" in totals:
        cost = totals["supply_cost"]
        note = "for energy from upstream, generators, storage wear and carbon"
        found = [
            Card(
                "Supply costs" if cost >= 0 else "Supply earns",
                rounded(abs(cost)),
                view.currency,
                note if cost >= 0 else "from exports and negative prices, after all costs",
            ),
            Card(
                "Flexibility saved",
                rounded(round(totals["shifting_gain"], 2)),
                view.currency,
                "at these prices, against idle batteries and loads that do not shift",
            ),
            _energy(
                "Curtailed", totals["curtailed_mw"] * hours, "of wind, PV and other free power"
            ),
        ]
    else:
        found = [Card("Net cost", rounded(-welfare), view.currency, "all costs less all utility")]
    unmet = summed("storage", "unmet_mwh")
    note = f"and {rounded(unmet)} MWh of charging is unmet" if round(unmet, 4) else "or cut off"
    found.append(_energy("Load shed", summed("load", "shed_p_mw") * hours, note))
    if emissions_t:
        found.append(Card("Emitted", rounded(emissions_t), "t", "upstream and by local generators"))
    else:
        found.append(Card("Emitted", "0", "t", "or no source has an emission factor"))
    prices = np.array([view.prices(phase) for phase in view.phases] or [view.prices()])
    note = f"from {np.nanmin(prices):,.2f} to {np.nanmax(prices):,.2f} over all buses and steps"
    return [*found, Card("Mean price", f"{np.nanmean(prices):,.2f}", per_mwh(view), note)]


def _energy(question: str, mwh: float, note: str) -> Card:
    if 0 < round(mwh, 5) < 0.1:
        return Card(question, rounded(round(1e3 * mwh, 2)), "kWh", note)
    return Card(question, rounded(mwh), "MWh", note)
