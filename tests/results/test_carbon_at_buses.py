"""Marginal emissions against finite differences, and traced intensities against cases on paper."""

import copy
import pickle

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
import reference_days
from checks import add_generator, copper_plate, series, short_feeder
from numpy.testing import assert_allclose

import pp_dlmp as dlmp


def by_finite_difference(net, bus, step, delta=2e-4, **options):
    tonnes = []
    for more in (delta, 0.0):
        probe = copy.deepcopy(net)
        hours = probe.dlmp_horizon.at[0, "step_hours"]
        bump = more * (np.arange(probe.dlmp_horizon.at[0, "steps"]) == step)
        dlmp.set_profile(probe, "load", "p_mw", {pp.create_load(probe, bus, 0.0): bump})
        tonnes.append(dlmp.run_market(probe, **options).carbon.emissions_t)
    return (tonnes[0] - tonnes[1]) / delta / hours


@pytest.mark.parametrize(
    ("day", "engine"),
    [("congested", "full"), ("negative_prices", "full"), ("overvoltage", "condensed")],
)
def test_marginal_emissions_match_finite_differences(day, engine):
    result = dlmp.run_market(net := getattr(reference_days, day)(), engine=engine)
    for bus, step in (17, 12), (31, 17):
        expected = by_finite_difference(net, bus, step)
        assert result.marginal_emissions.at[step, bus] == pytest.approx(expected, 5e-3, 1e-3)
    assert not result.marginal_emissions_one_sided.any(axis=None)


def test_a_battery_moves_the_marginal_emissions_to_when_it_charges():
    net = copper_plate([20.0, 200.0], 0.5, emission_t_per_mwh=[0.9, 0.1], sell_price=0.0)
    dlmp.create_battery(net, 0, 5.0, 5.0, charge_efficiency=0.9, discharge_efficiency=1.0)
    assert_allclose(dlmp.run_market(net).marginal_emissions[0], [0.9, 1.0], atol=1e-3)


def test_a_kink_is_marked_and_has_the_figure_for_more_load():
    net = copper_plate([80.0, 80.0], emission_t_per_mwh=0.5, sell_price=0.0)
    add_generator(net, 0, 1.0, 30.0, emission_t_per_mwh=0.2)
    dlmp.set_profile(net, "load", "p_mw", {0: [1.0, 0.5]})
    result = dlmp.run_market(net)
    assert result.marginal_emissions_one_sided[0].tolist() == [True, False]
    assert_allclose(result.marginal_emissions[0], [0.5, 0.2], atol=5e-3)


@pytest.mark.parametrize("way", ["admm", "three phases", "hook", "risk", "unit", "outage"])
def test_marginal_emissions_in_other_modes(way):
    net = short_feeder([50.0, 90.0], emission_t_per_mwh=0.5)
    unit = {"committable": True, "min_p_mw": 0.05} if way == "unit" else {}
    add_generator(net, 2, 1.0, 40.0, emission_t_per_mwh=0.9, **unit)
    net.poly_cost["cp2_eur_per_mw2"], net.line["max_loading_percent"] = 80.0, 8.0
    dlmp.fill_zero_sequence(net)
    dlmp.set_samples(net, "load", "p_mw", [{0: [1.1, 1.1]}])
    if way == "outage":
        dlmp.set_profile(net, "line", "in_service", {1: [1, 0]})
    options = {
        "admm": {"method": "admm"},
        "three phases": {"phases": 3},
        "hook": {"hook": lambda model: model.sgen.p[0, 0].fix(0.9)},
        "risk": {"risk": 0},
    }.get(way, {})
    result = dlmp.run_market(net, **options)
    expected = by_finite_difference(net, 2, 0, 1e-3, **({} if way == "admm" else options))
    assert result.marginal_emissions.at[0, 2] == pytest.approx(expected, abs=3e-3)
    for table in result.marginal_emissions, result.carbon_intensity:
        assert np.isnan(table.at[1, 2]) == (way == "outage")
    assert pickle.loads(pickle.dumps(result)).marginal_emissions.equals(result.marginal_emissions)


def test_intensity_through_a_battery_on_paper():
    net = copper_plate([10.0, 100.0, 50.0], emission_t_per_mwh=[0.2, 0.8, 0.5])
    dlmp.create_battery(net, 0, 0.5, 0.5, charge_efficiency=1.0, discharge_efficiency=0.8)
    dlmp.set_profile(net, "sgen", "p_mw", {pp.create_sgen(net, 0, 0.0): [0.5, 0.0, 3.0]})
    result = dlmp.run_market(net)
    night = 0.2 / 1.5
    assert_allclose(result.carbon_intensity[0], [night, 0.4 * night + 0.6 * 0.8, 0], atol=1e-6)
    assert result.settlement.at["storage 0", "footprint_t"] == pytest.approx(0.1 * night, 1e-5)


@pytest.mark.parametrize("build", [pn.example_multivoltage, pn.create_cigre_network_mv])
def test_footprints_losses_and_exports_sum_to_the_emissions(build):
    net = build()
    net.gen["in_service"], net.switch["closed"] = False, True
    net.xward["in_service"] = net.ward["in_service"] = net.shunt["in_service"] = False
    dlmp.set_horizon(net, 3)
    dlmp.set_grid_tariff(net, 0, [30.0, 60.0, 200.0], emission_t_per_mwh=[0.3, 0.6, 0.5])
    near_source = net.trafo["lv_bus"].iloc[0]
    add_generator(net, near_source, 1.2 * net.load["p_mw"].sum(), 100.0, emission_t_per_mwh=0.9)
    add_generator(net, net.load["bus"].iloc[4], 1.0, 0.0)
    dlmp.create_battery(net, net.load["bus"].iloc[3], 0.5, 0.5)
    result = dlmp.run_market(net)
    content, accounts = result.carbon_intensity, result.settlement
    assert content.min(axis=None) >= 0 and content.max(axis=None) <= 0.9 + 1e-9

    lost_t = 0.0
    for table in ("line", "impedance", "trafo", "trafo3w"):
        for column in (own for own in net[table] if own.endswith("_bus") and len(net[table])):
            entering = series(net, f"res_{table}", f"p_{column[:-4]}_mw")
            sides = [f"p_{own[:-4]}_mw" for own in net[table] if own.endswith("_bus")]
            taken = sum(series(net, f"res_{table}", own).clip(0) for own in sides)
            share = entering.clip(0) / np.where(taken > 0, taken, 1)
            lost = share * series(net, f"res_{table}", "pl_mw")
            lost_t += (lost * content[net[table][column]].to_numpy()).sum()
    exports_t = content[net.ext_grid.at[0, "bus"]] @ (-result.steps["exchange_mw"]).clip(lower=0)
    operator = accounts.loc["operator"]
    assert operator["loss_footprint_t"] == pytest.approx(lost_t, rel=1e-4)
    assert operator["export_footprint_t"] == pytest.approx(exports_t) and exports_t > 0.1
    assert accounts["footprint_t"].sum() == pytest.approx(result.carbon.emissions_t)
    own = series(net, "res_load", "p_mw")[:, 4] @ content[net.load["bus"].iloc[4]]
    assert accounts.at["load 4", "footprint_t"] == pytest.approx(own)


def test_offers_that_nearly_tie_are_not_blended():
    net = copper_plate([100.0], emission_t_per_mwh=0.5, sell_price=0.0)
    add_generator(net, 0, 2.0, 50.0, emission_t_per_mwh=0.9)
    add_generator(net, 0, 2.0, 50.03, emission_t_per_mwh=0.1)
    result = dlmp.run_market(net)
    assert result.marginal_emissions.at[0, 0] == pytest.approx(0.9, abs=0.01)
    assert not result.marginal_emissions_one_sided.at[0, 0]
    net.poly_cost["cp1_eur_per_mw"] = 50.0
    assert dlmp.run_market(net).marginal_emissions_one_sided.at[0, 0]


def test_steps_that_share_a_peak_are_marked():
    net = copper_plate([50.0] * 3, emission_t_per_mwh=0.5, peak_price_per_mw=30.0)
    dlmp.set_profile(net, "load", "p_mw", {0: [1.0, 1.0, 0.5]})
    result = dlmp.run_market(net)
    assert result.marginal_emissions_one_sided[0].tolist() == [True, True, False]
    assert_allclose(result.marginal_emissions[0], 0.5, atol=5e-3)


def test_a_step_without_load_has_the_figure_for_more():
    net = copper_plate([50.0] * 2, emission_t_per_mwh=0.5, sell_price=10.0)
    dlmp.set_profile(net, "load", "p_mw", {0: [1.0, 0.0]})
    assert_allclose(dlmp.run_market(net).marginal_emissions[0], 0.5, atol=5e-3)


def test_where_no_more_can_be_served_the_figure_is_for_less():
    net = copper_plate([50.0], emission_t_per_mwh=0.5)
    net.ext_grid["max_p_mw"] = 1.0
    result = dlmp.run_market(net)
    assert result.marginal_emissions.at[0, 0] == pytest.approx(0.5, abs=5e-3)
    assert result.marginal_emissions_one_sided.at[0, 0]


def test_a_unit_that_draws_power_emits_nothing():
    net = copper_plate([50.0] * 2, emission_t_per_mwh=0.5)
    unit = pp.create_sgen(net, 0, 0.0, emission_t_per_mwh=0.8)
    dlmp.set_profile(net, "sgen", "p_mw", {unit: [0.5, -0.2]})
    result = dlmp.run_market(net)
    assert_allclose(result.steps["emissions_t"], [0.65, 0.6], atol=1e-6)
    assert_allclose(result.carbon_intensity[0], [0.65, 0.5], atol=1e-6)
