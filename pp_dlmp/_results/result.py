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
from .._inputs.net.findings import counted, input_error
from .._inputs.net.horizon import Horizon
from .._inputs.net.stored_results import get_series
from .._market.market import Market
from .._market.taps import fixed_tap_hint
from .._optimise.solvers.deadline import Deadline
from .._participants.dispatch import Dispatch
from .._participants.ev_pool import PooledFleets
from .._risk.safety import Safety
from .._types import Array, Net
from .emissions import CarbonAccount
from .marginal_emissions import MarginalEmissions, marginal_emissions
from .price_explanation import explain_price
from .settlement import Trades, with_footprints
from .tracing import Traced, trace
from .vehicles import follow_with_vehicles


@dataclass(frozen=True, repr=False, eq=False)
class MarketResult:
    """A cleared market. It keeps its own copy of the net, so later changes do not touch it.

    Money is in the prices' currency, over the horizon unless said otherwise.

    - `welfare`: utility less all costs.
    - `ac_check`, `exactness`, `carbon`: the verdict of runpp, the way taken, the tonnes.
    - `settlement`: a row a participant, with energy, payment, cost, emissions and surplus.
    - `marginal_emissions`, `carbon_intensity`: tonnes per MWh, by step and bus.
    - `profit`: those surpluses by step. `steps`: welfare, exchange, losses and tonnes by step.
    - `binding_limits`: each limit that binds, with its shadow price.
    - `engine`: "full" or "condensed", whichever gave the answer.
    - `rounds`, `residuals`: ADMM's rounds and their history; 0 and None for a central clearing.
    - `risk`: after `run_market(net, risk=...)`, the margins, their cost and its causes.
    """

    welfare: float
    ac_check: ACCheck
    exactness: Exactness
    carbon: CarbonAccount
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
    _flow: OutcomeFlow | None
    _options: dict[str, Any] = field(default_factory=dict)
    risk: Safety | None = None

    def get_series(self, table: str, column: str) -> pd.DataFrame:
        """Return a result or an input as steps x elements, as `pp_dlmp.get_series` does."""
        return get_series(self._net, table, column)

    @cached_property
    def settlement(self) -> pd.DataFrame:
        """A row an account, with its energy, payment, cost, emissions, footprint and surplus."""
        return with_footprints(self._accounts, self._trades, self._traced)

    @property
    def carbon_intensity(self) -> pd.DataFrame:
        """The average tonnes in each MWh that arrives at a bus, as steps x buses."""
        return pd.DataFrame(self._traced.intensity, self._horizon.index, self._net.bus.index)

    @cached_property
    def _traced(self) -> Traced:
        return trace(self._net, self._dispatch)

    @property
    def marginal_emissions(self) -> pd.DataFrame:
        """The tonnes that one more MWh at a bus and step adds over the horizon, as steps x buses.

        Everyone responds, storage included, but taps and units stay as they are. The first use
        clears the market two or three times more.
        """
        return self._by_bus(self._marginal.t_per_mwh)

    @property
    def marginal_emissions_one_sided(self) -> pd.DataFrame:
        """True where the price has a kink, so that one MWh less may save another amount."""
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
        """Each stay's `p_mw` and `e_mwh` by step; for a pooled fleet, the nearest it can follow."""
        return self._followed[0]

    @property
    def undeliverable_mwh(self) -> pd.Series:
        """By storage index, the MWh by which a fleet's vehicles must miss its schedule."""
        return self._followed[1]

    @cached_property
    def _followed(self) -> tuple[pd.DataFrame, pd.Series]:
        return follow_with_vehicles(self._dispatch.schedules)

    @property
    def shed_mwh(self) -> float:
        """The load that was shed or cut off; `res_load.shed_p_mw` says where and when."""
        shed = sum(
            np.sum(schedule.columns.get("shed_p_mw", 0.0)) for schedule in self._dispatch.schedules
        )
        shed += sum(own.to_numpy().sum() for own in self._market.lost_mw.values())
        return float(shed) * self._horizon.step_hours

    @property
    def unmet_mwh(self) -> float:
        """What vehicles lack as they leave; `vehicles` and `res_storage.unmet_mwh` say which."""
        return float(sum(np.sum(s.columns.get("unmet_mwh", 0.0)) for s in self._dispatch.schedules))

    def explain(self, bus: int, step: Any = 0, phase: str | None = None) -> str:
        """Say in a few lines why a bus has its price at a step, given by number or time.

        After three phases, it explains the price of one `phase`, or else of each.
        """
        if bus not in self._net.bus.index:
            raise input_error("bus", "", [bus], "there is no such bus", "Give an index of net.bus")
        position = self._horizon.position(step)
        if phase is None and (phases := self._market.grid.phase_nodes):
            return "\n".join(self.explain(bus, step, own) for own in phases)
        columns = [name for name in self._net.res_bus if name.startswith("lam_p")]
        parts = pd.Series({c: self._prices(phase, c[5:])[bus].iloc[position] for c in columns})
        binding = self.binding_limits[self.binding_limits["step"].eq(position).fillna(False)]
        mw = self.steps["exchange_mw"].iloc[position]
        exchange = f"{abs(mw):.3g} MW is {'bought' if mw > 0 else 'sold'}"
        if abs(mw) < 1e-6:
            exchange = "nothing is traded, so local offers set the price"
        when = "" if self._horizon.start is None else f" ({self._horizon.index[position]})"
        place = f"Bus {bus}{f', phase {phase},' if phase else ''} at step {position}{when}"
        text = explain_price(place, parts, binding, exchange, self.carbon.tier)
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
        size = f"{counted(len(self._net.bus), 'bus', 'buses')} x {counted(horizon.steps, 'step')}"
        method = f", by ADMM in {counted(self.rounds, 'round')}" if self.rounds else ""
        method += ", by the condensed engine" if self.engine == "condensed" else ""
        method += ", on three phases" if phases else ""
        lines = [
            f"Market of {size} of {horizon.step_hours:g} h{method}",
            f"Welfare {self.welfare:,.2f}",
            f"Prices {np.nanmin(prices):,.2f} to {np.nanmax(prices):,.2f} per MWh, "
            f"mean {np.nanmean(prices):,.2f}",
            repr(self.carbon),
            repr(self.ac_check),
            repr(self.exactness),
        ]
        if self.risk is not None:
            lines.append(repr(self.risk))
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
