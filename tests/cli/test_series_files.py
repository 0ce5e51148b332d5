"""Published layouts, meter readings and carbon intensity, from the options to the net."""

import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

from pp_dlmp import MarketWarning
from pp_dlmp._cli.inputs import build_net
from pp_dlmp._cli.main import main
from pp_dlmp._cli.parser import build_parser
from pp_dlmp._inputs.series.horizon import read_horizon
from pp_dlmp._inputs.series.profiles import stored_profiles
from pp_dlmp._inputs.tables.findings import Findings

LAYOUTS = Path(__file__).parents[1] / "inputs" / "files" / "layouts"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("example")
    assert main(["example", str(path)]) == 0
    return shutil.copytree(LAYOUTS, path, dirs_exist_ok=True)


@pytest.fixture(autouse=True)
def _among_the_files(folder, monkeypatch):
    monkeypatch.chdir(folder)


def profiles(options):
    net = build_net(build_parser().parse_args(["check", "net.json", *shlex.split(options)]))
    horizon = read_horizon(net)
    stored = stored_profiles(net, horizon.steps, Findings())
    return {".".join(key): values.set_axis(horizon.index) for key, values in stored.items()}


def test_energy_a_step_becomes_power():
    Path("counted.csv").write_text("bakery [kWh]\n" + "3\n" * 24)
    loads = profiles(
        "--prices prices.csv --profile load.p_mw=meter_kwh_quarter_hours.csv "
        "--profile load.p_mw=counted.csv"
    )["load.p_mw"]
    np.testing.assert_allclose(loads, [[0.02, 0.003]] * 96)


def test_clock_times_are_local_on_a_day_with_two_offsets():
    with pytest.warns(MarketWarning, match="repeated by clock time"):
        read = profiles("--prices offsets_clock_change_day.csv --profile sgen.max_p_mw=pv.csv")
    assert str(read["sgen.max_p_mw"][0].idxmax()) == "2025-10-26 13:00:00+01:00"
    assert list(read["ext_grid.buy_price"][0]) == [50.5 + hour for hour in range(25)]


def test_a_day_of_hours_ending_beside_prices():
    rows = "".join(f"2025-06-{18 + n // 24} {n % 24}:00,{n}\n" for n in range(1, 25))
    Path("ends.csv").write_text("hour ending,homes\n" + rows)
    loads = profiles("--prices prices.csv --profile load.p_mw=ends.csv")["load.p_mw"]
    assert list(loads[0]) == list(range(1, 25))


def test_emissions_from_a_file():
    with pytest.warns(MarketWarning, match="in UTC.*--timezone"):
        read = profiles("--prices prices.csv --emission carbon_g_per_kwh.csv")
    np.testing.assert_allclose(read["ext_grid.emission_t_per_mwh"][0], 0.3005 + np.arange(24) / 1e3)


def test_each_file_takes_the_conditions_on_its_columns():
    read = profiles(
        "--prices long_zones.csv --price-column LBMP --where Name=BIRCH "
        "--profile load.p_mw@bakery=meter_long_import_export.csv --where 'Read Type=Import' "
        "--profile sgen.max_p_mw=meter_long_import_export.csv --where 'Read Type=Export' "
        "--profile load.p_mw@2=loads.csv --profile-column homes"
    )
    assert read["ext_grid.buy_price"].iloc[0, 0] == 40.5
    assert read["load.p_mw"].iloc[0].to_dict() == pytest.approx({1: 0.0005, 2: 0.025})
    assert list(read["sgen.max_p_mw"][0]) == [0] * 48


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--prices long_zones.csv --price-column LBMP", "as in --where Name=ALDER."),
        ("--prices prices.csv --where Name=ALDER", "no column 'Name'"),
        ("--prices carbon_g_per_kwh.csv", "Read it with --emission"),
        ("--prices 1 --profile load.p_mw=pvgis_hourly.csv", "like load.p_mw@3=FILE"),
        ("--prices 1 --profile load.p_mw@mill=pv.csv", "'mill' is no name or index in load"),
        ("--prices prices.csv --max-file-mb 0.0001", "raise the limit with --max-file-mb."),
    ],
)
def test_refusals_name_the_flag(capsys, options, message):
    assert main(["check", "net.json", *shlex.split(options)]) == 2
    assert message in capsys.readouterr().err


def test_options_describe_the_file_before_them():
    rows = "".join(f"{n + 1:02}:00,{n},{2 * n}\n" for n in range(24))
    Path("plain.csv").write_text("a,b,c\n" + rows)
    read = profiles(
        "--prices plain.csv --column 2 --unit ct/kWh --stamps end "
        "--profile load.p_mw@bakery=plain.csv --column 3 --unit kW --time-column a"
    )
    assert list(read["ext_grid.buy_price"][0]) == [10 * n for n in range(24)]
    np.testing.assert_allclose(read["load.p_mw"][1], np.arange(24) / 500)


def test_check_shows_how_each_file_was_understood(capsys):
    Path("log.csv").write_text("a,b,c\n08:00,10:00,5.5\n")
    line = "check net.json --prices prices.csv --unit ct/kWh "
    line += "--fleet-bus 3 --charger-mw 0.01 --fleet log.csv"
    assert main(line.split()) == 2
    assert "--time-column 1 --time-column 2 (after log.csv)" in capsys.readouterr().err
    assert main(f"{line} --time-column 1 --time-column 2 --column 3 --unit kWh".split()) == 0
    shown = capsys.readouterr().out
    for fact in "(column 1); starts of the steps", "24 of 60 min", "in cents per kWh", "as 5.5 kWh":
        assert fact in shown
