"""Hosting capacity against bisection: by runpp where nothing is flexible, or else by run_market."""

import copy
import json

import numpy as np
import pandapower as pp
import pytest
from checks import assert_same_net, quietly

import pp_dlmp as dlmp

SUN = np.array([0.0, 0.6, 1.0, 0.3])
DEMAND = np.array([1.0, 0.6, 0.4, 1.5])


def village(meshed=False):
    """A transformer with two feeders, and no prices."""
    net = pp.create_empty_network()
    pp.create_bus(net, 20.0)
    pp.create_buses(net, 5, 0.4)
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "0.25 MVA 20/0.4 kV", max_loading_percent=100)
    ends = [(1, 2), (2, 3), (1, 4), (4, 5), (3, 5)][: 4 + meshed]
    pp.create_lines(net, *np.transpose(ends), 0.2, "NAYY 4x150 SE", max_loading_percent=100)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.94, 1.04
    pp.create_loads(net, [3, 5], 0.02, q_mvar=0.004)
    dlmp.set_horizon(net, 4, 2.0)
    dlmp.set_profile(net, "load", "p_mw", {0: 0.02 * DEMAND, 1: 0.03 * DEMAND})
    return net


def with_plants(net, buses, mw):
    net = copy.deepcopy(net)
    for bus in buses:
        dlmp.set_profile(net, "sgen", "p_mw", {pp.create_sgen(net, bus, 0.0): mw})
    return net


def broken_in_runpp(net, buses, mw):
    net, broken = copy.deepcopy(net), set()
    plants = pp.create_sgens(net, buses, 0.0)
    for step, demand in enumerate(DEMAND):
        net.load["p_mw"] = demand * np.array([0.02, 0.03])
        net.sgen.loc[plants, "p_mw"] = mw[step]
        pp.runpp(net, numba=False)
        for table in ("bus", "line", "trafo", "ext_grid", "gen"):
            for column in net[table].filter(regex="^(min|max)_(vm|load|p_|q_)"):
                beyond = net[f"res_{table}"][column[4:]] - net[table][column]
                beyond = beyond.index[beyond * (1 if column[:3] == "max" else -1) > 0]
                broken |= {(table, column, element, step) for element in beyond}
    return broken


def clears(net, **options):
    dlmp.set_grid_tariff(net, 0, 50.0)
    try:
        return quietly(dlmp.run_market, net, **options).ac_check.passed
    except dlmp.InfeasibleError:
        return False


def export_limit(net):
    net.ext_grid["min_p_mw"] = -0.05


def voltage_holding_gen(net):
    pp.create_gen(net, 2, 0.01, 0.99, controllable=False, min_q_mvar=-0.08, max_q_mvar=0.08)


def voltage_dependence(net):
    net.load["const_z_p_percent"] = net.load["const_z_q_percent"] = 60.0


@pytest.mark.parametrize(
    ("meshed", "buses", "profile", "change"),
    [
        (False, [1, 3, 4], SUN, None),
        (True, [2], -DEMAND, voltage_dependence),
        (True, [0, 5], SUN, export_limit),
        (False, [3], SUN, voltage_holding_gen),
    ],
)
def test_runpp_keeps_the_limits_just_below_and_breaks_the_named_one_above(
    meshed, buses, profile, change
):
    net = village(meshed)
    if change:
        change(net)
    before = copy.deepcopy(net)
    table = dlmp.find_hosting_capacity(net, buses, profile)
    assert_same_net(net, before)
    for bus, row in table.iterrows():
        assert not broken_in_runpp(net, [bus], 0.9995 * row["capacity_mw"] * profile)
        limit = tuple(row[["table", "column", "element", "step"]])
        assert limit in broken_in_runpp(net, [bus], 1.0005 * row["capacity_mw"] * profile)


def test_together_all_get_the_same():
    net, buses = village(), [2, 3, 5]
    (mw,) = dlmp.find_hosting_capacity(net, buses, SUN, together=True)["capacity_mw"].unique()
    assert not broken_in_runpp(net, buses, 0.9995 * mw * SUN)
    assert broken_in_runpp(net, buses, 1.0005 * mw * SUN)


def battery(net):
    dlmp.create_batteries(net, [2, 3], 0.05, 0.03, charge_efficiency=0.8)


def rated_inverter(net):
    dlmp.create_battery(net, 3, 0.02, 0.2, max_s_mva=0.02, min_q_mvar=-0.02, max_q_mvar=0.02)


def shiftable_load(net):
    dlmp.create_shiftable_load(net, 3, max_p_mw=0.03, energy_mwh_per_day=0.15)


def curves(net):
    pp.create_sgen(net, 3, 0.02, sn_mva=0.06)
    dlmp.set_inverter_curves(net, "sgen", volt_var=[(1.0, 0.0), (1.06, -0.44)])


def battery_with_curves(net):
    dlmp.create_battery(net, 3, 0.03, 0.2)
    net.storage["sn_mva"] = 0.03
    dlmp.set_inverter_curves(net, "storage", volt_var=[(1.0, 0.0), (1.06, -0.44)])


def chosen_tap(net):
    net.bus["min_vm_pu"] = 0.95
    dlmp.set_tap_control(net, "trafo", 0)


def controlled_tap(net):
    pp.control.DiscreteTapControl(net, 0, 0.965, 0.998)
    return {"run_control": True}


def continuous_tap(net):
    pp.control.ContinuousTapControl(net, 0, 0.99, tol=1e-5)
    return {"run_control": True}


def curtailable_pv(net):
    pp.create_sgen(net, 2, 0.0, controllable=True, min_p_mw=0, max_p_mw=0.04)
    net.sgen[["min_q_mvar", "max_q_mvar"]] = 0.0
    pp.create_poly_cost(net, 0, "sgen", 0.0)


def free_source_voltage(net):
    net.ext_grid["controllable"] = True


def single_phase_battery(net):
    dlmp.create_battery(net, 3, 0.01, 0.02)
    net.storage["phases"] = net.load["phases"] = "a"
    dlmp.set_profile(net, "load", "p_mw", {0: 0.004 * DEMAND, 1: 0.006 * DEMAND})
    quietly(dlmp.fill_zero_sequence, net)
    return {"phases": 3}


def battery_in_an_outage(net):
    battery(net)
    dlmp.set_profile(net, "line", "in_service", {1: [True, True, False, True]})


@pytest.mark.filterwarnings("ignore::pp_dlmp.MarketWarning")
@pytest.mark.parametrize(
    ("add_help", "gain"),
    [
        (battery, "flexibility"),
        (rated_inverter, "flexibility"),
        (shiftable_load, "flexibility"),
        (curves, "curves"),
        (battery_with_curves, "flexibility"),
        (chosen_tap, "taps"),
        (controlled_tap, "taps"),
        (continuous_tap, "taps"),
        (curtailable_pv, "redispatch"),
        (free_source_voltage, "redispatch"),
        (single_phase_battery, "flexibility"),
        (battery_in_an_outage, "flexibility"),
    ],
)
def test_with_help_the_market_clears_just_below_and_not_above(add_help, gain):
    options = add_help(net := village()) or {}
    row = dlmp.find_hosting_capacity(net, [5, 3], SUN, **options).loc[3]
    assert row[f"by_{gain}_mw"] > 0.01 * row["capacity_mw"]
    assert row.filter(regex="^(by_|unaided)").sum() == pytest.approx(row["capacity_mw"])
    assert clears(with_plants(net, [3], 0.997 * row["capacity_mw"] * SUN), **options)
    assert not clears(with_plants(net, [3], 1.003 * row["capacity_mw"] * SUN), **options)


def test_a_store_cannot_help_by_charging_and_discharging_at_once():
    net = village()
    dlmp.set_profile(net, "load", "p_mw", {0: np.full(4, 0.02), 1: np.full(4, 0.03)})
    dlmp.create_battery(net, 3, 0.05, 1.0, charge_efficiency=0.5)
    assert dlmp.find_hosting_capacity(net, 3).at[3, "by_flexibility_mw"] < 1e-4


@pytest.mark.parametrize("sign", [1, -1])
def test_curtailment_cuts_off_just_the_share_of_the_energy(sign):
    net = village()
    row = dlmp.find_hosting_capacity(net, 3, sign * SUN, max_curtailed_share=0.2).loc[3]
    room = [dlmp.find_hosting_capacity(net, 3, sign * at).at[3, "capacity_mw"] for at in np.eye(4)]
    output = row["capacity_mw"] * SUN
    assert (output - room).clip(0).sum() / output.sum() == pytest.approx(0.2, rel=2e-3)


def test_a_grid_that_breaks_a_limit_takes_nothing_unless_help_cures_that():
    net = village()
    net.line["max_loading_percent"], net.load["lost_load_per_mwh"] = 22.0, 1e4
    with pytest.warns(dlmp.MarketWarning, match="breaks line.max_loading_percent, .* at step 3"):
        assert not dlmp.find_hosting_capacity(net, [3, 5], SUN)["capacity_mw"].any()
    dlmp.create_battery(net, 5, 0.02, 0.05)
    row = dlmp.find_hosting_capacity(net, 3, SUN).loc[3]
    assert row["by_flexibility_mw"] == row["capacity_mw"] > 0.04


def test_buses_that_meet_no_limit_or_have_no_supply_say_so():
    net = village()
    net.bus[["min_vm_pu", "max_vm_pu"]] = np.nan
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = np.nan
    net.line.loc[3, "in_service"] = False
    with pytest.warns(dlmp.MarketWarning) as caught:
        table = dlmp.find_hosting_capacity(net, [0, 3, 5], -1)
    assert list(table["column"]) == ["", "voltage collapse", "not supplied"]
    assert list(table["capacity_mw"][[0, 5]]) == [np.inf, 0]
    said = " ".join(str(w.message) for w in caught)
    assert all(words in said for words in ("met at bus 0", "At bus 3", "no supply at bus 5"))
    assert not broken_in_runpp(net, [3], np.full(4, -0.99 * table.at[3, "capacity_mw"]))
    with pytest.raises(pp.LoadflowNotConverged):
        broken_in_runpp(net, [3], np.full(4, -1.01 * table.at[3, "capacity_mw"]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"buses": [99]}, "no such row"),
        ({"buses": []}, "no row is chosen"),
        ({"profile": [1, 2]}, "profile"),
        ({"profile": 0}, "zero at every step"),
        ({"max_curtailed_share": 3}, "from 0 to below 1"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(dlmp.InputError, match=message):
        dlmp.find_hosting_capacity(village(), **{"buses": 3} | arguments)


def test_all_buses_are_tried_by_default_and_a_profile_in_kw_is_doubted():
    net = village()
    with pytest.warns(dlmp.MarketWarning, match="peaks at 30") as caught:
        table = dlmp.find_hosting_capacity(net, profile=30)
    assert len(caught) == 1 and list(table.index) == list(net.bus.index)
    assert json.loads(json.dumps(table.attrs))  # as to_parquet does
