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
# Add a tariff, a battery, and a load that takes less when the price is high.
dlmp.set_grid_tariff(net, 0, buy_price=140 * daily)  # or dlmp.read_prices("prices.csv")
dlmp.create_battery(net, 10, max_p_mw=1.0, max_e_mwh=3.0, degradation_per_mw2h=5)
dlmp.create_load_aggregator(net, 6, 1.0, utility_per_mwh=150, utility_slope_per_mw2h=100)

# %%
# Clear the day, draw the evening's prices, and write a report to open in a browser.
result = dlmp.run_market(net)
print(result)
dlmp.plot.feeder(result, step="2025-06-21 18:00").figure.savefig("your_own_grid.png")
dlmp.write_report(result, "your_own_grid.html")
