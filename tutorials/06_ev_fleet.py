"""An EV fleet as one pooled battery, against the same fleet vehicle by vehicle."""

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

print(result.vehicles.query("stay == 0").round(4).to_string(index=False))
print(pd.DataFrame(rows).round(2))  # the pool looks better only by what no vehicle can do
