"""
A street of houses
==================

This tutorial takes a sunny day in an estate of 40 houses, each with PV, a battery, a heat pump and
a wallbox. It compares five ways to run them: no control, a spot tariff, dimming, operating
envelopes and locational prices. Its report says which keep the grid safe, and what each costs.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandas as pd

import pp_dlmp as dlmp

# %%
# A 250 kVA transformer feeds both sides of the street, with 20 houses on each cable.
net = pp.create_empty_network("an estate of 40 houses")
source, busbar = pp.create_buses(net, 2, [20.0, 0.4])
houses = pp.create_buses(net, 40, 0.4)
pp.create_ext_grid(net, source)
pp.create_transformer_from_parameters(net, source, busbar, 0.25, 20, 0.4, 1.3, 4, 0.6, 0.24)
for side in houses[:20], houses[20:]:
    pp.create_lines(net, [busbar, *side[:-1]], side, 0.02, "NAYY 4x150 SE")
dlmp.set_limits(net, 0.9, 1.1, 100)

# %%
# Power is cheap at night, and dear in the morning and the evening.
dlmp.set_horizon(net, pd.date_range("2025-04-15", periods=24, freq="h"))
spot = [72, 62, 48, 43, 46, 85, 118, 130, 115, 80, 68, 60]
spot += [55, 54, 58, 70, 88, 125, 155, 160, 135, 105, 90, 80]
dlmp.set_grid_tariff(net, 0, spot, currency="EUR")
hour, random = np.arange(24) + 0.5, np.random.default_rng(0)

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
    "arrival_step": random.integers(17, 20, 40),
    "departure_step": random.integers(6, 9, 40),  # the next morning
    "energy_mwh": random.uniform(0.004, 0.025, 40),
    "max_p_mw": 0.011,
}
dlmp.create_ev_aggregators(net, pd.DataFrame(sessions))

# %%
# Each house is a site, with one meter for all its devices.
for table in "load", "sgen", "storage":
    net[table]["site"] = "house " + (net[table]["bus"] - 1).astype(str)
for name in net.sgen["site"]:
    dlmp.set_site(net, name)

# %%
# Locational prices
# -----------------
# The cars and the batteries charge at night, as fast as the transformer allows. The price in the
# street then rises above the upstream price, until it no longer pays to charge more.
result = dlmp.run_market(net)
print(result)

figure, (top, bottom) = plt.subplots(2, figsize=(9, 7), layout="constrained")
dlmp.plot.power_balance(result, ax=top)
dlmp.plot.prices(result, [busbar, houses[-1]], ax=bottom)
figure.savefig("street.png")

# %%
# Operating envelopes
# -------------------
# Without prices, the operator can publish how much each house may draw and feed in at each hour.
# The grid is safe however much of that each one uses, so the houses share the transformer equally.
envelopes = dlmp.run_envelopes(net, "site")
print(envelopes)
envelopes.to_csv("envelopes.csv")
dlmp.plot.envelopes(envelopes).figure.savefig("envelopes.png")

# %%
# The comparison
# --------------
# With no control, the roofs overload the transformer at noon. Under the spot price, which is the
# row "grid tariff", all devices wait for the same cheap hour. Dimming caps each at 4.2 kW, which
# is still too much with three in each house. Envelopes are safe, and cost a little more than DLMP.
comparison = dlmp.compare_tariffs(
    net, storage_responds=True, also=("uncontrolled", "dimming", "envelopes")
)
for scheme, verdict in comparison.verdicts.items():
    print(f"{scheme}: {verdict}")

# %%
# The houses gain by DLMP against no control. Against envelopes they lose, since they pay for the
# congestion, unless the operator hands that money back.
figure, (top, bottom) = plt.subplots(2, figsize=(9, 7), layout="constrained")
dlmp.plot.schemes(comparison, ax=top)
dlmp.plot.gains(comparison, ["uncontrolled", "envelopes"], ax=bottom)
figure.savefig("schemes.png")

# %%
# The report is one file for a browser. Its first screen ranks the schemes. Below are who gains and
# who loses along the street, the prices, each participant's bill and the envelopes.
dlmp.write_report(result, "street.html", comparison=comparison, envelopes=envelopes)
