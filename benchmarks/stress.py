"""Clear seeded hard days, and count how they end: python benchmarks/stress.py [DAYS [FIRST]]

Each returned dispatch goes through a fresh runpp, step by step, apart from the product's check.
"""

import logging
import sys
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import days
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd

import pp_dlmp as dlmp

STEPS = 24


def meshed_case33bw():
    net = pn.case33bw()
    net.line["in_service"] = True
    return net


def closed_cigre_mv():
    net = pn.create_cigre_network_mv()
    net.switch["closed"] = True
    return net


GRIDS = [
    pn.case33bw,
    meshed_case33bw,
    pn.create_cigre_network_mv,
    closed_cigre_mv,
    pn.create_cigre_network_lv,
    pn.create_kerber_landnetz_kabel_2,
    pn.kb_extrem_landnetz_freileitung,
    lambda: pn.create_dickert_lv_network("middle", "C&OHL", "multiple", "average"),
    lambda: days.feeder(60),
    pn.mv_oberrhein,
]


def stress_day(seed):
    random = np.random.default_rng(seed)
    net = GRIDS[seed % len(GRIDS)]()
    net.poly_cost = net.poly_cost.iloc[:0]
    peak = days.peak_mw(net)
    days.shape_loads(net, STEPS, scale=random.uniform(0.3, 1.05))

    noon = np.exp(-(((days.hours_of(STEPS) - 13) / 3) ** 2))
    usual = days.daily_prices(STEPS) + random.normal(0, 8, STEPS)
    prices = random.choice(
        [usual, usual, usual - 200 * noon, usual * (noon < 0.5), 0 * usual, -usual]
    )
    days.set_prices(net, prices * random.choice([1, 10]), spread=random.choice([0, 15]))
    if random.random() < 0.5:
        net.ext_grid["emission_t_per_mwh"] = 0.5
        dlmp.set_carbon_tiers(net, [peak, 3 * peak], [20, 50, 90], 0.2)

    if level := random.choice([0, 0.5, 1.5, 3]):
        days.add_pv(net, 3, level * peak, STEPS, seed)
    if random.random() < 0.25:  # PV that cannot be curtailed
        pv = pp.create_sgen(net, random.choice(net.load["bus"]), 0.0)
        dlmp.set_profile(net, "sgen", "p_mw", pd.DataFrame({pv: 0.4 * peak * noon}))
    days.add_flexibility(net, 2, random.uniform(0.05, 0.3), seed)
    if random.random() < 0.3:
        size = {"capacity_mwh": 0.03 * peak, "charger_mw": 0.004 * peak}
        fleet = dlmp.random_fleet(10, seed=seed, **size)
        model = random.choice(["vehicles", "pooled"])
        dlmp.create_ev_aggregator(net, random.choice(net.load["bus"]), fleet, model=model)

    band = random.choice([0.85, 0.9, 0.93]), random.choice([1.04, 1.06, 1.1])
    dlmp.set_limits(net, *band, random.choice([80, 100, 150]), overwrite=True)
    net.ext_grid["min_p_mw"] = -peak * random.choice([0, 0.3, 10])
    return net


def runpp_contradicts(net):
    voltages = dlmp.get_series(net, "res_bus", "vm_pu")
    for step in range(STEPS):
        flow = dlmp.dispatched_net(net, step)
        pp.runpp(flow, numba=False)
        vm_pu = flow.res_bus["vm_pu"]
        free = ~flow.bus.index.isin(flow.ext_grid["bus"])
        excess = [
            (vm_pu - voltages.iloc[step]).abs().max() / 1e-5,
            np.maximum(flow.bus["min_vm_pu"] - vm_pu, vm_pu - flow.bus["max_vm_pu"])[free].max()
            / 1e-5,
            (flow.ext_grid["min_p_mw"] - flow.res_ext_grid["p_mw"]).max()
            / (1e-4 * days.peak_mw(net)),
            *(
                (flow[f"res_{table}"]["loading_percent"] - flow[table]["max_loading_percent"]).max()
                / 0.02
                for table in ("line", "trafo")
            ),
        ]
        if np.nanmax(excess) > 1:
            return True
    return False


def run_day(seed):
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    net, start = stress_day(seed), time.perf_counter()
    try:
        route = dlmp.run_market(net).exactness.route
    except dlmp.InfeasibleError as error:
        ending, note = ("diagnosed infeasible", "") if len(error.findings) else ("failed", error)
    except Exception as error:
        ending, note = "failed", repr(error)
    else:
        ending, note = "exact" if route == "socp" else "repaired", ""
    seconds = time.perf_counter() - start
    if ending in ("exact", "repaired") and runpp_contradicts(net):
        ending, note = "contradicted by runpp", "contradicted by runpp"
    if note:
        print(f"day {seed}: {note}", flush=True)
    return ending, seconds


def main(count=300, first=0):
    with ProcessPoolExecutor(2) as pool:
        endings, seconds = zip(*pool.map(run_day, range(first, first + count)), strict=True)
    counts = Counter(endings)
    for ending in ("exact", "repaired", "diagnosed infeasible", "failed", "contradicted by runpp"):
        print(f"{ending:>22}: {counts[ending]}")
    slowest = first + int(np.argmax(seconds))
    print(f"median {np.median(seconds):.1f} s a day; slowest {max(seconds):.0f} s, day {slowest}")
    return counts["failed"] + counts["contradicted by runpp"] > 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
