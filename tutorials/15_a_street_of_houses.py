"""
A street of houses
==================

This tutorial clears a sunny day for 40 houses that each have PV, a battery, a heat pump and a
wallbox. It shows how the prices keep them within their transformer's rating.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandas as pd

import pp_dlmp as dlmp

# %%
# A 160 kVA transformer feeds both sides of the street, with 20 houses on each cable.
net = pp.create_empty_network()
source, busbar = pp.create_buses(net, 2, [20.0, 0.4])
houses = pp.create_buses(net, 40, 0.4)
pp.create_ext_grid(net, source)
pp.create_transformer_from_parameters(net, source, busbar, 0.16, 20, 0.4, 1.5, 4, 0.4, 0.3)
for side in houses[:20], houses[20:]:
    pp.create_lines(net, [busbar, *side[:-1]], side, 0.02, "NAYY 4x150 SE")
dlmp.set_limits(net, 0.9, 1.1, 100)

# %%
# The day has 96 quarter hours. Power is cheap at night, and dear in the morning and the evening.
dlmp.set_horizon(net, 96, 0.25)
dlmp.set_grid_tariff(net, 0, np.repeat([70, 45, 120, 65, 150, 90], [8, 12, 16, 32, 16, 12]))
hour, random = np.arange(96) / 4, np.random.default_rng(0)

use_mw = np.outer(1 + 2 * np.exp(-(((hour - 19) / 3) ** 2)), random.uniform(2e-4, 4e-4, 40))
loads = pp.create_loads(net, houses, 0.0)
dlmp.set_profile(net, "load", "p_mw", pd.DataFrame(use_mw, columns=loads))

sun_mw = np.outer(np.exp(-(((hour - 13) / 3.2) ** 2)), random.uniform(0.006, 0.014, 40))
limits = {"min_p_mw": 0.0, "max_p_mw": 0.014, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
roofs = pp.create_sgens(net, houses, 0.0, controllable=True, **limits)
dlmp.set_profile(net, "sgen", "max_p_mw", pd.DataFrame(sun_mw, columns=roofs))

# %%
# One call adds a device to every house. It takes one value for all houses, or one for each.
dlmp.create_batteries(net, houses, max_p_mw=0.005, max_e_mwh=random.uniform(0.006, 0.014, 40))
heat_mw = random.uniform(0.001, 0.003, 40)
dlmp.create_heat_pumps(net, houses, 0.003, heat_mw, cop=3.2, store_mwh=0.01, store_loss_per_h=0.01)
sessions = {
    "bus": houses,
    "arrival_step": random.integers(64, 84, 40),  # from 16:00 to 21:00
    "departure_step": random.integers(24, 36, 40),  # the next morning
    "energy_mwh": random.uniform(0.004, 0.025, 40),
    "max_p_mw": 0.011,
}
dlmp.create_ev_aggregators(net, pd.DataFrame(sessions))

result = dlmp.run_market(net)
print(result)

# %%
# The cars and the batteries charge at night, as fast as the transformer allows. The price in the
# street then rises above the upstream price, until it no longer pays to charge more. At noon the
# transformer is full the other way. The price falls to zero, and PV that nobody can store is cut.
figure, (top, bottom) = plt.subplots(2, figsize=(9, 7), layout="constrained")
dlmp.plot.power_balance(result, ax=top)
dlmp.plot.prices(result, [busbar, houses[-1]], ax=bottom)
figure.savefig("street.png")

unused_mwh = (sun_mw - result.get_series("res_sgen", "p_mw").to_numpy()).sum() / 4
print(f"{1000 * unused_mwh:.0f} of {1000 * sun_mw.sum() / 4:.0f} kWh of PV are curtailed.")

# %%
# The report is one file for a browser, with the prices, the limits and each participant's bill.
dlmp.write_report(result, "street.html")
