"""The command line takes a net file as data, and imports no module that it names."""

import json
import sys
from pathlib import Path

import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from checks import quietly, short_feeder
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

from pp_dlmp._cli.main import main

MODULE = """
from pandapower.control.basic_controller import Controller
from pandapower.timeseries import DFData

class Source(DFData): pass
class Watcher(Controller): pass
def note(): pass
"""
FOREIGN = {"_module": "theirs", "_class": "function", "_object": "note"}


@pytest.fixture(autouse=True)
def theirs(tmp_path, monkeypatch):
    (tmp_path / "theirs.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    yield __import__("theirs")
    sys.modules.pop("theirs", None)


def check(capsys, file, *flags):
    sys.modules.pop("theirs", None)
    code = main(["check", file, *flags])
    return code, capsys.readouterr().err, "theirs" in sys.modules


def save(net, suffix):
    quietly(pp.to_json if suffix == "json" else pp.to_excel, net, f"net.{suffix}")
    return f"net.{suffix}"


@pytest.mark.parametrize("suffix", ["json", "xlsx"])
def test_a_controller_that_the_market_would_not_run_is_left_out(theirs, suffix, capsys):
    net = short_feeder([50, 60])
    theirs.Watcher(net)
    code, err, imported = check(capsys, save(net, suffix))
    assert (code, imported) == (0, False)
    assert "net.controller 0 object is a Watcher of the module theirs" in err


@pytest.mark.parametrize("suffix", ["json", "xlsx"])
def test_a_data_source_stops_the_run_unless_its_module_is_allowed(theirs, suffix, capsys):
    net = short_feeder([50, 60])
    ConstControl(net, "load", "p_mw", 0, "a", theirs.Source(pd.DataFrame({"a": [1.0, 2.0]})))
    file = save(net, suffix)
    code, err, imported = check(capsys, file)
    assert (code, imported) == (2, False)
    assert "the market needs it" in err
    assert check(capsys, file, "--allow-import", "theirs") == (0, "", True)


def in_cell(column):
    def plant(items):
        table = json.loads(items["load"]["_object"])
        table["data"][0][table["columns"].index(column)] = FOREIGN
        items["load"]["_object"] = json.dumps(table).replace("_module", "\\u005fmodule")

    return plant


def in_other_file(items):
    in_cell("name")(items)
    Path("load.json").write_text(items["load"]["_object"])
    items["load"]["_object"] = str(Path("load.json").absolute())


@pytest.mark.parametrize(
    ("plant", "code"),
    [
        (lambda items: items.update(note=FOREIGN), 0),
        (lambda items: items.update(note={"deep": [[FOREIGN]]}), 0),
        (lambda items: items.update(note=FOREIGN | {"_module": "builtins", "_object": "len"}), 0),
        (in_cell("name"), 0),
        (in_cell("p_mw"), 2),
        (lambda items: items.update(load=FOREIGN), 2),
        (in_other_file, 2),
    ],
)
def test_no_place_in_a_file_imports_a_module(plant, code, capsys, tmp_path):
    document = json.loads(pp.to_json(short_feeder([50, 60])))
    plant(document["_object"])
    (tmp_path / "net.json").write_text(json.dumps(document))
    found, err, imported = check(capsys, "net.json")
    assert (found, imported) == (code, False)
    assert err.startswith("error: net.json: net." if code else "warning: net.json: net.")


def test_nor_do_a_workbooks_geodata(capsys):
    file = save(short_feeder([50, 60]), "xlsx")
    book = openpyxl.load_workbook(file)
    headers = [cell.value for cell in book["bus"][1]]
    book["bus"].cell(2, headers.index("geo") + 1, json.dumps(FOREIGN))
    book.save(file)
    assert check(capsys, file)[::2] == (0, False)


def test_pandapowers_own_objects_and_text_like_them_pass(capsys):
    net = short_feeder([50, 60])
    net.load["name"] = json.dumps(FOREIGN)
    ConstControl(net, "load", "p_mw", [0], ["a"], DFData(pd.DataFrame({"a": [1.0, 2.0]})))
    assert check(capsys, save(net, "json")) == (0, "", False)
