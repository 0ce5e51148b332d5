"""
Transformer or battery?
=======================

Heat pumps overload a village's transformer on winter evenings. This tutorial finds the cheapest
cure, and writes a report that can be handed on.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandapower.networks as pn
import pandas as pd

import pp_dlmp as dlmp

# %%
# Thirteen farms hang on a transformer of 160 kVA. Their year and its prices are invented here. Read
# your own with ``read_profiles`` and ``read_prices``.
net = pn.create_kerber_landnetz_freileitung_1()
net.name, net.trafo["name"] = "the village", "Station"
net.line["parallel"] = 2
dlmp.set_limits(net, 0.9, 1.1, 100)
dlmp.set_horizon(net, times := pd.date_range("2025-01-01", periods=8760, freq="h"))
evening = np.exp(-(((times.hour.to_numpy() - 18.5) / 2.5) ** 2))
cold = (1 + np.cos((times.dayofyear.to_numpy() - 20) * 2 * np.pi / 365)) / 2
farm_mw = 0.003 + 0.004 * cold + (0.003 + 0.005 * cold**2) * evening
dlmp.set_profile(net, "load", "p_mw", pd.DataFrame(dict.fromkeys(net.load.index, farm_mw), times))
dlmp.set_grid_tariff(net, 0, 70 + 20 * cold + 60 * evening, currency="EUR")

# %%
# The candidates are a second transformer, and a battery at the station or at the last farm. A
# battery's row describes one unit, here of 10 kW and 30 kWh, and the plan says how many to build.
transformer = dlmp.annual_cost(32_000, life_years=40, interest=0.05)
dlmp.set_investment(net, "trafo", 0, transformer, max_units=1)
buses = [net.trafo.at[0, "lv_bus"], net.load["bus"].iloc[-1]]
batteries = dlmp.create_batteries(net, buses, 0.01, 0.03, name=["Station", "Last farm"])
dlmp.set_investment(net, "storage", batteries, dlmp.annual_cost(12_000, 15, 0.05))

# %%
# Six typical days stand for the year, and the coldest is among them.
days, weights = dlmp.typical_days(net, 6)
plan = dlmp.run_planning(days, weights)
print(plan, plan.optimality, sep="\n\n", end="\n\n")
dlmp.write_report(plan, "transformer_or_battery.html")

# %%
# The answer turns on the battery's price.
extra = {}
for per_kwh in (200, 300, 400):
    for day in days.values():
        dlmp.set_investment(day, "storage", batteries, dlmp.annual_cost(30 * per_kwh, 15, 0.05))
    welfare = dlmp.run_planning(days, weights).alternatives["welfare_per_year"]
    extra[per_kwh] = welfare["only wires"] - welfare["only flexibility"]
axes = pd.Series(extra).plot.bar(rot=0, xlabel="Price of a battery (EUR/kWh)", ylabel="EUR a year")
axes.axhline(0, color="black", linewidth=0.8)
axes.set_title("What batteries cost beyond a second transformer")
plt.savefig("where_to_invest.png", bbox_inches="tight")
