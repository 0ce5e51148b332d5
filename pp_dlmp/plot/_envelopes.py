"""Operating envelopes over time."""

from collections.abc import Iterator

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_hex

from .._envelopes.result import Envelopes
from .._errors import InputError
from ._canvas import BLUE, COLOURS, ORANGE, finish, time_canvas
from ._data import Indices, chosen
from ._labels import plain
from ._series import band, line, zero_line

COLOUR_OF = {"export": ORANGE, "import": BLUE}
_MOST_NAMED = 4


def in_kw(result: Envelopes) -> Iterator[tuple[str, pd.DataFrame, pd.DataFrame]]:
    """Yield each direction in which anything is asked, with its envelopes and what is asked."""
    for direction in COLOUR_OF:
        granted, asked = (getattr(result, f"{prefix}{direction}_mw") for prefix in ("", "asked_"))
        if (asked > 0).any(axis=None):
            yield direction, 1e3 * granted, 1e3 * asked


def envelopes(
    result: Envelopes, customers: Indices | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the kW that customers may export above zero, and those they may import below it.

    `customers` are indices of the envelopes' table, by default all. Up to four are drawn one by
    one, and more as their range and their mean. Dots show what was asked.
    """
    if not isinstance(result, Envelopes):
        raise InputError(f"Give what run_envelopes returns, not a {type(result).__name__}.")
    index = result.export_mw.columns
    if customers is not None:
        index = chosen(customers, index, result.table, "customer with an envelope")
    ax = time_canvas(
        ax, "Operating envelopes", result.export_mw.index, "kW of export (+) and import (−)"
    )
    names = pd.Series([plain(result.names[customer]) for customer in index], index, object)
    names = names.where(
        (names != "") & ~names.duplicated(False),
        [f"{result.table} {customer}" for customer in index],
    )
    for number, (direction, *both) in enumerate(in_kw(result)):
        granted, asked = ((1 if direction == "export" else -1) * kw[index] for kw in both)
        if len(index) > _MOST_NAMED:
            colour = COLOUR_OF[direction]
            pale = to_hex((colour, 0.2), keep_alpha=True)
            label = f"{direction}, range of {len(index)} customers"
            band(ax, granted.min(axis=1), granted.max(axis=1), label, pale)
            line(ax, granted.mean(axis=1), f"{direction}, mean", colour)
            line(ax, asked.mean(axis=1), f"{direction} asked, mean", colour, linestyle=":")
        else:
            for customer, colour in zip(index, COLOURS, strict=False):
                line(ax, granted[customer], names[customer] * (not number), colour)
                line(
                    ax,
                    asked[customer],
                    f"{names[customer]}, asked" * (not number),
                    colour,
                    linestyle=":",
                )
    zero_line(ax)
    return finish(ax, "No customer asks for any power")
