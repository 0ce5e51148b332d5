"""
The paper's study
=================

This tutorial reruns the case study of Wu (2026), and prints the figures that the manual's page on
the paper quotes. Money is in CNY.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pp_dlmp as dlmp
from pp_dlmp import plot

AGGREGATOR_BUSES = [6, 23, 29]
BATTERY, FLEET = 0, 1


def show(title, table, decimals=3):
    print(f"\n{title}\n{(table.round(decimals) + 0).to_string()}")


net = dlmp.paper_case()
result = dlmp.run_market(net)
print(result)

tariff = result.get_series("ext_grid", "buy_price")[0]
period = tariff.map({300: "valley", 700: "flat", 1200: "peak"}).to_numpy(copy=True)
period[(period == "peak") & (tariff.index < 15)] = "midday peak"
period[period == "peak"] = "evening peak"


def by_period(table):
    return table.groupby(period, sort=False).mean().T


def named(result, table):
    names = result.settlement.query("table == @table and kind != 'fixed'")
    return result.get_series(f"res_{table}", "p_mw")[names["element"]].set_axis(
        names["name"], axis=1
    )


# %%
# Figure 4: are peak prices at the aggregators' buses below the grid's?
light = dlmp.run_market(dlmp.paper_case(load_scale=0.6))
for scale, day in ((1.0, result), (0.6, light)):
    prices = day.get_series("res_bus", "lam_p")[AGGREGATOR_BUSES]
    peak = prices[tariff == 1200].to_numpy()
    bought = day.steps["exchange_mw"][tariff == 1200].round(2) + 0
    print(
        f"\nload_scale {scale}: peak prices {peak.min():.0f} to {peak.max():.0f}, mean "
        f"{peak.mean():.0f}, buying {bought.min():.2f} to {bought.max():.2f} MW; correlation with "
        f"the tariff {prices.corrwith(tariff).min():.4f} or more"
    )

# %%
# Figures 5 to 10: who does what, and when?
dispatch = [named(result, table) for table in ("sgen", "storage", "load")]
show("Mean MW", by_period(pd.concat([result.steps["exchange_mw"], *dispatch], axis=1)))
show("Mean profit an hour", by_period(result.profit[["sgen 0", "sgen 1"]]), 0)
show("Binding limits", result.binding_limits["kind"].value_counts())
print(f"Most bought: {result.steps['exchange_mw'].max():.2f} MW")

# %%
# Figure 7: an aggregator only takes less when the price is high. This load moves its energy.
shifting = dlmp.paper_case()
dlmp.create_shiftable_load(shifting, 29, max_p_mw=0.2, energy_mwh_per_day=1.0, name="shiftable")
show("Mean MW with a shiftable load", by_period(named(dlmp.run_market(shifting), "load")))

# %%
# Figure 9: can the vehicles follow the schedule of the paper's pooled model?
pooled = dlmp.run_market(dlmp.paper_case(ev_model="pooled"))
planned_mwh = named(pooled, "storage")["EV fleet"].abs().sum()
print(
    f"\nPooled fleet: {pooled.undeliverable_mwh[FLEET]:.2f} of {planned_mwh:.2f} MWh undeliverable"
)

# %%
# Figure 11: the sign of the welfare depends on what the fixed load is taken to be worth.
welfare = result.steps["welfare"]
fixed = result.settlement.query("kind == 'fixed'")["element"]
fixed_mw = result.get_series("res_load", "p_mw")[fixed].sum(axis=1)
worth = np.ceil((-welfare / fixed_mw).max())
print(f"\nWelfare an hour: {welfare.min():.0f} to {welfare.max():.0f}")
print(
    f"It is positive throughout if {fixed_mw.sum():.1f} MWh of fixed load are worth {worth:g} each"
)

# %%
# Figure 12: a tariff with punitive peaks, beside the fair ones that compare_tariffs adds.
punitive = {"doubled peak": tariff.replace(1200, 2400)}
with warnings.catch_warnings():  # as in the paper, the operator first steers the storage
    warnings.filterwarnings("ignore", "The operator steers", dlmp.MarketWarning)
    comparison = dlmp.compare_tariffs(net, punitive)
for title, table in {
    "Loads answer a tariff": comparison.table,
    "Storage answers it too": dlmp.compare_tariffs(net, punitive, storage_responds=True).table,
}.items():
    show(title, table.assign(welfare_lost=result.welfare - table["welfare"]), 2)

# %%
# These pictures have the content of the paper's figures 2 to 12.
figure, grid = plt.subplots(7, 2, figsize=(15, 22), layout="constrained")
axes = iter(grid.flat)
plot.availability(result, ax=next(axes))
for quantity in ("vehicles", "power", "energy"):
    plot.fleet_envelope(net.dlmp_fleet, quantity=quantity, ax=next(axes))
plot.prices(result, AGGREGATOR_BUSES, ax=next(axes))
for draw in (plot.power_balance, plot.supply, plot.flexible_loads):
    draw(result, ax=next(axes))
plot.storage_power(result, BATTERY, ax=next(axes))
plot.state_of_charge(result, BATTERY, ax=next(axes))
plot.storage_power(result, FLEET, ax=next(axes))
plot.generator_profit(result, ax=next(axes))
plot.welfare(result, ax=next(axes))
plot.tariffs(comparison, ax=next(axes))
figure.savefig("paper_study.png", dpi=80)

# %%
# With ADMM, no participant shares its costs or limits, and the prices are still the same.
distributed = dlmp.run_market(net, method="admm")
difference = distributed.get_series("res_bus", "lam_p") - result.get_series("res_bus", "lam_p")
print(f"\nADMM's prices differ by at most {difference.abs().max().max():.3f} per MWh.")
plot.convergence(distributed).figure.savefig("admm.png")
