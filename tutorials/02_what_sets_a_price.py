"""
What sets a price
=================

This tutorial changes the paper's case in three ways, and follows the prices: it tightens the grid's
limits, raises the price of carbon, and makes the upstream price negative.
"""

import warnings

import numpy as np
import pandas as pd

import pp_dlmp as dlmp

# %%
# A weak line and a narrow voltage band set the buses' prices apart. Each limit that binds has a
# shadow price, and ``explain`` traces a price back to it.
net = dlmp.paper_case(vm_band_pu=(0.95, 1.05))
net.line.loc[0, "max_i_ka"] = 0.138
result = dlmp.run_market(net)
print(result.binding_limits.query("kind in ['branch', 'voltage']").round(2).to_string(index=False))
for component in ("congestion", "voltage"):
    step, bus = result.get_series("res_bus", f"lam_p_{component}").stack().idxmax()
    print(f"\n{result.explain(bus, step)}")
print(f"\nThe operator keeps:\n{result.settlement.loc['operator', 'surplus':]}")
dlmp.plot.price_parts(result, bus).figure.savefig("price_components.png")

# %%
# The dearer the upstream grid's emissions are, the more the local turbines run.
net = dlmp.paper_case()
rows = {}
for factor in (0, 4, 16):
    dlmp.set_carbon_tiers(net, [5, 15], factor * np.array([60, 90, 150]), quota_t_per_mwh=0.4)
    result = dlmp.run_market(net)
    rows[factor] = {
        "tier": result.carbon.tier,
        "price per t": result.carbon.price_per_t,
        "grid t": result.carbon.grid_t,
        "turbines t": result.carbon.generators_t,
        "mean carbon component": result.get_series("res_bus", "lam_p_carbon")[0].mean(),
    }
print(pd.DataFrame(rows).T.rename_axis("price factor").round(1).to_string())

# %%
# pp_dlmp first solves a convex relaxation of the power flow, which at a negative price earns money
# by inventing losses. By default it notices that, and solves the exact model. ``inexact="warn"``
# keeps the relaxed answer, whose prices are wrong and which fails the AC check.
net = dlmp.paper_case(buy_price=np.repeat([400, -250, 900], [11, 5, 8]))
with warnings.catch_warnings():
    warnings.simplefilter("ignore", dlmp.MarketWarning)  # we ask for the unphysical answer
    relaxed = dlmp.run_market(net, inexact="warn")
exact = dlmp.run_market(net)
print(relaxed.ac_check, exact.ac_check, exact.exactness, sep="\n")
table = {
    "relaxed price": relaxed.get_series("res_bus", "lam_p")[17],
    "true price": exact.get_series("res_bus", "lam_p")[17],
    "invented MW": relaxed.ac_check.steps["loss_error_mw"],
}
print(pd.DataFrame(table).loc[9:17].round(2))
dlmp.plot.prices(exact, 17).figure.savefig("negative_prices.png")
