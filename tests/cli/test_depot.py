"""A depot without a net, from its workbook to the sheets that its operator reads."""

import re
from pathlib import Path

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from scipy.optimize import linprog

import pp_dlmp as dlmp
from pp_dlmp._cli import outputs
from pp_dlmp._cli.example import _PRICES
from pp_dlmp._cli.example_depot import depot_rows
from pp_dlmp._cli.main import main
from pp_dlmp._workbook.template import workbook_with

TUTORIAL = Path(__file__).parents[2] / "docs" / "guides" / "depot.md"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(outputs, "write_report", lambda _, path, **__: path.touch())


def run(rows, *options, code=0):
    Path("depot.xlsx").write_bytes(workbook_with(rows))
    assert main(["run", "depot.xlsx", "--format", "xlsx", *options]) == code
    return None if code else pd.read_excel("results/results.xlsx", sheet_name=None, index_col=0)


def small(times, *stays, **connection):
    """The price rises by the row, so that a van charges as it arrives."""
    headers = "name", "arrival", "departure", "energy [kWh]"
    return {
        "stays": [dict(zip(headers, stay, strict=True)) for stay in stays],
        "ev_aggregator": [{"name": "vans", "charger [kW]": 10}],
        "ext_grid": [{"buy_price [money/MWh]": "price"} | connection],
        "series": [{"time": str(t), "price [EUR/MWh]": 100 + n} for n, t in enumerate(times)],
    }


def test_the_tutorials_depot_pays_what_an_lp_says_and_what_the_page_shows():
    sheets = run(rows := depot_rows(_PRICES))
    assert list(sheets)[:4] == ["plain_summary", "bills", "charging_kw", "summary"]
    series, stays = pd.DataFrame(rows["series"]), pd.DataFrame(rows["stays"])
    time, price, office = series.to_numpy().T
    is_in = [(stay.arrival <= time) & (time < stay.departure) for stay in stays.itertuples()]
    lp = linprog(
        np.append(np.tile(price / 4e3, len(stays)), 0.1),
        np.hstack([np.tile(np.eye(96), len(stays)), -np.ones((96, 1))]),
        -office,
        np.pad(np.kron(np.eye(len(stays)), np.full(96, 0.25)), ((0, 0), (0, 1))),
        stays["energy [kWh]"],
        [*((0, 11 * own) for own in np.ravel(is_in)), (0, 150)],
    )
    figures, kw = sheets["plain_summary"]["value"], sheets["charging_kw"].drop(columns="total")
    assert figures["Total of the bills"] == pytest.approx(lp.fun + price @ office / 4e3, abs=0.006)
    needs = stays.groupby("name", sort=False)["energy [kWh]"].sum()
    assert list(kw) == list(needs.index)
    assert kw.sum().to_numpy() / 4 == pytest.approx(needs.to_numpy(), abs=0.01)
    assert ((kw > 0) & (kw < 1)).sum().sum() <= 5

    page = TUTORIAL.read_text("utf-8")
    shown = page.split("| figure | value | unit |")[1].split("\n\n")[0].splitlines()[2:]
    assert shown
    for row in shown:
        figure, value = (cell.strip() for cell in row.split("|")[1:3])
        assert str(figures[figure]) == value
    for name, total in sheets["bills"].dropna()[["name", "total"]].to_numpy():
        assert re.search(rf"\| {name} \|.* {total:.2f} \|\n", page)


def test_a_day_without_dates_has_clock_times_and_text_stays_text():
    hours = [f"{hour:02}:00" for hour in range(24)]
    stays = ("=1+1", "22:00", "02:00", 25), ("total", "08:00", "10:00", 5)
    kw = run(small(hours, *stays))["charging_kw"]
    assert list(kw.index) == hours
    assert kw["=1+1"].dropna().to_dict() == {"00:00": 10, "01:00": 10, "22:00": 5, "23:00": 0}
    assert kw["total (vans)"]["08:00"] == kw["total"]["08:00"] == 5
    header = openpyxl.load_workbook("results/results.xlsx")["charging_kw"][1]
    assert {cell.data_type for cell in header} == {"s"}


def test_a_rolling_run_keeps_a_van_in_one_column_while_the_clocks_change():
    times = pd.date_range("2025-10-25", periods=49, freq="h", tz="Europe/Berlin")
    stays = [("van", "2025-10-25 23:00", "2025-10-26 06:00", 45)]
    stays += [("van", "2025-10-26 12:00", "2025-10-26 14:00", 10)]
    sheets = run(small(times, *stays), "--rolling", "--timezone", "Europe/Berlin")
    kw = sheets["charging_kw"]
    assert list(kw) == ["utc_offset", "total", "van"]
    twice = kw.loc[[pd.Timestamp("2025-10-26 02:00")], ["utc_offset", "van"]]
    assert twice.to_numpy().tolist() == [["UTC+02:00", 10], ["UTC+01:00", 5]]
    cost = (10 * (123 + 124 + 125 + 126 + 137) + 5 * 127) / 1e3
    assert sheets["plain_summary"]["value"]["Total of the bills"] == pytest.approx(cost, abs=0.006)


def test_a_connection_that_is_too_small_is_named_by_its_cell(capsys):
    hours = [f"{hour:02}:00" for hour in range(24)]
    rows = small(hours, ("van 7", "08:00", "10:00", 20), **{"max_p [kW]": 6})
    run(rows, code=3)
    cell = r"sheet 'ext_grid', row 4, column 'max_p \[kW\]': 10(\.01)? would do"
    assert re.search(f"(?s){cell}.*an unmet_cost in the sheet", capsys.readouterr().err)
    rows["ev_aggregator"][0]["unmet_cost [money/MWh]"] = 900
    sheets = run(rows)
    assert sheets["plain_summary"]["value"]["    van 7 lacks"] == 8
    bill = sheets["bills"].loc["storage 0", ["energy", "total"]].tolist()
    assert bill == pytest.approx([6 * (0.108 + 0.109), 12 * 0.9], rel=1e-4)


def test_a_van_that_needs_too_much_is_told_so_in_kwh(capsys):
    run(small(["00:00", "01:00"], ("van", "00:00", "01:00", 15)), code=2)
    assert "row 4 can reach 0 to 10 kWh. Change it" in capsys.readouterr().err


def test_an_empty_net_gets_one_bus_for_all_rows(caplog):
    rows = small(["00:00", "01:00"], ("van", "00:00", "01:00", 5), name="meter")
    rows["load"] = [{"name": "a", "bus": 3, "p [kW]": 2}, {"name": "b", "bus": 4, "p [kW]": 1}]
    Path("depot.xlsx").write_bytes(workbook_with(rows))
    with pytest.warns(dlmp.MarketWarning, match="buses 3, 4 count as one"):
        dlmp.load_market(net := pp.create_empty_network(), "depot.xlsx")
    assert dlmp.run_market(net).steps["exchange_mw"].tolist() == pytest.approx([0.008, 0.003])
    dlmp.set_grid_tariff(net, 0, 100, emission_t_per_mwh=0.3)
    assert dlmp.run_market(net).marginal_emissions[0].tolist() == pytest.approx(
        [0.3, 0.3], abs=0.01
    )
    assert "recycle" not in caplog.text
    dlmp.write_report(net, "report.html")
    assert 'id="map"' not in Path("report.html").read_text("utf-8")
    assert net.ext_grid["name"].tolist() == ["meter"]
    assert main(["check", "--market", "depot.xlsx"]) == 0
    assert main(["check"]) == 2


NIGHT = pd.date_range("2026-01-12 20:00", periods=6, freq="h")
VAN = "van 1", "2026-01-12 20:00", "2026-01-13 00:00", 20


@pytest.mark.parametrize("engine", ["full", "condensed"])
def test_the_connection_that_would_do_is_the_smallest(engine, capsys):
    run(small(NIGHT, VAN, **{"max_p [kW]": 3}), "--engine", engine, code=3)
    text = capsys.readouterr().err
    assert float(re.search(r": ([\d.]+) would do", text)[1]) == pytest.approx(20 / 4, abs=0.01)
    assert "between 2026-01-12 20:00 and 2026-01-13 00:00" in text and "max_p_mw" not in text


def test_the_summary_has_the_warnings_and_then_what_is_paid(monkeypatch):
    monkeypatch.setattr(outputs, "write_report", dlmp.write_report)
    stays = VAN, (*VAN[:3], 4), ("<van 2>", "2026-12-01 20:00", "2026-12-01 23:00", 5)
    figures = run(small(NIGHT, *stays, **{"max_p [kW]": 7}))["plain_summary"]["value"]
    assert re.match("WARNING.*row 6.*<van 2> at 2026-12-01 20:00", figures.index[0])
    assert re.match("WARNING.*'stays', row 5: overlaps another stay of van 1", figures.index[1])
    assert "&lt;van 2&gt; at 2026-12-01" in Path("results/report.html").read_text("utf-8")
    paid, bills = figures.filter(regex="^Paid|^Total")
    assert (paid, bills) == pytest.approx([7 * 0.303 + 3 * 0.103, 24 * 0.103], abs=0.006)
    assert len(figures.filter(like="The operator keeps the difference")) == 1


def test_mistakes_in_a_depots_workbook_are_told_with_their_remedy(capsys):
    def told(rows):
        run(rows, code=2)
        return capsys.readouterr().err

    old = told(small(NIGHT, ("van", "2025-06-26 20:00", "2025-06-26 23:00", 5)))
    assert "2026-01-12 20:00 to 2026-01-13 02:00" in old and "from 2025-06-26 20:00" in old
    rows = small(NIGHT, VAN)
    cell = "error: depot.xlsx, sheet 'ev_aggregator', row 4, column 'charger [kW]': is empty"
    assert told(rows | {"ev_aggregator": [{"name": "vans"}]}).startswith(cell)
    rows["ev_aggregator"][0]["charge_efficiency"] = 95
    assert "such as 0.95 for 95%" in told(rows)
    Path("csv").mkdir()
    Path("csv/ext_grid.csv").write_text("buy_price [ct/kWh],peak_price [EUR/kW/a]\n20,146\n")
    assert main(["check", "csv"]) == 2
    assert "divide a yearly price by 365" in capsys.readouterr().err


def test_stays_imply_a_fleet_and_check_shows_the_connection(capsys):
    rows = small(NIGHT, VAN, **{"max_p [kW]": 70, "peak_price [money/kW]": 0.4})
    del rows["ev_aggregator"]
    rows["stays"][0]["max_p [kW]"] = 11
    rows["series"] = [{"time": str(t), "price [p/kWh]": 10 + n / 10} for n, t in enumerate(NIGHT)]
    assert run(rows)["plain_summary"]["value"]["Energy charged"] == 20
    paid = 0.4 * 5 + 5 * (0.100 + 0.101 + 0.102 + 0.103)
    assert capsys.readouterr().out.splitlines()[0].endswith(f"carbon: {paid:.2f} GBP")
    assert main(["check", "depot.xlsx"]) == 0
    text = capsys.readouterr().out
    for span in "70 kW", "0.4 money/kW", "20 kWh", "100 to 105 money/MWh":
        assert f"read as {span}\n" in text
    assert "arriving 2026-01-12 20:00 and leaving 2026-01-13 00:00" in text
