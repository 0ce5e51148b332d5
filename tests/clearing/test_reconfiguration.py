"""The chosen open points, against every radial state by runpp or by a clearing of its own."""

import copy
import pickle
from contextlib import suppress
from itertools import combinations, product

import networkx as nx
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from checks import add_generator
from numpy.testing import assert_allclose
from pandapower.topology import create_nxgraph

import pp_dlmp as dlmp
from pp_dlmp._report.grid_map import map_data
from pp_dlmp.plot._sources import view_of

CABLE = "NA2XS2Y 1x95 RM/25 12/20 kV"


def is_radial(net):
    graph = create_nxgraph(net)
    nx.add_path(graph, net.ext_grid["bus"])
    return nx.is_tree(graph)


def radial_states(net, table, counts):
    column = "closed" if table == "switch" else "in_service"
    net = copy.deepcopy(net)
    net[table] = net[table].drop(columns="dlmp_switch_control", errors="ignore")
    for opened in (rows for count in counts for rows in combinations(net[table].index, count)):
        net[table][column] = ~net[table].index.isin(opened)
        if is_radial(net):
            yield net


def ring(loads, open_line=0, steps=1):
    """Line i leads from bus i to the next, and has switch i at its start."""
    net, count = pp.create_empty_network(), len(loads) + 1
    buses = pp.create_buses(net, count, 20.0)
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, buses, np.roll(buses, -1), 3.0, CABLE)
    pp.create_switches(net, buses, buses, "l", closed=buses != open_line)
    pp.create_loads(net, buses[1:], loads)
    dlmp.set_horizon(net, steps)
    dlmp.set_grid_tariff(net, 0, 100.0)
    return net


def open_rows(result):
    return [
        list(np.flatnonzero(row == 0))
        for row in result.get_series("res_switch", "closed").to_numpy()
    ]


def test_the_feeder_of_baran_and_wu_reaches_its_known_optimum():
    net = pn.case33bw()
    dlmp.set_switch_control(net, "line")
    result, before = dlmp.run_market(net), net.line["in_service"].copy()
    plain = dlmp.dispatched_net(net, 0)
    pp.runpp(plain)
    assert plain.res_line["pl_mw"].sum() == pytest.approx(0.13955, abs=5e-6)
    assert list(plain.line.index[~plain.line["in_service"]]) == [6, 8, 13, 31, 36]
    assert list(before.index[~before]) == [32, 33, 34, 35, 36]
    moves = result.switching.groupby("action")["element"].agg(list).to_dict()
    assert moves == {"close": [32, 33, 34, 35], "open": [6, 8, 13, 31]}
    assert np.isnan(result.exactness.choice_gap)
    assert pickle.loads(pickle.dumps(result)).switching.equals(result.switching)
    drawn = map_data(view_of(net))
    assert drawn["openAt"] == [[6, 8, 13, 31, 36]]
    assert drawn["movedAt"] == [[6, 8, 13, 31, 32, 33, 34, 35]]


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.thorough) for s in range(1, 12))]
)
def test_no_radial_state_of_a_random_mesh_with_two_sources_is_cheaper(seed):
    random, net = np.random.default_rng(seed), pp.create_empty_network()
    buses = pp.create_buses(net, 7, 20.0, min_vm_pu=0.96, max_vm_pu=1.05)
    prices = random.choice([-40.0, 80.0, 80.0, 81.0], 2)
    for bus in (0, 6):
        pp.create_ext_grid(net, bus, vm_pu=random.uniform(1, 1.02))
    starts, ends = [0, 1, 2, 3, 4, 5, 0, 1], [1, 2, 3, 4, 5, 6, 3, 5]
    pp.create_lines(net, starts, ends, random.uniform(1, 6, 8), CABLE, max_loading_percent=60.0)
    pp.create_loads(net, buses[1:6], random.uniform(-1, 3, 5), random.uniform(0, 0.6, 5))
    net.ext_grid["buy_price"], costs = prices, []
    for state in radial_states(net, "line", [3]):
        pp.runpp(state)
        if (
            state.res_bus["vm_pu"].between(0.96, 1.05).all()
            and state.res_line["loading_percent"].max() <= 60
        ):
            costs.append(state.res_ext_grid["p_mw"] @ prices)
    dlmp.set_switch_control(net, "line")
    if not costs:
        with pytest.raises(dlmp.InfeasibleError, match="No switching state"):
            dlmp.run_market(net)
    else:
        assert dlmp.run_market(net).welfare == pytest.approx(-min(costs), abs=1e-4)


def test_couplers_transformer_switches_and_both_ends_of_a_line_are_chosen():
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 110.0), buy_price=100.0)
    pp.create_buses(net, 3, 20.0)
    for bus, length_km in (1, 6.0), (2, 9.0):
        pp.create_transformer(net, 0, bus, "25 MVA 110/20 kV")
        pp.create_line(net, bus, 3, length_km, CABLE)
    pp.create_switches(net, [1, 0, 2, 1, 2, 3], [2, 1, 1, 0, 1, 1], list("bttlll"))
    pp.create_loads(net, [1, 2, 3], [1.0, 1.5, 1.0], 0.5)
    costs = []
    for state in radial_states(net, "switch", [2, 3, 4]):
        pp.runpp(state)
        costs.append(100 * state.res_ext_grid["p_mw"].sum())
    dlmp.set_switch_control(net, "switch")
    assert dlmp.run_market(net).welfare == pytest.approx(-min(costs), abs=1e-5)
    assert is_radial(dlmp.dispatched_net(net, 0))


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.thorough) for s in range(1, 12))]
)
def test_with_congestion_and_flexibility_no_state_clears_better(seed):
    random = np.random.default_rng(seed)
    net = ring(random.uniform(0.2, 1.5, 5), random.integers(6), steps=3)
    net.line["max_loading_percent"] = random.uniform(25, 60, 6)
    for bus in random.integers(1, 6, 2):
        add_generator(net, bus, random.uniform(2, 7), random.choice([0.0, 60, 300]), min_p_mw=0.0)
    dlmp.create_battery(net, random.integers(1, 6), 2.0, 4.0)
    dlmp.set_grid_tariff(net, 0, random.uniform(-20, 200, 3))
    best = -np.inf
    for state in radial_states(net, "switch", [1]):
        with suppress(dlmp.InfeasibleError):
            best = max(best, dlmp.run_market(state).welfare)
    dlmp.set_switch_control(net, "switch")
    assert dlmp.run_market(net).welfare == pytest.approx(best, abs=1e-3)


def test_an_overload_is_cured_or_else_diagnosed_in_the_nearest_state():
    net = ring([2.0, 2.0, 2.0, 2.0])
    net.line["max_loading_percent"] = 50.0
    with pytest.raises(dlmp.InfeasibleError):
        dlmp.run_market(net)
    dlmp.set_switch_control(net, "switch", cost_per_move=1e4)
    assert open_rows(dlmp.run_market(net)) == [[2]]
    net.line["max_loading_percent"] = 40.0
    with pytest.raises(dlmp.InfeasibleError, match="which moves switch 0, switch 2"):
        dlmp.run_market(net)


@pytest.mark.thorough
def test_the_optimum_is_reached_from_a_state_that_does_not_clear():
    net = pn.case33bw()
    net.bus.loc[1:, "min_vm_pu"] = 0.93
    dlmp.set_switch_control(net, "line")
    assert dlmp.run_market(net).steps["losses_mw"].sum() == pytest.approx(0.13955, abs=5e-6)


def test_supply_is_restored_and_the_faulty_line_is_left_alone():
    net = ring([1.0, 1.0, 1.0])
    net.line.loc[2, "in_service"] = False
    dlmp.set_switch_control(net, "switch", cost_per_move=7.0)
    result = dlmp.run_market(net)
    assert result.switching[["element", "action", "cost"]].to_numpy().tolist() == [[0, "close", 7]]
    assert result.welfare == pytest.approx(-100 * net.res_ext_grid["p_mw"].sum() - 7)
    assert result.settlement["surplus"].sum() == pytest.approx(result.welfare)
    assert net.res_bus["lam_p"].notna().all()


def test_one_state_serves_an_outage_of_some_steps_if_any_can():
    net = ring([1.0, 1.0, 1.0, 1.0], open_line=2, steps=3)
    dlmp.set_profile(net, "line", "in_service", pd.DataFrame({0: [True, False, True]}))
    dlmp.set_switch_control(net, "switch")
    assert open_rows(dlmp.run_market(net)) == [[0]] * 3
    net.switch.loc[0, "dlmp_switch_control"] = 0
    with pytest.warns(dlmp.MarketWarning, match="No single switching state"):
        assert open_rows(dlmp.run_market(net)) == [[2], [], [2]]


def wandering_load(cost_per_move):
    net = ring([1.0, 1.0, 1.0], steps=4)
    loads = pd.DataFrame([[5, 1, 0.2], [0.2, 1, 5], [1.5, 1, 1], [0.2, 1, 5]])
    dlmp.set_profile(net, "load", "p_mw", loads)
    dlmp.set_switch_control(net, "switch", cost_per_move=cost_per_move, per_step=True)
    return net, loads


@pytest.mark.parametrize("cost_per_move", [0.3, 5.0])
def test_states_by_step_are_the_best_of_all_sequences(cost_per_move):
    (net, loads), costs = wandering_load(cost_per_move), []
    for state in radial_states(net, "switch", [1]):
        for row in loads.to_numpy():
            state.load["p_mw"] = row
            pp.runpp(state)
            costs.append(100 * state.res_ext_grid["p_mw"].sum())
    by_state = np.reshape(costs, (4, 4))
    least = min(
        by_state[path, range(4)].sum() + 2 * cost_per_move * np.count_nonzero(np.diff([0, *path]))
        for path in product(range(4), repeat=4)
    )
    assert dlmp.run_market(net).welfare == pytest.approx(-least, abs=1e-4)


def test_a_window_starts_from_the_state_that_the_last_one_left(tmp_path):
    net = wandering_load(0.3)[0]
    whole = dlmp.run_market(net)
    study = dlmp.run_rolling(net, tmp_path, window_hours=1, look_ahead_hours=3)
    assert_allclose(*(own.get_series("res_switch", "closed") for own in (study, whole)))
    assert study.summary["welfare"].sum() == pytest.approx(whole.welfare)


def test_real_time_keeps_the_state_until_an_outage_needs_another():
    net = ring([1.0, 1.0, 1.0, 1.0], steps=4)
    dlmp.set_switch_control(net, "switch", cost_per_move=0.1)
    result, actual = dlmp.run_market(net), copy.deepcopy(net)
    dlmp.set_profile(actual, "load", "p_mw", pd.DataFrame({1: [4.0, 1, 1, 1]}))
    dlmp.set_profile(actual, "line", "in_service", pd.DataFrame({4: [True, True, False, False]}))
    realtime = dlmp.run_realtime(result, actual)
    assert open_rows(realtime)[:2] == [[2], [2]]
    assert all(is_radial(dlmp.dispatched_net(realtime.net, step)) for step in range(4))


def test_the_workbook_hands_switches_to_the_market(tmp_path):
    net = ring([1.0, 1.0, 1.0, 1.0])
    rows = pd.DataFrame(
        {"table": "switch", "element": [0, 2], "cost_per_move": 0.5, "per_step": "yes"}
    )
    rows.to_excel(tmp_path / "market.xlsx", sheet_name="switching", index=False)
    dlmp.load_market(net, tmp_path / "market.xlsx")
    assert dlmp.run_market(net).switching["cost"].tolist() == [0.5, 0.5]
    assert net.switch["per_step"].sum() == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"table": "trafo"}, "cannot be switched"),
        ({"table": "line", "index": [1, 9]}, "line, index 9: there is no such row"),
        ({"table": "line", "index": [True, False, True]}, "is a mask"),
        ({"table": "switch", "cost_per_move": -1}, "cost_per_move: is -1"),
        ({"table": "switch", "per_step": "no"}, "per_step: is 'no'"),
    ],
)
def test_bad_arguments_leave_the_net_as_it_was(arguments, message):
    before = copy.deepcopy(net := ring([1.0, 1.0]))
    with pytest.raises(dlmp.InputError, match=message):
        dlmp.set_switch_control(net, **arguments)
    assert pp.toolbox.nets_equal(net, before)
