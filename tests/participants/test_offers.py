"""Bids and elastic loads, against an LP and the demand curve itself."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import assert_same_net, copper_plate, short_feeder
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import pp_dlmp as dlmp
from pp_dlmp._cli.main import main

ENGINES = [{"engine": "full"}, {"engine": "condensed"}]


def blocks(p_mw, prices, **columns):
    return pd.DataFrame({"p_mw": p_mw, "price_per_mwh": prices, **columns})


@pytest.mark.parametrize("options", ENGINES)
def test_an_auction_agrees_with_an_lp(options):
    random, net = np.random.default_rng(3), copper_plate([50.0] * 3)
    net.ext_grid[["min_p_mw", "max_p_mw"]] = 0.0
    net.load["p_mw"] = 0.05
    sides = {
        side: blocks(
            random.uniform(0.1, 1, 12), random.uniform(-40, 90, 12), step=[0, 1, 2, None] * 3
        )
        for side in ("buy", "sell")
    }
    for side, bids in sides.items():
        dlmp.create_bidder(net, 0, bids, side)
    result = dlmp.run_market(net, **options)
    for step, found in result.bids.groupby("step"):
        given = pd.concat(sides).query("step == @step or step != step")
        sign = np.where(given.index.get_level_values(0) == "sell", 1, -1)
        bounds = [(0, mw) for mw in given["p_mw"]]
        best = linprog(sign * given["price_per_mwh"], A_eq=[sign], b_eq=[0.05], bounds=bounds)
        assert found["bid"].tolist() == given.index.get_level_values(1).tolist()
        assert_allclose(found["accepted_mw"], best.x, atol=1e-5)
        assert_allclose(found["lam_p"], best.eqlin.marginals[0], atol=1e-3)
        assert result.steps["welfare"][step] == pytest.approx(-best.fun, abs=1e-3)


def test_equal_bids_share_a_sites_limit():
    net = copper_plate([50.0])
    bids = blocks([1, 3, 1], [80, 80, 90]).set_axis(["a", "b", "c"])
    dlmp.create_bidder(net, 0, bids, site="yard", name="mill")
    dlmp.set_site(net, "yard", max_import_mw=3.0)
    found = dlmp.run_market(net).bids.set_index(["bidder", "name"])["accepted_mw"]["mill"]
    assert found.to_dict() == pytest.approx({"a": 0.5, "b": 1.5, "c": 1.0}, abs=1e-5)


def test_bids_follow_windows_days_and_saving(tmp_path):
    net = copper_plate([50.0] * 8, 6.0)
    dlmp.set_horizon(net, pd.date_range("2025-06-01", periods=8, freq="6h", tz="Europe/Berlin"))
    late = pd.Timestamp("2025-06-02 04:00", tz="UTC")
    dlmp.create_bidder(net, 0, blocks([0.3], [60], time=[late]), index=5)
    dlmp.create_bidder(net, 0, blocks([0.2], [60], time=["18:00"], until=["06:00"]), index=6)
    expected = np.transpose([0.3 * np.eye(8)[5], [0.2, 0, 0, 0.2] * 2])
    net = pp.from_json_string(pp.to_json(net))
    actual = copy.deepcopy(net)
    dlmp.set_profile(actual, "load", "p_mw", {0: [1, 1, 1, 2, 1, 1, 1, 1]})
    for run in (
        result := dlmp.run_market(net),
        dlmp.run_realtime(result, actual),
        dlmp.run_rolling(net, tmp_path / "a", window_hours=18, look_ahead_hours=6),
        dlmp.run_scenarios(dlmp.split_days(net), tmp_path / "b"),
    ):
        assert_allclose(run.get_series("res_load", "p_mw")[[5, 6]], expected, atol=1e-5)
        assert run.bids["accepted_mw"].sum() == pytest.approx(1.1, abs=1e-4)


@pytest.mark.parametrize(
    ("bids", "message"),
    [
        (blocks([-1], [5]), "p_mw, index 0: is negative"),
        (blocks([1], ["dear"]), "price_per_mwh, index 0: is no finite"),
        (blocks([1], [5], step=[4]), "from 0 to 3"),
        (blocks([1], [5], time=["01:30"]), "starts no step"),
        (blocks([1], [5], time=["07:00"]), "outside the horizon"),
        (blocks([1], [5], side=["sell"]), "not the bidder's side"),
        (blocks([1], [5], time=[2]), "may be a step or an hour"),
    ],
)
def test_bad_bids_change_nothing(bids, message):
    before = copy.deepcopy(net := copper_plate([50.0] * 4))
    with pytest.raises(dlmp.InputError, match=message):
        dlmp.create_bidder(net, 0, bids)
    assert_same_net(net, before)


@pytest.mark.parametrize(
    "text",
    [
        "Zeit;Leistung [kW];Preis [ct/kWh]\n01:00 - 02:00;1.500,0;8,25\n02:00-02:30;20,5;-1,5\n",
        "Datum;von;bis;Menge (kWh);Preis (€/MWh)\n"
        "13.06.2025;01:00;02:00;750;82,5\n13.06.2025;02:00;02:30;10,25;-15\n",
        "step,p_mw,price_per_mwh\n2,1.5,82.5\n3,1.5,82.5\n4,0.0205,-15\n",
        "start,end,volume_kw,price_eur_per_kwh\n2025-06-12T23:00Z,2025-06-13T00:00Z,1500,0.0825\n"
        "2025-06-13T00:00Z,2025-06-13T00:30Z,20.5,-0.015\n",
    ],
)
def test_files_as_people_save_them(text, tmp_path):
    (file := tmp_path / "bids.csv").write_text(text, "utf-8")
    steps = pd.date_range("2025-06-13", periods=48, freq="30min", tz="Europe/Berlin")
    expected = [[1.5, 82.5, 2], [1.5, 82.5, 3], [0.0205, -15, 4]]
    assert_allclose(dlmp.read_bids(file, steps), expected)

    dlmp.set_horizon(net := short_feeder([50.0]), steps)
    dlmp.create_bidder(net, 0, dlmp.read_bids(file, 48))
    assert_allclose(net.dlmp_bid[["p_mw", "price_per_mwh", "step"]], expected)


def test_bids_and_fleets_that_were_read_for_other_steps_do_not_pass_in_silence():
    log = pd.DataFrame({"arrival": ["08:00"], "departure": ["09:00"], "energy [kWh]": [5]})
    net = copper_plate([50.0] * 96, 0.25)
    dlmp.create_ev_aggregator(net, 0, dlmp.read_fleet(log, 96, 0.25, charger_mw=0.011))
    with pytest.warns(dlmp.MarketWarning, match=r"read for steps of 1 h .* has steps of 0.25 h"):
        dlmp.create_ev_aggregator(net, 0, dlmp.read_fleet(log, charger_mw=0.011))
    rows = {"time": ["08:00 - 09:00", ""], "volume [kWh]": [1, 2], "price [ct/kWh]": [20, 30]}
    with pytest.raises(dlmp.InputError, match=r"read for steps of 1 h .* has steps of 0.25 h"):
        dlmp.create_bidder(net, 0, dlmp.read_bids(pd.DataFrame(rows), pd.RangeIndex(24)))
    dlmp.create_bidder(net, 0, dlmp.read_bids(pd.DataFrame(rows), 96))
    expected = [*([step, 0.004] for step in range(32, 36)), [np.nan, 0.008]]
    assert_allclose(net.dlmp_bid[["step", "p_mw"]], expected)


def test_reserve_down_does_not_cap_an_elastic_load_at_a_negative_price(caplog):
    net = copper_plate([-80.0, 40.0])
    net.load[["p_mw", "reserve_cost_per_mw_h"]] = 1.0
    dlmp.set_elasticity(net, None, -0.5, 80)
    dlmp.set_reserve(net, "down", price_per_mw_h=10.0)
    result = dlmp.run_market(net)
    assert_allclose(result.get_series("res_load", "p_mw")[0], [2.0, 1.25], atol=1e-3)
    assert_allclose(result.get_series("res_load", "reserve_down_mw")[0], 0.5, atol=1e-3)
    assert "recycle" not in caplog.text


def test_times_on_the_day_that_repeats_an_hour():
    net = copper_plate([50.0] * 25)
    dlmp.set_horizon(net, times := pd.date_range("2024-10-27", periods=25, freq="h", tz="CET"))
    with pytest.raises(dlmp.InputError, match="repeated when the clocks change"):
        dlmp.create_bidder(net, 0, blocks(1.0, 60, time=times.tz_localize(None)))
    dlmp.create_bidder(net, 0, blocks(np.arange(25.0), 60).set_axis(times))
    assert dlmp.run_market(net).bids["accepted_mw"].tolist() == list(range(25))


def test_bids_and_elasticity_from_sheets_and_flags(tmp_path):
    (book := tmp_path / "book").mkdir()
    for name, text in {
        "bids": "bidder;bus;side;p [kW];price [ct/kWh];time\nmill;2;buy;100;9;\n"
        "mill;2;buy;50;20;01:00\nchp;1;sell;200;gas;\n",
        "series": "time;gas [EUR/MWh]\n00:00;70\n01:00;70\n",
        "load": "index;elasticity;reference_price [ct/kWh]\n0;-0,2;10\n",
    }.items():
        (book / f"{name}.csv").write_text(text)
    (tmp_path / "farm.csv").write_text("power [kW],price [EUR/MWh]\n30,100\n")
    pp.to_json(short_feeder([50.0, 150.0]), str(tmp_path / "net.json"))
    flags = (
        "--market",
        book,
        "--bids",
        tmp_path / "farm.csv",
        "--bids-bus",
        1,
        "--out",
        tmp_path / "o",
    )
    assert main(list(map(str, ["run", tmp_path / "net.json", *flags]))) == 0
    bids = pd.read_csv(next((tmp_path / "o").rglob("bids.csv")))
    accepted = bids.groupby(["bidder", "step"])["accepted_mw"].sum().unstack()
    assert_allclose(accepted.loc[["mill", "chp", "farm"]], [[0.1, 0.05], [0, 0.2], [0.03, 0]])
    dispatch = pd.read_csv(next((tmp_path / "o").rglob("dispatch_mw.csv")))
    assert_allclose(dispatch["load 0"], [1.1, 0.9], atol=0.005)


@pytest.mark.parametrize("options", ENGINES)
def test_a_load_lies_on_its_demand_curve(options):
    p = np.array([1.0, 0.8, 0.0, -0.3, 1.0, 0.5, 1.4])
    reference = np.array([60, 80, 60, 60, 40, 20, 90.0])
    net = short_feeder([60, 150, 20, 90, 400, -600, 30.0])
    net.line.loc[1, "max_loading_percent"] = 45.0
    dlmp.set_profile(net, "load", "p_mw", {0: p / 2})
    net.load["scaling"] = 2.0
    dlmp.set_elasticity(net, 0, -0.3, reference)
    result = dlmp.run_market(net, **options)
    price = result.get_series("res_bus", "lam_p")[2]
    price += result.get_series("res_bus", "lam_q")[2] * 0.4 / np.where(p > 0, p, np.inf)
    expected = np.where(p > 0, (p * (1 - 0.3 * (price - reference) / reference)).clip(0), p)
    drawn, reactive = (result.get_series("res_load", name)[0] for name in ("p_mw", "q_mvar"))
    assert_allclose(drawn, expected, atol=1e-4)
    assert_allclose((reactive * p)[p > 0], 0.4 * drawn[p > 0], atol=1e-6)
    assert result.ac_check.passed and drawn[5] > 2 and expected[4] == 0
    assert "branch" in set(result.binding_limits["kind"])


@pytest.mark.parametrize("options", ENGINES)
def test_lost_load_caps_what_an_elastic_load_pays(options):
    net = copper_plate([200.0, 900.0])
    pp.create_loads(net, [0, 0], 1.0)
    dlmp.set_elasticity(net, None, [-0.1, 0.0, -0.5], 100)
    result = dlmp.run_market(net, lost_load_per_mwh=500, **options)
    drawn, shed = (result.get_series("res_load", name) for name in ("p_mw", "shed_p_mw"))
    assert_allclose(drawn, [[0.9, 1, 0.5], [0, 0, 0]], atol=1e-5)
    assert_allclose(shed, [[0, 0, 0], [0.6, 1, 0]], atol=1e-5)
    lost_utility = [0.1 * 150 + 0.5 * 150, 0.4 * 300 + 1.6 * 500 + 200]
    assert result.welfare == pytest.approx(-2.4 * 200 - sum(lost_utility), abs=0.01)


def test_an_outage_cuts_off_elastic_loads_and_bidders():
    net = short_feeder([50.0, 50.0])
    dlmp.set_elasticity(net, [0], -0.2, 100)
    dlmp.create_bidder(net, 2, blocks([0.1], [90]))
    dlmp.set_profile(net, "line", "in_service", {1: [1, 0]})
    result = dlmp.run_market(net)
    assert result.shed_mwh == pytest.approx(1.0)
    assert result.bids["accepted_mw"].tolist() == [0.1, 0]


def test_elasticity_is_checked_and_can_be_removed():
    before = copy.deepcopy(net := copper_plate([50.0, 80.0]))
    for arguments, message in (
        ((0, 0.3, 50), "elasticity, index 0: is positive"),
        ((0, -0.3, [50, -5]), "reference_price, index 0: is not above 0"),
        ((7, -0.3, 50), "no such load"),
    ):
        with pytest.raises(dlmp.InputError, match=message):
            dlmp.set_elasticity(net, *arguments)
    assert_same_net(net, before)
    dlmp.set_elasticity(net, 0, -0.3, [50, 60])
    dlmp.set_elasticity(net, 0, None, None)
    assert dlmp.run_market(net).welfare == pytest.approx(-130)
