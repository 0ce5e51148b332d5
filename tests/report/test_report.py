"""The HTML report: its content, its escaping and its file."""

import base64
import html
import re
from dataclasses import replace
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest
from matplotlib import pyplot

import pp_dlmp as dlmp
from pp_dlmp._report import page as report
from pp_dlmp._report.contents import MOST_ROWS, table

pytestmark = pytest.mark.filterwarnings("ignore:bus, index 5. unsupplied")

MARKUP = '_<script>alert("x")</script> $\\bad{$ {{ 7 * 7 }} &amp; 储'


@pytest.fixture(scope="module")
def net():
    net = pp.create_empty_network(name=MARKUP)
    pp.create_buses(net, 3, 20.0, index=[8, 2, 5], name=[MARKUP, None, "unsupplied"])
    pp.create_ext_grid(net, 8)
    pp.create_line(net, 8, 2, 3.0, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_loads(net, [2] * MOST_ROWS, 0.001)
    dlmp.set_horizon(net, 2)
    dlmp.set_grid_tariff(net, 0, [40.0, 90.0])
    dlmp.create_load_aggregator(net, 2, 0.5, 120, 200, name=MARKUP)
    return net


@pytest.fixture(scope="module")
def result(net):
    return dlmp.run_market(net)


@pytest.fixture(scope="module")
def page(net, result, tmp_path_factory):
    path, figures = tmp_path_factory.mktemp("report") / "day.html", pyplot.get_fignums()
    dlmp.write_report(result, path, comparison=dlmp.compare_tariffs(net, {MARKUP: 70}))
    assert list(path.parent.iterdir()) == [path]
    assert pyplot.get_fignums() == figures
    return path.read_text(encoding="utf-8")


def rows(page):
    cells = (re.findall("<td.*?>(.*?)</td>", row) for row in re.findall("<tr>.*?</tr>", page))
    return [[html.unescape(cell) for cell in row] for row in cells if row]


def test_the_page_states_the_result(page, result):
    assert 'class="verdict passed"' in page
    assert all(line in html.unescape(page) for line in repr(result).splitlines())
    surplus = {row[0]: row[-1] for row in rows(page)}
    for participant in ("operator", f"load {MOST_ROWS}"):
        assert surplus[participant] == f"{result.settlement.at[participant, 'surplus']:,.2f}"
    assert ["5", "unsupplied", *[""] * 8] in rows(page)


def test_names_show_as_text(page):
    assert "<script" not in page
    assert f"<h1>Market report: {MARKUP}</h1>" in html.unescape(page)
    assert sum(MARKUP in row for row in rows(page)) == 3  # a bus, a load and a tariff


def test_the_page_needs_no_other_file(page):
    links = re.findall('(?:src|href)="([^#].*?)"', page)
    assert len(links) == page.count("<img") > 5
    for link in links:
        assert base64.b64decode(link.removeprefix("data:image/png;base64,"))[1:4] == b"PNG"


def test_empty_plots_are_left_out_and_long_tables_cut(page):
    assert 'alt="Flexible loads"' in page
    assert 'alt="State of charge"' not in page
    assert f"({MOST_ROWS} of {MOST_ROWS + 1} rows)" in page


def test_small_numbers_stay_readable():
    frame = pd.DataFrame({"p_mw": [0.0012], "cost": -1e-9, "loss_error_mw": 3e-11, "passed": True})
    assert table("", frame).rows == [["0.0012", "0.00", "3.0e-11", "yes"]]


def test_a_failed_check_is_not_hidden(result):
    check = replace(result.ac_check, steps=result.ac_check.steps.assign(passed=[True, False]))
    page = report.render_report(replace(result, ac_check=check))
    assert 'class="verdict failed"' in page
    assert "FAILED at step 1" in page


def test_a_net_is_no_result(net):
    with pytest.raises(dlmp.InputError, match="run_market"):
        report.render_report(net)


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
