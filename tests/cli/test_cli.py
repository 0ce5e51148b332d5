"""The command line, mostly through main() in a temporary folder."""

import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest

import pp_dlmp as dlmp
from pp_dlmp._cli import folder, outputs, run, spreadsheets
from pp_dlmp._cli import output_tables as tables
from pp_dlmp._cli.inputs import build_net
from pp_dlmp._cli.main import main
from pp_dlmp._cli.parser import build_parser

DAY = (
    "net.json --prices prices.csv --profile load.p_mw=loads.csv --profile sgen.max_p_mw=pv.csv "
    "--fleet fleet.csv --fleet-bus 3"
)


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    path = tmp_path_factory.mktemp("example")
    assert main(["example", str(path)]) == 0
    return path


@pytest.fixture(autouse=True)
def _among_example_files(example, tmp_path, monkeypatch):
    shutil.copytree(example, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    # Drawing the charts would take most of these tests' time.
    monkeypatch.setattr(outputs, "write_report", lambda _, path, **__: path.touch())


@pytest.fixture
def cli(capsys):
    def call(line, code=0):
        capsys.readouterr()
        assert main(shlex.split(line)) == code, capsys.readouterr().err
        return capsys.readouterr()

    return call


def table(name):
    return pd.read_csv(f"results/{name}.csv", index_col=0)


def contents(path="results"):
    return {file.name: file.read_bytes() for file in Path(path).iterdir()}


def built(line):
    return build_net(build_parser().parse_args(["check", *line.split()]))


def write_series(name, index, header="price", values=None):
    values = np.arange(len(index)) + 1.0 if values is None else values
    pd.Series(values, index, name=header).to_csv(name, index_label=index.name or "time")


def counted(count, name="step"):
    return pd.RangeIndex(count, name=name)


def berlin(day, freq="h", days=1):
    start, end = pd.Timestamp(day), pd.Timestamp(day) + pd.Timedelta(days=days)
    return pd.date_range(start, end, freq=freq, tz="Europe/Berlin", inclusive="left")


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "pp_dlmp", "run", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--prices" in done.stdout
    assert not {"numpy", "pandas", "pandapower", "pyomo"} & set(done.stderr.split())


def test_demo_tells_the_day_in_a_few_lines_and_its_next_step_runs(cli):
    out, err = cli("demo")
    prices = pd.read_csv("pp-dlmp-demo/prices.csv", index_col=0).stack()
    step, bus = prices.idxmax()
    assert f"{prices.min():,.0f} to {prices.max():,.0f} CNY" in out
    assert f"{bus.capitalize()} at step {step} costs" in out
    assert Path(out.split("Open ")[1].split(" in a browser")[0]).is_file()
    lines = out.splitlines()
    assert len(lines) <= 15
    assert max(map(len, lines)) <= 100
    assert not err
    cli(lines[-1].split("pp-dlmp ")[1])


def test_demo_goes_elsewhere_if_its_folder_is_taken(cli, monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    Path("pp-dlmp-demo").write_text("mine")
    out = cli("demo").out
    (report,) = tmp_path.glob("pp-dlmp-demo-*/report.html")
    assert str(report) in out
    assert Path("pp-dlmp-demo").read_text() == "mine"


def test_the_example_runs_as_printed_and_agrees_with_the_library(cli, monkeypatch):
    monkeypatch.setattr(outputs, "write_report", dlmp.write_report)
    command = cli("example 'my day'").out.splitlines()[-1]
    assert not cli(command.removeprefix("pp-dlmp")).err

    net, prices = pp.from_json("net.json"), dlmp.read_prices("prices.csv")
    dlmp.set_horizon(net, prices.index)
    dlmp.set_grid_tariff(net, 0, prices)
    dlmp.set_profile(net, "load", "p_mw", dlmp.read_profiles("loads.csv", net.load))
    dlmp.set_profile(net, "sgen", "max_p_mw", dlmp.read_profiles("pv.csv", net.sgen))
    dlmp.create_ev_aggregator(net, 3, dlmp.read_fleet("fleet.csv", prices.index))
    expected = dlmp.run_market(net).get_series("res_bus", "lam_p")

    monkeypatch.chdir("my day")
    np.testing.assert_allclose(table("prices"), expected)
    np.testing.assert_allclose(
        sum(table(f"prices_{part}") for part in tables._PARTS), expected, 1e-5
    )
    saved = pp.from_json("results/net.json")
    np.testing.assert_allclose(dlmp.get_series(saved, "res_bus", "lam_p"), expected)
    assert "<html" in Path("results/report.html").read_text(encoding="utf-8")


def test_example_never_overwrites(cli):
    Path("mine").mkdir()
    Path("mine/fleet.csv").write_text("mine")
    assert "fleet.csv" in cli("example mine", 2).err
    assert contents("mine") == {"fleet.csv": b"mine"}


def test_check_writes_nothing(cli):
    assert "5 buses x 24 steps of 1 h from 2025-06-18" in cli(f"check {DAY}").out
    assert not Path("results").exists()


def test_an_excel_net_and_a_built_in_net(cli):
    pp.to_excel(built(DAY), "day.xlsx")
    assert "24 steps" in cli("check day.xlsx").out
    assert "33 buses x 1 step of" in cli("check case33bw").out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("missing.json", "no such file"),
        ("case33", "Did you mean case33bw"),
        ("prices.csv", "no net can be read"),
        ("net.json", "Give --prices"),
        ("net.json --prices loads.csv", "as in --price-column 2"),
        ("net.json --prices 1 --sell-prices loads.csv", "as in --sell-price-column 2"),
        ("net.json --prices 1 --fleet fleet.csv", "--fleet needs --fleet-bus"),
        ("net.json --prices 1 --window-hours 4", "needs --rolling"),
        ("net.json --prices 1 --profile lode.p_mw=loads.csv", "no lode"),
        ("net.json --prices 1 --carbon-prices 1 2", "--carbon-thresholds"),
        ("net.json --prices prices.csv --day 2025-06-19", "no rows on 2025-06-19"),
        ("net.json --prices prices.csv --step-hours 5", "do not fill"),
        ("net.json --prices prices.csv --max-bus-steps 99", "--rolling, or raise --max-bus-steps"),
    ],
)
def test_input_errors(cli, line, message):
    err = cli(f"check {line}", 2).err
    assert err.startswith("error: ")
    assert message in err


@pytest.mark.parametrize("content", [b"", b"{}", b"[1]", b'{"bus": 1}', b"\x00\x01\xff", b'{"_mo'])
@pytest.mark.parametrize("name", ["bad.json", "bad.xlsx"])
def test_corrupt_nets(cli, name, content):
    Path(name).write_bytes(content)
    assert name in cli(f"check {name}", 2).err


@pytest.mark.parametrize(
    ("text", "message", "option"),
    [
        ("step\tprice\n0\t1.234\n1\t1.250\n", "--decimal '.' or --decimal ','", "--decimal ."),
        ("time,price\n01/02/2025 00:00,1\n01/02/2025 01:00,2\n", "--no-dayfirst", "--dayfirst"),
    ],
)
def test_messages_name_the_option_that_helps(cli, text, message, option):
    Path("open.csv").write_text(text)
    assert message in cli("check net.json --prices open.csv", 2).err
    assert "2 steps" in cli(f"check net.json --prices open.csv {option}").out


def test_infeasible_and_failed_days_write_nothing(cli):
    tight = "run net.json --prices 50 --profile sgen.max_p_mw=pv.csv --max-loading-percent 10"
    assert "--lost-load" in cli(tight, 3).err
    assert "--time-limit" in cli(f"run {DAY} --time-limit 1e-9", 4).err
    assert not Path("results").exists()
    assert "Load shed" in cli(f"{tight} --lost-load 5000").out
    assert table("shed_mw").to_numpy().max() > 0.001


@pytest.mark.parametrize(("error", "code"), [(KeyboardInterrupt(), 130), (KeyError("x"), 1)])
def test_other_ends_have_no_traceback(cli, monkeypatch, error, code):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(run, "run_market", fail)
    assert len(cli(f"run {DAY}", code).err.splitlines()) == 1


def test_a_closed_pipe_is_quiet():
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "pp_dlmp", "run", "case33bw"]
    done = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, check=False)
    os.close(writing)
    assert (done.returncode, done.stderr) == (141, b"")
    assert table("prices").loc[0, "bus 17"] == pytest.approx(22.94, abs=0.01)


def test_options_change_only_what_they_name():
    with pytest.warns(dlmp.MarketWarning, match="sell_price.* is dropped"):
        net = built("paper --prices -5 --carbon-quota 0.1 --min-vm-pu 0.95")
    assert (dlmp.get_series(net, "ext_grid", "buy_price") == -5).all(axis=None)
    assert dlmp.get_series(net, "ext_grid", "sell_price").isna().all(axis=None)
    assert net.ext_grid.at[0, "emission_t_per_mwh"] == 0.85
    assert net.dlmp_carbon["price_per_t"].tolist() == [60, 90, 150]
    assert (net.dlmp_carbon["quota_t_per_mwh"] == 0.1).all()
    assert net.bus.loc[5, ["min_vm_pu", "max_vm_pu"]].tolist() == [0.95, 1.1]


@pytest.mark.parametrize("day", ["2025-03-30", "2025-06-18", "2025-10-26"])
@pytest.mark.parametrize("freq", ["h", "15min"])
def test_a_day_from_a_longer_file_with_counted_hours(day, freq):
    write_series("long.csv", berlin(pd.Timestamp(day) - pd.Timedelta(days=1), freq, days=3))
    write_series("homes.csv", counted(len(berlin(day))), "homes")
    options = f"--day {day} --timezone Europe/Berlin --profile load.p_mw=homes.csv"
    homes = dlmp.get_series(built(f"net.json --prices long.csv {options}"), "load", "p_mw")[0]
    assert homes.index.equals(berlin(day, freq))
    np.testing.assert_allclose(homes, (homes.index - homes.index[0]) // pd.Timedelta("1h") + 1)


@pytest.mark.parametrize("day", ["2025-03-30", "2025-10-26"])
@pytest.mark.parametrize("pick", ["", "--day {} --timezone Europe/Berlin", "--day {}"])
def test_a_plain_day_repeats_by_clock_time(day, pick):
    times = berlin(day, days=2).tz_localize(None)
    write_series("dated.csv", times.rename("time (CET/CEST)"))
    write_series("homes.csv", pd.Index([f"{hour:02}:00" for hour in range(24)]), "homes")
    options = f"{pick.format(day)} --profile load.p_mw=homes.csv"
    with pytest.warns(dlmp.MarketWarning, match="repeated by clock time"):
        net = built(f"net.json --prices dated.csv {options}")
    homes = dlmp.get_series(net, "load", "p_mw")[0]
    np.testing.assert_allclose(homes, homes.index.hour + 1)


@pytest.mark.parametrize(
    ("index", "options", "horizon", "warns"),
    [
        (counted(25), "", "25 steps of 1 h", False),
        (counted(168), "", "168 steps of 1 h", False),
        (counted(100), "", "100 steps of 0.25 h", True),
        (counted(48), "--step-hours 1", "48 steps of 1 h", False),
        (counted(48, "hour"), "", "48 steps of 1 h", False),
        (counted(96), "--profile load.p_mw=loads.csv", "96 steps of 0.25 h", False),
        (pd.Index(["00:00", "00:30", "01:00"]), "", "3 steps of 0.5 h", False),
        (pd.Index(["06:00", "07:00"]), "", "2 steps of 1 h", True),
        (berlin("2025-06-18", "15min"), "--step-hours 1", "24 steps of 1 h", False),
        (berlin("2025-06-20"), "--sell-prices prices.csv", "24 steps of 1 h", True),
    ],
)
def test_the_horizon_comes_from_the_files(cli, index, options, horizon, warns):
    write_series("own.csv", index, values=200.0)
    out, err = cli(f"check net.json --prices own.csv {options}")
    assert horizon in out
    assert err.startswith("warning: ") if warns else not err


@pytest.mark.parametrize(
    "index",
    [
        counted(23),
        pd.date_range("2025-06-18", periods=23, freq="h"),
        pd.date_range("2025-06-18 01:00", periods=24, freq="h"),
    ],
)
def test_a_file_that_misses_a_step_is_refused(cli, index):
    write_series("short.csv", index, "homes")
    assert "short.csv: its" in cli(f"check {DAY} --profile load.p_mw=short.csv", 2).err


def test_a_stored_horizon_keeps_its_steps_and_takes_a_date():
    write_series("fine.csv", berlin("2025-06-18", "15min"))
    prices = dlmp.get_series(
        built("paper --prices fine.csv --sell-prices 0"), "ext_grid", "buy_price"
    )[0]
    assert (prices.index == berlin("2025-06-18")).all()
    np.testing.assert_allclose(prices, 4 * np.arange(24) + 2.5)


def test_a_simbench_day(cli):
    pytest.importorskip("simbench")
    assert "96 steps" in cli("check 1-LV-rural1--0-sw --day 2016-06-21 --prices prices.csv").out


def test_names_stay_text_and_numbers_stay_numbers(cli):
    net, names = built("net.json --prices -20"), ["=1+1", "@café", "-x"]
    net.load["name"] = names
    pp.to_json(net, "named.json")
    cli("run named.json")
    assert table("settlement").loc["load 0":"load 2", "name"].tolist() == [f"'{n}" for n in names]
    assert table("prices").at[0, "bus 0"] == pytest.approx(-20)

    cli("run named.json --format xlsx")
    book = openpyxl.load_workbook("results/results.xlsx")
    types = {cell.value: cell.data_type for row in book["settlement"] for cell in row}
    assert [types[name] for name in names] == ["s"] * 3
    assert book["prices"]["B2"].value == pytest.approx(-20)
    assert set(contents()) == {"results.xlsx", "net.json", "report.html", ".pp-dlmp.json"}


def test_large_tables_go_on_in_further_sheets(monkeypatch):
    monkeypatch.setattr(spreadsheets, "SHEET_ROWS", 21)
    monkeypatch.setattr(spreadsheets, "SHEET_COLUMNS", 3)
    times = berlin("2025-10-26").rename("time")
    whole = pd.DataFrame(np.arange(75).reshape(25, 3), times, list("abc"))
    spreadsheets.write_workbook(iter([("prices", whole)]), Path())
    sheets = pd.read_excel("results.xlsx", sheet_name=None, index_col=0)
    assert list(sheets) == ["prices", "prices (2)", "prices (3)", "prices (4)"]
    joined = pd.concat(sheets.values()).groupby("time", sort=False).first()
    np.testing.assert_array_equal(joined, whole)
    assert (pd.to_datetime(joined.index, utc=True) == times).all()


def test_a_rerun_replaces_its_own_files_only(cli):
    cli(f"run {DAY}")
    Path("results/notes.txt").write_text("mine")
    cli("run case33bw")
    now = contents()
    assert "stored_mwh.csv" not in now
    assert set(now) == {*json.loads(now[".pp-dlmp.json"]), ".pp-dlmp.json", "notes.txt"}

    assert "is an input" in cli("run results/net.json", 2).err
    assert contents() == now
    Path("results/prices.csv").write_text("edited")
    assert "was changed" in cli("run case33bw --format xlsx", 2).err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"run {DAY} --out .", "is an input"),
        ("run case33bw --out .", "would be lost"),
        ("run case33bw --out pv.csv", "Cannot write"),
        ("demo --out pv.csv/below", "Cannot write"),
        ("example pv.csv", "Cannot write"),
    ],
)
def test_folders_that_will_not_do(cli, line, message):
    before = contents(".")
    assert message in cli(line, 2).err
    assert contents(".") == before


def test_a_full_disk_leaves_the_last_results(cli, monkeypatch):
    def fail(*_, **__):
        raise OSError(28, "No space left on device")

    cli("run net.json --prices 1")
    before = contents()
    monkeypatch.setattr(outputs, "write_report", fail)
    assert "No space left" in cli("run net.json --prices 2", 2).err
    assert contents() == before


def test_moves_are_undone_if_one_fails():
    before = contents(".")
    with pytest.raises(FileNotFoundError):
        folder.move_all([(Path("pv.csv"), Path("moved")), (Path("net.json"), Path("no/where"))])
    assert contents(".") == before


def test_rolling_records_a_lost_day_and_resumes(cli):
    times = pd.date_range("2025-06-18", periods=12, freq="6h")
    write_series("days.csv", times)
    write_series("homes.csv", times, "homes", np.repeat([0.02, 0.4, 0.02], 4))
    line = "net.json --prices days.csv --profile load.p_mw=homes.csv --rolling --max-bus-steps 30"
    assert "12 steps" in cli(f"check {line}").out
    assert "2025-06-19" in cli(f"run {line}", 3).err
    assert table("summary")["status"].tolist() == ["cleared", "infeasible", "cleared"]
    prices = table("prices")
    np.testing.assert_allclose(prices["bus 0"], [1, 2, 3, 4, 9, 10, 11, 12], rtol=1e-4)

    first, _, last = sorted(Path("results/windows").iterdir())
    written = first.stat().st_mtime_ns
    last.unlink()
    cli(f"run {line}", 3)
    assert first.stat().st_mtime_ns == written
    pd.testing.assert_frame_equal(table("prices"), prices)


@pytest.mark.parametrize(
    ("options", "buses", "kinds"),
    [
        ("--fleet-bus 3 --fleet fleet.csv --fleet-bus 4", [3, 4], ["ev_aggregator"] * 2),
        ("--fleet fleet.csv --fleet-bus 2 --fleet-model pooled", [2, 2], ["ev_pool"] * 2),
    ],
)
def test_several_fleets_are_all_added(options, buses, kinds):
    fleets = built(f"net.json --prices 80 --fleet fleet.csv {options}").storage.iloc[1:]
    assert (fleets["bus"].tolist(), fleets["dlmp_kind"].tolist()) == (buses, kinds)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--prices 70", "--prices is given twice"),
        ("--dayfirst --no-dayfirst --profile load.p_mw=loads.csv", "--no-dayfirst is given twice"),
        (
            "--profile load.p_mw=loads.csv --profile load.p_mw=loads.csv",
            "index 0, 1, 2: is given twice",
        ),
        (
            "--fleet fleet.csv --fleet-bus 2 --fleet-bus 3",
            "2 times for 1 fleet, so it is taken as 3",
        ),
        ("--price-column Germany", "--price-column has no effect"),
        ("--sheet 1", "--sheet has no effect"),
        ("--carbon-prices 50", "nothing emits"),
    ],
)
def test_an_option_without_effect_is_named(cli, options, message):
    assert message in cli(f"check net.json --prices 80 {options}").err
