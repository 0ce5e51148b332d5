"""Stepped carbon trading on one bus, where each figure follows by hand."""

import pytest
from checks import add_generator, copper_plate, prices
from numpy.testing import assert_allclose

import pp_dlmp as dlmp


def carbon_day(load_mw, quota=0.3, emission=0.8):
    net = copper_plate([100, 100], load_mw=load_mw, emission_t_per_mwh=emission)
    dlmp.set_carbon_tiers(net, [5, 15], [60, 90, 150], quota)
    return net


@pytest.mark.parametrize(
    ("net_t", "tier", "price", "cost"), [(3, 1, 60, 180), (8, 2, 90, 570), (100, 3, 150, 13950)]
)
def test_the_marginal_tier_shows_in_the_price(net_t, tier, price, cost):
    net = carbon_day(load_mw=net_t)
    result = dlmp.run_market(net)
    carbon = result.carbon
    assert (carbon.tier, carbon.net_t, carbon.cost) == pytest.approx((tier, net_t, cost))
    assert (carbon.emissions_t, carbon.quota_t) == pytest.approx((1.6 * net_t, 0.6 * net_t))
    assert_allclose(prices(net), 100 + 0.5 * price, rtol=1e-6)
    assert_allclose(prices(net, "lam_p_carbon"), 0.5 * price, rtol=1e-6)
    assert result.settlement.at["operator", "carbon_rent"] == pytest.approx(
        price * net_t - cost, abs=1e-3
    )


def test_on_a_threshold_a_local_offer_sets_the_carbon_price():
    net = carbon_day(load_mw=8)
    add_generator(net, 0, 8.0, 140)
    carbon = dlmp.run_market(net).carbon
    assert (carbon.net_t, carbon.price_per_t) == pytest.approx((5, 80), rel=1e-5)


def test_a_negative_net_earns_nothing():
    net = carbon_day(load_mw=1, quota=0.9)
    result = dlmp.run_market(net)
    assert (result.welfare, result.carbon.tier) == pytest.approx((-200, 0))
    assert_allclose(prices(net), 100, rtol=1e-6)


def test_buying_to_sell_again_earns_no_allowances():
    net = carbon_day(load_mw=1, emission=[0.1, 1.0])
    result = dlmp.run_market(net)
    assert result.welfare == pytest.approx(-200 - 60 * (0.7 - 0.2))
    assert_allclose(prices(net)[:, 0], [100 - 60 * 0.2, 100 + 60 * 0.7], rtol=1e-6)


@pytest.mark.parametrize(("cost", "price"), [(10, 100), (110, 110)])
def test_there_is_no_carbon_part_while_the_grid_sells_or_rests(cost, price):
    net = carbon_day(load_mw=1)
    add_generator(net, 0, 2.0, cost)
    dlmp.run_market(net)
    assert_allclose(prices(net, "lam_p_energy"), price, rtol=1e-6)
    assert not prices(net, "lam_p_carbon").any()
