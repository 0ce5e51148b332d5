"""A workbook gives the market that the same calls in Python give."""

import copy
import csv

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from checks import add_generator, assert_same_net, series, short_feeder, warnings_of
from numpy.testing import assert_allclose

import pp_dlmp as dlmp
from pp_dlmp._cli.main import main
from pp_dlmp._participants import kinds
from pp_dlmp._workbook.headers import Scale, header_of, scale_of_header
from pp_dlmp._workbook.layouts import layouts

PRICE, HEAT = [40.0, 120.0, 30.0, 90.0], [100.0, 250.0, 50.0, 200.0]
SHEETS = {
    "Heat pumps": [
        ["name", "bus", "site", "max_p [kW]", "heat_demand [kW]", "COP", "store_kwh", "note"],
        ["mill", "end", "yard", 120.5, "heat", 3.2, 900, "as the load is called"],
    ],
    "Batteries": [
        ["Name", "Bus", "Max P (MW)", "max_e_mwh", "charge_efficiency", "soc [%]", "in_service"],
        ["shed", 1, 0.25, 1.5, "90%", 50, "yes"],
        ["spare", 1, 0.25, 1.5, "-", None, "no"],
    ],
    "ev_aggregator": [
        ["name", "bus", "charger [kW]", "unmet_cost [EUR/kWh]"],
        ["vans", 2, 22, 0.5],
        ["cars", 1, 11, 0.5],
    ],
    "stays": [
        ["fleet", "plug in", "plug out", "energy [kWh]"],
        ["vans", "01:30", "13:00", 400],
        ["cars", "19:00", "05:00", 30.5],
    ],
    "load": [["name", "site"], ["mill", "Yard"]],
    "sgen": [["name", "bus", "max_p_kw", "cost [ct/kWh]"], ["engine", 1, 300, 8.5]],
    "sites": [
        ["name", "max_import_kw", "import_fee_ct_per_kwh", "peak_price [EUR/kW]"],
        ["yard", 1100, 2.5, 0.02],
    ],
    "ext_grid": [
        ["buy_price", "emission [g/kWh]", "peak_price [EUR/kW]"],
        ["price", 400, 0.15],
    ],
    "carbon": [["from_t", "price [EUR/t]", "quota [t/MWh]"], [0, 20, 0.1], [5, 60, None]],
    "series": [
        ["time", "price [ct/kWh]", "heat [kWh]"],
        *([f"{6 * t:02}:00", PRICE[t] / 10, 6 * HEAT[t]] for t in range(4)),
    ],
}


def bare_net():
    net = short_feeder([1.0] * 4, 6.0)
    net.load["name"], net.bus["name"] = "mill", ["source", "middle", "end"]
    return net


@pytest.fixture(scope="module")
def expected():
    net = bare_net()
    dlmp.set_grid_tariff(net, 0, PRICE, emission_t_per_mwh=0.4, peak_price_per_mw=150)
    dlmp.set_carbon_tiers(net, [5], [20, 60], 0.1)
    dlmp.create_heat_pump(net, 2, 0.1205, np.divide(HEAT, 1e3), 3.2, store_mwh=0.9)
    net.load["site"] = "yard"
    dlmp.set_site(net, "yard", max_import_mw=1.1, import_fee_per_mwh=25, peak_price_per_mw=20)
    dlmp.create_battery(net, 1, 0.25, 1.5, charge_efficiency=0.9, soc_percent=50)
    columns = ["arrival_step", "departure_step", "energy_mwh", "max_p_mw"]
    for bus, stay in (2, [0.25, 13 / 6, 0.4, 0.022]), (1, [19 / 6, 5 / 6, 0.0305, 0.011]):
        fleet = pd.DataFrame([stay], columns=columns)
        dlmp.create_ev_aggregator(net, bus, fleet, unmet_cost_per_mwh=500)
    add_generator(net, 1, 0.3, 85.0)
    return dlmp.run_market(net)


def as_workbook(sheets, folder):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "market.xlsx")
    return folder / "market.xlsx"


def as_folder(sheets, folder, delimiter=",", encoding="utf-8"):
    def spelled(cell):
        return str(cell).replace(".", ",") if isinstance(cell, float) and delimiter == ";" else cell

    for name, rows in sheets.items():
        with (folder / f"{name}.csv").open("w", encoding=encoding, newline="") as file:
            csv.writer(file, delimiter=delimiter).writerows(map(spelled, row) for row in rows)
    return folder


def with_titles(sheets):
    return {name: [["Our street"], [], *rows, []] for name, rows in sheets.items()}


WAYS = {
    "workbook": as_workbook,
    "folder": as_folder,
    "semicolons": lambda sheets, folder: as_folder(sheets, folder, ";", "utf-8-sig"),
    "tabs": lambda sheets, folder: as_folder(with_titles(sheets), folder, "\t", "utf-16"),
    "titles": lambda sheets, folder: as_workbook(with_titles(sheets), folder),
    "text": lambda sheets, folder: as_workbook(
        {n: [[c and f" {c} " for c in row[::-1]] for row in rows] for n, rows in sheets.items()},
        folder,
    ),
}


@pytest.mark.parametrize("way", WAYS)
def test_it_gives_the_market_of_the_same_calls(way, expected, tmp_path):
    net = bare_net()
    for _ in range(2 if way == "workbook" else 1):
        dlmp.load_market(net, WAYS[way](SHEETS, tmp_path))
    result = dlmp.run_market(net)
    assert result.welfare == pytest.approx(expected.welfare, rel=1e-8)
    assert result.unmet_mwh == pytest.approx(0.4 - 11.5 * 0.022, abs=1e-6)
    assert (len(net.load), len(net.storage), len(net.poly_cost)) == (2, 4, 1)


def test_reserve_goes_from_a_sheet_to_the_commands_tables(tmp_path):
    sheets = {
        "battery": [["max_p [kW]", "max_e [kWh]", "reserve_cost [ct/kW/h]"], [100, 4000, 0.2]],
        "Reserves": [
            ["direction", "price_per_mw_h", "required [kW]", "hours"],
            ["Up", "capacity", None, 0.5],
            ["down", None, "need", None],
        ],
        "ext_grid": [["buy_price"], [50]],
        "series": [["step", "capacity [EUR/kW/h]", "need"], [0, 0.003, 20], [1, 0.001, 30]],
    }
    path, out = as_workbook(sheets, tmp_path), tmp_path / "out"
    assert main(["run", str(path), "--out", str(out)]) == 0
    expected = {"up_mw": [0.1, 0], "down_mw": [0.02, 0.03], "up_prices": [3, 1], "down_prices": 2}
    for name, values in expected.items():
        assert_allclose(pd.read_csv(out / f"reserve_{name}.csv").iloc[:, -1], values, atol=1e-4)
    for row, message in (
        (["sideways", 1], "row 4, column .*direction.*: is no direction"),
        (["up", 1], "row 4, column .*direction.*: is given twice"),
    ):
        wrong = sheets | {"Reserves": [*sheets["Reserves"], row]}
        with pytest.raises(dlmp.InputError, match=message):
            dlmp.load_market(pp.create_empty_network(), as_workbook(wrong, tmp_path))


def test_every_declared_column_can_be_given_as_the_template_heads_it():
    offered = {column.name for layout in layouts().values() for column in layout.columns}
    assert {column.name for kind in kinds() for column in kind.columns} <= offered
    for layout in layouts().values():
        for column in layout.columns:
            header = header_of(column)
            in_kilo = Scale(-3 * ("[k" in header) + 3 * ("/kW]" in header))
            for spelling, scale in (header, in_kilo), (column.name, Scale()):
                found = {c.name: scale_of_header(spelling, c) for c in layout.columns}
                assert {n: s for n, s in found.items() if s is not None} == {column.name: scale}


def changed(sheet, row, place, cell):
    sheets = copy.deepcopy(SHEETS)
    sheets[sheet][row][place] = cell
    return sheets


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("Heat pumps", 1, 5, 0), "'Heat pumps', row 2, column 'COP': is not above 0"),
        (("Heat pumps", 1, 5, None), "row 2, column 'COP': is missing"),
        (("Heat pumps", 1, 5, "=1+2"), "row 2: '#FORMULA.' in column 'COP' has no value"),
        (("Heat pumps", 1, 4, "haet"), "row 2: 'haet' in column 'heat_demand .kW.' is no number"),
        (("Heat pumps", 1, 4, "price"), "'series', row 1: .*does not suit heat_demand_mw"),
        (("Heat pumps", 1, 3, 1), "row 2, column 'heat_demand .kW.': cannot be met"),
        (("Heat pumps", 1, 1, "ende"), "row 2, column 'bus': .*Write 'end'"),
        (("Heat pumps", 1, 2, "yrd"), "row 2, column 'site': names no site"),
        (("Heat pumps", 0, 3, "max_p"), "row 1: column 'max_p' has no unit"),
        (("Heat pumps", 0, 3, "max_p_mw [kW]"), "row 1: column 'max_p_mw .kW.' has no unit that"),
        (("Heat pumps", 0, 6, "stor [kWh]"), "row 1: .* is unknown .*'store .kWh.'"),
        (("Batteries", 2, 0, "shed"), "row 3, column 'Name': means the same storage as .*row 2"),
        (("Batteries", 1, 3, None), "row 2, column 'max_e_mwh': is missing"),
        (("Batteries", 1, 6, "maybe"), "row 2: 'maybe' in column 'in_service'"),
        (("ev_aggregator", 1, 3, None), "'stays', row 2, column 'energy .kWh.': .*cannot reach"),
        (("ev_aggregator", 1, 2, None), "row 2, column 'charger .kW.': is empty, .*'stays'"),
        (("stays", 1, 0, "van"), "'stays', row 2: 'van' in column 'fleet' names no fleet"),
        (("load", 1, 0, "mil"), "'load', row 2, column 'bus': is empty.*write 'mill'"),
        (("carbon", 2, 1, 10), "'carbon', row 3, column 'price .EUR/t.': is empty or falls"),
    ],
)
@pytest.mark.filterwarnings("ignore::pp_dlmp.MarketWarning")
def test_an_error_names_sheet_row_and_column_and_changes_nothing(change, message, tmp_path):
    net = bare_net()
    before = copy.deepcopy(net)
    with pytest.raises(dlmp.InputError, match=message):
        dlmp.load_market(net, as_workbook(changed(*change), tmp_path))
    assert_same_net(net, before)


def test_what_is_not_read_is_named(tmp_path):
    sheets = changed("ext_grid", 1, 0, 50) | {"my sums": [[1]], "#old": [[1]]}
    sheets["Batteries"][1][5] = 0.5
    text = warnings_of(dlmp.load_market, bare_net(), as_workbook(sheets, tmp_path))
    assert "sheet 'my sums': is not read" in text and "#old" not in text
    assert "column 'price [ct/kWh]': has no effect" in text and "taken as 0.5 percent" in text
    with pytest.raises(dlmp.InputError, match="Rename it to 'battery'"):
        dlmp.load_market(bare_net(), as_workbook(SHEETS | {"batery": [[1]]}, tmp_path))


def test_a_title_gives_the_unit_and_totals_and_idle_wallboxes_do_no_harm(expected, tmp_path):
    sheets = changed("series", 0, 1, "price")
    sheets["series"].insert(0, ["Prices in ct/kWh"])
    sheets["sgen"].append(["Total", None, 300])
    sheets["ev_aggregator"].append(["guests", 1, 11])
    text = warnings_of(dlmp.load_market, net := bare_net(), as_workbook(sheets, tmp_path))
    assert "row 4, column 'name': has no stay in the horizon" in text
    assert dlmp.run_market(net).welfare == pytest.approx(expected.welfare, rel=1e-8)


def test_times_of_day_are_not_shifted_against_the_stays(tmp_path):
    rows = [[f"{(12 + 6 * t) % 24:02}:00", 5, 600] for t in range(4)]
    sheets = SHEETS | {"series": [SHEETS["series"][0], *rows]}
    with pytest.raises(dlmp.InputError, match="from hour 12 are not the horizon's 24 h from 00:00"):
        dlmp.load_market(bare_net(), as_workbook(sheets, tmp_path))


def test_taps_a_row_of_units_and_a_log_beside_the_workbook(tmp_path):
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 110.0))
    pp.create_transformer(net, 0, pp.create_bus(net, 20.0), "25 MVA 110/20 kV", name="T1")
    (tmp_path / "log.csv").write_text("start,end,kWh\n2025-06-18 00:30,2025-06-18 01:45,9\n")
    times = pd.date_range("2025-06-18", periods=2, freq="h")
    sheets = {
        "taps": [["table", "element", "cost_per_move"], ["trafo", "T1", 2]],
        "load": [["bus", "p", "q"], [None, "kW", "kvar"], [1, "shop", 50]],
        "ev_aggregator": [["bus", "stays", "charger_kw"], [1, "log.csv", 11]],
        "ext_grid": [["buy_price"], [80]],
        "series load": [["time", "shop"], [times[0], 400], [times[1], 600]],
    }
    dlmp.load_market(net, as_workbook(sheets, tmp_path))
    assert list(dlmp.run_market(net).steps.index) == list(times)
    assert_allclose(series(net, "res_load", "p_mw")[:, 0], [0.4, 0.6])
    assert series(net, "res_storage", "p_mw").sum() == pytest.approx(0.009)
    assert net.trafo.at[0, "cost_per_move"] == 2 and "tap_pos" in net.res_trafo


def test_the_examples_street_clears_from_the_command_alone(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["example", "."]) == 0
    command = next(line for line in capsys.readouterr().out.splitlines() if "--market" in line)
    assert main(command.split()[1:]) == 0
    assert not capsys.readouterr().err
    assert pd.read_csv("results/sites_mw.csv")["site 0"].max() == pytest.approx(0.045, abs=1e-6)
    net = pp.from_json("net.json")
    dlmp.load_market(net, "market.xlsx")
    welfare = pd.read_csv("results/summary.csv").at[0, "welfare"]
    assert welfare == pytest.approx(dlmp.run_market(net).welfare)

    (tmp_path / "heat.csv").write_text("hour,kW\n" + "".join(f"{t},4\n" for t in range(24)))
    (tmp_path / "log.csv").write_text("start,end,kWh\n08:00,08:30,9\n")
    options = ["--prices", "prices.csv", "--profile", "load.heat_demand_mw@farm heating=heat.csv"]
    options += [
        "--fleet",
        "log.csv",
        "--fleet-bus",
        "2",
        "--charger-mw",
        "0.011",
        "--unmet-cost",
        "900",
    ]
    assert main([*command.split()[1:], *options, "--peak-price", "500", "--max-file-mb", "9"]) == 0
    assert capsys.readouterr().err.count("overrules") == 3
    assert pd.read_csv("results/summary.csv").at[0, "unmet_mwh"] == pytest.approx(0.0035, abs=1e-6)
    assert pd.read_csv("results/prices_peak.csv")["bus 0"].sum() == pytest.approx(500, abs=0.01)


def test_fleets_that_share_a_sheet_keep_their_own_days_chargers_and_spellings(tmp_path):
    stays = [
        ["a", "2025-06-18 06:00", "2025-06-18 18:00", 10],
        ["b", "2025-06-20 12:00", "2025-06-20 18:00", 20],
        ["c", "18:00", "06:00", 30],
        ["d", "2025-06-18 00:00", "2025-06-18 12:00", 40],
        ["a", "2025-06-18 12:00", "2025-06-18 18:00", 50],
        ["e", "2025-06-18 06:00", "2025-06-18 12:00", 60],
    ]
    fleets = [[name, 1, 22 if name == "d" else 11] for name in "abcdef"]
    sheets = {
        "ev_aggregator": [["name", "bus", "charger_kw"], *fleets],
        "stays": [["fleet", "start", "end", "kWh"], *stays],
    }
    net = bare_net()
    with pytest.warns(dlmp.MarketWarning, match="row 7, column 'name': has no stay"):
        dlmp.load_market(net, as_workbook(sheets, tmp_path))
    assert net.storage["in_service"].tolist() == [True] * 5 + [False]
    stored = net.storage.merge(net.dlmp_fleet, left_on="dlmp_fleet", right_on="fleet")
    columns = ["name_x", "stay", "arrival_step", "departure_step", "max_p_mw"]
    assert stored[columns].to_numpy().tolist() == [
        ["a", 2, 1, 3, 0.011],
        ["a", 6, 2, 3, 0.011],
        ["b", 3, 2, 3, 0.011],
        ["c", 4, 3, 1, 0.011],
        ["d", 5, 0, 2, 0.022],
        ["e", 7, 1, 2, 0.011],
    ]
