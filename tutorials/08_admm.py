"""Distributed clearing: nobody shares costs or limits, and the prices are the central ones."""

import pp_dlmp as dlmp

net = dlmp.paper_case()
central = dlmp.run_market(net).get_series("res_bus", "lam_p")

result = dlmp.run_market(net, method="admm")
difference = (result.get_series("res_bus", "lam_p") - central).abs().max().max()
print(result)
print(f"The largest price difference is {difference:.3f} per MWh.")

dlmp.plot.convergence(result).figure.savefig("admm.png")
