"""Bad input gets one clear error, and the net stays as it was."""

import copy
import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import add_generator, assert_same_net, fleet_of, short_feeder

import pp_dlmp as dlmp


def cell(table, column, value):
    def change(net):
        net[table].loc[0, column] = value

    return change


def profile(table, column, values):
    return lambda net: dlmp.set_profile(net, table, column, pd.DataFrame({0: values}))


def fleet(*stays, **cells):
    return lambda net: dlmp.create_ev_aggregator(net, 1, fleet_of(*stays, **cells))


def market():
    net = short_feeder([50, 60, 70])
    add_generator(net, 1, 1.0, 55)
    dlmp.create_battery(net, 1, 1.0, 2.0, min_e_mwh=0.5)
    return net


FAULTS = {
    r"load.p_mw, index 0: is missing \(NaN\)": cell("load", "p_mw", np.nan),
    r"load.p_mw, index 0: is missing \(NaN\) at step 1": profile("load", "p_mw", [1, np.nan, 1]),
    r"sgen.max_p_mw, index 0: is missing \(NaN\) at step 2": profile(
        "sgen", "max_p_mw", [1, 1, np.nan]
    ),
    "load.q_mvar, index 0: is infinite": cell("load", "q_mvar", np.inf),
    "line.r_ohm_per_km, index 0: is missing": cell("line", "r_ohm_per_km", np.nan),
    "line.length_km, index 0: is not above 0": cell("line", "length_km", 0.0),
    "line.x_ohm_per_km, index 0: has no impedance": cell(
        "line", ["r_ohm_per_km", "x_ohm_per_km"], 0.0
    ),
    "load.bus, index 0: names no bus": cell("load", "bus", 99),
    "sgen.min_p_mw, index 0: is above max_p_mw": cell("sgen", "min_p_mw", 2.0),
    "bus.min_vm_pu, index 0, 1, 2: is above max_vm_pu": lambda net: dlmp.set_limits(net, 1.1, 0.9),
    "storage.min_e_mwh, index 0: is above max_e_mwh": cell("storage", "min_e_mwh", 3.0),
    "storage.soc_percent, index 0: puts the end level outside": cell(
        "storage", "soc_percent", 10.0
    ),
    "storage.charge_efficiency, index 0: is above 1": cell("storage", "charge_efficiency", 95.0),
    "storage.discharge_efficiency, index 0: is not above 0": cell(
        "storage", "discharge_efficiency", 0.0
    ),
    "storage.dlmp_kind, index 0: names no kind": cell("storage", "dlmp_kind", "flywheel"),
    "load.p_mw, index 0: the profile's length is 2": profile("load", "p_mw", [1, 1]),
    "load.p_wm, index 0: has a profile": profile("load", "p_wm", [1, 1, 1]),
    "load.bus, index 0: cannot change": profile("load", "bus", [1, 2, 1]),
    "line.in_service, index 0: is neither .* step 1": profile("line", "in_service", [1, 0.5, 1]),
    "ext_grid.buy_price, index 1: the grid has no price": lambda net: pp.create_ext_grid(net, 2),
    "ext_grid.in_service: nothing feeds": cell("ext_grid", "in_service", False),
    "prices_per_t, index 1: .* falling": lambda net: dlmp.set_carbon_tiers(net, [5], [90, 60]),
    "thresholds_t, index 2: .* do not rise": lambda net: dlmp.set_carbon_tiers(
        net, [5, 4], [1, 2, 3]
    ),
    "poly_cost.cp2_eur_per_mw2, index 0: .* concave": cell("poly_cost", "cp2_eur_per_mw2", -1.0),
    "pwl_cost.points, index 0: .* concave": lambda net: pp.create_pwl_cost(
        net, 0, "storage", [[0, 1, 9], [1, 2, 8]]
    ),
    "utility_slope_per_mw2h, index 1: is below 0": lambda net: dlmp.create_load_aggregator(
        net, 1, 1, 9, -1
    ),
    "energy_mwh_per_day, index 1: cannot be met": lambda net: dlmp.create_shiftable_load(
        net, 1, 1, 25
    ),
    "fleet.departure_e_mwh, index 1: .* cannot reach .* 0.029 MWh": fleet(
        (0, 3, 0.01, 0.02), (0, 2, 0.01, 0.05)
    ),
    "fleet.arrival_step, index 0: is no step": fleet((3, 1, 0.01, 0.01)),
    "fleet.departure_step, index 0: equals arrival_step": fleet((1, 1, 0.01, 0.01)),
    "fleet.arrival_e_mwh, index 0: is missing": fleet((0, 1, np.nan, 0.01)),
    "fleet.arrival_e_mwh, index 0: .* cannot reach min_e_mwh": fleet(
        (0, 3, 0, 0.02), min_e_mwh=0.02
    ),
    "load.const_z_p_percent, index 0: is over 100": cell("load", "const_z_p_percent", 130.0),
    "dcline.in_service, index 0: .* no model": lambda net: pp.create_dcline(
        net, 0, 2, 1, 1, 0, 1, 1
    ),
    "impedance.rtf_pu, index 0: differs": lambda net: pp.create_impedance(
        net, 0, 2, 0.1, 0.1, 1, rtf_pu=0.2
    ),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named_and_nothing_is_lost(message):
    net = market()
    FAULTS[message](net)
    before = copy.deepcopy(net)
    with pytest.raises(dlmp.InputError, match=message) as caught:
        dlmp.run_market(net)
    assert caught.value.findings["remedy"].str.len().gt(5).all()
    assert_same_net(net, before)


def test_all_findings_come_in_one_error():
    net = market()
    for table, column in (("load", "p_mw"), ("line", "x_ohm_per_km"), ("storage", "max_e_mwh")):
        net[table].loc[0, column] = np.nan
    net.sgen["max_q_mvar"] = "much"
    dlmp.set_carbon_tiers(net, [5], [90, 60])
    with pytest.raises(dlmp.InputError, match="5 problems") as caught:
        dlmp.run_market(net)
    findings = pickle.loads(pickle.dumps(caught.value)).findings
    assert set(findings["table"]) == {"load", "line", "storage", "sgen", "dlmp_carbon"}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda net: dlmp.set_profile(net, "load", "p_mw", pd.DataFrame({9: [1] * 3})),
            "index 9: .* unknown",
        ),
        (lambda net: dlmp.set_profile(net, "loads", "p_mw", pd.DataFrame()), "no input table"),
        (profile("load", "p_mw", ["a", "b", "c"]), "not all values are numbers"),
        (lambda net: dlmp.set_profile(net, "load", "p_mw", {0: 1.0}), "one a step"),
        (lambda net: dlmp.set_grid_tariff(net, 0, np.ones((3, 1, 1))), "one a step"),
        (lambda net: dlmp.run_market(net, time_limit_s="5"), "positive number"),
        (lambda net: dlmp.set_horizon(net, 0), "positive whole number"),
        (lambda net: dlmp.set_horizon(net, 3, -1), "step_hours"),
        (
            lambda net: dlmp.set_horizon(
                net, pd.DatetimeIndex(["2024-01-01", "2024-01-02", "2024-01-04"])
            ),
            "evenly",
        ),
        (lambda net: dlmp.set_limits(net, 0.9, "high"), "max_vm_pu must be one number"),
        (lambda net: dlmp.set_grid_tariff(net, 4, 50), "no such ext_grid"),
        (lambda net: dlmp.set_carbon_tiers(net, [5], [60]), "one price more"),
        (lambda net: dlmp.create_battery(net, 99, 1, 1), "no bus 99"),
        (lambda net: dlmp.create_battery(net, 1, 1, 1, index=0), "is taken"),
        (lambda net: dlmp.create_battery(net, 1, 1, "large"), "max_e_mwh"),
        (
            lambda net: dlmp.create_ev_aggregator(net, 1, fleet_of((0, 1, 0, 0)), model="x"),
            "pooled",
        ),
        (lambda net: dlmp.create_ev_aggregator(net, 1, pd.DataFrame({"a": [1]})), "7 problems"),
        (lambda net: dlmp.run_market(net, method="fast"), "'central', 'admm'"),
        (lambda net: dlmp.run_market(net, max_bus_steps=8), "run_rolling"),
        (lambda net: dlmp.run_market("net.json"), "not a pandapower net"),
        (lambda net: dlmp.get_series(net, "res_bus", "lam_p"), "run_market first"),
        (lambda net: dlmp.get_series(net, "load", "p"), "no such column"),
    ],
)
def test_a_bad_call_changes_nothing(call, message):
    net = market()
    before = copy.deepcopy(net)
    with pytest.raises(dlmp.InputError, match=message):
        call(net)
    assert_same_net(net, before)


def test_run_market_changes_no_input_and_prints_nothing(capfd, caplog):
    net = market()
    dlmp.set_grid_tariff(net, 0, [-50, 60, 70])
    add_generator(net, 2, 1.0, 55, emission_t_per_mwh=0.5)
    pp.create_shunt(net, 1, 0.1, vn_kv=np.nan)  # runpp fills this cell in
    before = copy.deepcopy(net)
    dlmp.run_market(net, lost_load_per_mwh=1e4)
    for name, table in before.items():
        if isinstance(table, pd.DataFrame) and not name.startswith("res_"):
            pd.testing.assert_frame_equal(net[name], table)
    assert (*capfd.readouterr(), caplog.text) == ("", "", "")
