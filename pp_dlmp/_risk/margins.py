"""From a schedule's samples to the margins and scenario cuts of the next clearing.

The manual's "Rules for studies" gives the margin, and cuts.py the cuts.

A margin is measured at one schedule and can be wrong at another, as when a flow turns round. A
limit that breaks or binds therefore changes to cuts in these cases:

- A clearing with margins is infeasible.
- Its margin changes by over 10% from one schedule to the next.
- It limits a loading or an unbalance, and its margin is over 20% of the limit.
- A generator that is dearer than the upstream grid falls short in the sample.

The slopes take two power flows for each bus, so only the first case applies beyond about 200 buses
at 96 steps, or 400 at 24. Voltage limits keep their margins while the market chooses taps or a
source's voltage, or runs tap controllers.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._grid.margins import ConstraintValues, Margins, tightened
from .._inputs.market.sites import TABLE as SITE_TABLE
from .._market.market import Market
from .._market.scenario_cuts import ScenarioCut
from .._types import Array
from .cuts import Linearisation
from .outcomes import Outcomes, excess_of

_CUSHION, _AMPLE = 0.01, 0.04  # shares of a margin: added to it, and too much to leave unused
_CUT_CUSHION, _CUT_AMPLE = 0.003, 0.012  # likewise for cuts, whose margins are large
_UNSTEADY = 0.1  # of a margin: its change from one schedule to the next
_WIDE = 0.2  # of a limit on a magnitude: a margin at which the samples' phasors point elsewhere
_QUICK_SLOPES = 4e6  # nodes squared times steps, up to which cuts cost about as much as a clearing
_LIFT_PU = 0.01
_OPPOSED = 0.1  # minus the cosine between two slopes


class Quantiles(NamedTuple):
    """What the samples ask of one column's limits at one step."""

    scheduled: ConstraintValues
    margin: Array  # that would just keep the risk
    sample: Array  # that sets the margin, or -1 if too many have no power flow
    reach: Array  # the farthest that any sample is from the schedule

    @property
    def room(self) -> Array:
        return -excess_of(self.scheduled)[:, 0]

    @property
    def is_broken(self) -> Array:
        least = self.scheduled.tolerance / 10
        return (self.sample < 0) | (self.margin - self.room > least) & (self.margin > least)


def quantiles(scheduled: ConstraintValues, sampled: ConstraintValues, allowed: int) -> Quantiles:
    """Return the margins m = max(g_q - g_0, 0), in the limits' unit.

    g_0 is the schedule's excess over a limit, and g_q the one that only `allowed` samples exceed.
    """
    change = excess_of(sampled) - (base := excess_of(scheduled))
    rank = change.shape[1] - 1 - allowed
    margin = np.partition(change, rank, axis=1)[:, rank]
    is_lost, sample = np.isinf(margin), (change == margin[:, None]).argmax(axis=1)
    # Only less strain can bring a power flow back, so the lowest voltages must rise.
    lift = _LIFT_PU - base.max() if scheduled.column == "min_vm_pu" else np.nan
    reach = np.maximum(change.max(axis=1), -change.min(axis=1))
    margin = np.where(is_lost, lift, margin).clip(0)
    return Quantiles(scheduled, margin, np.where(is_lost, -1, sample), reach)


@dataclass(frozen=True)
class Tightening:
    """Each limit at each step has a margin, or else cuts, which hold at other schedules too."""

    margins: Margins = field(default_factory=dict)
    cuts: tuple[ScenarioCut, ...] = ()
    keeps_exempt: bool = False  # whether a sample that may break a limit stays so while it does
    holds_taps: bool = False  # where they are, so that cuts can bound voltages too

    def has_opposed_cuts(self, step: int) -> bool:
        slopes = [cut.slope for cut in self.cuts if cut.step == step]
        unit = np.array([slope / (np.linalg.norm(slope) or 1) for slope in slopes])
        return bool(slopes) and bool((unit @ unit.T).min() < -_OPPOSED)

    def applied_to(self, market: Market) -> Market:
        def within(table: str, index: pd.Index, data: dict[str, Array]) -> dict[str, Array]:
            return {
                name: tightened(self.margins, (table, name, ""), index, values)
                for name, values in data.items()
            }

        grids, sites = market.upstream, market.sites
        groups = [replace(g, data=within(g.table, g.index, g.data)) for g in market.participants]
        return replace(
            market,
            participants=groups,
            grid=market.grid.with_margins(self.margins),
            upstream=replace(grids, data=within(grids.table, grids.index, grids.data)),
            sites=replace(sites, data=within(SITE_TABLE, sites.index, sites.data)),
            scenario_cuts=self.cuts,
        )


def next_tightening(
    last: Tightening, outcomes: Outcomes, needs: list[list[Quantiles]], overdue: int, strict: bool
) -> tuple[Tightening, bool]:
    """Return it, and whether the schedule needed all of the `last` one that binds.

    Once `overdue` is not negative, margins and cuts only tighten. With `strict`, which follows an
    infeasible clearing, cuts take the place of all margins that they can, and have no cushion.
    """
    market, is_tight = outcomes.market, True
    is_quick = market.grid.node_count**2 * len(needs) <= _QUICK_SLOPES
    voltage_is_chosen = _chooses_voltage(market, last.holds_taps)
    margins: dict[tuple[str, str, str], dict[int, pd.Series]] = defaultdict(dict)
    old_cuts, cuts = defaultdict(lambda: defaultdict(list)), []  # type: ignore[var-annotated]
    for cut in last.cuts:
        old_cuts[cut.step, cut.key][cut.element].append(cut)
    for step, at_step in enumerate(needs):
        to_cut, pays_in_vain = [], outcomes.pays_for_shortfall(step)
        for need in at_step:
            limits, key, room = need.scheduled, need.scheduled.key, need.room
            had, noise = np.zeros(len(room)), limits.tolerance
            if key in last.margins:
                had = last.margins[key].iloc[step].reindex(limits.index).to_numpy()
            needed = np.where(np.isnan(need.margin), had, need.margin)
            binds = (room - had < noise) & (had > 0)
            wanted = (needed * (1 + _CUSHION) + noise / 2) * (needed > noise / 10)
            # A margin that has grown since the last schedule is likely to grow further.
            wanted += (had > 0) * 2.0 ** max(overdue, 0) * (needed - room).clip(0) / 2
            if overdue >= 0:
                wanted = np.maximum(had, wanted)

            is_doubtful = (had > 0) & (np.abs(needed - had) > _UNSTEADY * had + 2 * noise)
            is_doubtful |= pays_in_vain[need.sample]
            is_doubtful |= limits.is_magnitude & (needed > _WIDE * limits.limit)
            can_cut = (need.sample >= 0) & (not (voltage_is_chosen and "vm_pu" in limits.column))
            by_cuts = need.is_broken & strict | (need.is_broken | binds) & is_doubtful & is_quick
            if (step, key) in old_cuts:
                by_cuts |= limits.index.isin(list(old_cuts[step, key]))
            by_cuts &= can_cut
            to_cut += [(need, int(row)) for row in np.flatnonzero(by_cuts)]
            is_tight &= not (binds & (by_cuts | (had - needed > _AMPLE * needed + 2 * noise))).any()
            margins[key][step] = pd.Series(wanted * ~(by_cuts | can_cut & strict), limits.index)
        if to_cut:
            places = [(need.scheduled.key, need.scheduled.index[row]) for need, row in to_cut]
            model = Linearisation(outcomes, step, places)
            for number, (key, element) in enumerate(places):
                old = old_cuts[step, key][element]
                kept = old[-1].exempt if old and last.keeps_exempt else ()
                facts = *to_cut[number], old, kept, overdue, strict
                new, has_converged = _next_cuts(model, number, *facts)
                cuts, is_tight = cuts + new, is_tight and has_converged
    steps = range(len(needs))
    tables = {key: pd.DataFrame(rows).T.reindex(steps).fillna(0.0) for key, rows in margins.items()}
    return replace(last, margins=tables, cuts=tuple(cuts)), is_tight


def _next_cuts(
    model: Linearisation,
    number: int,
    need: Quantiles,
    row: int,
    old: list[ScenarioCut],
    kept_exempt: Sequence[int],
    overdue: int,
    strict: bool,
) -> tuple[list[ScenarioCut], bool]:
    """Add a cut for the deciding sample, as in Kelley's cutting-plane method (J. SIAM 8, 1960).

    The worst samples are exempt from the limit, after those of `kept_exempt` that still break it.
    An old cut is renewed if it overstates its sample's excess here. The second result says whether
    the old cuts that bind are accurate, and no tighter than they need be.
    """
    limits, margin, excess = need.scheduled, need.margin[row], model.excess[number]
    noise = np.broadcast_to(limits.tolerance, len(limits.index))[row]
    stays = np.isin(np.arange(len(excess)), kept_exempt) & (excess > 0)
    *exempt, sample = np.lexsort([-excess, ~stays])[: model.allowed + 1].tolist()
    ample = 2 * noise + _CUT_AMPLE * margin
    cushion = noise / 2 + _CUT_CUSHION * margin * (not strict)
    if overdue >= 0:
        cushion += 2.0**overdue * max(excess[sample], 0) / 2
    cuts, renewed, has_converged = [], {sample}, True
    for cut in old:
        modelled = cut.excess(model.z)
        error = modelled - excess[cut.sample] - cushion
        # The prices come from the slopes of the cuts that bind, so those must be up to date.
        if modelled > -noise and (cut.is_conservative or error < -noise or excess[sample] < -ample):
            has_converged = False
        if cut.sample in exempt and overdue < 0:
            continue
        # One that a new cut would repeat only makes the multipliers degenerate.
        if overdue < 0 and (cut.is_conservative or error > -noise / 4):
            renewed.add(cut.sample)
        else:
            cuts.append(cut)
    for sample in sorted(renewed):
        credits = excess[sample] < (noise if strict else ample)
        cuts.append(replace(model.cut(number, limits, sample, cushion, credits), exempt=exempt))
    return cuts, has_converged


def _chooses_voltage(market: Market, holds_taps: bool) -> bool:
    """Say whether taps or a source's voltage can move, of which a cut knows nothing."""
    is_free = any(
        (np.isnan(group.held_vm_pu()) & group.data.get("is_slack", group is market.upstream)).any()
        for group in (market.upstream, *market.participants)
    )
    return bool(is_free or (market.taps.chosen and not holds_taps) or market.taps.controllers)
