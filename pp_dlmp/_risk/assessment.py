"""How often a schedule breaks each limit, and how its cost and emissions vary."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._grid.margins import ConstraintValues
from .._inputs.market.sites import FEE
from .._inputs.tables.findings import counted
from .._market.solution import joined
from .._participants.base import Participants
from .._participants.costs import active_cost_per_h
from .._participants.ext_grid import PEAK_PRICE, PEAK_SO_FAR
from .._participants.generator import EMISSION
from .._types import Array
from .outcomes import Outcomes, StepOutcomes, excess_of

_LIMIT_COLUMNS = [
    "table", "column", "element", "phase", "step", "limit", "scheduled", "probability",
    "mean_excess", "max_excess",
]  # fmt: skip


@dataclass(frozen=True, repr=False, eq=False)
class RiskAssessment:
    """How a schedule fares in the AC power flow of each sample, as `assess_risk` returns it.

    Attributes:
        limits: One row for each limit and step that breaks in any sample, the likeliest first. The
            columns are `table`, `column`, `element`, `step`, `limit`, the `scheduled` value, the
            `probability`, and the `mean_excess` and `max_excess` when it breaks, in the limit's
            unit. In three phases, `phase` follows `element`, and each phase has its own row.
        steps: One row for each step, with the `probability` that any limit breaks, and the
            probability `no_power_flow` that the power flow has no solution.
        samples: One row for each sample, with its `cost` (minus the welfare), its `emissions_t` and
            its number of `broken_steps`.
    """

    limits: pd.DataFrame
    steps: pd.DataFrame
    samples: pd.DataFrame

    def __repr__(self) -> str:
        lines = [f"In {counted(len(self.samples), 'sample')}, no limit breaks"]
        for row in self.limits.head(1).itertuples():
            count = len(self.limits[_LIMIT_COLUMNS[:3]].drop_duplicates())
            phase = f", phase {row.phase}," if getattr(row, "phase", "") else ""
            lines[0] = (
                f"In {counted(len(self.samples), 'sample')}, {counted(count, 'limit')} can break; "
                f"most often {row.column} of {row.table} {row.element}{phase} at step {row.step}, "
                f"in {row.probability:.1%} of them and by up to {row.max_excess:.3g}"
            )
        for name, column, unit in (("Cost", "cost", ""), ("Emissions", "emissions_t", " t")):
            low, high = self.samples[column].quantile([0.05, 0.95])
            mean = f"{name} {self.samples[column].mean():,.2f}{unit} on average"
            lines.append(f"{mean}, and {low:,.2f} to {high:,.2f} in 90% of the samples")
        if lost := self.samples["cost"].isna().sum():
            lines.append(f"No power flow exists at some step of {counted(lost, 'sample')}")
        return "\n".join(lines)


def assess(outcomes: Outcomes, welfare: float, emissions_t: float) -> RiskAssessment:
    """`welfare` and `emissions_t` are those of the schedule."""
    horizon, tables = outcomes.market.horizon, []
    is_broken, is_lost = np.zeros((2, horizon.steps, outcomes.count), bool)
    accounts = _Accounts(outcomes)
    for step in range(horizon.steps):
        flow, more_mva = outcomes.flow_at(step), outcomes.more_mva(step)
        more_mva = np.column_stack([np.zeros(len(more_mva)), more_mva])  # the schedule comes first
        found = outcomes.run(step, flow, more_mva)
        accounts.add(step, found, more_mva)
        is_lost[step] = np.isnan(np.vstack(found.balancing_mw)[:, 1:]).any(axis=0)
        for constraint in found.constraints:
            excess = excess_of(constraint)[:, 1:]
            breaks = excess > np.reshape(constraint.tolerance, (-1, 1))
            is_broken[step] |= breaks.any(axis=0)
            if len(rows := np.flatnonzero(breaks.any(axis=1))):
                tables.append(
                    _broken(constraint, rows, np.where(breaks[rows], excess[rows], np.nan), step)
                )
    limits = joined(tables, _LIMIT_COLUMNS)
    limits = limits.sort_values(["probability", "step"], ascending=[False, True], ignore_index=True)
    cost, tonnes = accounts.changes()
    samples = {"cost": cost - welfare, "emissions_t": tonnes + emissions_t}
    steps = {
        "probability": (is_broken | is_lost).mean(axis=1),
        "no_power_flow": is_lost.mean(axis=1),
    }
    return RiskAssessment(
        outcomes.without_idle_phase(limits),
        pd.DataFrame(steps, horizon.index),
        pd.DataFrame(samples | {"broken_steps": (is_broken | is_lost).sum(axis=0)}).rename_axis(
            "sample"
        ),
    )


def _broken(constraint: ConstraintValues, rows: Array, excess: Array, step: int) -> pd.DataFrame:
    known = pd.DataFrame(np.where(np.isfinite(excess), excess, np.nan))
    facts = (
        constraint.table,
        constraint.column,
        constraint.index[rows],
        constraint.phase,
        step,
        constraint.limit[rows],
        constraint.value[rows, 0],
    )
    sizes = (~np.isnan(excess)).mean(axis=1), known.mean(axis=1), known.max(axis=1)
    return pd.DataFrame(dict(zip(_LIMIT_COLUMNS, (*facts, *sizes), strict=True)))


class _Accounts:
    """The costs and tonnes that differ between outcomes, of which the first is the schedule."""

    def __init__(self, outcomes: Outcomes) -> None:
        self._outcomes, self._market = outcomes, outcomes.market
        self._cost, self._tonnes, self._net_t = np.zeros((3, outcomes.count + 1))
        self._peak_mw = self._market.upstream[PEAK_SO_FAR.name][0, :, None]
        self._site_peak_mw = np.zeros((len(self._market.sites.index), outcomes.count + 1))

    def add(self, step: int, found: StepOutcomes, more_mva: Array) -> None:
        outcomes, market, hours = self._outcomes, self._market, self._market.horizon.step_hours
        grids, p_mw = market.upstream, found.balancing_mw[0]
        bought, sell = p_mw.clip(0), grids["sell_price"][step]
        self._cost += hours * (sell @ p_mw + (grids["buy_price"][step] - sell) @ bought)
        self._cost += hours * active_cost_per_h(grids.data, step, p_mw).sum(axis=0)
        self._tonnes += hours * grids[EMISSION.name][step] @ bought
        self._net_t += hours * grids["charged_t_per_mwh"][step] @ bought
        self._peak_mw = np.maximum(self._peak_mw, p_mw)
        if len(market.sites.index):
            self._cost += hours * market.sites.data[FEE.name][step] @ found.sites_mw.clip(0)
            paid_mw = np.maximum(
                self._site_peak_mw, market.sites.data[PEAK_SO_FAR.name][0, :, None]
            )
            self._site_peak_mw = np.maximum(paid_mw, found.sites_mw)
            self._cost += market.sites.data[PEAK_PRICE.name][0] @ (self._site_peak_mw - paid_mw)
        for (gens, _), p_mw in zip(outcomes.sources[1:], found.balancing_mw[1:], strict=True):
            self._add_generators(gens.participants, step, p_mw)
        for (deviation, rows), scheduled in zip(
            outcomes.rows(), outcomes.scheduled_mw, strict=True
        ):
            if isinstance(deviation.group, Participants) and deviation.group.sign < 0:
                p_mw = scheduled[step, :, None] - more_mva[rows].real
                self._add_generators(
                    deviation.group.at(np.array([step]), deviation.places, deviation.places),
                    0,
                    p_mw,
                )

    def _add_generators(self, group: Participants, step: int, p_mw: Array) -> None:
        hours, rate = self._market.horizon.step_hours, group[EMISSION.name][step]
        self._tonnes += hours * rate @ p_mw
        self._cost += hours * (rate * group["carbon_price_per_t"][step]) @ p_mw
        self._cost += hours * active_cost_per_h(group.data, step, p_mw).sum(axis=0)

    def changes(self) -> tuple[Array, Array]:
        """Return by sample the cost and the tonnes beyond the schedule's."""
        tiers = self._market.carbon
        used_t = np.clip(self._net_t[:, None] - tiers.starts_t, 0, tiers.widths_t)
        peak_cost = self._market.upstream[PEAK_PRICE.name][0] @ self._peak_mw
        cost = self._cost + used_t @ tiers.prices_per_t + peak_cost
        return cost[1:] - cost[0], self._tonnes[1:] - self._tonnes[0]
