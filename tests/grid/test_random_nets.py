"""Seeded property tests: random grids of all elements, against runpp."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import assert_parts_sum, assert_physical, first, power_flow, prices
from random_nets import SIZE_MW, random_net

import pp_dlmp as dlmp


def live_loads(net):
    return net.load[net.load["in_service"]]


@pytest.mark.parametrize("seed", first(10, range(24)))
def test_result_tables_equal_runpp_and_prices_its_finite_differences(seed):
    net = random_net(seed, loops=2 if seed % 4 == 3 else 0)
    plain = power_flow(copy.deepcopy(net))

    result = dlmp.run_market(net)

    assert result.ac_check.passed
    for name, table in plain.items():
        if name.startswith("res_") and len(table):
            angles = [column for column in table if column.startswith("va_")]
            ours = net[name][table.columns]
            pd.testing.assert_frame_equal(
                ours.drop(columns=angles), table.drop(columns=angles), atol=1e-5, obj=name
            )
            assert not (np.abs((ours[angles] - table[angles] + 180) % 360 - 180) > 1e-4).any(
                axis=None
            )
    bus = live_loads(net)["bus"].iloc[-1]
    delta = SIZE_MW[net.bus.at[bus, "vn_kv"]] / 20
    probe = pp.create_load(plain, bus, 0.0)
    for column, price in (("p_mw", "lam_p"), ("q_mvar", "lam_q")):
        costs = []
        for value in (delta, -delta):
            plain.load.loc[probe, ["p_mw", "q_mvar"]] = 0.0
            plain.load.loc[probe, column] = value
            costs.append(power_flow(plain).res_ext_grid["p_mw"] @ plain.ext_grid["buy_price"])
        assert net.res_bus.at[bus, price] == pytest.approx(
            (costs[0] - costs[1]) / (2 * delta), abs=0.01
        )
    assert_parts_sum(net)


@pytest.mark.parametrize("seed", first(5, range(100, 112)))
def test_a_flexible_day_is_physical_and_its_accounts_close(seed):
    net = random_net(seed, loops=seed % 3 == 2)
    random = np.random.default_rng(seed)
    dlmp.set_horizon(net, 4, 0.5)
    dlmp.set_limits(net, 0.8, 1.2)
    for ext_grid in net.ext_grid.index:
        buy = random.uniform(-20, 150, 4)
        dlmp.set_grid_tariff(net, ext_grid, buy, buy - 10, 0.5)
    dlmp.set_carbon_tiers(net, [0.5], [20, 60], 0.1)
    shapes = random.uniform(0.5, 1, (4, len(net.load)))
    dlmp.set_profile(net, "load", "scaling", pd.DataFrame(shapes, columns=net.load.index))
    for bus in random.choice(live_loads(net)["bus"], 2):
        size = SIZE_MW[net.bus.at[bus, "vn_kv"]]
        dlmp.create_battery(net, bus, size, size, max_s_mva=1.1 * size)
        dlmp.create_load_aggregator(net, bus, size, 120, 100 / size, cos_phi=0.95)

    result = dlmp.run_market(net)

    assert result.ac_check.passed
    assert_physical(net)
    assert_parts_sum(net)
    assert result.settlement["surplus"].sum() == pytest.approx(result.welfare)
    assert np.isnan(prices(net)).all(axis=0).tolist() == (~net.bus["in_service"]).tolist()
