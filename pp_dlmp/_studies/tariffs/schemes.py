"""Each scheme's outcome on one net: the customers plan, the grid answers, and they plan again."""

from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

from ..._clearing.task import Task
from ..._errors import InputError
from ..._market.market import Market
from ..._optimise.expressions import NONE
from ..._optimise.solvers.programs import Infeasible, NoSolution
from ..._participants.base import PLACEHOLDER_MW, Participants
from ..._participants.fixed_storage import FixedStorage
from ..._participants.inverters import CURVE_TOLERANCE
from ..._participants.shedding import SheddableLoads
from ..._participants.storage import ElectricStores
from ..._results.result import MarketResult
from ..._types import Array, Net
from .caps import Caps
from .dimming import dimmed
from .envelopes import within_envelopes
from .figures import Trial
from .outcome import outcome_of
from .response import Plan, best_responses

_FLAT_TRIALS, _FLAT_REFINEMENTS = 7, 8
_PENALTY = 1e3  # times the money that changes hands, for a limit that is exceeded by all its size
_MOST_DENIALS = 10  # rounds in which stores plan again for what their curves denied


class Schemes:
    """Taps and units stay as they are under DLMP. The sgens in `freed` always respond."""

    def __init__(self, net: Net, dlmp: MarketResult, engine: str, freed: pd.Index) -> None:
        self._net, self._dlmp, self._task = net, dlmp, Task(dlmp._market, engine=engine)
        self._market = dlmp._market
        self.upstream_price = self._market.upstream_price(dlmp._dispatch)
        self._known: list[tuple[list[Plan], Trial]] = []
        self._everyone = _responding(self._market, "all")
        self._freed = freed

    def under(self, prices: Array | float, all_respond: bool) -> Trial:
        tariff = np.broadcast_to(prices, self._market.horizon.steps).astype(float)
        respond = _responding(self._market, "customers" if all_respond else "loads")
        for group in self._market.participants:
            if group.table == "sgen" and (is_freed := group.index.isin(self._freed)).any():
                respond[group.name] = is_freed | respond.get(group.name, False)
        trial = self._settled(self._market, respond, tariff, None)[0]
        has_stores = any(isinstance(group, ElectricStores) for group in self._market.participants)
        return trial._replace(storage_responds=all_respond or not has_stores)

    def best_flat(self, all_respond: bool) -> Trial:
        """Scan the range of the DLMPs, then close in on the best."""
        prices = self._dlmp.get_series("res_bus", "lam_p").to_numpy()
        low, high = np.nanmin(prices), np.nanmax(prices)
        trials: dict[float, Trial] = {}
        turnover = np.nansum(np.abs(self._dlmp._accounts[["payment", "cost"]].to_numpy(float)))
        penalty = _PENALTY * max(turnover, 1.0)
        # Nobody would offer a flat price that switches all PV off.
        floor = 1e-3 * high if (all_respond or len(self._freed)) and high > 0 else -np.inf
        low = max(low, floor)

        def loss(level: float) -> float:
            """The response to two levels is also that to all between them."""
            lower = max((known for known in trials if known <= level), default=None)
            upper = min((known for known in trials if known >= level), default=None)
            if lower is None or upper is None or trials[lower].result is not trials[upper].result:
                trials[level] = self.under(level, all_respond)
            else:
                trials[level] = trials[lower]._replace(tariff=np.full(len(prices), level))
            result = trials[level].result
            return 1e30 if result is None else penalty * trials[level].excess - result.welfare

        levels, spacing = np.linspace(low, high, _FLAT_TRIALS, retstep=True)
        # Where the level changes nothing but the bills, the mean DLMP is the fairest.
        order = [np.clip(np.nanmean(prices), low, high)] * all_respond + [*levels]
        for level in (low, high, *order):
            loss(level)
        best = min(order, key=loss)
        if spacing > 0 and len({id(trial.result) for trial in trials.values()}) > all_respond:
            options = {"maxiter": _FLAT_REFINEMENTS, "xatol": 1e-3 * spacing}
            bounds = max(best - spacing, floor), best + spacing
            minimize_scalar(loss, bounds=bounds, options=options)
        return trials[min([best, *trials], key=loss)]

    def uncontrolled(self) -> Trial:
        return self._settled(self._market, self._everyone, self.upstream_price, None, False)[0]

    def dimming(self, dim_to_mw: float) -> Trial:
        """Caps are never lifted, so the rounds end."""
        settled = partial(self._settled, self._market, self._everyone, self.upstream_price)
        trial, caps = settled(None)
        while trial.result is not None and len(trial.broken):
            more = dimmed(trial.result, trial.broken, caps or Caps(), dim_to_mw)
            if not more.differ_from(caps or Caps()):
                break
            trial, caps = settled(more)
        return trial

    def envelopes(self) -> Trial:
        """The envelopes count on the load that DLMP sheds, so the operator may still shed."""
        respond = {name: who for name, who in self._everyone.items() if name != SheddableLoads.name}
        market, respond, caps = within_envelopes(self._dlmp, respond)
        return self._settled(market, respond, self.upstream_price, caps)[0]

    def _settled(
        self,
        market: Market,
        respond: dict[str, Array],
        tariff: Array,
        caps: Caps | None,
        is_controlled: bool = True,
    ) -> tuple[Trial, Caps | None]:
        """Return the outcome, and the caps with those that the stores' curves have added."""
        for _ in range(_MOST_DENIALS):
            plans = _planned(market, respond, tariff, caps, is_controlled)
            trial = self._outcome(market, plans, is_controlled, caps is None and is_controlled)
            if trial.result is None or not (denied := _denied(trial.result, plans)):
                break
            caps = (caps or Caps()).lowered(denied, {})
        return trial._replace(tariff=tariff), caps

    def _outcome(self, market: Market, plans: list[Plan], steers_q: bool, is_plain: bool) -> Trial:
        """With linear costs, many tariffs bring the same response, and so the same clearing."""
        for known, trial in self._known if is_plain else ():
            if len(known) == len(plans) and all(map(Plan.is_like, known, plans)):
                return trial
        task = replace(self._task, market=market)
        trial = outcome_of(self._net, task, plans, steers_q)
        # Where no power flow exists, as in an island, the operator must shed load or curtail.
        fewer = [p for p in plans if p.group.sign > 0 and not isinstance(p.group, SheddableLoads)]
        if trial.result is None and len(fewer) < len(plans):
            trial = outcome_of(self._net, task, fewer, steers_q)
        if is_plain:
            self._known.append((plans, trial))
        return trial


def _responding(market: Market, who: Literal["loads", "customers", "all"]) -> dict[str, Array]:
    """Mark by kind those that answer a price. The operator dispatches the others.

    "customers" leaves it the plants that burn fuel outside a site, whose cost shows in the welfare.
    """

    def responds(group: Participants) -> Array:
        everyone = np.full(len(group.index), not isinstance(group, FixedStorage))
        if who == "loads":
            return everyone & (group.table == "load" and not isinstance(group, SheddableLoads))
        if group.sign > 0:
            return everyone
        most_mw = np.minimum(np.abs(group.power_range()).max(axis=0), group["max_s_mva"])
        is_slack, is_renewable = (
            group.data.get(name, ~everyone[None])[0] for name in ("is_slack", "is_renewable")
        )
        is_chosen = is_renewable | (market.sites.places(group) != NONE) | (who == "all")
        return is_chosen & (most_mw < PLACEHOLDER_MW).all(axis=0) & ~is_slack

    return {group.name: marks for group in market.participants if (marks := responds(group)).any()}


def _planned(
    market: Market, respond: dict[str, Array], tariff: Array, caps: Caps | None, is_controlled: bool
) -> list[Plan]:
    try:
        return best_responses(market, respond, tariff, caps, is_controlled)
    except NoSolution as failure:
        groups = (group for group in market.participants if group.name in respond)
        names = "; ".join(f"{group.table}, index {list(group.index)}" for group in groups)
        remedy = "Give each a min_p_mw and a max_p_mw"
        remedy = "Widen their sites' limits" if isinstance(failure, Infeasible) else remedy
        raise InputError(f"{names}: no best response to a tariff ({failure}). {remedy}.") from None


def _denied(result: MarketResult, plans: list[Plan]) -> dict[str, Array]:
    """Return caps for the stores whose curves gave less than they planned, at what they gave."""
    given, caps = {s.participants.name: s.p_mw for s in result._dispatch.schedules}, {}
    for group, _, values in plans:
        if isinstance(group, ElectricStores) and "curves" in group.data:
            p_mw, noise_mw = given[group.name], CURVE_TOLERANCE * group["sn_mva"]
            is_denied = [sign * (values["p"] - p_mw) > noise_mw for sign in (1, -1)]
            if np.any(is_denied):
                caps[group.name] = np.where(is_denied, np.abs(p_mw), np.inf)
    return caps
