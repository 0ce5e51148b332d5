"""Price parts, shadow prices, the settlement's fairness and the comparison with tariffs."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
import reference_days
from checks import assert_same_net, copper_plate, power_flow, prices, series, short_feeder
from numpy.testing import assert_allclose

import pp_dlmp as dlmp


@pytest.fixture(scope="module")
def congested():
    net = reference_days.congested()
    return net, dlmp.run_market(net)


@pytest.mark.parametrize("build", [reference_days.congested, reference_days.meshed])
def test_the_loss_part_is_a_finite_difference_of_runpp(build):
    net = build()
    dlmp.run_market(net)
    dlmp.select_step(net, 18)
    for bus in (5, 17, 32):
        flow = dlmp.dispatched_net(net, 18)
        probe = pp.create_load(flow, bus, 0.0)
        losses = []
        for p_mw in (1e-3, -1e-3):
            flow.load.at[probe, "p_mw"] = p_mw
            losses.append(power_flow(flow).res_line["pl_mw"].sum())
        expected = net.res_bus.at[0, "lam_p"] * (losses[0] - losses[1]) / 2e-3
        assert net.res_bus.at[bus, "lam_p_loss"] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("table", "column", "element", "room"),
    [
        ("bus", "min_vm_pu", 31, -1e-5),
        ("line", "max_loading_percent", 0, 1e-2),
        ("sgen", "ramp_up_mw_per_h", 0, 1e-3),
        ("storage", "max_e_mwh", 0, 1e-3),
    ],
)
def test_a_shadow_price_is_the_welfare_that_more_room_gains(
    congested, table, column, element, room
):
    net, result = copy.deepcopy(congested[0]), congested[1]
    net[table].at[element, column] += room
    if table == "storage":
        net.storage.at[0, "soc_percent"] *= 2 / (2 + room)
    limits = result.binding_limits.query(
        "table == @table and column == @column and element == @element"
    )
    gain = (dlmp.run_market(net).welfare - result.welfare) / abs(room)
    assert limits["shadow_price"].sum() == pytest.approx(gain, rel=0.02)


def test_a_price_is_explained_by_the_limit_behind_it(congested):
    net, result = congested
    text = result.explain(31, 17)
    assert f"costs {prices(net)[17, 31]:,.2f} per MWh" in text
    assert "voltage: more load here strains bus 31 at min_vm_pu = 0.95" in text
    assert "voltage" not in result.explain(31, 2)


def test_no_participant_could_do_better_alone_at_the_cleared_prices(congested):
    net, result = congested
    for label, row in result.settlement.query("kind not in ['fixed', 'operator']").iterrows():
        alone = copy.deepcopy(net)
        pp.toolbox.drop_elements(alone, "line", alone.line.index)
        for table in ("load", "sgen", "storage"):
            alone[table]["in_service"] = (alone[table].index == row["element"]) & (
                table == row["table"]
            )
        alone.bus["in_service"] = alone.bus.index == row["bus"]
        alone.ext_grid["bus"] = row["bus"]
        price = prices(net)[:, row["bus"]]
        dlmp.set_grid_tariff(alone, 0, price, price, emission_t_per_mwh=0.0)
        dlmp.set_carbon_tiers(alone, [], [60 * (row["emissions_t"] > 0)], quota_t_per_mwh=0.0)
        assert dlmp.run_market(alone).welfare == pytest.approx(row["surplus"], abs=0.02), label


def test_congestion_rent_is_the_shadow_price_of_the_line():
    net = short_feeder([50.0])
    net.line[["r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km"]] = 1e-4, 1e-4, 0.0
    net.load[["p_mw", "q_mvar"]] = 0.0
    net.line.loc[0, ["max_i_ka", "max_loading_percent"]] = 2 / (20 * np.sqrt(3)), 100.0
    dlmp.create_load_aggregator(net, 2, 9.0, 200, 25)
    operator = dlmp.run_market(net).settlement.loc["operator"]
    assert operator["congestion_rent"] == pytest.approx((150 - 50) * 2, rel=1e-3)
    assert operator["surplus"] == pytest.approx(200, rel=1e-3)


def test_the_result_prints_in_a_terminal_and_in_jupyter():
    result = dlmp.run_market(pn.case33bw())
    for text in (repr(result), result._repr_html_()):
        assert "Welfare -78.35" in text
        assert "AC check passed" in text


def test_tariffs_by_hand():
    net = copper_plate([20, 100], load_mw=0.0)
    dlmp.create_load_aggregator(net, 0, 5.0, 200, 100)
    before = copy.deepcopy(net)
    comparison = dlmp.compare_tariffs(net, {"dear": 150, "two rates": [20, 150]})
    assert_same_net(net, before)
    lost = {"DLMP": 0, "dear": 84.5 + 12.5, "two rates": 12.5, "best flat": 16, "grid tariff": 0}
    assert_allclose(
        comparison.table["welfare"][list(lost)], 212 - np.array(list(lost.values())), atol=1e-3
    )
    assert comparison.table.at["best flat", "price"] == pytest.approx(60, abs=0.1)
    assert comparison.table.at["dear", "peak_mw"] == pytest.approx(0.5)
    assert_allclose(comparison.welfare_by_step.sum(), comparison.table["welfare"])


def test_a_tariff_that_breaks_a_limit_is_shown_to():
    net = short_feeder([20, 100])
    net.ext_grid["max_p_mw"] = 2.0
    dlmp.create_battery(net, 1, 1.5, 5.0)
    with pytest.warns(dlmp.MarketWarning, match="steers the batteries"):
        steered = dlmp.compare_tariffs(net).table
    free = dlmp.compare_tariffs(net, storage_responds=True)
    assert not steered["broken_limits"].any()
    broken = free.broken_limits.set_index("pricing").loc["grid tariff"]
    assert (broken["column"], broken["step"]) == ("max_p_mw", 0)
    assert broken["change"] == pytest.approx(
        free.table.at["grid tariff", "peak_mw"] - 2.0, abs=1e-4
    )
    dlmp.run_market(net)
    assert series(net, "res_ext_grid", "p_mw").max() == pytest.approx(2.0)
