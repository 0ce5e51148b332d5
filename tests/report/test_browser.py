"""The report in a real browser."""

import shutil

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import add_generator, short_feeder

import pp_dlmp as dlmp

playwright = pytest.importorskip("playwright.sync_api")

MARKUP = '<img src=x onerror=alert(1)><a href="https://example.invalid">a</a> &amp; %{x}'
BROWSERS = "chromium", "chromium-browser", "google-chrome", "chrome", "msedge"
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


@pytest.fixture(scope="module")
def browser():
    if not (path := next(filter(None, map(shutil.which, BROWSERS)), None)):
        pytest.skip("There is no Chromium, Chrome or Edge on the PATH.")
    playwright.expect.set_options(timeout=30_000)
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path, args=QUIET)


@pytest.fixture(scope="module")
def result():
    """A congested day on which the clocks go back, and whose last bus is cut off at its end."""
    net = short_feeder([40.0, 50.0, 90.0, 60.0], emission_t_per_mwh=0.5)
    dlmp.set_horizon(net, pd.date_range("2025-10-26 01:00", periods=4, freq="h", tz="CET"))
    net.bus["name"], net.line["name"] = ["source", "middle", MARKUP], ["first", MARKUP]
    net.line["max_loading_percent"] = [100.0, 8.0]
    add_generator(net, 2, 2.0, 75.0, name=MARKUP, emission_t_per_mwh=0.9)
    pp.create_line(net, 1, pp.create_bus(net, 20.0, index=9), 1.0, net.line.at[0, "std_type"])
    dlmp.set_profile(net, "line", "in_service", {2: [1, 1, 1, 0]})
    pp.create_loads(net, [1] * 250, np.linspace(0.001, 0.002, 250))
    net.load.loc[200, "name"] = "Anna Müller"
    return dlmp.run_market(net)


@pytest.fixture
def opened(browser, tmp_path):
    """Open a page, and fail the test on any error, dialog or request for another file."""
    faults, pages = [], []

    def open_page(source, width=1300):
        path = tmp_path / "report.html"
        if isinstance(source, str):
            path.write_text(source, "utf-8")
        else:
            dlmp.write_report(source, path)
        pages.append(page := browser.new_page(viewport={"width": width, "height": 900}))
        for event in "console", "pageerror", "dialog":
            page.on(event, lambda own: faults.append(str(own)))
        known = path.as_uri(), "data:", "blob:"
        page.on("request", lambda own: own.url.startswith(known) or faults.append(own.url))
        page.goto(path.as_uri())
        page.frames[-1].wait_for_selector("body[data-ready]")
        return page

    yield open_page
    for page in pages:
        page.close()
    assert faults == []


def click_bus(page, frame, place):
    dot = frame.locator("#map .trace").filter(has=frame.locator(".point")).nth(1)
    frame.locator("#map").scroll_into_view_if_needed()
    box = dot.locator(".point").nth(place).bounding_box()
    page.mouse.click(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2, delay=50)


def expect_text(frame, selector, text):
    playwright.expect(frame.locator(selector)).to_contain_text(text)


def test_the_slider_and_a_click_lead_to_the_right_numbers(opened, result):
    page, prices = opened(result), result.get_series("res_bus", "lam_p")
    expect_text(page, "#chosen", f"{MARKUP} (bus 2)")
    expect_text(page, "#why", f"strains {MARKUP} (line 1)")
    page.locator("#step").fill("2")
    expect_text(page, "#time", "02:00 again")
    click_bus(page, page, 1)
    expect_text(page, "#chosen", "middle (bus 1)")
    expect_text(page, "#figure", f"{prices[1].iloc[2]:,.2f} per MWh")

    layers = {
        "difference": prices - 90.0,
        "congestion": result.get_series("res_bus", "lam_p_congestion"),
        "vm": result.get_series("res_bus", "vm_pu"),
        "marginal": result.marginal_emissions,
    }
    for layer, expected in layers.items():
        page.select_option("#layer", layer)
        page.wait_for_function(
            """(expected) => document.getElementById("map").data.find((own) => own.meta === "bus")
                .marker.color.every((own, bus) => Math.abs(own - expected[bus]) < 1e-4)""",
            arg=expected.iloc[2].tolist(),
        )
    page.locator("#step").fill("3")
    page.fill("#find", "müller anna")
    expect_text(page, "#chosen", "middle (bus 1)")
    expect_text(page, "#connected", "Anna Müller (load 200), load 1")
    page.fill("#find", "9")
    expect_text(page, "#figure", "no price")
    page.locator("tr[data-step]").click()
    expect_text(page, "#figure", "8.00% of its rating")

    accounts = page.locator(".listing", has_text="Footprint")
    for _ in "falling", "rising":
        accounts.locator("th", has_text="Energy").click()
    energies = [float(own) for own in accounts.locator("td:nth-child(4)").all_inner_texts()]
    assert energies == pytest.approx(sorted(result.settlement["energy_mwh"][:-1])[:200], abs=1e-4)
    accounts.locator("input").fill("load 2")
    expect_text(accounts, "small", "62 of 252 rows")
    assert page.locator("img, svg a").count() == 0


def test_a_phone_shows_three_phases_without_scrolling_sideways(opened):
    net = short_feeder([40.0, 90.0])
    dlmp.fill_zero_sequence(net)
    dlmp.create_load_aggregator(net, 2, 0.5, 200.0, 10.0, phases="b")
    result = dlmp.run_market(net, phases=3)
    page = opened(result, width=360)
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    page.select_option("#phase", "c")
    expect_text(page, "#figure", f"{result.get_series('res_bus_3ph', 'lam_p_c').at[1, 2]:.2f}")


def test_a_comparison_fits_a_phone_and_draws_each_customer(opened):
    net = short_feeder([40.0, 90.0])
    net.bus["name"] = ["source", "middle", MARKUP]
    dlmp.create_load_aggregator(net, 2, 0.5, 200.0, 10.0)
    comparison = dlmp.compare_tariffs(net, {MARKUP: 70})
    page = opened(comparison, width=360)
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert page.locator(".schemes tbody").count() == 4
    assert page.locator(".chart .scatterlayer .point").count() == 3 * len(comparison.gains)
    assert page.locator("img, svg a").count() == 0


def test_the_map_works_in_a_notebooks_frame(opened, result):
    page = opened(dlmp.explore(result)._repr_html_())
    click_bus(page, page.frames[-1], 0)
    expect_text(page.frames[-1], "#chosen", "source (bus 0)")


def test_a_study_has_its_charts_and_its_map(opened, result, tmp_path):
    page = opened(dlmp.run_scenarios({MARKUP: result._net}, tmp_path / "study"))
    assert page.locator(".chart .cartesianlayer").count() == page.locator(".chart").count() > 5
    page.locator("#step").fill("1")
    page.fill("#find", "Anna")
    expect_text(page, "#figure", f"{result.get_series('res_bus', 'lam_p')[1].iloc[1]:,.2f}")
