"""The duals of a hook's constraints, against finite differences of the welfare."""

import copy

import pandapower as pp
import pyomo.environ as pyo
import pytest

import pp_dlmp as dlmp

STEP = 1e-3


def feeder(prices=(40, 140), extra=""):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0, s_sc_max_mva=1e3, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
    zero = {"r0_ohm_per_km": 1.2, "x0_ohm_per_km": 0.9, "c0_nf_per_km": 0.0}
    pp.create_line_from_parameters(net, 0, 1, 10, 0.4, 0.3, 0.0, 0.2, **zero)
    pp.create_load(net, 1, 1.0, 0.3)
    dlmp.set_horizon(net, len(prices))
    dlmp.set_grid_tariff(net, 0, list(prices))
    dlmp.create_battery(net, 1, 0.2, 1.0)
    if extra == "taps":
        pp.create_shunt(net, 1, -0.1, max_step=4, step=0)
        dlmp.set_tap_control(net, "shunt", 0)
    if extra == "unit":
        limits = {"min_p_mw": 0.2, "max_p_mw": 0.5, "min_q_mvar": 0, "max_q_mvar": 0}
        pp.create_sgen(net, 1, 0, controllable=True, committable=True, start_cost=1.0, **limits)
        pp.create_poly_cost(net, 0, "sgen", cp1_eur_per_mw=90)
    return net


def sold(model):
    return sum(model.battery.discharge[0, :])


FORMS = {
    "upper": lambda model, mw: sold(model) <= mw,
    "lower": lambda model, mw: -sold(model) >= -mw,
    "equal": lambda model, mw: sold(model) == mw,
    "square": lambda model, mw: 10 * model.battery.p[0, 1] ** 2 <= mw,
}


def capped(mw, models, form="upper"):
    def hook(model):
        model.cycle = pyo.Constraint(expr=FORMS[form](model, mw))
        model.idle = pyo.Constraint(expr=sold(model) <= 5)
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        models.append(model)

    return hook


@pytest.mark.parametrize(
    ("form", "net", "options"),
    [
        *((form, {}, {"engine": engine}) for form in FORMS for engine in ("full", "condensed")),
        ("upper", {"prices": (-40, 140)}, {}),  # which needs a repair
        ("upper", {"extra": "taps"}, {}),
        ("upper", {"extra": "unit"}, {}),
        ("upper", {}, {"phases": 3}),
        ("upper", {}, {"phases": 3, "engine": "condensed"}),
    ],
)
def test_a_dual_is_the_rise_in_cost_with_the_bound(form, net, options):
    net, models = feeder(**net), []
    more = dlmp.run_market(net, hook=capped(0.1 + STEP, [], form), **options)
    result = dlmp.run_market(net, hook=capped(0.1, models, form), **options)
    gain = (more.welfare - result.welfare) / STEP
    for model in models:
        assert model.dual[model.cycle] == pytest.approx(
            gain if form == "lower" else -gain, rel=5e-3
        )
        assert model.dual[model.idle] == pytest.approx(0, abs=1e-3)
    (row,) = result.binding_limits.query("kind == 'hook'").itertuples()
    assert (row.column, abs(row.limit)) == ("cycle", 0.1)
    assert row.shadow_price == pytest.approx(gain, rel=5e-3)


def test_a_row_on_one_step_is_listed_there_without_a_suffix(tmp_path):
    def hook(model):
        line = model.grid.branch_of["line", 0]
        model.flow = pyo.Constraint([0, 1], rule=lambda _, step: model.grid.p[line, step] <= 1.1)

    result = dlmp.run_market(feeder(), hook=hook)
    (row,) = result.binding_limits.query("kind == 'hook'").itertuples()
    assert (row.column, row.step) == ("flow[0]", 0)
    assert row.shadow_price > 50
    dlmp.write_report(result, tmp_path / "report.html")


def test_the_markets_own_rows_have_duals():
    models = []
    dlmp.run_market(feeder(), hook=capped(1.0, models))
    more = feeder()
    more.storage["max_p_mw"] += STEP
    gain = (dlmp.run_market(more).welfare - dlmp.run_market(feeder()).welfare) / STEP
    battery, dual = models[-1].battery, models[-1].dual
    caps = [
        rows[0, 0]
        for rows in battery.component_objects(pyo.Constraint)
        if "max" in rows.name and (0, 0) in rows
    ]
    assert sum(dual[row] for row in caps) == pytest.approx(-gain, rel=5e-3)


def test_each_window_has_its_own_duals(tmp_path):
    models, net = [], feeder((40, 140, 40, 90))
    more, study = (
        dlmp.run_rolling(
            net, tmp_path / str(mw), window_hours=2, look_ahead_hours=0, hook=capped(mw, models)
        )
        for mw in (0.1 + STEP, 0.1)
    )
    gains = ((more.summary["welfare"] - study.summary["welfare"]) / STEP).tolist()
    rows = study.binding_limits.query("kind == 'hook'")
    assert rows["step"].tolist() == [0, 2]
    assert rows["shadow_price"].tolist() == pytest.approx(gains, rel=5e-3)
    assert models[-1].dual[models[-1].cycle] == pytest.approx(-gains[1], rel=5e-3)


def test_real_time_has_the_duals_of_its_plans():
    models, actual = [], copy.deepcopy(net := feeder())
    dlmp.set_grid_tariff(actual, 0, [20, 140])
    more, day = (
        dlmp.run_realtime(dlmp.run_market(net, hook=capped(mw, models)), actual)
        for mw in (0.1 + STEP, 0.1)
    )
    gain = (more.welfare - day.welfare) / STEP
    assert models[-1].dual[models[-1].cycle] == pytest.approx(-gain, rel=5e-3)
    rows = day.binding_limits.query("kind == 'hook'")
    assert rows["shadow_price"].tolist() == pytest.approx([gain], rel=5e-3)


def test_a_suffix_that_stays_empty_is_named():
    def hook(model):
        model.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)

    with pytest.warns(dlmp.MarketWarning, match="suffix rc stays empty"):
        dlmp.run_market(feeder(), hook=hook)
