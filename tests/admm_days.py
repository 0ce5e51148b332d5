"""Two days beyond case33bw on which ADMM's rounds are counted."""

import numpy as np
import pandapower.networks as pn
import pandas as pd
import reference_days
import simbench
from checks import quietly

import pp_dlmp as dlmp

PRICE = 80 + 30 * np.sin(np.arange(24) / 2)


def cigre_with_a_binding_transformer():
    net = pn.create_cigre_network_mv("pv_wind")
    dlmp.set_horizon(net, 24)
    dlmp.set_profile(
        net,
        "load",
        "scaling",
        pd.DataFrame(dict.fromkeys(net.load.index, reference_days.DAY["load"])),
    )
    dlmp.set_grid_tariff(net, 0, PRICE)
    net.trafo["max_loading_percent"] = 92.0
    for bus in (3, 8, 10):
        dlmp.create_battery(net, bus, 0.8, 2.5, max_s_mva=0.9)
        dlmp.create_load_aggregator(net, bus, 1.0, 200, 100)
    return net


def simbench_lv():
    net = quietly(simbench.get_simbench_net, "1-LV-rural1--2-sw")
    dlmp.set_simbench_profiles(
        net, "2016-03-21", step_hours=1, curtailable=True, flexible_storage=True
    )
    dlmp.set_grid_tariff(net, 0, PRICE, PRICE - 20)
    return net
