"""A plural creator gives the net that a loop over the singular one gives."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import assert_same_net, fleet_of, series, short_feeder
from numpy.testing import assert_allclose

import pp_dlmp as dlmp
from pp_dlmp._inputs.tables.reader import Reader

BUSES = [2, 0, 1]
TABLE = np.outer([1.0, 0.8, 0.9, 0.7], [0.1, 0.2, 0.3])
LABELS = {"name": ["a", None, "c"], "in_service": [True, True, False], "phases": "abc"}
CASES = {
    "create_batteries": {
        "max_p_mw": TABLE,
        "max_e_mwh": [1, 2, 3],
        "soc_percent": [50, None, 20],
        "max_s_mva": [None, 0.5, None],
        "index": [7, 3, 5],
    },
    "create_heat_pumps": {
        "max_p_mw": 0.2,
        "heat_demand_mw": TABLE,
        "cop": [3.0, 3.5, 4.0],
        "sn_mva": [1, 2, 3],
        "type": [None, "delta", "wye"],
    },
    "create_load_aggregators": {
        "max_p_mw": [0.1, 0.2, 0.3],
        "utility_per_mwh": 1000 * TABLE,
        "utility_slope_per_mw2h": 50,
        "meter_id": [11, 12, 13],
        "street": [None, "High", "Low"],
    },
}
SESSION = {"arrival_step": 2.5, "departure_step": 1, "energy_mwh": 0.01, "max_p_mw": 0.011}


def feeder():
    return short_feeder([40.0, 120.0, 30.0, 90.0])


def part(arguments, position):
    """Return the arguments of one element."""
    return {
        name: value[:, position] if np.ndim(value) == 2 else value[position]
        for name, value in arguments.items()
        if np.ndim(value)
    } | {name: value for name, value in arguments.items() if not np.ndim(value)}


def assert_same_tables(net, expected):
    assert set(net) == set(expected)
    for name, table in expected.items():
        if isinstance(table, pd.DataFrame):
            pair = [net[name], table]
            if name == "dlmp_profile":
                pair = [rows.set_index("profile") for rows in pair]
            pair = [rows.where(rows.notna(), np.nan) for rows in pair]
            pd.testing.assert_frame_equal(*pair, obj=name, check_like=True)


def values_of(net, table, column, index):
    return Reader(net).peek(table, column, pd.Index(index))


def mixed_fleet():
    stays = fleet_of((0, 3, 0.01, 0.02), (3, 2, 0.02, 0.03), (1, 4, 0.01, 0.03))
    fleet = pd.concat([stays, pd.DataFrame([SESSION] * 2)], ignore_index=True)
    return fleet.assign(bus=[2, 1, 1, 2, 0], name=["van", 'the "big",\none', "c", "d", "e"])


@pytest.mark.parametrize("plural", CASES)
def test_a_plural_creator_is_a_loop(plural, tmp_path):
    net, looped, arguments = feeder(), feeder(), CASES[plural] | LABELS
    singular = getattr(dlmp, plural.replace("ies", "y").removesuffix("s"))
    index = getattr(dlmp, plural)(net, BUSES, **arguments)
    assert list(index) == [singular(looped, b, **part(arguments, k)) for k, b in enumerate(BUSES)]
    assert_same_tables(net, looped)
    pp.to_json(net, tmp_path / "net.json")
    reopened = pp.from_json(tmp_path / "net.json")
    assert dlmp.run_market(reopened).welfare == pytest.approx(dlmp.run_market(looped).welfare)


@pytest.mark.parametrize("labels", [range(5), [0, 0, 0, 1, 1], list("vwxyz")])
def test_fleets_are_a_loop_over_their_buses(labels, tmp_path):
    net, looped, fleet = feeder(), feeder(), mixed_fleet().set_axis(labels)
    arguments = {
        "charge_efficiency": 1 - TABLE / 10,
        "at_least_departure": [False, True, False],
        "unmet_cost_per_mwh": [None, None, 500],
        "name": ["a", "b", "c"],
    }
    assert list(dlmp.create_ev_aggregators(net, fleet, **arguments)) == [0, 1, 2]
    for k, (bus, stays) in enumerate(fleet.groupby("bus", sort=False)):
        dlmp.create_ev_aggregator(looped, bus, stays.drop(columns="bus"), **part(arguments, k))
    assert_same_tables(net, looped)
    pp.to_json(net, tmp_path / "net.json")
    vehicles = dlmp.run_market(pp.from_json(tmp_path / "net.json")).vehicles
    pd.testing.assert_frame_equal(vehicles, dlmp.run_market(looped).vehicles, atol=1e-6)


def test_equal_fleets_are_stored_once_and_can_be_pooled():
    net, fleet = feeder(), pd.concat([pd.DataFrame([SESSION | {"bus": bus}]) for bus in BUSES])
    dlmp.create_ev_aggregators(net, fleet, model="pooled")
    assert len(net.dlmp_fleet) == 1 and set(net.storage["dlmp_kind"]) == {"ev_pool"}
    dlmp.run_market(net)
    assert_allclose(series(net, "res_storage", "p_mw").sum(axis=0), 0.01, atol=1e-7)


def test_a_fault_names_its_own_fleet():
    net, fleet = feeder(), mixed_fleet()
    fleet.loc[4, "energy_mwh"], fleet.loc[2, "min_e_mwh"] = 1.0, 1.0
    dlmp.create_ev_aggregators(net, fleet, index=[10, 11, 12])
    with pytest.raises(dlmp.InputError) as caught:
        dlmp.run_market(net)
    found = caught.value.findings
    assert list(zip(found["elements"], found["problem"].str[-3:], strict=True)) == [
        ((2,), "11)"),
        ((4,), "12)"),
    ]


def test_a_list_is_by_element_if_it_can_be_and_otherwise_by_step():
    net, four = feeder(), np.array([1.0, 2.0, 3.0, 4.0])
    for buses, value, by_step in (
        (BUSES, four, True),
        ([0, 1, 2, 2], four, False),
        ([0, 1, 2, 2], four[:, None], True),
        ([0, 1, 2, 2], pd.Series(four).rename_axis("step"), True),
    ):
        index = dlmp.create_batteries(net, buses, value, 9.0)
        expected = np.broadcast_to(four[:, None] if by_step else four, (4, len(buses)))
        assert_allclose(values_of(net, "storage", "min_p_mw", index), -expected)


def test_a_table_with_times_is_fitted_to_the_horizon():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 0.4)
    dlmp.set_horizon(net, pd.date_range("2025-06-18", periods=8, freq="30min"))
    hourly = pd.DataFrame(TABLE, pd.date_range("2025-06-18", periods=4, freq="h"))
    index = dlmp.create_heat_pumps(net, BUSES, 1.0, hourly, 30 * hourly[0])
    assert_allclose(values_of(net, "load", "heat_demand_mw", index), TABLE.repeat(2, axis=0))
    assert_allclose(values_of(net, "load", "cop", index)[::2, 2], 30 * TABLE[:, 0])


@pytest.mark.parametrize(
    ("buses", "labels", "index", "expected"),
    [
        (BUSES, None, None, [1, 2, 3]),
        (pd.Series(BUSES, list("xxy")), list("xxy"), None, [1, 2, 3]),
        (BUSES, [0, 1, 2], None, [3, 1, 2]),
        (BUSES, ["0", "1", "2"], None, [3, 1, 2]),
        (BUSES, [5, 6, 7], [7, 6, 5], [3, 2, 1]),
        (pd.Series(BUSES, list("xyz")), list("zxy"), None, [2, 3, 1]),
        (pd.Series(BUSES, [1, 0, 2]), [1, 0, 2], None, [1, 2, 3]),
    ],
)
def test_labels_count_where_they_name_the_elements(buses, labels, index, expected):
    net, value = feeder(), pd.Series([1, 2, 3], labels)
    table = pd.DataFrame([[1, 2, 3]] * 4, columns=labels)
    new = dlmp.create_batteries(net, buses, table, value, name=value.astype(str), index=index)
    assert net.storage["bus"].tolist() == BUSES
    assert net.storage["max_e_mwh"].tolist() == net.storage["name"].map(int).tolist() == expected
    assert_allclose(values_of(net, "storage", "max_p_mw", new), [expected] * 4)


def test_no_buses_add_nothing():
    net = feeder()
    assert len(dlmp.create_batteries(net, [], 1.0, [])) == 0
    assert_same_net(net, feeder())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"buses": [0, 9, 1]}, "storage.bus, index 2: there is no bus 9. Give an index"),
        ({"buses": 1}, "storage.bus: is no list of whole numbers"),
        ({"buses": [True, False, True]}, "storage.bus: is no list of whole numbers"),
        ({"buses": {0, 1, 2}}, "storage.bus: is a set. Give a list"),
        ({"index": [4, 0, 5]}, "storage.index, index 0: is taken"),
        ({"index": [4, 4, 5]}, "storage.index, index 4: is given twice"),
        ({"index": [4, 5]}, "storage.index: has 2 values for 3 elements"),
        ({"max_e_mwh": [1, 2]}, "max_e_mwh, index 1, 2, 3: has 2 values for 3 elements. Give one"),
        ({"max_e_mwh": [1, "two", 3]}, "storage.max_e_mwh, index 2: is no number"),
        ({"max_e_mwh": pd.Series(1, [2, 1, 77])}, "max_e_mwh, .* labels 2, 1, 77 do not name"),
        ({"name": pd.Series("a", list("xyz"))}, "name, .* Label it with the buses 2, 0, 1, or"),
        ({"max_e_mwh": "two"}, "storage.max_e_mwh: not all values are numbers"),
        ({"max_p_mw": [1, np.nan, 3]}, r"storage.max_p_mw, index 2: is missing \(NaN\)"),
        ({"max_p_mw": None}, "storage.max_p_mw, index 1, 2, 3: is missing"),
        ({"max_p_mw": TABLE.T}, r"max_p_mw, index 1, 2, 3: has the shape \(3, 4\)"),
        ({"max_p_mw": TABLE[:2]}, "max_p_mw, index 1, 2, 3: has 2 rows for 4 steps"),
        ({"max_p_mw": [1, [1, 2, 3, 4], 3]}, "storage.max_p_mw: its parts differ in length"),
        ({"name": ["a", "b"]}, "storage.name, index 1, 2, 3: has 2 values for 3 elements"),
        ({"in_service": TABLE > 0}, "storage.in_service, index 1, 2, 3: cannot vary by step"),
        ({"in_service": [True, "no", None]}, "storage.in_service, index 2, 3: is no truth value"),
        ({"scaling": [1, 1, "x"]}, "storage.scaling, index 3: is no number"),
    ],
)
def test_bad_arguments_leave_the_net_as_it_was(arguments, message):
    net = feeder()
    dlmp.create_battery(net, 0, 1.0, 1.0)
    before = copy.deepcopy(net)
    with pytest.raises(dlmp.InputError, match=message):
        dlmp.create_batteries(net, **({"buses": BUSES, "max_p_mw": 1, "max_e_mwh": 2} | arguments))
    assert_same_net(net, before)


@pytest.mark.parametrize(
    ("fleet", "arguments", "message"),
    [
        (mixed_fleet().drop(columns="bus"), {}, "fleet.bus: the column is missing"),
        (mixed_fleet().assign(bus=[0, 1, None, 9, 1]), {}, "fleet.bus, index 2, 3: there is no"),
        (mixed_fleet().iloc[:0], {}, "fleet: has no rows"),
        (mixed_fleet(), {"model": "pool"}, "storage.model: is 'pool'"),
        (mixed_fleet(), {"at_least_departure": [True]}, "storage.at_least_departure: is"),
        (mixed_fleet(), {"name": list("abcd")}, "storage.name, .*4 values for 3 elements"),
        (mixed_fleet(), {"name": list("abcae")}, "fleet.name, index 1, 2: differs .* at bus 1"),
        (mixed_fleet().assign(site=list("abbxc")), {}, "fleet.site, index 0, 3: differs .* bus 2"),
        (mixed_fleet().assign(site=["a", "b", None, "a", "c"]), {}, "fleet.site, index 1, 2: dif"),
    ],
)
def test_bad_fleets_leave_the_net_as_it_was(fleet, arguments, message):
    net = feeder()
    with pytest.raises(dlmp.InputError, match=message):
        dlmp.create_ev_aggregators(net, fleet, **arguments)
    assert_same_net(net, feeder())


def test_set_profile_takes_an_array_in_the_order_of_the_table():
    net = feeder()
    pp.create_sgens(net, BUSES, 0.0, index=[8, 2, 5])
    dlmp.set_profile(net, "sgen", "p_mw", TABLE)
    assert_allclose(values_of(net, "sgen", "p_mw", [8, 2, 5]), TABLE)
    for wrong in (TABLE.T, TABLE[:, 0]):
        with pytest.raises(dlmp.InputError, match=r"sgen.p_mw: the array .* net.sgen has 3 rows"):
            dlmp.set_profile(net, "sgen", "p_mw", wrong)


def test_fleets_pay_the_fee_of_the_site_in_their_table():
    net, fleet = feeder(), pd.DataFrame(SESSION | {"bus": [2, 0, 2, 1]})
    for site, fee in (("a", 100), ("b", 1000)):
        dlmp.set_site(net, site, import_fee_per_mwh=fee)
    dlmp.create_ev_aggregators(net, fleet.assign(site=["a", None, "a", "b"]))
    assert dlmp.run_market(net).settlement["import_fee"].abs().sum() == pytest.approx(2 + 10)


@pytest.mark.parametrize("buses", [BUSES, [2, 0, 2, 1]])
@pytest.mark.parametrize(
    "given",
    [
        lambda values, bus: values,
        lambda values, bus: values[::-1],
        lambda values, bus: values.tolist(),
        lambda values, bus: values.unique(),
        lambda values, bus: values.groupby(bus).first(),
    ],
    ids=["column", "reordered column", "list by stay", "array by fleet", "Series by bus"],
)
def test_values_follow_the_table_of_stays(buses, given):
    net, fleet = feeder(), pd.DataFrame(SESSION | {"bus": buses})
    site, cost = (given(values, fleet.bus) for values in (fleet.bus.map(str), fleet.bus + 10))
    dlmp.create_ev_aggregators(net, fleet, site=site, unmet_cost_per_mwh=cost)
    found = net.storage[["bus", "site", "unmet_cost_per_mwh"]].to_numpy().tolist()
    assert found == [[bus, str(bus), bus + 10] for bus in BUSES]


def test_a_transposed_table_is_told_its_shape():
    net, message = feeder(), r"shape \(3, 4\).* shape \(4, 3\).* transpose it with \.T"
    pp.create_sgens(net, BUSES, 0.0)
    with pytest.raises(dlmp.InputError, match=message):
        dlmp.create_heat_pumps(net, BUSES, 1.0, TABLE.T, 3.0)
    with pytest.raises(dlmp.InputError, match=message):
        dlmp.set_profile(net, "sgen", "p_mw", TABLE.T)
    with pytest.raises(dlmp.InputError, match=r"with the shape \(4, 3\)\.$"):
        dlmp.create_heat_pumps(net, BUSES, 1.0, TABLE[:, :2], 3.0)


def test_counting_labels_and_foreign_headers_are_positions():
    net, table = feeder(), pd.DataFrame(TABLE, columns=list("xyz"))
    new = dlmp.create_batteries(net, [2, 1, 2], table, pd.Series([1, 2, 3], [0, 1, 2]))
    assert net.storage["max_e_mwh"].tolist() == [1, 2, 3]
    assert_allclose(values_of(net, "storage", "max_p_mw", new), TABLE)


def test_a_battery_may_still_have_no_power_limit():
    net = feeder()
    dlmp.create_batteries(net, [1], np.inf, 0.01)
    dlmp.create_battery(net, 1, np.nan, 0.01)
    power = dlmp.run_market(net).get_series("res_storage", "p_mw")
    assert_allclose(power.max(), 0.01 / 0.95, rtol=1e-4)
