"""Independent yardsticks, and small nets that many tests start from."""

import copy
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_dlmp as dlmp

PARTS = ("energy", "carbon", "loss", "congestion", "voltage")
NO_REACTIVE = {"min_q_mvar": 0.0, "max_q_mvar": 0.0}


def quietly(function, *arguments, **options):
    """Call pandapower without its own warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(*arguments, **options)


def power_flow(net):
    """pandapower's default start diverges on the shortest dead ends of the random nets."""
    accuracy = {"tolerance_mva": 2e-8 / net.sn_mva, "max_iteration": 30}
    quietly(pp.runpp, net, numba=False, init="dc", **accuracy)
    return net


def series(net, table, column):
    return dlmp.get_series(net, table, column).to_numpy()


def prices(net, column="lam_p"):
    return series(net, "res_bus", column)


def price_error(net, expected):
    return np.nanmax(np.abs(prices(net) - expected)) / np.nanmean(np.abs(expected))


def assert_parts_sum(net):
    level = np.nanmean(np.abs(prices(net)))
    for price, parts in (("lam_p", PARTS), ("lam_q", set(PARTS) - {"carbon"})):
        total = sum(prices(net, f"{price}_{part}") for part in parts)
        total += prices(net, f"{price}_peak") if f"{price}_peak" in net.res_bus else 0
        np.testing.assert_allclose(total, prices(net, price), rtol=0, atol=1e-4 * level)


def assert_physical(net, steps=None):
    """A fresh runpp of each step's dispatch finds the stored voltages and exchange."""
    voltages, exchange = prices(net, "vm_pu"), series(net, "res_ext_grid", "p_mw")
    for step in range(len(voltages)) if steps is None else steps:
        flow = power_flow(dlmp.dispatched_net(net, step))
        np.testing.assert_allclose(flow.res_bus["vm_pu"], voltages[step], atol=1e-6)
        assert flow.res_ext_grid["p_mw"].sum() == pytest.approx(exchange[step].sum(), abs=1e-4)


def welfare_slope(net, bus, step, power="p_mw", delta=1e-3):
    """Return the welfare lost per MWh or Mvarh of load, by central differences."""
    welfares = []
    for sign in (1, -1):
        probe = copy.deepcopy(net)
        steps = len(dlmp.get_series(probe, "bus", "vn_kv"))
        load = pp.create_load(probe, bus, 0.0)
        bump = pd.DataFrame({load: sign * delta * (np.arange(steps) == step)})
        dlmp.set_profile(probe, "load", power, bump)
        welfares.append(dlmp.run_market(probe).welfare)
    hours = net.dlmp_horizon["step_hours"].iloc[0] if "dlmp_horizon" in net else 1.0
    return (welfares[1] - welfares[0]) / (2 * delta * hours)


def copper_plate(price, step_hours=1.0, load_mw=1.0, **tariff):
    """One bus, so that every figure can be worked out on paper."""
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 20.0))
    pp.create_load(net, 0, load_mw)
    dlmp.set_horizon(net, np.size(price), step_hours)
    dlmp.set_grid_tariff(net, 0, price, **tariff)
    return net


def short_feeder(price, step_hours=1.0, **tariff):
    """The copper plate, and two more buses along a cable with 1 MW at its end."""
    net = copper_plate(price, step_hours, **tariff)
    pp.create_buses(net, 2, 20.0)
    pp.create_lines(net, [0, 1], [1, 2], 5.0, "NA2XS2Y 1x95 RM/25 12/20 kV")
    net.load.loc[0, ["bus", "q_mvar"]] = 2, 0.2
    return net


def add_generator(net, bus, max_p_mw, cost, min_p_mw=0.0, **cells):
    limits = {"min_p_mw": min_p_mw, "max_p_mw": max_p_mw, **NO_REACTIVE}
    sgen = pp.create_sgen(net, bus, 0.0, controllable=True, **(limits | cells))
    pp.create_poly_cost(net, sgen, "sgen", cost)
    return sgen


def fleet_of(*stays, **cells):
    """Stays as (arrival_step, departure_step, arrival_e_mwh, departure_e_mwh)."""
    columns = ["arrival_step", "departure_step", "arrival_e_mwh", "departure_e_mwh"]
    limits = {"min_e_mwh": 0.0, "max_e_mwh": 0.06, "max_p_mw": 0.01}
    return pd.DataFrame(stays, columns=columns).assign(**(limits | cells))


def assert_same_net(net, before):
    assert set(net) == set(before)
    for name, table in before.items():
        if isinstance(table, pd.DataFrame) and name != "controller":
            pd.testing.assert_frame_equal(net[name], table, obj=name)


def warnings_of(function, *arguments, **options):
    """Return the MarketWarnings of a call as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*arguments, **options)
    return "\n".join(str(own.message) for own in caught if own.category is dlmp.MarketWarning)


def first(count, cases):
    """Leave all cases of a slow test but the first few to `pytest --thorough`."""
    later = pytest.mark.thorough
    rows = (own if isinstance(own, tuple) else (own,) for own in cases)
    return [pytest.param(*own, marks=[later] * (place >= count)) for place, own in enumerate(rows)]
