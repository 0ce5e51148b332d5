"""A study's days share their grid, and still give what each gives alone."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
from checks import short_feeder

import pp_dlmp as dlmp
from pp_dlmp._grid.balanced.runpp import PowerFlow


def day():
    net = short_feeder([40, 90, 60])
    dlmp.create_battery(net, 2, 0.2, 0.4)
    pp.create_shunt(net, 1, -0.1, max_step=3)
    pp.create_sgen(net, 1, 0.3)
    return net


def test_pandapower_reads_a_shared_grid_once(tmp_path, monkeypatch):
    calls, run_unloaded = [], PowerFlow.run_unloaded
    monkeypatch.setattr(PowerFlow, "run_unloaded", lambda own: calls.append(run_unloaded(own)))
    net = short_feeder(np.arange(12) + 40.0, 6.0)
    dlmp.set_profile(net, "load", "p_mw", pd.DataFrame({0: np.linspace(0.5, 1.5, 12)}))
    dlmp.run_scenarios(dlmp.split_days(net), tmp_path / "days")
    assert len(calls) == 1
    dlmp.run_rolling(net, tmp_path / "windows")
    assert len(calls) == 2


def test_no_day_sees_what_belongs_to_the_one_before(tmp_path):
    def profile(table, column, values):
        return lambda net: dlmp.set_profile(net, table, column, pd.DataFrame({0: values}))

    def cell(table, column, value):
        return lambda net: net[table].__setitem__(column, value)

    edits = [
        cell("load", "p_mw", 1.4),
        cell("load", "scaling", 0.9),
        cell("sgen", "q_mvar", 0.2),
        cell("sgen", "scaling", 0.5),
        cell("line", "length_km", 9.0),
        cell("ext_grid", "vm_pu", 1.03),
        profile("shunt", "step", [0, 3, 2]),
        profile("load", "scaling", [0.5, 0.6, 0.7]),
        lambda net: net.__setitem__("f_hz", 60.0),
    ]
    nets = [day() for _ in range(2 * len(edits) + 1)]
    for edit, net in zip(edits, nets[1::2], strict=True):
        edit(net)

    study = dlmp.run_scenarios(nets, tmp_path)

    plain = dlmp.run_market(day())
    for number, net in enumerate(nets):
        alone = dlmp.run_market(copy.deepcopy(net)) if number % 2 else plain
        for column in ("lam_p", "vm_pu", "q_mvar"):
            shared = study.get_series("res_bus", column).loc[number]
            np.testing.assert_allclose(shared, alone.get_series("res_bus", column), atol=1e-6)
