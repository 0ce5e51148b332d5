"""
Congestion and voltage prices
=============================

A weak line and a narrow voltage band set the prices of the paper's case apart. This tutorial finds
the limits that bind, and what they add to the prices.
"""

import pp_dlmp as dlmp

net = dlmp.paper_case(vm_band_pu=(0.95, 1.05))
net.line.loc[0, "max_i_ka"] = 0.138
result = dlmp.run_market(net)

# %%
# Each limit that binds has a shadow price, and ``explain`` traces a price back to it.
print(result.binding_limits.query("kind in ['branch', 'voltage']").round(2).to_string(index=False))
for part in ("congestion", "voltage"):
    step, bus = dlmp.get_series(net, "res_bus", f"lam_p_{part}").stack().idxmax()
    print(f"\n{result.explain(bus, step)}")
print(f"\nThe operator keeps:\n{result.settlement.loc['operator', 'surplus':]}")

# %%
# The picture shows the parts of the price at the bus with the highest voltage part.
dlmp.plot.price_parts(result, bus).figure.savefig("congestion_and_voltage.png")
