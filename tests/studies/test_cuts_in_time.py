"""Seeded markets of every kind, with a profile on every column, cut into windows and real time."""

import copy
from functools import cache
from itertools import pairwise

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import first, quietly, short_feeder
from numpy.testing import assert_allclose

import pp_dlmp as dlmp
from pp_dlmp._participants import dispatched_kinds, kinds

STEPS, HOURS = 8, 6.0
ONE_NUMBER = {
    "soc_percent", "end_soc_percent", "start_store_mwh", "end_store_mwh", "previous_p_mw",
    "committable", "initially_on", "initial_state_h", "peak_price_per_mw", "peak_so_far_mw",
    "max_cycles_per_day",
}  # fmt: skip
LOSSES = {"charge_efficiency": (0.85, 1), "discharge_efficiency": (0.85, 1)}
LOSSES |= {
    "self_discharge_per_h": (0, 0.005),
    "degradation_per_mw2h": (1, 20),
    "wear_per_mwh": (0, 3),
}
UNIT = {"min_p_mw": (0, 0.05), "max_p_mw": (0.3, 0.4), "emission_t_per_mwh": (0, 0.5)}
UNIT |= {"ramp_up_mw_per_h": (0.01, 0.03), "ramp_down_mw_per_h": (0.02, 0.04)}
UNIT |= {"carbon_price_per_t": (0, 30), "start_cost": (0, 20)}
UNIT |= {"min_up_h": (0, 18), "min_down_h": (0, 18)}
FLEET = {"min_p_mw": (-0.06, -0.03), "max_p_mw": (0.08, 0.1), **LOSSES}
# The range of each column's profile
RANGES = {
    "battery": {"min_p_mw": (-0.2, -0.05), "max_p_mw": (0.05, 0.2), **LOSSES}
    | {"min_e_mwh": (0, 0.2), "max_e_mwh": (0.9, 1.5)},
    "controllable_load": {"min_p_mw": (0, 0.05), "max_p_mw": (0.1, 0.2)},
    "elastic_load": {"p_mw": (0.05, 0.1), "q_mvar": (0, 0.02), "scaling": (0.8, 1.2)}
    | {"elasticity": (-0.5, -0.1), "reference_price": (60, 90), "lost_load_per_mwh": (200, 500)},
    "buyer": {"max_p_mw": (0.01, 0.05), "cos_phi": (0.9, 1)},
    "seller": {"max_p_mw": (0.01, 0.05)},
    "ev_aggregator": FLEET | {"at_least_departure": (0, 1), "unmet_cost_per_mwh": (60, 300)},
    "ev_pool": FLEET | {"at_least_departure": (0, 0), "unmet_cost_per_mwh": None},
    "ext_grid": {"min_p_mw": (-9, -8), "max_p_mw": (8, 9), "buy_price": (40, 140)}
    | {"sell_price": (10, 40), "emission_t_per_mwh": (0, 0.8), "vm_pu": (0.99, 1.02)},
    "fixed_storage": {"p_mw": (-0.1, 0.1), "q_mvar": (0, 0.02), "scaling": (0.8, 1.2)},
    "gen": UNIT,
    "heat_pump": {"min_p_mw": (0, 0.01), "max_p_mw": (0.15, 0.2), "heat_demand_mw": (0.1, 0.25)}
    | {"cop": (2, 4), "store_mwh": (0.5, 2), "store_loss_per_h": (0, 0.01), "cos_phi": (0.9, 1)},
    "load_aggregator": {"min_p_mw": (0, 0.02), "max_p_mw": (0.1, 0.2), "cos_phi": (0.9, 1)}
    | {"utility_per_mwh": (60, 150), "utility_slope_per_mw2h": (50, 300), "fixed_p_mw": (0, 0.1)},
    "sgen": UNIT | {"min_p_mw": (0.1, 0.25)},
    "sheddable_load": {"p_mw": (0.1, 0.2), "q_mvar": (0, 0.05), "scaling": (0.8, 1.2)}
    | {"lost_load_per_mwh": (100, 500)},
    "shiftable_load": {"min_p_mw": (0, 0.01), "max_p_mw": (0.1, 0.2), "cos_phi": (0.9, 1)}
    | {"energy_mwh_per_day": (0.8, 1.2)},
}
STAYS = pd.DataFrame(
    {"arrival_step": [1, 3, 6], "departure_step": [3, 5, 1], "arrival_e_mwh": [0.1, 0.2, 0.1]}
    | {"departure_e_mwh": [0.3, 0.4, 0.35], "min_e_mwh": 0.05, "max_e_mwh": 0.6, "max_p_mw": 0.05}
)  # the last wraps round, and each is alone at its charger


def everything(seed, model="vehicles"):
    random = np.random.default_rng(seed)
    net, coin = (
        short_feeder([50.0] * STEPS, HOURS, peak_price_per_mw=300),
        random.integers(2, size=5),
    )
    dlmp.set_carbon_tiers(net, [8], [10, 40], 0.3)
    dlmp.create_battery(net, 2, 0.1, 1.0, soc_percent=[None, 50][coin[0]])
    dlmp.create_ev_aggregator(net, 1, STAYS, model=model, max_s_mva=0.2)
    dlmp.create_heat_pump(net, 2, 0.1, 0.1, 3.0, start_store_mwh=[None, 0.3][coin[1]])
    dlmp.create_load_aggregator(net, 1, 0.1, 90, 100)
    dlmp.create_shiftable_load(net, 2, 0.2, 1.0)
    offer = {"controllable": True, "min_q_mvar": -0.02, "max_q_mvar": 0.02}
    pp.create_poly_cost(net, pp.create_load(net, 1, 0, **offer), "load", -90)
    pp.create_load(net, 2, 0.1, lost_load_per_mwh=200)
    state = {"initially_on": bool(coin[2]), "initial_state_h": 6.0}
    pp.create_poly_cost(
        net, pp.create_sgen(net, 2, 0, committable=True, **offer, **state), "sgen", 80
    )
    plant = pp.create_gen(net, 1, 0, **offer, **[{}, {"previous_p_mw": 0.1}][coin[3]])
    pp.create_poly_cost(net, plant, "gen", 70, cp2_eur_per_mw2=20)
    fixed = pp.create_storage(net, 1, 0, 1.0, sn_mva=0.2)
    dlmp.set_inverter_curves(net, "storage", fixed, volt_watt=[(1.1, 0.4)])
    dlmp.set_elasticity(net, pp.create_load(net, 1, 0.1), -0.3, 80)
    bids = pd.DataFrame({"p_mw": 0.02, "price_per_mwh": [60.0, 110.0], "step": [None, 5]})
    for side in "buy", "sell":
        dlmp.create_bidder(net, 2, bids, side)
    for table, names in dispatched_kinds(net).items():
        for element, name in names[names != ""].items():
            for column, ends in RANGES[name].items():
                if ends and not (
                    name == "gen" and column.endswith(("start_cost", "up_h", "down_h"))
                ):
                    values = random.uniform(*ends, STEPS)
                    values = values.round() if column == "at_least_departure" else values
                    dlmp.set_profile(net, table, column, {element: values})
    for table in "storage", "gen", "sgen":
        dlmp.set_profile(net, table, "in_service", {0: np.arange(STEPS) != random.integers(1, 10)})
    return net


def test_every_kind_and_column_is_drawn():
    declared = {kind.name: {column.name for column in kind.columns} for kind in kinds()}
    assert {name: names - ONE_NUMBER for name, names in declared.items()} == {
        name: set(ranges) for name, ranges in RANGES.items()
    }


def assert_equations_hold(net, run, meets_targets=True):
    """Each participant's equations, written out over the joined series."""

    inputs = cache(lambda table, column: dlmp.get_series(net, table, column))

    def given(table, element):
        return lambda column: inputs(table, column)[element].to_numpy()

    def found(table, element, column="p_mw"):
        return run.get_series(f"res_{table}", column)[element].to_numpy()

    def stored(cell, p_mw):
        rate = np.where(p_mw > 0, cell("charge_efficiency"), 1 / cell("discharge_efficiency"))
        return HOURS * rate * p_mw

    def assert_balance(e, kept, gained, start):
        start = e[-1] if np.isnan(start) and meets_targets else start
        miss = e - kept * np.append(start, e[:-1]) - gained
        assert_allclose(miss[int(np.isnan(start)) :], 0, atol=1e-5)
        assert not meets_targets or e[-1] == pytest.approx(start, abs=1e-5)

    cell, e = given("storage", 0), found("storage", 0, "e_mwh")
    kept = (1 - cell("self_discharge_per_h")) ** (HOURS * cell("in_service"))
    start = cell("soc_percent")[0] / 100 * cell("max_e_mwh")[0]
    assert_balance(e, kept, stored(cell, found("storage", 0)), start)
    is_within = (cell("min_e_mwh") - 1e-5 <= e) & (e <= cell("max_e_mwh") + 1e-5)
    assert is_within[cell("in_service") > 0].all()

    cell, p = given("load", 1), found("load", 1)
    p = p + (found("load", 1, "shed_p_mw") if not meets_targets else 0)
    made = HOURS * (cell("cop") * p - cell("heat_demand_mw"))
    kept = (1 - cell("store_loss_per_h")) ** HOURS
    assert_balance(found("load", 1, "e_mwh"), kept, made, cell("start_store_mwh")[0])

    cell, e, p = given("storage", 1), found("storage", 1, "e_mwh"), found("storage", 1)
    before = np.roll(e, 1)
    if net.storage.at[1, "dlmp_kind"] == "ev_aggregator":
        before[STAYS["arrival_step"]] = STAYS["arrival_e_mwh"]
    else:
        pool = dlmp.fleet_envelope(STAYS, STEPS)
        before += pool["arrival_e_mwh"].to_numpy() - np.roll(pool["departure_e_mwh"], 1)
    miss = e - (1 - cell("self_discharge_per_h")) ** HOURS * before - stored(cell, p)
    assert_allclose(np.delete(miss, [5] if meets_targets else [0, 5]), 0, atol=1e-5)
    assert p[5] == pytest.approx(0, abs=1e-6)

    if meets_targets:
        need = given("load", 3)("energy_mwh_per_day").reshape(2, -1).mean(axis=1)
        assert_allclose(HOURS * found("load", 3).reshape(2, -1).sum(axis=1), need, atol=1e-5)

    for table in "gen", "sgen":
        cell, p = given(table, 0), found(table, 0)
        on = found(table, 0, "on") > 0 if table == "sgen" else cell("in_service") > 0
        least, is_derated = np.minimum(cell("min_p_mw"), cell("max_p_mw")), cell("max_p_mw") < 0.3
        up = np.maximum(HOURS * cell("ramp_up_mw_per_h"), least * ~np.roll(on, 1))
        down = np.maximum(HOURS * cell("ramp_down_mw_per_h"), np.roll(least, 1) * ~on)
        is_forced = (cell("in_service") == 0) | is_derated
        assert (np.diff(p) <= up[1:] + 1e-5).all()
        assert (-np.diff(p) <= np.where(is_forced, np.inf, down)[1:] + 1e-5).all()
    changes = np.flatnonzero(np.diff(on, prepend=net.sgen.at[0, "initially_on"]))
    for start, then in pairwise(changes):
        owed_h = cell("min_up_h" if on[start] else "min_down_h")[start]
        assert (then - start) * HOURS >= owed_h or is_forced[then]


@pytest.mark.parametrize("seed", first(1, range(4)))
def test_rolling_with_the_whole_future_in_view_is_the_single_clearing(seed, tmp_path):
    net, options = everything(seed), {"engine": ["full", "condensed"][seed % 2]}
    whole = dlmp.run_market(net, **options)
    hours = {"window_hours": HOURS * (2 + seed % 4), "look_ahead_hours": HOURS * STEPS}
    study = dlmp.run_rolling(net, tmp_path, **hours, carbon_period="study", **options)
    assert study.summary["welfare"].sum() == pytest.approx(whole.welfare, rel=1e-6)
    assert_equations_hold(net, study)


@pytest.mark.parametrize("seed", first(2, range(4, 7)))
def test_short_sighted_windows_keep_every_equation(seed, tmp_path):
    net = everything(seed)
    hours = {"window_hours": HOURS * (2 + seed % 2), "look_ahead_hours": HOURS * (seed % 3)}
    study = dlmp.run_rolling(net, tmp_path, **hours)
    assert set(study.summary["status"]) == {"cleared"}
    assert_equations_hold(net, study, meets_targets=False)


def surprised(net, steps, changes):
    actual = copy.deepcopy(net)
    for (table, column, element), factor in changes.items():
        values = dlmp.get_series(net, table, column)[element].to_numpy().copy()
        values[steps] *= factor
        dlmp.set_profile(actual, table, column, {element: values})
    return actual


@pytest.mark.parametrize(
    ("seed", "model"), first(1, [(8, "pooled"), (7, "vehicles"), (9, "vehicles")])
)
def test_real_time_changes_nothing_without_a_surprise_and_little_after_a_trace(seed, model):
    result = dlmp.run_market(net := everything(seed, model))
    assert dlmp.run_realtime(result, net).welfare == pytest.approx(result.welfare, rel=1e-9)
    steps = [seed % 3, 3 + seed % 2, 5 + seed % 3]
    day = dlmp.run_realtime(result, surprised(net, steps, {("load", "p_mw", 0): 1 - 1e-7}))
    assert list(np.flatnonzero(day.steps["status"] == "cleared again")) == steps
    assert day.welfare == pytest.approx(result.welfare, rel=1e-6)
    assert_equations_hold(net, day)


@pytest.mark.parametrize("seed", first(1, range(10, 14)))
def test_real_time_keeps_every_equation_after_any_surprise(seed):
    random, net = np.random.default_rng(seed), everything(seed)
    factors = {
        ("load", "p_mw", 0): random.uniform(0.5, 2),
        ("ext_grid", "buy_price", 0): random.uniform(1, 3),
        ("load", "heat_demand_mw", 1): random.choice([0.5, 4]),
        ("load", "max_p_mw", 3): random.choice([0.2, 1]),
        ("storage", "in_service", 0): random.choice([0, 1]),
        ("storage", "max_p_mw", 1): random.choice([0, 1]),
        ("sgen", "max_p_mw", 0): random.choice([0.1, 0.7]),
        ("gen", "max_p_mw", 0): random.choice([0, 0.5]),
    }
    actual = surprised(net, random.choice(STEPS, 3, replace=False), factors)
    day = quietly(dlmp.run_realtime, dlmp.run_market(net), actual)
    assert set(day.steps["status"]) <= {"as planned", "cleared again"}, list(day.steps["message"])
    assert_equations_hold(actual, day, not day.steps["targets_eased"].any())
