"""Congestion and voltage prices: the paper's case with a weak line and a narrow voltage band."""

import pp_dlmp as dlmp

net = dlmp.paper_case(vm_band_pu=(0.95, 1.05))
net.line.loc[0, "max_i_ka"] = 0.138
result = dlmp.run_market(net)

print(result.binding_limits.query("kind in ['branch', 'voltage']").round(2).to_string(index=False))
for part in ("congestion", "voltage"):
    step, bus = dlmp.get_series(net, "res_bus", f"lam_p_{part}").stack().idxmax()
    print(f"\n{result.explain(bus, step)}")
print(f"\nThe operator keeps:\n{result.settlement.loc['operator', 'surplus':]}")

dlmp.plot.price_parts(result, bus).figure.savefig("congestion_and_voltage.png")
