"""
Forecast errors
===============

This tutorial shows what safety from forecast errors costs, and follows a day on which unexpected
clouds come through.
"""

import copy

import matplotlib.pyplot as plt
import numpy as np

import pp_dlmp as dlmp

net = dlmp.paper_case(vm_band_pu=(0.946, 1.05), ev_model="pooled")
for table, column in ("load", "p_mw"), ("load", "q_mvar"), ("sgen", "max_p_mw"):
    samples = dlmp.random_samples(net, table, column, 500, error=0.03)
    dlmp.set_samples(net, table, column, samples)

# %%
# A schedule that trusts the forecasts goes right up to its limits.
trusting = dlmp.run_market(net)
print(dlmp.assess_risk(trusting), end="\n\n")

# %%
# A safe schedule keeps a margin to each limit, which costs some welfare.
risks = [0.3, 0.2, 0.1, 0.05, 0.02, 0.0]
safe = {risk: dlmp.run_market(net, risk=risk) for risk in risks}
print(safe[0.05].risk, safe[0.05].risk.causes.head(), sep="\n", end="\n\n")

# %%
# From 11:00 to 15:00, clouds take most of the sun that was forecast.
actual, available = copy.deepcopy(net), dlmp.get_series(net, "sgen", "max_p_mw")
pv = net.sgen.index[net.sgen["name"].str.startswith("PV")]
clouds = np.where((available.index >= 11) & (available.index < 15), 0.3, 1.0)
dlmp.set_profile(actual, "sgen", "max_p_mw", available[pv].mul(clouds, axis=0))
day = dlmp.run_realtime(safe[0.05], actual, lost_load_per_mwh=20_000)
print(day, day.settlement.filter(like="_payment").query("abs(realtime_payment) > 10"), sep="\n")

# %%
# The pictures show the cost of safety, and the prices under the clouds.
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
left.plot(100 * np.array(risks), [own.risk.welfare_cost for own in safe.values()], marker="o")
left.set(
    title="The cost of safety", xlabel="Risk of breaking a limit, %", ylabel="Welfare given up"
)
for name, own in ("day-ahead", safe[0.05]), ("real time", day):
    right.stairs(own.get_series("res_bus", "lam_p")[31], baseline=None, label=name)
right.axvspan(11, 15, color="0.92", zorder=0, label="clouds")
right.set(title="The price at bus 31", xlabel="Hour", ylabel="Money per MWh")
right.legend()
figure.savefig("forecast_errors.png")
