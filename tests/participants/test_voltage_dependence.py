"""Loads of constant current and impedance, against runpp and finite differences."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from checks import assert_parts_sum, assert_physical, power_flow, prices, short_feeder

import pp_dlmp as dlmp

SHARES = ["const_z_p_percent", "const_i_p_percent", "const_z_q_percent", "const_i_q_percent"]


@pytest.mark.parametrize("engine", ["full", "condensed"])
@pytest.mark.parametrize("shares", [(60, 0, 100, 0), (20, 50, 0, 80)])
def test_the_tables_are_runpps_and_the_prices_its_slopes(shares, engine):
    net = pn.case33bw()
    net.load[SHARES] = np.array(shares, float)
    net.load.loc[16, "in_service"] = False  # at bus 17, which then has no shares of its own
    plain = power_flow(copy.deepcopy(net))

    result = dlmp.run_market(net, engine=engine)

    assert result.exactness.route == ("repaired" if shares[1] else "socp")
    for table in ("res_load", "res_ext_grid", "res_line"):
        np.testing.assert_allclose(net[table][plain[table].columns], plain[table], atol=1e-5)
    probe, bought = pp.create_sgen(plain, 17, 0.0), []
    for delta in (-1e-3, 1e-3):
        plain.sgen.loc[probe, "p_mw"] = delta
        bought.append(power_flow(plain).res_ext_grid.at[0, "p_mw"])
    assert net.res_bus.at[17, "lam_p"] == pytest.approx(20 * -np.diff(bought)[0] / 2e-3, rel=1e-5)
    energy = result.settlement["energy_mwh"]
    assert energy["load 30"] == pytest.approx(net.res_load.at[30, "p_mw"])
    assert result.exactness.welfare_bound >= result.welfare
    assert_parts_sum(net)
    assert_physical(net)


def test_a_shared_bus_follows_runpp_and_says_so():
    net = short_feeder([50.0])
    pp.create_load(net, 2, 3.0, const_z_p_percent=80.0)
    pp.create_sgen(net, 2, 1.5)
    plain = power_flow(copy.deepcopy(net))
    with pytest.warns(dlmp.MarketWarning, match="index 0, 1: runpp applies the mean"):
        dlmp.run_market(net)
    np.testing.assert_allclose(net.res_bus["vm_pu"], plain.res_bus["vm_pu"], atol=1e-8)
    np.testing.assert_allclose(net.res_ext_grid, plain.res_ext_grid, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"engine": "condensed"}, {"method": "admm"}], ids=str)
def test_a_battery_beside_such_a_load_keeps_its_own_power(options):
    net = short_feeder([20.0, 90.0])
    net.load[SHARES[:2]] = 50.0, 50.0
    dlmp.create_battery(net, 2, 1.0, 2.0, degradation_per_mw2h=5.0)
    result = dlmp.run_market(net, **options)
    vm_pu = prices(net, "vm_pu")[:, 2]
    np.testing.assert_allclose(result.get_series("res_load", "p_mw")[0], (vm_pu + vm_pu**2) / 2)
    assert_physical(net)


def test_the_market_lowers_a_tap_to_lower_such_a_load():
    net = pn.create_cigre_network_lv()
    net.load[SHARES[0]] = 100.0
    net.trafo[["tap_neutral", "tap_pos", "tap_min", "tap_max", "tap_step_percent"]] = (
        0,
        0,
        -2,
        2,
        2.5,
    )
    net.trafo["tap_side"] = "hv"
    dlmp.set_limits(net, 0.88, 1.1, 150)
    dlmp.set_grid_tariff(net, 0, 50.0)
    dlmp.set_tap_control(net, "trafo")
    dlmp.run_market(net)
    assert (net.res_trafo["tap_pos"] > 0).all()
    assert_physical(net)


def test_runpps_option_switches_the_shares_off():
    net = short_feeder([50.0])
    net.load[SHARES[0]] = 100.0
    pp.set_user_pf_options(net, voltage_depend_loads=False)
    dlmp.run_market(net)
    assert net.res_load.at[0, "p_mw"] == 1.0


def test_such_a_load_cannot_be_shed():
    net = short_feeder([50.0])
    net.load[SHARES[0]] = 100.0
    with pytest.raises(dlmp.InputError, match="index 0: a load that depends on the voltage"):
        dlmp.run_market(net, lost_load_per_mwh=1000)
