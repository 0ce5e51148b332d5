"""Reconfiguration: the standard feeders of the literature, and medium-voltage grids."""

import re
from pathlib import Path

import days
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import simbench
from measuring import cpu_timed

import pp_dlmp as dlmp


def matpower_feeder(path):
    """Read one of MATPOWER's distribution cases, which are in kW and ohms."""
    text = re.sub("%.*", "", path.read_text())
    buses, branches = (
        np.loadtxt(re.search(rf"mpc.{name} = \[([^]]*)", text)[1].replace(";", "").splitlines())
        for name in ("bus", "branch")
    )
    net, index = pp.create_empty_network(), buses[:, 0].astype(int)
    pp.create_buses(net, len(index), buses[0, 9], index=index)
    pp.create_loads(net, index, *buses[:, 2:4].T / 1000)
    for bus in index[buses[:, 1] == 3]:
        pp.create_ext_grid(net, bus, buy_price=100.0)
    ends, ohms = branches[:, :2].T.astype(int), branches[:, 2:4].T
    pp.create_lines_from_parameters(net, *ends, 1, *ohms, 0, 10, in_service=branches[:, 10] > 0)
    return net


def compare(name, net, table, **options):
    plain_s, plain = cpu_timed(dlmp.run_market, net)
    dlmp.set_switch_control(net, table, **options)
    seconds, result = cpu_timed(dlmp.run_market, net)
    before, after = (1000 * own.steps["losses_mw"].mean() for own in (plain, result))
    print(
        f"  {name}: {before:.2f} to {after:.2f} kW of losses, {result.welfare - plain.welfare:.2f} "
        f"more welfare, {len(result.switching)} moves; {seconds:.1f} s, {seconds / plain_s:.1f} "
        f"times a plain clearing; {result.ac_check}"
    )


def simbench_day(code):
    net = simbench.get_simbench_net(code)
    dlmp.set_simbench_profiles(net, "2016-07-25", curtailable=True)
    del net["profiles"]
    days.set_prices(net, days.daily_prices(96))
    for bus in net.load["bus"].iloc[10::30]:
        dlmp.create_battery(net, bus, 0.5, 1.0)
    return net


def switching(*folders):
    """Chosen open points; switching:FOLDER adds the feeders of MATPOWER's data folder"""
    net = pn.case33bw()
    dlmp.run_market(net)  # the first clearing also loads the solvers
    compare("case33bw", net, "line")
    for folder in folders:
        for name in ("case16ci", "case70da", "case118zh", "case136ma"):
            compare(name, matpower_feeder(Path(folder, f"{name}.m")), "line")
    net = pn.mv_oberrhein()
    net.ext_grid["buy_price"] = 100.0
    compare("mv_oberrhein", net, "switch")
    for code in ("1-MV-rural--2-sw", "1-MV-urban--2-sw"):
        compare(code, simbench_day(code), "switch")
    compare(
        "1-MV-rural--2-sw by step",
        simbench_day("1-MV-rural--2-sw"),
        "switch",
        cost_per_move=0.1,
        per_step=True,
    )
