"""
Inverter curves
===============

PV raises the voltage at the end of a long street. This tutorial compares three ways to keep it
within its limit: curtailment alone, a grid code's curves, and reactive power that the market
dispatches.
"""

import copy

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandas as pd

import pp_dlmp as dlmp

# The curves of AS/NZS 4777.2 for the region Australia A
GRID_CODE = {"volt_var": "AS/NZS 4777.2", "volt_watt": "AS/NZS 4777.2"}

# %%
# Twelve houses stand along 720 m of overhead line, each with 10 kW of PV on a 10 kVA inverter. The
# voltage may reach 1.1217 pu in all three cases, which is 258 V where 230 V is nominal. Volt-Watt
# begins at 1.1 pu, so it would never act if that were the limit.
net = pp.create_empty_network()
source, busbar = pp.create_buses(net, 2, [20.0, 0.4])
houses = pp.create_buses(net, 12, 0.4)
pp.create_ext_grid(net, source, vm_pu=1.05)
pp.create_transformer(net, source, busbar, "0.25 MVA 20/0.4 kV")
pp.create_lines(net, [busbar, *houses[:-1]], houses, 0.06, "48-AL1/8-ST1A 0.4")
pp.create_loads(net, houses, 0.0006)
dlmp.set_limits(net, 0.9, 1.1217, 100)

offer = {"min_p_mw": 0.0, "max_p_mw": 0.01, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
roofs = pp.create_sgens(net, houses, 0.0, sn_mva=0.01, controllable=True, max_s_mva=0.01, **offer)

# %%
# The day runs from 07:00 to 19:00. The price is negative for one hour in the afternoon.
dlmp.set_horizon(net, pd.date_range("2025-11-20 07:00", periods=12, freq="h"))
dlmp.set_grid_tariff(net, 0, [90, 70, 55, 45, 40, 35, 30, 25, -10, 40, 80, 120])
sun_mw = 0.01 * np.sin(np.pi * (np.arange(12) + 0.5) / 12) ** 1.5
dlmp.set_profile(net, "sgen", "max_p_mw", pd.DataFrame(dict.fromkeys(roofs, sun_mw)))

# %%
# The market may curtail the PV in every case. Only the reactive power differs: there is none, or it
# follows the curve, or the market chooses it within the same range as the curve has.
nets = {name: copy.deepcopy(net) for name in ("No curves", "Grid code", "Dispatched Q")}
dlmp.set_inverter_curves(nets["Grid code"], "sgen", **GRID_CODE)
nets["Dispatched Q"].sgen[["min_q_mvar", "max_q_mvar"]] = -0.006, 0.0044
results = {name: dlmp.run_market(own) for name, own in nets.items()}

# %%
# The results give the curtailed power of each roof by its cause. A step is an hour, so the sum of
# the powers is the energy.
CAUSES = {"volt_watt": "Curves", "grid": "Grid limit", "price": "Low price"}


def curtailed_kwh(result):
    series = {cause: result.get_series("res_sgen", f"curtailed_{cause}_mw") for cause in CAUSES}
    return pd.DataFrame({CAUSES[cause]: 1000 * mw.sum() for cause, mw in series.items()})


table = pd.DataFrame({name: curtailed_kwh(result).sum() for name, result in results.items()}).T
table["Losses"] = [1000 * result.steps["losses_mw"].sum() for result in results.values()]
table["Welfare"] = [result.welfare for result in results.values()]
print(f"{1000 * len(roofs) * sun_mw.sum():.0f} kWh of PV are available. Energies are in kWh.")
print(table.round(2))

# %%
# Without curves, the last four houses bear all the curtailment that the voltage limit needs. The
# grid code's curves keep the voltage below that limit on their own. They lose under half as much
# PV, and spread the loss over more houses. But their reactive power doubles the grid's losses, so
# the welfare gains less than the saved PV suggests. Dispatched reactive power uses the whole range
# of the voltage and does best, but it needs a link to every inverter. The negative price curtails
# the same energy in all three cases.
figure, axes = plt.subplots(1, 3, figsize=(12, 4), sharey=True, layout="constrained")
for ax, (name, result) in zip(axes, results.items(), strict=True):
    metres = 1000 * result.get_series("res_sgen", "distance_km").iloc[0]
    by_house = curtailed_kwh(result).set_axis(metres.round().astype(int))
    by_house.plot.bar(stacked=True, ax=ax, legend=ax is axes[0], ylabel="Curtailed energy (kWh)")
    ax.set(title=f"{name}: welfare {result.welfare:.2f}", xlabel="Metres from the transformer")
figure.savefig("inverter_curves.png")

# %%
# The curves also shape the prices. More load at the end of the street would use power that is now
# lost, so it is cheaper there.
print(results["Grid code"].explain(houses[-1], step=5))
