"""
Three phases
============

Single-phase PV unbalances the IEEE European low-voltage feeder. This tutorial sets the balanced
market beside the three-phase one.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd

import pp_dlmp as dlmp

net = pn.ieee_european_lv_asymmetric("off_peak_1")
dlmp.set_limits(net, min_vm_pu=0.9, max_vm_pu=1.1)
dlmp.set_horizon(net, pd.date_range("2025-06-21 08:00", periods=5, freq="2h"))
dlmp.set_grid_tariff(net, 0, buy_price=[90, 70, 50, 60, 100])

# %%
# Half of the houses get 6 kW of PV, most of it on phase a.
offer = {"min_p_mw": 0, "max_p_mw": 0.006, "min_q_mvar": 0, "max_q_mvar": 0}
for bus, phase in zip(net.asymmetric_load["bus"][::2], 7 * "aaab", strict=True):
    pp.create_sgen(net, bus, 0, controllable=True, phases=phase, **offer)
sun = 0.006 * np.array([0.4, 0.8, 1.0, 0.9, 0.5])
dlmp.set_profile(net, "sgen", "max_p_mw", pd.DataFrame(dict.fromkeys(net.sgen.index, sun)))

# %%
# Clear the day with the phases added up, and then on three phases.
with warnings.catch_warnings():  # it warns that adding the phases up is an approximation
    warnings.simplefilter("ignore", dlmp.MarketWarning)
    balanced = dlmp.run_market(net)
unbalanced = dlmp.run_market(net, phases=3)
bus = unbalanced.get_series("res_bus_3ph", "lam_p_a").min().idxmin()
print(balanced, unbalanced, unbalanced.explain(bus, step=2, phase="a"), sep="\n\n")

# %%
# The balanced market, on the left, misses that phase a reaches its limit.
figure, axes = plt.subplots(2, 2, figsize=(13, 8), sharey="row", layout="constrained")
for column, result in enumerate((balanced, unbalanced)):
    dlmp.plot.voltage_profile(result, step=2, ax=axes[0, column])
    dlmp.plot.prices(result, bus, ax=axes[1, column])
figure.savefig("three_phases.png")
