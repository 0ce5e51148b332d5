"""pandapower's toolbox moves rows to other tables, and leaves their market data behind."""

import pandapower as pp
import pytest
from checks import add_generator, quietly, series, short_feeder, warnings_of
from numpy.testing import assert_allclose
from pandapower import toolbox

import pp_dlmp as dlmp

SUN = [0, 0.5, 1, 0.2]


def with_pv():
    net = short_feeder([40, 50, 140, 90])
    dlmp.set_profile(net, "sgen", "max_p_mw", {add_generator(net, 2, 1.0, 0): SUN})
    dlmp.set_profile(net, "load", "p_mw", {0: [1, 2, 1, 2]})
    dlmp.create_battery(net, 1, 0.2, 0.5)
    return net


def merge_plants(net):
    pp.create_gen(net, net.sgen.at[0, "bus"], 0.3)
    toolbox.merge_same_bus_generation_plants(net)


@pytest.mark.parametrize(
    ("replace", "message"),
    [
        (toolbox.replace_sgen_by_gen, "gen, index 0: .* net.sgen"),
        (lambda net: toolbox.replace_pq_elmtype(net, "load", "sgen"), "sgen, index 1: .* net.load"),
        (lambda net: toolbox.replace_pq_elmtype(net, "storage", "sgen"), "net.storage"),
        (merge_plants, "gen, index 0: .* net.sgen"),
    ],
)
def test_data_left_behind_is_an_error_also_after_saving_and_renumbering(replace, message):
    net = quietly(pp.from_json_string, pp.to_json(with_pv()))
    toolbox.create_continuous_bus_index(net, 4)
    quietly(replace, net)
    with pytest.raises(dlmp.InputError, match=message):
        dlmp.run_market(net)


@pytest.mark.parametrize(("profile", "expected"), [(SUN, SUN), (None, [1, 1, 1, 1])])
def test_the_errors_remedies_work(profile, expected):
    net = with_pv()
    quietly(toolbox.replace_sgen_by_gen, net)
    dlmp.set_profile(net, "gen", "max_p_mw" if profile else "p_mw", {0: profile})
    dlmp.run_market(net)
    assert_allclose(series(net, "res_gen", "p_mw")[:, 0], expected, atol=1e-6)


def test_an_element_that_is_only_dropped_or_moved_is_no_cause_for_alarm():
    net = with_pv()
    net.sgen, net.poly_cost = net.sgen.drop(0), net.poly_cost.drop(0)
    net.load["bus"] = 1
    pp.create_load(net, 2, 0.3)
    assert warnings_of(dlmp.run_market, net) == ""


@pytest.mark.parametrize("change", [lambda rows: rows.assign(bus=2), lambda rows: rows.drop(0)])
def test_nor_is_a_battery_that_leaves_a_later_generator_behind(change):
    net = with_pv()
    add_generator(net, 1, 1.0, 0)
    net.storage = change(net.storage)
    assert warnings_of(dlmp.run_market, net) == ""


def test_plain_columns_left_behind_are_named():
    net = short_feeder([50.0])
    add_generator(net, 2, 1.0, 10, emission_t_per_mwh=0.5)
    quietly(toolbox.replace_sgen_by_gen, net)
    assert "its emission_t_per_mwh stayed behind" in warnings_of(dlmp.run_market, net)


def with_outage():
    net = short_feeder([40, 50])
    pp.create_line_from_parameters(net, 1, 2, 1, 0.2, 0.1, 0, 1)
    dlmp.set_profile(net, "line", "in_service", {2: [1, 0]})
    return net


@pytest.mark.parametrize(
    ("table", "column", "replace"),
    [
        ("impedance", "in_service", lambda net: toolbox.replace_line_by_impedance(net, [2])),
        (
            "switch",
            "closed",
            lambda net: toolbox.replace_zero_branches_with_switches(net, min_length_km=1),
        ),
    ],
)
def test_a_branchs_plan_that_stays_behind_is_named_until_it_is_given_up(table, column, replace):
    quietly(replace, net := with_outage())
    said = warnings_of(dlmp.run_market, net)
    assert f"{table}, index 0: seems to have replaced a row of net.line" in said
    assert f'set_profile(net, "{table}", "{column}", ' in said
    dlmp.set_profile(net, table, column, {0: None})
    assert warnings_of(dlmp.run_market, net) == ""


def test_a_branch_without_a_plan_may_be_replaced():
    net = with_outage()
    quietly(toolbox.replace_line_by_impedance, net, [1], only_valid_replace=False)
    assert warnings_of(dlmp.run_market, net) == ""


def test_only_the_new_one_of_several_branches_is_named():
    net = short_feeder([40, 50])
    pp.create_impedance(net, 1, 2, 0.01, 0.01, 1)
    dlmp.set_profile(net, "impedance", "in_service", {0: [1, 0]})
    quietly(toolbox.replace_impedance_by_line, net, max_i_ka=1)
    assert "line, index 2: seems to have replaced" in warnings_of(dlmp.run_market, net)
