"""EV fleets with vehicle-to-grid: vehicle by vehicle, or pooled as in the paper's (4) to (8)."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._errors import warn
from .._inputs.net import fleets
from .._inputs.net.findings import input_error, listing
from .._inputs.net.reader import Column, Reader
from .._inputs.net.tables import KIND_COLUMN, LOST_REMEDY, flags, need_format, set_cells
from .._optimise.blocks import Block, Model
from .._optimise.components import Variable
from .._optimise.expressions import Expression, add_at
from .._optimise.limits import ENERGY, POWER, Limit
from .._types import Array, Net
from .base import Offer, Schedule, Window
from .creation import create_row
from .stays import (
    GOES_ON,
    Leeway,
    check_stays,
    check_whole_stays,
    cut_stays,
    of_stays,
    stay_table,
    within_reach,
)
from .storage import STORING_COLUMNS, Losses, Stores

_BATCH = 32
_AT_LEAST = Column("at_least_departure", "", "1 lets vehicles leave with more energy", 0.0, 0, 1)
UNMET = Column(
    "unmet_cost_per_mwh", "money/MWh", "Lets vehicles leave with less, at this cost", np.nan, 0
)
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
    **columns: Any,
) -> int:
    """Add an EV fleet and return its index in `net.storage`.

    `fleet` has a row a stay: `arrival_step`, `departure_step`, `arrival_e_mwh`, `departure_e_mwh`,
    `min_e_mwh`, `max_e_mwh`, `max_p_mw`, and optionally `name` and `min_p_mw` (0 for no V2G). A
    departure before the arrival wraps round the horizon's end. A charging session has `energy_mwh`,
    as metered at the charger, in place of the four energies; it never feeds back, and its steps
    may be fractions. `model` is "vehicles", which holds each row's own limits, or "pooled", one
    virtual battery. With `at_least_departure` a vehicle may leave with more than its departure
    energy, and with `unmet_cost_per_mwh` it may leave with less, at that cost. `columns` are
    further cells, such as `name`, `in_service`, or `min_p_mw` and `max_p_mw` for the whole fleet.
    """
    kind = {"vehicles": VehicleFleets, "pooled": PooledFleets}.get(model)
    if kind is None:
        raise input_error("storage", "model", [], f"is {model!r}", 'Give "vehicles" or "pooled"')
    stays = fleets.as_stays(fleet)
    if columns.pop("max_e_mwh", None) is not None:
        warn("storage.max_e_mwh: has no effect on a fleet. Give each stay its own max_e_mwh.")
    if not isinstance(at_least_departure, bool | np.bool_ | int | float):
        problem = f"is {at_least_departure!r}"
        raise input_error("storage", _AT_LEAST.name, [], problem, "Give True or False, unquoted")
    leeway = {_AT_LEAST.name: float(at_least_departure) or None, UNMET.name: unmet_cost_per_mwh}
    leeway = {name: value for name, value in leeway.items() if value is not None}
    storage = create_row(
        net,
        kind,
        bus,
        charge_efficiency=charge_efficiency,
        discharge_efficiency=discharge_efficiency,
        self_discharge_per_h=self_discharge_per_h,
        degradation_per_mw2h=degradation_per_mw2h,
        max_e_mwh=float(stays["max_e_mwh"].sum()),
        **leeway,
        **columns,
    )
    fleets.write_fleet(net, storage, stays)
    if leeway:
        need_format(net, 2)
    return storage


class Fleets(Stores):
    """What both models share. `data["stays"]` holds each element's table of stays."""

    columns = (
        Column("min_p_mw", "MW", "Least power of the whole fleet", -np.inf),
        Column("max_p_mw", "MW", "Most power of the whole fleet", np.inf),
        *STORING_COLUMNS,
        _AT_LEAST,
        UNMET,
    )

    def prepare(self, reader: Reader) -> None:
        self.data["stays"] = np.empty((1, len(self.index)), object)
        self.data["capacity_mwh"] = capacity = np.zeros((self.horizon.steps, len(self.index)))
        for position, stays in enumerate(fleets.read_fleets(reader.net, self.index)):
            storage = self.index[position]
            if stays is None:
                remedy = f"Create the aggregator again; {LOST_REMEDY}"
                reader.findings.add(
                    self.table, fleets.POINTER, [storage], "its fleet is lost", remedy
                )
                continue
            for column in (*fleets.REQUIRED, "min_p_mw"):
                cells = stays[[column]].to_numpy(float)
                reader.remember(self.table, f"fleet.{column}", self.index[[position]], cells)
            is_session = flags(stays, fleets.IS_SESSION, False)
            reader.remember(
                self.table, "fleet.is_session", self.index[[position]], is_session[:, None], 0
            )
            own = Losses(*(part[:, [position]] for part in super().losses))
            own, live = of_stays(stays, own, self.horizon.step_hours), self.is_live[:, [position]]
            usable = Losses(own.kept, own.gain * live, own.drain * live)
            leeway = _leeway(self[_AT_LEAST.name][:, position], self[UNMET.name][:, position])
            check_stays(stays, storage, usable, leeway, reader.findings)
            if np.isfinite(stays[list(fleets.REQUIRED)]).all(axis=None):
                capacity[:, position] = fleets.envelope(stays, self.horizon.steps)["max_e_mwh"]
            self.data["stays"][0, position] = within_reach(stays, own, self.horizon.hours)

    @cached_property
    def envelope(self) -> dict[str, Array]:
        sums = [fleets.envelope(stays, self.horizon.steps) for stays in self["stays"][0]]
        return {name: np.column_stack([own[name] for own in sums]) for name in sums[0]}

    def capacity_mwh(self) -> Array:
        """Only the vehicles that are connected count, and with none there is no state of charge."""
        return np.where(self["capacity_mwh"] > 0, self["capacity_mwh"], np.nan)

    def power_range(self) -> tuple[Array, Array]:
        return self.envelope["min_p_mw"] * self.is_live, self.envelope["max_p_mw"] * self.is_live

    def offer(self, block: Block, charge: Variable, discharge: Variable) -> Offer:
        offer = super().offer(block, charge, discharge)
        block.add_limit("p_min", offer.p, self.limit("min_p_mw"), self.is_live)
        block.add_limit("p_max", offer.p, self.limit("max_p_mw"), self.is_live)
        return offer

    @classmethod
    def carry(cls, schedule: Schedule, step: int) -> dict[int, Any]:
        tables = zip(schedule.participants.index, schedule.details, strict=False)
        now = ["stay", "e_mwh"]
        return {storage: t.loc[t["step"] == step, now].to_numpy().tolist() for storage, t in tables}

    @classmethod
    def split(cls, net: Net, index: pd.Index, window: Window) -> None:
        cls.resume(net, index, window, None)

    @classmethod
    def resume(
        cls, net: Net, index: pd.Index, window: Window, carried: dict[int, Any] | None
    ) -> None:
        if cls is PooledFleets and not window.start:
            warn(
                f"storage, index {listing(index)}: a pool does not know which vehicle holds the "
                'energy at a window\'s end, so it is cleared with model="vehicles".'
            )
        set_cells(net.storage, index, KIND_COLUMN, VehicleFleets.name, object)
        for storage, stays in zip(index, fleets.read_fleets(net, index), strict=True):
            if stays is not None:
                if not window.start:
                    cells = (
                        window.whole.peek(cls.table, own.name, pd.Index([storage]))
                        for own in (_AT_LEAST, UNMET)
                    )
                    check_whole_stays(stays, storage, window.horizon, _leeway(*cells))
                part = cut_stays(stays, storage, window, dict((carried or {}).get(storage, [])))
                if carried is None or UNMET.name not in net.storage:
                    part = part.drop(columns=GOES_ON)
                if len(part):
                    fleets.write_fleet(net, storage, part)
                else:
                    net.storage.at[storage, "in_service"] = False


def _leeway(at_least: Array, unmet_cost: Array) -> Leeway:
    return Leeway(bool((at_least > 0).any()), bool(np.isfinite(unmet_cost).any()))


class PooledFleets(Fleets):
    """One cyclic battery with the summed limits of the vehicles online. It is an outer bound."""

    name, cleared_in_windows_as = "ev_pool", "ev_aggregator"

    def prepare(self, reader: Reader) -> None:
        super().prepare(reader)
        sessions = [
            flags(own, fleets.IS_SESSION, False) if own is not None else np.zeros(1)
            for own in self["stays"][0]
        ]
        self.data["is_metered"] = np.array([[own.all() for own in sessions]])
        for column, wrong, what in (
            (_AT_LEAST.name, (self[_AT_LEAST.name] > 0).any(axis=0), "this"),
            (UNMET.name, np.isfinite(self[UNMET.name]).any(axis=0), "this"),
            (fleets.POINTER, [own.any() > own.all() for own in sessions], "sessions beside stays"),
        ):
            problem = f"a pool cannot have {what}, since it does not tell its vehicles apart"
            remedy = 'Use model="vehicles"'
            reader.findings.flag(self.table, column, self.index, wrong, problem, remedy)

    @property
    def losses(self) -> Losses:
        return super().losses.none_where(self["is_metered"], self.horizon.step_hours)

    def formulate(self, block: Block) -> Offer:
        pool = self.envelope
        charge, discharge = self.add_flows(block, *self.power_range())
        e = self.add_energy(
            block, pool["min_e_mwh"], pool["max_e_mwh"], np.full(charge.shape, np.nan)
        )
        before = (e - pool["departure_e_mwh"]).previous() + pool["arrival_e_mwh"]
        self.add_balance(block, e, before, (charge, discharge), self.losses)
        return self.offer(block, charge, discharge)


class VehicleFleets(Fleets):
    """Each stay with its own limits. Stays are numbered through all fleets, in their order."""

    name = "ev_aggregator"
    results = (
        *Fleets.results,
        Column("unmet_mwh", "MWh", "What the vehicles that leave after the step lack", 0.0),
    )

    @cached_property
    def _stays(self) -> pd.DataFrame:
        return pd.concat(list(self["stays"][0]), ignore_index=True)

    @cached_property
    def _owner(self) -> Array:
        return np.repeat(np.arange(len(self.index)), [len(stays) for stays in self["stays"][0]])

    @property
    def _stay_mw(self) -> Array:
        rating = (self._stays["max_p_mw"] - self._stays["min_p_mw"]).to_numpy() / 2
        return np.maximum(np.minimum(rating, self.typical_mw[self._owner]), 1e-6)

    def formulate(self, block: Block) -> Offer:
        stays = self._stays
        connected, first, last = fleets.connection(stays, self.horizon.steps)
        charge = self._add_flow(block, "stay_charge", "max_p_mw", 1.0, connected)
        discharge = self._add_flow(block, "stay_discharge", "min_p_mw", -1.0, connected)
        e = self._add_stay_energy(block, connected, last)

        losses = Losses(*(part[:, self._owner] for part in self.losses))
        losses = of_stays(stays, losses, self.horizon.step_hours)
        before = e.previous(np.where(first, stays["arrival_e_mwh"], np.nan))
        self.add_balance(block, e, before, (charge, discharge), losses, stays.index)
        fleet_charge = self._add_sum(block, "charge", charge)
        p, cost_per_h = self.offer(
            block, fleet_charge, self._add_sum(block, "discharge", discharge)
        )
        if "stay_unmet" in block.own_variables:
            unmet = block.own_variables["stay_unmet"].sum_by(self._owner, len(self.index))
            cost_per_h += unmet * np.nan_to_num(self[UNMET.name]) / self.horizon.step_hours
        return Offer(p, cost_per_h)

    def member_count(self) -> float:
        return float(self.envelope["vehicles"].mean(axis=0).sum())

    def _stay_limit(self, kind: str, column: str, upper: bool, size: Array, **rest: Any) -> Limit:
        value, storages = self._stays[column].to_numpy(), self.index[self._owner]
        return Limit(kind, "storage", f"fleet.{column}", storages, value, upper, size, **rest)

    def _add_flow(
        self, block: Block, name: str, column: str, sign: float, connected: Array
    ) -> Variable:
        labels, size, barred = self._stays.index, self._stay_mw, self._stays[column].to_numpy() == 0
        live = self.is_live[:, self._owner]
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
        more = last & (self[_AT_LEAST.name][:, self._owner] > 0)
        less = last & np.isfinite(self[UNMET.name][:, self._owner])
        is_exact, target = last & ~more & ~less, stays["departure_e_mwh"].to_numpy()
        fixed = np.where(is_exact, target, np.nan)
        e = block.add_variable("stay_e", size, labels=labels, where=connected, fixed=fixed)
        for end, upper in (("min", False), ("max", True)):
            limit = self._stay_limit(ENERGY, f"{end}_e_mwh", upper, size)
            block.add_limit(f"stay_e_{end}", e, limit, connected, labels=labels, fixed=is_exact)
        counted: Expression = e
        if np.isfinite(self[UNMET.name]).any():
            counted = e + block.add_variable("stay_unmet", size, labels=labels, where=less, lower=0)
        if (more | less).any():
            block.require("stay_departure", counted == target, less & ~more, labels)
            block.require("stay_least_departure", counted >= target, more, labels)
        return e

    def _add_sum(self, block: Block, name: str, flows: Variable) -> Variable:
        """Sum each fleet by batches: a row of thousands of terms slows the solver's ordering."""
        is_first = np.diff(self._owner, prepend=-1) > 0
        is_first[::_BATCH] = True
        firsts = np.flatnonzero(is_first)
        size = np.add.reduceat(self._stay_mw, firsts)
        batches = block.add_variable(f"batch_{name}", size, labels=firsts)
        by_batch = flows.sum_by(is_first.cumsum() - 1, len(firsts))
        block.require(f"batch_{name}_sum", batches == by_batch, labels=firsts)
        total = block.add_variable(name)
        block.require(f"{name}_sum", total == batches.sum_by(self._owner[firsts], len(self.index)))
        return total

    def stored_mwh(self, block: Block) -> Array:
        stored = np.zeros((self.horizon.steps, len(self.index)))
        add_at(stored, self._owner, block.own_variables["stay_e"].values())
        return stored

    def result_details(self, block: Block) -> list[pd.DataFrame]:
        charge, discharge, e = (
            block.own_variables[f"stay_{n}"].values() for n in ("charge", "discharge", "e")
        )
        results = {"p_mw": charge - discharge, "e_mwh": e, "unmet_mwh": self._unmet_mwh(block)}
        owned = (self._owner == position for position in range(len(self.index)))
        return [
            stay_table(self._stays[own], len(e), {n: v[:, own] for n, v in results.items()})
            for own in owned
        ]

    def _unmet_mwh(self, block: Block, goes_on: bool = False) -> Array:
        """Return it by step and stay, for the stays that end or for those that go on."""
        e = block.own_variables["stay_e"]
        if (unmet := block.own_variables.get("stay_unmet")) is None:
            return np.zeros(e.shape)
        lack = self._stays["departure_e_mwh"].to_numpy() - e.values()
        counts = unmet.present & (flags(self._stays, GOES_ON, False) == goes_on)
        return np.where(counts & (lack > _NO_LACK * e.typical), lack, 0.0)

    def schedule(self, model: Model) -> Schedule:
        own, block = super().schedule(model), model.own_blocks[self.name]
        if "stay_unmet" not in block.own_variables:
            return own
        unmet, not_yet = np.zeros((2, *own.p_mw.shape))
        add_at(unmet, self._owner, self._unmet_mwh(block))
        add_at(not_yet, self._owner, self._unmet_mwh(block, goes_on=True))
        cost = own.cost - not_yet * np.nan_to_num(self[UNMET.name])
        return replace(own, cost=cost, columns=own.columns | {"unmet_mwh": unmet})
