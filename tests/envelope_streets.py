"""Small random streets for envelopes."""

import numpy as np
import pandapower as pp

import pp_dlmp as dlmp

CABLES = "NAYY 4x50 SE", "NAYY 4x150 SE", "48-AL1/8-ST1A 0.4"


def street(seed, houses=5, phases=1, meshed=False, steps=1):
    """Return a transformer and a tree of houses, each with a fixed load and fixed PV."""
    rng, net = np.random.default_rng(seed), pp.create_empty_network()
    pp.create_bus(net, 20.0)
    pp.create_buses(net, houses + 1, 0.4, min_vm_pu=0.93, max_vm_pu=1.07)
    pp.create_ext_grid(net, 0, vm_pu=rng.uniform(1.0, 1.04))
    rating = rng.choice([0.05, 0.1, 0.25]), 20, 0.4, 1.3, 4, 0.2, 0.3
    pp.create_transformer_from_parameters(net, 0, 1, *rating, shift_degree=150)
    doors = np.arange(2, houses + 2)
    ends = [(rng.integers(max(door - 2, 1), door), door) for door in doors]
    for start, end in ends + [(1, doors[-1])] * meshed:
        pp.create_line(net, start, end, rng.uniform(0.05, 0.25), rng.choice(CABLES))
    net.trafo["max_loading_percent"] = 100.0
    net.line["max_loading_percent"] = rng.choice([30.0, 100.0, 100.0], len(net.line))
    pv_mw = rng.uniform(0.005, 0.03, houses) * (1 if phases > 1 else 2.5)
    pp.create_loads(net, doors, 0.001, 0.0003)
    pp.create_sgens(net, doors, pv_mw, sn_mva=1.1 * pv_mw)
    dlmp.set_horizon(net, steps)
    dlmp.set_grid_tariff(net, 0, 50.0)
    if phases > 1:
        net.sgen["phases"] = rng.choice(list("abc"), houses)
        net.bus["max_unbalance_percent"] = rng.choice([1.5, 10.0])
        dlmp.fill_zero_sequence(net)
    return net
