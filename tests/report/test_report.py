"""The HTML report as it is written: its figures, its escaping and its file."""

import base64
import html
import json
import re
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import add_generator, copper_plate, fleet_of, short_feeder
from matplotlib.figure import Figure

import pp_dlmp as dlmp
from pp_dlmp._inputs.series.horizon import Horizon
from pp_dlmp._report import page as report
from pp_dlmp._report import study_map
from pp_dlmp._report.contents import table
from pp_dlmp._report.display import listing
from pp_dlmp._report.grid_map import map_data
from pp_dlmp._report.wording import spans
from pp_dlmp.plot._sources import view_of
from pp_dlmp.plot._units import Units

MARKUP = '_<script>alert("x")</script> $\\bad{$ {{ 7 * 7 }} &amp; 储'


@pytest.fixture(scope="module")
def net():
    net = short_feeder([40.0, 90.0, 60.0], currency="EUR", emission_t_per_mwh=0.5)
    net.name, net.bus["name"], net.line["name"] = MARKUP, [MARKUP, None, "end"], ["first", "weak"]
    net.line["max_loading_percent"] = [100.0, 8.0]
    add_generator(net, 2, 2.0, 75.0, name=MARKUP)
    for _ in range(12):
        dlmp.create_battery(net, 1, 0.01, 0.01)
    return net


@pytest.fixture(scope="module")
def result(net):
    return dlmp.run_market(net)


@pytest.fixture(scope="module")
def page(net, result):
    return report.render_report(
        result, dlmp.compare_tariffs(net, {MARKUP: 70}, storage_responds=True)
    )


def rows(page):
    cells = (re.findall("<td.*?>(.*?)</td>", row) for row in re.findall("<tr.*?</tr>", page))
    return [[html.unescape(cell) for cell in row] for row in cells if row]


def cards(page):
    found = re.findall('<div class="card"><h2>(.*?)</h2><p><b>(.*?)</b> (.*?)</p>', page)
    return {question: f"{figure} {unit}".strip() for question, figure, unit in found}


def content(page):
    packed = re.search('id="content">(.*?)<', page)[1]
    return json.loads(zlib.decompress(base64.b64decode(packed)))


def chart_of(page, title):
    """Return a chart's unit, and its series as columns."""
    chart = next(chart for chart in content(page)["charts"] if chart["title"] == title)
    return chart["unit"], pd.DataFrame({line["name"]: line["values"] for line in chart["series"]})


def test_a_street_is_shown_in_kw_with_its_limits():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 0.4, min_vm_pu=[1.0, 0.9, 0.95], max_vm_pu=[1.0, 1.1, 1.1])
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 1], [1, 2], 0.01, "NAYY 4x150 SE", max_loading_percent=80.0)
    dlmp.set_horizon(net, 2)
    dlmp.set_grid_tariff(net, 0, [40.0, 90.0], currency="$")
    dlmp.set_profile(net, "line", "max_loading_percent", {0: [80.0, 60.0], 1: [80.0, 60.0]})
    pp.create_load(net, 2, 0.004, name="Baker")
    dlmp.create_battery(net, 2, 0.002, 0.01)
    net.storage["site"] = "Mill"
    dlmp.set_site(net, "Mill")
    result = dlmp.run_market(net)
    page = report.render_report(result)
    assert content(page)["map"]["customers"][:2] == [["Mill (site 0)", 2], ["Baker (load 0)", 2]]
    unit, balance = chart_of(page, "Power balance")
    assert (unit[:3], list(balance["Fixed demand"])) == ("kW ", [-4, -4])
    assert next(row for row in rows(page) if row[0] == "Baker (load 0)")[3] == "8.00"
    assert not re.search(r"\(MWh?\)</th>", page)
    assert list(chart_of(page, "The most loaded branches")[1]["Limit"]) == [80, 60]
    assert list(chart_of(page, "Voltages")[1].filter(like="limit").iloc[0]) == [0.9, 0.95, 1.1]

    def drawn(plot, label):
        ax = plot(result, ax=Figure().subplots())
        patch = next(patch for patch in ax.patches if patch.get_label() == label)
        return ax.get_ylabel(), list(patch.get_data().values)

    assert drawn(dlmp.plot.branch_loading, "limit")[1] == [80, 60]
    assert drawn(dlmp.plot.storage_power, "power range")[1] == pytest.approx([2, 2])
    bought = pytest.approx(list(1e3 * result.steps["exchange_mw"]))
    assert drawn(dlmp.plot.supply, "grid") == ("kW", bought)
    assert drawn(dlmp.plot.prices, "upstream price") == (r"Price in \$/MWh", [40, 90])


def test_the_first_screen_of_a_day_worked_out_on_paper():
    net = copper_plate([20.0, 100.0], currency="EUR", emission_t_per_mwh=0.5)
    net.ext_grid["min_p_mw"] = 0.0
    dlmp.create_battery(net, 0, 0.5, 0.5, charge_efficiency=1.0, discharge_efficiency=1.0)
    dlmp.create_shiftable_load(net, 0, 1.0, 0.2 * 12)
    dlmp.create_ev_aggregator(net, 0, fleet_of((0, 2, 0.0, 0.01)), charge_efficiency=1.0)
    dlmp.create_heat_pump(net, 0, 1.0, 0.3, 3.0, store_mwh=1.0)
    dlmp.set_profile(net, "sgen", "max_p_mw", {add_generator(net, 0, 3.0, 5.0): [3.0, 0.0]})
    found = cards(report.render_report(dlmp.run_market(net)))
    # The sun gives 1.91 MWh at 5, and the grid 0.5 at 100. That spread moves 0.705 MWh.
    assert float(found.pop("Supply costs")[:-4]) == pytest.approx(1.91 * 5 + 50, abs=0.051)
    assert found == {
        "Flexibility saved": f"{0.705 * 95:.1f} EUR",
        "Curtailed": "1.09 MWh",
        "Load shed": "0 MWh",
        "Emitted": "0.250 t",
        "Mean price": "52.50 EUR/MWh",
    }


def test_utility_is_no_part_of_the_cost_and_shed_load_is_shown():
    net = copper_plate([50.0])
    net.ext_grid["max_p_mw"] = 0.8
    dlmp.create_load_aggregator(net, 0, 0.1, 9000.0, 1.0)
    found = cards(report.render_report(dlmp.run_market(net, lost_load_per_mwh=3000)))
    assert (found["Supply costs"], found["Load shed"]) == ("40.0", "0.300 MWh")


def test_the_costliest_limit_comes_first_with_its_name_its_time_and_its_worth(net, result, page):
    element, limit, when, hours, gain = rows(page)[0]
    assert (element, limit) == ("weak (line 1)", "loading at most 8%")
    assert (when, hours) == ("steps 0 to 2", "3.00")
    wider = pp.from_json_string(pp.to_json(net))
    wider.line.loc[1, "max_loading_percent"] *= 1.01
    assert float(gain) == pytest.approx(dlmp.run_market(wider).welfare - result.welfare, rel=0.02)


def test_the_page_states_the_result(page, result):
    assert 'class="verdict passed"' in page
    assert result.exactness.gap < 0.005 and "proved to be the best possible" in page
    unproved = replace(result.exactness, _later=None, _bound=result.welfare + 12.5)
    page = report.render_report(replace(result, exactness=unproved))
    assert "better by more than 12.50 EUR" in page and "best possible" not in page
    assert f"{result.settlement.at['load 0', 'surplus']:,.2f}" in next(
        row for row in rows(page) if row[0] == "load 0"
    )


def test_names_show_as_text_and_the_page_needs_no_other_file(page):
    assert "<script>alert" not in page
    assert f"<h1>Market report: {MARKUP}</h1>" in html.unescape(page)
    assert {f"{MARKUP} (bus 0)", f"{MARKUP} (sgen 0)", MARKUP} <= {row[0] for row in rows(page)}
    assert re.findall('(?:src|href)="([^#].*?)"', page) == ["data:,"]


def test_a_saved_net_has_the_same_first_screen(net, page):
    saved = report.render_report(pp.from_json_string(pp.to_json(net)))
    assert (cards(saved), rows(saved)[0]) == (cards(page), rows(page)[0])


def test_what_release_0_1_stored_gets_a_report(request):
    saved = request.config.rootpath / "tests" / "saved"
    for source in pp.from_json(str(saved / "format_1.json")), dlmp.Study(saved / "rolling_1"):
        page = report.render_report(source)
        assert "Net cost" in cards(page) and "No limit of the grid" not in page
    with pytest.raises(dlmp.InputError, match="kept no grid"):
        dlmp.explore(source)


@pytest.mark.parametrize("way", ["rolling", "scenarios"])
def test_a_study_has_its_sums_curves_and_rankings(net, result, way, tmp_path, monkeypatch):
    if way == "rolling":
        study = dlmp.run_rolling(net, tmp_path, window_hours=2, look_ahead_hours=1)
    else:
        study = dlmp.run_scenarios({MARKUP: net}, tmp_path)
    page = report.render_report(study)
    assert cards(page)["Supply costs"] == f"{-result.welfare:.0f} EUR"
    value = dlmp.rank_reinforcements(study).at[0, "value_per_mva"]
    assert rows(page)[0] == ["weak (line 1)", f"{value:,.2f}", "3.00"]
    assert list(chart_of(page, "Prices, sorted")[1]["Upstream"]) == pytest.approx([90, 60, 40])
    assert chart_of(page, "Hours of congestion")[1].to_numpy().sum() == 3
    day, mapped = map_data(view_of(result)), content(page)["map"]
    for key in "buses", "branches", "layouts", "customers", "atLimit", "reasons", "loadingLimit":
        assert mapped[key] == json.loads(json.dumps(day[key]))
    if way == "rolling":  # with room for one window, the map takes the one of the widest spread
        monkeypatch.setattr(study_map, "_MOST_STEPS", 2)
        mapped = content(report.render_report(study))["map"]
        assert (mapped["steps"], mapped["atLimit"]) == (["0", "1"], day["atLimit"][:2])


def test_risk_and_real_time_have_their_sections():
    net = short_feeder([40.0, 90.0])
    net.line["max_loading_percent"] = 8.0
    add_generator(net, 2, 2.0, 75.0)
    dlmp.set_samples(net, "load", "p_mw", [{0: [1.05, 1.05]}, {0: [0.9, 0.9]}])
    safe = dlmp.run_market(net, risk=0)
    dlmp.set_profile(net, "load", "p_mw", {0: [1.0, 1.2]})
    day = dlmp.run_realtime(safe, net)
    page = report.render_report(day, risk=dlmp.assess_risk(safe))
    assert list(chart_of(page, "How often a limit breaks")[1]["Any limit"]) == [0, 0]
    bought = chart_of(page, "Bought upstream")[1]
    assert list(bought["Day ahead"]) == pytest.approx(list(safe.steps["exchange_mw"]))
    assert list(bought["Real time"]) == pytest.approx(list(day.steps["exchange_mw"]))
    assert np.isfinite(dlmp.plot.price_map(day).images[0].get_array()).all()


def test_small_numbers_stay_readable():
    frame = pd.DataFrame({"p_mw": [0.0012], "cost": -1e-9, "loss_error_mw": 3e-11, "passed": True})
    assert listing(table("", frame), Units()).rows == [["0.0012", "0.00", "3.0e-11", "yes"]]
    in_kw = listing(table("", frame.assign(value_per_mva=125.0)), Units(is_kilo=True))
    assert in_kw.rows == [["1.20", "0.00", "3.0e-08", "yes", "0.125"]]
    assert in_kw.columns[::2] == ["P (kW)", "Loss error (kW)", "Value per kVA"]


def test_a_failed_check_is_not_hidden(result):
    check = replace(result.ac_check, steps=result.ac_check.steps.assign(passed=[True, False, True]))
    broken = {"table": "line", "column": "max_loading_percent", "element": 1, "step": [0, 1]}
    broken = pd.DataFrame(broken | {"limit": 100.0, "value": [101.0, 232.743]})
    page = report.render_report(replace(result, ac_check=replace(check, broken_limits=broken)))
    sentence = "The loading of weak (line 1) reaches 233% at step 1. Its limit is 100%."
    assert [sentence, "2"] in rows(page)
    assert 'class="verdict failed"' in page
    assert "FAILED at step 1" in page


@pytest.mark.parametrize("source", ["net.json", copper_plate([1.0])])
def test_a_report_needs_results(source):
    with pytest.raises(dlmp.InputError, match="run_market"):
        report.render_report(source)


@pytest.mark.parametrize("name", ["missing/day.html", ".", "nul\0.html"])
def test_a_bad_path_is_an_input_error(result, tmp_path, monkeypatch, name):
    monkeypatch.setattr(report, "render_report", lambda *_: "page")
    with pytest.raises(dlmp.InputError, match="Cannot write the report"):
        dlmp.write_report(result, tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_a_failed_write_keeps_the_old_file(result, tmp_path, monkeypatch):
    def fill_disk(path, content):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    path = tmp_path / "day.html"
    path.write_text("old")
    monkeypatch.setattr(report, "render_report", lambda *_: "page")
    monkeypatch.setattr(Path, "write_bytes", fill_disk)
    with pytest.raises(dlmp.InputError, match="No space"):
        dlmp.write_report(result, path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_the_first_screen_points_to_what_no_limit_forbids():
    net = short_feeder([50.0])
    net.line["max_i_ka"] = 0.025
    pp.create_bus(net, 20.0, name="island")
    with pytest.warns(dlmp.MarketWarning, match="unsupplied"):
        page = report.render_report(dlmp.run_market(net))
    assert f"reaches {net.res_line['loading_percent'].max():.0f}% of its rating" in page
    assert "Never supplied, and left out: island (bus 3)" in page


def test_a_study_names_a_binding_import_limit_and_adds_up_one_currency_only(tmp_path):
    nets = {name: copper_plate([50.0], currency=name) for name in ("EUR", "USD")}
    for net in nets.values():
        net.ext_grid["max_p_mw"] = 0.5
        add_generator(net, 0, 1.0, 80.0)
    page = report.render_report(dlmp.run_scenarios([nets["EUR"]] * 2, tmp_path / "one"))
    assert rows(page)[0] == ["ext_grid 0", "highest power (MW)", "60.00", "2.00"]
    assert "add up 2 scenarios" in page
    with pytest.raises(dlmp.InputError, match="EUR and USD"):
        report.render_report(dlmp.run_scenarios(nets, tmp_path / "two"))


def test_the_map_opens_a_line_with_its_switch_and_plots_bear_a_blackout():
    net = short_feeder([50.0] * 3)
    dlmp.set_profile(net, "switch", "closed", {pp.create_switch(net, 2, 1, "l"): [1, 0, 1]})
    dlmp.set_profile(net, "ext_grid", "in_service", {0: [1, 1, 0]})
    result = dlmp.run_market(net)
    assert map_data(view_of(result))["openAt"] == [[], [1], []]
    for draw in dlmp.plot.feeder, dlmp.plot.voltage_profile:
        assert "step 2" in draw(result, 2, ax=Figure().subplots()).get_title("left")


@pytest.mark.parametrize(
    ("hours", "steps", "text"),
    [
        (24, [0, 7, 8], "00:00 to 01:00, 07:00 to 09:00"),
        (24, range(24), "00:00 to 24:00"),
        (72, range(20, 24), "01 Jun 20:00 to 24:00"),
        (72, range(20, 50), "01 Jun 20:00 to 03 Jun 02:00"),
    ],
)
def test_a_span_of_steps_says_where_it_ends(hours, steps, text):
    assert spans(Horizon(hours, 1.0, pd.Timestamp("2025-06-01")), steps) == text
