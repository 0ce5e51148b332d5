"""
Distributed clearing
====================

With ADMM, no participant shares its costs or limits. This tutorial shows that the prices are still
those of a central clearing.
"""

import pp_dlmp as dlmp

net = dlmp.paper_case()
central = dlmp.run_market(net).get_series("res_bus", "lam_p")

result = dlmp.run_market(net, method="admm")
difference = (result.get_series("res_bus", "lam_p") - central).abs().max().max()
print(result)
print(f"The largest price difference is {difference:.3f} per MWh.")

# %%
# Both residuals fall as the rounds go on.
dlmp.plot.convergence(result).figure.savefig("admm.png")
