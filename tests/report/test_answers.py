"""A comparison and envelopes in the report, the plots and the CSV file."""

import html
import re
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import pp_dlmp as dlmp
from pp_dlmp import plot
from pp_dlmp._report.page import render_report

MARKUP = '=<script>alert("x")</script> $\\bad{$'
SPOT = [100.0, 20.0, 50.0]


def station(day="2025-06-01"):
    """A 250 kVA transformer."""
    net = pp.create_empty_network(MARKUP)
    pp.create_buses(net, 2, [20.0, 0.4], name=["source", MARKUP])
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "0.25 MVA 20/0.4 kV", name="station")
    dlmp.set_limits(net)
    dlmp.set_horizon(net, pd.date_range(f"{day} 11:00", periods=3, freq="h"))
    dlmp.set_grid_tariff(net, 0, SPOT, currency="EUR")
    return net


@pytest.fixture(scope="module")
def depot():
    """Under the spot price, it draws 400 kW in the cheap hour."""
    net = station()
    cars = {"arrival_step": [0] * 4, "departure_step": 3, "energy_mwh": 0.1, "max_p_mw": 0.1}
    dlmp.create_ev_aggregator(net, 1, pd.DataFrame(cars), charge_efficiency=1.0)
    return net


@pytest.fixture(scope="module")
def comparison(depot):
    return dlmp.compare_tariffs(depot, {MARKUP: [50, 60, 10]}, storage_responds=True)


@pytest.fixture(scope="module")
def envelopes():
    """Six roofs ask for 100 kW each at noon, and for 10 kW before and after."""
    net = station()
    roofs = pp.create_sgens(net, [1] * 6, 0.0, name=[MARKUP, "Müller", *[None] * 4])
    dlmp.set_profile(net, "sgen", "p_mw", dict.fromkeys(roofs, (0.01, 0.1, 0.01)))
    return dlmp.run_envelopes(net, "sgen")


def schemes_of(page):
    found = re.findall(r'(?s)<tbody class="(\w+)">.*?<th.*?>(.*?)</th>(.*?)</tbody>', page)
    return {html.unescape(name): (kind, re.sub("<.*?>", " ", rest)) for kind, name, rest in found}


def draw(function, *arguments):
    ax = function(*arguments, ax=Figure(layout="constrained").subplots())
    ax.figure.draw_without_rendering()
    return ax


def test_a_cheaper_scheme_that_overloads_is_marked_and_comes_after_the_safe_ones(depot, comparison):
    flow = pp.from_json_string(pp.to_json(depot))
    flow.storage["p_mw"] = 0.4
    pp.runpp(flow, numba=False)
    reached = f"{flow.res_trafo.at[0, 'loading_percent']:.0f}%"
    assert comparison.table["welfare"].idxmax() == "grid tariff"
    for page in render_report(comparison), render_report(dlmp.run_market(depot), comparison):
        schemes = schemes_of(page)
        assert next(iter(schemes)) == "DLMP"
        assert [name for name, (kind, _) in schemes.items() if kind == "safe"] == ["DLMP"]
        assert "Breaks limits" in schemes["grid tariff"][1]
        assert f"reaches {reached} at 12:00" in schemes["grid tariff"][1]
        assert f"trafo 0 reaches {reached} at 12:00 on 01 Jun. Its limit is 100%." in page
        assert MARKUP in schemes
        assert "<script>alert" not in page
        assert "Net cost (EUR)" in page
        assert "steered" not in page
    ax = draw(plot.schemes, comparison)
    bars = {
        label.get_text(): bar for label, bar in zip(ax.get_yticklabels(), ax.patches, strict=True)
    }
    assert [bool(bar.get_hatch()) for bar in bars.values()] == [False, True, True, True]
    label = next(own for own in bars if own.startswith(f"grid tariff, breaks limits\n{reached}"))
    welfare = comparison.table["welfare"]
    assert bars[label].get_width() == pytest.approx(welfare["DLMP"] - welfare["grid tariff"])


@pytest.mark.parametrize(
    ("cells", "status"),
    [
        ({"broken_limits": 0, "unserved_mwh": 0.1}, "Leaves demand unserved"),
        ({"broken_limits": np.nan, "welfare": np.nan}, "Has no power flow"),
    ],
)
def test_a_scheme_that_does_not_serve_the_demand_is_no_winner(comparison, cells, status):
    table = comparison.table.astype(float)
    table.loc["grid tariff", list(cells)] = list(cells.values())
    kind, text = schemes_of(render_report(replace(comparison, table=table)))["grid tariff"]
    assert kind == "unsafe"
    assert status in text
    assert "nan" not in text


def test_the_report_says_when_storage_did_not_respond(depot):
    with pytest.warns(dlmp.MarketWarning, match="storage_responds"):
        steered = dlmp.compare_tariffs(depot)
    page = render_report(steered)
    assert "Storage did not respond to" in page
    assert "steered" in schemes_of(page)["grid tariff"][1]


def test_gains_are_drawn_along_the_street(comparison):
    ax = draw(plot.gains, comparison, "grid tariff")
    assert_allclose(ax.lines[0].get_xydata(), comparison.gains[["distance_km", "grid tariff"]])
    with pytest.raises(dlmp.InputError, match="no gains against"):
        plot.gains(comparison, "spot")


def test_the_csv_file_has_safe_kw_by_customer_and_time(envelopes, tmp_path):
    envelopes.to_csv(tmp_path / "limits.csv")
    rows = pd.read_csv(tmp_path / "limits.csv", keep_default_na=False)
    assert list(rows["customer"][::3][:3]) == [f"'{MARKUP}", "Müller", "sgen 2"]
    own = rows[rows["sgen"] == 1]
    assert list(own["time"]) == [f"2025-06-01 {hour}:00:00" for hour in (11, 12, 13)]
    assert list(own["asked_export_kw"]) == [10, 100, 10]
    assert_allclose(own["export_kw"], [10, 250 / 6, 10], rtol=0.03)
    assert own["export_kw"].iloc[1] <= 1e3 * envelopes.export_mw[1].iloc[1]
    assert list(own["export_set_by"]) == ["", "station (trafo 0): max_loading_percent = 100", ""]
    with pytest.raises(dlmp.InputError, match="Cannot write the envelopes"):
        envelopes.to_csv(tmp_path)


def test_envelopes_are_plotted_in_kw_and_many_as_a_range(envelopes):
    kw = 1e3 * envelopes.export_mw
    assert_allclose(draw(plot.envelopes, envelopes, 1).patches[0].get_data().values, kw[1])
    spread, mean, asked = (own.get_data() for own in draw(plot.envelopes, envelopes).patches)
    assert_allclose([spread.baseline, mean.values], [kw.min(axis=1), kw.mean(axis=1)])
    assert_allclose(asked.values, [10, 100, 10])


def test_envelopes_have_a_report_of_their_own_or_a_section(depot, envelopes):
    result = dlmp.run_market(depot)
    for page in render_report(envelopes), render_report(result, envelopes=envelopes):
        withheld = re.search(r"Export withheld</h2><p><b>(.*?)</b> kWh", page)
        assert float(withheld[1]) == pytest.approx(600 - 250, rel=0.03)
        assert "station (trafo 0): loading at most 100%" in page
        assert "12:00 to 13:00" in page
        assert "<script>alert" not in page
    with pytest.raises(dlmp.InputError, match="what run_envelopes returns"):
        render_report(result, envelopes=result)
    other_day = station("2025-06-02")
    with pytest.raises(dlmp.InputError, match="envelopes alone"):
        render_report(dlmp.run_market(other_day), envelopes=envelopes)
