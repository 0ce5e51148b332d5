"""What the rest of a day needs in real time: stores' exact levels, and targets that may give."""

from typing import Any

import numpy as np
import pandas as pd

from .._inputs.net.profiles import replace_values
from .._inputs.net.reader import Column, Reader
from .._optimise.blocks import Block
from .._optimise.expressions import Expression
from .._types import Array, Net

_PINS = Column("dlmp_start_e_mwh", default=np.nan), Column("dlmp_end_e_mwh", default=np.nan)
_EASING_TABLE, MISS_COST = "dlmp_easing", "miss_cost_per_mwh"


def pin_levels(net: Net, table: str, carried: dict[int, Any]) -> None:
    """Each state has the level to start from first, and the one to end at last."""
    for pin, place in zip(_PINS, (0, -1), strict=True):
        levels = [state[place] for state in carried.values()]
        replace_values(net, table, pin.name, list(carried), levels)


def aimed_at_closing(carried: dict[int, Any], closing: dict[int, Any]) -> dict[int, Any]:
    """A plan that missed the day-ahead end level does not change the aim."""
    return {
        element: [state[0], closing.get(element, state)[-1]] for element, state in carried.items()
    }


def pinned_levels(reader: Reader, table: str, index: pd.Index, *given: Any) -> dict[str, Array]:
    """Return the start and end level: those that are pinned, and otherwise those given."""
    pins = (reader.series(table, pin, index)[:1] for pin in _PINS)
    start, end = (np.where(np.isnan(pin), own, pin) for pin, own in zip(pins, given, strict=True))
    return {"start_e_mwh": start, "end_e_mwh": end}


def with_given_start(at_end: dict[int, Any], given_mwh: Array) -> dict[int, Any]:
    """A store starts as it ends unless its start is given."""
    states = zip(at_end.items(), given_mwh.tolist(), strict=True)
    return {i: [own[0] if np.isnan(given) else given, *own[1:]] for (i, own), given in states}


def ease_targets(net: Net, cost_per_mwh: float) -> None:
    """Let end levels, departure energies and daily energies be missed. That is no real cost."""
    net[_EASING_TABLE] = pd.DataFrame({MISS_COST: [cost_per_mwh]})


def easing_of(net: Net, count: int) -> dict[str, Array]:
    """Return what to add to the data of so many elements."""
    if _EASING_TABLE not in net:
        return {}
    return {MISS_COST: np.full((1, count), net[_EASING_TABLE].at[0, MISS_COST])}


def charge_for_missing(
    block: Block, data: dict[str, Array], miss_mwh: Expression, where: Array
) -> None:
    """Add the cost of a distance from a target to the model, but to nobody's account."""
    shape = block.own_steps, miss_mwh.shape[1]
    cells = np.arange(np.prod(shape)).reshape(shape)[: len(where)]  # there may be a row a day
    is_set, miss = np.zeros(shape, bool), miss_mwh.moved(cells, shape)
    is_set[: len(where)] = where
    distance = block.add_variable("miss", where=is_set, lower=0)
    block.require("miss_above", distance >= miss, is_set)
    block.require("miss_below", distance >= -miss, is_set)
    block.model().add_cost(data[MISS_COST] * distance)
