"""
Reconfigure a feeder
====================

This tutorial lets the market choose the open points of the 33-bus feeder of Baran and Wu, to lower
its losses, to keep its voltages, and to restore supply after a fault.
"""

import numpy as np
import pandapower.networks as pn
import pandas as pd

import pp_dlmp as dlmp

net = pn.case33bw()
dlmp.set_horizon(net, 4, 6.0)
dlmp.set_grid_tariff(net, 0, buy_price=[60, 90, 80, 140])
dlmp.set_profile(net, "load", "scaling", pd.DataFrame(np.outer([0.4, 0.7, 0.6, 1], np.ones(32))))


def clear(title):
    result = dlmp.run_market(net)
    lost_mwh = 6 * result.steps["losses_mw"].sum()
    lowest_pu = result.get_series("res_bus", "vm_pu").min().min()
    print(f"\n{title}: {lost_mwh:.2f} MWh of losses, and {lowest_pu:.3f} pu at the lowest")
    if len(result.switching):
        print(result.switching.drop(columns="name").to_string(index=False))
    return result


# %%
# As it is built, the feeder has five open tie lines. Its far end falls below 0.92 pu at the peak.
clear("As built")

# %%
# The market may switch every line, at a cost of 2 for each move. It now keeps 0.93 pu.
dlmp.set_limits(net, min_vm_pu=0.93, overwrite=True)
dlmp.set_switch_control(net, "line", cost_per_move=2)
result = clear("Reconfigured")
dlmp.plot.feeder(result, step=3).figure.savefig("reconfigured.png")

# %%
# Line 11 fails from 06:00 to 18:00. The market finds one state for the day that does without it.
dlmp.set_profile(net, "line", "in_service", pd.DataFrame({11: [True, False, False, True]}))
result = clear("With a fault")
print(f"{result.shed_mwh:g} MWh not served")

# %%
# The report lists the moves, and its map marks the lines that were opened and closed.
dlmp.write_report(result, "reconfigured.html")
