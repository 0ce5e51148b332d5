"""The commands that go beyond one clearing, on a 250 kVA transformer."""

import shlex
from pathlib import Path

import openpyxl
import pandapower as pp
import pandas as pd
import pytest

import pp_dlmp as dlmp
from pp_dlmp._cli.main import main


@pytest.fixture(autouse=True)
def net(tmp_path, monkeypatch):
    """Two days of two steps each."""
    monkeypatch.chdir(tmp_path)
    net = pp.create_empty_network()
    pp.create_buses(net, 2, [20.0, 0.4])
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "0.25 MVA 20/0.4 kV")
    dlmp.set_limits(net)
    dlmp.set_horizon(net, times := pd.date_range("2025-06-01", periods=4, freq="12h"))
    for name, prices in ("spot", [20, 100, 100, 30]), ("night", [10, 90, 20, 80]):
        pd.Series(prices, times, name="price").to_csv(f"{name}.csv", index_label="time")
    return net


def cli(net, command, options, code=0):
    pp.to_json(net, "net.json")
    assert main([command, "net.json", "--prices", "spot.csv", *shlex.split(options)]) == code


def test_compare_lets_storage_respond_and_adds_up_the_days(net, capsys):
    pp.create_load(net, 1, 0.1)
    dlmp.create_battery(net, 1, 0.3, 5.0)
    cli(net, "compare", "--by-day --tariff night=night.csv --tariff @flat=60 --dim-to-mw 0.1")
    schemes = pd.read_csv("comparison/schemes.csv", index_col=0)
    assert {"uncontrolled", "dimming", "envelopes", "'@flat"} <= set(schemes.index)
    assert schemes.at["night", "price"] == pytest.approx(50)
    # The battery adds its 300 kW to the load, or 100 kW if it is dimmed.
    assert schemes.at["grid tariff", "peak_mw"] == pytest.approx(0.4, rel=0.05)
    assert schemes.at["dimming", "peak_mw"] == pytest.approx(0.2, rel=0.05)
    assert schemes.at["grid tariff", "verdict"] in capsys.readouterr().out
    assert pd.read_csv("comparison/broken_limits.csv")["day"].nunique() == 2
    assert "'@flat" in pd.read_csv("comparison/gains.csv")
    assert "2 days" in Path("comparison/report.html").read_text("utf-8")


def test_envelopes_need_no_feasible_market(net, capsys):
    pp.create_sgens(net, [1, 1, 1], [0.2, 0.2, 0.05], name=["=north", "south", "shed"])
    cli(
        net,
        "envelopes",
        "--table sgen --index =north 1 --phases 3 --fill-zero-sequence --format xlsx",
    )
    header, *rows = openpyxl.load_workbook("envelopes/results.xlsx")["envelopes"].rows
    first = dict(zip((cell.value for cell in header), rows[0], strict=True))
    assert len(rows) == 2 * 4
    assert (first["customer"].value, first["customer"].data_type) == ("=north", "s")
    assert first["export_kw"].value == pytest.approx((250 - 50) / 2, rel=0.04)
    assert Path("envelopes/report.html").exists()

    cli(net, "envelopes", "--table sgen --index west", 2)
    assert "no row of net.sgen has the index or name 'west'" in capsys.readouterr().err
    cli(net, "envelopes", "--table sgen --index shed", 3)
    assert set(pd.read_csv("envelopes/broken_limits.csv")["table"]) == {"trafo"}
    assert 'class="verdict failed"' in Path("envelopes/report.html").read_text("utf-8")


def test_a_tariff_that_is_a_number_takes_its_unit(net):
    cli(net, "compare", "--tariff flat=30 --unit ct/kWh")
    assert pd.read_csv("comparison/schemes.csv", index_col=0).at["flat", "price"] == 300
    cli(net, "compare", "--tariff flat=30 --unit kW", 2)
