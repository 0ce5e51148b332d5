"""The paper's 33-bus case as a ready net. docs/method/paper.md says which values are assumed."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
from numpy.typing import ArrayLike

from ..._errors import InputError
from ..._inputs.market.carbon_tiers import set_carbon_tiers
from ..._inputs.series.horizon import set_horizon
from ..._inputs.series.profiles import set_profile
from ..._participants.battery import create_battery
from ..._participants.ev_aggregator import create_ev_aggregator
from ..._participants.ext_grid import set_grid_tariff
from ..._participants.load_aggregator import create_load_aggregator
from ..._types import Array, Net
from .random_inputs import random_fleet, random_pv, random_wind

_TARIFF = np.repeat([300.0, 700.0, 1200.0, 700.0, 1200.0, 700.0, 300.0], [7, 3, 3, 5, 3, 1, 2])
_LOAD_SHAPE = (
    0.55, 0.50, 0.48, 0.47, 0.48, 0.53, 0.62, 0.72, 0.80, 0.85, 0.88, 0.90,
    0.87, 0.84, 0.82, 0.83, 0.88, 0.95, 1.00, 1.00, 0.96, 0.86, 0.74, 0.62,
)  # fmt: skip
_FORECAST_DRAWS = 200
_NO_REACTIVE_POWER = {"min_q_mvar": 0.0, "max_q_mvar": 0.0}


def paper_case(
    *,
    steps: int = 24,
    step_hours: float = 1.0,
    seed: int | None = 0,
    load_scale: float = 1.0,
    load_shape: ArrayLike | None = None,
    buy_price: ArrayLike | None = None,
    sell_price: ArrayLike | None = None,
    quota_t_per_mwh: float = 0.4,
    vm_band_pu: tuple[float, float] = (0.9, 1.1),
    pv_mw: float = 0.8,
    pv_shape: ArrayLike | None = None,
    pv_cost_per_mwh: float = 20.0,
    wind_mw: float = 0.8,
    wind_shape: ArrayLike | None = None,
    wind_cost_per_mwh: float = 30.0,
    ramps_mw_per_h: Sequence[float] = (0.35, 0.5),
    flexible_mw: float = 0.3,
    utilities_per_mwh: Sequence[float] = (6000.0, 4000.0, 2000.0),
    utility_slope_per_mw2h: float = 1e5,
    battery_min_e_mwh: float = 0.2,
    battery_soc_percent: float | None = 50.0,
    battery_self_discharge_per_h: float = 0.001,
    battery_degradation_per_mw2h: float = 20.0,
    fleet: pd.DataFrame | None = None,
    ev_model: str = "vehicles",
    ev_efficiency: float = 0.95,
    ev_degradation_per_mw2h: float = 40.0,
) -> Net:
    """Build the 33-bus case of Wu (2026), section 5.1, ready for `run_market`.

    It is `case33bw` with two gas turbines, PV, wind, three load aggregators, a battery and an EV
    fleet. Money is in CNY. Most arguments are values that the paper leaves open. Shapes and the buy
    and sell prices take a number or one value per step.

    Three assumptions have no argument, but a column of the net: only the upstream grid supplies
    reactive power (`min_q_mvar`, `max_q_mvar`), the lines keep ratings that never bind
    (`max_i_ka`), and the turbines pay the first carbon tier's price (`carbon_price_per_t`).

    Args:
        steps: The number of steps, from midnight.
        step_hours: The length of a step in hours.
        seed: The random seed for the wind, the PV and the fleet, or None for a new draw each time.
        load_scale: A factor on the fixed loads of `case33bw`.
        load_shape: The fixed loads as a share of their peak. By default a daily curve from 0.47 to
            1.
        buy_price: The price per MWh bought upstream. By default the paper's time-of-use tariff of
            300, 700 and 1200.
        sell_price: The price per MWh sold upstream. By default `buy_price - abs(buy_price) / 2`.
        quota_t_per_mwh: The free carbon allowance in tonnes per MWh bought.
        vm_band_pu: The lowest and the highest voltage in pu.
        pv_mw: The rating of the PV plant in MW.
        pv_shape: Its available power as a share of the rating. By default the mean of 200 draws of
            `random_pv`.
        pv_cost_per_mwh: Its running cost per MWh.
        wind_mw: The rating of the wind turbine in MW.
        wind_shape: Its available power as a share of the rating. By default the mean of 200 draws
            of `random_wind`, with a cosine scale from 9.5 m/s at midnight to 5.5 at noon.
        wind_cost_per_mwh: Its running cost per MWh.
        ramps_mw_per_h: The ramp limit of each of the two gas turbines, in MW per hour.
        flexible_mw: The highest power of each load aggregator in MW.
        utilities_per_mwh: The value of the first MWh to the residential, the commercial and the
            industrial aggregator.
        utility_slope_per_mw2h: How much that value falls with each MW, in CNY per MW²h.
        battery_min_e_mwh: The battery's lowest stored energy in MWh.
        battery_soc_percent: Its state of charge at the start and the end, in percent. With None the
            market chooses it.
        battery_self_discharge_per_h: The share of its stored energy that is lost each hour.
        battery_degradation_per_mw2h: Its cost of wear in CNY per MW²h, as for `create_battery`.
        fleet: The stays of the EV fleet. By default 60 vehicles from `random_fleet`.
        ev_model: "vehicles" or "pooled", as for `create_ev_aggregator`. The paper's is "pooled".
        ev_efficiency: The vehicles' efficiency, for both charging and discharging.
        ev_degradation_per_mw2h: Their cost of wear in CNY per MW²h.

    Returns:
        A new pandapower net.

    Example:
        >>> result = run_market(paper_case(load_scale=0.6))  # doctest: +SKIP
    """
    if len(utilities_per_mwh) != 3:
        raise InputError("utilities_per_mwh needs three values, one for each load aggregator.")
    if len(ramps_mw_per_h) < 2:
        raise InputError("ramps_mw_per_h needs two values, one for each gas turbine.")
    net = pandapower.networks.case33bw()
    net.name = "Wu (2026), section 5.1"
    set_horizon(net, steps, step_hours)
    hour = ((np.arange(steps) + 0.5) * step_hours % 24).astype(int)
    fleet_seed, pv_seed, wind_seed = np.random.default_rng(seed).integers(2**31, size=3).tolist()

    def by_step(name: str, given: ArrayLike | None, default: Array) -> Array:
        values = default if given is None else np.asarray(given, float)
        if values.shape not in ((), (steps,)):
            raise InputError(f"{name} has {values.size} values for {steps} steps. Give one a step.")
        return np.broadcast_to(values, steps)

    net.bus.loc[1:, ["min_vm_pu", "max_vm_pu"]] = vm_band_pu
    demand = load_scale * by_step("load_shape", load_shape, np.take(_LOAD_SHAPE, hour))
    for column in ("p_mw", "q_mvar"):
        set_profile(net, "load", column, pd.DataFrame(np.outer(demand, net.load[column])))

    net.poly_cost = net.poly_cost.iloc[:0].copy()
    net.ext_grid[["min_p_mw", "max_p_mw"]] = -5.0, 5.0
    buy = by_step("buy_price", buy_price, _TARIFF[hour])
    sell = by_step("sell_price", sell_price, buy - np.abs(buy) / 2)
    set_grid_tariff(net, 0, buy, sell, 0.85, currency="CNY")
    set_carbon_tiers(net, [5, 15], [60, 90, 150], quota_t_per_mwh)

    _add_turbine(net, "gas turbine 1", 9, (0.0, 0.6), (10, 600, 50), ramps_mw_per_h[0])
    _add_turbine(net, "gas turbine 2", 24, (0.15, 1.0), (20, 750, 60), ramps_mw_per_h[1])
    sun = random_pv(steps, step_hours, seed=pv_seed, draws=_FORECAST_DRAWS)
    speeds = 7.5 + 2 * np.cos(2 * np.pi * hour / 24)  # windier at night
    wind = random_wind(steps, seed=wind_seed, scale_m_per_s=speeds, draws=_FORECAST_DRAWS)
    _add_renewable(net, "PV", 17, pv_mw * by_step("pv_shape", pv_shape, sun), pv_cost_per_mwh)
    _add_renewable(
        net, "wind", 32, wind_mw * by_step("wind_shape", wind_shape, wind), wind_cost_per_mwh
    )

    names = ("residential", "commercial", "industrial")
    for name, bus, utility in zip(names, (6, 23, 29), utilities_per_mwh, strict=True):
        create_load_aggregator(net, bus, flexible_mw, utility, utility_slope_per_mw2h, name=name)
    create_battery(
        net,
        14,
        max_p_mw=0.6,
        max_e_mwh=2.0,
        min_e_mwh=battery_min_e_mwh,
        soc_percent=battery_soc_percent,
        self_discharge_per_h=battery_self_discharge_per_h,
        degradation_per_mw2h=battery_degradation_per_mw2h,
        name="battery",
    )
    create_ev_aggregator(
        net,
        21,
        random_fleet(60, steps, step_hours, seed=fleet_seed) if fleet is None else fleet,
        model=ev_model,
        charge_efficiency=ev_efficiency,
        discharge_efficiency=ev_efficiency,
        degradation_per_mw2h=ev_degradation_per_mw2h,
        name="EV fleet",
    )
    return net


def _add_generator(
    net: Net, name: str, bus: int, limits: tuple[float, float], **cells: float
) -> int:
    low, high = limits
    options = {"min_p_mw": low, "max_p_mw": high, **_NO_REACTIVE_POWER, **cells}
    return pp.create_sgen(net, bus, 0.0, name=name, controllable=True, **options)


def _add_turbine(
    net: Net, name: str, bus: int, limits: tuple[float, float], costs: Sequence[float], ramp: float
) -> None:
    ramps = {"ramp_up_mw_per_h": ramp, "ramp_down_mw_per_h": ramp}
    index = _add_generator(net, name, bus, limits, emission_t_per_mwh=0.5, **ramps)
    pp.create_poly_cost(net, index, "sgen", costs[1], cp0_eur=costs[0], cp2_eur_per_mw2=costs[2])


def _add_renewable(net: Net, name: str, bus: int, available_mw: Array, cost: float) -> None:
    index = _add_generator(net, name, bus, (0.0, available_mw.max()))
    pp.create_poly_cost(net, index, "sgen", cost)
    set_profile(net, "sgen", "max_p_mw", pd.DataFrame({index: available_mw}))
