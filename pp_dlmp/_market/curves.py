"""The rows by which inverters follow their curves, in the voltage that each one senses.

That voltage is the variable u = |V|² - 1 of the block "curves", which each grid model ties to its
own. A price therefore includes how more load moves the voltages, and so the inverters.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from .._grid.limits import VOLTAGE_SPREAD
from .._inputs.inverters.curves import Curves
from .._optimise.blocks import Block, Model
from .._optimise.components import Variable
from .._optimise.curves import CurveTerms
from .._optimise.expressions import Expression, Relation
from .._participants import inverters
from .._participants.base import Participants
from .._participants.commitment import committable
from .._types import Array
from .market import Market

_ROUNDING, _TABULATION = 1.5e-3, 7e-4  # the errors of each, as shares of the rating
_HEADROOM = 3e-4  # of the rating


def add_curves(
    model: Model, market: Market, exact: bool, undecided: bool, held: Array, prefix: str = ""
) -> None:
    """The relaxation cannot hold a curve, and keeps only the range of its values.

    The voltages that are `held` get a u too. A `prefix` names the blocks of a reserve's call.
    """
    if not (market.has_curves or held.any()):
        return
    groups, senses = [group for group in market.participants if "curves" in group.data], held.copy()
    for group in groups:
        for curves, places in inverters.by_curves(group.data) if exact else ():
            cells = group["follows_p"] | (group["follows_q"] & bool(curves.volt_var))
            np.logical_or.at(senses.T, group.node[places], (cells & group.is_live).T[places])
    block = model.add_block(prefix + "curves", market.horizon.steps, np.arange(len(senses.T)))
    u = block.add_variable("u", VOLTAGE_SPREAD, where=senses)
    u.start_at(np.zeros(senses.shape))
    for group in groups:
        # While a unit's state is open it may be off, and then has no Q.
        is_open = undecided and group.has_choices and committable(group)
        powers, live = model.own_blocks[prefix + group.name], group.is_live & ~np.asarray(is_open)
        _Rows(block, powers, group, u if exact else None, live).add()


def sensed_voltages(model: Model, prefix: str = "") -> Variable | None:
    block = model.own_blocks.get(prefix + "curves")
    u = None if block is None else block.own_variables["u"]
    return u if u is not None and u.count else None


class _Rows:
    """Powers here are in MW and Mvar, and feeding in is positive."""

    def __init__(
        self, block: Block, powers: Block, group: Participants, u: Variable | None, live: Array
    ) -> None:
        self._block, self._group, self._u, self._live = block, group, u, live
        variables, self._bounds = powers.own_variables, powers.own_constraints
        self._power, self._size = variables["p"], np.nan_to_num(group["sn_mva"][0], nan=1.0)
        self._p, self._q = (-group.sign * variables[name] for name in "pq")

    def add(self) -> None:
        group, p, q = self._group, self._p, self._q
        wanted, follows_p, follows_q = (group[n] for n in ("wanted_mw", "follows_p", "follows_q"))
        low, high = np.sort(-group.sign * np.array(group.power_range()), axis=0)
        for name, sign, reach in ("infeed", 1, high), ("intake", -1, -low):
            most, is_capped = partial(_most_p, sign), follows_p & (reach > 0)
            cap = partial(_cap, sign)
            self._follow(f"{name}_cap", sign * p, "<=", is_capped & np.isnan(wanted), cap)
            self._follow(name, sign * p, "==", is_capped & (sign * wanted > 0), most, sign * wanted)
        self._follow("min_q", q, ">=", follows_q, partial(_capability, "min_q"), of_power=True)
        self._follow("max_q", q, "<=", follows_q, partial(_capability, "max_q"), of_power=True)
        yields = [bool(c and c.has_p_priority and inverters.sets_q(c)) for c in group["curves"][0]]
        if self._u is not None and (limited := follows_q & yields & self._live).any():
            q = q + self._beyond_rating(limited)
        if self._u is not None:
            self._drop_bounds("p", follows_p & ~np.isnan(wanted))
            sets_q = [bool(c and inverters.sets_q(c)) for c in group["curves"][0]]
            self._drop_bounds("q", follows_q & sets_q)
        for name, shape, of_power in ("volt_var", _volt_var, False), ("watt_var", _watt_var, True):
            self._follow(
                name,
                q,
                "==",
                follows_q & (self._u is not None or ~np.array(yields)),
                shape,
                of_power=of_power,
            )

    def _drop_bounds(self, power: str, where: Array) -> None:
        """A curve's tangent can lead past bounds that the curve keeps, and Newton then stalls."""
        constraints = self._bounds
        for name in {f"{power}_min", f"{power}_max"} & set(constraints):
            constraints[name].where = constraints[name].where & ~(where & self._live)

    def _beyond_rating(self, where: Array) -> Expression:
        """Return the Q that a curve wants and the rating denies, where P has priority.

        With the room r = sqrt(S² - p²), that is max(wanted - r, 0) - max(-wanted - r, 0).
        """
        block, name, size = self._block, self._group.name, self._size
        add = partial(block.add_variable, typical=size, labels=self._group.index, where=where)
        room = add(f"{name}_room", lower=0)
        room.start_at(np.broadcast_to(size, where.shape))
        on_circle = room**2 + self._p**2 == size**2 * (1 + 1e-6)
        block.require(f"{name}_rating", on_circle, where, self._group.index)
        over, under = (add(f"{name}_{side}") for side in ("over", "under"))
        denied = over - under
        for side, part, sign in ("over", over, 1), ("under", under, -1):
            excess = add(f"{name}_{side}_by")
            sums = excess == sign * (self._q + denied) - room
            block.require(f"{name}_{side}_sum", sums, where, self._group.index)
            x, y = np.array([[-0.1, 0, 3], [0, 0, 3]])[:, None] * size[:, None]
            self._require(f"{side}_is", part, "==", where, excess.columns, x, y)
        return denied

    def _follow(
        self,
        name: str,
        power: Expression,
        sense: Literal["==", "<=", ">="],
        where: Array,
        shape: Callable[[Curves], Array | None],
        at_most: Array | None = None,
        of_power: bool = False,
    ) -> None:
        """Relate a power to each element's `shape`, a function of u or of its active power."""
        group, size = self._group, self._size[:, None]
        shapes = [(shape(curves), places) for curves, places in inverters.by_curves(group.data)]
        known = [(points, places) for points, places in shapes if points is not None]
        count = max((points.shape[1] for points, _ in known), default=1)
        (x, y), has_one = np.zeros((2, len(size), count)), np.zeros(len(size), bool)
        for points, places in known:
            padded = np.pad(points, ((0, 0), (0, count - points.shape[1])), "edge")
            x[places], y[places], has_one[places] = *padded, True
        if not (where := where & has_one & self._live).any():
            return
        y = y * size
        if self._u is None:
            least, most = (
                np.fmin(end(y, axis=1), np.inf if at_most is None else at_most)
                for end in (np.min, np.max)
            )
            self._block.require(
                f"{group.name}_{name}_min", power >= least, where & (sense != "<="), group.index
            )
            self._block.require(
                f"{group.name}_{name}_max", power <= most, where & (sense != ">="), group.index
            )
        elif of_power:
            order = slice(None, None, -group.sign)
            x = -group.sign * x * size
            self._require(name, power, sense, where, self._power.columns, x[:, order], y[:, order])
        else:
            self._require(name, power, sense, where, self._u.columns[:, group.node], x, y, at_most)

    def _require(
        self,
        name: str,
        power: Expression,
        sense: Literal["==", "<=", ">="],
        where: Array,
        columns: Array,
        x: Array,
        y: Array,
        at_most: Array | None = None,
    ) -> None:
        """`x` and `y` are elements x points, and `columns` has each cell's argument."""
        element, step = np.nonzero(where.T)
        x, y = x[element], y[element]
        if at_most is not None:
            x, y = _cut_off(x, y, at_most[step, element, None])
        cells, error = np.ravel_multi_index((step, element), where.shape), self._size[element]
        terms, at_zero = CurveTerms.through(cells, columns[step, element], x, -y, _ROUNDING * error)
        constant = np.bincount(cells, at_zero, where.size).reshape(where.shape)
        label, index = f"{self._group.name}_{name}", self._group.index
        self._block.require(label, Relation(power + constant, sense), where, index).curves = terms


def _cut_off(x: Array, y: Array, most: Array) -> tuple[Array, Array]:
    """Return the points of min(curve, most), which has a further one in each segment."""
    rise = np.diff(y)
    share = ((most - y[:, :-1]) / np.where(rise, rise, np.inf)).clip(0, 1)
    points = np.repeat([x, y], 2, axis=2)[..., :-1]
    points[..., 1::2] += share * np.diff([x, y])
    return points[0], np.minimum(points[1], most)


def _tabulated(function: Callable[[Array], Array], corners: Any, in_u: bool) -> Array:
    """Return few points, as x and y, whose straight lines follow a function between its corners."""
    spacing = (1 - np.cos(np.linspace(0, np.pi, 200))) / 2
    x = np.unique([a + spacing * (b - a) for a, b in pairwise(sorted(set(corners)))])
    x, y, kept = x**2 - 1 if in_u else x, function(x), [0, len(x) - 1]
    while (errors := np.abs(np.interp(x, x[kept], y[kept]) - y)).max() > _TABULATION:
        kept = sorted([*kept, int(errors.argmax())])
    return np.array([x[kept], y[kept]])


def _of_voltage(function: Callable[[Array], Array], *curves: Any) -> Array:
    corners = [vm_pu for points in curves for vm_pu, _ in points]
    return _tabulated(function, corners if len(set(corners)) > 1 else [0.9, 1.1], True)


@lru_cache(maxsize=1000)
def _volt_var(curves: Curves) -> Array | None:
    points = curves.volt_var
    return _of_voltage(partial(inverters.along, points), points) if points else None


@lru_cache(maxsize=1000)
def _most_p(sign: int, curves: Curves) -> Array | None:
    most = partial(inverters.most_p, curves, sign=sign)
    is_limited = np.isfinite(most(1.0))
    return _of_voltage(most, curves.volt_watt, curves.volt_var) if is_limited else None


@lru_cache(maxsize=1000)
def _cap(sign: int, curves: Curves) -> Array | None:
    """Lift the top along the slope after it. Just below max_p_mw, it would stall ADMM."""
    if (points := _most_p(sign, curves)) is None:
        return None
    x, y = points.copy()
    is_top = y >= y.max()
    if (knee := np.flatnonzero(is_top)[-1]) + 1 < len(x):
        run = (x[knee + 1] - x[knee]) * min(_HEADROOM / (y[knee] - y[knee + 1]), 0.1)
        x[: knee + 1] = np.minimum(x[: knee + 1], x[knee] - run)
    return np.array([x, y + _HEADROOM * is_top])


@lru_cache(maxsize=1000)
def _watt_var(curves: Curves) -> Array | None:
    points = curves.power_factor or curves.watt_var
    corners = [-1.1, 0.0, 1.1, *(p for p, _ in points)]
    return _tabulated(partial(inverters.wanted_q, curves, 1.0), corners, False) if points else None


def _capability(name: str, curves: Curves) -> Array | None:
    return np.transpose(points) if len(points := getattr(curves, name)) > 1 else None
