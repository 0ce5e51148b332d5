"""Plans against an LP, against enumeration by run_market, and against their own prices."""

import copy
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.optimize import linprog

import pp_dlmp as dlmp
from pp_dlmp._cli.main import main

PRICES = np.array([60.0, 40, 70, 90, 160, 110])
LOAD = np.array([0.3, 0.25, 0.5, 0.6, 1.0, 0.55])
SUN = np.array([0.0, 0.1, 0.8, 0.9, 0.1, 0.0])
HOURS = 4


def street(peak_mw=0.3):
    """A transformer of 250 kVA, and two cables to a load."""
    net = pp.create_empty_network()
    pp.create_buses(net, 4, [20, 0.4, 0.4, 0.4])
    pp.create_ext_grid(net, 0, s_sc_max_mva=100, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    pp.create_transformer(net, 0, 1, "0.25 MVA 20/0.4 kV")
    pp.create_lines(net, [1, 2], [2, 3], 0.04, "NAYY 4x150 SE", parallel=2)
    pp.create_load(net, 3, peak_mw)
    dlmp.set_limits(net, 0.9, 1.1, 100)
    dlmp.set_horizon(net, len(PRICES), step_hours=HOURS)
    dlmp.set_profile(net, "load", "p_mw", pd.DataFrame({0: peak_mw * LOAD}))
    dlmp.set_grid_tariff(net, 0, PRICES)
    return net


def add_battery(net, cost=1500.0, bus=3, size=1.0, columns=None, **options):
    battery = dlmp.create_battery(net, bus, 0.01 * size, 0.04 * size, **columns or {})
    if cost is not None:
        dlmp.set_investment(net, "storage", battery, cost, **options)
    return battery


def add_pv(net, cost, bus=3, **options):
    pv = pp.create_sgen(net, bus, 0.01, sn_mva=0.011)
    dlmp.set_profile(net, "sgen", "p_mw", pd.DataFrame({pv: 0.01 * SUN}))
    dlmp.set_investment(net, "sgen", pv, cost, **options)
    return pv


def units(plan):
    return plan.investments.set_index(["table", "element"])["units"]


def earnings(plan, table, element):
    found = 0.0
    for name, result in plan.results.items():
        accounts = result.settlement.set_index(["table", "element"])
        found += plan.weights[name] * accounts.loc[(table, element), "surplus"]
    return found


def welfare_of(net, **options):
    try:
        return 365 * dlmp.run_market(net, engine="condensed", **options).welfare
    except dlmp.InfeasibleError:
        return -np.inf


def test_sizes_agree_with_an_lp_on_a_copper_plate():
    days, weights, scales = {}, {"low": 300, "high": 65}, {"low": 0.6, "high": 1.0}
    for name, scale in scales.items():
        days[name] = net = pp.create_empty_network()
        pp.create_ext_grid(net, pp.create_bus(net, 0.4), max_p_mw=0.08, min_p_mw=-0.02)
        dlmp.set_horizon(net, 6, step_hours=HOURS)
        pp.create_load(net, 0, 0.1)
        dlmp.set_profile(net, "load", "p_mw", pd.DataFrame({0: 0.1 * scale * LOAD}))
        dlmp.set_grid_tariff(net, 0, PRICES)
        add_battery(net, 1700.0, 0)
        add_pv(net, 1500.0, 0)
    plan = dlmp.run_planning(days, weights)

    # The columns are the two sizes, and by day the exchange, charge, discharge and energy.
    one, none, column = np.eye(6), np.zeros((6, 6)), np.ones((6, 1))
    cost, equal, sides, below = [1700.0, 1500.0], [], [], []
    for n, (name, scale) in enumerate(scales.items()):
        cost += [*(weights[name] * HOURS * PRICES), *[0] * 18]

        def rows(battery, pv, *parts, n=n):
            own = [np.hstack(parts), np.zeros((6, 24))]
            return np.hstack([battery * column, pv * column, *own[:: -1 if n else 1]])

        stored = one - np.roll(one, 1, axis=0)
        equal.append(rows(0, 0.01 * SUN[:, None], one, -one, one, none))
        equal.append(rows(0, 0, none, -0.95 * HOURS * one, HOURS / 0.95 * one, stored))
        sides += [*(0.1 * scale * LOAD), *[0] * 6]
        below += [rows(-0.01, 0, none, one, none, none), rows(-0.01, 0, none, none, one, none)]
        below.append(rows(-0.04, 0, none, none, none, one))
    bounds = [(0, None)] * 2 + ([(-0.02, 0.08)] * 6 + [(0, None)] * 18) * 2
    lp = linprog(cost, np.vstack(below), np.zeros(36), np.vstack(equal), sides, bounds)
    assert lp.x[:2].min() > 1
    assert units(plan)[[("storage", 0), ("sgen", 0)]].tolist() == pytest.approx(lp.x[:2], rel=1e-4)
    assert plan.welfare_per_year == pytest.approx(-lp.fun, rel=1e-6)
    assert earnings(plan, "sgen", 0) == pytest.approx(1500 * lp.x[1], rel=1e-4)


def _squares(net):
    add_battery(net, columns={"degradation_per_mw2h": 900.0, "soc_percent": 50, "min_e_mwh": 0.004})


def _rating(net):
    net.load["q_mvar"] = 0.05
    add_battery(net, columns={"max_s_mva": 0.01})


def _reserve(net):
    add_battery(net, 1900.0, columns={"reserve_cost_per_mw_h": 0.0})
    dlmp.set_reserve(net, "up", price_per_mw_h=3.0)


def _site(net):
    add_battery(net, 2500.0, columns={"site": "farm"})
    net.load["site"] = "farm"
    dlmp.set_site(net, "farm", max_import_mw=0.22, peak_price_per_mw=20.0)


def _taps(net):
    add_battery(net)
    dlmp.set_tap_control(net, "trafo")


def _curves(net):
    add_battery(net, columns={"sn_mva": 0.012})
    dlmp.set_inverter_curves(net, "storage", volt_var=[(0.93, 0.4), (1.0, 0.0), (1.07, -0.4)])


def _negative_prices(net):
    add_battery(net, 3500.0)
    dlmp.set_grid_tariff(net, 0, PRICES - 75)


@pytest.mark.parametrize(
    "add",
    [add_battery, _squares, _rating, _reserve, _curves, _negative_prices]
    + [pytest.param(own, marks=pytest.mark.thorough) for own in (_site, _taps)],
)
def test_a_built_unit_earns_its_cost_and_the_upgraded_net_clears_alike(add):
    add(net := street())
    cost = net.storage["dlmp_cost_per_year"][0]
    plan = dlmp.run_planning(net)
    built, result = units(plan)["storage", 0], plan.results["day"]
    assert built > 1 and result.ac_check.passed
    assert plan.net.storage.at[0, "max_e_mwh"] == pytest.approx(0.04 * built)
    if add not in (_site, _curves):  # whose meter or voltage has a price of its own
        assert earnings(plan, "storage", 0) == pytest.approx(cost * built, rel=2e-3)
    assert not plan.alternatives.at["nothing", "feasible"]
    assert np.isnan(plan.alternatives.at["nothing", "welfare_per_year"])

    def with_more(share):
        own = copy.deepcopy(plan.net)
        sized = own.storage.filter(regex="^(max|min|sn)_.*(mw|mwh|mva|mvar)$").columns
        own.storage[sized] *= share
        own.storage["degradation_per_mw2h"] /= share
        return welfare_of(own) - cost * built * share

    assert with_more(1.0001) == pytest.approx(plan.welfare_per_year, rel=2e-5)
    assert with_more(1.05) < plan.welfare_per_year


def test_circuits_a_new_route_and_whole_units_agree_with_enumeration():
    net = street()
    net.line["parallel"] = [2, 1]
    route = pp.create_line(net, 1, 3, 0.09, "NAYY 4x150 SE", in_service=False)
    dlmp.set_limits(net, 0.9, 1.1, 100)
    base, best = copy.deepcopy(net), {}
    dlmp.set_investment(net, "trafo", 0, 2500.0, max_units=1)
    dlmp.set_investment(net, "line", 1, 700.0, max_units=1)
    dlmp.set_investment(net, "line", route, 900.0, max_units=1)
    add_battery(net, 6500.0, size=5, max_units=2, whole=True)
    plan = dlmp.run_planning(net)
    for trafo, line, new, batteries in product((0, 1), (0, 1), (0, 1), (0, 1, 2)):
        if not (line or new):
            continue  # the cable is overloaded by more than two batteries can take
        own = copy.deepcopy(base)
        own.trafo["parallel"] += trafo
        own.line["parallel"] += [0, line, 0]
        own.line.loc[route, "in_service"] = bool(new)
        if batteries:
            add_battery(own, None, size=5 * batteries)
        cost = 2500 * trafo + 700 * line + 900 * new + 6500 * batteries
        best[line, new, batteries, trafo] = welfare_of(own) - cost
    assert tuple(units(plan)) == max(best, key=best.get)
    assert plan.welfare_per_year == pytest.approx(max(best.values()), rel=1e-6)
    wires = max(welfare for key, welfare in best.items() if not key[2])
    assert plan.alternatives.at["only wires", "welfare_per_year"] == pytest.approx(wires, rel=1e-6)


def test_a_generator_with_squared_costs_behind_a_new_route_earns_its_cost():
    net = street()
    bus = pp.create_bus(net, 0.4)
    route = pp.create_line(net, 3, bus, 0.05, "NAYY 4x150 SE", in_service=False)
    limits = {"min_p_mw": 0, "max_p_mw": 0.01, "min_q_mvar": 0, "max_q_mvar": 0}
    engine = pp.create_sgen(net, bus, 0, controllable=True, **limits)
    pp.create_poly_cost(net, engine, "sgen", 100, cp0_eur=0.05, cp2_eur_per_mw2=4000)
    dlmp.set_investment(net, "sgen", engine, 600.0)
    dlmp.set_investment(net, "line", route, 100.0)
    plan = dlmp.run_planning(net)
    assert units(plan)["line", route] == 1
    assert earnings(plan, "sgen", 0) == pytest.approx(600 * units(plan)["sgen", 0], rel=1e-3)
    again = welfare_of(plan.net) - plan.investments["cost_per_year"].sum()
    assert again == pytest.approx(plan.welfare_per_year, rel=1e-6)


def test_a_heat_store_is_sized_without_its_pump():
    net = street(0.2)
    pump = dlmp.create_heat_pump(net, 3, 0.06, 0.09, 3.0, store_mwh=0.1)
    dlmp.set_investment(net, "heat_store", pump, 1000.0)
    plan = dlmp.run_planning(net)
    built = units(plan)["heat_store", pump]
    for share in (0.9, 1.0, 1.1):
        net.load.loc[pump, "store_mwh"] = 0.1 * built * share
        loss = plan.welfare_per_year - (welfare_of(net) - 1000 * built * share)
        assert loss == pytest.approx(0, abs=0.5) if share == 1 else loss > 1


@pytest.mark.parametrize(
    "options",
    [
        {"phases": 3},
        {"engine": "full"},
        pytest.param({"method": "admm"}, marks=pytest.mark.thorough),
    ],
)
def test_other_modes_give_the_same_plan(options):
    add_battery(net := street(0.2), 1000.0, max_units=3)
    dlmp.set_investment(net, "trafo", 0, 2500.0)
    dlmp.fill_zero_sequence(net)
    with ThreadPoolExecutor(1) as executor:
        plan = dlmp.run_planning(net, executor=executor, **options)
    plain = dlmp.run_planning(pp.from_json_string(pp.to_json(net)))
    assert units(plan).tolist() == units(plain).tolist() == [3, 0]
    assert plan.welfare_per_year == pytest.approx(plain.welfare_per_year, rel=1e-3)


def test_a_candidate_does_not_exist_in_a_plain_clearing():
    before = welfare_of(net := street(0.2))
    add_battery(net)
    assert welfare_of(net) == pytest.approx(before)
    net.storage["in_service"] = True
    with pytest.warns(dlmp.MarketWarning, match="storage.in_service, index 0: is a candidate"):
        dlmp.run_market(net)


def test_errors_say_what_to_change():
    net = street()
    with pytest.raises(dlmp.InputError, match="Call set_investment"):
        dlmp.run_planning(net)
    with pytest.raises(dlmp.InputError, match="line, index 7: there is no such row"):
        dlmp.set_investment(net, "line", 7, 1.0)
    with pytest.raises(dlmp.InputError, match="cost_per_year, index 0: is -1"):
        dlmp.set_investment(net, "line", 0, -1)
    add_battery(net, max_units=1)
    with pytest.raises(dlmp.InputError, match="not the same candidate on the days a and b"):
        dlmp.run_planning({"a": net, "b": street()})
    with pytest.raises(dlmp.InputError, match="weights must give"):
        dlmp.run_planning({"a": net}, {"b": 365})
    with pytest.raises(dlmp.InfeasibleError, match="trafo 0 needs max_loading_percent higher"):
        dlmp.run_planning(net)
    add_pv(net := street(0.2), 1.0, bus=0)
    with pytest.raises(dlmp.InputError, match="sgen.max_units, index 0: pays for itself"):
        dlmp.run_planning(net)


def test_the_command_reads_the_sheet_and_writes_the_upgraded_net(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    net = street()
    net.trafo["name"] = "<b>T1</b>"
    pp.to_json(net, "net.json")
    sheets = {
        "battery": {"name": ["store"], "bus": 3, "max_p_mw": 0.01, "max_e_mwh": 0.04},
        "investment": {
            "table": ["battery", "trafo"],
            "element": ["store", 0],
            "cost_per_year": [5000, 2500],
        },
    }
    with pd.ExcelWriter("market.xlsx") as book:
        for name, rows in sheets.items():
            pd.DataFrame(rows).to_excel(book, sheet_name=name, index=False)
    assert main(["plan", "net.json", "--market", "market.xlsx"]) == 0
    assert "Build 1 new transformer at <b>T1</b> (trafo 0)." in capsys.readouterr().out
    assert pp.from_json("plan/net.json").trafo.at[0, "parallel"] == 2
    assert pd.read_csv("plan/investments.csv")["units"].tolist() == [0, 1]
    page = (tmp_path / "plan/report.html").read_text("utf-8")
    assert "Building only flexibility" in page and "<b>T1" not in page
    assert "trafo 0 reaches 12" in pd.read_csv("plan/alternatives.csv")["breaks"][0]


def street_with_route(table, means):
    """A short cut or a second transformer could be built, and `means` could put it in service."""
    net = street(0.1)
    if table == "line":
        route = pp.create_line(net, 1, 3, 0.01, "NAYY 4x150 SE", in_service=False)
    else:
        route = pp.create_transformer(net, 0, 3, "0.25 MVA 20/0.4 kV", in_service=False)
    if means == "profile":
        dlmp.set_profile(net, table, "in_service", pd.DataFrame({route: [1, 1, 1, 0, 1, 1]}))
    elif means == "switch":
        pp.create_switch(net, 3, route, table[0], closed=False)
        pp.create_switch(net, 3, 1, "l")
    if means != "profile":
        dlmp.set_switch_control(net, means)
    dlmp.set_investment(net, table, route, 1e6, max_units=1)
    return net, route


@pytest.mark.parametrize(
    ("table", "means"),
    [("line", "line"), ("trafo", "switch"), ("trafo", "profile")],
)
def test_a_route_that_is_not_built_does_not_exist(table, means):
    net, route = street_with_route(table, means)
    plan, welfare = dlmp.run_planning(net), dlmp.run_market(street(0.1)).welfare
    assert plan.welfare_per_year == pytest.approx(365 * welfare, rel=1e-6)
    assert dlmp.run_market(net).welfare == pytest.approx(welfare, rel=1e-6)
    for cleared in (net, plan.net):
        assert not dlmp.dispatched_net(cleared, 0)[table].at[route, "in_service"]


def test_a_route_that_is_built_is_switched():
    net, route = street_with_route("line", "line")
    dlmp.set_investment(net, "line", route, 1.0, max_units=1)
    plan = dlmp.run_planning(net)
    assert "stops at max_units, which is 1 at line 2" in str(plan) and "only" not in str(plan)
    plain = dlmp.dispatched_net(plan.net, 0)
    assert plain.line.at[route, "in_service"] and plain.line["in_service"].sum() == 2
    dlmp.find_hosting_capacity(plain, [3])  # with no warning of cost_per_move


def test_control_of_lines_points_to_open_switches():
    net = street()
    pp.create_switch(net, 3, pp.create_line(net, 1, 3, 0.01, "NAYY 4x150 SE"), "l", closed=False)
    with pytest.warns(dlmp.MarketWarning, match='give "switch"'):
        dlmp.set_switch_control(net, "line")


def test_days_may_be_listed_and_shares_are_no_days():
    net = street(0.1)
    dlmp.set_investment(net, "trafo", 0, 1e6, max_units=0)
    with pytest.warns(dlmp.MarketWarning, match="weights add up to 1,"):
        assert dlmp.run_planning([net, net], [0.3, 0.7]).weights == {0: 0.3, 1: 0.7}
