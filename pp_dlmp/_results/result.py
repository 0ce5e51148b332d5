"""The object that run_market returns."""

import html
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._clearing.exactness import Exactness
from .._clearing.task import Task
from .._errors import InputError
from .._grid.ac_check import ACCheck
from .._grid.interface import OutcomeFlow
from .._inputs.series.horizon import Horizon
from .._inputs.tables.findings import counted, input_error, with_decimals
from .._market.market import Market
from .._market.taps import fixed_tap_hint
from .._optimise.solvers.deadline import Deadline
from .._participants.bidder import accepted_bids
from .._participants.dispatch import Dispatch
from .._participants.ev_pool import PooledFleets
from .._risk.safety import Safety
from .._types import Array, Net
from .emissions import CarbonAccount
from .inverter_effects import inverter_effects
from .marginal_emissions import MarginalEmissions, marginal_emissions
from .price_explanation import explain_price
from .settlement import Trades, with_footprints
from .stored import get_series
from .switching import switch_moves
from .tracing import Traced, trace
from .vehicles import follow_with_vehicles


@dataclass(frozen=True, repr=False, eq=False)
class MarketResult:
    """A cleared market, as `run_market` returns it.

    It prints as a summary. It keeps its own copy of the net, so later changes to the net do not
    affect it. Money is in the currency of the prices, and covers the whole horizon unless stated
    otherwise.

    Attributes:
        welfare: The utility of flexible loads less all costs. Fixed load has no utility, so the
            welfare is often negative.
        ac_check: Whether pandapower's power flow confirms the dispatch.
        exactness: Whether the cone relaxation was exact, and how far the welfare can be from the
            global optimum.
        carbon: The tonnes emitted, and what they cost.
        bills: What each account of `settlement` pays, negative if it receives money. Beside its
            `name`, the items `energy`, `losses`, `congestion`, `reactive_power`, `fees`,
            `peak_charge`, `carbon` and `reserve` sum to the `total`. Congestion includes the
            voltage and unbalance components of the price, and what an ext_grid's binding limit
            adds to its tariff. `peak_charge` has both the peak component and a site's own charge.
            The total is the settlement's `payment`, with a site's fee and own peak charge. The
            operator's row is what it collects at the buses.
        profit: The surplus of each account of `settlement` at each step. The carbon cost is spread
            over the steps by their net tonnes, and a hook's cost evenly.
        steps: One row for each step, with `welfare`, `exchange_mw` (positive when buying),
            `losses_mw`, `emissions_t`, `net_t`, `carbon_cost`, `supply_cost`, `shifting_gain` and
            `curtailed_mw`. The gain is against resting batteries, heat pumps that follow their
            demand, and fleets and shiftable loads that spread their energy evenly. Curtailment
            counts generators that emit nothing, are not committable, and bid at most zero or have
            a `max_p_mw` that varies, and also what curves deny to fixed ones.
        binding_limits: One row for each limit and step that binds, with `kind`, `table`, `column`,
            `element`, `step`, `limit` and `shadow_price`. The shadow price is the welfare gained by
            widening the limit by one unit of its column. Participants' power limits are left out.
            A hook's constraint has the kind "hook", and its name as the `column`. With reserve,
            `called` is "up" or "down" for a limit that has a price only when that is called.
            The other kinds are voltage, branch, grid exchange, site, ramp, energy and carbon
            tier, which has no step. A fleet's shadow price is for all vehicles at the limit.
        engine: The engine that gave the answer, "full" or "condensed".
        rounds: The number of ADMM rounds, or 0 after a central clearing.
        residuals: ADMM's residuals in each round, or None after a central clearing.
        risk: After `run_market(net, risk=...)`, the safety margins, their cost and its causes.
            Otherwise None.
    """

    welfare: float
    ac_check: ACCheck
    exactness: Exactness
    carbon: CarbonAccount
    bills: pd.DataFrame
    profit: pd.DataFrame
    steps: pd.DataFrame
    binding_limits: pd.DataFrame
    engine: str
    rounds: int
    residuals: pd.DataFrame | None
    _net: Net
    _horizon: Horizon
    _dispatch: Dispatch
    _market: Market
    _accounts: pd.DataFrame
    _trades: Trades
    _lam_p: Array  # steps x nodes
    _vm_pu: Array
    _task: Task  # as it was solved last
    _flow: OutcomeFlow
    _hook_cost: float = 0.0
    _values: dict[str, Array] = field(default_factory=dict)  # of a hooked model's variables
    _options: dict[str, Any] = field(default_factory=dict)
    risk: Safety | None = None

    def get_series(self, table: str, column: str) -> pd.DataFrame:
        """Return a result or an input column for all steps, as `pp_dlmp.get_series` does.

        Args:
            table: A result table such as "res_bus", or an input table such as "load".
            column: A column of that table, such as "lam_p" or "p_mw".

        Returns:
            One row for each step and one column for each element, in the unit of `column`.
        """
        return get_series(self._net, table, column)

    @cached_property
    def settlement(self) -> pd.DataFrame:
        """Who pays what, with a row for each participant, fixed element, site and the operator.

        The main columns are `energy_mwh` (negative if fed in), `payment` (negative if received),
        the account's own `cost`, `emissions_t`, `footprint_t` and `surplus`. The surplus is minus
        the payment and the cost, and the surpluses sum to the welfare.

        `table`, `element`, `kind`, `name` and `bus` say whose account it is. Utility is a negative
        cost. The operator bears upstream trade and its emissions, the peak charge, carbon, tap
        moves and a hook's costs. Where they apply, `import_fee` and `peak_charge` are included in a
        site's cost, and `make_whole` is what a committable unit's revenue falls short of its costs.

        A site's `footprint_t` is that of all the energy its members take, without deducting its
        generation. A store's is the tonnes that it took, less those that it gave back. The
        operator's is the sum of `loss_footprint_t` and `export_footprint_t`.
        """
        return with_footprints(self._accounts, self._trades, self._traced)

    @property
    def carbon_intensity(self) -> pd.DataFrame:
        """The average t/MWh in the power that arrives at each bus, as steps x buses.

        Whatever leaves a bus or a branch has the mean intensity of all that entered it. A store
        gives back the mean intensity of what it holds, and is taken to start with the intensity
        that it ends with. Initial energy that it does not replace counts as clean.
        """
        return pd.DataFrame(self._traced.intensity, self._horizon.index, self._net.bus.index)

    @cached_property
    def _traced(self) -> Traced:
        return trace(self._net, self._dispatch)

    @property
    def marginal_emissions(self) -> pd.DataFrame:
        """The tonnes that one more MWh of load at a bus and step would add, as steps x buses.

        They count over the whole horizon, after all participants have responded, storage included.
        Tap positions and unit commitment stay as cleared. The first use clears the market two or
        three more times.

        Safety margins and each store's choice between charging and discharging stay too. In three
        phases, the figure is for a load on all three.
        """
        return self._by_bus(self._marginal.t_per_mwh)

    @property
    def marginal_emissions_one_sided(self) -> pd.DataFrame:
        """Where `marginal_emissions` holds in one direction only, as steps x buses.

        It is True where the price has a kink, so that one MWh less may save a different amount than
        one MWh more adds.

        It is also True at a step where a cleaner and a dirtier offer tie. If no more load can be
        served at all, it is True everywhere, and the figures are those for less load. In a net
        without fixed loads, kinks go unmarked.
        """
        return self._by_bus(self._marginal.is_one_sided) == 1

    @cached_property
    def _marginal(self) -> MarginalEmissions:
        if self._options.get("hook") and self._task.hook is None:
            raise InputError("A pickled result has lost its hook. Clear the market again.")
        task = replace(self._task, deadline=Deadline())
        return marginal_emissions(task, self.engine, self._dispatch, self._lam_p)

    def _by_bus(self, by_node: Array) -> pd.DataFrame:
        grid = self._market.grid
        node = grid.node_of_bus.to_numpy()
        values = np.where((node >= 0) & grid.supplied[:, node], by_node[:, node], np.nan)
        return pd.DataFrame(values, self._horizon.index, self._net.bus.index)

    def __getstate__(self) -> dict[str, Any]:
        """A user's hook and solvers may not be fit for pickling."""
        return vars(self) | {"_task": Task(self._task.market, inexact=self._task.inexact)}

    @property
    def vehicles(self) -> pd.DataFrame:
        """The schedule of each vehicle, with one row for each stay and step.

        The columns are `storage`, `stay`, `step`, `name`, `p_mw` and `e_mwh`, with `unmet_mwh` if a
        fleet has an unmet cost. For a pooled fleet, this is the nearest schedule that its vehicles
        can follow.
        """
        return self._followed[0]

    @cached_property
    def bids(self) -> pd.DataFrame:
        """How much of each bid was accepted, with one row for each block and step.

        `table`, `element`, `bidder` and `side` say whose it is. `bid` is its index in the table of
        bids, which also gave `name`, `step`, `p_mw` and `price_per_mwh`. The results are
        `accepted_mw`, and the price at the bus, `lam_p`.
        """
        return accepted_bids(self._net, self._dispatch.schedules, self._lam_p)

    @cached_property
    def switching(self) -> pd.DataFrame:
        """What the market opened and closed under `set_switch_control`, with a row for each move.

        The columns are `step`, `table`, `element`, `name`, `action` ("open" or "close") and `cost`.
        """
        return switch_moves(self._net)

    @property
    def undeliverable_mwh(self) -> pd.Series:
        """The MWh of each fleet's schedule that its vehicles cannot follow, by storage index.

        Only a pooled fleet can have any.

        It is the distance between the pool's schedule and that of `vehicles`, summed over time.
        """
        return self._followed[1]

    @cached_property
    def _followed(self) -> tuple[pd.DataFrame, pd.Series]:
        return follow_with_vehicles(self._dispatch.schedules)

    @property
    def shed_mwh(self) -> float:
        """The load in MWh that was shed, or cut off by an outage.

        `res_load.shed_p_mw` says where and when.
        """
        shed = sum(
            np.sum(schedule.columns.get("shed_p_mw", 0.0)) for schedule in self._dispatch.schedules
        )
        shed += sum(lost.to_numpy().sum() for lost in self._market.lost_mw.values())
        return float(shed) * self._horizon.step_hours

    @property
    def unmet_mwh(self) -> float:
        """The energy in MWh that vehicles lack when they leave.

        `vehicles` has it by stay, and `res_storage.unmet_mwh` by fleet.
        """
        return float(sum(np.sum(s.columns.get("unmet_mwh", 0.0)) for s in self._dispatch.schedules))

    def explain(self, bus: int, step: Any = 0, phase: str | None = None) -> str:
        """Explain the price at a bus and step.

        Args:
            bus: The index in `net.bus`.
            step: The step's number from 0, or its time.
            phase: "a", "b" or "c", after a clearing with `phases=3`. By default all three are
                explained.

        Returns:
            A few lines of text with the parts of the price, and the reason for each.

        Example:
            >>> print(result.explain(bus=31, step=17))  # doctest: +SKIP
        """
        if bus not in self._net.bus.index:
            raise input_error("bus", "", [bus], "there is no such bus", "Give an index of net.bus")
        position = self._horizon.position(step)
        if phase is None and (phases := self._market.grid.phase_nodes):
            return "\n".join(self.explain(bus, step, each_phase) for each_phase in phases)
        columns = [name for name in self._net.res_bus if name.startswith("lam_p")]
        parts = pd.Series({c: self._prices(phase, c[5:])[bus].iloc[position] for c in columns})
        binding = self.binding_limits[self.binding_limits["step"].eq(position).fillna(False)]
        mw = self.steps["exchange_mw"].iloc[position]
        exchange = f"{abs(mw):.3g} MW is {'bought' if mw > 0 else 'sold'}"
        exchange += " over all sources" * (len(self._market.upstream.index) > 1)
        if abs(mw) < 1e-6:
            exchange = "nothing is traded, so local offers set the price"
        when = "" if self._horizon.start is None else f" ({self._horizon.index[position]})"
        place = f"Bus {bus}{f', phase {phase},' if phase else ''} at step {position}{when}"
        curves = inverter_effects(self._dispatch, self._vm_pu, position, phase is None)
        text = explain_price(place, parts, binding, exchange, self.carbon.tier, curves)
        hint = self._tap_hint(binding) if " voltage: " in text else ""
        return f"{text}\n{hint}".strip()

    def _prices(self, phase: str | None, part: str = "") -> pd.DataFrame:
        """`part` is a column's ending, such as "_loss"."""
        if phase is None:
            return self.get_series("res_bus", f"lam_p{part}")
        if phase not in (phases := self._market.grid.phase_nodes):
            remedy = 'Give "a", "b" or "c"' if phases else "Clear the market with phases=3"
            raise InputError(f"There is no phase {phase!r}. {remedy}.")
        return self.get_series("res_bus_3ph", f"lam_p_{phase}{part}")

    def _tap_hint(self, limits: pd.DataFrame) -> str:
        return fixed_tap_hint(self._market.taps, self._market.grid, limits)

    def _lines(self) -> list[str]:
        horizon, phases = self._horizon, [*self._market.grid.phase_nodes]
        prices = np.array([self._prices(phase) for phase in phases] or [self._prices(None)])
        low, mean, high = (
            with_decimals(statistic(prices)) for statistic in (np.nanmin, np.nanmean, np.nanmax)
        )
        size = f"{counted(len(self._net.bus), 'bus', 'buses')} x {counted(horizon.steps, 'step')}"
        method = f", by ADMM in {counted(self.rounds, 'round')}" if self.rounds else ""
        method += ", by the condensed engine" if self.engine == "condensed" else ""
        method += ", on three phases" if phases else ""
        lines = [
            f"Market of {size} of {horizon.step_hours:g} h{method}",
            f"Welfare {self.welfare:,.2f}",
            f"Prices {low} to {high} per MWh, mean {mean}",
            repr(self.carbon),
            repr(self.ac_check),
            repr(self.exactness),
        ]
        if self.risk is not None:
            lines.append(repr(self.risk))
        if self._market.switches is not None:
            opened = int((self.switching["action"] == "open").sum())
            lines.append(f"Switching: {opened} opened and {len(self.switching) - opened} closed")
        if self.shed_mwh:
            lines.append(
                f"Load shed{' or cut off' * bool(self._market.lost_mw)}: {self.shed_mwh:,.4g} MWh"
            )
        if self.unmet_mwh:
            lines.append(f"Charging left unmet: {self.unmet_mwh:,.4g} MWh")
        upstream = self._market.upstream
        if upstream.has_peak_charge.any():
            bought = self._dispatch.upstream.p_mw
            lines.append(
                f"Peak charge {upstream.peak_cost(bought).sum():,.2f}, at a highest import of "
                f"{bought[:, upstream.has_peak_charge].max():,.4g} MW"
            )
        if "make_whole" in self._accounts:
            lines.append(f"Make-whole payments: {self._accounts['make_whole'].sum():,.2f}")
        lines += filter(None, [self._tap_hint(self.binding_limits)])
        for schedule in self._dispatch.schedules:
            if isinstance(schedule.participants, PooledFleets):
                planned = np.abs(schedule.p_mw).sum() * horizon.step_hours
                missed = self.undeliverable_mwh.sum()
                lines.append(
                    f"The vehicles cannot deliver {missed:.3g} of the {planned:.3g} MWh pooled"
                )
        return lines

    def __repr__(self) -> str:
        return "\n".join(self._lines())

    def _repr_html_(self) -> str:
        title, *facts = map(html.escape, self._lines())
        return f"<strong>{title}</strong><ul>{''.join(f'<li>{fact}</li>' for fact in facts)}</ul>"
