"""
First prices
============

This tutorial clears pandapower's case33bw as it comes, and then a day with a tariff and a battery.
"""

import numpy as np
import pandapower.networks as pn

import pp_dlmp as dlmp

# %%
# The net already has a cost of 20 per MWh at its ext_grid, so it clears with no preparation.
net = pn.case33bw()
result = dlmp.run_market(net)
print(result.explain(bus=17))

# %%
# Now give it a day of 24 hours, a tariff, and a battery at the far end of the feeder.
dlmp.set_horizon(net, 24)
dlmp.set_grid_tariff(net, 0, buy_price=np.repeat([30, 90, 60, 120], 6))
battery = dlmp.create_battery(net, 17, max_p_mw=0.1, max_e_mwh=0.5, degradation_per_mw2h=5)
result = dlmp.run_market(net)
print(result)

# %%
# The battery charges while the price is low. Losses make its bus dearer than the substation.
table = dlmp.get_series(net, "res_bus", "lam_p")[[0, 17]].add_prefix("price at bus ")
table["battery MW"] = dlmp.get_series(net, "res_storage", "p_mw")[battery]
print(table.round(2))
dlmp.plot.prices(result, [0, 17]).figure.savefig("first_prices.png")
