"""Everything that a clearing needs to know of a net."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from .._grid.interface import Grid, InjectionBounds
from .._inputs.market.carbon_tiers import CarbonTiers
from .._inputs.market.reserve import Reserve
from .._inputs.series.horizon import Horizon
from .._inputs.tables.findings import Findings
from .._optimise.expressions import add_at
from .._participants.base import PLACEHOLDER_MW, Participants
from .._participants.costs import marginal_cost
from .._participants.dispatch import Dispatch
from .._participants.elastic_load import ElasticLoads
from .._participants.ext_grid import ExternalGrids
from .._participants.fixed import FixedElements
from .._participants.generator import VoltageGenerators
from .._participants.history import Window
from .._participants.shedding import SheddableLoads
from .._types import Array
from .meters import Sites
from .scenario_cuts import ScenarioCut
from .switches import Switches
from .taps import Positions, Taps


@dataclass(frozen=True)
class Market:
    """The operator trades through `upstream`, which has no elements in an island."""

    horizon: Horizon
    grid: Grid
    carbon: CarbonTiers
    upstream: ExternalGrids
    participants: list[Participants]
    fixed: list[FixedElements]
    lost_mw: dict[str, pd.DataFrame]  # by table, what outages cut off
    taps: Taps
    sites: Sites
    idle_controllers: list[str] = field(default_factory=list)
    scenario_cuts: tuple[ScenarioCut, ...] = ()  # of a safe schedule
    reserves: tuple[Reserve, ...] = ()
    switches: Switches | None = None

    @property
    def demand_mva(self) -> Array:
        """Return the fixed elements' complex withdrawal, steps x nodes."""
        demand = np.zeros((self.horizon.steps, self.grid.node_count), complex)
        for elements in self.fixed:
            add_at(demand, elements.node, elements.withdrawal_mva)
        return demand

    @property
    def by_voltage(self) -> Array:
        """Return the parts of that which go with the voltage and with its square."""
        shape = 2, self.horizon.steps, self.grid.node_count
        dependent = [(e.node, e.by_voltage) for e in self.fixed if e.by_voltage is not None]
        parts = np.zeros(shape, complex) if dependent else np.broadcast_to(0j, shape)
        for node, by_voltage in dependent:
            add_at(parts, node, by_voltage)
        return parts

    @property
    def has_choices(self) -> bool:
        return bool(self.taps.chosen) or any(group.has_choices for group in self.participants)

    @property
    def has_curves(self) -> bool:
        """Say whether any power follows a curve of a voltage, or of a power that is not given."""
        groups = (group for group in self.participants if "curves" in group.data)
        return any(((g["follows_p"] | g["follows_q"]) & g.is_live).any() for g in groups)

    def window(self, window: Window) -> Market:
        """Return the market over some of its steps, going on from what happened before them."""
        horizon, steps = self.horizon.part(window.start, window.stop), window.steps
        market = replace(
            self,
            horizon=horizon,
            grid=self.grid.window(window.start, window.stop),
            carbon=replace(self.carbon, so_far_t=self.upstream.charged_t_before(window)),
            upstream=self.upstream.window(window),
            participants=[group.window(window) for group in self.participants],
            fixed=[elements.window(steps) for elements in self.fixed],
            lost_mw={table: lost.iloc[steps] for table, lost in self.lost_mw.items()},
            taps=self.taps.window(window),
            sites=self.sites.window(window),
            reserves=tuple(reserve.window(steps) for reserve in self.reserves),
        )
        if self.switches is not None:
            return market.with_switches(self.switches.window(window)).sized()
        return (market.with_positions({}) if market.taps.positions else market).sized()

    def with_switches(self, switches: Switches) -> Market:
        """Put the grid in another radial state. Each supplies the same buses."""
        grid = switches.board.grid(switches.closed, findings := Findings())
        everyone = [self.upstream, *self.participants]
        grid.connect(everyone, self.upstream_price(), self.by_voltage, findings)
        findings.raise_any()
        market = replace(self, grid=grid, switches=switches)
        return market.with_positions({}) if market.taps.positions else market

    def switching_cost(self) -> Array:
        return self.switches.cost_by_step() if self.switches else np.zeros(self.horizon.steps)

    def with_positions(self, positions: Positions) -> Market:
        """Put some tap changers and shunts at these positions."""
        taps = replace(self.taps, positions=self.taps.positions | positions)
        grid = self.grid.with_settings(taps.as_profiles())
        return replace(self, taps=taps, grid=grid)

    def upstream_price(self, dispatch: Dispatch | None = None) -> Array:
        """Return by step the mean price of one more MWh from upstream, or from the slack gens."""
        schedules = [] if dispatch is None else dispatch.all_schedules
        bought = {
            schedule.participants.name: np.maximum(schedule.p_mw, 0) for schedule in schedules
        }
        if len((grids := self.upstream).index):
            return (
                grids.modelled_prices[0] + marginal_cost(grids.data, bought.get(grids.name, 0))
            ).mean(axis=1)
        for gens in (group for group in self.participants if isinstance(group, VoltageGenerators)):
            return marginal_cost(gens.data, bought.get(gens.name, 0))[:, gens["is_slack"][0]].mean(
                axis=1
            )
        return np.zeros(self.horizon.steps)  # ADMM's operator does not know the gens' costs

    @property
    def member_count(self) -> float:
        """How many batteries would make a model as large as all the participants do."""
        return sum(group.member_count() for group in self.participants)

    def injection_bounds(self) -> InjectionBounds:
        demand = self.demand_mva
        most, ranges = np.abs(demand), np.array([[demand.real] * 2, [demand.imag] * 2])
        typical = most.max(axis=0)
        for group in self.participants:
            add_at(typical, group.node, group.typical_mw)
            add_at(most, group.node, group.most_mva())
            np.add.at(ranges.T, group.node, group.withdrawal_ranges().T)
        return InjectionBounds(typical, most, ranges, self.upstream_price())

    def with_shedding(
        self, lost_load_per_mwh: float, findings: Findings, is_actual: bool
    ) -> Market:
        """Let every fixed load be shed; those with a value of their own keep it.

        One that depends on the voltage cannot be. In real time it is too late to refuse that.
        """
        groups, name = {group.name: group for group in self.participants}, SheddableLoads.name
        fixed = [elements for elements in self.fixed if elements.table != SheddableLoads.table]
        for loads in (loads for loads in self.fixed if loads.table == SheddableLoads.table):
            if loads.by_voltage is not None:
                depends = np.asarray(loads.by_voltage.any(axis=(0, 1)))
                problem = "a load that depends on the voltage cannot be shed"
                remedy = (
                    "Set its const_z and const_i shares to 0, or fill net.load.lost_load_per_mwh "
                    "for the others"
                )
                report = findings.note if is_actual else findings.add
                report("load", "const_*_percent", loads.index[depends], problem, remedy)
                fixed.append(loads if depends.all() else loads.part(1.0 * depends))
                loads = loads.part(1.0 * ~depends)
            if len(loads.index):
                valued = groups.get(name)
                groups[name] = SheddableLoads.of(self.horizon, loads, lost_load_per_mwh, valued)
        if isinstance(elastic := groups.get(ElasticLoads.name), ElasticLoads):
            groups[elastic.name] = elastic.with_lost_load(lost_load_per_mwh)
        in_order = sorted(
            groups.values(), key=lambda kind: kind.name if kind.table == "load" else "~"
        )
        return replace(self, participants=in_order, fixed=fixed)

    def sized(self) -> Market:
        """Size each participant by its limits, unless those are beyond what its bus could take."""
        demand = sum(np.abs(fixed.withdrawal_mva).max(axis=0).sum() for fixed in self.fixed)
        ranges = [np.abs(group.power_range()).max(axis=(0, 1)) for group in self.participants]
        ranges = [np.where((mw > 0) & (mw < PLACEHOLDER_MW), mw, np.nan) for mw in ranges]
        stated = [size for mw in ranges for size in mw[~np.isnan(mw)]]
        whole = max(demand, np.median(stated or [0.0])) or 1.0
        capacity = np.minimum(self.grid.capacity_mw(), 10 * whole)
        sized = [
            replace(
                group, typical_mw=np.minimum(np.nan_to_num(mw, nan=whole), capacity[group.node])
            )
            for group, mw in zip(self.participants, ranges, strict=True)
        ]
        return replace(self, participants=sized)
