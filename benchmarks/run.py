"""Measure pp_dlmp and its peers in one run: python benchmarks/run.py [SECTION[:CHOICE,...] ...]

Without a section, all are run. The sections on houses take choices, which are numbers of houses,
"mild" or "hard" prices, and names of cases, as in houses:40,200,hard or house_features:40,tap.
HARD_PRICES may name a file with one day's prices, to take the place of an invented hard day.
Compare the figures of one run only.
"""

import copy
import os
import platform
import shutil
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path

import days
import estate
import libraries
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import peers
import simbench
from measuring import (
    clear_by_stage,
    cpu_timed,
    hush,
    in_fresh_process,
    peak_gb,
    price_difference,
    timed,
)
from switching import switching

import pp_dlmp as dlmp

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import admm_days
import reference_days

SUMMER_DAY = "2016-06-21"


def hard_prices():
    if "HARD_PRICES" not in os.environ:
        return days.sunny_prices(96)
    prices = dlmp.read_prices(os.environ["HARD_PRICES"]).to_numpy()
    return np.repeat(prices, 96 // len(prices))


def prices_of(result):
    return result.get_series("res_bus", "lam_p").to_numpy()


def ours(net, repeats):
    seconds, stages, result = clear_by_stage(net, repeats)
    print(f"  pp_dlmp: {seconds:.2f} s ({stages}), {peak_gb():.2f} GB; {result.ac_check}")
    return seconds, prices_of(result)


def peer(name, baseline, function, *arguments):
    seconds, prices = function(*arguments)
    print(
        f"  {name}: {seconds:.2f} s, {seconds / baseline[0]:.1f} times ours, {peak_gb():.2f} GB; "
        f"prices differ by {price_difference(baseline[1], prices):.0e}"
    )


def reference_day():
    """The reference day `pooled`: 33 buses x 24 steps"""
    net = reference_days.pooled()
    baseline = in_fresh_process(ours, net, 9)
    in_fresh_process(peer, "24 x runopp", baseline, peers.looped_runopp, net)
    in_fresh_process(peer, "CasADi/Ipopt", baseline, peers.casadi_opf, net)


def simbench_day():
    """SimBench 1-LV-semiurb4--0-sw with curtailable PV: 44 buses x 96 steps"""
    theirs = simbench.get_simbench_net("1-LV-semiurb4--0-sw")
    net = simbench.get_simbench_net("1-LV-semiurb4--0-sw")
    dlmp.set_simbench_profiles(net, SUMMER_DAY, curtailable=True)
    days.set_prices(net, days.daily_prices(96))
    theirs.sgen["controllable"] = True
    first_row = int(np.argmax(theirs.profiles["load"]["time"] == "21.06.2016 00:00"))
    baseline = in_fresh_process(ours, net, 3)
    arguments = theirs, first_row, days.daily_prices(96)
    in_fresh_process(peer, "opf-potpourri", baseline, peers.potpourri_opf, *arguments)


def beside_runpp(name, build, prices, engine="auto"):
    net = build(prices)
    flow = copy.deepcopy(net)
    flows_s = 96 * timed(partial(pp.runpp, flow, numba=False), repeats=15)[0]
    seconds, stages, result = clear_by_stage(net, engine=engine)
    print(
        f"  {name}, {result.engine}: {seconds:.1f} s, {seconds / flows_s:.2f} times 96 runpp calls "
        f"({flows_s:.1f} s), {peak_gb():.2f} GB ({stages}); {result.ac_check}"
    )
    if name == "hard prices" and engine == "auto" and build is large_day:
        traded = np.abs(result.steps["exchange_mw"] * prices).sum() / 4
        seconds, gap = timed(lambda: result.exactness.gap)
        print(f"    gap {gap:.1f}, {gap / traded:.2%} of the money traded, in {seconds:.0f} s more")


def large_day(prices):
    net = days.feeder_day(1000, 96)
    days.set_prices(net, prices, spread=10.0)
    return net


def overvoltage_day(prices):
    net = large_day(prices)
    days.against_the_upper_voltage_limit(net, 96)
    return net


def large():
    """1,000 buses x 96 steps"""
    mild = days.daily_prices(96)
    in_fresh_process(beside_runpp, "mild", large_day, mild)
    in_fresh_process(beside_runpp, "hard prices", large_day, hard_prices())
    in_fresh_process(beside_runpp, "overvoltage", overvoltage_day, mild)


def elastic_day(prices):
    net = large_day(prices)
    dlmp.set_elasticity(net, None, -0.3, 80.0)
    return net


def elastic():
    """The same grid with every load elastic, in processor seconds"""
    in_fresh_process(clear_houses, "mild", elastic_day, days.daily_prices(96))
    in_fresh_process(clear_houses, "hard prices", elastic_day, hard_prices())


def large_in_full():
    """The same days by the full engine"""
    in_fresh_process(beside_runpp, "mild", large_day, days.daily_prices(96), "full")
    in_fresh_process(beside_runpp, "hard prices", large_day, hard_prices(), "full")


def cost_of(size, repeats):
    net = days.feeder_day(*size)
    dlmp.run_market(days.feeder_day(3, 2))
    before = peak_gb()
    dlmp.run_market(net)
    memory = peak_gb()
    return timed(dlmp.run_market, net, repeats=repeats)[0], memory, memory - before


def scaling():
    """Ten times the buses, steps or vehicles; sizes are (buses, steps, vehicles)"""
    for small, big in (
        ((200, 24, 0), (2000, 24, 0)),
        ((200, 24, 0), (200, 240, 0)),
        ((30, 24, 500), (30, 24, 5000)),
    ):
        one, ten = in_fresh_process(cost_of, small, 5), in_fresh_process(cost_of, big, 2)
        slower, peak, added = np.divide(ten, one)
        print(
            f"  {small} to {big}: {one[0]:.2f} to {ten[0]:.2f} s, {slower:.1f} times; "
            f"peak memory {peak:.1f} times, memory added by the call {added:.1f} times"
        )


def region_day(prices):
    net = simbench.get_simbench_net("1-MVLV-rural-all-0-sw")
    dlmp.set_simbench_profiles(net, SUMMER_DAY, curtailable=True)
    del net["profiles"]
    days.set_prices(net, prices)
    days.add_flexibility(net, count=20, share=0.005)
    return net


def region():
    """SimBench 1-MVLV-rural-all-0-sw with curtailable generation: 5,479 buses x 96 steps"""
    in_fresh_process(beside_runpp, "mild", region_day, days.daily_prices(96))
    in_fresh_process(beside_runpp, "hard prices", region_day, hard_prices())


def taps():
    """SimBench 1-MV-rural--2-sw on 25 July, with fixed taps and with chosen ones"""
    net = simbench.get_simbench_net("1-MV-rural--2-sw")
    dlmp.set_simbench_profiles(net, "2016-07-25", curtailable=True)
    del net["profiles"]
    days.set_prices(net, days.daily_prices(96))
    available_mwh = dlmp.get_series(net, "sgen", "max_p_mw").to_numpy().sum() / 4
    for name in ("fixed", "chosen"):
        seconds, result = timed(dlmp.run_market, net, repeats=3)
        curtailed = available_mwh - result.get_series("res_sgen", "p_mw").to_numpy().sum() / 4
        print(
            f"  {name}: {seconds:.1f} s, welfare {result.welfare:,.0f}, {curtailed:.2f} of "
            f"{available_mwh:.0f} MWh curtailed; binding: {set(result.binding_limits['kind'])}"
        )
        dlmp.set_tap_control(net, "trafo")


def sampled_day(name, build):
    net = build()
    for table, column in ("load", "p_mw"), ("load", "q_mvar"), ("sgen", "max_p_mw"):
        dlmp.set_samples(net, table, column, dlmp.random_samples(net, table, column, error=0.05))
    plain_s, plain = timed(dlmp.run_market, net, repeats=3)
    before = peak_gb()
    assess_s, found = timed(dlmp.assess_risk, plain)
    seconds, safe = timed(dlmp.run_market, net, risk=0.05, repeats=3)
    print(
        f"  {name}: plain {plain_s:.1f} s; assess_risk {assess_s / plain_s:.1f} times that, with "
        f"up to {found.limits['probability'].max():.0%}; risk=0.05 {seconds / plain_s:.1f} times, "
        f"in {safe.risk.rounds} clearings and {1000 * (peak_gb() - before):.0f} MB more"
    )


def low_voltage_day():
    net = days.feeder_day(100, 96)
    days.add_flexibility(net, 6, 0.3, seed=2)
    net.bus["min_vm_pu"] = dlmp.run_market(net).get_series("res_bus", "vm_pu").min(axis=None) + 2e-3
    return net


def sunny_day():
    net = days.feeder_day(100, 96)
    days.set_prices(net, hard_prices(), spread=10.0)
    days.against_the_upper_voltage_limit(net, 96)
    return net


def risk():
    """500 samples on 100 buses x 96 steps"""
    in_fresh_process(sampled_day, "mild, against the lower voltage limit", low_voltage_day)
    in_fresh_process(sampled_day, "hard prices, against the upper one", sunny_day)


def beside_runpp_3ph(name, build, *arguments):
    flow, net = build(*arguments)
    steps = int(net.dlmp_horizon["steps"].iloc[0])
    time_flow = partial(cpu_timed, partial(pp.runpp_3ph, flow, numba=False), repeats=15)
    before_s = time_flow()[0]
    seconds, stages, result = clear_by_stage(net, clock=time.process_time, phases=3)
    flows_s = steps * (before_s + time_flow()[0]) / 2  # a shared machine's speed drifts
    print(
        f"  {name}: {seconds:.1f} CPU s, {seconds / flows_s:.2f} times {steps} runpp_3ph calls "
        f"({flows_s:.1f} s), {peak_gb():.2f} GB; welfare {result.welfare:.4f}, {result.engine} "
        f"({stages}); binding: {set(result.binding_limits['kind'])}; {result.ac_check}"
    )


def european_day(day):
    net = pn.ieee_european_lv_asymmetric("off_peak_1")
    flow = copy.deepcopy(net)
    dlmp.set_limits(net, 0.9, 1.1, 100)
    dlmp.set_horizon(net, 24)
    days.set_prices(net, days.daily_prices(24) if day == "mild" else hard_prices()[::4])
    days.add_single_phase_customers(net, 24)
    return flow, net


def unbalanced_houses(count, day, tables):
    net = estate.on_single_phases(estate.of_size(count, house_prices(day)), tables)
    flow = copy.deepcopy(net)
    flow.load["p_mw"] = 0.001
    return flow, net


def three_phases():
    """The IEEE European LV feeder with 50 participants: 907 buses x 24 steps x 3 phases"""
    for day in ("mild", "hard"):
        in_fresh_process(beside_runpp_3ph, f"{day} prices", european_day, day)


def houses_in_phases(*choices):
    """The houses with their loads and PV on single phases, and then their stores too"""
    for count, day in chosen(choices, [40]):
        for tables in (("load", "sgen"), ("load", "sgen", "storage")):
            name = f"{count} houses, {day} prices, {' and '.join(tables)}"
            in_fresh_process(beside_runpp_3ph, name, unbalanced_houses, count, day, tables)


def accuracy():
    """The six reference days beside an independent AC-OPF"""
    for build, engine in product(reference_days.CASES, ("full", "condensed")):
        name = build.__name__
        seconds, result = timed(dlmp.run_market, build(), repeats=3, engine=engine)
        prices = price_difference(reference_days.expected_prices(name), prices_of(result))
        welfare = abs(result.welfare / reference_days.expected_welfare(name) - 1)
        print(
            f"  {name}, {result.engine}: {result.exactness.route}, {seconds:.2f} s; "
            f"prices differ by {prices:.0e}, welfare by {welfare:.0e}"
        )


def beside_central(name, net):
    central_s, central = timed(dlmp.run_market, net)
    seconds, result = timed(dlmp.run_market, net, "admm", progress=False)
    print(
        f"  {name}: {result.rounds} rounds, {seconds:.1f} s (central {central_s:.1f} s); "
        f"prices differ by {price_difference(prices_of(central), prices_of(result)):.0e}"
    )


def admm():
    """ADMM on named days, then on 100 buses x 24 steps with batteries and flexible loads"""
    others = admm_days.cigre_with_a_binding_transformer, admm_days.simbench_lv
    for build in (*reference_days.CASES, *others):
        beside_central(build.__name__, build())
    for participants in (10, 100, 1000):
        net = days.feeder(100)
        days.shape_loads(net, 24)
        days.set_prices(net, days.daily_prices(24))
        days.add_flexibility(net, participants // 2, share=0.3)
        beside_central(f"{participants} participants", net)


def small_days(last_day):
    net = simbench.get_simbench_net("1-LV-rural1--2-sw")
    dlmp.set_simbench_profiles(net, "2016-01-01", last_day, curtailable=True, flexible_storage=True)
    days.set_prices(net, np.resize(days.daily_prices(96), net.dlmp_horizon.at[0, "steps"]))
    return net


def study():
    """January on SimBench 1-LV-rural1--2-sw, as a study and by a call of run_market for each day"""
    nets = [net for _, net in dlmp.split_days(small_days("2016-01-31"))]
    ratios = []
    for _ in range(3):
        alone, _ = timed(lambda own: [dlmp.run_market(net) for net in own], copy.deepcopy(nets))
        with tempfile.TemporaryDirectory() as folder:
            ratios.append(alone / timed(dlmp.run_scenarios, nets, folder, progress=False)[0])
    print(f"  the study is {min(ratios):.2f} to {max(ratios):.2f} times as fast")


def clear_days(last_day, workers):
    net = small_days(last_day)
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(workers) as pool:
        options = {"executor": pool if workers > 1 else None, "progress": False}
        seconds, study = timed(dlmp.run_scenarios, dlmp.split_days(net), folder, **options)
        rankings = dlmp.rank_reinforcements, dlmp.rank_voltage_limits, dlmp.rank_battery_sites
        shares = ", ".join(f"{timed(rank, study)[0] / seconds:.1%}" for rank in rankings)
    print(
        f"  {workers} worker(s): {seconds:.0f} s, {peak_gb():.2f} GB in the main process; {study}"
    )
    print(f"    ranking branches, voltage limits and battery sites takes {shares} of that")


def report():
    """The report of SimBench 1-MVLV-rural-all-0-sw under hard prices: 5,479 buses x 96 steps"""
    from playwright.sync_api import sync_playwright

    net = region_day(hard_prices())
    net.ext_grid["emission_t_per_mwh"] = 0.4
    clearing, result = timed(dlmp.run_market, net)
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as driver:
        path = Path(folder) / "report.html"
        writing, _ = timed(dlmp.write_report, result, path)
        size = path.stat().st_size / 1e6
        print(f"  clearing {clearing:.0f} s, writing {writing:.0f} s, {size:.1f} MB")
        page = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        first, _ = timed(page.goto, path.as_uri())
        with_map = first + timed(page.wait_for_selector, "#day .cartesianlayer")[0]
        whole = with_map + timed(page.wait_for_selector, "body[data-ready]")[0]
        print(f"  first screen {first:.1f} s, map {with_map:.1f} s, all charts {whole:.1f} s")


def year():
    """SimBench 1-LV-rural1--2-sw in quarter hours: January, then the whole year twice"""
    for last_day, workers in (("2016-01-31", 1), ("2016-12-31", 1), ("2016-12-31", 2)):
        in_fresh_process(clear_days, last_day, workers)


def chosen(choices, sizes, cases=(), prices=("mild", "hard")):
    """Return each combination of a size, a day's prices and, if there are cases, a case."""
    by_name = {case.__name__: case for case in cases}
    known = ["mild", "hard", *by_name]
    numbers = [int(word) for word in choices if word.isdigit()]
    if any(word not in known and not word.isdigit() for word in choices):
        sys.exit(f"The choices are numbers of houses and {', '.join(known)}.")
    axes = [numbers or sizes, [word for word in choices if word in known[:2]] or prices]
    if cases:
        axes.append([by_name[word] for word in choices if word in by_name] or cases)
    return product(*axes)


def house_prices(day):
    return estate.mild_prices() if day == "mild" else hard_prices()


def cpu_beside_runpp(net):
    """Return a function that words CPU seconds, beside 96 calls of runpp on this grid."""
    flow = copy.deepcopy(net)
    flows_s = 96 * cpu_timed(partial(pp.runpp, flow, numba=False), repeats=15)[0]
    return lambda seconds: (
        f"{seconds:.1f} CPU s, {seconds / flows_s:.2f} times 96 runpp calls ({flows_s:.1f} s)"
    )


def clear_houses(name, build, *arguments):
    net = build(*arguments)
    worded, start = cpu_beside_runpp(net), time.process_time()
    try:
        seconds, stages, result = clear_by_stage(net, clock=time.process_time)
        found = f"welfare {result.welfare:.4f}, {result.engine} ({stages}); {result.ac_check}"
    except dlmp.InfeasibleError as error:
        seconds, found = time.process_time() - start, " ".join(str(error).splitlines()[:2])
    print(f"  {name}: {worded(seconds)}, {peak_gb():.2f} GB; {found}")


def houses(*choices):
    """Houses that each have PV, a battery, a heat pump and a wallbox, over 96 steps"""
    for count, day in chosen(choices, (40, 200, 1000)):
        name = f"{count} houses, {day} prices"
        in_fresh_process(clear_houses, name, estate.of_size, count, house_prices(day))


def house_variants(*choices):
    """Variants of the 40 houses"""
    for count, day, build in chosen(choices, [40], estate.VARIANTS):
        if count != estate.HOUSES_PER_STATION:
            sys.exit("The variants have 40 houses.")
        in_fresh_process(clear_houses, f"{build.__name__}, {day} prices", build, house_prices(day))


def clear_with_curves(count, day):
    net = estate.of_size(count, house_prices(day))
    net.sgen["sn_mva"] = dlmp.get_series(net, "sgen", "max_p_mw").max()
    plain_s, result = cpu_timed(partial(dlmp.run_market, net))
    print(f"  {count} houses, {day} prices: {plain_s:.1f} CPU s, welfare {result.welfare:.2f}")
    for code, curves in estate.GRID_CODES.items():
        dlmp.set_inverter_curves(net, "sgen", **dict.fromkeys(curves, code))
        seconds, result = cpu_timed(partial(dlmp.run_market, net))
        print(f"    {code}: {seconds / plain_s:.1f} times that, welfare {result.welfare:.2f}")


def house_curves(*choices):
    """The houses with a grid code's curves on every roof, beside the same without"""
    for count, day in chosen(choices, [200]):
        in_fresh_process(clear_with_curves, count, day)


def beside_clearing(count, day, phases):
    net = estate.of_size(count, house_prices(day))
    if phases == 3:
        estate.on_single_phases(net, ("load", "sgen", "storage"))
    clearing_s, result = cpu_timed(dlmp.run_market, net, phases=phases)
    roofs_s = cpu_timed(dlmp.run_envelopes, result, "sgen")[0]
    sites_s = cpu_timed(dlmp.run_envelopes, estate.with_sites(net), "site", phases=phases)[0]
    print(
        f"  {count} houses, {day} prices, phases={phases}: cleared in {clearing_s:.1f} CPU s; "
        f"envelopes take {sites_s / clearing_s:.2f} times that for the sites, and "
        f"{roofs_s / clearing_s:.2f} for the roofs of the result"
    )


def house_envelopes(*choices):
    """Equal envelopes, beside clearing the same houses"""
    for (count, day), phases in product(chosen(choices, [200]), (1, 3)):
        in_fresh_process(beside_clearing, count, day, phases)


def planning():
    """Twelve typical days of SimBench LV grids with ten candidates, beside their plain clearings"""
    for code in ("1-LV-rural1--2-sw", "1-LV-semiurb4--2-sw"):
        net = simbench.get_simbench_net(code)
        dlmp.set_simbench_profiles(net, "2016-01-01", "2016-12-31", step_hours=1)
        net.load["scaling"] = 1.0 if "rural" in code else 2.5
        dlmp.set_limits(net, 0.9, 1.1, 100)
        hours = np.arange(366 * 24)
        days.set_prices(net, 90 + 30 * np.sin((hours % 24 - 12) * np.pi / 12))
        dlmp.set_investment(net, "trafo", net.trafo.index, 1500, max_units=2)
        station = net.trafo["lv_bus"].iloc[0]
        beside = net.switch.query("et == 'b' and (bus == @station or element == @station)")
        busbar = [station, *beside["bus"], *beside["element"]]
        lines = net.line.index[net.line[["from_bus", "to_bus"]].isin(busbar).any(axis=1)]
        dlmp.set_investment(net, "line", lines[:3], 400, max_units=2)
        buses = net.load["bus"].drop_duplicates().sample(6, random_state=0)
        dlmp.set_investment(net, "storage", dlmp.create_batteries(net, buses[:5], 0.01, 0.02), 450)
        pv = pp.create_sgen(net, buses.iloc[5], 0.01)
        sun = dlmp.get_series(net, "sgen", "p_mw").iloc[:, 0]
        dlmp.set_profile(net, "sgen", "p_mw", (0.01 * sun / sun.max()).to_frame(pv))
        dlmp.set_investment(net, "sgen", pv, 700, max_units=5)
        planning_s, plan = cpu_timed(dlmp.run_planning, *dlmp.typical_days(net, 12))
        # The grid as it stands is infeasible, so the plain clearings are of the upgraded one.
        plain_s = sum(cpu_timed(dlmp.run_market, own)[0] for own in plan.nets.values())
        print(f"{code}: {planning_s:.1f} s, {planning_s / plain_s:.1f} times {plain_s:.1f} s")
        print(plan, plan.optimality, sep="\n")


def hosting_beside_clearing(aids):
    net, hours = pn.create_kerber_dorfnetz(), np.arange(24)
    buses, sun = net.load["bus"].to_numpy()[::3], np.sin(np.pi * (hours - 6) / 12).clip(0) ** 2
    dlmp.set_horizon(net, 24)
    dlmp.set_grid_tariff(net, 0, 80 + 30 * np.sin(hours / 2))
    dlmp.set_limits(net, 0.95, 1.04, 100, overwrite=True)
    demand = np.random.default_rng(0).uniform(5e-4, 3e-3, (len(net.load), 24))
    dlmp.set_profile(net, "load", "p_mw", dict(enumerate(demand)))
    roofs = pp.create_sgens(net, buses, 0.0, sn_mva=0.006)
    dlmp.set_profile(net, "sgen", "p_mw", dict.fromkeys(roofs, 0.005 * sun))
    if "batteries" in aids:
        dlmp.create_batteries(net, buses, 0.005, 0.01)
    if "curves" in aids:
        curve = [(0.95, 0.44), (0.99, 0), (1.01, 0), (1.05, -0.44)]
        dlmp.set_inverter_curves(net, "sgen", volt_var=curve)
    if "taps" in aids:
        taps = {"side": "hv", "neutral": 0, "pos": 0, "min": -4, "max": 4, "step_percent": 1.5}
        for name, value in (taps | {"changer_type": "Ratio"}).items():
            net.trafo[f"tap_{name}"] = value
        dlmp.set_tap_control(net, "trafo", 0)
    plain_s = min(cpu_timed(dlmp.run_market, net)[0] for _ in range(2))
    find = partial(dlmp.find_hosting_capacity, max_curtailed_share=0.03 * ("curtail" in aids))
    seconds = cpu_timed(find, net, net.bus.index[1:], sun)[0]
    print(f"  {aids}: {seconds / plain_s:.1f} times {plain_s:.2f} CPU s")


def hosting(*choices):
    """The hosting capacity of 115 buses over 24 steps, beside one clearing"""
    usual = "nothing", "curtail", "curves", "taps", "batteries", "batteries,curves,taps,curtail"
    for aids in choices or usual:
        in_fresh_process(hosting_beside_clearing, aids)


def clear_with_reserve(name, build, *arguments):
    net = build(*arguments)
    plain_s = cpu_timed(dlmp.run_market, net)[0]
    net.storage["reserve_cost_per_mw_h"] = np.where(
        net.storage["dlmp_kind"] == "battery", 1.0, np.nan
    )
    dlmp.set_reserve(net, "up", price_per_mw_h=10.0)
    dlmp.set_reserve(net, "down", price_per_mw_h=8.0)
    seconds, result = cpu_timed(dlmp.run_market, net)
    print(f"  {name}: {seconds / plain_s:.1f} times {plain_s:.1f} CPU s; {result.ac_check}")


def reserve():
    """All batteries sell reserve in both directions, beside the same day without"""
    for day in ("mild", "hard"):
        in_fresh_process(clear_with_reserve, f"1,000 buses, {day}", large_day, house_prices(day))
        in_fresh_process(
            clear_with_reserve, f"40 houses, {day}", estate.estate, 1, house_prices(day)
        )


# Each feature prepares its net, and returns the call to time, which words its own result.
def plain(net, _folder):
    return lambda: f"welfare {dlmp.run_market(net).welfare:.4f}"


def tariffs(net, _folder):
    also = ("uncontrolled", "dimming", "envelopes")
    return lambda: f"\n{dlmp.compare_tariffs(net, storage_responds=True, also=also)}"


def rolling(net, folder):
    return lambda: str(dlmp.run_rolling(net, folder, progress=False))


def tap(net, folder):
    estate.add_tap_changers(net)
    dlmp.set_tap_control(net, "trafo")
    return plain(net, folder)


def safe(net, _folder):
    for table, column in ("load", "p_mw"), ("sgen", "max_p_mw"):
        elements = net[table].index[: len(net.sgen)]  # the heat pumps follow the fixed loads
        samples = dlmp.random_samples(net, table, column, error=0.05, elements=elements)
        dlmp.set_samples(net, table, column, samples)

    def clear():
        result = dlmp.run_market(net, risk=0.05)
        return f"welfare {result.welfare:.4f}, in {result.risk.rounds} clearings"

    return clear


def html_report(net, folder):
    result, path = dlmp.run_market(net), folder / "report.html"

    def write():
        dlmp.write_report(result, path)
        return f"{path.stat().st_size / 1e6:.1f} MB, without the clearing"

    return write


def use_feature(count, day, feature):
    net = estate.of_size(count, house_prices(day), day_count=2 if feature is rolling else 1)
    worded = cpu_beside_runpp(net)
    with tempfile.TemporaryDirectory() as folder:
        seconds, found = cpu_timed(feature(net, Path(folder)))
    name = f"{feature.__name__}, {count} houses, {day} prices"
    print(f"  {name}: {worded(seconds)}, {peak_gb():.2f} GB; {found}")


def house_features(*choices):
    """A plain clearing, tariffs, two rolling days, chosen taps, risk=0.05 and the report"""
    features = plain, tariffs, rolling, tap, safe, html_report
    for case in chosen(choices, [200], features, ["mild"]):
        in_fresh_process(use_feature, *case)


def build_houses(count, day):
    net, buses = estate.grid(-(-count // estate.HOUSES_PER_STATION))
    market, loaded = (buses[:count], house_prices(day)), copy.deepcopy(net)
    python_s, _ = cpu_timed(estate.add_houses, net, *market)
    worded = cpu_beside_runpp(net)
    print(f"  {count} houses from Python: {worded(python_s)}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "market.xlsx"
        path.write_bytes(estate.as_workbook(*market))
        size, (seconds, _) = path.stat().st_size / 1e6, cpu_timed(dlmp.load_market, loaded, path)
    print(f"  {count} houses from a workbook of {size:.1f} MB: {worded(seconds)}")


def house_building(*choices):
    """Adding the houses to their grid, from Python and from a workbook"""
    for case in chosen(choices, [1000], prices=["mild"]):
        in_fresh_process(build_houses, *case)


def beside_ipopt(count, day):
    prices = house_prices(day)
    net = estate.of_size(count, prices)
    worded = cpu_beside_runpp(net)
    ours_s, result = cpu_timed(dlmp.run_market, net)
    print(
        f"  pp_dlmp, {count} houses, {day} prices: {worded(ours_s)}; welfare {result.welfare:.4f}"
    )
    seconds, (welfare, theirs, ending) = cpu_timed(peers.casadi_estate, count, prices)
    print(
        f"  CasADi/Ipopt: {worded(seconds)}, {seconds / ours_s:.1f} times ours, "
        f"{peak_gb():.2f} GB; {ending}; welfare {welfare:.4f}, prices differ by "
        f"{price_difference(prices_of(result), theirs):.0e}"
    )


def houses_in_ipopt(*choices):
    """The houses as a hand-written AC-OPF, whose batteries never discharge at a negative price"""
    for case in chosen(choices, [40]):
        in_fresh_process(beside_ipopt, *case)


def solve_linearised(count, day, solve):
    net = estate.of_size(count, house_prices(day))
    worded, program = cpu_beside_runpp(net), libraries.linearised(net)
    seconds, (x, iterations, status) = cpu_timed(solve, program)
    print(
        f"  {solve.__name__}: {worded(seconds)}; {status} after {iterations} iterations, "
        f"{seconds / max(iterations, 1):.3f} s each; {program.summary(x)}"
    )


def houses_in_libraries(*choices):
    """One convex QP from one linearisation of the houses' day, beside our whole clearing"""
    cases = list(chosen(choices, [40], libraries.SOLVERS, ["mild"]))
    for count, day in dict.fromkeys(case[:2] for case in cases):
        houses(str(count), day)
        for case in cases:
            if case[:2] == (count, day):
                in_fresh_process(solve_linearised, *case)


SECTIONS_WITH_CHOICES = [
    houses,
    house_variants,
    house_curves,
    house_envelopes,
    hosting,
    houses_in_phases,
    house_features,
    house_building,
    houses_in_ipopt,
    houses_in_libraries,
    switching,
]
SECTIONS = [
    reference_day,
    simbench_day,
    large,
    elastic,
    large_in_full,
    scaling,
    region,
    taps,
    three_phases,
    risk,
    reserve,
    planning,
    accuracy,
    admm,
    study,
    report,
    year,
    *SECTIONS_WITH_CHOICES,
]

if __name__ == "__main__":
    hush()
    os.environ["PYTHONUNBUFFERED"] = "1"
    by_name = {section.__name__: section for section in SECTIONS}
    asked = [word.replace(":", ",").split(",") for word in sys.argv[1:] or by_name]
    if not all(
        by_name.get(name) in (SECTIONS_WITH_CHOICES if choices else SECTIONS)
        for name, *choices in asked
    ):
        sys.exit(f"{__doc__}\nSections: {', '.join(by_name)}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for name, *choices in asked:
        print(f"{name}: {by_name[name].__doc__}", flush=True)
        by_name[name](*choices)
