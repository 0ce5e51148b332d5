"""A housing estate in which every house has PV, a battery, a heat pump and a wallbox.

Each station is a 250 kVA transformer with two streets of 20 houses. Costs are linear and prices
repeat for an hour, so that many schedules are equally good.
"""

from pathlib import Path
from typing import NamedTuple

import days
import numpy as np
import pandapower as pp
import pandas as pd

import pp_dlmp as dlmp
from pp_dlmp._workbook.template import workbook_with

HOUSES_PER_STATION = 40
PUMP_MW, WALLBOX_MW, STORE_LOSS_PER_H = 0.003, 0.011, 0.01
Q_PER_P = 0.3
_CABLE = {"std_type": "NAYY 4x150 SE", "max_loading_percent": 100.0}


class Houses(NamedTuple):
    """Profiles are steps x houses, and the rest has one value for each house."""

    load_mw: np.ndarray
    pv_mw: np.ndarray
    cop: np.ndarray
    battery_mw: np.ndarray
    battery_mwh: np.ndarray
    heat_mw: np.ndarray
    store_mwh: np.ndarray
    arrival_step: np.ndarray
    departure_step: np.ndarray
    session_mwh: np.ndarray


GRID_CODES = {
    "AS/NZS 4777.2": ("volt_var", "volt_watt"),
    "IEEE 1547": ("volt_var", "volt_watt"),
    "VDE-AR-N 4105": ("power_factor",),
}


def mild_prices():
    day = pd.read_csv(Path(__file__).parents[1] / "tests/reference/day.csv")
    return np.repeat(day["buy_price"].to_numpy() / 8, 4)


def _at_steps(values, steps):
    return np.asarray(values)[np.arange(steps) * len(values) // steps]


def grid(stations, seed=0):
    """Return the net without customers, and the houses' buses."""
    generator, net = np.random.default_rng(seed), pp.create_empty_network()
    band = {"min_vm_pu": 0.92, "max_vm_pu": 1.07}
    medium = pp.create_buses(net, stations + 1, 20.0, **band)
    pp.create_ext_grid(net, medium[0], vm_pu=1.02)
    upstream = np.where(np.arange(stations) % 25, medium[:-1], medium[0])
    cable = "NA2XS2Y 1x150 RM/25 12/20 kV"
    pp.create_lines(net, upstream, medium[1:], 0.6, cable, max_loading_percent=100.0)
    doors = []
    for station in medium[1:]:
        low = pp.create_buses(net, HOUSES_PER_STATION + 1, 0.4, **band)
        rating = 0.25, 20, 0.4, 1.3, 4, 0.6, 0.24
        pp.create_transformer_from_parameters(
            net, station, low[0], *rating, shift_degree=150, max_loading_percent=100.0
        )
        upstream = np.where(np.arange(HOUSES_PER_STATION) % 20, low[:-1], low[0])
        lengths = generator.uniform(0.015, 0.04, HOUSES_PER_STATION)
        pp.create_lines(net, upstream, low[1:], lengths, **_CABLE)
        doors.append(low[1:])
    return net, np.concatenate(doors)


def random_houses(count, seed=0, steps=96):
    """The draws are by quarter hour, so that every step length has the same houses."""
    generator, hour = np.random.default_rng(seed + 1), days.hours_of(steps)[:, None]
    sun = np.sin(np.clip((hour - 5.5) / 15, 0, 1) * np.pi) ** 2 * (hour < 20.5)
    use = 0.5 + 0.5 * np.exp(-(((hour - 7.5) / 1.5) ** 2)) + np.exp(-(((hour - 19) / 2.5) ** 2))

    def between(low, high):
        return generator.uniform(low, high, count)

    usual_mw, noise = between(3e-4, 8e-4), generator.uniform(0.7, 1.3, (96, count))
    return Houses(
        load_mw=usual_mw * use * _at_steps(noise, steps),
        pv_mw=between(0.006, 0.014) * sun,
        cop=3.2 + 0.6 * np.sin((hour - 9) / 12 * np.pi),
        battery_mw=between(0.003, 0.006),
        battery_mwh=between(0.006, 0.014),
        heat_mw=between(0.001, 0.003),
        store_mwh=between(0.006, 0.015),
        arrival_step=generator.integers(60, 84, count) * steps // 96,
        departure_step=generator.integers(24, 36, count) * steps // 96,
        session_mwh=between(0.004, 0.025),
    )


def add_houses(net, buses, prices, seed=0, steps=96, day_count=1, cars_feed_back=False):
    """Put a house at each bus, and repeat one day of `steps` and `prices` `day_count` times."""
    own, total = random_houses(len(buses), seed, steps), steps * day_count

    def daily(profile):
        return np.tile(profile, (day_count, 1))

    def set_profile(table, column, index, profile):
        dlmp.set_profile(net, table, column, pd.DataFrame(daily(profile), columns=index))

    dlmp.set_horizon(net, total, 24 / steps)
    days.set_prices(net, np.tile(_at_steps(prices, steps), day_count))
    loads = pp.create_loads(net, buses, 0.0)
    set_profile("load", "p_mw", loads, own.load_mw)
    set_profile("load", "q_mvar", loads, Q_PER_P * own.load_mw)
    limits = {"min_p_mw": 0.0, "max_p_mw": 0.02, **days.NO_REACTIVE_POWER}
    roofs = pp.create_sgens(net, buses, 0.0, controllable=True, **limits)
    set_profile("sgen", "max_p_mw", roofs, own.pv_mw)
    dlmp.create_batteries(net, buses, own.battery_mw, own.battery_mwh)
    store = {"store_mwh": own.store_mwh, "store_loss_per_h": STORE_LOSS_PER_H}
    dlmp.create_heat_pumps(net, buses, PUMP_MW, own.heat_mw, daily(own.cop), **store)

    cars = pd.DataFrame({"bus": buses, "max_p_mw": WALLBOX_MW})
    if cars_feed_back:
        cars = cars.assign(min_e_mwh=0.01, max_e_mwh=0.06, departure_e_mwh=0.05)
        cars["arrival_e_mwh"] = cars["departure_e_mwh"] - own.session_mwh
    else:
        cars["energy_mwh"] = own.session_mwh
    nights = [
        cars.assign(
            arrival_step=own.arrival_step + midnight,
            departure_step=(own.departure_step + midnight + steps) % total,
        )
        for midnight in range(0, total, steps)
    ]
    dlmp.create_ev_aggregators(net, pd.concat(nights, ignore_index=True))
    return net


def estate(stations, prices, seed=0, steps=96, **options):
    """One station on the mild prices has a welfare of 240.13. The options are add_houses'."""
    return add_houses(*grid(stations, seed), prices, seed, steps, **options)


def of_size(count, prices, **options):
    """Return an estate of `count` houses. The last station's streets may be partly empty."""
    net, buses = grid(-(-count // HOUSES_PER_STATION))
    return add_houses(net, buses[:count], prices, **options)


def on_single_phases(net, tables=("load", "sgen"), seed=0):
    """Put each house's rows of these tables on one phase, which is drawn at random."""
    phase = pd.Series(np.random.default_rng(seed).choice(list("abc"), len(net.bus)), net.bus.index)
    for table in tables:
        net[table]["phases"] = phase[net[table]["bus"]].to_numpy()
    dlmp.fill_zero_sequence(net)
    return net


def as_workbook(buses, prices):
    """Return the bytes of a workbook with the market that add_houses makes."""
    own = random_houses(len(buses))
    clock = pd.date_range("2025-01-01", periods=96, freq="15min").strftime("%H:%M")
    series = {"time": clock, "price [money/MWh]": prices, "cop": own.cop[:, 0]}
    sheets = {"ext_grid": [{"buy_price [money/MWh]": "price"}]}
    for k, bus in enumerate(buses):
        series[f"use {k} [kW]"] = 1e3 * own.load_mw[:, k]
        series[f"reactive {k} [kvar]"] = 1e3 * Q_PER_P * own.load_mw[:, k]
        series[f"sun {k} [kW]"] = 1e3 * own.pv_mw[:, k]
        rows = {
            "load": {"p [kW]": f"use {k}", "q [kvar]": f"reactive {k}"},
            "sgen": {"max_p [kW]": f"sun {k}"},
            "battery": {
                "max_p [kW]": 1e3 * own.battery_mw[k],
                "max_e [kWh]": 1e3 * own.battery_mwh[k],
            },
            "heat_pump": {
                "max_p [kW]": 1e3 * PUMP_MW,
                "heat_demand [kW]": 1e3 * own.heat_mw[k],
                "cop": "cop",
                "store [kWh]": 1e3 * own.store_mwh[k],
                "store_loss [1/h]": STORE_LOSS_PER_H,
            },
            "ev_aggregator": {"charger [kW]": 1e3 * WALLBOX_MW},
        }
        for sheet, row in rows.items():
            sheets.setdefault(sheet, []).append({"name": f"{sheet} {k}", "bus": bus, **row})
        stay = {
            "fleet": f"ev_aggregator {k}",
            "plug in": clock[own.arrival_step[k]],
            "plug out": clock[own.departure_step[k]],
            "energy [kWh]": 1e3 * own.session_mwh[k],
        }
        sheets.setdefault("stays", []).append(stay)
    return workbook_with(sheets | {"series": pd.DataFrame(series).to_dict("records")})


def add_tap_changers(net):
    taps = {"tap_side": "hv", "tap_changer_type": "Ratio", "tap_step_percent": 2.5}
    taps |= {"tap_min": -2.0, "tap_max": 2.0, "tap_neutral": 0.0, "tap_pos": 0.0}
    for column, value in taps.items():
        net.trafo[column] = value


def other_seed(prices):
    return estate(1, prices, seed=1)


def simbench_grid(prices):
    """1-LV-semiurb4--0-sw, with a house in place of the customers at each of 39 buses."""
    import simbench

    net = simbench.get_simbench_net("1-LV-semiurb4--0-sw")
    buses = np.unique(net.load["bus"])
    del net["profiles"]
    for table in ("load", "sgen", "storage"):
        net[table] = net[table].iloc[:0]
    return add_houses(net, buses, prices)


def with_sites(net, **terms):
    for table in ("load", "sgen", "storage"):
        net[table]["site"] = "house " + net[table]["bus"].astype(str)
    for name in net.sgen["site"]:
        dlmp.set_site(net, name, **terms)
    return net


def import_fee(prices):
    return with_sites(estate(1, prices), import_fee_per_mwh=90.0)


def cars_feed_back(prices):
    return estate(1, prices, cars_feed_back=True)


def reactive_offers(prices):
    """The PV inverters offer a band of reactive power, and the batteries their whole circle."""
    net = estate(1, prices)
    net.sgen["max_q_mvar"] = 0.44 * dlmp.get_series(net, "sgen", "max_p_mw").max()
    net.sgen["min_q_mvar"] = -net.sgen["max_q_mvar"]
    batteries = net.storage.index[:HOUSES_PER_STATION]
    rating = net.storage.loc[batteries, "max_p_mw"]
    for column, value in ("max_s_mva", rating), ("max_q_mvar", rating), ("min_q_mvar", -rating):
        net.storage.loc[batteries, column] = value
    return net


def meshed(prices):
    net, buses = grid(1)
    pp.create_line(net, buses[19], buses[39], 0.05, **_CABLE)
    return add_houses(net, buses, prices)


def quarter_hour_prices(prices):
    """The prices jump from step to step. The lowest fifth is negative, and the next fifth zero."""
    jumpy = prices + np.random.default_rng(0).normal(0, 25, len(prices))
    return estate(1, jumpy - np.clip(jumpy, *np.quantile(jumpy, [0.2, 0.4])))


def five_minutes(prices):
    return estate(1, prices, steps=288)


def infeasible(prices):
    """The transformer cannot bring the night's energy, however the houses shift it."""
    net = estate(1, prices)
    net.trafo["max_loading_percent"] = 8.0
    return net


VARIANTS = [
    other_seed,
    simbench_grid,
    import_fee,
    cars_feed_back,
    reactive_offers,
    meshed,
    quarter_hour_prices,
    five_minutes,
    infeasible,
]
