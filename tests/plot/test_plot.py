"""The plots show the result's own numbers, on ordinary and on awkward nets."""

import io
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import pp_dlmp as dlmp
from pp_dlmp import plot
from pp_dlmp._clearing.admm.coordinator import DUAL_TOLERANCE, PRIMAL_TOLERANCE
from pp_dlmp.plot._series import lines

pytestmark = pytest.mark.filterwarnings("ignore:bus, index 5. unsupplied")

NAMES = ["_first $\\bad{$", "<b>5$ & 6$</b>", "储能"]
OF_OTHERS = {
    "hosting_capacity",
    "envelopes",
    "fleet_envelope",
    "gains",
    "price_parts",
    "schemes",
    "tariffs",
}
OF_RESULT = sorted(set(plot.__all__) - OF_OTHERS)


def small_net():
    """Unordered indices, no geodata, and bus 5 behind an open line."""
    net = pp.create_empty_network()
    pp.create_buses(net, 5, 20.0, index=[40, 7, 19, 3, 5])
    pp.create_ext_grid(net, 40)
    pp.create_lines(net, [40, 7, 7, 3], [7, 19, 3, 5], [2, 3, 4, 1], "NA2XS2Y 1x95 RM/25 12/20 kV")
    net.line.loc[3, "in_service"] = False
    pp.create_loads(net, [19, 3, 5], 0.5, index=[9, 2, 4])
    dlmp.set_grid_tariff(net, 0, 50.0)
    return net


def timed_net(day, steps):
    net = small_net()
    dlmp.set_horizon(net, pd.date_range(day, periods=steps, freq="h", tz="Europe/Berlin"))
    dlmp.set_grid_tariff(net, 0, 50.0 + 20 * np.sin(np.arange(steps)))
    return net


@pytest.fixture(scope="module")
def paper():
    return dlmp.run_market(dlmp.paper_case())


@pytest.fixture(scope="module")
def bare():
    return dlmp.run_market(small_net())


@pytest.fixture(scope="module")
def crowded():
    """25 hours, an exporting bus, awkward names, and more elements than a legend holds."""
    net = timed_net("2026-10-25", 25)
    for number, name in enumerate(NAMES + [None] * 9):
        dlmp.create_battery(net, 3, 0.1 / (1 + number), 0.2, name=name, index=50 - number)
        dlmp.create_load_aggregator(net, 7, 0.1, 80 + number, 900, name="twin")
        pv = pp.create_sgen(net, 19, 0, controllable=True, min_q_mvar=0, max_q_mvar=0, min_p_mw=0)
        dlmp.set_profile(net, "sgen", "max_p_mw", pd.DataFrame({pv: np.linspace(0.2, 0.3, 25)}))
    dlmp.create_battery(net, 5, 0.1, 0.2)
    pp.create_sgen(net, 3, 0.2)
    pp.create_shunt(net, 3, 0.1, 0.01)
    return dlmp.run_market(net)


def draw(function, *subject, **options):
    ax = Figure().subplots()
    assert function(*subject, ax=ax, **options) is ax
    return ax


def shown(ax):
    """Return what each labelled line shows, and each area's height, as steps x labels."""
    series = {}
    for patch in ax.patches:
        values, _, baseline = patch.get_data()
        series[patch.get_label()] = values - (0 if baseline is None else baseline)
    for line in ax.lines:
        if not line.get_label().startswith("_"):
            series[line.get_label()] = line.get_ydata()[: round(ax.get_xlim()[1])]
    return pd.DataFrame(series)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("case", ["bare", "crowded"])
@pytest.mark.parametrize("name", OF_RESULT)
def test_every_plot_renders_with_data_or_a_note(name, case, request):
    ax = draw(getattr(plot, name), request.getfixturevalue(case))
    ax.figure.savefig(io.BytesIO(), format="raw", dpi=40)
    assert ax.has_data() or len(ax.texts) == 1
    assert ax.get_legend() is None or len(legend(ax)) <= 10


def test_a_figure_is_made_if_none_is_given(bare):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    figure = plot.welfare(bare).figure
    assert pyplot.fignum_exists(figure.number)
    pyplot.close(figure)


def test_prices(paper):
    lam_p, series = paper.get_series("res_bus", "lam_p"), shown(draw(plot.prices, paper, [29, 6]))
    assert_allclose(series[["bus 29", "bus 6"]], lam_p[[29, 6]])
    assert_allclose(series["all buses"], np.ptp(lam_p.to_numpy(), axis=1))
    assert_allclose(series["upstream price"], paper.get_series("ext_grid", "buy_price")[0])


def test_a_slack_gen_or_a_cost_row_can_stand_for_the_tariff():
    net = small_net()
    net.ext_grid = net.ext_grid.drop(columns=["buy_price", "sell_price"])
    pp.create_poly_cost(net, 0, "ext_grid", 42.0)
    assert_allclose(shown(draw(plot.prices, dlmp.run_market(net)))["upstream price"], 42, rtol=1e-5)

    net.ext_grid["in_service"] = False
    pp.create_poly_cost(
        net, pp.create_gen(net, 40, 0.0, slack=True, controllable=False), "gen", 30.0
    )
    result = dlmp.run_market(net)
    assert "upstream price" not in legend(draw(plot.prices, result))
    assert draw(plot.voltage_profile, result).collections[1].get_offsets()[:, 0].max() == 6


def test_price_map_sorts_the_buses_and_leaves_the_unsupplied_blank(crowded):
    ax = draw(plot.price_map, crowded)
    buses = [int(ax.yaxis.get_major_formatter()(row)) for row in range(5)]
    assert buses == [3, 5, 7, 19, 40]
    lam_p = crowded.get_series("res_bus", "lam_p")
    assert_allclose(ax.images[0].get_array().filled(np.nan), lam_p[buses].T)


def test_negative_price_parts_hang_below_zero(crowded):
    ax = draw(plot.price_parts, crowded, 19)
    loss = crowded.get_series("res_bus", "lam_p_loss")[19]
    assert (loss < 0).all()
    assert_allclose(ax.patches[2].get_data().values, loss, atol=1e-6)
    parts = shown(ax)
    assert_allclose(parts.drop(columns="price").sum(axis=1), parts["price"], rtol=1e-4)
    assert not draw(plot.price_parts, crowded, 5).has_data()


@pytest.mark.parametrize("case", ["paper", "crowded", "bare"])
def test_the_power_balance_closes(case, request):
    result = request.getfixturevalue(case)
    layers = shown(draw(plot.power_balance, result))
    assert_allclose(layers["grid"], result.steps["exchange_mw"], atol=1e-9)
    assert_allclose(layers.sum(axis=1), 0, atol=1e-5)


def test_supply_loses_nothing_by_lumping(crowded):
    layers = shown(draw(plot.supply, crowded))
    generated = crowded.get_series("res_sgen", "p_mw").iloc[:, :12].sum(axis=1)
    discharged = -crowded.get_series("res_storage", "p_mw").clip(upper=0).sum(axis=1)
    assert layers.columns[-1] == "18 others"
    bought = crowded.steps["exchange_mw"].clip(lower=0)
    assert_allclose(layers.sum(axis=1), bought + generated + discharged, atol=1e-6)


@pytest.mark.parametrize(
    ("function", "label", "table", "column", "element"),
    [
        (plot.availability, "wind", "sgen", "max_p_mw", 3),
        (plot.supply, "PV", "res_sgen", "p_mw", 2),
        (plot.flexible_loads, "commercial", "res_load", "p_mw", 33),
        (plot.storage_power, "EV fleet", "res_storage", "p_mw", 1),
        (plot.state_of_charge, "battery", "res_storage", "soc_percent", 0),
    ],
)
def test_an_element_shows_under_its_name(paper, function, label, table, column, element):
    expected = paper.get_series(table, column)[element]
    assert_allclose(shown(draw(function, paper))[label], expected, atol=1e-8)


def test_money(paper):
    profits = shown(draw(plot.generator_profit, paper))
    assert_allclose(profits["gas turbine 2"], paper.profit["sgen 1"])
    assert shown(draw(plot.welfare, paper))["welfare"].sum() == pytest.approx(paper.welfare)


def test_a_fleet_is_drawn_within_its_envelope(paper):
    fleet = dlmp.paper_case().dlmp_fleet
    envelope = dlmp.fleet_envelope(fleet)
    for ax, low, high in [
        (draw(plot.storage_power, paper, 1), envelope["min_p_mw"], "max_p_mw"),
        (draw(plot.fleet_envelope, fleet), envelope["min_p_mw"], "max_p_mw"),
        (draw(plot.fleet_envelope, fleet, 24, "energy"), envelope["min_e_mwh"], "max_e_mwh"),
        (draw(plot.fleet_envelope, fleet, 24, "vehicles"), 0, "vehicles"),
    ]:
        assert_allclose(ax.patches[0].get_data().baseline, low)
        assert_allclose(ax.patches[0].get_data().values, envelope[high])


def test_tariffs_show_the_welfare_lost():
    net = timed_net("2026-06-01", 2)
    dlmp.create_load_aggregator(net, 7, 0.1, 80, 900)
    comparison = dlmp.compare_tariffs(net, {"_$dear$": 75})
    lost = comparison.table["welfare"].iloc[1:] - comparison.table.at["DLMP", "welfare"]
    ax = draw(plot.tariffs, comparison)
    assert_allclose(shown(ax).sum(), lost, atol=1e-6)
    assert legend(ax)[0] == rf" _\$dear\$: {lost.iloc[0]:+.2f}, has no limits to keep"


def test_convergence_loses_its_spikes_but_not_a_restart(bare):
    rounds = {"primal": [1, 0.1, 0.5, 1e-6, 0.2], "dual": [2, 0.3, 9, 1e-5, 0.4], "exact": False}
    ax = draw(plot.convergence, replace(bare, residuals=pd.DataFrame(rounds, range(1, 6))))
    primal, dual = (list(line.get_ydata()) for line in ax.lines)
    assert (primal, dual) == ([1, 0.1, 0.1, 1e-6, 0.2], [2, 0.3, 0.3, 1e-5, 0.4])
    *tolerances, restart = (
        c.get_segments()[0] for c in ax.collections if hasattr(c, "get_segments")
    )
    assert [line[0, 1] for line in tolerances] == [PRIMAL_TOLERANCE, DUAL_TOLERANCE]
    assert restart[0, 0] == 4.5


def test_a_title_gives_way_to_the_users(bare):
    for title in "", "(a)":
        ax = draw(plot.prices, bare)
        ax.set(title=title)
        assert [ax.get_title(side) for side in ("left", "center")] == ["", title]


def test_a_thousand_series_are_drawn_as_their_range():
    table = pd.DataFrame(np.random.default_rng(0).random((3, 1000))).rename(columns=str)
    table["7"] = 100.0
    lines(ax := Figure().subplots(), table)
    assert [line.get_label() for line in ax.lines] == ["7", "their mean"]
    assert_allclose(ax.patches[0].get_data().values, table.drop(columns="7").max(axis=1))


def test_voltage_profile(crowded):
    points = draw(plot.voltage_profile, crowded, "2026-10-25 12:00").collections[1].get_offsets()
    vm_pu = crowded.get_series("res_bus", "vm_pu").iloc[13]
    expected = [(km, vm_pu[bus]) for bus, km in {40: 0, 7: 2, 19: 5, 3: 6}.items()]
    assert_allclose(sorted(points.tolist()), expected)


def test_feeder_without_geodata_gives_each_bus_a_place(crowded):
    ax = draw(plot.feeder, crowded, 3)
    closed, opened, dots, *_ = ax.collections
    assert_allclose(dots.get_array(), crowded.get_series("res_bus", "lam_p").iloc[3].dropna())
    assert len({label.xy for label in ax.texts}) == 5
    assert (len(closed.get_segments()), len(opened.get_segments())) == (3, 1)


def test_feeder_follows_the_geodata_and_fills_a_gap():
    net = small_net()
    for bus in (40, 7, 3, 5):
        net.bus.at[bus, "geo"] = f'{{"coordinates": [{bus}, 1], "type": "Point"}}'
    places = {t.get_text(): t.xy for t in draw(plot.feeder, dlmp.run_market(net)).texts}
    assert places == {"40": (40, 1), "7": (7, 1), "19": (7, 1), "3": (3, 1), "5": (5, 1)}


def test_names_stay_text_or_give_way_to_the_index(crowded):
    labels = legend(draw(plot.state_of_charge, crowded, [50, 49, 48]))
    assert labels == [r" _first \$\bad{\$", r"<b>5\$ & 6\$</b>", "storage 48"]
    assert "twin" not in legend(draw(plot.flexible_loads, crowded))


@pytest.mark.parametrize(("day", "steps"), [("2026-03-29", 23), ("2026-10-25", 25)])
def test_ticks_follow_the_clock_when_it_changes(day, steps):
    ax = draw(plot.welfare, dlmp.run_market(timed_net(day, steps)))
    ticks = {label.get_text(): label.get_position()[0] for label in ax.get_xticklabels()}
    assert ticks["12:00"] == steps - 12


@pytest.mark.parametrize(
    ("function", "argument"),
    [(plot.prices, [99]), (plot.price_parts, 99), (plot.storage_power, 99), (plot.feeder, 99)],
)
def test_an_unknown_element_or_step_is_an_input_error(bare, function, argument):
    with pytest.raises(dlmp.InputError, match="99"):
        draw(function, bare, argument)
