"""Who gives and who takes active power."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_hex

from .._participants.fixed import POWER_OF
from ._canvas import (
    BLUE,
    COLOURS,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    SKY,
    YELLOW,
    finish,
    time_canvas,
)
from ._data import (
    FLEETS,
    FLEXIBLE_LOADS,
    GENERATORS,
    labelled,
    named_results,
    of_kinds,
    power_limits,
)
from ._series import band, line, lines, lumped, stack, zero_line
from ._sources import Source, day_of, view_of

_NOISE = 1e-7  # of the largest power


def availability(result: Source, *, ax: Axes | None = None) -> Axes:
    """Draw the power available from generators whose `max_p_mw` varies, such as wind and PV.

    The shaded area under each line is what the market uses; the gap is curtailed.
    """
    view, available, used = day_of(result), [], []
    for table in GENERATORS:
        most = power_limits(view, table)[1]
        varying = most.loc[:, most.nunique() > 1]
        if (f"res_{table}", "on") in view.columns:  # a unit that is off is still available
            is_on = view.get_series(f"res_{table}", "on")[varying.columns] != 0
            varying = varying.loc[:, varying.where(is_on).nunique() > 1]
        available.append(labelled(view, table, varying))
        used.append(named_results(view, table, "p_mw", varying.columns))
    offers, outputs = (view.units.scale * pd.concat(mw, axis=1) for mw in (available, used))
    if offers.shape[1] > len(COLOURS):
        name = f"{offers.shape[1]} generators"
        offers, outputs = (mw.sum(axis=1).to_frame(name) for mw in (offers, outputs))
    ax = time_canvas(
        ax, "Available power, and its use (shaded)", view.index, view.units.label("MW")
    )
    for place, (label, offer) in enumerate(offers.items()):
        line(ax, offer, str(label), COLOURS[place])
        band(ax, 0.0, outputs.iloc[:, place], "", to_hex((COLOURS[place], 0.2), keep_alpha=True))
    return finish(ax, "No generator's max_p_mw varies")


def power_balance(result: Source, *, ax: Axes | None = None) -> Axes:
    """Stack the power fed in above zero and the power drawn below it, by kind of participant."""
    view = view_of(result)

    def total(table: str, *kinds: str) -> pd.Series:
        p_mw = view.get_series(f"res_{table}", "p_mw")
        return (p_mw[of_kinds(view, table, *kinds)] if kinds else p_mw).sum(axis=1)

    generators = sum(total(table, table, "seller") for table in GENERATORS)
    batteries, fleets = total("storage", "battery"), total("storage", *FLEETS)
    flexible = total("load", *FLEXIBLE_LOADS)
    feeding = [table for table in (*POWER_OF, "gen") if table.endswith("gen")]
    drawing = [table for table in (*POWER_OF, "shunt") if table not in feeding]
    layers = {
        ("grid", BLUE): view.total("ext_grid"),
        ("fixed generation", YELLOW): sum(map(total, feeding)) - generators,
        ("generators", ORANGE): generators,
        ("fixed demand", GREY): flexible + batteries + fleets - sum(map(total, drawing)),
        ("flexible loads", PURPLE): -flexible,
        ("batteries", GREEN): -batteries,
        ("EV fleets", SKY): -fleets,
        ("losses", RED): -view.losses_mw,
    }
    mw = pd.DataFrame(layers)
    mw = mw.loc[:, mw.abs().max() > _NOISE * mw.abs().max(axis=None)]
    ax = time_canvas(ax, "Power balance", mw.index, view.units.label("MW fed in (+) and drawn (−)"))
    stack(ax, view.units.scale * mw.droplevel(1, axis=1), mw.columns.get_level_values(1))
    return finish(ax)


def supply(result: Source, *, ax: Axes | None = None) -> Axes:
    """Stack the power of each dispatched source: grid purchases, generators and discharge."""
    view = view_of(result)
    stores = of_kinds(view, "storage", "battery", *FLEETS)
    sources = [
        view.total("ext_grid").rename("grid"),
        *(
            named_results(view, table, "p_mw", of_kinds(view, table, table, "seller"))
            for table in GENERATORS
        ),
        -named_results(view, "storage", "p_mw", stores),
    ]
    ax = time_canvas(ax, "Dispatched supply", view.index, view.units.label("MW"))
    stack(ax, view.units.scale * lumped(pd.concat(sources, axis=1).clip(lower=0)))
    return finish(ax)


def flexible_loads(result: Source, *, ax: Axes | None = None) -> Axes:
    """Draw the power that each aggregator, shiftable load and controllable load takes."""
    view = view_of(result)
    ax = time_canvas(ax, "Flexible loads", view.index, view.units.label("MW"))
    p_mw = named_results(view, "load", "p_mw", of_kinds(view, "load", *FLEXIBLE_LOADS))
    lines(ax, view.units.scale * p_mw)
    zero_line(ax)
    return finish(ax, "No load is flexible")
