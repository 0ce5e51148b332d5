"""Each kind of participant on cases that can be solved on paper."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import add_generator, copper_plate, fleet_of, prices, series, short_feeder
from numpy.testing import assert_allclose

import pp_dlmp as dlmp
from pp_dlmp._market.model import build_own_model
from pp_dlmp._market.reading import read_market
from pp_dlmp._optimise.solvers.compiler import Compiled
from pp_dlmp._optimise.solvers.deadline import Deadline
from pp_dlmp._optimise.solvers.programs import NoSolution
from pp_dlmp._optimise.solvers.solving import solve_convex

LOSSLESS = {"charge_efficiency": 1.0, "discharge_efficiency": 1.0}


def dispatch(net, table, element=0, column="p_mw"):
    return dlmp.get_series(net, f"res_{table}", column)[element].to_numpy()


@pytest.mark.parametrize("hours", [1.0, 0.25])
def test_flexible_load_buys_until_its_utility_meets_the_price(hours):
    net = copper_plate([20, 100, 300], hours)
    load = dlmp.create_load_aggregator(net, 0, 1.5, 200, 100, fixed_p_mw=0.5, cos_phi=0.8)
    result = dlmp.run_market(net)
    flexible = np.array([1.5, 1.0, 0.0])
    assert_allclose(dispatch(net, "load", load, "flexible_p_mw"), flexible, atol=1e-6)
    assert_allclose(dispatch(net, "load", load, "q_mvar"), 0.75 * (flexible + 0.5), atol=1e-6)
    by_hand = 200 * flexible - 50 * flexible**2 - np.array([20, 100, 300]) * (flexible + 1.5)
    assert result.welfare == pytest.approx(hours * by_hand.sum())


def test_battery_follows_its_energy_equation():
    net = copper_plate([10, 100], step_hours=0.5)
    losses = {"charge_efficiency": 0.9, "discharge_efficiency": 0.8, "self_discharge_per_h": 0.19}
    dlmp.create_battery(net, 0, 1.0, 4.0, soc_percent=25, **losses)
    dlmp.run_market(net)
    full = 0.9 * 1.0 + 0.5 * 0.9
    assert_allclose(dispatch(net, "storage", column="e_mwh"), [full, 1.0], atol=1e-6)
    assert_allclose(dispatch(net, "storage"), [1.0, -(0.9 * full - 1.0) * 0.8 / 0.5], atol=1e-6)
    assert_allclose(dispatch(net, "storage", column="soc_percent"), [25 * full, 25], atol=1e-4)


@pytest.mark.parametrize(
    ("options", "energy"),
    [
        ({}, [0, 1]),
        ({"soc_percent": 50}, [0, 0.5]),
        ({"soc_percent": 50, "end_soc_percent": 100}, [0, 1]),
        ({"soc_percent": 100, "degradation_per_mw2h": 90}, [0.75, 1]),
    ],
)
def test_battery_levels(options, energy):
    net = copper_plate([100, 10])
    dlmp.create_battery(net, 0, 5.0, 1.0, **LOSSLESS, **options)
    dlmp.run_market(net)
    assert_allclose(dispatch(net, "storage", column="e_mwh"), energy, atol=1e-6)


def test_plain_controllable_storage_keeps_its_energy_limits():
    net = copper_plate([10, 100])
    pp.create_storage(net, 0, 0.0, 2.0, min_e_mwh=0.5, controllable=True)
    dlmp.run_market(net)
    assert_allclose(dispatch(net, "storage"), [1.5, -1.5], atol=1e-6)


def test_generator_with_quadratic_cost_and_its_own_carbon():
    net = copper_plate([100.0], emission_t_per_mwh=0.0)
    dlmp.set_carbon_tiers(net, [5], [40, 90])
    for price in (np.nan, 100.0):
        add_generator(net, 0, 9.0, 20, emission_t_per_mwh=0.5, carbon_price_per_t=price)
    net.poly_cost["cp2_eur_per_mw2"] = 10.0
    result = dlmp.run_market(net)
    assert_allclose(net.res_sgen["p_mw"], [3.0, 1.5], atol=1e-6)
    assert result.carbon.generators_t == pytest.approx(2.25)


def test_fixed_generator_pays_for_its_emissions():
    net = copper_plate([100.0])
    dlmp.set_carbon_tiers(net, [], [40])
    pp.create_sgen(net, 0, 1.0, scaling=0.5, emission_t_per_mwh=0.5, max_s_mva=0.1)
    assert dlmp.run_market(net).welfare == pytest.approx(-50 - 10)


def test_ramps_hold_between_steps_but_not_round_the_end():
    net = copper_plate([0, 0, 500, 500], step_hours=0.5)
    add_generator(net, 0, 1.0, 100, ramp_up_mw_per_h=0.8, ramp_down_mw_per_h=0.1)
    result = dlmp.run_market(net)
    assert_allclose(dispatch(net, "sgen"), [0.2, 0.6, 1.0, 1.0], atol=1e-6)
    assert result.binding_limits["kind"].tolist() == ["ramp", "ramp"]


def test_piecewise_costs_are_in_the_elements_own_sign():
    net = copper_plate([30, 60])
    sgen = pp.create_sgen(net, 0, 0.0, controllable=True, min_p_mw=0, max_p_mw=3)
    load = pp.create_load(net, 0, 0.0, controllable=True, min_p_mw=0, max_p_mw=2)
    pp.create_pwl_cost(net, sgen, "sgen", [[0, 1, 20], [1, 2, 50], [2, 3, 80]])
    pp.create_pwl_cost(net, load, "load", [[0, 1, -70], [1, 2, -40]])
    result = dlmp.run_market(net)
    assert_allclose(dispatch(net, "sgen"), [1, 2], atol=1e-6)
    assert_allclose(dispatch(net, "load", load), [2, 1], atol=1e-6)
    assert result.welfare == pytest.approx((110 - 20 - 60) + (70 - 70 - 0))


def test_price_lies_at_buy_sell_or_the_local_offer():
    net = copper_plate([100, 100, 100], sell_price=[40, 40, 70])
    sgen = add_generator(net, 0, 2.0, 60)
    dlmp.set_profile(net, "sgen", "max_p_mw", pd.DataFrame({sgen: [0.5, 2, 2]}))
    dlmp.run_market(net)
    assert_allclose(prices(net)[:, 0], [100, 60, 70], atol=1e-4)
    assert_allclose(dispatch(net, "ext_grid"), [0.5, 0, -1], atol=1e-6)


def test_inverter_rating_bounds_both_powers():
    net = short_feeder([10, 100])
    net.load["q_mvar"] = 2.0
    dlmp.create_battery(net, 2, 0.5, 0.3, max_s_mva=0.5)
    dlmp.run_market(net)
    p, q = dispatch(net, "storage"), dispatch(net, "storage", column="q_mvar")
    assert_allclose(np.hypot(p, q), 0.5, atol=1e-5)
    assert (q < -0.3).all()


def test_creators_offer_no_reactive_power_by_default_and_take_pandapowers_arguments():
    net = short_feeder([10, 100])
    assert dlmp.create_battery(net, 2, 0.5, 1.0, name="b", index=7, owner="x") == 7
    dlmp.create_load_aggregator(net, 2, [0.1, 0.2], 500, 0, index=5)
    dlmp.create_ev_aggregator(net, 2, fleet_of((0, 2, 0.02, 0.03)), in_service=False)
    dlmp.run_market(net)
    assert net.storage.loc[7, ["name", "owner"]].tolist() == ["b", "x"]
    assert not series(net, "res_storage", "q_mvar").any()
    assert not dispatch(net, "storage", 8).any()
    assert_allclose(dispatch(net, "load", 5), [0.1, 0.2], atol=1e-6)


def test_vehicle_wraps_round_the_horizon_and_leaves_with_its_energy():
    net = copper_plate([10, 500, 500, 20])
    dlmp.create_ev_aggregator(net, 0, fleet_of((3, 1, 0.02, 0.035)), **LOSSLESS)
    vehicles = dlmp.run_market(net).vehicles.set_index("step")
    assert_allclose(dispatch(net, "storage"), [0.01, 0, 0, 0.005], atol=1e-7)
    assert_allclose(vehicles.loc[[3, 0], "e_mwh"], [0.025, 0.035], atol=1e-7)


@pytest.mark.parametrize(("cells", "first"), [({}, -0.01), ({"min_p_mw": 0.0}, 0.0)])
def test_vehicle_to_grid_can_be_barred(cells, first):
    net = copper_plate([500, 10])
    dlmp.create_ev_aggregator(net, 0, fleet_of((0, 2, 0.03, 0.03), **cells), **LOSSLESS)
    dlmp.run_market(net)
    assert dispatch(net, "storage")[0] == pytest.approx(first, abs=1e-7)


def test_pool_reports_what_its_vehicles_cannot_deliver():
    """The pool lets the full car's charger fill the empty car."""
    fleet = fleet_of((0, 2, 0.06, 0.06), (0, 2, 0.0, 0.02))
    results = {}
    for model in ("pooled", "vehicles"):
        net = copper_plate([10, 100])
        dlmp.create_ev_aggregator(net, 0, fleet, model=model, **LOSSLESS)
        results[model] = dlmp.run_market(net)
    assert results["pooled"].welfare - results["vehicles"].welfare == pytest.approx(0.9, abs=1e-5)
    assert results["pooled"].undeliverable_mwh[0] == pytest.approx(0.02, abs=1e-6)
    assert results["vehicles"].undeliverable_mwh[0] == 0
    for result in results.values():
        assert_allclose(result.vehicles["p_mw"], [0, 0, 0.01, 0.01], atol=1e-6)


def test_shiftable_load_takes_each_days_energy_when_it_is_cheapest():
    net = copper_plate([50, 10, 30, 20, 90, 80, 70, 60, 5, 6], step_hours=6)
    load = dlmp.create_shiftable_load(net, 0, 1.0, 9.0)
    dlmp.run_market(net)
    assert_allclose(dispatch(net, "load", load), [0, 1, 0, 0.5, 0, 0, 0.5, 1, 0.75, 0], atol=1e-6)


def test_shiftable_load_takes_a_whole_days_energy_when_clocks_change():
    net = copper_plate(np.arange(23.0) + 1)
    dlmp.set_horizon(net, pd.date_range("2024-03-31", periods=23, freq="h", tz="Europe/Berlin"))
    load = dlmp.create_shiftable_load(net, 0, 1.0, 4.0)
    dlmp.run_market(net)
    assert dispatch(net, "load", load).sum() == pytest.approx(4.0)


def test_quarter_hours_give_the_prices_of_hours():
    found = []
    for cuts in (1, 4):
        net = short_feeder(np.repeat([40, 90, 160], cuts), 1 / cuts, emission_t_per_mwh=0.6)
        dlmp.set_carbon_tiers(net, [1.0], [10, 30], 0.1)
        dlmp.create_load_aggregator(net, 1, 2.0, 150, 60)
        add_generator(net, 2, 0.5, 80)
        found.append((dlmp.run_market(net).welfare, prices(net)))
    assert found[1][0] == pytest.approx(found[0][0])
    assert_allclose(found[1][1], np.repeat(found[0][1], 4, axis=0), rtol=1e-5)


@pytest.mark.parametrize(("max_p_mw", "max_e_mwh"), [(0.2, 1e9), (1e9, 0.2)])
def test_a_battery_with_a_limit_that_stands_for_none(max_p_mw, max_e_mwh):
    net = short_feeder([30, 90])
    dlmp.create_battery(net, 0, max_p_mw, max_e_mwh, **LOSSLESS)
    dlmp.run_market(net)
    assert_allclose(dispatch(net, "storage"), [0.2, -0.2], atol=1e-6)


@pytest.mark.parametrize("model", ["pooled", "vehicles"])
@pytest.mark.parametrize(
    ("limit", "power"), [("max_e_mwh", [0.01, 0]), ("max_p_mw", [0.05, -0.04])]
)
def test_a_vehicle_with_a_limit_that_stands_for_none(model, limit, power):
    net = short_feeder([30, 90, 50])
    fleet = fleet_of((0, 2, 0.01, 0.02), **{limit: 1e9})
    dlmp.create_ev_aggregator(net, 2, fleet, model=model, **LOSSLESS)
    dlmp.run_market(net)
    assert_allclose(dispatch(net, "storage")[:2], power, atol=1e-6)


def test_energy_that_would_be_lost_in_rounding_is_refused():
    net = short_feeder([30, 90, 50])
    dlmp.create_battery(net, 2, 0.2, 1e9, soc_percent=50)
    with pytest.raises(dlmp.InputError, match="max_e_mwh, index 0: .* rounding"):
        dlmp.run_market(net)


def test_a_solution_that_makes_energy_is_refused():
    net = short_feeder([30, 90])
    dlmp.create_battery(net, 2, 0.2, 1.0)
    compiled = Compiled(build_own_model(read_market(net)[0].participants[0]))
    point = solve_convex(compiled, Deadline()).point
    point.x[compiled.columns(compiled.model.battery.e)[0]] += 1e-3
    with pytest.raises(NoSolution, match="energy_balance"):
        compiled.load(point)


@pytest.mark.parametrize("rating", [{"max_s_mva": None}, {"max_s_mva": np.nan}, {"sn_mva": 0.1}])
def test_only_a_stated_max_s_mva_brings_reactive_power(rating):
    net = short_feeder([30, 90])
    dlmp.create_battery(net, 2, 0.2, 1.0, **rating)
    dlmp.run_market(net)
    assert not dispatch(net, "storage", column="q_mvar").any()
    assert dispatch(net, "storage")[0] == pytest.approx(rating.get("sn_mva", 0.2), abs=1e-6)


@pytest.mark.parametrize("model", ["vehicles", "pooled"])
def test_a_fleets_state_of_charge_is_that_of_the_vehicles_connected(model):
    net = copper_plate([10, 20, 30, 40])
    dlmp.create_ev_aggregator(
        net,
        0,
        fleet_of((0, 1, 0.03, 0.036), (2, 3, 0.02, 0.015)),
        model=model,
        charge_efficiency=1,
        discharge_efficiency=1,
    )
    dlmp.run_market(net)
    stored, soc_percent = (
        dispatch(net, "storage", column=name) for name in ("e_mwh", "soc_percent")
    )
    assert_allclose(soc_percent, stored / 0.06 * [100, np.nan, 100, np.nan])
    assert model == "pooled" or soc_percent[[0, 2]] == pytest.approx([60, 25])
