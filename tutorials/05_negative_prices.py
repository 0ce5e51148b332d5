"""
Negative prices
===============

At a negative price, the cone relaxation earns money by inventing losses. This tutorial shows that
unphysical answer beside the repaired one that pp_dlmp gives by default.
"""

import warnings

import numpy as np
import pandas as pd

import pp_dlmp as dlmp

net = dlmp.paper_case(buy_price=np.repeat([400, -250, 900], [11, 5, 8]))

# %%
# ``inexact="warn"`` keeps the relaxed answer, which fails the AC check.
with warnings.catch_warnings():
    warnings.simplefilter("ignore", dlmp.MarketWarning)  # we ask for the unphysical answer
    relaxed = dlmp.run_market(net, inexact="warn")
print(relaxed.ac_check)

# %%
# By default, pp_dlmp notices that and solves the exact model.
repaired = dlmp.run_market(net)
print(repaired.ac_check, repaired.exactness, sep="\n")

# %%
# The relaxed prices are wrong at the steps where losses were invented.
table = {
    "relaxed price": relaxed.get_series("res_bus", "lam_p")[17],
    "true price": repaired.get_series("res_bus", "lam_p")[17],
    "invented MW": relaxed.ac_check.steps["loss_error_mw"],
}
print(pd.DataFrame(table).loc[9:17].round(2))
dlmp.plot.prices(repaired, 17).figure.savefig("negative_prices.png")
