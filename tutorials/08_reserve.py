"""
Energy and reserve behind a weak line
=====================================

A battery shares a weak line with a solar park, and sells both energy and reserve. The line must be
able to carry the reserve when it is called, so the park's infeed at noon leaves less room for it.
"""

import numpy as np
import pandapower as pp
import pandas as pd

import pp_dlmp as dlmp

net = pp.create_empty_network()
station, park = pp.create_buses(net, 2, 20.0, name=["station", "park"])
pp.create_ext_grid(net, station)
pp.create_line(net, station, park, 5.0, "NA2XS2Y 1x95 RM/25 12/20 kV", max_loading_percent=30.0)
dlmp.set_horizon(net, 12, 2.0)
dlmp.set_grid_tariff(net, 0, [70, 62, 66, 95, 80, 55, 45, 58, 85, 140, 110, 82])

solar = pp.create_sgen(net, park, 0.0, name="solar park")
sun_mw = 2.5 * np.array([0, 0, 0, 0.2, 0.6, 0.95, 1, 0.7, 0.3, 0, 0, 0])
dlmp.set_profile(net, "sgen", "p_mw", pd.DataFrame({solar: sun_mw}))
battery = dlmp.create_battery(net, park, 2.0, 8.0, degradation_per_mw2h=4.0, name="battery")
energy_only = dlmp.run_market(net)

# %%
# A row offers reserve once it has a cost for it. The upstream grid pays 15 for each MW that is held
# for an hour, and the battery must be able to deliver it for an hour.
net.storage["reserve_cost_per_mw_h"] = 1.0
dlmp.set_reserve(net, "up", price_per_mw_h=15.0, hours=1.0)
result = dlmp.run_market(net)

day = {
    "solar MW": sun_mw,
    "charging MW": result.get_series("res_storage", "p_mw")[battery],
    "reserve MW": result.get_series("res_storage", "reserve_up_mw")[battery],
    "energy price": result.get_series("res_bus", "lam_p")[park],
    "reserve price": result.get_series("res_bus", "lam_reserve_up")[park],
}
print(pd.DataFrame(day).round(2) + 0.0)

# %%
# While the sun shines, reserve at the park earns far less than 15. At noon the line is not full as
# scheduled, but it would be with the reserve called, and that lowers the energy price too.
print(result.explain(park, 6))

# %%
# pandapower's own power flow confirms it, with the reserve called by hand.
noon = dlmp.dispatched_net(net, 6)
for state, called_mw in ("as scheduled", 0.0), ("with the reserve called", day["reserve MW"][6]):
    noon.storage["p_mw"] -= called_mw
    pp.runpp(noon, numba=False)
    print(f"The line is loaded to {noon.res_line.at[0, 'loading_percent']:.1f}% {state}.")

# %%
# A negative bill is income. The operator keeps the difference between the buses' reserve prices.
bills = {"energy only": energy_only.bills, "with reserve": result.bills}
rows = {name: table.loc[f"storage {battery}"].drop("name") for name, table in bills.items()}
print(pd.DataFrame(rows).astype(float).round(2).query("`with reserve` != 0"))
print(f"The operator's rent on reserve is {result.settlement.at['operator', 'reserve_rent']:.2f}.")
dlmp.write_report(result, "reserve.html")
