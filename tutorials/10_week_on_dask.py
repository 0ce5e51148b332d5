"""
A week on Dask
==============

This tutorial clears seven independent days on a Dask cluster, and needs the extras ``dask`` and
``simbench``. If you stop it and start it again, the days in the folder ``june`` are not cleared
twice.
"""

import numpy as np
import simbench
from distributed import Client

import pp_dlmp as dlmp

if __name__ == "__main__":  # Dask's workers import this file
    net = simbench.get_simbench_net("1-LV-rural1--2-sw")
    flexible = {"curtailable": True, "flexible_storage": True}
    dlmp.set_simbench_profiles(net, "2016-06-01", "2016-06-07", step_hours=1, **flexible)
    day = np.repeat([70, 110, 50, 130], 6)
    dlmp.set_grid_tariff(net, 0, buy_price=np.tile(day, 7), sell_price=np.tile(day, 7) - 30)

    # Client("tcp://scheduler:8786") would use a cluster that is already running.
    local = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with Client(host="127.0.0.1", **local) as client:
        study = dlmp.run_scenarios(dlmp.split_days(net), "june", executor=client)

    print(study)
    print(study.welfare_statistics().round(1))
    print(study.price_statistics().round(1))
    dlmp.plot.prices(study).figure.savefig("june.png")
