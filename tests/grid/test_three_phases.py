"""Three phases, against independent AC-OPFs, the balanced market and runpp_3ph's slopes."""

import copy
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
import reference_days
import street_days
from checks import (
    NO_REACTIVE,
    PARTS,
    add_generator,
    first,
    prices,
    quietly,
    series,
    short_feeder,
    warnings_of,
)
from conformance import market_with
from random_nets import random_net

import pp_dlmp as dlmp
from pp_dlmp._cli.main import main
from pp_dlmp._grid import models
from pp_dlmp._participants import kinds

SIDES = ("from", "to")


def by_phase(net, column="lam_p_{}"):
    """Steps x buses x phases"""
    return np.stack([series(net, "res_bus_3ph", column.format(phase)) for phase in "abc"], -1)


def assert_parts_sum(net):
    parts = sum(by_phase(net, f"lam_p_{{}}_{part}") for part in (*PARTS, "unbalance"))
    np.testing.assert_allclose(parts, by_phase(net), atol=1e-5)


def run_3ph(net):
    net.sn_mva = 0.02
    quietly(pp.runpp_3ph, net, numba=False, max_iteration=100)
    return net


@pytest.fixture(scope="module", params=street_days.CASES, ids=lambda build: build.__name__)
def day(request):
    net = request.param()
    return request.param.__name__, net, dlmp.run_market(net, phases=3)


def test_prices_and_welfare_match_the_reference(day):
    name, net, result = day
    expected = pd.read_csv(reference_days.HERE / "expected" / f"{name}.csv")
    ours = by_phase(net)[:, 2:].transpose(0, 2, 1).reshape(24, -1)
    np.testing.assert_allclose(ours, expected, atol=1e-3)
    assert result.welfare == pytest.approx(reference_days.expected_welfare(name), rel=1e-6)
    assert result.exactness.route == "exact" and result.ac_check.passed
    assert_parts_sum(net)


def test_limits_parts_and_accounts_name_the_phases(day):
    name, net, result = day
    limits, table = result.binding_limits, result.settlement
    kind, phase = ("voltage", "a") if name == "street" else ("branch", "b")
    assert set(limits.loc[limits["kind"] == kind, "phase"]) == {phase}
    has_part = np.abs(by_phase(net, "lam_p_{}_unbalance")).max(axis=(1, 2)) > 1e-3
    steps = limits.loc[limits["kind"] == "unbalance", "step"]
    assert set(np.flatnonzero(has_part)) == set(steps)
    assert has_part.any() == (name == "street_limits")
    assert table.index.is_unique and table["surplus"].sum() == pytest.approx(result.welfare)
    rents = table.filter(regex="_rent|_surplus").loc["operator"].sum()
    assert rents == pytest.approx(table.at["operator", "surplus"], abs=1e-6)
    paid = sum(
        series(net, "res_asymmetric_load_3ph", f"{power}_{phase}_{unit}")[:, 1]
        @ series(net, "res_bus_3ph", f"lam_{power}_{phase}")[:, 3]
        for phase in "abc"
        for power, unit in (("p", "mw"), ("q", "mvar"))
    )
    assert table.at["asymmetric_load 1", "payment"] == pytest.approx(paid)
    step = int(limits.loc[limits["kind"] == kind, "step"].iloc[0])
    assert f" on phase {phase}" in result.explain(10, step, phase)
    assert result.explain(7, step).count("Bus 7, phase") == 3


def test_a_saved_step_runs_in_runpp_3ph(day):
    net = quietly(pp.from_json_string, pp.to_json(day[1]))
    dlmp.select_step(net, 12)
    flow = run_3ph(dlmp.dispatched_net(net, 12))
    for name in ("res_bus_3ph", "res_line_3ph", "res_trafo_3ph"):
        ours = net[name][flow[name].columns]
        np.testing.assert_allclose(ours, flow[name], atol=2e-5, err_msg=name)


def test_the_plots_show_the_phases(day):
    result = day[2]
    legend = dlmp.plot.voltage_profile(result, 12).get_legend_handles_labels()[1]
    assert legend[:3] == ["phase a", "phase b", "phase c"]
    assert "bus 7, c" in dlmp.plot.prices(result, 7).get_legend_handles_labels()[1]
    assert dlmp.plot.price_map(result, "b").get_title("left").endswith("phase b")


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 7, 9])
def test_a_symmetric_net_gives_the_balanced_prices(seed):
    net = random_net(seed, loops=seed % 2)
    for table in ("xward", "asymmetric_load"):
        net[table]["in_service"] = False
    if len(net.trafo3w):
        net.trafo3w["in_service"] = False
        for row in net.trafo3w.itertuples():
            for bus, kv in ((row.mv_bus, 20), (row.lv_bus, 10)):
                pp.create_transformer(net, row.hv_bus, bus, f"25 MVA 110/{kv} kV")
    net.trafo["vector_group"] = "Dyn5"
    dlmp.fill_zero_sequence(net)
    balanced = copy.deepcopy(net)
    welfare = dlmp.run_market(balanced).welfare
    assert dlmp.run_market(net, phases=3).welfare == pytest.approx(welfare, rel=1e-6)
    for phase in range(3):
        np.testing.assert_allclose(by_phase(net)[..., phase], prices(balanced), atol=2e-3)
    for table in ("res_bus", "res_ward", "res_shunt", "res_motor", "res_ext_grid"):
        columns = balanced[table].columns.intersection(["vm_pu", "p_mw", "q_mvar"])
        np.testing.assert_allclose(
            net[table][columns], balanced[table][columns], atol=1e-4, err_msg=table
        )


def random_feeder(seed):
    random, net = np.random.default_rng(seed), pp.create_empty_network(sn_mva=100)
    pp.create_buses(net, 14, [20.0] + 13 * [0.4])
    pp.create_ext_grid(net, 0, vm_pu=1.02, va_degree=random.choice([0, 30]), x0x_max=3.0)
    pp.create_transformer(net, 0, 1, "0.25 MVA 20/0.4 kV", tap_pos=random.integers(-1, 2))
    net.trafo[["vector_group", "shift_degree"]] = (
        ("YNyn", 0.0) if seed % 3 == 1 else ("Dyn5", 150.0)
    )
    ends = [(random.integers(max(1, bus - 3), bus), bus) for bus in range(2, 13)] + [(3, 12)] * (
        seed % 2
    )
    for one, other in ends:
        pp.create_line(net, one, other, random.uniform(0.01, 0.08), "NAYY 4x50 SE")
    net.line["c_nf_per_km"] *= seed % 4 == 0
    pp.create_switch(net, 12, 13, "b", z_ohm=0.01 * (seed % 2))
    kinds = ["wye", "delta", None]
    for bus in random.choice(np.arange(14), 4, replace=False):
        own = random.uniform(0, 0.004, 6)
        pp.create_asymmetric_load(net, bus, *own, type=random.choice(kinds), scaling=0.9)
    letters = ["a", "b", "c", "ab", "c, a", "abc"]
    pp.create_load(net, 13, 0.005, 0.001, type=random.choice(kinds), phases=random.choice(letters))
    pp.create_sgen(net, 9, 0.003, phases=random.choice(letters))
    pp.create_storage(net, 8, 0.002, 0.01, phases=random.choice(letters))
    pp.create_motor(net, 7, 0.002, 0.85)
    pp.create_asymmetric_sgen(net, 5, p_b_mw=0.003)
    dlmp.create_load_aggregator(
        net, 11, 0.01, 120, 1e4, cos_phi=0.95, phases=random.choice(letters)
    )
    dlmp.set_grid_tariff(net, 0, random.choice([60.0, -30.0]))
    dlmp.fill_zero_sequence(net)
    return net


def bought(flow):
    """runpp_3ph's own figure for the ext_grid omits the loads at its bus."""
    run_3ph(flow)
    loads, sgens = (flow[f"res_asymmetric_{own}_3ph"].filter(like="p_") for own in ("load", "sgen"))
    into_trafo = flow.res_trafo_3ph.filter(regex="p_._hv").to_numpy().sum()
    at_source = loads[flow.asymmetric_load["bus"] == 0].to_numpy().sum()
    return into_trafo + at_source - sgens[flow.asymmetric_sgen["bus"] == 0].to_numpy().sum()


@pytest.mark.parametrize("seed", first(3, range(8)))
def test_a_random_feeders_prices_are_the_slopes_of_runpp_3ph(seed):
    net, random = random_feeder(seed), np.random.default_rng(seed)
    result = dlmp.run_market(net, phases=3)
    flow, price = dlmp.dispatched_net(net, 0), net.ext_grid.at[0, "buy_price"]
    assert net.res_ext_grid.at[0, "p_mw"] == pytest.approx(bought(flow), abs=1e-7)
    np.testing.assert_allclose(
        net.res_bus_3ph.filter(like="vm_"), flow.res_bus_3ph.filter(like="vm_"), atol=1e-6
    )
    for power, unit in (("p", "mw"), ("q", "mvar")):
        bus, phase, costs = random.integers(1, 14), random.choice(list("abc")), []
        for delta in (3e-4, -3e-4):
            probed = copy.deepcopy(flow)
            pp.create_asymmetric_load(probed, bus, **{f"{power}_{phase}_{unit}": delta})
            costs.append(price * bought(probed))
        slope = (costs[0] - costs[1]) / 6e-4
        assert net.res_bus_3ph.at[bus, f"lam_{power}_{phase}"] == pytest.approx(slope, abs=5e-3)
    assert result.settlement["surplus"].sum() == pytest.approx(result.welfare)
    assert_parts_sum(net)


@pytest.mark.parametrize(
    "kind", [own for own in kinds() if own.table != "ext_grid"], ids=lambda own: own.name
)
@pytest.mark.parametrize("phases", first(1, ["ac", "b"]))
def test_every_kind_sits_on_its_phases(kind, phases):
    net = market_with(kind)
    net.line["max_loading_percent"] = 100.0
    rows = net[kind.table]
    rows["phases"] = np.where(is_own := rows["name"] == kind.name, phases, None)
    dlmp.fill_zero_sequence(net)
    result = dlmp.run_market(net, phases=3)
    step = np.abs(power := series(net, f"res_{kind.table}", "p_mw")[:, is_own.argmax()]).argmax()
    flow = run_3ph(dlmp.dispatched_net(net, int(step)))
    on_line = flow.res_line_3ph.loc[1, ["p_a_to_mw", "p_b_to_mw", "p_c_to_mw"]].to_numpy()
    assert np.ptp(on_line) == pytest.approx(abs(power[step]) / len(phases), abs=1e-6)
    assert np.ptp(on_line) > 0.01 and on_line[0] == pytest.approx(on_line[2], abs=1e-6)
    assert result.settlement["surplus"].sum() == pytest.approx(result.welfare)


def bare_chain():
    """Five segments with no load between them, and a dead end behind the last."""
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_buses(net, 7, 0.4, min_vm_pu=0.9, max_vm_pu=1.05)[0])
    pp.create_lines(net, range(6), range(1, 7), 0.06, "NAYY 4x50 SE", max_loading_percent=100.0)
    net.line["c_nf_per_km"] = 0.0
    add_generator(net, 5, 0.05, 10.0, phases="b")
    dlmp.set_grid_tariff(net, 0, 60.0)
    dlmp.fill_zero_sequence(net)
    return net


def test_a_limit_within_a_chain_parts_the_prices_there():
    net = bare_chain()
    dlmp.run_market(net, phases=3)
    assert net.res_bus_3ph["vm_b_pu"].max() == pytest.approx(1.05)
    assert net.res_bus_3ph["lam_p_b"][5:].tolist() == pytest.approx([10, 10])
    net.line.loc[2, "max_loading_percent"] = 10.0
    limits = dlmp.run_market(net, phases=3).binding_limits
    assert limits[["table", "element", "phase"]].to_numpy().tolist() == [["line", 2, "b"]]
    assert (net.res_bus_3ph["lam_p_b"] > 50).tolist() == [True] * 3 + [False] * 4
    net.bus.loc[1, "max_vm_pu"] = 1.003
    assert dlmp.run_market(net, phases=3).binding_limits["element"].tolist() == [1]


def test_the_diagnosis_names_every_limit_that_must_give():
    net = bare_chain()
    net.sgen["min_p_mw"], net.bus["max_unbalance_percent"] = 0.02, 1.0
    with pytest.raises(dlmp.InfeasibleError, match="needs max_unbalance_percent higher") as caught:
        dlmp.run_market(net, phases=3)
    assert {4, 5, 6} <= set(caught.value.findings.query("column == 'max_vm_pu'")["element"])
    for row in caught.value.findings.itertuples():
        net[row.table].at[row.element, row.column] += 1.001 * row.change
    assert dlmp.run_market(net, phases=3).ac_check.passed


def test_taps_and_units_are_chosen_for_the_worst_phase():
    net = random_feeder(0)
    dlmp.set_grid_tariff(net, 0, 60.0)
    dlmp.set_limits(net, 0.9, 1.04)
    add_generator(net, 10, 0.03, 10.0, phases="a")
    add_generator(net, 9, 0.02, 90.0, min_p_mw=0.01, committable=True)
    welfares = []
    for position in (0, 1, 2):
        own = copy.deepcopy(net)
        own.trafo["tap_pos"], own.sgen["committable"] = position, False
        own.sgen.loc[2, "in_service"] = False
        welfares.append(dlmp.run_market(own, phases=3).welfare)
    dlmp.set_tap_control(net, "trafo")
    assert dlmp.run_market(net, phases=3).welfare == pytest.approx(max(welfares), rel=1e-3)
    assert net.res_sgen.at[2, "on"] == 0


def test_the_check_notices_a_model_that_is_slightly_wrong(monkeypatch):
    """runpp_3ph starts at the market's voltages, and must not just hand them back."""
    read = models.read_admittances

    def misread(net, sequence):
        own = read(net, sequence)
        return replace(own, impedance=own.impedance * (1.02 if sequence == 0 else 1))

    monkeypatch.setattr(models, "read_admittances", misread)
    with pytest.raises(dlmp.SolverError, match="runpp contradicts"):
        dlmp.run_market(bare_chain(), phases=3)


def test_missing_data_is_one_error_and_can_be_filled_in():
    net = pn.case33bw()
    with pytest.raises(dlmp.InputError, match="fill_zero_sequence") as caught:
        dlmp.run_market(net, phases=3)
    assert {"s_sc_max_mva", "r0_ohm_per_km"} <= set(caught.value.findings["column"])
    net.line.loc[0, "r0_ohm_per_km"] = 0.5
    filled = dlmp.fill_zero_sequence(net)
    assert net.line.at[0, "r0_ohm_per_km"] == 0.5 and len(filled) == 4 + 3 * 37 - 1
    dlmp.run_market(net, phases=3)
    assert net.res_bus_3ph.at[17, "lam_p_b"] == pytest.approx(22.94, abs=0.005)


@pytest.mark.parametrize(
    ("edit", "options", "message"),
    [
        (None, {"solver": "ipopt"}, "solver cannot work with phases=3, since"),
        (None, {"hook": lambda model: model.grid.v2}, "model.grid.v2 cannot work with phases=3"),
        (("trafo", "vector_group", "YNd"), {}, "trafo.vector_group, index 0: .* unearthed"),
        (("trafo", "vkr0_percent", 50.0), {}, "trafo.vkr0_percent, index 0: is above vk0"),
        (("line", "r0_ohm_per_km", -1.0), {}, "line.r0_ohm_per_km, index 0, .* is below 0"),
        (("sgen", "phases", "L1"), {}, "sgen.phases, index 0: names no phases"),
        (("ext_grid", "s_sc_max_mva", np.nan), {}, "ext_grid.s_sc_max_mva, index 0: is needed"),
    ],
)
def test_what_cannot_work_is_refused_by_name(edit, options, message):
    net = random_feeder(0)
    if edit:
        net[edit[0]][edit[1]] = edit[2]
    with pytest.raises(dlmp.InputError, match=message):
        dlmp.run_market(net, phases=3, **options)


def test_phases_and_shedding_that_have_no_effect_are_named():
    net = random_feeder(0)
    net.line.loc[2, "phases"] = "a"
    told = warnings_of(dlmp.run_market, net, phases=3, lost_load_per_mwh=1000)
    assert "line.phases, index 2: has no effect" in told
    assert "asymmetric_load, index 0, 1, 2, 3: cannot be shed" in told


def test_each_step_of_a_switching_plan_is_as_that_state_alone():
    net = random_feeder(1)
    dlmp.set_horizon(net, 3)
    plans = {"line": {11: [1, 0, 0], 10: [1, 1, 0]}, "load": {0: [1, 0, 1]}}
    plans["asymmetric_load"] = {0: [1, 0, 1]}
    planned = copy.deepcopy(net)
    for table, plan in plans.items():
        dlmp.set_profile(planned, table, "in_service", pd.DataFrame(plan))
    dlmp.run_market(planned, phases=3)
    assert np.isnan(by_phase(planned)[2, 12:]).all()
    for step in range(3):
        for table, plan in plans.items():
            net[table].loc[[*plan], "in_service"] = pd.DataFrame(plan).loc[step] == 1
        quietly(dlmp.run_market, net, phases=3)
        for column in ("lam_p_{}", "lam_p_{}_loss", "vm_{}_pu"):
            ours, alone = (by_phase(one, column)[step] for one in (planned, net))
            np.testing.assert_allclose(ours, alone, atol=1e-5)


@pytest.mark.parametrize("engine", ["condensed", "full"])
def test_each_leg_of_a_load_follows_its_own_voltage(engine):
    def cleared(more_mw):
        net = random_feeder(0)
        dlmp.set_grid_tariff(net, 0, 60.0)
        net.load.loc[1, "in_service"] = False
        shares = {"const_z_p_percent": 50, "const_i_p_percent": 30, "const_z_q_percent": 100}
        pp.create_loads(net, [12, 10], 0.02, 0.004, type=["wye", "delta"], **shares)
        net.load.loc[3, "phases"] = "a"
        pp.create_asymmetric_load(net, 12, p_b_mw=more_mw)
        return net, dlmp.run_market(net, phases=3, engine=engine).welfare

    net, _ = cleared(0.0)
    buses, loads = net.res_bus_3ph, net.res_load_3ph
    a, b, c = (
        buses[f"vm_{k}_pu"] * np.exp(1j * np.radians(buses[f"va_{k}_degree"])) for k in "abc"
    )
    vm = np.abs([a[12], b[12], c[12], (a - b)[10] / np.sqrt(3)])
    drawn = [*loads.loc[2, ["p_a_mw", "p_b_mw", "p_c_mw"]], loads.at[3, "p_a_mw"]]
    expected = 0.02 / np.array([3, 3, 3, 1]) * (0.2 + 0.3 * vm + 0.5 * vm**2)
    assert np.ptp(vm) > 0.01 and drawn == pytest.approx(expected, rel=1e-6)
    slope = (cleared(-2e-4)[1] - cleared(2e-4)[1]) / 4e-4
    assert buses.at[12, "lam_p_b"] == pytest.approx(slope, abs=5e-3)


@pytest.mark.parametrize("engine", ["condensed", "full"])
def test_an_mva_limit_holds_on_each_phase(engine):
    net = bare_chain()
    net.line.loc[2, "max_loading_percent"] = 10.0
    dlmp.run_market(net, phases=3, branch_limits="mva", engine=engine)
    ends = [np.hypot(*net.res_line_3ph.loc[2, [f"p_b_{e}_mw", f"q_b_{e}_mvar"]]) for e in SIDES]
    assert max(ends) == pytest.approx(0.1 * 0.142 * 0.4 / np.sqrt(3), rel=1e-5)


@pytest.mark.parametrize("seed", first(2, range(8)))
def test_both_engines_and_admm_agree_with_gens_deltas_and_a_free_source(seed):
    net = random_feeder(seed)
    dlmp.set_grid_tariff(net, 0, 60.0)
    dlmp.set_limits(net, 0.9, 1.05)
    net.bus["max_unbalance_percent"], net.ext_grid["controllable"] = 1.5, seed % 2 == 1
    add_generator(net, 10, 0.05, 10.0, phases="a", type="delta")
    if seed % 2 == 0:
        vm_pu = quietly(dlmp.run_market, net, phases=3).get_series("res_bus", "vm_pu").at[0, 6]
        pp.create_gen(net, 6, 0.002, vm_pu, controllable=False, phases="bc")
    found = []
    for options in ({"engine": "condensed"}, {"engine": "full"}, {"method": "admm"}):
        result = dlmp.run_market(net, phases=3, **options)
        assert result.engine == options.get("engine", "full")
        assert {"voltage", "unbalance"} & set(result.binding_limits["kind"])
        assert_parts_sum(net)
        found.append(by_phase(net))
    np.testing.assert_allclose(found[1], found[0], atol=1e-3)
    np.testing.assert_allclose(found[2], found[0], atol=0.05)


def test_a_balanced_clearing_of_unequal_phases_warns_and_drops_the_old_tables():
    net = short_feeder([50.0])
    pp.create_asymmetric_load(net, 1, 0.1, 0.1, 0.1)
    pp.create_asymmetric_load(net, 1, 0.1)
    pp.create_sgen(net, 1, 0.1, phases="c", **NO_REACTIVE)
    dlmp.fill_zero_sequence(net)
    dlmp.run_market(net, phases=3)
    with pytest.warns(dlmp.MarketWarning, match="approximation. Pass phases=3") as caught:
        dlmp.run_market(net)
    assert [str(own.message).split(":")[0] for own in caught] == [
        "sgen, index 0",
        "asymmetric_load, index 1",
    ]
    assert net.res_bus_3ph.empty


def test_studies_tariffs_and_the_command_line_have_the_phases(tmp_path):
    net = random_feeder(2)
    dlmp.set_horizon(net, 4, 12.0)
    dlmp.set_grid_tariff(net, 0, [30, 90, 50, 70])
    expected = dlmp.run_market(copy.deepcopy(net), phases=3)
    price = expected.get_series("res_bus_3ph", "lam_p_b").to_numpy()
    for _ in range(2):  # the second time they resume
        for study in (
            dlmp.run_rolling(net, tmp_path / "windows", phases=3),
            dlmp.run_scenarios(dlmp.split_days(net), tmp_path / "days", phases=3),
        ):
            np.testing.assert_allclose(study.get_series("res_bus_3ph", "lam_p_b"), price, 1e-5)
    welfare = dlmp.compare_tariffs(net, phases=3).table["welfare"]
    assert welfare["DLMP"] == pytest.approx(expected.welfare) and welfare.idxmax() == "DLMP"

    net.line = net.line.drop(columns="r0_ohm_per_km")
    pp.to_json(net, file := str(tmp_path / "net.json"))
    assert main(["check", file, "--phases", "3"]) == 2
    out = tmp_path / "out"
    assert main(["run", file, "--phases", "3", "--fill-zero-sequence", "--out", str(out)]) == 0
    np.testing.assert_allclose(pd.read_csv(out / "prices_b.csv", index_col=0), price, 1e-5)
    assert "phase c" in (out / "report.html").read_text("utf-8")
