"""Reading a net file as data: pandapower's loaders import any module that a file names."""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandapower as pp
import pandas as pd
from pandapower.io_utils import from_dict_of_dfs
from pandapower.network_structure import get_structure_dict

from .._errors import InputError, warn
from .._inputs.files.decoding import decode
from .._inputs.tables.cells import flags
from .._inputs.tables.spelling import pandapowers_columns
from .._types import Net

_DATA_LIBRARIES = (
    "pandapower", "pp_dlmp", "pandas", "numpy", "builtins", "networkx", "geojson", "geopandas",
    "shapely",
)  # fmt: skip
# Importing these runs a program or a test suite.
_PROGRAMS = {"__main__", "test", "tests", "testing", "conftest", "setup", "f2py", "distutils"}
_JSON_CELLS = ("object", "recycle", "q_max_characteristic", "q_min_characteristic")
_GEO_CELLS = {"bus": ["geo"], "line": ["geo"]}
_SERIES_FIELDS = ("data_source", "profile_name", "element_index")
_READ_BY_MARKET = ("p_", "q_", "min_", "max_", "vm_", "in_service", "controllable", "scaling")


def read_net_file(file: Path, encoding: str | None, allowed: Sequence[str]) -> Net:
    """`allowed` names the further modules that the file may import, with those inside them."""
    screen = _Screen(file, allowed)
    if file.suffix.lower() == ".xlsx":
        net = _from_workbook(file, screen)
    else:
        document = json.loads(decode(file.read_bytes(), str(file), encoding))
        net = pp.from_json_string(json.dumps(screen.cleaned(document, ())), convert=True)
    if isinstance(net, pp.pandapowerNet):
        screen.settle(net)
    return net


def _from_workbook(file: Path, screen: _Screen) -> Net:
    sheets = pd.read_excel(file, sheet_name=None, index_col=0, engine="openpyxl")
    for name, sheet in sheets.items():
        for column in sheet.columns.intersection([*_JSON_CELLS, *_GEO_CELLS.get(name, ())]):
            # Excel turns the texts true and false into values, which pandapower cannot read back.
            cells = sheet[column].dropna().map(lambda c: c if isinstance(c, str) else json.dumps(c))
            cleaned = [screen.cleaned_text(cell, (name, i, column)) for i, cell in cells.items()]
            sheet[column] = pd.Series(cleaned, cells.index, object)
    if "parameter" in sheets.get("parameters", ()):  # pandapower's first layout, of plain cells
        return pp.from_excel(str(file)) if not screen.left_out else None
    net = from_dict_of_dfs(sheets)
    pp.convert_format(net)
    return net


class _Screen:
    """Takes the objects of unknown modules out of pandapower's JSON, however deep they lie."""

    def __init__(self, file: Path, allowed: Sequence[str]) -> None:
        self._file, self._allowed = file, allowed
        # The place of each, its class, and whether it looks like a time series
        self.left_out: list[tuple[tuple[Any, ...], str, str, bool]] = []

    def cleaned(self, item: Any, place: tuple[Any, ...]) -> Any:
        if isinstance(item, list):
            return [
                self.cleaned(member, place) if isinstance(member, list | dict) else member
                for member in item
            ]
        if not isinstance(item, dict):
            return item
        if not ("_module" in item and "_class" in item):
            if {"columns", "index", "data"} <= set(item) and isinstance(item["data"], list):
                item = item | {"data": self._cleaned_rows(item, place)}
            return {key: self.cleaned(member, (*place, key)) for key, member in item.items()}
        module, name = str(item["_module"]), str(item["_class"])
        if not self._may_import(module, name):
            is_series = all(field in json.dumps(item) for field in _SERIES_FIELDS)
            self.left_out.append((place, module, name, is_series))
            return None
        cleaned = {key: self.cleaned(member, place) for key, member in item.items()}
        if isinstance(text := item.get("_object"), str):
            cleaned["_object"] = self._cleaned_object(text, module, place)
        return cleaned

    def cleaned_text(self, text: str, place: tuple[Any, ...]) -> str:
        return json.dumps(self.cleaned(json.loads(text), place))

    def _cleaned_object(self, text: str, module: str, place: tuple[Any, ...]) -> str:
        try:
            return self.cleaned_text(text, place)
        except json.JSONDecodeError:
            # pandas would take the text for the path of another file, or parse it more freely.
            if module.startswith("pandas") or "_module" in text or "\\" in text:
                raise InputError(
                    f"{self._file}: {_spelled(place)} holds no JSON of its own. Save the net again "
                    "with pandapower's to_json."
                ) from None
            return text

    def _cleaned_rows(self, table: dict[str, Any], place: tuple[Any, ...]) -> list[Any]:
        return [
            [
                self.cleaned(cell, (*place, index, column))
                if isinstance(cell, list | dict)
                else cell
                for column, cell in zip(table["columns"], row, strict=True)
            ]
            for index, row in zip(table["index"], table["data"], strict=True)
        ]

    def _may_import(self, module: str, name: str) -> bool:
        if any(module == package or module.startswith(f"{package}.") for package in self._allowed):
            return True
        parts = module.split(".")
        # A stored function is no data, since a controller's data source would call it.
        return parts[0] in _DATA_LIBRARIES and not _PROGRAMS & set(parts) and name != "function"

    def settle(self, net: Net) -> None:
        """Stop for an object that the market needs, and warn of the others."""
        broken = []
        for place, module, name, is_series in self.left_out:
            lead = f"{self._file}: {_spelled(place)} is a {name} of the module {module}"
            remedy = f"If you trust the file, give --allow-import {module}"
            if _is_needed(net, place, is_series):
                raise InputError(f"{lead}, and the market needs it. {remedy}.")
            warn(f"{lead}, which is not imported, so it is left out. {remedy}.")
            if len(place) > 2 and place[0] == "controller":
                broken.append(place[1])
        if broken:
            net.controller = net.controller.drop(broken, errors="ignore")


def _is_needed(net: Net, place: tuple[Any, ...], is_series: bool) -> bool:
    table, rows = (place or ("bus",))[0], net.get(place[0]) if place else None
    if len(place) < 3 or not isinstance(rows, pd.DataFrame):
        is_input = table in get_structure_dict() and not str(table).startswith(("res_", "_"))
        return (is_input and table != "name") or str(table).startswith(("dlmp_", "user_pf_"))
    _, index, column, *inside = place
    if not flags(rows, "in_service", True)[rows.index == index].any():
        return False
    if table == "controller":
        return is_series or any(field in inside for field in (*_SERIES_FIELDS, "scale_factor"))
    is_known = column in pandapowers_columns(table) or "dlmp_" in f"{table}{column}"
    is_number = str(column).startswith(_READ_BY_MARKET) or "_per_" in str(column)
    return (
        "characteristic" in table
        or is_number
        or (is_known and column not in ("name", "geo", "zone", "type"))
    )


def _spelled(place: tuple[Any, ...]) -> str:
    return " ".join(map(str, ["net." + str(place[0]), *place[1:]])) if place else "the file"
