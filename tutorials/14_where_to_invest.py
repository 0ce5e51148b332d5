"""
Where to invest
===============

This tutorial goes from a congested grid to the best reinforcement and the best site for a battery.
"""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd

import pp_dlmp as dlmp

# %%
# On CIGRE's medium-voltage grid, an expensive gas engine must help out when the evening load fills
# a cable.
net = pn.create_cigre_network_mv()
dlmp.set_limits(net, 0.9, 1.1, 100)
net.line["max_i_ka"] = 0.11
net.trafo["max_loading_percent"] = 120.0
dlmp.set_horizon(net, 24)
shape = 0.6 + 0.4 * np.exp(-(((np.arange(24) - 18.5) / 3) ** 2))
dlmp.set_profile(net, "load", "scaling", pd.DataFrame(dict.fromkeys(net.load.index, shape)))
dlmp.set_grid_tariff(net, 0, np.repeat([60, 90, 70, 110], 6), emission_t_per_mwh=0.35)
limits = {"min_p_mw": 0, "max_p_mw": 2, "min_q_mvar": 0, "max_q_mvar": 0}
engine = pp.create_sgen(net, 6, 0, controllable=True, emission_t_per_mwh=0.7, **limits)
pp.create_poly_cost(net, engine, "sgen", cp1_eur_per_mw=260, cp2_eur_per_mw2=40)
result = dlmp.run_market(net)

# %%
# Rank the branches by what one more MVA is worth, and the buses by what a battery earns.
branches, sites = dlmp.rank_reinforcements(result), dlmp.rank_battery_sites(result, hours=2)
print(branches.round(1), sites.head(3).round(1), sep="\n\n", end="\n\n")

# %%
# Both values are for a first small step. Clearing again shows how fast they fall.
for size in (0.01, 0.3, 1.0):
    stronger, storing = copy.deepcopy(net), copy.deepcopy(net)
    stronger.line.loc[branches.at[0, "element"], "max_i_ka"] += size / (np.sqrt(3) * 20)
    dlmp.create_battery(storing, sites.at[0, "bus"], max_p_mw=size, max_e_mwh=2 * size)
    gains = [(dlmp.run_market(own).welfare - result.welfare) / size for own in (stronger, storing)]
    print(f"{size:4} MVA more gains {gains[0]:.0f} each, and {size:4} MW of battery {gains[1]:.0f}")

# %%
# Behind the full cable, one more MWh comes from the engine, whatever the average mix there is.
carbon = {"marginal": result.marginal_emissions, "average": result.carbon_intensity}
print(
    "\nt/MWh at 18:00", pd.DataFrame({name: own.loc[18, [1, 5, 6]] for name, own in carbon.items()})
)
dlmp.plot.branch_loading(result).figure.savefig("where_to_invest.png")
