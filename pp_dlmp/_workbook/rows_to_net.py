"""Putting a workbook's rows into a net: elements, sites, taps and carbon tiers."""

import re
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from .._errors import InputError, warn
from .._inputs.files.cells import fold
from .._inputs.files.profile_file import elements_called
from .._inputs.net.carbon_tiers import set_carbon_tiers
from .._inputs.net.findings import listing
from .._inputs.net.profiles import replace_values
from .._inputs.net.replacement import mark_elements
from .._inputs.net.sites import TABLE as SITE_TABLE
from .._inputs.net.sites import has_sites, set_site, site_names
from .._inputs.net.tables import (
    KIND_COLUMN,
    flags,
    names_of,
    need_format,
    numbers,
    set_cells,
    texts,
)
from .._inputs.net.tap_changers import POSITION, set_tap_control
from .._participants.battery import Batteries
from .._participants.creation import create_row
from .._participants.ext_grid import ExternalGrids
from .._participants.load import ControllableLoads
from .._participants.storage import Stores
from .._types import Net
from .entries import Entry
from .layouts import COSTS, STAYS, store_defaults
from .series_sheets import Use

Cell = tuple[str, int, str]  # table, index and column
_NO_CELLS = ("name", "bus", "index", STAYS, "charger_mw")
_NEW_IN_FORMAT_2 = {"peak_price_per_mw", "unmet_cost_per_mwh", "at_least_departure"}


class Writer:
    """Writes the numbers. The cells that name a series are `waiting` for the horizon."""

    def __init__(self, net: Net) -> None:
        self.net = net
        self.origins: dict[tuple[str, int], Entry] = {}
        self.waiting: dict[Cell, tuple[Entry, Use]] = {}

    def add_site(self, entry: Entry) -> None:
        if "name" not in entry.values:
            raise entry.error("name", "is empty", "Give the site a name")
        index = self._site(entry.values["name"])
        self._write(
            entry, SITE_TABLE, set_site(self.net, entry.values["name"]) if index is None else index
        )

    def add_element(self, entry: Entry) -> None:
        assert entry.layout.kind is not None
        kind, values = entry.layout.kind, entry.values
        if kind is Batteries and "max_p_mw" in values:
            values.setdefault("min_p_mw", -values["max_p_mw"])
        if not set(fold(values.get("phases", ""))) <= set("abc, +/"):
            raise entry.error("phases", "names no phases", "Give a, b, c or several, for L1 to L3")
        if "site" in values:
            if (site := self._site(values["site"])) is None:
                raise entry.error("site", "names no site", "Give it a row in the sheet of sites")
            values["site"] = site_names(self.net[SITE_TABLE], "name")[site]
        for index in self._existing(entry) or [self._create(entry)]:
            if (kind.table == "sgen" and "max_p_mw" in values) or kind is ControllableLoads:
                self._make_flexible(entry, kind.table, index)
            self._write(entry, kind.table, index)
            mark_elements(self.net, kind.table, [index])

    def add_taps(self, entry: Entry) -> None:
        options = dict(entry.values)
        if (table := fold(options.pop("table", ""))) not in POSITION:
            raise entry.error("table", "has no positions", "Give trafo, trafo3w or shunt")
        index = self._find(entry, "element", table) if options.pop("element", None) else None
        try:
            set_tap_control(self.net, table, index, **_numbers_only(entry, options))
        except InputError as error:
            first = error.findings.iloc[0] if error.findings is not None else {}
            name = first["column"] if first["column"] in options else "element"
            raise entry.error(name, first["problem"], first["remedy"]) from None

    def add_carbon(self, entries: list[Entry]) -> None:
        tiers = pd.DataFrame([_numbers_only(entry, entry.values) for entry in entries])
        tiers = tiers.reindex(columns=[column.name for column in entries[0].layout.columns])
        starts, prices, quotas = tiers.to_numpy(float).T
        starts[0], quota = np.nan_to_num(starts[0]), np.append(quotas[~np.isnan(quotas)], 0)[0]
        for name, is_right, problem, remedy in (
            (
                "from_t",
                np.append(starts[0] == 0, np.diff(starts) > 0),
                "does not rise from 0",
                "Sort the tiers",
            ),
            (
                "price_per_t",
                np.diff(prices, prepend=0) >= 0,
                "is empty or falls",
                "Give rising prices",
            ),
            (
                "quota_t_per_mwh",
                np.isnan(quotas) | (quotas == abs(quota)),
                "differs or is negative",
                "Give one, 0 or more",
            ),
        ):
            if not is_right.all():
                raise entries[int(is_right.argmin())].error(name, problem, remedy)
        set_carbon_tiers(self.net, starts[1:], prices, None if np.isnan(quotas).all() else quota)

    def _site(self, name: str) -> int | None:
        names = site_names(self.net[SITE_TABLE], "name") if has_sites(self.net) else {}
        return next((index for index, own in names.items() if fold(own) == fold(name)), None)

    def _find(self, entry: Entry, name: str, table: str, prefix: str = "") -> int:
        rows, text = self.net[table], entry.values[name]
        found = elements_called(rows, prefix + text)
        if len(found) == 1:
            return int(found[0])
        if len(found):
            remedy = f"Write it like 'index {found[0]}'"
            remedy += ", or head the column 'bus index' or 'bus name'" * (name == "bus")
            raise entry.error(name, f"could mean {table} {listing(found)}", remedy)
        likely = get_close_matches(text, names_of(rows), 1)
        remedy = f"Write {likely[0]!r} if you meant that" if likely else "Give a name or an index"
        raise entry.error(name, f"the net has no {table} {entry.values[name]!r}", remedy)

    def _existing(self, entry: Entry) -> list[int]:
        """A name finds only rows of the sheet's kind: a house and its heat pump may share one."""
        layout, values = entry.layout, entry.values
        assert layout.kind is not None
        table = layout.kind.table
        rows = self.net[table]
        is_own = texts(rows, KIND_COLUMN).isin([layout.kind.name])
        if layout.is_plain or layout.kind is Batteries:
            is_own |= texts(rows, KIND_COLUMN) == ""
        found = rows.index[is_own & (names_of(rows).map(fold) == fold(values.get("name", "\0")))]
        if "index" in values:
            found = pd.Index([self._find(entry, "index", table, "index ")])
            if not is_own[found[0]]:
                raise entry.error("index", f"{table} {found[0]} is no {layout.name}", "Empty it")
        if layout.kind is ExternalGrids and not len(found):
            return [self._find(entry, "name", table)] if "name" in values else list(rows.index)
        if len(found) and "bus" in values:
            at_bus = found[rows.loc[found, "bus"] == self._find(entry, "bus", "bus")]
            if not len(at_bus):
                problem = f"{table} {found[0]} has this name or index, and stands at another bus"
                raise entry.error(
                    "bus", problem, "Empty the cell, or give the new one its own name"
                )
            found = at_bus
        if len(found) > 1:
            problem = f"could mean {table} {listing(found)}"
            raise entry.error("name", problem, "Add its bus or its index")
        return found.tolist()

    def _create(self, entry: Entry) -> int:
        kind, name = entry.layout.kind, entry.values.get("name")
        assert kind is not None
        rows, names = self.net[kind.table], names_of(self.net[kind.table])
        if "bus" not in entry.values:
            for other in texts(rows, KIND_COLUMN)[(names == name) & bool(name)]:
                raise entry.error("name", f"is a {other}", f"Change it in the sheet {other}")
            likely = get_close_matches(name or "", names, 1)
            remedy = "Give a bus to add it" + "".join(f", or write {own!r}" for own in likely)
            raise entry.error(
                "bus", f"is empty, and the net has no such {entry.layout.name}", remedy
            )
        bus = self._find(entry, "bus", "bus")
        if not entry.layout.is_plain:
            cells = store_defaults() if issubclass(kind, Stores) else {}
            rating = {"max_s_mva": np.inf} if "max_s_mva" in entry.values else {}
            index = create_row(self.net, kind, bus, name=name, **cells, **rating)
            if kind is Batteries:
                replace_values(self.net, kind.table, "max_e_mwh", [index], np.nan)
            return index
        is_alike = (
            names.str.replace(r"[\W_]", "", regex=True).str.lower()
            == re.sub(r"[\W_]", "", name or "?").lower()
        )
        for other in names[is_alike & (names != "") & (rows["bus"] == bus) & (names != name)]:
            warn(
                f"{entry.where('name')}: adds a {kind.table} beside {other!r}. Check the spelling."
            )
        if "controllable" in rows:  # pandapower would fill the other rows' empty cells
            rows["controllable"] = flags(rows, "controllable", kind.sets_voltage)
        needs_power = not {"max_p_mw", "controllable"} & set(entry.values)
        create = getattr(pp, f"create_{kind.table}")
        return int(create(self.net, bus, np.nan if needs_power else 0.0, name=name))

    def _make_flexible(self, entry: Entry, table: str, index: int) -> None:
        """It may be turned down to nothing, and has no reactive power that nobody offered."""
        row, values = self.net[table].loc[[index]], entry.values
        values.setdefault("controllable", 1.0)
        limits = ["min_p_mw", *([] if "max_s_mva" in values else ["min_q_mvar", "max_q_mvar"])]
        for limit in limits if values["controllable"] else ():
            if np.isnan(numbers(row, limit)[0]):
                values.setdefault(limit, 0.0)

    def _write(self, entry: Entry, table: str, index: int) -> None:
        if earlier := self.origins.get((table, index)):
            problem = f"means the same {table} as {earlier.table.source}, row {earlier.row}"
            raise entry.error("name", problem, "Join the rows, or give each its own name")
        self.origins[table, index] = entry
        for name, value in entry.values.items():
            if name in COSTS:
                self._write_cell(
                    entry, ("poly_cost", self._cost_row(entry, table, index), COSTS[name]), value
                )
            elif name not in _NO_CELLS:
                self._write_cell(entry, (table, index, name), value)
        if _NEW_IN_FORMAT_2 & set(entry.values):
            need_format(self.net, 2)

    def _write_cell(self, entry: Entry, cell: Cell, value: Any) -> None:
        table, index, name = cell
        rows = self.net[table]
        if isinstance(value, Use):
            self.waiting[cell] = entry, value
        elif isinstance(value, str):
            set_cells(rows, index, name, value, object)
        elif name in ("in_service", "controllable"):
            rows[name] = flags(rows, name, name == "in_service" or table == "gen")
            rows.loc[index, name] = bool(value)
        else:
            replace_values(self.net, table, name, [index], value)

    def _cost_row(self, entry: Entry, table: str, index: int) -> int:
        poly, pieces = (
            rows.index[(rows["et"] == table) & (rows["element"] == index)]
            for rows in (self.net.poly_cost, self.net.pwl_cost)
        )
        if len(pieces):
            problem = "the net has a piecewise cost for this element"
            raise entry.error(next(iter(COSTS)), problem, "Empty the cell")
        row = int(poly[0] if len(poly) else pp.create_poly_cost(self.net, index, table, 0.0))
        self.origins["poly_cost", row] = entry
        return row


def _numbers_only(entry: Entry, values: dict[str, Any]) -> dict[str, Any]:
    for name in (name for name, value in values.items() if isinstance(value, Use)):
        raise entry.error(name, "cannot vary by step", "Give one number")
    return values
