"""Buying from and selling to the upstream grid: the paper's equations (21) to (23)."""

from __future__ import annotations

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from typing_extensions import Self

from .._errors import Advice, warn
from .._inputs.market.currency import check_currency, set_currency
from .._inputs.series.controllers import controlled_among
from .._inputs.series.horizon import read_horizon
from .._inputs.series.profiles import prepare_values, stored_profiles, write_values
from .._inputs.tables.cells import check_format, has_profile, need_format, numbers
from .._inputs.tables.findings import Findings, input_error, listing
from .._inputs.tables.reader import Column, Reader
from .._optimise.blocks import Block, Model
from .._optimise.components import Exclusive
from .._optimise.limits import EXCHANGE
from .._types import NOT_GIVEN, Array, Net
from .base import MAX_P, MIN_P, Offer, Participants, Schedule
from .costs import drop_active_costs, marginal_cost
from .generator import EMISSION
from .history import Window

UNPRICED = "the grid has no price"
PEAK_PRICE = Column(
    "peak_price_per_mw", "money/MW", "Charge on the highest import, once for the horizon", 0.0, 0
)
PEAK_SO_FAR = Column("peak_so_far_mw", "MW", "Peak that is already paid for", 0.0, 0)


def set_grid_tariff(
    net: Net,
    ext_grid: int,
    buy_price: ArrayLike,
    sell_price: ArrayLike | None = None,
    emission_t_per_mwh: ArrayLike | None = None,
    *,
    peak_price_per_mw: float = NOT_GIVEN,
    peak_so_far_mw: float = NOT_GIVEN,
    currency: str | None = None,
) -> None:
    """Set the prices and the emission factor of the upstream grid at an ext_grid.

    The tariff replaces the ext_grid's cost row for active power. The buy price, the sell price and
    the emission factor each take a number or one value per step.

    A second call drops an earlier sell price and peak charge, with a warning. In
    `MarketResult.steps`, each step bears the charge for the amount by which it raises the peak.

    Args:
        net: The pandapower net, which is changed in place.
        ext_grid: The index in `net.ext_grid`.
        buy_price: The price of energy bought from the upstream grid, in money per MWh.
        sell_price: The price of energy sold to it, in money per MWh. By default it is
            `buy_price`. Where it is higher, the market chooses whether to buy or to sell.
        emission_t_per_mwh: The tonnes emitted per MWh bought. If left out, the ext_grid keeps its
            factor, which is 0 at first.
        peak_price_per_mw: A charge in money per MW on the highest import of any step, paid once for
            the horizon. By default it is 0.
        peak_so_far_mw: The peak in MW that is already paid for. Only the import above it is
            charged. By default it is 0.
        currency: The name of the money in the report, such as "EUR". By default it comes from the
            price file's header, if that names one. Nothing is converted.

    Example:
        >>> set_grid_tariff(net, 0, [40, 90], sell_price=20, currency="EUR")  # doctest: +SKIP
    """
    check_format(net)
    check_currency(currency)
    if np.ndim(ext_grid) or ext_grid not in net.ext_grid.index:
        remedy = "Give one index of net.ext_grid"
        raise input_error("ext_grid", "buy_price", [ext_grid], "no such ext_grid", remedy)
    tariff = {"buy_price": buy_price, "sell_price": sell_price, EMISSION.name: emission_t_per_mwh}
    values = prepare_values(net, "ext_grid", tariff)
    if not values["buy_price"].ndim and np.isnan(values["buy_price"]):
        raise input_error("ext_grid", "buy_price", [ext_grid], "is missing (NaN)", "Give a price")
    values |= _peak_values(net, ext_grid, peak_price_per_mw, peak_so_far_mw)
    if sell_price is None:
        warn_of_lost_sell_price(net, [ext_grid], "Give sell_price")
    if emission_t_per_mwh is None:
        values[EMISSION.name] = np.zeros(())
        if _keeps_emissions(net, ext_grid):
            del values[EMISSION.name]
    write_tariff(net, ext_grid, values)
    set_currency(net, currency or getattr(buy_price, "attrs", {}).get("currency"))


def _peak_values(net: Net, ext_grid: int, *given: float) -> dict[str, Array]:
    values: dict[str, Array] = {}
    findings = Findings()
    for column, value in zip((PEAK_PRICE.name, PEAK_SO_FAR.name), given, strict=True):
        earlier = numbers(net.ext_grid.loc[[ext_grid]], column)[0]
        if not (isinstance(value, Real) and 0 <= value < np.inf):
            problem = f"is {value!r:.40}"
            findings.add("ext_grid", column, [ext_grid], problem, "Give one number, 0 or more")
        elif value or earlier > 0:
            values[column] = np.array(float(value))
        if value is NOT_GIVEN and earlier > 0:
            problem, remedy = "the earlier one is dropped", "Give it again to keep it"
            findings.note("ext_grid", column, [ext_grid], problem, remedy)
    findings.raise_any()
    findings.warn_of_notes()
    return values


def write_tariff(net: Net, ext_grid: int, values: dict[str, Array]) -> None:
    if np.any(values.get(PEAK_PRICE.name, 0)):
        need_format(net, 2)
    for column, value in values.items():
        is_number = not value.ndim and not np.isnan(value)
        if is_number and controlled_among(net, "ext_grid", column, [ext_grid]):
            warn(
                f"ext_grid.{column}, index {ext_grid}: a ConstControl overrules this number. Give "
                "one value a step, or take the controller out of service."
            )
    write_values(net, "ext_grid", ext_grid, values)


def warn_of_lost_sell_price(net: Net, ext_grids: Any, remedy: str) -> None:
    """An earlier sell price belongs to the earlier buy price, and might lie above the new one."""
    rows = net.ext_grid.loc[ext_grids]
    had_one = rows.index[~np.isnan(numbers(rows, "sell_price")) | has_profile(rows, "sell_price")]
    if len(had_one):
        problem = "the earlier one is dropped, so a MWh now sells at the buy price"
        warn(
            f"ext_grid.sell_price, index {listing(had_one)}: {problem}. {remedy} to set a "
            "different one."
        )


def _keeps_emissions(net: Net, ext_grid: int) -> bool:
    rows = net.ext_grid.loc[[ext_grid]]
    if controlled_among(net, "ext_grid", EMISSION.name, [ext_grid]):
        return True
    if not has_profile(rows, EMISSION.name)[0]:
        return not np.isnan(numbers(rows, EMISSION.name)[0])
    fitting = stored_profiles(net, read_horizon(net).steps, Findings())
    if ext_grid in fitting.get(("ext_grid", EMISSION.name), ()):
        return True
    problem = "the earlier profile does not fit the horizon, so the factor is now 0"
    warn(f"ext_grid.{EMISSION.name}, index {ext_grid}: {problem}. Give it again.")
    return False


class ExternalGrids(Participants):
    """The operator's exchange with the upstream grid; positive when it buys."""

    name = table = "ext_grid"
    limit_kind, sets_voltage, may_hold_reserve = EXCHANGE, True, False
    columns = (
        MIN_P,
        MAX_P,
        Column(
            "buy_price", "money/MWh", "Price of imports; if empty, the cost row gives it", np.nan
        ),
        Column("sell_price", "money/MWh", "Price of exports; if empty, the buy price", np.nan),
        EMISSION,
        PEAK_PRICE,
        PEAK_SO_FAR,
        Column("vm_pu", "pu", "Voltage, held unless the ext_grid is controllable", above=0),
    )

    @classmethod
    def claims(cls, rows: pd.DataFrame) -> Array:
        return np.ones(len(rows), bool)

    def prepare(self, reader: Reader) -> None:
        buy, sell = self["buy_price"], self["sell_price"]
        has_tariff = ~np.isnan(buy).all(axis=0)
        unpriced = ~has_tariff & (~self["has_cost"][0] | ~np.isnan(sell).all(axis=0))
        remedy: str = Advice("{Call set_grid_tariff}")
        self.flag(reader, "buy_price", unpriced, UNPRICED, remedy)
        self.check_constant(reader, PEAK_PRICE.name, PEAK_SO_FAR.name)
        unpriced = (self[PEAK_SO_FAR.name][0] > 0) & ~self.has_peak_charge
        problem, remedy = "has no effect without a peak price", f"Give {PEAK_PRICE.name}"
        reader.findings.note(self.table, PEAK_SO_FAR.name, self.index[unpriced], problem, remedy)
        drop_active_costs(self.data, has_tariff)
        free = reader.flags(self.table, "controllable", self.index, False)
        reader.disregard(self.table, "vm_pu", self.index[free])
        net_rate = self[EMISSION.name] - reader.carbon.quota_t_per_mwh
        is_charged = reader.carbon.prices_per_t.any()
        self.data.update(
            buy_price=np.nan_to_num(buy),
            sell_price=np.nan_to_num(np.where(np.isnan(sell), buy, sell)),
            vm_pu=np.where(free, np.nan, self["vm_pu"]),
            charged_t_per_mwh=net_rate * is_charged,
            sells=np.zeros(buy.shape, bool),
        )

    def formulate(self, block: Block) -> Offer:
        """p = bought - sold in MW, at buy_price x bought - sell_price x sold an hour."""
        p = self.bounded_power(block)
        buy, sell = self.modelled_prices
        spread = buy - sell
        # Where a bought MWh counts the same as one not sold, splitting them would have no optimum.
        split = (spread > 0) | (self["charged_t_per_mwh"] != 0)
        bought, sold = (block.add_variable(n, where=split, lower=0) for n in ("bought", "sold"))
        block.require("p_sum", p == bought - sold, split)
        # Below the quota, buying only to sell again would earn allowances.
        block.own_pairs.append(Exclusive(bought, sold, self["charged_t_per_mwh"] < 0))
        return Offer(p, sell * p + spread * bought)

    @property
    def is_concave(self) -> Array:
        return np.asarray(self["sell_price"] > self["buy_price"])

    @property
    def modelled_prices(self) -> tuple[Array, Array]:
        """Where the cost is concave, the price of the direction in `sells` holds for both."""
        buy, sell = self["buy_price"], self["sell_price"]
        buy = np.where(self.is_concave & self["sells"], sell, buy)
        return buy, np.minimum(buy, sell)

    def scarcity_price(self, price: Array, p_mw: Array, tolerance_mw: float) -> Array:
        """Return how far the price at a full connection lies beyond the tariff, in money/MWh."""
        buy, sell = self.modelled_prices
        scarcity = np.zeros(p_mw.shape)
        for sign, limit in (1, self[MAX_P.name]), (-1, self[MIN_P.name]):
            is_full = sign * (limit - p_mw) <= tolerance_mw
            beyond = np.where(is_full, limit, p_mw) + sign * 1e-5  # the tariff may have a kink
            tariff = np.where(beyond > 0, buy, sell) + marginal_cost(self.data, beyond)
            scarcity += np.where(is_full & (sign * (price - tariff) > 0), price - tariff, 0.0)
        return scarcity

    def overcharge(self, p_mw: Array) -> Array:
        """Return what those prices add to the cost of an exchange in the other direction."""
        against_mw = np.where(self["sells"], p_mw, -p_mw).clip(0) * self.is_concave
        return self.horizon.step_hours * (self["sell_price"] - self["buy_price"]) * against_mw

    @property
    def is_integer(self) -> Array:
        """Mark the steps whose direction the MILP chooses."""
        return self.data.get("is_integer", np.zeros(self.is_live.shape, bool))

    def build_undecided(self, model: Model) -> Block:
        """The cost is buy p + (sell - buy) w, with w = p while it sells and otherwise 0.

        For p from least_mw to most_mw: w >= least_mw sells, and w >= p - most_mw (1 - sells).
        """
        block, chosen = self.build(model), self.is_integer
        if chosen.any():
            sells = block.add_variable("sells", 1.0, where=chosen, lower=0, upper=1)
            w, p = block.add_variable("p_selling", where=chosen), block.own_variables["p"]
            block.own_integers.append(sells)
            block.require("p_selling_min", w >= self["least_mw"] * sells, chosen)
            block.require("p_selling_follows", w >= p - self["most_mw"] * (1 - sells), chosen)
            model.add_cost(self.horizon.step_hours * (self["sell_price"] - self["buy_price"]) * w)
        return block

    def decided(self, block: Block) -> Self:
        if not self.is_integer.any():
            return self
        sells = np.where(
            self.is_integer, block.own_variables["sells"].values() > 0.5, self["sells"]
        )
        return replace(self, data=self.data | {"sells": sells})

    @property
    def has_peak_charge(self) -> Array:
        return self[PEAK_PRICE.name][0] > 0

    def build(self, model: Model) -> Block:
        block = super().build(model)
        if (is_charged := self.has_peak_charge).any():
            p = block.own_variables["p"]
            rise = block.add_variable("peak_rise", has_time=False, where=is_charged, lower=0)
            peak = rise[np.indices(p.shape)[1]] + self[PEAK_SO_FAR.name]
            block.require("peak", p <= peak, is_charged)
            model.add_cost(self[PEAK_PRICE.name][0] * rise)
        return block

    def schedule(self, model: Model) -> Schedule:
        exchange = super().schedule(model)
        more = self.peak_cost(exchange.p_mw) - self.overcharge(exchange.p_mw)
        return replace(exchange, cost=exchange.cost + more)

    def peak_cost(self, p_mw: Array) -> Array:
        """Charge each step for raising the peak, so that any first steps have their own sum."""
        peaks = np.maximum.accumulate(np.vstack([self[PEAK_SO_FAR.name][:1], p_mw]))
        return self[PEAK_PRICE.name] * np.diff(peaks, axis=0)

    def boundary(self, window: Window) -> dict[str, Array]:
        """The peak so far is paid for. A day that stands alone pays its share, on its own peak."""
        if window.history is None:
            share = (window.stop - window.start) / self.horizon.steps
            price = self[PEAK_PRICE.name][:1] * share
            return {PEAK_PRICE.name: price} if self.has_peak_charge.any() else {}
        imports = self[PEAK_SO_FAR.name][:1], window.past(self.table, "p_mw", self.index)
        return {PEAK_SO_FAR.name: np.nanmax(np.vstack(imports), axis=0, keepdims=True)}

    def charged_t_before(self, window: Window) -> float:
        """Return the tonnes that the carbon tiers have priced so far."""
        bought_mwh = self.bought_mwh(window.past(self.table, "p_mw", self.index))
        return float(np.nansum(self["charged_t_per_mwh"][: window.start] * bought_mwh))

    def bought_mwh(self, p_mw: Array) -> Array:
        return np.maximum(p_mw, 0) * self.horizon.step_hours

    def emissions_t(self, p_mw: Array) -> Array:
        return self[EMISSION.name] * self.bought_mwh(p_mw)
