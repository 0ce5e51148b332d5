"""Each feature that is no kind of its own, in every mode: it agrees, or is refused by name."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import PARTS, add_generator, quietly
from conformance import HOURS, MODES, STEPS, case, is_usual_for, of_result, run_in
from numpy.testing import assert_allclose
from pandapower.control import DiscreteTapControl

import pp_dlmp as dlmp
from pp_dlmp._cli import outputs
from pp_dlmp._cli.main import main


def substation():
    random, net = np.random.default_rng(5), pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 110.0))
    pp.create_buses(net, 2, 20.0, min_vm_pu=0.93, max_vm_pu=1.04)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", tap_pos=0)
    net.trafo["vector_group"] = "Dyn"
    pp.create_line(net, 1, 2, 12.0, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_load(net, 2, 1.0, 0.3)
    dlmp.set_horizon(net, STEPS, HOURS)
    dlmp.set_grid_tariff(net, 0, random.uniform(30, 130, STEPS))
    dlmp.set_profile(net, "load", "p_mw", pd.DataFrame({0: random.uniform(0.5, 4, STEPS)}))
    dlmp.create_battery(net, 2, 0.3, 2.0, soc_percent=50, degradation_per_mw2h=20)
    return net


def taps(net):
    dlmp.set_tap_control(net, "trafo", cost_per_move=0.05, max_moves_per_day=3)


def commitment(net):
    add_generator(net, 2, 1.5, 80.0, min_p_mw=0.8, committable=True, start_cost=30.0, min_up_h=8)


def outage(net):
    dlmp.set_profile(net, "line", "in_service", pd.DataFrame({0: np.arange(STEPS) % 5 != 2}))


def voltage_dependence(net):
    net.load[["const_z_p_percent", "const_i_q_percent"]] = 60.0


def customers(net):
    """A site with sessions that are partly left unmet, under a peak charge."""
    sessions = pd.DataFrame({"arrival_step": [1.5, 5.25, 8.1], "departure_step": [4.5, 7.5, 8.6]})
    sessions = sessions.assign(energy_mwh=[2.0, 1.5, 1.0], max_p_mw=0.3)
    options = {"unmet_cost_per_mwh": 300, "degradation_per_mw2h": 20}
    dlmp.create_ev_aggregator(net, 2, sessions, site="yard", **options)
    net.storage["site"] = "yard"
    pp.create_sgen(net, 2, 0.1, site="yard")
    dlmp.set_site(
        net, "yard", max_import_mw=0.25, import_fee_per_mwh=np.arange(STEPS), peak_price_per_mw=40.0
    )
    net.ext_grid["peak_price_per_mw"] = 100.0


def controller(net):
    DiscreteTapControl(net, 0, 1.01, 1.03)
    return {"run_control": True}


def rated_switch(net):
    add_generator(net, 2, 4.0, 150.0, min_p_mw=0.0)
    net.poly_cost["cp2_eur_per_mw2"] = 5.0
    pp.create_switch(net, 1, 0, "l", in_ka=0.1, max_loading_percent=90.0)


def inverter_curves(net):
    """A dispatched and a fixed plant, whose curves both act at the voltages of this feeder."""
    add_generator(net, 2, 3.0, 0.0, min_p_mw=0.0, sn_mva=3.0)
    pp.create_sgen(net, 2, 2.0, sn_mva=2.2)
    curves = {"volt_var": [(1.0, 0), (1.04, -0.4)], "volt_watt": [(1.0, 1), (1.03, 0.2)]}
    dlmp.set_inverter_curves(net, "sgen", **curves)


def feed_in_tariff(net):
    """Exports earn more than purchases cost in some steps."""
    add_generator(net, 2, 2.5, 60.0, min_p_mw=0.0)
    net.poly_cost["cp2_eur_per_mw2"] = 5.0
    dlmp.set_grid_tariff(net, 0, dlmp.get_series(net, "ext_grid", "buy_price")[0], sell_price=80)


def reserve(net):
    """The line cannot carry all that the plant could hold, nor all that the battery could take."""
    add_generator(net, 2, 12.0, 150.0, min_p_mw=0.0, reserve_cost_per_mw_h=1.0)
    net.poly_cost["cp2_eur_per_mw2"], net.storage["reserve_cost_per_mw_h"] = 5.0, 0.5
    dlmp.set_reserve(net, "up", price_per_mw_h=np.linspace(4, 9, STEPS))
    dlmp.set_reserve(net, "down", required_mw=0.1, hours=2.0)


def switching(net):
    """The shorter of two cables is open."""
    pp.create_line(net, 1, 2, 5.0, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_switches(net, [2, 2], [0, 1], "l", closed=[True, False])
    dlmp.set_switch_control(net, "switch", cost_per_move=0.05)


FEATURES = {
    feature.__name__: feature
    for feature in (
        taps, commitment, outage, voltage_dependence, customers, controller, rated_switch,
        inverter_curves, feed_in_tariff, reserve, switching,
    )
}  # fmt: skip
REFUSED = {
    ("taps", "method=admm"): "admm.* cannot work with set_tap_control",
    ("commitment", "method=admm"): "admm.* cannot work with .*committable",
    ("taps", "hook"): "model.grid.p cannot work with .*set_tap_control",
    ("commitment", "hook"): "model.grid.p cannot work with .*committable",
    ("switching", "hook"): "model.grid.p cannot work with .*switching plan",
    ("outage", "hook"): "model.grid.p cannot work with .*switching plan",
}
INEXACT = {"inverter_curves": "cannot hold an inverter", "reserve": "when reserve is called"}
# A chosen state is cleared as a plan, and "outage" takes one through the other modes.
FOR_SWITCHING = ("command_line", "envelopes", "method=admm", "risk", "tariffs")
# In three phases these would only repeat the central clearing.
BALANCED_ONLY = ("three_phases", "in_flows", "inexact", "engine=condensed", "hook")
IN_THREE_PHASES = [
    mode
    for mode in sorted(MODES)
    if mode == "hook_on_participants" or not mode.startswith((*BALANCED_ONLY, "central"))
]


def cases():
    """By default, each feature meets most modes when balanced, and every third in three phases."""
    for row, feature in enumerate(FEATURES):
        for mode in sorted(MODES):
            is_usual = is_usual_for(row, mode) or feature == "inverter_curves"
            is_usual = mode in FOR_SWITCHING if feature == "switching" else is_usual
            yield case(feature, mode, 1, is_usual=is_usual)
        for column, mode in enumerate(IN_THREE_PHASES):
            # The full engine has equations of its own for each feature in three phases.
            is_usual = (row + column) % 3 == 0 or mode == "engine=full"
            is_usual &= feature != "switching" or mode == "engine=full"
            yield case(feature, mode, 3, is_usual=is_usual)


@cache
def reference(feature, phases=1):
    options = FEATURES[feature](net := substation()) or {}
    if phases == 3:
        pp.create_sgen(net, 2, 0.2, phases="a")
        net.storage["phases"], options["phases"] = "b", 3
        dlmp.fill_zero_sequence(net)
    return net, of_result(dlmp.run_market(copy.deepcopy(net), **options)), options


@pytest.mark.parametrize(("feature", "mode", "phases"), list(cases()))
def test_a_feature_works_in_a_mode_or_is_refused_by_name(
    feature, mode, phases, tmp_path, monkeypatch
):
    monkeypatch.setattr(outputs, "write_report", lambda _, path, **__: path.touch())
    net, central, options = reference(feature, phases)
    if (feature, mode) in REFUSED:
        with pytest.raises(dlmp.InputError, match=REFUSED[feature, mode]):
            MODES[mode](copy.deepcopy(net), tmp_path, **options)
        return
    if feature in INEXACT and mode.startswith("inexact"):
        with pytest.raises((dlmp.SolverError, dlmp.MarketWarning), match=INEXACT[feature]):
            MODES[mode](copy.deepcopy(net), tmp_path, **options)
        return
    run = run_in(mode, net, central, tmp_path, **options)

    signs = {"ext_grid": 1, "sgen": 1, "load": -1, "storage": -1}
    fed = sum(sign * run.series(t, "p_mw").sum(axis=1) for t, sign in signs.items() if len(net[t]))
    lost = sum(run.series(table, "pl_mw").sum(axis=1) for table in ("line", "trafo"))
    assert_allclose(fed, lost, atol=1e-6)
    prices = run.series("bus", "lam_p")
    parts = [*PARTS, "peak"] if feature == "customers" else PARTS
    parts = [*parts, "unbalance"] if phases == 3 else parts
    assert_allclose(sum(run.series("bus", f"lam_p_{part}") for part in parts), prices, atol=0.01)
    if (feature, mode) == ("feed_in_tariff", "method=admm"):
        # Its directions are the best of a few starts, where the central method has a MILP.
        assert np.isnan(run.result.exactness.choice_gap)
        assert central.welfare * 1.02 < run.welfare <= central.welfare * (1 - 1e-5)
        return
    assert run.welfare == pytest.approx(central.welfare, rel=1e-5 if run.result else 0.02)
    if run.agreement in ("same", "near"):
        assert_allclose(prices, central.series("bus", "lam_p"), rtol=2e-3)
    if feature == "customers":
        assert run.series("site", "p_mw").max() == pytest.approx(0.25, abs=1e-5)
        assert run.series("storage", "unmet_mwh").sum() >= 0.4 - 1e-5
    if feature == "taps":
        assert np.abs(run.series("trafo", "tap_pos")).max() > 0
    if feature == "switching":
        assert (run.series("switch", "closed").sum(axis=0) == [0, STEPS]).all()
    if feature == "controller":
        assert_allclose(run.series("bus", "vm_pu")[:, 1], 1.02, atol=0.01)
    if feature == "inverter_curves":
        assert run.series("sgen", "curtailed_volt_watt_mw")[:, :2].max(axis=0).min() > 0.1
    if feature == "reserve":
        assert_allclose(run.series("storage", "reserve_down_mw").sum(axis=1), 0.1, atol=1e-4)
        assert_allclose(run.series("bus", "lam_reserve_up")[:, 2], 1.0, atol=0.02)
    if feature == "rated_switch":
        assert run.series("switch", "loading_percent").max() == pytest.approx(90, abs=0.01)


@pytest.mark.parametrize(
    "feature",
    [
        pytest.param(own, marks=[] if own in ("outage", "switching") else pytest.mark.thorough)
        for own in FEATURES
    ],
)
def test_a_plan_keeps_the_feature_and_its_upgraded_net_clears_alike(feature):
    net, central, options = reference(feature)
    battery = dlmp.create_battery(net := copy.deepcopy(net), 2, 0.1, 0.4)
    dlmp.set_investment(net, "storage", battery, 100.0, max_units=2)
    plan, year = dlmp.run_planning(net, **options), 8760 / (STEPS * HOURS)
    assert plan.investments["units"].tolist() == [2]
    nothing = plan.alternatives.at["nothing", "welfare_per_year"]
    assert nothing == pytest.approx(year * central.welfare, rel=1e-5)
    again = year * dlmp.run_market(plan.net, **options).welfare
    assert plan.welfare_per_year == pytest.approx(again - 200, rel=1e-5)


def test_the_command_line_writes_a_controllers_positions(tmp_path):
    net, central, _ = reference("controller")
    pp.to_json(net, file := str(tmp_path / "net.json"))
    assert main(["run", file, "--run-control", "--out", str(tmp_path / "out")]) == 0
    written = pd.read_csv(tmp_path / "out" / "tap_positions.csv")["trafo 0"]
    assert written.tolist() == central.series("trafo", "tap_pos")[:, 0].tolist()
    assert "Positions of taps" in (tmp_path / "out" / "report.html").read_text("utf-8")


@pytest.mark.parametrize("feature", [*FEATURES][:5])
def test_a_finished_study_resumes_and_a_saved_step_is_physical(feature, tmp_path):
    net = copy.deepcopy(reference(feature)[0])
    first = dlmp.run_scenarios([net], tmp_path)
    pd.testing.assert_frame_equal(dlmp.run_scenarios([net], tmp_path).summary, first.summary)
    dlmp.run_market(net)
    # Release 0.1 refuses a profile on in_service, and would misread the rest.
    assert net.res_dlmp_market.at[0, "version"] == (1 if feature == "outage" else 2)
    quietly(pp.to_excel, net, file := str(tmp_path / "net.xlsx"))
    flow = dlmp.dispatched_net(quietly(pp.from_excel, file), 7)
    quietly(pp.runpp, flow, numba=False)
    assert_allclose(flow.res_bus["vm_pu"], dlmp.get_series(net, "res_bus", "vm_pu").iloc[7], 1e-7)
