"""The six reference days against an independent AC-OPF, and what must hold on each."""

import numpy as np
import pandapower.networks as pn
import pytest
import reference_days
from checks import assert_parts_sum, assert_physical, price_error, prices, series, welfare_slope

import pp_dlmp as dlmp

REPAIRED = {"negative_prices": "negative", "overvoltage": "upper voltage", "meshed": "loop"}


@pytest.fixture(scope="module", params=reference_days.CASES, ids=lambda build: build.__name__)
def day(request):
    net = request.param()
    return request.param.__name__, net, dlmp.run_market(net)


def test_prices_and_welfare_match_the_reference(day):
    name, net, result = day
    assert price_error(net, reference_days.expected_prices(name)) < 1e-4
    assert result.welfare == pytest.approx(reference_days.expected_welfare(name), rel=1e-6)
    assert net.res_cost == -result.welfare


def test_the_dispatch_is_physical(day):
    _, net, result = day
    assert result.ac_check.passed
    assert result.ac_check.steps["voltage_error_pu"].max() < 1e-6
    assert_physical(net, steps=[0, 12, 19])


def test_the_result_says_which_way_it_went(day):
    name, _, result = day
    exactness = result.exactness
    assert exactness.route == ("repaired" if name in REPAIRED else "socp")
    assert exactness.welfare_bound - result.welfare == pytest.approx(exactness.gap, abs=1e-3)
    assert (exactness.gap > 1) == (name in REPAIRED) == (len(exactness.failures) > 0)
    assert all(REPAIRED[name] in reason for reason in exactness.failures["reason"])
    if name == "negative_prices":
        assert set(exactness.failures["step"]) == {12, 13, 14, 15}


def test_parts_sum_to_the_price_and_vanish_when_nothing_binds(day):
    _, net, result = day
    assert_parts_sum(net)
    binding = result.binding_limits
    for part, kind in (("congestion", "branch"), ("voltage", "voltage")):
        has_part = np.abs(prices(net, f"lam_p_{part}")).max(axis=1) > 0.01
        assert set(np.flatnonzero(has_part)) == set(binding.loc[binding["kind"] == kind, "step"])
    at_source = prices(net, "lam_p_energy") + prices(net, "lam_p_carbon")
    np.testing.assert_allclose(at_source, prices(net)[:, [0] * 33], atol=1e-6)


def test_the_accounts_close(day):
    _, net, result = day
    table, operator = result.settlement, result.settlement.loc["operator"]
    assert len(table) == len(net.load) + len(net.sgen) + len(net.storage) + 1
    assert table["surplus"].sum() == pytest.approx(result.welfare)
    assert result.steps["welfare"].sum() == pytest.approx(result.welfare)
    assert table["emissions_t"].sum() == pytest.approx(result.carbon.emissions_t)
    assert operator["loss_surplus":].sum() == pytest.approx(operator["surplus"], abs=0.01)
    paid = (prices(net)[:, 1] @ series(net, "res_load", "p_mw")[:, 0]) + (
        prices(net, "lam_q")[:, 1] @ series(net, "res_load", "q_mvar")[:, 0]
    )
    assert table.at["load 0", "payment"] == pytest.approx(paid)


@pytest.mark.parametrize(
    ("build", "bus", "step", "power", "price"),
    [
        (reference_days.pooled, 17, 19, "p_mw", "lam_p"),
        (reference_days.congested, 31, 17, "p_mw", "lam_p"),
        (reference_days.congested, 31, 17, "q_mvar", "lam_q"),
        (reference_days.overvoltage, 16, 12, "p_mw", "lam_p"),
    ],
)
def test_prices_are_finite_differences_of_welfare(build, bus, step, power, price):
    net = build()
    dlmp.run_market(net)
    assert prices(net, price)[step, bus] == pytest.approx(
        welfare_slope(net, bus, step, power), rel=1e-3
    )


def test_stock_case33bw_clears_as_it_is():
    net = pn.case33bw()
    assert dlmp.run_market(net).ac_check.passed
    assert net.res_bus.at[17, "lam_p"] == pytest.approx(22.94, abs=0.005)
