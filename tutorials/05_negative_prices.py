"""A day with negative prices: the cone relaxation invents losses, and the market repairs that."""

import warnings

import numpy as np
import pandas as pd

import pp_dlmp as dlmp

net = dlmp.paper_case(buy_price=np.repeat([400, -250, 900], [11, 5, 8]))

with warnings.catch_warnings():
    warnings.simplefilter("ignore", dlmp.MarketWarning)  # we ask for the unphysical answer
    relaxed = dlmp.run_market(net, inexact="warn")
print(relaxed.ac_check)

repaired = dlmp.run_market(net)
print(repaired.ac_check, repaired.exactness, sep="\n")

table = {
    "relaxed price": relaxed.get_series("res_bus", "lam_p")[17],
    "true price": repaired.get_series("res_bus", "lam_p")[17],
    "invented MW": relaxed.ac_check.steps["loss_error_mw"],
}
print(pd.DataFrame(table).loc[9:17].round(2))
