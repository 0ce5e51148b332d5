"""Seeded market days on any grid, for the benchmarks."""

import numpy as np
import pandapower as pp
import pandas as pd

import pp_dlmp as dlmp

NO_REACTIVE_POWER = {"min_q_mvar": 0.0, "max_q_mvar": 0.0}


def hours_of(steps):
    return (np.arange(steps) + 0.5) * 24 / steps


def daily_prices(steps):
    hours = hours_of(steps)
    return 80 + 25 * np.sin((hours - 13) * np.pi / 12) + 25 * np.cos((hours - 8) * np.pi / 6)


def sunny_prices(steps):
    """An invented spring Sunday, with nine hours below zero."""
    hours = np.floor(hours_of(steps)) + 0.5
    return 0.7 * daily_prices(steps) - 180 * np.exp(-(((hours - 13.5) / 3.8) ** 2))


def shape_loads(net, steps, scale=1.0):
    dlmp.set_horizon(net, steps, 24 / steps)
    shape = scale * (0.72 + 0.25 * np.sin((hours_of(steps) - 11) * np.pi / 12))
    for column in ("p_mw", "q_mvar"):
        values = pd.DataFrame(np.outer(shape, net.load[column]), columns=net.load.index)
        dlmp.set_profile(net, "load", column, values)


def peak_mw(net):
    loads = net.load["p_mw"] * net.load["scaling"]
    return loads.sum() + net.asymmetric_load[["p_a_mw", "p_b_mw", "p_c_mw"]].to_numpy().sum()


def add_flexibility(net, count=3, share=0.1, seed=0):
    """Add `count` batteries and as many flexible loads, each lot `share` of the peak load."""
    generator = np.random.default_rng(seed)
    buses = np.concatenate([net.load["bus"], net.asymmetric_load["bus"]])
    for _ in range(count):
        size = share * peak_mw(net) / count * generator.uniform(0.5, 1.5)
        battery_bus, load_bus = generator.choice(buses, 2)
        dlmp.create_battery(net, battery_bus, size, 3 * size, degradation_per_mw2h=2 / size)
        dlmp.create_load_aggregator(net, load_bus, size, generator.uniform(100, 200), 150 / size)


def add_pv(net, count, peak_mw, steps, seed=0):
    generator = np.random.default_rng(seed)
    sun = dlmp.random_pv(steps, 24 / steps, seed=seed) * peak_mw / count
    for bus in generator.choice(net.load["bus"], count):
        limits = {"min_p_mw": 0.0, "max_p_mw": sun.max(), **NO_REACTIVE_POWER}
        pv = pp.create_sgen(net, bus, 0.0, controllable=True, **limits)
        dlmp.set_profile(net, "sgen", "max_p_mw", pd.DataFrame({pv: sun}))


def set_prices(net, prices, spread=0.0):
    for ext_grid in net.ext_grid.index:
        dlmp.set_grid_tariff(net, ext_grid, prices, prices - spread)


def feeder(buses, seed=0):
    """A radial 20 kV cable grid with feeders of 50 buses and 60 kW of peak load at each."""
    generator = np.random.default_rng(seed)
    net = pp.create_empty_network()
    pp.create_buses(net, buses, 20.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    children = np.arange(1, buses)
    place = (children - 1) % 50
    parents = np.where(
        place == 0, 0, children - np.minimum(generator.integers(1, 4, buses - 1), place)
    )
    lengths = generator.uniform(0.3, 1.0, buses - 1)
    cable = "NA2XS2Y 1x95 RM/25 12/20 kV"
    pp.create_lines(net, parents, children, lengths, cable, max_loading_percent=100.0)
    p_mw = generator.uniform(0.03, 0.09, buses - 1)
    pp.create_loads(net, children, p_mw, 0.3 * p_mw)
    return net


def feeder_day(buses, steps, vehicles=0):
    net = feeder(buses)
    shape_loads(net, steps)
    set_prices(net, daily_prices(steps), spread=10.0)
    add_flexibility(net, max(buses // 50, 1))
    add_pv(net, max(buses // 50, 1), 0.4 * peak_mw(net), steps)
    if vehicles:
        fleet = dlmp.random_fleet(vehicles, steps, 24 / steps)
        dlmp.create_ev_aggregator(net, 1, fleet, degradation_per_mw2h=600 / vehicles)
    return net


def against_the_upper_voltage_limit(net, steps):
    add_pv(net, len(net.bus) // 66, 1.2 * peak_mw(net), steps, seed=1)
    net.bus["max_vm_pu"] = 1.02


def add_single_phase_customers(net, steps):
    """Give the houses 35 PV systems, most on phase a, 10 batteries and 5 flexible loads."""
    buses, sun = net.asymmetric_load["bus"].to_numpy(), 0.006 * dlmp.random_pv(steps, 24 / steps)
    limits = {"min_p_mw": 0.0, "max_p_mw": 0.006, **NO_REACTIVE_POWER}
    for bus, phase in zip(buses[20:], 7 * "aaabc", strict=True):
        pv = pp.create_sgen(net, bus, 0.0, controllable=True, phases=phase, **limits)
        dlmp.set_profile(net, "sgen", "max_p_mw", pd.DataFrame({pv: sun}))
    for bus, phase in zip(buses[::6], "abcabcabca", strict=True):
        dlmp.create_battery(net, bus, 0.003, 0.008, degradation_per_mw2h=1000, phases=phase)
    for bus, phases in zip(buses[3::11], ["a", "b", "c", "ab", "abc"], strict=True):
        dlmp.create_load_aggregator(net, bus, 0.004, 120, 2e4, phases=phases)
