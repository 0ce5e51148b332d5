"""The tariff comparison reads the upstream price in any form, and leaves reactive power free."""

import pandapower as pp
import pytest
from checks import first, short_feeder

import pp_dlmp as dlmp


def with_flexible_load(**cells):
    net = short_feeder([80.0])
    dlmp.set_limits(net, 0.95, 1.05)
    dlmp.create_load_aggregator(net, 2, 3, 100, 40, **cells)
    return net


def grid_tariff(net):
    return dlmp.compare_tariffs(net).table.loc["grid tariff"].to_dict()


def by_slack_gen(net):
    net.ext_grid["in_service"] = False
    pp.create_poly_cost(net, pp.create_gen(net, 0, 0, slack=True, controllable=False), "gen", 80)


@pytest.mark.parametrize(
    "price",
    [
        lambda net: pp.create_poly_cost(net, 0, "ext_grid", 80),
        *first(0, [lambda net: pp.create_pwl_cost(net, 0, "ext_grid", [[-100, 100, 80]])]),
        lambda net: pp.create_pwl_cost(net, 0, "ext_grid", [[0, 50, 80], [50, 60, 200]]),
        by_slack_gen,
    ],
)
def test_a_price_of_80_is_the_same_tariff_in_any_form(price):
    net = with_flexible_load()
    dlmp.set_profile(net, "ext_grid", "buy_price", None)
    net.ext_grid = net.ext_grid.drop(columns="buy_price")
    price(net)
    ours, expected = grid_tariff(net), grid_tariff(with_flexible_load())
    assert (ours["price"], ours["welfare"]) == pytest.approx((80, expected["welfare"]))


@pytest.mark.parametrize(
    "offer",
    first(1, [{"max_q_mvar": 8.0}, {"max_s_mva": 5.0}, {"max_s_mva": 0.5}, {"min_q_mvar": -8.0}]),
)
def test_a_reactive_offer_never_makes_a_tariff_worse(offer):
    ours, plain = grid_tariff(with_flexible_load(**offer)), grid_tariff(with_flexible_load())
    assert ours["broken_limits"] == 0
    assert ours["welfare"] >= plain["welfare"] - 1e-4
