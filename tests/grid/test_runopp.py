"""One step against pandapower's runopp, whose conventions the market keeps."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from checks import add_generator, assert_parts_sum, quietly

import pp_dlmp as dlmp

Q_RANGE = {"min_q_mvar": -1.0, "max_q_mvar": 1.0}


def cigre():
    net = pn.create_cigre_network_mv("pv_wind")
    net.trafo["shift_degree"] = 0.0  # runopp does not converge with it
    net.load["scaling"] = 0.8
    dlmp.set_limits(net, 0.9, 1.1, 150)
    pp.create_poly_cost(net, 0, "ext_grid", 50, cp0_eur=7)
    return net


def binding_transformer(net):
    net.trafo.loc[0, "max_loading_percent"] = 65.0
    add_generator(net, 5, 6.0, 70, **Q_RANGE)
    net.poly_cost.loc[1, "cp2_eur_per_mw2"] = 3.0


def binding_cable(net):
    net.line.loc[0, ["max_loading_percent", "df"]] = 25.0, 0.8
    add_generator(net, 8, 6.0, 70, **Q_RANGE)


def binding_voltage(net):
    net.bus["min_vm_pu"] = 0.985
    add_generator(net, 10, 6.0, 90)


def controllable_ext_grid(net):
    net.ext_grid["controllable"] = True


def controllable_gen(net):
    gen = pp.create_gen(net, 9, 1.0, min_p_mw=0, max_p_mw=3, **Q_RANGE)
    pp.create_poly_cost(net, gen, "gen", 45, cp2_eur_per_mw2=4, cq2_eur_per_mvar2=3)


def gen_at_its_set_points(net):
    limits = {"min_p_mw": 0, "max_p_mw": 3, "min_q_mvar": -9, "max_q_mvar": 9}
    pp.create_gen(net, 9, 1.0, vm_pu=0.99, controllable=False, **limits)


def reactive_price(net):
    net.poly_cost["cq1_eur_per_mvar"] = 6.0


def controllable_load(net):
    load = pp.create_load(
        net, 6, 1.0, controllable=True, min_p_mw=0, max_p_mw=1, scaling=0.3, **Q_RANGE
    )
    pp.create_poly_cost(net, load, "load", -80)


def piecewise(net):
    sgen = pp.create_sgen(net, 6, 0.0, controllable=True, min_p_mw=0, max_p_mw=3, **Q_RANGE)
    net.poly_cost = net.poly_cost.iloc[:0]
    pp.create_pwl_cost(net, 0, "ext_grid", [[-100, 20, 40], [20, 100, 55]])
    pp.create_pwl_cost(net, sgen, "sgen", [[0, 1, 30], [1, 3, 90]])


def closed_ties(net):
    net.switch["closed"] = True


@pytest.mark.parametrize(
    "change",
    [
        binding_transformer,
        binding_cable,
        binding_voltage,
        controllable_ext_grid,
        controllable_gen,
        gen_at_its_set_points,
        reactive_price,
        controllable_load,
        piecewise,
        closed_ties,
    ],
)
def test_prices_and_cost_agree_with_runopp(change):
    net = cigre()
    change(net)
    theirs = copy.deepcopy(net)
    quietly(
        pp.runopp, theirs, numba=False, PDIPM_COSTTOL=1e-9, PDIPM_COMPTOL=1e-8, PDIPM_GRADTOL=1e-7
    )

    result = dlmp.run_market(net)

    level = theirs.res_bus["lam_p"].mean()
    for column in ("lam_p", "lam_q"):
        np.testing.assert_allclose(net.res_bus[column], theirs.res_bus[column], atol=1e-3 * level)
    assert net.res_cost == pytest.approx(theirs.res_cost, rel=1e-5)
    assert change.__name__.startswith("binding") <= (len(result.binding_limits) > 0)
    assert_parts_sum(net)


@pytest.mark.parametrize(
    "case",
    [
        "case6ww",
        "case9",
        "case14",
        "case24_ieee_rts",
        "case30",
        "case_ieee30",
        "case33bw",
        "case39",
    ],
)
def test_pandapowers_own_cases_agree_with_runopp(case):
    theirs = copy.deepcopy(net := quietly(getattr(pn, case)))
    tight = dict.fromkeys(["PDIPM_COSTTOL", "PDIPM_GRADTOL", "PDIPM_COMPTOL", "delta"], 1e-9)
    quietly(pp.runopp, theirs, numba=False, **tight)
    dlmp.run_market(net)
    np.testing.assert_allclose(net.res_bus["lam_p"], theirs.res_bus["lam_p"], rtol=1e-5)
    assert net.res_cost == pytest.approx(theirs.res_cost, rel=1e-7)


@pytest.mark.parametrize("unit", ["current", "mva"])
def test_a_branch_limit_is_on_current_or_on_apparent_power(unit):
    net = cigre()
    binding_transformer(net)
    dlmp.run_market(net, branch_limits=unit)
    trafo = net.res_trafo.loc[0]
    percent = {
        "current": trafo["loading_percent"],
        "mva": 4 * np.hypot(trafo["p_hv_mw"], trafo["q_hv_mvar"]),
    }
    assert percent.pop(unit) == pytest.approx(65, abs=1e-3)
    assert abs(percent.popitem()[1] - 65) > 1
    assert_parts_sum(net)


def test_set_limits_fills_only_what_is_missing():
    net = pn.create_cigre_network_mv()
    bus = pp.create_bus(net, 20.0, min_vm_pu=0.97)
    dlmp.set_limits(net, 0.92, 1.08, None)
    assert net.bus.loc[[0, bus], "min_vm_pu"].tolist() == [0.92, 0.97]
    assert "max_loading_percent" not in net.line
    dlmp.set_limits(net, overwrite=True)
    assert (net.bus["min_vm_pu"] == 0.9).all()
    assert (net.trafo["max_loading_percent"] == 100).all()


def test_a_net_that_loads_transformers_by_power_is_limited_by_power():
    net = cigre()
    binding_transformer(net)
    pp.set_user_pf_options(net, trafo_loading="power")
    assert dlmp.run_market(net).ac_check.passed
    assert net.res_trafo.at[0, "loading_percent"] == pytest.approx(65, abs=1e-3)
