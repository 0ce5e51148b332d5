"""The table of capacities in the plot, the report, the command and the workbook."""

import pandapower as pp
import pandas as pd
import pytest
from matplotlib.figure import Figure
from test_hosting_capacity import SUN, battery, village

import pp_dlmp as dlmp
from pp_dlmp._cli.main import main


def test_the_map_and_the_report_show_the_capacities(tmp_path):
    battery(net := village())
    net.bus.loc[3, "name"] = "<b>farm"
    table = dlmp.find_hosting_capacity(net, ["<b>farm", 5], SUN)
    dots = dlmp.plot.hosting_capacity(table, ax=Figure().subplots()).collections[2]
    assert list(dots.get_array()) == list(1e3 * table["capacity_mw"])  # in kW
    dlmp.set_grid_tariff(net, 0, 50.0)
    dlmp.write_report(dlmp.run_market(net), tmp_path / "report.html", hosting=table)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Capacity on the map" in page and "Stores and flexible loads" in page
    assert "&lt;b&gt;farm" in page and "<b>farm" not in page
    with pytest.raises(dlmp.InputError, match="find_hosting_capacity"):
        dlmp.plot.hosting_capacity(pd.DataFrame(table.to_dict()))


@pytest.mark.parametrize("way", ["options", "workbook"])
def test_the_command_answers_as_the_function_does(way, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pp.to_json(net := village(), "net.json")
    if way == "options":
        pd.DataFrame({"sun": 7 * SUN}).to_csv("sun.csv", index=False)
        more = "--plant sun.csv --bus 3 5 --together --max-curtailed-share 0.05"
    else:
        (tmp_path / "market").mkdir()
        pd.DataFrame({"sun": SUN}).to_csv("market/series.csv", index=False)
        rows = "bus,profile,max_curtailed_share,together\n3,sun,0.05,yes\n5,,,\n"
        (tmp_path / "market" / "hosting.csv").write_text(rows)
        more = "--market market"
    assert main(["hosting", "net.json", *more.split()]) == 0
    expected = dlmp.find_hosting_capacity(net, [3, 5], SUN, together=True, max_curtailed_share=0.05)
    written = pd.read_csv("hosting/hosting_capacity.csv", index_col="bus")
    assert written["capacity_mw"].to_dict() == pytest.approx(
        expected["capacity_mw"].to_dict(), 1e-4
    )
