"""The demand for reserve in a net: a row of `net.operating_reserve` for each direction."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._types import Array, Net
from ..series.profiles import prepare_values, write_values
from ..tables.cells import RESERVE_TABLE as TABLE
from ..tables.cells import check_format, need_format, note_needed, texts
from ..tables.findings import Findings, input_error
from ..tables.reader import Column, Reader

DIRECTIONS = ("up", "down")
PRICE = Column("price_per_mw_h", "money/MWh", "Paid upstream for each MW held", np.nan, at_least=0)
REQUIRED = Column("required_mw", "MW", "Reserve that must be held", 0.0, at_least=0)
HOURS = Column("hours", "h", "How long a store must be able to deliver it", 1.0, at_least=0)
COLUMNS = (PRICE, REQUIRED, HOURS)


class Reserve(NamedTuple):
    """One direction's row. The arrays are steps x 1, and the price is NaN where none is paid."""

    direction: str
    element: int
    price_per_mw_h: Array
    required_mw: Array
    hours: Array
    is_deliverable: Array  # steps x nodes, or x 1 for all

    @property
    def name(self) -> str:
        return f"reserve_{self.direction}"

    @property
    def sign(self) -> int:
        """Of the change in a withdrawal when it is called."""
        return 1 if self.direction == "down" else -1

    @property
    def is_wanted(self) -> Array:
        return (self.price_per_mw_h > 0) | (self.required_mw > 0)

    def window(self, steps: slice) -> Reserve:
        return Reserve(self.direction, self.element, *(values[steps] for values in self[2:]))


def set_reserve(
    net: Net,
    direction: Literal["up", "down"],
    *,
    price_per_mw_h: ArrayLike | None = None,
    required_mw: ArrayLike | None = None,
    hours: ArrayLike = 1.0,
) -> None:
    """Let the market hold reserve that the grid can deliver.

    A dispatched row offers reserve if it has a `reserve_cost_per_mw_h`, which may be 0. The grid's
    limits hold when all reserve of one direction is called. Each quantity takes a number or one
    value per step. A second call for a direction replaces the first.

    Reserve is measured at a row's terminals. A generator must reach its called power within one
    step's ramp, both from this step's power and from the last step's, and holds none while it is
    off. Only a store's lowest and highest energy count, so a call may leave a vehicle short at
    departure, and a shiftable load's daily energy sets no limit. A row in an island offers no
    reserve for sale. Samples and envelopes look at the schedule alone.

    Real time chooses the reserve anew. A row earns the day-ahead price for what it promised, and
    buys back at the real-time price what it no longer holds. The cone relaxation of a call is
    seldom exact, so `engine="auto"` takes the condensed engine. With ADMM, participants trade
    reserve as they trade power, and announce their power factor and a gen's limits.

    Args:
        net: The pandapower net, which is changed in place.
        direction: "up" for more infeed or less load, and "down" for the opposite.
        price_per_mw_h: What the upstream grid pays for each MW that is held for an hour.
        required_mw: The reserve that must be held. With a price as well, more may be sold.
        hours: How long a store must be able to deliver its reserve, from either end of the step.

    Example:
        >>> create_battery(net, 5, 0.5, 1.0, reserve_cost_per_mw_h=0.0)  # doctest: +SKIP
        >>> set_reserve(net, "up", price_per_mw_h=12.0)  # doctest: +SKIP
    """
    check_format(net)
    if not isinstance(direction, str) or direction not in DIRECTIONS:
        raise input_error(TABLE, "direction", [], f"is {direction!r}", 'Give "up" or "down"')
    if price_per_mw_h is None and required_mw is None:
        remedy = f"Give {PRICE.name} or {REQUIRED.name}"
        raise input_error(TABLE, "", [direction], "is neither sold nor required", remedy)
    if TABLE in net and len(net[TABLE]) and not has_reserve(net):
        problem = "the net has a table of its own under this name"
        raise input_error(TABLE, "", [], problem, "Rename that table")
    given = zip(COLUMNS, (price_per_mw_h, required_mw, hours), strict=True)
    values, findings = prepare_values(net, TABLE, {c.name: value for c, value in given}), Findings()
    for column, cells in values.items():
        is_wrong = (cells < 0) | np.isinf(cells) | (np.isnan(cells) & bool(cells.ndim))
        problem, remedy = "is negative or not finite", "Give 0 or more"
        findings.flag(TABLE, column, [direction], is_wrong.reshape(-1, 1), problem, remedy)
    findings.raise_any()
    rows = net[TABLE] if has_reserve(net) else pd.DataFrame({"direction": []}, dtype=object)
    if not len(same := rows.index[rows["direction"] == direction]):
        same = pd.Index([max(rows.index, default=-1) + 1])
        net[TABLE] = rows.reindex(rows.index.append(same).astype(int))
        net[TABLE].loc[same, "direction"] = direction
    write_values(net, TABLE, same[0], values)
    need_format(net, 3)
    note_needed(net, TABLE)


def has_reserve(net: Net) -> bool:
    """A user's own table of that name is none of ours."""
    return isinstance(net.get(TABLE), pd.DataFrame) and {"direction", HOURS.name} <= {*net[TABLE]}


def read_reserves(reader: Reader) -> tuple[Reserve, ...]:
    if not has_reserve(reader.net) or not len(rows := reader.net[TABLE]):
        return ()
    directions = texts(rows, "direction")
    is_wrong = (~directions.isin(DIRECTIONS) | directions.duplicated()).to_numpy()
    remedy = 'Give one row for "up" and one for "down", with set_reserve'
    reader.findings.flag(TABLE, "direction", rows.index, is_wrong, "is unknown or repeated", remedy)
    reserves, everywhere = [], np.ones((reader.horizon.steps, 1), bool)
    for row, direction in directions[~is_wrong].sort_values(ascending=False).items():
        price, required, hours = (reader.series(TABLE, c, pd.Index([row])) for c in COLUMNS)
        reserves.append(Reserve(direction, row, price, required, hours, everywhere))
    return tuple(reserves)
