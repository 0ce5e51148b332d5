"""Bills against sums of prices and powers, and a site's peak charge against an LP."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.optimize import linprog

import pp_dlmp as dlmp

PRICES = np.array([30.0, 90, 20, 120, 25, 100])
DEMAND_MW = np.array([0.1, 0.3, 0.1, 0.2, 0.5, 0.2])
FEE, PEAK_PRICE, HOURS = 7.0, 900.0, 8.0


def depot(km=0.001, **site):
    """A site with a load and a battery, and a neighbour, over two days."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20.0)
    pp.create_ext_grid(net, 0, s_sc_max_mva=1e3, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
    zero = {"r0_ohm_per_km": 1.2, "x0_ohm_per_km": 0.9, "c0_nf_per_km": 0.0}
    pp.create_line_from_parameters(net, 0, 1, km, 0.4, 0.3, 0.0, 0.2, **zero)
    dlmp.set_horizon(net, pd.date_range("2025-03-03", periods=6, freq="8h"))
    dlmp.set_grid_tariff(net, 0, PRICES)
    pp.create_load(net, 1, 0.1, name="office")
    pp.create_load(net, 1, 0.2, 0.1, name="neighbour")
    dlmp.set_profile(net, "load", "p_mw", pd.DataFrame({0: DEMAND_MW}))
    lossless = {"charge_efficiency": 1.0, "discharge_efficiency": 1.0}
    dlmp.create_battery(net, 1, 0.2, 2.0, soc_percent=50, **lossless)
    net.load["site"], net.storage["site"] = ["depot", None], "depot"
    dlmp.set_site(
        net, "depot", **{"import_fee_per_mwh": FEE, "peak_price_per_mw": PEAK_PRICE} | site
    )
    return net


def least_bill():
    """The variables are the battery's powers, the imports and the peak."""
    one, stored = np.eye(6), HOURS * np.tri(6)
    rows = np.block(
        [
            [one, -one, np.zeros((6, 1))],
            [one, 0 * one, -np.ones((6, 1))],
            [stored, np.zeros((6, 7))],
            [-stored, np.zeros((6, 7))],
        ]
    )
    cost = np.r_[HOURS * PRICES, np.full(6, HOURS * FEE), PEAK_PRICE]
    cyclic, bounds = [np.r_[np.ones(6), np.zeros(7)]], [(-0.2, 0.2)] * 6 + [(0, None)] * 7
    best = linprog(cost, rows, np.r_[-DEMAND_MW, -DEMAND_MW, np.ones(12)], cyclic, [0], bounds)
    return best.fun + HOURS * PRICES @ DEMAND_MW


def site_total(source):
    p_mw, price = source.get_series("res_site", "p_mw")[0], source.get_series("res_bus", "lam_p")[1]
    return HOURS * (price @ p_mw + FEE * p_mw.clip(0).sum()) + PEAK_PRICE * p_mw.max()


@pytest.mark.parametrize(
    "options", [{"engine": "full"}, {"engine": "condensed"}, {"method": "admm"}, {"phases": 3}]
)
def test_a_site_pays_what_an_lp_finds(options):
    result = dlmp.run_market(depot(), **options)
    assert result.bills.at["site 0", "total"] == pytest.approx(least_bill(), rel=2e-4)
    assert result.bills.at["site 0", "total"] == pytest.approx(site_total(result))
    assert result.settlement["surplus"].sum() == pytest.approx(result.welfare)


def test_each_item_is_its_part_of_the_price_times_the_energy():
    net = depot(km=30, peak_price_per_mw=5.0)
    dlmp.set_grid_tariff(net, 0, PRICES, emission_t_per_mwh=0.4, peak_price_per_mw=50.0)
    dlmp.set_carbon_tiers(net, [], [30.0])
    net.line["max_loading_percent"] = 8.5
    result = dlmp.run_market(net)

    def worth(*parts, power=0.2):
        return sum(result.get_series("res_bus", part)[1].sum() for part in parts) * power * HOURS

    expected = {
        "energy": worth("lam_p_energy"),
        "losses": worth("lam_p_loss"),
        "congestion": worth("lam_p_congestion", "lam_p_voltage"),
        "reactive_power": worth("lam_q", power=0.1),
        "peak_charge": worth("lam_p_peak"),
        "carbon": worth("lam_p_carbon"),
    }
    bills, accounts = result.bills, result.settlement
    assert min(expected.values()) > 1
    assert bills.loc["load 1", list(expected)].to_dict() == pytest.approx(expected, rel=1e-4)
    assert bills["name"].equals(accounts["name"])
    assert np.allclose(bills.drop(columns=["name", "total"]).sum(axis=1), bills["total"])
    assert np.allclose(
        bills["total"], accounts[["payment", "import_fee", "peak_charge"]].sum(axis=1)
    )


@pytest.mark.parametrize(
    ("tariff", "options"),
    [
        ("prices", {"engine": "condensed"}),
        ("prices", {"phases": 3}),
        ("poly", {"engine": "full"}),
        ("pwl", {}),
    ],
)
def test_a_full_connection_is_billed_as_congestion(tariff, options):
    """A generator at 200 sets the price while imports are full, and PV at 0 while exports are."""
    net = depot()
    net.storage["in_service"], net.ext_grid[["min_p_mw", "max_p_mw"]] = False, [-0.1, 0.45]
    limits = {"min_p_mw": 0, "max_p_mw": 1, "min_q_mvar": 0, "max_q_mvar": 0}
    pp.create_sgens(net, [1, 1], 0.0, controllable=True, **limits)
    pp.create_poly_cost(net, 0, "sgen", 200)
    pp.create_poly_cost(net, 1, "sgen", 0)
    dlmp.set_profile(net, "sgen", "max_p_mw", {1: [1, 0, 0, 0, 0, 0]})
    upstream = np.array([20.0, 50, 50, 50, 50, 50])
    dlmp.set_grid_tariff(net, 0, 50, sell_price=20)
    if tariff != "prices":
        net.ext_grid[["buy_price", "sell_price"]] = np.nan
    if tariff == "pwl":
        pp.create_pwl_cost(net, 0, "ext_grid", [[-1, 0, 20], [0, 1, 50]])
    if tariff == "poly":
        pp.create_poly_cost(net, 0, "ext_grid", 50, cp2_eur_per_mw2=10)
        upstream = 50 + 20 * np.array([-0.1, 0.45, 0.3, 0.4, 0.45, 0.4])
    surcharge = (np.array([0, 200, 0, 0, 200, 0]) - upstream)[[0, 1, 4]]
    bill = dlmp.run_market(net, **options).bills.loc["load 1", ["energy", "congestion"]]
    expected = 0.2 * HOURS * np.array([upstream.sum(), surcharge.sum()])
    assert bill.tolist() == pytest.approx(expected, rel=1e-3)


def with_van(net):
    stay = {"arrival_step": 1, "departure_step": 5, "arrival_e_mwh": 0.01, "departure_e_mwh": 0.06}
    van = pd.DataFrame(
        [stay | {"min_e_mwh": 0.0, "max_e_mwh": 0.08, "max_p_mw": 0.002, "name": "van"}]
    )
    dlmp.create_ev_aggregator(net, 1, van)
    return net


def assert_vans_follow(source):
    p_mw = source.get_series("res_storage", "p_mw")[1].to_numpy()
    assert source.vehicles["step"].tolist() == [1, 2, 3, 4]
    assert set(source.vehicles["name"]) == {"van"}
    assert np.allclose(source.vehicles["p_mw"], p_mw[1:5], atol=1e-7)


def test_a_rolling_run_bills_the_kept_steps_and_the_peak_once(tmp_path):
    dlmp.run_rolling(with_van(depot()), tmp_path, window_hours=16, look_ahead_hours=16)
    study = dlmp.Study(tmp_path)
    assert study.bills.at["site 0", "total"] == pytest.approx(site_total(study))
    assert study.bills.at["load 1", "energy"] == pytest.approx(0.2 * HOURS * PRICES.sum(), rel=1e-5)
    assert_vans_follow(study)


def test_windows_that_see_to_the_end_pay_what_the_lp_finds(tmp_path):
    study = dlmp.run_rolling(depot(), tmp_path, window_hours=16, look_ahead_hours=48)
    assert study.bills.at["site 0", "total"] == pytest.approx(least_bill(), rel=1e-5)


def test_split_days_share_the_peak_price(tmp_path):
    study = dlmp.run_scenarios(dlmp.split_days(with_van(depot())), tmp_path)
    peaks_mw = study.get_series("res_site", "p_mw")[0].groupby(level=0).max()
    by_day = study.bills_by_part.xs("site 0", level=1)["peak_charge"]
    assert np.allclose(by_day, PEAK_PRICE / 2 * peaks_mw)
    assert study.bills.at["site 0", "peak_charge"] == pytest.approx(by_day.sum())
    assert study.vehicles.groupby("label")["step"].agg(list).tolist() == [[1, 2], [0, 1]]


def test_a_folder_without_bills_resumes_and_says_so(tmp_path):
    dlmp.run_rolling(depot(), tmp_path)
    for file in tmp_path.rglob("*.npz"):
        with np.load(file) as archive:
            kept = {n: archive[n] for n in archive if not n.startswith(("bills_", "vehicles_"))}
        np.savez(file, **kept)
    with pytest.raises(dlmp.InputError, match="kept no bills"):
        _ = dlmp.run_rolling(depot(), tmp_path).bills


def test_real_time_bills_the_actual_peak_once():
    net = with_van(depot())
    actual = copy.deepcopy(net)
    demand_mw = DEMAND_MW + np.array([0, 0.4, 0, 0.05, 0, 0])
    dlmp.set_profile(actual, "load", "p_mw", pd.DataFrame({0: demand_mw}))
    day = dlmp.run_realtime(dlmp.run_market(net), actual)
    assert day.bills.at["site 0", "total"] == pytest.approx(site_total(day), rel=1e-5)
    own = day.bills["total"] - day.bills["fees"] - day.bills["peak_charge"]
    assert np.allclose(own, day.settlement["payment"])
    assert_vans_follow(day)


def test_a_site_answers_a_tariff_with_its_peak_charge():
    comparison = dlmp.compare_tariffs(depot(), {"spot": PRICES}, storage_responds=True)
    assert comparison.surplus.at["site 0", "spot"] == pytest.approx(-least_bill(), rel=1e-5)


@pytest.mark.parametrize("price", [-1.0, np.nan, [1.0] * 6, "high"])
def test_a_peak_price_is_one_number(price):
    with pytest.raises(dlmp.InputError, match=r"site\.peak_price_per_mw"):
        depot(peak_price_per_mw=price)


def test_a_saved_net_keeps_its_peak_price_and_reports_its_bills(tmp_path):
    dlmp.run_market(net := depot())
    pp.to_json(net, tmp_path / "net.json")
    loaded = pp.from_json(tmp_path / "net.json")
    assert loaded.dlmp_format["version"].tolist() == [3]
    for source in (loaded, dlmp.run_rolling(net, tmp_path / "study")):
        dlmp.write_report(source, tmp_path / "report.html")
        assert "Bills" in (tmp_path / "report.html").read_text()
    assert dlmp.run_market(loaded).bills.at["site 0", "total"] == pytest.approx(least_bill())


def test_a_sample_pays_for_its_own_peak():
    net = depot()
    net.storage["in_service"] = False
    more_mw = np.array([[0, 0, 0, 0, 0.1, 0], [0.1, 0, 0, 0, 0, 0]])
    dlmp.set_samples(net, "load", "p_mw", [pd.DataFrame({0: DEMAND_MW + mw}) for mw in more_mw])
    result = dlmp.run_market(net)
    more_cost = dlmp.assess_risk(result).samples["cost"] + result.welfare
    expected = more_mw @ (PRICES + FEE) * HOURS + [0.1 * PEAK_PRICE, 0]
    assert np.allclose(more_cost, expected, rtol=1e-4)


def test_reserve_is_billed_for_the_kept_steps(tmp_path):
    net = depot()
    net.storage["reserve_cost_per_mw_h"] = 0.0
    dlmp.set_reserve(net, "up", price_per_mw_h=10.0)
    actual, result = copy.deepcopy(net), dlmp.run_market(net)
    actual.load.loc[1, "p_mw"] = 0.25
    study, day = dlmp.run_rolling(net, tmp_path), dlmp.run_realtime(result, actual)
    assert day.settlement.at["site 0", "cost"] == pytest.approx(
        day.bills.loc["site 0", ["fees", "peak_charge"]].sum()
    )
    for source in (result, study, day):
        income = 10.0 * HOURS * source.get_series("res_storage", "reserve_up_mw")[0].sum()
        assert income > 1
        assert source.bills.at["site 0", "reserve"] == pytest.approx(-income, rel=1e-4)
        assert source.bills.at["site 0", "total"] == pytest.approx(site_total(source) - income)
