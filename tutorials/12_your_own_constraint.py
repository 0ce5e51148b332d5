"""
Your own constraint
===================

A hook adds your own constraints and costs to the Pyomo model. Here two turbines share a fuel
supply, and the highest import has a price.
"""

import pandas as pd
import pyomo.environ as pyo

import pp_dlmp as dlmp

STEPS, TURBINES = range(24), (0, 1)


def fuel_and_peak(model):
    output = sum(model.sgen.p[turbine, step] for turbine in TURBINES for step in STEPS)
    model.fuel = pyo.Constraint(expr=output <= 15)

    model.peak = pyo.Var()
    model.below_peak = pyo.Constraint(STEPS, rule=lambda m, step: m.ext_grid.p[0, step] <= m.peak)
    model.cost.expr += 2000 * model.peak


# %%
# Clear the day without the hook and with it.
net = dlmp.paper_case()
rows = {}
for name, hook in (("plain", None), ("with the hook", fuel_and_peak)):
    result = dlmp.run_market(net, hook=hook)
    rows[name] = {
        "turbines MWh": dlmp.get_series(net, "res_sgen", "p_mw")[list(TURBINES)].sum().sum(),
        "peak MW": result.steps["exchange_mw"].max(),
        "welfare": result.welfare,
    }

print(pd.DataFrame(rows).round(2))
dlmp.plot.supply(result).figure.savefig("your_own_constraint.png")
