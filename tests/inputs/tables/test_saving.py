"""Market data and results through pandapower's file formats and toolbox."""

import copy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import add_generator, fleet_of, prices, quietly, series, short_feeder
from numpy.testing import assert_allclose
from pandapower import toolbox

import pp_dlmp as dlmp
from pp_dlmp._inputs.tables.cells import FORMAT_VERSION

SAVED = Path(__file__).parents[2] / "saved"
TIMES = pd.date_range("2024-10-27", periods=5, freq="h", tz="Europe/Berlin")  # 02:00 comes twice
FORMATS = {
    "json": (pp.to_json, pp.from_json),
    "p": (pp.to_pickle, pp.from_pickle),
    "xlsx": (pp.to_excel, pp.from_excel),
    "db": (lambda net, path: pp.to_sqlite(net, path, include_results=True), pp.from_sqlite),
}


def stored_market():
    """Uses every table and column that the package stores."""
    net = short_feeder([50, 20, 90, 140, 60], sell_price=10.0, emission_t_per_mwh=0.7)
    net.bus["geo"] = net.line["geo"] = None  # from_sqlite cannot read create_buses' NaN
    dlmp.set_horizon(net, TIMES)
    dlmp.set_carbon_tiers(net, [1.0], [20, 45], 0.2)
    pp.create_load(net, 1, 0.3, index=7)
    dlmp.set_profile(net, "load", "p_mw", pd.DataFrame({7: [0.1, 0.2, 0.3, 0.4, 0.5], 0: 1.0}))
    dlmp.set_profile(net, "line", "max_loading_percent", pd.DataFrame({0: [np.inf] * 4 + [90]}))
    add_generator(net, 1, 0.5, 70, ramp_up_mw_per_h=0.3)
    dlmp.create_load_aggregator(net, 1, [0.2, 0.3, 0.4, 0.5, 0.6], 150, 200)
    dlmp.create_shiftable_load(net, 2, 0.2, 1.2)
    dlmp.create_battery(net, 2, 0.2, 0.5, degradation_per_mw2h=10)
    for model in ("pooled", "vehicles"):
        fleet = fleet_of((3, 2, 0.02, 0.04), (0, 5, 0.01, 0.03))
        dlmp.create_ev_aggregator(net, 1, fleet, model=model, degradation_per_mw2h=50)
    return net


@pytest.fixture(scope="module")
def cleared():
    net = stored_market()
    dlmp.run_market(net)
    return net


@pytest.fixture
def net(cleared):
    return copy.deepcopy(cleared)


@pytest.mark.parametrize("suffix", FORMATS)
def test_data_and_results_survive_each_format(net, suffix, tmp_path):
    save, load = FORMATS[suffix]
    path = str(tmp_path / f"net.{suffix}")
    quietly(save, net, path)
    back = quietly(load, path)
    stored = dlmp.get_series(back, "res_bus", "lam_p")
    assert stored.index.equals(TIMES)
    assert str(stored.index.tz) == "Europe/Berlin"
    assert_allclose(stored, prices(net), rtol=1e-12)
    assert dlmp.dispatched_net(back, TIMES[3]).load.at[7, "p_mw"] == pytest.approx(0.4)
    dlmp.run_market(back)
    assert_allclose(prices(back), prices(net), rtol=1e-6)


def test_a_long_horizon_survives_json():
    net = short_feeder(np.arange(200.0) + 1)
    back = quietly(pp.from_json_string, pp.to_json(net))
    dlmp.run_market(back)
    dlmp.select_step(back, 150)
    assert back.res_bus.at[0, "lam_p"] == pytest.approx(151)
    assert_allclose(prices(back)[:, 0], np.arange(200.0) + 1, rtol=1e-6)


def test_the_net_saved_in_format_1_opens_whole():
    net = quietly(pp.from_json, str(SAVED / "format_1.json"))
    stored, welfare = prices(net), -net.res_cost
    assert dlmp.get_series(net, "res_bus", "lam_p").index.equals(TIMES)
    assert dlmp.run_market(net).welfare == pytest.approx(welfare)
    assert_allclose(prices(net), stored, rtol=1e-5)


def test_the_study_saved_in_format_1_opens_whole():
    study, net = dlmp.Study(SAVED / "study_1"), quietly(pp.from_json, str(SAVED / "format_1.json"))
    assert study.summary["welfare"].tolist() == pytest.approx([-net.res_cost])
    assert_allclose(study.get_series("res_bus", "lam_p"), prices(net), rtol=1e-5)


def open_format_2(name):
    net = quietly(pp.from_json, str(SAVED / name))
    assert net.res_dlmp_market.at[0, "version"] == 2
    return net


def test_the_net_saved_in_format_2_shows_its_results():
    net = open_format_2("format_2.json")
    assert dlmp.get_series(net, "res_bus", "lam_p").index.equals(TIMES)
    dlmp.select_step(net, 3)
    assert net.res_bus.at[0, "lam_p"] == pytest.approx(140 + 30)  # the tariff and the peak charge
    assert net.res_sgen.at[0, "on"] == 1
    dispatched = dlmp.dispatched_net(net, 3)
    assert dispatched.trafo.at[0, "tap_pos"] == -1
    quietly(pp.runpp, dispatched, numba=False)
    assert_allclose(dispatched.res_bus["vm_pu"], net.res_bus["vm_pu"], atol=1e-5)


def test_the_net_saved_in_format_2_clears_to_its_stored_results():
    stored, net = open_format_2("format_2.json"), open_format_2("format_2.json")
    result = dlmp.run_market(net)
    assert result.welfare == pytest.approx(-stored.res_cost)
    assert_allclose(prices(net), prices(stored), rtol=1e-5)
    # Load 0 depends on the voltage, and load 1 is a heat pump that its site's limit caps.
    for column in (("res_trafo", "tap_pos"), ("res_sgen", "on"), ("res_load", "p_mw")):
        assert_allclose(series(net, *column), series(stored, *column), atol=1e-4)
    # The samples scale load 0 by 0.9, 1, 1.1 and 1.6. These are the writing release's figures.
    samples = dlmp.assess_risk(result).samples
    assert_allclose(samples["cost"], [1126.074, 1252.043, 1379.653, 2031.640], rtol=1e-5)


def test_the_three_phase_net_saved_in_format_2_shows_its_results_and_clears_to_them():
    stored, net = open_format_2("three_phases_2.json"), open_format_2("three_phases_2.json")
    dlmp.select_step(stored, 0)  # the voltage limit curtails the free PV on phase a
    assert stored.res_bus_3ph.at[2, "vm_a_pu"] == pytest.approx(1.1)
    assert stored.res_bus_3ph.at[2, "lam_p_a"] == pytest.approx(0, abs=1e-3)
    assert dlmp.run_market(net, phases=3).welfare == pytest.approx(-stored.res_cost, rel=1e-5)
    for phase in "abc":
        column = "res_bus_3ph", f"lam_p_{phase}"
        assert_allclose(series(net, *column), series(stored, *column), rtol=1e-5, atol=1e-3)


def test_plain_pandapower_runs_a_saved_net():
    script = (
        "import sys, pandapower as pp; net = pp.from_json(sys.argv[1]); pp.runpp(net, numba=False);"
        "print(net.converged, 'pp_dlmp' in sys.modules)"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", script, SAVED / "format_1.json"], text=True
    )
    assert output.split() == ["True", "False"]


@pytest.mark.parametrize("table", ["dlmp_format", "res_dlmp_market"])
def test_a_newer_format_is_refused(net, table):
    net[table]["version"] = FORMAT_VERSION + 1
    for call in (dlmp.run_market, lambda net: dlmp.select_step(net, 0)):
        with pytest.raises(dlmp.InputError, match="newer format.*Upgrade"):
            call(net)


def renumber_everything(net):
    toolbox.reindex_buses(net, {0: 12, 1: 11, 2: 10})
    for table in ("load", "sgen", "storage", "line", "ext_grid"):
        toolbox.reindex_elements(net, table, net[table].index[::-1] + 1)


def fuse_a_detour(net):
    detour = pp.create_bus(net, 20.0)
    net.storage["bus"] = net.storage["bus"].replace(1, detour)
    toolbox.fuse_buses(net, 1, [detour])


def drop_an_annex(net):
    annex = pp.create_bus(net, 20.0)
    dlmp.create_load_aggregator(net, annex, [1, 2, 3, 4, 5], 500, 10)
    toolbox.drop_buses(net, [annex])


@pytest.mark.parametrize(
    "change",
    [
        renumber_everything,
        lambda net: toolbox.create_continuous_bus_index(net, 5),
        fuse_a_detour,
        drop_an_annex,
    ],
)
def test_the_market_is_still_right_after_the_toolbox(net, cleared, change):
    quietly(change, net)
    assert dlmp.run_market(net).welfare == pytest.approx(-cleared.res_cost)
    assert_allclose(np.sort(prices(net)), np.sort(prices(cleared)), rtol=1e-6)


@pytest.mark.parametrize(("table", "swap"), [("bus", {0: 2, 2: 0}), ("storage", {1: 2, 2: 1})])
def test_old_results_are_refused_once_indices_mean_other_elements(net, table, swap):
    toolbox.reindex_elements(net, table, lookup=swap)
    with pytest.raises(dlmp.InputError, match="run_market again"):
        dlmp.get_series(net, "res_bus", "lam_p")


def test_a_subnet_is_right_or_says_what_was_lost(net, cleared):
    with pytest.raises(dlmp.InputError, match="keep_everything_else") as caught:
        dlmp.run_market(quietly(toolbox.select_subnet, net, net.bus.index))
    assert {"dlmp_horizon", "dlmp_carbon", "load", "storage"} <= set(caught.value.findings["table"])
    whole = quietly(toolbox.select_subnet, net, net.bus.index, keep_everything_else=True)
    assert dlmp.run_market(whole).welfare == pytest.approx(-cleared.res_cost)


def test_merged_nets_are_right_or_say_what_differs():
    one, other = stored_market(), stored_market()
    dlmp.set_profile(other, "load", "p_mw", pd.DataFrame({7: [0.5, 0.4, 0.3, 0.2, 0.1]}))
    for part in (one, other):
        dlmp.set_carbon_tiers(part, [], [45])
    apart = sum(dlmp.run_market(part).welfare for part in (one, other))
    assert dlmp.run_market(quietly(toolbox.merge_nets, one, other)).welfare == pytest.approx(apart)
    dlmp.set_carbon_tiers(other, [], [50])
    with pytest.raises(dlmp.InputError, match="different carbon tiers"):
        dlmp.run_market(quietly(toolbox.merge_nets, one, other))
    dlmp.set_horizon(other, 5)
    with pytest.raises(dlmp.InputError, match="different horizons"):
        dlmp.run_market(quietly(toolbox.merge_nets, one, other))


def test_every_step_can_be_shown_after_runpp_has_wiped_the_tables(net, cleared):
    quietly(pp.runpp, net, numba=False)
    dlmp.select_step(net, "2024-10-27 03:00")
    assert_allclose(net.res_storage["e_mwh"], series(cleared, "res_storage", "e_mwh")[4])
    dlmp.select_step(net, 0)
    for table in ("res_bus", "res_line", "res_load"):
        pd.testing.assert_frame_equal(net[table], cleared[table])
    assert net.res_cost == cleared.res_cost
    with pytest.raises(dlmp.InputError, match="no step 5"):
        dlmp.select_step(net, 5)
