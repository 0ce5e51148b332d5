"""
Taps and outages
================

This tutorial clears a sunny day on CIGRE's medium-voltage grid with fixed taps, with moving taps,
and with an outage.
"""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd

import pp_dlmp as dlmp

net = pn.create_cigre_network_mv()
tap = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -9, "tap_max": 9, "tap_step_percent": 1.0}
net.trafo = net.trafo.assign(**tap, tap_pos=0.0)
dlmp.set_limits(net, min_vm_pu=0.95, max_vm_pu=1.05, max_loading_percent=200)
dlmp.set_horizon(net, 24)
dlmp.set_grid_tariff(net, 0, buy_price=80)
net.load["scaling"] = 0.5

offer = {"min_p_mw": 0, "max_p_mw": 9, "min_q_mvar": 0, "max_q_mvar": 0}
pv = pp.create_sgen(net, 11, 0, controllable=True, **offer)
sun = 9 * dlmp.random_pv()
dlmp.set_profile(net, "sgen", "max_p_mw", pd.DataFrame({pv: sun}))


def clear(title):
    result = dlmp.run_market(net)
    curtailed = sun.sum() - result.get_series("res_sgen", "p_mw")[pv].sum()
    print(f"\n{title}: {max(curtailed, 0):.1f} MWh curtailed\n{result}")
    return result


# %%
# With fixed taps, the upper voltage limit curtails the PV.
clear("Fixed taps")

# %%
# Let the market move the tap of the first transformer, at a cost for each move.
dlmp.set_tap_control(net, "trafo", 0, cost_per_move=2, max_moves_per_day=8)
positions = clear("Moving taps").get_series("res_trafo", "tap_pos")[0]
print("Positions:", *positions.astype(int))

# %%
# Line 1 is out from 20:00. An hour later a tie switch feeds its buses from the other side.
hours = np.arange(24)
dlmp.set_profile(net, "line", "in_service", pd.DataFrame({1: hours < 20}))
dlmp.set_profile(net, "switch", "closed", pd.DataFrame({4: hours >= 21}))
outage = clear("An outage")
print(outage.get_series("res_bus", "lam_p").loc[19:22, [2, 11]].round(1))
dlmp.plot.price_difference(outage).figure.savefig("taps_and_outages.png")
