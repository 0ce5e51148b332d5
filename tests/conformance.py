"""A seeded market for each registered kind of participant, and the modes that it goes through."""

import copy
import inspect
import typing
import warnings
import zlib
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandapower as pp
import pandas as pd
import pyomo.environ as pyo
import pytest
from checks import add_generator, fleet_of, power_flow, quietly, short_feeder
from pandapower import toolbox

import pp_dlmp as dlmp
from pp_dlmp._cli.main import main
from pp_dlmp._participants.bidder import Bidders
from pp_dlmp._participants.fleet_base import Fleets

STEPS, HOURS = 12, 4.0
FLEET = fleet_of(
    (1, 4, 0.1, 0.5), (4, 9, 0.2, 0.6), (10, 2, 0.3, 0.5), max_e_mwh=0.8, max_p_mw=0.06
)
# A kind's columns get a value by their name, or else by their unit.
BY_NAME = {"min_p_mw": 0.0, "min_e_mwh": 0.1, "soc_percent": 60.0, "end_soc_percent": 30.0}
BY_NAME |= {"cos_phi": 0.95, "charge_efficiency": 0.9, "discharge_efficiency": 0.9}
BY_NAME |= {"lost_load_per_mwh": 95.0, "unmet_cost_per_mwh": None, "wear_per_mwh": 2.0}
BY_NAME |= {"cop": 3.0, "start_store_mwh": 1.0, "end_store_mwh": 0.5}
BY_NAME |= {"elasticity": -0.3, "reference_price": 80.0}
BY_UNIT = {"MW": 0.4, "Mvar": 0.1, "MWh": 2.0, "MW/h": 0.03, "t/MWh": 0.3}
BY_UNIT |= {"money/MWh": 120.0, "money/MW²h": 60.0}


def market_with(kind):
    """Return two days on a congested feeder, with one element of the kind named after it."""
    random = np.random.default_rng(zlib.crc32(kind.name.encode()))
    price = random.uniform(30, 130, STEPS)
    net = short_feeder(price, HOURS, sell_price=price - 10, emission_t_per_mwh=0.4)
    dlmp.set_carbon_tiers(net, [], [20], 0.1)
    dlmp.set_limits(net, 0.95, 1.05, 14)
    dlmp.set_profile(net, "load", "p_mw", pd.DataFrame({0: random.uniform(0.7, 1.4, STEPS)}))
    add_generator(net, 2, 2.0, 150)
    net.poly_cost["cp2_eur_per_mw2"] = 20.0
    if kind.table == "ext_grid":
        net.ext_grid["name"] = kind.name
        return net

    cells = {own.name: BY_NAME.get(own.name, BY_UNIT.get(own.unit)) for own in kind.columns}
    cells = {name: value for name, value in cells.items() if value is not None}
    if kind.name == "fixed_storage":
        pp.create_storage(net, 2, -0.4, 2.0, sn_mva=0.5, name=kind.name)
        dlmp.set_profile(net, "storage", "p_mw", {0: random.uniform(-0.4, 0.2, STEPS)})
        dlmp.set_inverter_curves(net, "storage", power_factor=[(0, -0.9)])
        return net
    if kind.table == "storage":
        cells["min_p_mw"] = -cells["max_p_mw"]
    if issubclass(kind, Bidders):
        blocks = {"p_mw": random.uniform(0.05, 0.2, 15), "step": [*range(STEPS), 2, None, None]}
        bids = pd.DataFrame(blocks | {"price_per_mwh": random.uniform(40, 160, 15)})
        side = "buy" if kind.table == "load" else "sell"
        dlmp.create_bidder(net, 2, bids, side, name=kind.name, **cells)
        return net
    if issubclass(kind, Fleets):
        element = dlmp.create_ev_aggregator(net, 2, FLEET, name=kind.name, **cells)
        net.storage.loc[element, "dlmp_kind"] = kind.name
        return net
    cells = {"p_mw": 0.0, "min_q_mvar": -0.02, "max_q_mvar": 0.02, "name": kind.name} | cells
    element = getattr(pp, f"create_{kind.table}")(net, 2, **cells)
    rows = net[kind.table]
    for stated, controllable in ((None, False), (None, True), (kind.name, True)):
        rows["dlmp_kind"] = np.where(rows.index == element, stated, None)
        rows["controllable"] = rows.get("controllable", False) | (rows.index == element)
        rows.loc[element, "controllable"] = controllable or kind.table in ("sgen", "gen")
        if kind.claims(rows)[rows.index == element].all():
            break
    has_own_worth = any(own.unit == "money/MWh" for own in kind.columns)
    if not has_own_worth and kind.table != "storage":
        slope = -90.0 if kind.table == "load" else 60.0
        pp.create_poly_cost(net, element, kind.table, slope, cp2_eur_per_mw2=30.0)
    return net


class Run(NamedTuple):
    """`series` gives results in the order of the original net's rows."""

    welfare: float
    series: Any
    result: Any = None
    # "same" as the central clearing, "near" it, or "at most" its welfare
    agreement: str = "same"


def of_result(result, agreement="same"):
    def series(table, column):
        return result.get_series(f"res_{table}", column).to_numpy()

    return Run(result.welfare, series, result, agreement)


def of_study(study, agreement):
    assert (study.summary["status"] == "cleared").all(), study.summary["message"].tolist()

    def series(table, column):
        return study.get_series(f"res_{table}", column).to_numpy()

    return Run(study.summary["welfare"].sum(), series, None, agreement)


MODES = {}
# The command line clears a saved net too, and "warn" takes the way of "raise" on an exact day.
# Hosting capacity has a test of its own for each kind of help.
COVERED_BY_OTHERS = ("saved", "hosting", "inexact=warn")
WRAPPERS = "realtime", "tariffs", "command_line", "branch_limits=mva", "envelopes", "split_days"


def is_usual_for(row, mode):
    """The modes that only wrap a clearing take turns among the kinds, and among the features."""
    return mode not in COVERED_BY_OTHERS and (
        mode not in WRAPPERS or (row + WRAPPERS.index(mode)) % 3 == 0
    )


def case(*values, is_usual):
    return pytest.param(*values, marks=[] if is_usual else pytest.mark.thorough)


def mode(function):
    MODES[function.__name__] = function
    return function


def run_in(mode, net, central, folder, **options):
    """Run a copy of the net in a mode, unless that is how `central` was cleared already."""
    if mode in ("central", f"engine={central.result.engine}"):
        return central
    return MODES[mode](copy.deepcopy(net), folder, **options)


def option_mode(name, value):
    agreement = {"method": "near", "branch_limits": "other"}.get(name, "same")
    return lambda net, _, **options: of_result(
        dlmp.run_market(net, **{name: value}, **options), agreement
    )


# Each choice that run_market offers is a mode.
for option, hint in typing.get_type_hints(dlmp.run_market).items():
    if typing.get_origin(hint) is typing.Literal:
        default = inspect.signature(dlmp.run_market).parameters[option].default
        for choice in set(typing.get_args(hint)) - {default}:
            MODES[f"{option}={choice}"] = option_mode(option, choice)


@mode
def central(net, _, **options):
    return of_result(dlmp.run_market(net, **options))


@mode
def in_flows(net, _, **options):
    """The condensed engine's smaller Newton system, which otherwise only large grids get."""
    with mock.patch("pp_dlmp._grid.nodal.flow_model._LARGE", 0):
        return of_result(dlmp.run_market(net, engine="condensed", **options))


@mode
def three_phases(net, _, **options):
    dlmp.fill_zero_sequence(net)
    return of_result(dlmp.run_market(net, phases=3, **options))


@mode
def three_phases_in_full(net, _, **options):
    return three_phases(net, _, engine="full", **options)


@mode
def rolling(net, folder, **options):
    """Its windows start within a day."""
    hours = {"window_hours": 7 * HOURS, "look_ahead_hours": 2 * HOURS}
    study = dlmp.run_rolling(net, folder, **hours, carbon_period="study", **options)
    return of_study(study, "at most")


@mode
def split_days(net, folder, **options):
    return of_study(dlmp.run_scenarios(dlmp.split_days(net), folder, **options), "other")


@mode
def risk(net, _, **options):
    """Samples that all equal the forecast ask for no margin."""
    dlmp.set_samples(net, "load", "p_mw", [dlmp.get_series(net, "load", "p_mw")[[0]]] * 2)
    result = dlmp.run_market(net, risk=0, **options)
    assert dlmp.assess_risk(result).samples["cost"].tolist() == pytest.approx([-result.welfare] * 2)
    return of_result(result)


@mode
def realtime(net, _, **options):
    """Surprises that are too small to matter have the rest of the day cleared again."""
    result, actual = dlmp.run_market(net, **options), copy.deepcopy(net)
    load = dlmp.get_series(net, "load", "p_mw")[[0]]
    load.iloc[[0, 3, 5, 8, 11]] += 2e-8
    dlmp.set_profile(actual, "load", "p_mw", load)
    day = dlmp.run_realtime(result, actual)
    assert (day.steps["status"] == "cleared again").sum() == 5, day.steps["message"].tolist()
    assert day.welfare == pytest.approx(result.welfare, rel=1e-5)
    return Run(day.welfare, lambda t, c: day.get_series(f"res_{t}", c).to_numpy(), None, "other")


@mode
def tariffs(net, _, **options):
    honest = {"storage_responds": True, "also": ("uncontrolled", "dimming", "envelopes")}
    comparison = dlmp.compare_tariffs(net, **honest, **options)
    table, best = comparison.table, comparison.table.at["DLMP", "welfare"]
    assert table.notna().all(axis=None)
    safe = table.query("broken_limits == 0 and unserved_mwh == 0")
    assert (safe["welfare"] <= best + 1e-6 * abs(best)).all()
    assert comparison.best == "DLMP"
    return of_result(dlmp.run_market(net, **options))._replace(welfare=best)


@mode
def envelopes(net, _, **options):
    """With every load at its envelope, runpp finds the limits kept."""
    result = dlmp.run_market(net, **options)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The envelopes cannot")  # where infeed counts on loads
        found = dlmp.run_envelopes(result, "load")
    assert found.import_mw.le(found.asked_import_mw).all(axis=None) and found.import_mw.any(
        axis=None
    )
    step = int(np.argmin((found.import_mw - found.asked_import_mw).sum(axis=1)))
    if "phases" not in options and step not in found.broken_limits["step"].tolist():
        flow = dlmp.dispatched_net(net, step)
        share = found.import_mw.iloc[step] / flow.load["p_mw"]
        flow.load["q_mvar"] *= share.where(flow.load.index == 0, 0.0)  # which is the fixed one
        flow.load["p_mw"] = found.import_mw.iloc[step]
        loading = power_flow(flow).res_line["loading_percent"]
        assert not (loading > 1.002 * flow.line.get("max_loading_percent", np.inf)).any()
    return of_result(result)


@mode
def hosting(net, _, **options):
    """The market clears with a new load of nearly the hosting capacity."""
    bus, given = net.bus.index[-1], copy.deepcopy(net)
    reading = {name: options[name] for name in ("phases", "run_control") if name in options}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dlmp.MarketWarning)
        mw = dlmp.find_hosting_capacity(net, bus, -1, **reading).at[bus, "capacity_mw"]
        if "operating_reserve" not in net:  # for which it keeps no room
            pp.create_load(given, bus, 0.99 * mw)
            assert dlmp.run_market(given, **options).ac_check.passed
    return of_result(dlmp.run_market(net, **options))


@mode
def hook(net, _, **options):
    def says_nothing_new(model):
        model.flows = pyo.Reference(model.grid.p[:, 0])
        for name in ("grid", "grid_up", "grid_down"):
            if hasattr(model, name):
                getattr(model, name).p.setub(50.0)
        model.spare = pyo.Var(bounds=(0, 1))
        model.cost.expr += model.spare

    return of_result(dlmp.run_market(net, hook=says_nothing_new, **options))


@mode
def hook_on_participants(net, _, **options):
    def says_nothing_new(model):
        model.ext_grid.p.setub(50.0)
        model.spare = pyo.Var(bounds=(0, 1))
        model.cost.expr += model.spare

    return of_result(dlmp.run_market(net, hook=says_nothing_new, **options))


@mode
def saved(net, _, **options):
    return of_result(dlmp.run_market(quietly(pp.from_json_string, pp.to_json(net)), **options))


@mode
def renumbered(net, _, **options):
    toolbox.reindex_buses(net, {0: 12, 1: 11, 2: 10})
    for table in ("load", "sgen", "gen", "storage", "line", "ext_grid"):
        toolbox.reindex_elements(net, table, net[table].index[::-1] + 3)
    return of_result(dlmp.run_market(net, **options))


@mode
def command_line(net, folder, **options):
    pp.to_json(net, str(folder / "net.json"))
    flags = ["--phases=3"] * ("phases" in options) + ["--run-control"] * ("run_control" in options)
    assert main(["run", str(folder / "net.json"), "--out", str(folder / "out"), *flags]) == 0
    back = quietly(pp.from_json, str(folder / "out" / "net.json"))

    def series(table, column):
        return dlmp.get_series(back, f"res_{table}", column).to_numpy()

    return Run(-back.res_cost, series)
