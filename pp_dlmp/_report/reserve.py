"""The reserve that is held, and what it is worth by step and by bus."""

import pandas as pd

from .._inputs.market.reserve import DIRECTIONS
from ..plot._canvas import BLUE, ORANGE
from ..plot._view import View
from .contents import Section, Series, chart, section, table
from .wording import labels_of, per_mwh


def reserve_section(view: View) -> Section:
    held, prices, means = [], [], dict[str, pd.Series]()
    for direction, colour in zip(DIRECTIONS, (BLUE, ORANGE), strict=True):
        if (key := ("res_bus", f"lam_reserve_{direction}")) not in view.columns:
            continue
        price, name = view.get_series(*key), direction.capitalize()
        held.append(Series(name, view.steps[f"reserve_{direction}_mw"], colour))
        prices.append(Series(f"{name}, dearest bus", price.max(axis=1), colour))
        prices.append(Series(f"{name}, cheapest bus", price.min(axis=1), colour, "dots"))
        means |= {f"{name}, mean": price.mean(), f"{name}, lowest": price.min()}
    if not held:
        return section("Reserve")
    by_bus = pd.DataFrame(means)
    by_bus.index = pd.Index(labels_of(view, "bus", by_bus.index), name="bus")
    return section(
        "Reserve",
        "Reserve up is more infeed or less load that is kept ready, and down is the opposite. Its "
        "price is for one MW held for an hour, and is lower where the grid could not carry more.",
        chart("Reserve held", "MW", held),
        chart("The price of reserve", per_mwh(view), prices),
        table(f"The price of reserve by bus, {per_mwh(view)}", by_bus),
    )
