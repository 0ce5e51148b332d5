"""A dispatch in each of its samples, one step at a time, so that memory stays small."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._grid.ac_check import POWER_TOLERANCE
from .._grid.interface import OutcomeFlow, StepFlow
from .._grid.margins import ConstraintValues
from .._inputs.market.sites import MAX_EXPORT, MAX_IMPORT
from .._inputs.market.sites import TABLE as SITE_TABLE
from .._market.market import Market
from .._optimise.expressions import NONE
from .._participants.base import Schedule
from .._participants.costs import marginal_cost
from .._participants.dispatch import Dispatch
from .._participants.fixed import FixedElements
from .._participants.generator import EMISSION
from .._types import Array
from .deviations import Deviation
from .inverter_response import InverterResponse

Place = tuple[tuple[str, str, str], Any]  # a limit's key and its element
_CELLS_AT_ONCE = 60_000  # nodes x outcomes, which stay in the processor's cache


class StepOutcomes(NamedTuple):
    """Arrays are elements x outcomes. `balancing_mw` is by schedule of `Outcomes.sources`."""

    constraints: list[ConstraintValues]
    balancing_mw: list[Array]
    sites_mw: Array


@dataclass(frozen=True)
class Outcomes:
    """`market` has the net's own limits. The rows of `more_mva` follow the deviations' elements."""

    market: Market
    dispatch: Dispatch
    flow: OutcomeFlow
    vm_pu: Array
    deviations: list[Deviation]
    count: int
    allowed: int = 0  # of the samples, that may break a limit

    @cached_property
    def scheduled_mw(self) -> list[Array]:
        return [deviation.scheduled_mw(self.dispatch) for deviation in self.deviations]

    @cached_property
    def sources(self) -> list[tuple[Schedule, Array]]:
        """Return the schedules that take the difference, with each element's share of it."""
        found, at_node = [], np.zeros(self.vm_pu.shape)
        for schedule in (self.dispatch.upstream, *self.dispatch.schedules):
            group = schedule.participants
            if schedule is self.dispatch.upstream or "is_slack" in group.data:
                balances = group.is_live & group.data.get("is_slack", True)
                np.add.at(at_node.T, group.node, balances.T)
                found.append((schedule, balances))
        return [(s, share / at_node[:, s.participants.node].clip(1)) for s, share in found]

    @property
    def batch_size(self) -> int:
        return max(_CELLS_AT_ONCE // int(self.vm_pu.shape[1]), 16)

    def without_idle_phase(self, table: pd.DataFrame) -> pd.DataFrame:
        """A balanced grid's tables have no column `phase`."""
        return table if self.market.grid.phase_nodes else table.drop(columns="phase")

    def rows(self) -> Iterator[tuple[Deviation, Array]]:
        """Yield each deviation with its rows of `more_mva`."""
        first = 0
        for deviation in self.deviations:
            yield deviation, first + np.arange(len(deviation.places))
            first += len(deviation.places)

    def pays_for_shortfall(self, step: int) -> Array:
        """Mark the samples in which a generator dearer than the upstream grid falls short."""
        found = np.zeros(self.count, bool)
        for deviation, scheduled in zip(self.deviations, self.scheduled_mw, strict=True):
            if deviation.available is not None:
                group: Any = deviation.group
                units = group.at(np.array([step]), deviation.places, deviation.places)
                cost = marginal_cost(units.data, scheduled[[step]])
                cost += units[EMISSION.name] * units["carbon_price_per_t"]
                if (is_dear := (cost > self._upstream_price[step])[0]).any():
                    noise = POWER_TOLERANCE * self.dispatch.power_scale_mva
                    is_short = deviation.available(step) < scheduled[step, :, None] - noise
                    found |= is_short[is_dear].any(axis=0)
        return found

    def more_mva(self, step: int) -> Array:
        """Return the further withdrawal of each uncertain element, elements x samples."""
        parts = [np.zeros((0, self.count), complex)]
        for deviation, scheduled in zip(self.deviations, self.scheduled_mw, strict=True):
            parts.append(
                self._at_its_voltage(deviation, step, deviation.more_mva(step, scheduled[step]))
            )
        return np.vstack(parts)

    def flow_at(self, step: int) -> StepFlow:
        return self.flow.at_step(step, self.holds_voltage(step))

    def holds_voltage(self, step: int) -> Array:
        holds = np.zeros(self.vm_pu.shape[1], bool)
        for group in (schedule.participants for schedule in self.dispatch.all_schedules):
            holds[group.node[group.is_live[step] & group.sets_voltage]] = True
        return holds

    def as_scheduled(self, step: int, flow: StepFlow) -> list[ConstraintValues]:
        return next(self.in_batches(step, flow, np.zeros((self.to_nodes.shape[1], 1)))).constraints

    def scheduled_at(self, step: int) -> dict[tuple[str, str, str], ConstraintValues]:
        return {limits.key: limits for limits in self.as_scheduled(step, self.flow_at(step))}

    def run(self, step: int, flow: StepFlow, more_mva: Array) -> StepOutcomes:
        first, *others = self.in_batches(step, flow, more_mva)
        if not others:
            return first
        constraints, balancing, sites = zip(first, *others, strict=True)
        return StepOutcomes(
            [
                parts[0]._replace(value=np.hstack([part.value for part in parts]))
                for parts in zip(*constraints, strict=True)
            ],
            [np.hstack(parts) for parts in zip(*balancing, strict=True)],
            np.hstack(sites),
        )

    def in_batches(self, step: int, flow: StepFlow, more_mva: Array) -> Iterator[StepOutcomes]:
        for first in range(0, more_mva.shape[1], self.batch_size):
            batch = more_mva[:, first : first + self.batch_size]
            constraints, more_mw, at_sites = self._flow_with_inverters(step, flow, batch)
            balancing = [
                source.p_mw[step, :, None]
                + share[step, :, None] * more_mw[source.participants.node]
                for source, share in self.sources
            ]
            sites_mw = self.sites_mw[step, :, None] + self._to_sites @ batch.real + at_sites
            constraints += self._meters(step, balancing, sites_mw)
            yield StepOutcomes(constraints, balancing, sites_mw)

    def _flow_with_inverters(self, step: int, flow: StepFlow, batch: Array) -> tuple[Any, ...]:
        """Return the constraints, the sources' further power, and what curves add at each site."""
        taken, members = self.to_nodes @ batch + 0j, self._inverters.members
        if not members:
            return *flow(taken)[:2], 0.0
        to_nodes, to_sites, from_rows = self._inverter_maps
        solved = self._inverters.solve(
            step, from_rows @ batch.real, lambda more: flow(taken + to_nodes @ more)
        )
        return *solved[0][:2], to_sites @ solved[1].real

    @cached_property
    def _inverters(self) -> InverterResponse:
        return InverterResponse(self.dispatch.schedules, self.vm_pu)

    @cached_property
    def _inverter_maps(self) -> list[sparse.csr_array]:
        """Return the sums of the inverters by node and by site, and their rows of `more_mva`."""
        sites, members = self.market.sites, self._inverters.members
        keys = [
            (group.table, element) for group, places in members for element in group.index[places]
        ]
        place_of = {key: place for place, key in enumerate(keys)}
        rows = [
            [place_of.get((d.group.table, e), NONE) for e in d.elements] for d in self.deviations
        ]
        return [
            _summing([group.node[places] for group, places in members], self.vm_pu.shape[1]),
            _summing([sites.places(group)[places] for group, places in members], len(sites.index)),
            _summing(list(map(np.array, rows)), len(keys)),
        ]

    def _meters(
        self, step: int, balancing_mw: list[Array], sites_mw: Array
    ) -> Iterator[ConstraintValues]:
        sites, meters = self.market.sites, []
        groups = {group.name: group for group in (self.market.upstream, *self.market.participants)}
        for (source, share), p_mw in zip(self.sources, balancing_mw, strict=True):
            group = groups[source.participants.name]
            for column in ("min_p_mw", "max_p_mw"):
                limit = np.where(share[step] > 0, group[column][step], np.inf)
                meters.append((group.table, column, group.index, limit, p_mw))
        for meter, value in (
            ((MAX_IMPORT, sites_mw), (MAX_EXPORT, -sites_mw)) if len(sites_mw) else ()
        ):
            meters.append(
                (SITE_TABLE, meter.name, sites.index, sites.data[meter.name][step], value)
            )
        noise_mw = POWER_TOLERANCE * self.dispatch.power_scale_mva
        for table, column, index, limit, value in meters:
            if (has_one := np.isfinite(limit)).any():
                yield ConstraintValues(
                    table, column, index[has_one], limit[has_one], value[has_one], noise_mw
                )

    def _at_its_voltage(self, deviation: Deviation, step: int, more_mva: Array) -> Array:
        """More of a load that follows the voltage draws what it would at the scheduled one."""
        if not isinstance(loads := deviation.group, FixedElements) or loads.by_voltage is None:
            return more_mva
        vm_pu, rated = (
            self.vm_pu[step, loads.node[deviation.places]],
            loads.withdrawal_mva[step, deviation.places],
        )
        extra = (
            loads.by_voltage[:, step, deviation.places] * np.array([vm_pu - 1, vm_pu**2 - 1])
        ).sum(0)
        of_p, of_q = (
            1 + part(extra) / np.where(part(rated), part(rated), np.inf)
            for part in (np.real, np.imag)
        )
        return of_p[:, None] * more_mva.real + 1j * of_q[:, None] * more_mva.imag

    @cached_property
    def _upstream_price(self) -> Array:
        return self.market.upstream_price(self.dispatch)

    @cached_property
    def sites_mw(self) -> Array:
        return self.market.sites.net_mw(self.dispatch)

    @cached_property
    def to_nodes(self) -> sparse.csr_array:
        return _summing(
            [deviation.group.node[deviation.places] for deviation in self.deviations],
            self.vm_pu.shape[1],
        )

    @cached_property
    def _to_sites(self) -> sparse.csr_array:
        sites = self.market.sites
        return _summing(
            [sites.places(deviation.group)[deviation.places] for deviation in self.deviations],
            len(sites.index),
        )


def _summing(targets: list[Array], count: int) -> sparse.csr_array:
    rows = np.concatenate([np.zeros(0, int), *targets])
    kept = np.flatnonzero(rows != NONE)
    return sparse.csr_array((np.ones(len(kept)), (rows[kept], kept)), shape=(count, len(rows)))


def excess_of(constraint: ConstraintValues) -> Array:
    """Return how far each outcome is beyond each limit. One with no power flow breaks them all."""
    excess = (
        constraint.value - constraint.limit[:, None]
        if constraint.side > 0
        else constraint.limit[:, None] - constraint.value
    )
    excess[np.isnan(excess)] = np.inf
    return excess


def excess_at(constraints: list[ConstraintValues], places: list[Place]) -> Array:
    """Return the excess over some of the limits, places x outcomes."""
    by_key, rows = {limits.key: limits for limits in constraints}, []
    for key, element in places:
        limits, row = by_key[key], [by_key[key].index.get_loc(element)]
        rows.append(excess_of(limits._replace(limit=limits.limit[row], value=limits.value[row])))
    return np.vstack(rows)
