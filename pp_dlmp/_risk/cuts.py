"""Linearising a limit in the sample that decides whether it holds.

    x_k + sum_n s_n (w_n - w0_n) + sum_j sigma_j (u_jk - u0_jk) <= x_max,  u_jk = max(p_j - a_jk, 0)

x_k is the limited quantity in sample k at the last schedule, which 0 marks too. w_n is a scheduled
withdrawal at a bus or a limited meter. p_j, a_jk and u_jk are a generator's schedule, available
power and shortfall. s_n and sigma_j are slopes in the sample's AC power flow. A cut's multiplier
times s_n joins the congestion, voltage or unbalance component of the price. The results list a
binding cut like a margin, from the scheduled value to the limit.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from .._grid.margins import ConstraintValues
from .._inputs.market.sites import MAX_EXPORT
from .._inputs.market.sites import TABLE as SITE_TABLE
from .._inputs.series.samples import AVAILABLE
from .._market.scenario_cuts import ScenarioCut
from .._optimise.expressions import add_at
from .._types import Array
from .outcomes import Outcomes, Place, excess_at

_NUDGE, _LEAST_NUDGE = 1e-3, 1e-5  # of the sample's largest deviation, and of the grid's power
_NO_SLOPE = 1e-5  # of the steepest


class Linearisation:
    """Some limits at one step of a schedule, with the means to linearise them in any sample."""

    def __init__(self, outcomes: Outcomes, step: int, places: list[Place]) -> None:
        self.allowed = outcomes.allowed
        self._outcomes, self._step, self._places = outcomes, step, places
        self._flow, self._more_mva = outcomes.flow_at(step), outcomes.more_mva(step)
        self._slopes: dict[int, tuple[Array, Array]] = {}
        self.excess = self._excess(self._more_mva)  # places x samples

        market, dispatch = outcomes.market, outcomes.dispatch
        at_nodes, meters = market.demand_mva[[step]], [outcomes.sites_mw[step]]
        self._first = {SITE_TABLE: 2 * market.grid.node_count}
        for schedule in (dispatch.upstream, *dispatch.schedules):
            group, mva = schedule.participants, schedule.withdrawal_mva[[step]]
            add_at(at_nodes, group.node, mva)
            self._first[group.name] = self._first[SITE_TABLE] + sum(map(len, meters))
            meters.append(mva[0].real)
        self.z = np.concatenate([at_nodes[0].real, at_nodes[0].imag, *meters])  # see ScenarioCut

    def cut(
        self, row: int, limits: ConstraintValues, sample: int, cushion: float, credits: bool
    ) -> ScenarioCut:
        """Return the first-order model of a limit's excess g in a sample, about the schedule z0:

            g(z) = g(z0) + dg/dz (z - z0) + sum over j of dg/du_j (u_j(z) - u_j(z0)) + cushion

        u_j = max(p_j - available_j, 0) is a generator's shortfall in MW. Where a shortfall relieves
        the limit, its term is concave. If the cut `credits` it, the term is replaced by its
        tangent, and otherwise by zero. Both lie above it.
        """
        key, element = self._places[row]
        by_node, by_shortfall = (slopes[row] for slopes in self._slopes_in(sample))
        slope, scale = np.zeros(len(self.z)), self._outcomes.dispatch.power_scale_mva
        limit = float(limits.limit[limits.index.get_loc(element)])
        if is_meter := key[1].endswith("_mw"):
            place, sign = self._meter(key, element)
            slope[place] = sign * limits.side
        else:
            slope[: len(by_node)] = by_node
        least = _NO_SLOPE * np.abs(slope).max()
        slope[np.abs(slope) < least] = 0.0

        _, places, available, most = self._generators
        available = available[:, sample]
        gap = -self.z[places] - available
        hurts, helps = (by_shortfall > least) & (available < most), by_shortfall < -least
        is_credited = helps & credits & (gap > -_LEAST_NUDGE * scale)
        slope[places[is_credited]] -= by_shortfall[is_credited]
        ignored = helps & ~is_credited & (gap > 0)
        offset = self.excess[row, sample] + cushion - slope @ self.z
        offset -= by_shortfall[hurts | ignored] @ gap[hurts | ignored].clip(0)
        return ScenarioCut(
            *(key, element, self._step, sample, limit, scale if is_meter else limit, offset, slope),
            *(places[hurts], available[hurts], by_shortfall[hurts], bool(ignored.any())),
        )

    def _meter(self, key: tuple[str, str, str], element: Any) -> tuple[int, int]:
        """Return the place in z of the power that a meter's limit bounds, and its sign there."""
        market = self._outcomes.market
        if key[0] == SITE_TABLE:
            sign = -1 if key[1] == MAX_EXPORT.name else 1
            return self._first[SITE_TABLE] + market.sites.index.get_indexer([element])[0], sign
        sources = (schedule.participants for schedule, _ in self._outcomes.sources)
        group = next(group for group in sources if group.table == key[0])
        return self._first[group.name] + group.index.get_indexer([element])[0], group.sign

    @cached_property
    def _generators(self) -> tuple[Array, ...]:
        """Return their rows of the deviations, places in z, MW by sample, and highest MW."""
        none = np.zeros(0, int)
        parts = [(none, none, np.zeros((0, self._outcomes.count)), np.zeros(0))]
        for deviation, rows in self._outcomes.rows():
            if deviation.available is not None:
                group: Any = deviation.group
                places = self._first[group.name] + deviation.places
                most = group[AVAILABLE][self._step, deviation.places]
                parts.append((rows, places, deviation.available(self._step), most))
        return tuple(np.concatenate(column) for column in zip(*parts, strict=True))

    def _slopes_in(self, sample: int) -> tuple[Array, Array]:
        """Return by forward differences dg/dP and dg/dQ at each node, and dg/du."""
        if sample not in self._slopes:
            outcomes, more_mva = self._outcomes, self._more_mva[:, [sample]]
            least = _LEAST_NUDGE * outcomes.dispatch.power_scale_mva
            nudge = max(_NUDGE * np.abs(more_mva).max(initial=0), least)
            by_node = np.zeros((len(self._places), 2 * outcomes.market.grid.node_count))
            rows = [n for n, (key, _) in enumerate(self._places) if not key[1].endswith("_mw")]
            if rows:
                by_node[rows] = np.hstack([*self._by_node(rows, more_mva, nudge)])
            shortfalls = self._generators[0]
            nudged = np.repeat(more_mva, len(shortfalls) + 1, axis=1)
            nudged[shortfalls, np.arange(len(shortfalls))] += nudge
            excess = self._excess(nudged)
            by_shortfall = excess[:, :-1] - excess[:, -1:]
            self._slopes[sample] = _finite(by_node / nudge), _finite(by_shortfall / nudge)
        return self._slopes[sample]

    def _by_node(self, rows: list[int], more_mva: Array, nudge: float) -> Iterator[Array]:
        """A gen holds its voltage against forecast errors, but not against another schedule."""
        outcomes, count = self._outcomes, self._outcomes.market.grid.node_count
        flow = outcomes.flow.at_step(self._step, np.zeros(count, bool))
        places, at_nodes = [self._places[row] for row in rows], outcomes.to_nodes @ more_mva + 0j
        for first in range(0, 2 * count, outcomes.batch_size):
            columns = np.arange(first, min(first + outcomes.batch_size, 2 * count))
            # Each batch has the base case too, so that the power flow's error cancels.
            nudged = np.repeat(at_nodes, len(columns) + 1, axis=1)
            nudged[columns % count, columns - first] += nudge * np.where(columns < count, 1, 1j)
            excess = excess_at(flow(nudged)[0], places)
            yield excess[:, :-1] - excess[:, -1:]

    def _excess(self, more_mva: Array) -> Array:
        batches = self._outcomes.in_batches(self._step, self._flow, more_mva)
        return np.hstack([excess_at(batch.constraints, self._places) for batch in batches])


def _finite(slopes: Array) -> Array:
    return np.where(np.isfinite(slopes), slopes, 0.0)
