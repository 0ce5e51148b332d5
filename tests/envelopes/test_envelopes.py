"""Envelopes against pandapower's power flow of every corner."""

import copy
import itertools
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import assert_same_net, first, quietly, series
from envelope_streets import street
from scipy.optimize import brentq

import pp_dlmp as dlmp


def flow_of(net, table, p_mw, phases=1):
    """Return runpp's or runpp_3ph's solution with these powers, and the largest relative excess."""
    net = copy.deepcopy(net)
    net[table]["p_mw"] = p_mw
    if phases == 1:
        quietly(pp.runpp, net, numba=False, init="dc")
        vm_pu, unbalance = net.res_bus[["vm_pu"]], pd.Series(0.0)
    else:
        for row in net[table].itertuples():
            power = {f"p_{row.phases}_mw": row.p_mw * (1 if table == "sgen" else -1)}
            pp.create_asymmetric_sgen(net, row.bus, **power)
        net[table]["in_service"] = False
        quietly(pp.runpp_3ph, net, numba=False, tolerance_mva=1e-10)
        vm_pu = net.res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]]
        unbalance = net.res_bus_3ph["unbalance_percent"] / net.bus["max_unbalance_percent"]
    shares = [vm_pu.max(axis=1) / net.bus["max_vm_pu"].replace(2, np.nan), unbalance]
    shares.append(net.bus["min_vm_pu"] / vm_pu.min(axis=1))
    for branch in ("line", "trafo")[: 1 + len(net.trafo)]:
        loading = net[f"res_{branch}" + "_3ph" * (phases > 1)]["loading_percent"]
        shares.append(loading / net[branch]["max_loading_percent"])
    return net, pd.concat(shares).max() - 1


def worst_excess(net, table, low, high, phases=1):
    corners = set(itertools.product(*zip(low, high, strict=True)))
    return max(flow_of(net, table, corner, phases)[1] for corner in corners)


def with_batteries(net):
    dlmp.create_batteries(net, net.sgen["bus"].to_numpy(), net.sgen["p_mw"].to_numpy(), 1.0)
    net.storage["phases"], net.sgen = net.sgen.get("phases", "abc"), net.sgen.iloc[:0]
    return net


@pytest.mark.parametrize(
    ("seed", "phases", "table", "fairness"),
    first(
        4,
        [
            (1, 1, "storage", "equal"),
            (3, 3, "sgen", "equal"),
            (4, 3, "storage", "proportional"),
            (5, 1, "sgen", "max_total"),
            *itertools.product(range(10, 16), (1, 3), ("sgen", "storage"), ("equal", "max_total")),
        ],
    ),
)
def test_every_corner_is_safe_and_two_percent_more_is_not(seed, phases, table, fairness):
    net = street(seed, 3, phases, meshed=seed % 2)
    net = with_batteries(net) if table == "storage" else net
    before = copy.deepcopy(net)
    envelopes = dlmp.run_envelopes(net, table, fairness=fairness, phases=phases)
    assert_same_net(net, before)
    granted = np.array([envelopes.export_mw.iloc[0], envelopes.import_mw.iloc[0]])
    asked = np.array([envelopes.asked_export_mw.iloc[0], envelopes.asked_import_mw.iloc[0]])
    signs = np.array([[1], [-1]]) * (1 if table == "sgen" else -1)
    assert (granted >= 0).all() and len(envelopes.limits) == (granted < asked).sum()
    assert worst_excess(net, table, *(signs * granted), phases) < 1e-4
    if seed < 10 or len(envelopes.limits):
        assert worst_excess(net, table, *(signs * np.minimum(1.02 * granted, asked)), phases) > 0


def test_a_neighbour_on_another_phase_who_exports_less_is_the_worst_case():
    net = street(7, 3, 3)
    net.sgen["phases"], net.sgen["p_mw"], net.line["max_loading_percent"] = list("abc"), 0.05, 500.0
    net.bus["max_unbalance_percent"], net.trafo["max_loading_percent"] = 20.0, 500.0
    export_mw = dlmp.run_envelopes(net, "sgen", phases=3).export_mw.iloc[0]
    assert flow_of(net, "sgen", export_mw, 3)[1] < -1e-3
    assert worst_excess(net, "sgen", 0 * export_mw, export_mw, 3) == pytest.approx(0, abs=5e-4)


def two_feeders(*p_mw):
    """The first two roofs are along a long line, and the third is on a short one."""
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 0.4, min_vm_pu=0.9, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0)
    cable = {"std_type": "NAYY 4x50 SE", "max_loading_percent": 100.0}
    pp.create_lines(net, [0, 1, 0], [1, 2, 3], [0.2, 0.2, 0.01], **cable)
    pp.create_sgens(net, [1, 2, 3], p_mw, name=["near", "far", "other"])
    dlmp.set_grid_tariff(net, 0, 50.0)
    return net


def test_the_three_kinds_of_fairness_agree_with_bisection():
    net = two_feeders(0.06, 0.03, 0.2)

    def most(powers):
        return brentq(lambda x: flow_of(net, "sgen", powers(x))[1], 0, 0.2, xtol=1e-6)

    other = most(lambda x: [0, 0, x])
    expected = {
        "equal": [x := most(lambda x: [x, x, 0]), x, other],
        "proportional": [x := most(lambda x: [x, x / 2, 0]), x / 2, other],
        "max_total": [0.06, most(lambda x: [0.06, x, 0]), other],
    }
    for fairness, export_mw in expected.items():
        envelopes = dlmp.run_envelopes(net, "sgen", fairness=fairness)
        np.testing.assert_allclose(envelopes.export_mw.iloc[0], export_mw, rtol=5e-3, atol=1e-4)
        cost = sum(expected["max_total"]) - sum(export_mw)
        assert envelopes.fairness_cost_mwh == pytest.approx(cost, abs=2e-4)
        assert envelopes.withheld_mwh["export"] == pytest.approx(0.29 - sum(export_mw), rel=5e-3)
        causes = envelopes.limits.set_index("customer")[["table", "column", "element"]]
        assert causes.loc[1].tolist() == ["bus", "max_vm_pu", 2]
        assert causes.loc[2].tolist() == ["line", "max_loading_percent", 2]
        assert not envelopes.import_mw.any(axis=None)


@pytest.mark.parametrize("curves", ["volt_var", "volt_watt", "power_factor"])
def test_inverter_curves_widen_the_envelopes_as_runpp_with_those_curves_says(curves):
    net = street(8, 3)
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 400.0
    net.sgen["p_mw"], net.sgen["sn_mva"] = 0.06, 0.08
    plain = dlmp.run_envelopes(net, "sgen").export_mw.iloc[0]
    points = {"volt_var": [(1.02, 0.0), (1.08, -0.44)], "volt_watt": [(1.0, 0.4), (1.1, 0.1)]}
    points["power_factor"] = [(0.1, -0.95)]
    dlmp.set_inverter_curves(net, "sgen", **{curves: points[curves]})
    export_mw = dlmp.run_envelopes(net, "sgen").export_mw.iloc[0]

    def excess(wanted):
        flow, p, q = copy.deepcopy(net), wanted, 0 * wanted
        for _ in range(30 if curves != "power_factor" else 2):
            flow.sgen["q_mvar"] = q
            solved, found = flow_of(flow, "sgen", p)
            vm_pu = solved.res_bus["vm_pu"][net.sgen["bus"]]
            share = np.interp(vm_pu, *np.transpose(points[curves]))
            if curves == "volt_watt":
                change = np.minimum(wanted, 0.08 * share) - p
                p = p + 0.7 * change
            elif curves == "volt_var":
                change = 0.08 * share - q
                q = q + 0.6 * change
            else:
                change = q = -p * np.tan(np.arccos(0.95))
            if np.abs(change).max() < 1e-5:
                break
        return found

    assert (export_mw > 1.02 * plain).all()
    assert excess(export_mw) < 1e-5 < excess(1.02 * export_mw)
    if curves == "volt_watt":  # which can keep the limit all by itself
        dlmp.set_inverter_curves(net, "sgen", volt_watt=[(1.03, 1.0), (1.07, 0.0)])
        assert dlmp.run_envelopes(net, "sgen").limits.empty


def test_taps_outages_the_exchange_and_loads_that_follow_the_voltage_count():
    net = street(6, 3, meshed=True, steps=4)
    net.load["const_z_p_percent"], net.load["p_mw"] = 60.0, 0.01
    net.sgen = net.sgen.iloc[:0]
    for door in 2, 3, 4:  # runpp would apply a bus's shares to its PV too
        roof = pp.create_bus(net, 0.4, min_vm_pu=0.93, max_vm_pu=1.07)
        pp.create_line(net, door, roof, 0.01, "NAYY 4x150 SE")
        pp.create_sgen(net, roof, 0.1)
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 400.0
    taps = {"tap_side": "hv", "tap_changer_type": "Ratio", "tap_step_percent": 2.5}
    for column, value in (taps | {"tap_neutral": 0.0, "tap_pos": 0.0}).items():
        net.trafo[column] = value
    dlmp.set_profile(net, "trafo", "tap_pos", {0: [0, 1, 0, 0]})
    dlmp.set_profile(net, "line", "in_service", {3: [1, 1, 0, 1], 4: [1, 1, 0, 1]})
    dlmp.set_profile(net, "ext_grid", "min_p_mw", {0: [-1, -1, -1, -0.01]})
    envelopes = dlmp.run_envelopes(net, "sgen")
    export_mw = envelopes.export_mw.to_numpy()
    assert export_mw[2, 0] == 0 and export_mw[1].sum() > 1.1 * export_mw[0].sum()
    for step, tap in enumerate([0, 1, 0]):
        net.trafo["tap_pos"], net.line.loc[[3, 4], "in_service"] = tap, step != 2
        assert -4e-4 < flow_of(net, "sgen", export_mw[step])[1] < 1e-5
    net.line["in_service"] = True
    bought = flow_of(net, "sgen", export_mw[3])[0].res_ext_grid.at[0, "p_mw"]
    assert bought == pytest.approx(-0.01, abs=3e-4)
    assert set(envelopes.limits.query("step == 3")["table"]) == {"ext_grid"}


def test_a_fixed_load_is_cut_at_its_power_factor_while_a_gen_holds_its_voltage():
    net = two_feeders(0.0, 0.0, 0.0)
    pp.create_loads(net, [1, 2], 0.08, 0.02, const_z_p_percent=[0, 100], const_z_q_percent=[0, 100])
    pp.create_gen(net, 3, 0.0, 1.0001, controllable=False)
    net.sgen["in_service"] = False
    import_mw = dlmp.run_envelopes(net, "load").import_mw.iloc[0]
    net.load["q_mvar"] = import_mw / 4
    assert -6e-3 < flow_of(net, "load", import_mw)[1] < 1e-5


def test_others_keep_their_cleared_schedules_and_a_result_gives_the_same():
    net = two_feeders(0.0, 0.0, 0.0)
    dlmp.set_horizon(net, 2)
    dlmp.set_grid_tariff(net, 0, [20.0, 90.0])
    net.sgen = net.sgen.assign(controllable=True, min_p_mw=0.0, max_p_mw=0.08, max_s_mva=1.0)
    net.sgen[["min_q_mvar", "max_q_mvar"]] = 0.0
    dlmp.create_battery(net, 2, 0.01, 0.02)
    envelopes = dlmp.run_envelopes(net, "sgen", [0, 1])
    again = dlmp.run_envelopes(dlmp.run_market(net), "sgen", [0, 1])
    pd.testing.assert_frame_equal(again.export_mw, envelopes.export_mw)
    for step, export_mw in envelopes.export_mw.iterrows():
        flow = dlmp.dispatched_net(net, step)
        assert -2e-4 < flow_of(flow, "sgen", [*export_mw, flow.sgen.at[2, "p_mw"]])[1] < 1e-5


def test_a_limit_that_others_break_is_reported_and_not_made_worse():
    net = two_feeders(0.06, 0.06, 0.01)
    with pytest.warns(dlmp.MarketWarning, match="bus 2 reaches 1.08.* max_vm_pu of 1.05 at step 0"):
        envelopes = dlmp.run_envelopes(net, "sgen", [0, 2])
    vm_pu = flow_of(net, "sgen", [0, 0.06, 0])[0].res_bus["vm_pu"]
    assert envelopes.broken_limits.at[0, "value"] == pytest.approx(vm_pu[2], abs=1e-5)
    np.testing.assert_allclose(envelopes.export_mw.iloc[0], [0, 0.01], atol=1e-5)


def houses():
    net = street(9, 3, steps=2)
    dlmp.set_grid_tariff(net, 0, [20.0, 90.0])
    dlmp.create_batteries(net, net.sgen["bus"].to_numpy(), 0.04, 0.1)
    dlmp.create_load_aggregator(net, 4, 0.05, 200.0, 10.0, fixed_p_mw=0.001)
    for table in "load", "sgen", "storage":
        net[table]["site"] = "house " + net[table]["bus"].astype(str)
    for name in net.sgen["site"]:
        dlmp.set_site(net, name, max_import_mw=0.002 if name == "house 2" else None)
    return net


def test_a_site_asks_for_its_members_range_and_its_worst_corner_is_at_a_limit():
    net = houses()
    envelopes = dlmp.run_envelopes(net, "site")
    assert envelopes.names.tolist() == ["house 2", "house 3", "house 4"]
    asked = net.sgen["p_mw"] + 0.04 - [0.001, 0.001, 0.002]
    np.testing.assert_allclose(envelopes.asked_export_mw.iloc[0], asked)
    assert envelopes.import_mw.at[0, 0] <= 0.002
    net.load.loc[3, "p_mw"], net.storage["p_mw"] = 0.0, 0.0
    ends = envelopes.export_mw.iloc[0] + 0.001, 0.001 - envelopes.import_mw.iloc[0]
    assert -5e-3 < worst_excess(net, "sgen", *ends) < 1e-4
    by_name = dlmp.run_envelopes(houses(), "site", ["house 4", "house 2", "house 3"])
    np.testing.assert_allclose(by_name.export_mw, envelopes.export_mw[[2, 0, 1]], rtol=1e-6)


@pytest.mark.parametrize("table", ["site", "sgen", "storage", "load"])
def test_applied_envelopes_bind_a_later_clearing(table):
    net = houses()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dlmp.MarketWarning)  # the others count on these customers
        envelopes = dlmp.run_envelopes(net, table)
    envelopes.apply(net)
    once = copy.deepcopy(net)
    envelopes.apply(net)
    assert_same_net(net, once)
    if table != "site":
        net.site["max_import_mw"] = np.nan
        net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = np.nan
        net.bus[["min_vm_pu", "max_vm_pu"]] = np.nan
    dlmp.run_market(net)
    p_mw = series(net, f"res_{table}", "p_mw") * (-1 if table == "sgen" else 1)
    room = np.minimum(envelopes.import_mw - p_mw, envelopes.export_mw + p_mw).to_numpy()
    assert room.min() == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (["gen"], {}, "gen: its rows cannot have envelopes. Give one of .sgen"),
        (["site"], {}, "site: has no rows. Add some with set_site"),
        (["sgen", [1, 7]], {}, "sgen, index 7: there is no such row"),
        (["sgen"], {"fairness": "fair"}, "fairness='fair' is unknown"),
        (["sgen"], {}, "sgen.min_p_mw, index 2: is missing"),
    ],
)
def test_bad_input_is_named(arguments, options, message):
    net = two_feeders(0.01, 0.01, 0.01)
    net.sgen["controllable"], net.sgen["max_p_mw"] = [False, False, True], 0.01
    with pytest.raises(dlmp.InputError, match=message):
        dlmp.run_envelopes(net, *arguments, **options)


def test_the_tap_and_the_schedules_that_are_assumed_are_shown(tmp_path):
    net = street(1, 3, 1)
    columns = ["tap_side", "tap_neutral", "tap_min", "tap_max", "tap_step_percent", "tap_pos"]
    net.trafo[columns], net.ext_grid["vm_pu"] = ["hv", 0, -2, 2, 2.5, -2], 1.04
    dlmp.set_tap_control(net, "trafo")
    dlmp.create_battery(net, net.sgen.at[0, "bus"], 0.005, 0.01)
    envelopes = dlmp.run_envelopes(net, "sgen")
    for row in envelopes.assumed.itertuples():
        net[row.table].at[row.element, row.column] = row.value
    assert (tap := net.trafo.at[0, "tap_pos"]) > -2
    assert flow_of(net, "sgen", envelopes.export_mw.iloc[0])[1] < 1e-4
    envelopes.to_csv(tmp_path / "kw.csv")
    dlmp.write_report(envelopes, tmp_path / "page.html")
    for text in repr(envelopes), *(file.read_text("utf-8") for file in tmp_path.iterdir()):
        assert f"trafo 0 at tap_pos {tap:g}; the cleared power of storage 0" in text


def test_a_price_is_needed_only_where_others_are_dispatched():
    net = two_feeders(0.06, 0.03, 0.2)
    priced = dlmp.run_envelopes(net, "sgen")
    net.ext_grid["buy_price"] = np.nan
    pd.testing.assert_frame_equal(dlmp.run_envelopes(net, "sgen").export_mw, priced.export_mw)
    assert priced.assumed.empty and net.ext_grid["buy_price"].isna().all()
    dlmp.create_battery(net, 1, 0.005, 0.01)
    with pytest.raises(dlmp.InputError, match="the grid has no price"):
        dlmp.run_envelopes(net, "sgen")


def test_rows_are_chosen_by_name_or_by_mask():
    net = two_feeders(0.01, 0.01, 0.01)
    for index in ["near", "other"], [True, False, True], (net.sgen["bus"] != 2).sort_values():
        assert set(dlmp.run_envelopes(net, "sgen", index).names) == {"near", "other"}


def test_asking_for_far_too_much_changes_nothing():
    modest, greedy = (dlmp.run_envelopes(two_feeders(*[mw] * 3), "sgen") for mw in (0.2, 50.0))
    np.testing.assert_allclose(greedy.export_mw, modest.export_mw, rtol=5e-3)


@pytest.mark.parametrize(
    ("vm_pu", "far_mw", "advice"),
    [(1.06, 0.0, "source itself is at 1.06"), (1.0, 0.06, "Fixed infeed"), (1.0, -0.07, "load")],
)
def test_the_advice_on_a_broken_limit_fits_its_cause(vm_pu, far_mw, advice):
    net = two_feeders(0.01, far_mw, 0.0)
    net.ext_grid["vm_pu"] = vm_pu
    with pytest.warns(dlmp.MarketWarning, match=advice):
        dlmp.run_envelopes(net, "sgen", ["near"])


@pytest.mark.parametrize("phases", [1, 3])
def test_applying_to_an_asymmetric_load_says_how_much_demand_is_cut(phases):
    net = street(3, 3, 3)
    pp.create_asymmetric_load(net, net.sgen["bus"].iloc[-1], p_a_mw=0.2, p_b_mw=0.1)
    net.sgen = net.sgen.iloc[:0]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*phases=3")
        envelopes = dlmp.run_envelopes(net, "asymmetric_load", phases=phases)
        kwh = 1e3 * envelopes.withheld_mwh["import"]
        with pytest.warns(dlmp.MarketWarning, match=f"cut {kwh:.2f} kWh of fixed demand"):
            envelopes.apply(net)
        assert dlmp.run_market(net, phases=phases).ac_check.passed
    scaling = dlmp.get_series(net, "asymmetric_load", "scaling").iloc[0, 0]
    assert 0 < scaling == pytest.approx(1 - kwh / 300)


def test_a_balanced_model_does_not_vouch_for_single_phases():
    net = street(0, 3, phases=3)
    with pytest.warns(dlmp.MarketWarning, match="phases=3"):
        text = repr(dlmp.run_envelopes(net, "sgen", fairness="max_total"))
    assert "in a balanced model" in text and "Every limit holds" not in text
