"""EV fleets with vehicle-to-grid: vehicle by vehicle, or pooled as in the paper's (4) to (8)."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._errors import warn
from .._inputs.net import fleets
from .._inputs.net.findings import input_error, listing
from .._inputs.net.reader import Column, Reader
from .._inputs.net.tables import KIND_COLUMN, LOST_REMEDY, set_cells
from .._optimise.blocks import Block
from .._optimise.components import Variable
from .._optimise.expressions import add_at
from .._optimise.limits import ENERGY, POWER, Limit
from .._types import Array, Net
from .base import Offer, Schedule, Window
from .creation import create_row
from .stays import check_stays, check_whole_stays, cut_stays, stay_table, within_reach
from .storage import STORING_COLUMNS, Losses, Stores

_BATCH = 32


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
    **columns: Any,
) -> int:
    """Add an EV fleet and return its index in `net.storage`.

    `fleet` has a row a stay: `arrival_step`, `departure_step`, `arrival_e_mwh`, `departure_e_mwh`,
    `min_e_mwh`, `max_e_mwh`, `max_p_mw`, and optionally `name` and `min_p_mw` (0 for no V2G). A
    departure before the arrival wraps round the horizon's end. `model` is "vehicles", which holds
    each row's own limits, or "pooled", one virtual battery. `columns` are further cells, such as
    `name`, `in_service`, or `min_p_mw` and `max_p_mw` for the whole site.
    """
    kind = {"vehicles": VehicleFleets, "pooled": PooledFleets}.get(model)
    if kind is None:
        raise input_error("storage", "model", [], f"is {model!r}", 'Give "vehicles" or "pooled"')
    stays = fleets.as_stays(fleet)
    if columns.pop("max_e_mwh", None) is not None:
        warn("storage.max_e_mwh: has no effect on a fleet. Give each stay its own max_e_mwh.")
    storage = create_row(
        net,
        kind,
        bus,
        charge_efficiency=charge_efficiency,
        discharge_efficiency=discharge_efficiency,
        self_discharge_per_h=self_discharge_per_h,
        degradation_per_mw2h=degradation_per_mw2h,
        max_e_mwh=float(stays["max_e_mwh"].sum()),
        **columns,
    )
    fleets.write_fleet(net, storage, stays)
    return storage


class Fleets(Stores):
    """What both models share. `data["stays"]` holds each element's table of stays."""

    columns = (
        Column("min_p_mw", "MW", "Least power of the whole site", -np.inf),
        Column("max_p_mw", "MW", "Most power of the whole site", np.inf),
        *STORING_COLUMNS,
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
            own = Losses(*(part[:, position] for part in self.losses))
            live = self.is_live[:, position]
            usable = Losses(own.kept, own.gain * live, own.drain * live)
            check_stays(stays, storage, usable, reader.findings)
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
    def resume(cls, net: Net, index: pd.Index, window: Window, carried: dict[int, Any]) -> None:
        if cls is PooledFleets and not window.start:
            warn(
                f"storage, index {listing(index)}: a pool does not know which vehicle holds the "
                'energy at a window\'s end, so it is cleared with model="vehicles".'
            )
        set_cells(net.storage, index, KIND_COLUMN, VehicleFleets.name, object)
        for storage, stays in zip(index, fleets.read_fleets(net, index), strict=True):
            if stays is not None:
                if not window.start:
                    check_whole_stays(stays, storage, window.horizon)
                part = cut_stays(stays, storage, window, dict(carried.get(storage, [])))
                if len(part):
                    fleets.write_fleet(net, storage, part)
                else:
                    net.storage.at[storage, "in_service"] = False


class PooledFleets(Fleets):
    """One cyclic battery with the summed limits of the vehicles online. It is an outer bound."""

    name, cleared_in_windows_as = "ev_pool", "ev_aggregator"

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
        before = e.previous(np.where(first, stays["arrival_e_mwh"], np.nan))
        self.add_balance(block, e, before, (charge, discharge), losses, stays.index)
        fleet_charge = self._add_sum(block, "charge", charge)
        return self.offer(block, fleet_charge, self._add_sum(block, "discharge", discharge))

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
        limit = self._stay_limit(POWER, column, True, size, factor=sign)
        block.add_limit(
            f"{name}_max", flow, limit, connected & live, labels=labels, fixed=barred, meets=True
        )
        return flow

    def _add_stay_energy(self, block: Block, connected: Array, last: Array) -> Variable:
        stays, labels = self._stays, self._stays.index
        size = self.energy_size(stays["max_e_mwh"].to_numpy(), self._stay_mw)
        fixed = np.where(last, stays["departure_e_mwh"], np.nan)
        e = block.add_variable("stay_e", size, labels=labels, where=connected, fixed=fixed)
        for end, upper in (("min", False), ("max", True)):
            limit = self._stay_limit(ENERGY, f"{end}_e_mwh", upper, size)
            block.add_limit(f"stay_e_{end}", e, limit, connected, labels=labels, fixed=last)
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
        owned = (self._owner == position for position in range(len(self.index)))
        return [
            stay_table(self._stays[own], (charge - discharge)[:, own], e[:, own]) for own in owned
        ]
