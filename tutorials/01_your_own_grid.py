"""
Your own grid
=============

This tutorial turns a plain pandapower net into a market. It uses CIGRE's medium-voltage benchmark,
and a net from ``pp.from_json`` works in the same way.
"""

import numpy as np
import pandapower.networks as pn
import pandas as pd

import pp_dlmp as dlmp

net = pn.create_cigre_network_mv(with_der="pv_wind")
dlmp.set_limits(net, min_vm_pu=0.95, max_vm_pu=1.05, max_loading_percent=100)
dlmp.set_horizon(net, pd.date_range("2025-06-21", periods=24, freq="h", tz="Europe/Berlin"))

# %%
# A profile has a row for each step and a column for each element. ``scaling`` moves both P and Q.
daily = 0.7 + 0.2 * np.sin((np.arange(24) - 11) * np.pi / 12)
dlmp.set_profile(net, "load", "scaling", pd.DataFrame(dict.fromkeys(net.load.index, daily)))

# %%
# Wind and PV may be curtailed once they are controllable: the weather sets their upper limit.
is_pv = net.sgen["type"] == "PV"
weather = np.where(is_pv, dlmp.random_pv()[:, None], dlmp.random_wind(draws=20)[:, None])
dlmp.set_profile(net, "sgen", "max_p_mw", pd.DataFrame(weather * net.sgen["p_mw"].to_numpy()))
net.sgen["controllable"] = True
net.sgen[["min_p_mw", "min_q_mvar", "max_q_mvar"]] = 0.0

# %%
# Add the upstream price, a battery, a fleet of cars, and a load that takes less at a high price.
dlmp.set_grid_tariff(net, 0, buy_price=140 * daily)  # or dlmp.read_prices("prices.csv")
battery = dlmp.create_battery(net, 10, max_p_mw=1.0, max_e_mwh=3.0, degradation_per_mw2h=5)
dlmp.create_ev_aggregator(net, 5, dlmp.random_fleet(vehicles=20, seed=1))  # or dlmp.read_fleet
dlmp.create_load_aggregator(net, 6, 1.0, utility_per_mwh=150, utility_slope_per_mw2h=100)

# %%
# Clear the day. The battery charges while the price at its bus is low.
result = dlmp.run_market(net)
print(result)
table = result.get_series("res_bus", "lam_p")[[0, 10]].add_prefix("price at bus ")
table["battery MW"] = result.get_series("res_storage", "p_mw")[battery]
print(table.round(2))

# %%
# ``result.vehicles`` has the power and energy of each car's stay. This is the first stay.
print(result.vehicles.query("stay == 0").round(4).to_string(index=False))

# %%
# Draw the evening's prices, and write a report to open in a browser.
dlmp.plot.feeder(result, step="2025-06-21 18:00").figure.savefig("your_own_grid.png")
dlmp.write_report(result, "your_own_grid.html")
