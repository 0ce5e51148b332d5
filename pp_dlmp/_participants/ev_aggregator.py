"""EV fleets with vehicle-to-grid, vehicle by vehicle."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._errors import warn
from .._inputs.market import fleets
from .._inputs.series.horizon import other_timing
from .._inputs.tables.cells import check_format, flags, need_format
from .._inputs.tables.findings import input_error
from .._inputs.tables.reader import Column
from .._optimise.blocks import Block, Model
from .._optimise.components import Variable
from .._optimise.expressions import add_at
from .._optimise.limits import ENERGY, POWER, Limit
from .._types import Array, Net
from .base import Offer, Schedule
from .creation import create_row, create_rows, given_cells
from .ev_pool import PooledFleets
from .fleet_base import AT_LEAST, UNMET, Fleets
from .reserve import Held, held_in
from .stay_windows import GOES_ON, IS_EXACT
from .stays import of_stays, stay_tables
from .storage import Losses

_BATCH = 32
_NO_LACK = 1e-6  # of a stay's energy


def create_ev_aggregator(
    net: Net,
    bus: int,
    fleet: pd.DataFrame,
    *,
    model: str = "vehicles",
    charge_efficiency: ArrayLike = 0.95,
    discharge_efficiency: ArrayLike = 0.95,
    self_discharge_per_h: ArrayLike = 0.0,
    degradation_per_mw2h: ArrayLike = 0.0,
    at_least_departure: bool = False,
    unmet_cost_per_mwh: ArrayLike | None = None,
    wear_per_mwh: ArrayLike = 0.0,
    max_cycles_per_day: float | None = None,
    **columns: Any,
) -> int:
    """Add a fleet of electric vehicles that the market charges and discharges.

    The efficiencies, the self-discharge and the costs each take a number or one value per step.

    A session that covers half of a step can draw half of `max_p_mw` on average in it. With the
    columns `early_share` and `late_share`, it runs from `arrival_step - early_share` to
    `departure_step + late_share`. It takes no more than its metered energy, and its `e_mwh` in the
    results is what it has received so far. A fleet that is not pooled may mix sessions and rows
    with battery data. No vehicle leaves with less than its `min_e_mwh`.

    Args:
        net: The pandapower net, which is changed in place.
        bus: The index of the bus that it is connected to.
        fleet: One row for each stay at a charger, as from `read_fleet` or `random_fleet`. The
            columns are `arrival_step`, `departure_step`, `arrival_e_mwh`, `departure_e_mwh`,
            `min_e_mwh`, `max_e_mwh` and `max_p_mw`. `name` and `min_p_mw` are optional; `min_p_mw`
            is `-max_p_mw` by default, and 0 forbids vehicle-to-grid. A departure before the arrival
            wraps round the end of the horizon. A charging session has `energy_mwh`, as metered at
            the charger, in place of the four energies. It never feeds back, and its steps may be
            fractions.
        model: "vehicles" keeps the limits of each stay. "pooled" treats the fleet as one virtual
            battery, whose schedule the vehicles may not be able to follow.
        charge_efficiency: The share of the energy drawn that is stored.
        discharge_efficiency: The share of the energy released that is fed in.
        self_discharge_per_h: The share of the stored energy that is lost each hour.
        degradation_per_mw2h: The cost of wear in money per MW²h. Each hour costs this times the sum
            of the squared charging and discharging powers.
        at_least_departure: Whether a vehicle may leave with more than its departure energy. This
            needs `model="vehicles"`.
        unmet_cost_per_mwh: Lets a vehicle leave with less than its departure energy, at this cost
            in money per missing MWh. By default it may not. This needs `model="vehicles"`.
        wear_per_mwh: The cost in money of each MWh that a vehicle feeds out at its charger.
        max_cycles_per_day: The most times that the vehicles together may release their summed
            capacity in 24 hours. The limit holds for the horizon, in proportion to its length.
        **columns: Further columns of the row, such as `name`, `in_service`, or `min_p_mw` and
            `max_p_mw` for the whole fleet.

    Returns:
        The fleet's index in `net.storage`.

    Example:
        >>> create_ev_aggregator(net, 8, random_fleet(20))  # doctest: +SKIP
    """
    kind, stays = _kind(model), fleets.as_stays(fleet)
    _warn_of_timing(net, fleet)
    owner = np.zeros(len(stays), int)
    cells = given_cells(kind, locals())
    departure = _departure_cells(cells.pop(AT_LEAST.name), cells.pop(UNMET.name), ())
    capacity_mwh = fleets.total_capacity_mwh(stays, owner, 1)
    storage = create_row(net, kind, bus, **_with_capacity(cells, capacity_mwh), **departure)
    fleets.write_fleets(net, pd.Index([storage]), stays, owner)
    if departure:
        need_format(net, 2)
    return storage


def create_ev_aggregators(
    net: Net,
    fleet: pd.DataFrame,
    *,
    model: str = "vehicles",
    charge_efficiency: ArrayLike = 0.95,
    discharge_efficiency: ArrayLike = 0.95,
    self_discharge_per_h: ArrayLike = 0.0,
    degradation_per_mw2h: ArrayLike = 0.0,
    at_least_departure: ArrayLike = False,
    unmet_cost_per_mwh: ArrayLike | None = None,
    wear_per_mwh: ArrayLike = 0.0,
    max_cycles_per_day: ArrayLike | None = None,
    **columns: Any,
) -> Array:
    """Add a fleet of electric vehicles at each bus that a table of stays names.

    The arguments are those of `create_ev_aggregator`. All but `model` take their values as in
    `create_batteries`, with the fleets in the order in which their buses first appear in `fleet`.
    A Series with the index of `fleet`, or a list with a value for each stay, follows the rows of
    `fleet`. The stays at one bus must then agree.

    A Series whose index is named `bus` is matched to the buses instead.

    Args:
        net: The pandapower net, which is changed in place.
        fleet: The stays of all fleets, with the index of each stay's bus in the column `bus`. A
            column `site` names each fleet's site, unless the keyword `site` is given.
        **columns: Further columns of the rows, such as `name`, `index` or `site`.

    Returns:
        The new indices in `net.storage`, in the order in which the buses first appear.
    """
    check_format(net)
    if not isinstance(fleet, pd.DataFrame) or "bus" not in fleet:
        remedy = "Give a DataFrame of stays, with the index of each one's bus"
        raise input_error("fleet", "bus", [], "the column is missing", remedy)
    if (unknown := ~fleet["bus"].isin(net.bus.index).to_numpy()).any():
        problem = f"there is no bus {fleet['bus'][unknown].tolist()[0]!r}"
        raise input_error("fleet", "bus", fleet.index[unknown], problem, "Give an index of net.bus")
    row_owner, buses = pd.factorize(fleet["bus"].to_numpy(int))
    order = np.argsort(row_owner, kind="stable")
    rows, owner = fleet.iloc[order].drop(columns=["bus", "site"], errors="ignore"), row_owner[order]
    kind, stays = _kind(model), fleets.as_stays(rows, owner)
    _warn_of_timing(net, fleet)
    if "site" in fleet and columns.get("site") is None:
        columns["site"] = fleet["site"]
    given = given_cells(kind, locals())
    cells = {name: _by_fleet(fleet, row_owner, name, value) for name, value in given.items()}
    departure = _departure_cells(cells.pop(AT_LEAST.name), cells.pop(UNMET.name), buses.shape)
    capacity_mwh = fleets.total_capacity_mwh(stays, owner, len(buses))
    index = create_rows(net, kind, buses, **_with_capacity(cells, capacity_mwh), **departure)
    fleets.write_fleets(net, pd.Index(index), stays, owner)
    if departure:
        need_format(net, 2)
    return index


def _warn_of_timing(net: Net, fleet: pd.DataFrame) -> None:
    if fault := other_timing(net, fleet, "read_fleet"):
        warn("fleet: {}. {}.".format(*fault))


def _by_fleet(fleet: pd.DataFrame, owner: Array, column: str, value: Any) -> Any:
    """Turn a value for each stay into one for each fleet. Return any other value as it is."""
    if isinstance(value, pd.Series):
        labels = value.index
        is_named_otherwise = labels.name in ("bus", "step") and labels.name != fleet.index.name
        if is_named_otherwise or len(labels) != len(fleet):
            return value
        if not labels.equals(fleet.index):
            if not (fleet.index.is_unique and set(labels) == set(fleet.index)):
                return value
            value = value.reindex(fleet.index)
    elif not (isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1):
        return value
    if len(value) != len(fleet) or any(map(pd.api.types.is_list_like, value)):
        return value
    cells = pd.Series(list(value), dtype=object)
    codes, first = pd.factorize(cells)[0], np.unique(owner, return_index=True)[1]
    if (differs := codes != codes[first][owner]).any():
        wrong = owner == owner[differs][0]
        problem = f"differs between the stays at bus {int(fleet['bus'][wrong].iloc[0])}"
        remedy = f"Give them one {column}, or add each group of stays in a call of its own"
        raise input_error("fleet", column, fleet.index[wrong], problem, remedy)
    return cells.iloc[first].tolist()


def _kind(model: str) -> type[Fleets]:
    if model not in ("vehicles", "pooled"):
        raise input_error("storage", "model", [], f"is {model!r}", 'Give "vehicles" or "pooled"')
    return VehicleFleets if model == "vehicles" else PooledFleets


def _with_capacity(columns: dict[str, Any], capacity_mwh: Array) -> dict[str, Any]:
    if columns.get("max_e_mwh") is not None:
        warn("storage.max_e_mwh: has no effect on a fleet. Give each stay its own max_e_mwh.")
    return columns | {"max_e_mwh": capacity_mwh}


def _departure_cells(at_least: Any, unmet_cost: Any, shape: tuple[int, ...]) -> dict[str, Any]:
    """Return the cells that differ from the default, since those need the newer format."""
    given = np.asarray(at_least, object)
    is_flag = all(isinstance(cell, np.bool_ | Real) for cell in given.flat)
    if not is_flag or given.shape not in ((), shape):
        remedy = "Give True or False, unquoted" + ", once or for each fleet" * len(shape)
        raise input_error("storage", AT_LEAST.name, [], f"is {at_least!r:.60}", remedy)
    cells = {} if unmet_cost is None else {UNMET.name: unmet_cost}
    if given.astype(bool).any():
        numbers = pd.Series(at_least, dtype=float).replace(0.0, np.nan)
        cells[AT_LEAST.name] = numbers if given.ndim else numbers.item()
    return cells


class VehicleFleets(Fleets):
    """An EV fleet in which each stay has its own limits. Stays are numbered across all fleets."""

    name = "ev_aggregator"
    results = (
        *Fleets.results,
        Column("unmet_mwh", "MWh", "What the vehicles that leave after the step lack", 0.0),
    )

    @property
    def _stay_mw(self) -> Array:
        rating = (self._stays["max_p_mw"] - self._stays["min_p_mw"]).to_numpy() / 2
        return np.maximum(np.minimum(rating, self.typical_mw[self.owner]), 1e-6)

    def formulate(self, block: Block) -> Offer:
        stays = self._stays
        connected, first, last = fleets.connection(stays, self.horizon.steps)
        charge = self._add_flow(block, "stay_charge", "max_p_mw", 1.0, connected)
        discharge = self._add_flow(block, "stay_discharge", "min_p_mw", -1.0, connected)
        e = self._add_stay_energy(block, connected, last)

        losses = Losses(*(part[:, self.owner] for part in self.losses))
        losses = of_stays(stays, losses, self.horizon.step_hours)
        before = e.previous(np.where(first, stays["arrival_e_mwh"], np.nan))
        self.add_balance(block, e, before, (charge, discharge), losses, stays.index)
        flows = self._add_sum(block, "charge", charge), self._add_sum(block, "discharge", discharge)
        p, cost_per_h = self.offer(block, *flows)
        unmet = block.own_variables["stay_unmet"].sum_by(self.owner, len(self.index))
        cost_per_h += unmet * np.nan_to_num(self[UNMET.name]) / self.horizon.step_hours
        return Offer(p, cost_per_h)

    def held_by_store(self, block: Block) -> Iterator[Held]:
        """Each vehicle holds its part of a fleet's reserve within its own power."""
        charge, discharge = (block.own_variables[f"stay_{way}"] for way in ("charge", "discharge"))
        labels, share = self._stays.index, fleets.plugged_share(self._stays, self.horizon.steps)
        for name, total, way, hours in held_in(self, block):
            where = total.present[:, self.owner] & charge.present
            mw = block.add_variable(
                f"{name}_by_stay", self._stay_mw, labels=labels, where=where, lower=0
            )
            block.require(
                f"{name}_sum", total == mw.sum_by(self.owner, len(self.index)), total.present
            )
            column, factor = "max_p_mw" if way > 0 else "min_p_mw", np.where(where, share, 1.0)
            limit = self._stay_limit(POWER, column, way > 0, self._stay_mw, factor=factor)
            called = charge - discharge + way * mw
            block.add_limit(f"{name}_stay_power", called, limit, where, labels=labels)
            yield Held(name, mw, way, hours[:, self.owner])

    def member_count(self) -> float:
        return float(self.envelope["vehicles"].mean(axis=0).sum())

    def _stay_limit(self, kind: str, column: str, upper: bool, size: Array, **rest: Any) -> Limit:
        value, storages = self._stays[column].to_numpy(), self.index[self.owner]
        return Limit(kind, "storage", f"fleet.{column}", storages, value, upper, size, **rest)

    def _add_flow(
        self, block: Block, name: str, column: str, sign: float, connected: Array
    ) -> Variable:
        labels, size, barred = self._stays.index, self._stay_mw, self._stays[column].to_numpy() == 0
        live = self.is_live[:, self.owner]
        fixed = np.where(barred | ~live, 0.0, np.nan)
        flow = block.add_variable(name, size, labels=labels, where=connected, fixed=fixed, lower=0)
        share = np.where(connected, fleets.plugged_share(self._stays, len(connected)), 1.0)
        limit = self._stay_limit(POWER, column, True, size, factor=sign * share)
        block.add_limit(
            f"{name}_max", flow, limit, connected & live, labels=labels, fixed=barred, meets=True
        )
        return flow

    def _add_stay_energy(self, block: Block, connected: Array, last: Array) -> Variable:
        stays, labels = self._stays, self._stays.index
        size = self.energy_size(stays["max_e_mwh"].to_numpy(), self._stay_mw)
        may_differ = last & ~flags(stays, IS_EXACT, False)
        is_priced = may_differ & np.isfinite(self[UNMET.name][:, self.owner])
        may_exceed = may_differ & (self[AT_LEAST.name][:, self.owner] > 0)
        unmet = block.add_variable("stay_unmet", size, labels=labels, where=is_priced, lower=0)
        has_battery = ~flags(stays, fleets.IS_SESSION, False)
        low = self._stay_limit(ENERGY, "min_e_mwh", False, size, is_given=has_battery)
        high = self._stay_limit(ENERGY, "max_e_mwh", True, size, is_given=has_battery)
        target = np.where(last, stays["departure_e_mwh"], np.nan)
        return self.add_level(
            block, "stay_e", (low, high), target, connected, labels, may_exceed, unmet
        )

    def _add_sum(self, block: Block, name: str, flows: Variable) -> Variable:
        """Sum each fleet by batches: a row of thousands of terms slows the solver's ordering."""
        is_first = np.diff(self.owner, prepend=-1) > 0
        is_first[::_BATCH] = True
        firsts = np.flatnonzero(is_first)
        size = np.add.reduceat(self._stay_mw, firsts)
        batches = block.add_variable(f"batch_{name}", size, labels=firsts)
        by_batch = flows.sum_by(is_first.cumsum() - 1, len(firsts))
        block.require(f"batch_{name}_sum", batches == by_batch, labels=firsts)
        total = block.add_variable(name)
        block.require(f"{name}_sum", total == batches.sum_by(self.owner[firsts], len(self.index)))
        return total

    def fed_out_mw(self, block: Block) -> Array:
        """One vehicle may feed another, which the fleet's power does not show."""
        flows, fed_out = block.own_variables, np.zeros(self.is_live.shape)
        by_stay = flows["stay_discharge"].values() - flows["stay_charge"].values()
        add_at(fed_out, self.owner, by_stay.clip(0))
        return fed_out

    def stored_mwh(self, block: Block) -> Array:
        stored = np.zeros((self.horizon.steps, len(self.index)))
        add_at(stored, self.owner, block.own_variables["stay_e"].values())
        return stored

    def schedule(self, model: Model) -> Schedule:
        """What a vehicle lacks at a window's end is neither unmet nor paid for, if it stays on."""
        fleet, variables = super().schedule(model), model.own_blocks[self.name].own_variables
        charge, discharge, e = (variables[f"stay_{name}"] for name in ("charge", "discharge", "e"))
        lack = self._stays["departure_e_mwh"].to_numpy() - e.values()
        priced = variables["stay_unmet"]
        may_lack = priced.present | variables.get("miss_below", priced).present
        lack = np.where(may_lack & (lack > _NO_LACK * e.typical), lack, 0.0)
        goes_on = flags(self._stays, GOES_ON, False)
        unmet, not_yet = np.zeros((2, *fleet.p_mw.shape))
        add_at(unmet, self.owner, lack * ~goes_on)
        add_at(not_yet, self.owner, lack * goes_on)
        results = {"p_mw": charge.values() - discharge.values(), "e_mwh": e.values()}
        results["unmet_mwh"] = lack * ~goes_on
        has_unmet = self.may_differ[1].any() or self.easing is not None
        return replace(
            fleet,
            cost=fleet.cost - not_yet * np.nan_to_num(self[UNMET.name]),
            columns=fleet.columns | ({"unmet_mwh": unmet} if has_unmet else {}),
            details=stay_tables(self._stays, self.owner, len(self.index), results),
        )
