"""Batteries and EV fleets."""

from typing import Literal

import pandas as pd
from matplotlib.axes import Axes

from .._errors import InputError
from .._inputs.market import fleets
from ._canvas import BLUE, SKY, finish, time_canvas
from ._data import FLEETS, Indices, chosen, named_results, of_kinds, power_limits
from ._series import band, line, lines, lumped, stack
from ._sources import Source, view_of
from ._view import View

_CHARGE = "MW charged (+) and discharged (−)"
_NO_STORAGE = "No storage is dispatched"
# Title, unit, and the envelope's columns of the lower and the upper bound.
_QUANTITIES = {
    "vehicles": ("Vehicles online", "Vehicles", "none", "vehicles"),
    "power": ("Power range of the fleet", _CHARGE, "min_p_mw", "max_p_mw"),
    "energy": ("Energy range of the fleet", "MWh", "min_e_mwh", "max_e_mwh"),
}


def fleet_envelope(
    fleet: pd.DataFrame,
    steps: int = 24,
    quantity: Literal["vehicles", "power", "energy"] = "power",
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw a fleet's vehicles online, or the range of their summed MW or MWh, by step."""
    if quantity not in _QUANTITIES:
        raise InputError(f"quantity={quantity!r} is unknown. Give one of {', '.join(_QUANTITIES)}.")
    title, unit, low, high = _QUANTITIES[quantity]
    envelope = fleets.fleet_envelope(fleet, steps).assign(none=0.0)
    ax = time_canvas(ax, title, envelope.index, unit)
    band(ax, envelope[low], envelope[high], "", SKY)
    for column in (low, high):
        line(ax, envelope[column], "", BLUE)
    return ax


def storage_power(
    result: Source, storages: Indices | None = None, *, ax: Axes | None = None
) -> Axes:
    """Stack the power of batteries and fleets, positive when charging, within their summed limits.

    `storages` are indices of `net.storage`; by default, all that the market dispatches.
    """
    view = view_of(result)
    index = _dispatched(view, storages)
    ax = time_canvas(ax, "Storage power", view.index, view.units.label(_CHARGE))
    if len(index):
        if view.participants:
            low, high = (limit[index].sum(axis=1) for limit in power_limits(view, "storage"))
            band(ax, view.units.scale * low, view.units.scale * high, "power range")
        stack(ax, view.units.scale * lumped(named_results(view, "storage", "p_mw", index)))
    return finish(ax, _NO_STORAGE)


def state_of_charge(
    result: Source, storages: Indices | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the energy stored at the end of each step, in percent of the capacity.

    `storages` is as for `storage_power`. A fleet counts only the vehicles that are connected.
    """
    view = view_of(result)
    soc_percent = named_results(view, "storage", "soc_percent", _dispatched(view, storages))
    ax = time_canvas(ax, "State of charge", view.index, "% of capacity")
    lines(ax, soc_percent, at_step_end=True)
    ax.set_ylim(0, 105)
    return finish(ax, _NO_STORAGE)


def _dispatched(view: View, storages: Indices | None) -> pd.Index:
    known = of_kinds(view, "storage", "battery", *FLEETS)
    return known if storages is None else chosen(storages, known, "storage", "dispatched storage")
