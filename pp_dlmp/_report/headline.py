"""The first screen: what it costs, what was saved, lost and emitted."""

import numpy as np

from .._inputs.tables.findings import listing
from ..plot._view import View
from .charts import busiest_branches
from .contents import Card
from .wording import labels_of, per_mwh, rounded, spell

_OVERLOADED_PERCENT, _FAR_PU = 100.5, 0.1005


def cards(view: View, welfare: float, emissions_t: float) -> list[Card]:
    """A figure that an older release did not keep has no card."""
    hours, totals = view.horizon.step_hours, view.steps.sum()

    def summed(table: str, column: str) -> float:
        return view.total(table, column).sum() if (f"res_{table}", column) in view.columns else 0.0

    if "supply_cost" in totals:
        cost = totals["supply_cost"]
        note = "for energy, generation, wear, carbon and grid charges"
        found = [
            Card(
                "Supply costs" if cost >= 0 else "Supply earns",
                rounded(abs(cost)),
                view.currency,
                note if cost >= 0 else "from exports and negative prices, after all costs",
            ),
            Card(
                "Flexibility saved",
                rounded(totals["shifting_gain"]),
                view.currency,
                "at least, by moving energy to cheaper hours",
            ),
            Card(
                "Curtailed",
                totals["curtailed_mw"] * hours,
                "MWh",
                "of wind, PV and other free power",
            ),
        ]
    else:
        found = [Card("Net cost", rounded(-welfare), view.currency, "all costs less all utility")]
    unmet = summed("storage", "unmet_mwh")
    note = (
        view.units.label(f"and {rounded(view.units.scale * unmet)} MWh of charging is unmet")
        if round(unmet, 4)
        else "including load cut off by outages"
    )
    found.append(Card("Load shed", summed("load", "shed_p_mw") * hours, "MWh", note))
    if emissions_t:
        found.append(Card("Emitted", rounded(emissions_t), "t", "upstream and by local generators"))
    else:
        found.append(Card("Emitted", "0", "t", "no source with an emission factor ran"))
    prices = np.array([view.prices(phase) for phase in view.phases] or [view.prices()])
    low, mean, high = (
        spell(statistic(prices), "") for statistic in (np.nanmin, np.nanmean, np.nanmax)
    )
    note = f"over all buses and steps, from {low} to {high}"
    return [*found, Card("Mean price", mean, per_mwh(view), note)]


def cautions(view: View) -> list[str]:
    """Say what a confirmed dispatch can still hide."""
    found, loading = [], busiest_branches(view)
    if loading.shape[1] and (highest := loading.iloc[:, 0].max()) > _OVERLOADED_PERCENT:
        found.append(f"{loading.columns[0]} reaches {highest:.0f}% of its rating.")
    vm_pu = view.get_series("res_bus", "vm_pu")
    away = (vm_pu - 1).abs().max()
    if away.max() > _FAR_PU:
        at_bus = vm_pu[bus := away.idxmax()]
        worst = at_bus.iloc[int(np.nanargmax((at_bus - 1).abs()))]
        found.append(f"{labels_of(view, 'bus', [bus])[0]} reaches {worst:.3f} pu.")
    if found:
        found = [f"{' '.join(found)} The market keeps only the limits that the net states."]
    if len(dark := vm_pu.columns[vm_pu.isna().all()]):
        found.append(f"Never supplied, and left out: {listing(labels_of(view, 'bus', dark), 3)}.")
    return found
