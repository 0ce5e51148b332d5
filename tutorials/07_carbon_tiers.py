"""
Carbon tiers
============

This tutorial raises the price of the upstream grid's emissions step by step. The dearer they are,
the more the local turbines run.
"""

import numpy as np
import pandas as pd

import pp_dlmp as dlmp

net = dlmp.paper_case()
rows = {}
for factor in (0, 1, 2, 4, 8, 16):
    dlmp.set_carbon_tiers(net, [5, 15], factor * np.array([60, 90, 150]), quota_t_per_mwh=0.4)
    result = dlmp.run_market(net)
    rows[factor] = {
        "tier": result.carbon.tier,
        "marginal price per t": result.carbon.price_per_t,
        "grid t": result.carbon.grid_t,
        "turbines t": result.carbon.generators_t,
        "mean carbon part": dlmp.get_series(net, "res_bus", "lam_p_carbon")[0].mean(),
        "welfare": result.welfare,
    }

print(pd.DataFrame(rows).T.rename_axis("price factor").round(1).to_string())
dlmp.plot.supply(result).figure.savefig("carbon_tiers.png")  # at the highest carbon price
