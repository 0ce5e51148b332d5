"""
An EV fleet
===========

This tutorial clears a fleet as one pooled battery, and then vehicle by vehicle.
"""

import pandas as pd

import pp_dlmp as dlmp

fleet = dlmp.random_fleet(vehicles=60, seed=1)  # or dlmp.read_fleet("fleet.csv")
rows = {}
for model in ("pooled", "vehicles"):
    result = dlmp.run_market(dlmp.paper_case(fleet=fleet, ev_model=model))
    rows[model] = {
        "welfare": result.welfare,
        "scheduled MWh": result.get_series("res_storage", "p_mw")[1].abs().sum(),
        "undeliverable MWh": result.undeliverable_mwh[1],
    }

# %%
# ``result.vehicles`` has each stay's power and energy. This is the first stay.
print(result.vehicles.query("stay == 0").round(4).to_string(index=False))
print(pd.DataFrame(rows).round(2))  # the pool looks better only by what no vehicle can do
dlmp.plot.storage_power(result, 1).figure.savefig("ev_fleet.png")
