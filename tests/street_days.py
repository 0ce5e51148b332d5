"""Two unbalanced days, whose prices and welfare in reference/ come from an independent AC-OPF."""

import numpy as np
import pandapower as pp
import pandas as pd
from checks import NO_REACTIVE

import pp_dlmp as dlmp

PRICE = np.array([62, 58, 55, 54, 56, 65, 85, 105, 100, 85, 70, 58,
    50, 48, 52, 65, 85, 115, 140, 150, 125, 100, 82, 70.0])  # fmt: skip
LOAD = np.array([.35, .3, .28, .27, .28, .35, .55, .7, .6, .5, .45, .45,
                 .45, .42, .42, .48, .6, .8, .95, 1, .9, .75, .6, .45])  # fmt: skip
SUN = np.round(np.clip(np.sin(np.pi * (np.arange(24) - 5.5) / 14), 0, None) ** 1.5, 4)


def start_day(net, price=PRICE):
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, 1.1
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    dlmp.set_horizon(net, 24)
    dlmp.set_grid_tariff(net, 0, price)
    loads = net.asymmetric_load
    for column in (name.format(phase) for name in ("p_{}_mw", "q_{}_mvar") for phase in "abc"):
        values = pd.DataFrame(np.outer(LOAD, loads[column]), columns=loads.index)
        dlmp.set_profile(net, "asymmetric_load", column, values)


def add_pv(net, bus, phases, cost):
    index = pp.create_sgen(
        net,
        bus,
        0.0,
        controllable=True,
        min_p_mw=0.0,
        max_p_mw=0.0046,
        phases=phases,
        **NO_REACTIVE,
    )
    pp.create_poly_cost(net, index, "sgen", cost)
    dlmp.set_profile(net, "sgen", "max_p_mw", pd.DataFrame({index: 0.0046 * SUN}))


def street():
    """Nine houses behind a Dyn transformer. Most PV is on phase a, which reaches 1.1 pu."""
    net = pp.create_empty_network()
    pp.create_buses(net, 11, [20.0] + 10 * [0.4])
    pp.create_ext_grid(net, 0, vm_pu=1.04, s_sc_max_mva=100, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
    pp.create_transformer_from_parameters(
        net,
        0,
        1,
        0.25,
        20,
        0.4,
        1.2,
        4,
        0.6,
        0.3,
        shift_degree=150,
        vector_group="Dyn",
        vk0_percent=4,
        vkr0_percent=1.2,
        mag0_percent=10000,
        mag0_rx=0,
        si0_hv_partial=0.9,
    )
    for start, end in ((1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 7), (3, 8), (8, 9), (9, 10)):
        km, r, x, ka = (0.08, 0.208, 0.08, 0.27) if end <= 4 else (0.06, 0.642, 0.083, 0.142)
        pp.create_line_from_parameters(
            net,
            start,
            end,
            km,
            r,
            x,
            230,
            ka,
            r0_ohm_per_km=4 * r,
            x0_ohm_per_km=4 * x,
            c0_nf_per_km=120,
        )
    houses_kw = [
        (2, 2, 2),
        (1, 3, 1),
        (1, 2, 2),
        (1.5, 2.5, 1),
        (1, 2, 1.5),
        (1, 3, 1),
        (2, 1, 2),
        (1, 2, 1.5),
        (1, 2.5, 2),
    ]
    for bus, kw in enumerate(houses_kw, 2):
        pp.create_asymmetric_load(net, bus, *(np.array(kw) / 1e3), *(0.3 * np.array(kw) / 1e3))
    start_day(net)
    for bus, phases, cost in (
        (4, "a", 4),
        (5, "a", 5),
        (6, "a", 6),
        (7, "a", 7),
        (10, "a", 5),
        (9, "c", 5),
        (8, "b", 5),
        (9, "a", 5),
    ):
        add_pv(net, bus, phases, cost)
    for bus, phases in ((6, "a"), (7, "b")):
        dlmp.create_load_aggregator(net, bus, 0.003, 90, 3e4, phases=phases)
    dlmp.create_battery(net, 10, 0.006, 0.015, soc_percent=50, degradation_per_mw2h=1500)
    return net


def street_limits():
    """The same street, where the voltage unbalance and one phase's current bind as well."""
    net = street()
    net.bus["max_unbalance_percent"] = 0.8
    net.line.loc[8, "max_loading_percent"] = 9.0
    return net


CASES = [street, street_limits]
