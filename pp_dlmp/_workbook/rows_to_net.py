"""Putting a workbook's rows into a net: elements, sites, taps and carbon tiers."""

import re
from collections import defaultdict
from collections.abc import Callable
from difflib import get_close_matches
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

from .._errors import InputError, warn
from .._inputs.files.cells import fold
from .._inputs.files.profile_file import element_finder
from .._inputs.market.carbon_tiers import set_carbon_tiers
from .._inputs.market.reserve import DIRECTIONS, PRICE, REQUIRED, set_reserve
from .._inputs.market.sites import TABLE as SITE_TABLE
from .._inputs.market.sites import add_sites, has_sites, site_names
from .._inputs.series.profiles import replace_values
from .._inputs.tables.cells import (
    CURVE_COLUMNS,
    KIND_COLUMN,
    RESERVE_TABLE,
    flags,
    names_of,
    need_format,
    numbers,
    set_cells,
    texts,
)
from .._inputs.tables.findings import listing
from .._inputs.tables.new_rows import add_rows, next_index
from .._participants.battery import Batteries
from .._participants.creation import create_rows
from .._participants.ext_grid import ExternalGrids
from .._participants.load import ControllableLoads
from .._participants.storage import ElectricStores
from .._types import Net
from .entries import Entry
from .layouts import COSTS, STAYS, Layout, store_defaults
from .series_sheets import Use

Cell = tuple[str, int, str]  # table, index and column
_NO_CELLS = ("name", "bus", "index", STAYS, "charger_mw")
_NEW_IN_FORMAT_2 = {"peak_price_per_mw", "unmet_cost_per_mwh", "at_least_departure"}


class _Row(NamedTuple):
    element: int
    name: str
    bus: int
    kind: str


class _Rows:
    """A table's rows for quick searches, with those that a sheet is about to add."""

    def __init__(self, rows: pd.DataFrame) -> None:
        self.by_index: dict[int, _Row] = {}
        self.by_name: dict[str, list[_Row]] = defaultdict(list)
        self.by_bus: dict[int, list[_Row]] = defaultdict(list)
        self.unused = count(int(next_index(rows, 1)[0]))
        cells = rows.index, names_of(rows), rows["bus"], texts(rows, KIND_COLUMN)
        for row in zip(*cells, strict=True):
            self.add(_Row(*row))

    def add(self, row: _Row) -> None:
        self.by_index[row.element] = row
        self.by_name[fold(row.name)].append(row)
        self.by_bus[row.bus].append(row)


class Writer:
    """Writes the numbers, a column at a time. Cells that name a series are `waiting`."""

    def __init__(self, net: Net) -> None:
        self.net = net
        self.origins: dict[tuple[str, int], Entry] = {}
        self.waiting: dict[Cell, tuple[Entry, Use]] = {}
        self._finders: dict[str, Callable[[str], list[int]]] = {}

    def add_sites(self, entries: list[Entry]) -> None:
        for entry in (entry for entry in entries if "name" not in entry.values):
            raise entry.error("name", "is empty", "Give the site a name")
        names, known = [entry.values["name"] for entry in entries], self._sites()
        if new := [name for name in names if fold(name) not in known]:
            add_sites(self.net, new)
            known = self._sites()
        for entry, name in zip(entries, names, strict=True):
            self._claim(entry, SITE_TABLE, known[fold(name)][0])
        self._write(SITE_TABLE, {known[fold(e.values["name"])][0]: e for e in entries})

    def add_elements(self, layout: Layout, entries: list[Entry]) -> None:
        """Take the rows of the sheets of one kind."""
        assert layout.kind is not None
        kind, table = layout.kind, layout.kind.table
        rows, sites, chosen, new = _Rows(self.net[table]), self._sites(), {}, []
        for entry in entries:
            values = entry.values
            if kind is Batteries and "max_p_mw" in values:
                values.setdefault("min_p_mw", -values["max_p_mw"])
            self.check_connection(entry, sites)
            if not (found := self._existing(entry, rows)):
                new.append(self._new_row(entry, rows))
                found = [new[-1].element]
            for index in found:
                self._claim(entry, table, index)
                chosen[index] = entry
        if new:
            self._create(layout, new, [chosen[row.element].values for row in new])
        if table == "sgen" or kind is ControllableLoads:
            self._make_flexible(table, chosen)
        self._write(table, chosen)

    def check_connection(self, entry: Entry, sites: dict[str, Any] | None = None) -> None:
        """Check a row's phases and site, and spell the site as its own row does."""
        values = entry.values
        if not set(fold(values.get("phases", ""))) <= set("abc, +/"):
            remedy = "Give a, b, c or several, for L1 to L3"
            raise entry.error("phases", "names no phases", remedy)
        if "site" in values:
            sites = sites or self._sites()
            if fold(values["site"]) not in sites:
                remedy = "Give it a row in the sheet of sites"
                raise entry.error("site", "names no site", remedy)
            values["site"] = sites[fold(values["site"])][1]

    def add_reserve(self, entry: Entry) -> None:
        direction: Any = fold(entry.values.pop("direction", ""))
        if direction not in DIRECTIONS:
            raise entry.error("direction", "is no direction", "Give up or down")
        if not {PRICE.name, REQUIRED.name} & set(entry.values):
            raise entry.error(PRICE.name, "is empty", "Give a price, or the reserve required")
        set_reserve(self.net, direction, required_mw=0.0)
        rows = self.net[RESERVE_TABLE]
        index = rows.index[rows["direction"] == direction][0]
        if (RESERVE_TABLE, index) in self.origins:
            raise entry.error("direction", "is given twice", "Give one row for each direction")
        self.origins[RESERVE_TABLE, index] = entry
        self._write(RESERVE_TABLE, {index: entry})

    def add_control(
        self, entry: Entry, setter: Callable[..., None], tables: dict[str, str]
    ) -> None:
        """Hand the taps or the switches of a row to the market."""
        options = dict(entry.values)
        if (table := fold(options.pop("table", ""))) not in tables:
            *others, last = tables
            raise entry.error("table", "has no positions", f"Give {', '.join(others)} or {last}")
        index = self.find(entry, "element", table) if options.pop("element", None) else None
        try:
            setter(self.net, table, index, **_numbers_only(entry, options))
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

    def _sites(self) -> dict[str, tuple[int, str]]:
        """Return the index and the name of the first site with each folded name."""
        names = site_names(self.net[SITE_TABLE], "name") if has_sites(self.net) else pd.Series()
        return {fold(name): (index, name) for index, name in names.iloc[::-1].items()}

    def find(self, entry: Entry, name: str, table: str, prefix: str = "") -> int:
        rows, text = self.net[table], entry.values[name]
        if table not in self._finders:
            self._finders[table] = element_finder(rows)
        found = self._finders[table](prefix + text)
        if len(found) == 1:
            return int(found[0])
        if len(found):
            remedy = f"Write it like 'index {found[0]}'"
            remedy += ", or head the column 'bus index' or 'bus name'" * (name == "bus")
            raise entry.error(name, f"could mean {table} {listing(found)}", remedy)
        likely = get_close_matches(text, names_of(rows), 1)
        remedy = f"Write {likely[0]!r} if you meant that" if likely else "Give a name or an index"
        raise entry.error(name, f"the net has no {table} {entry.values[name]!r}", remedy)

    def _existing(self, entry: Entry, rows: _Rows) -> list[int]:
        """A name finds only rows of the sheet's kind: a house and its heat pump may share one."""
        layout, values = entry.layout, entry.values
        assert layout.kind is not None
        table, kinds = layout.kind.table, [layout.kind.name]
        kinds += [""] * (layout.is_plain or layout.kind is Batteries)
        named = rows.by_name.get(fold(values.get("name", "\0")), [])
        found = [row.element for row in named if row.kind in kinds]
        if "index" in values:
            found = [self.find(entry, "index", table, "index ")]
            if rows.by_index[found[0]].kind not in kinds:
                raise entry.error("index", f"{table} {found[0]} is no {layout.name}", "Empty it")
        if layout.kind is ExternalGrids and not found:
            return [self.find(entry, "name", table)] if "name" in values else list(rows.by_index)
        if found and "bus" in values:
            bus = self.find(entry, "bus", "bus")
            if not (at_bus := [index for index in found if rows.by_index[index].bus == bus]):
                problem = f"{table} {found[0]} has this name or index, and stands at another bus"
                raise entry.error(
                    "bus", problem, "Empty the cell, or give the new one its own name"
                )
            found = at_bus
        if len(found) > 1:
            problem = f"could mean {table} {listing(found)}"
            raise entry.error("name", problem, "Add its bus or its index")
        return found

    def _new_row(self, entry: Entry, rows: _Rows) -> _Row:
        layout, name = entry.layout, entry.values.get("name", "")
        assert layout.kind is not None
        if "bus" not in entry.values and len(self.net.bus) != 1:
            for other in (row for row in rows.by_index.values() if name and row.name == name):
                remedy = f"Change it in the sheet {other.kind}"
                raise entry.error("name", f"is a {other.kind}", remedy)
            likely = get_close_matches(name, [row.name for row in rows.by_index.values()], 1)
            remedy = "Give a bus to add it" + "".join(
                f", or write {suggestion!r}" for suggestion in likely
            )
            raise entry.error("bus", f"is empty, and the net has no such {layout.name}", remedy)
        bus = self.find(entry, "bus", "bus") if "bus" in entry.values else self.net.bus.index[0]
        for other in rows.by_bus[bus] if layout.is_plain else ():
            if other.name not in ("", name) and _letters(other.name) == _letters(name):
                warn(
                    f"{entry.where('name')}: adds a {layout.kind.table} beside {other.name!r}. "
                    "Check the spelling."
                )
        row = _Row(next(rows.unused), name, bus, "" if layout.is_plain else layout.kind.name)
        rows.add(row)
        return row

    def _create(self, layout: Layout, new: list[_Row], values: list[dict[str, Any]]) -> None:
        kind, net = layout.kind, self.net
        assert kind is not None
        index, buses = pd.Index([row.element for row in new]), np.array([row.bus for row in new])
        cells: dict[str, Any] = {"name": np.array([row.name or None for row in new], object)}
        self._finders.pop(kind.table, None)
        if not layout.is_plain:
            cells |= store_defaults() if issubclass(kind, ElectricStores) else {}
            if any(is_rated := ["max_s_mva" in row_values for row_values in values]):
                cells["max_s_mva"] = np.where(is_rated, np.inf, np.nan)
            create_rows(net, kind, buses, index=index, **cells)
            if kind is Batteries:
                replace_values(net, kind.table, "max_e_mwh", index, np.nan)
            return
        rows = net[kind.table]
        if "controllable" in rows:  # pandapower would fill the other rows' empty cells
            rows["controllable"] = flags(rows, "controllable", kind.sets_voltage)
        needs_power = [not {"max_p_mw", "controllable"} & set(row_values) for row_values in values]
        cells |= {"bus": buses, "p_mw": np.where(needs_power, np.nan, 0.0)}
        add_rows(net, kind.table, getattr(pp, f"create_{kind.table}"), index, cells)

    def _make_flexible(self, table: str, entries: dict[int, Entry]) -> None:
        """It may be turned down to nothing, and has no reactive power that nobody offered."""
        rows, limits = self.net[table], ("min_p_mw", "min_q_mvar", "max_q_mvar")
        empty = {limit: set(rows.index[np.isnan(numbers(rows, limit))]) for limit in limits}
        for index, entry in entries.items():
            values = entry.values
            if (table != "sgen" or "max_p_mw" in values) and values.setdefault("controllable", 1.0):
                for limit in limits[: 1 if "max_s_mva" in values else None]:
                    if index in empty[limit]:
                        values.setdefault(limit, 0.0)

    def _claim(self, entry: Entry, table: str, index: int) -> None:
        if earlier := self.origins.get((table, index)):
            problem = f"means the same {table} as {earlier.table.source}, row {earlier.row}"
            raise entry.error("name", problem, "Join the rows, or give each its own name")
        self.origins[table, index] = entry

    def _write(self, table: str, entries: dict[int, Entry]) -> None:
        columns: dict[tuple[str, str], dict[int, Any]] = defaultdict(dict)
        cost_rows = self._cost_rows(table, entries)
        for index, entry in entries.items():
            for name, value in entry.values.items():
                cell = (table, index, name)
                if name in COSTS:
                    cell = ("poly_cost", cost_rows[index], COSTS[name])
                elif name in _NO_CELLS:
                    continue
                if isinstance(value, Use):
                    self.waiting[cell] = entry, value
                else:
                    columns[cell[0], cell[2]][cell[1]] = value
        for (target, name), cells in columns.items():
            self._write_column(target, name, list(cells), list(cells.values()))
        if any(_NEW_IN_FORMAT_2.intersection(entry.values) for entry in entries.values()):
            need_format(self.net, 2)
        for column in next(iter(entries.values())).layout.columns if entries else ():
            if column.format > 1 and any(column.name in e.values for e in entries.values()):
                need_format(self.net, column.format)
        has_site_peak = (SITE_TABLE, "peak_price_per_mw") in columns
        if has_site_peak or any(name in CURVE_COLUMNS for _, name in columns):
            need_format(self.net, 3)

    def _write_column(self, table: str, name: str, index: list[int], values: list[Any]) -> None:
        rows = self.net[table]
        if isinstance(values[0], str):
            set_cells(rows, index, name, values, object)
        elif name in ("in_service", "controllable"):
            rows[name] = flags(rows, name, name == "in_service" or table == "gen")
            rows.loc[index, name] = np.array(values, bool)
        else:
            replace_values(self.net, table, name, index, values)

    def _cost_rows(self, table: str, entries: dict[int, Entry]) -> dict[int, int]:
        """Return the row of net.poly_cost of each element that is given a cost."""
        priced = [index for index, entry in entries.items() if COSTS.keys() & entry.values]
        poly, pieces = (
            rows.loc[rows["et"] == table, "element"]
            for rows in (self.net.poly_cost, self.net.pwl_cost)
        )
        for index in sorted(set(pieces).intersection(priced)):
            problem = "the net has a piecewise cost for this element"
            raise entries[index].error(next(iter(COSTS)), problem, "Empty the cell")
        found = {element: row for row, element in poly.iloc[::-1].items()}
        if missing := [index for index in priced if index not in found]:
            new = next_index(self.net.poly_cost, len(missing))
            cells = {"element": np.array(missing), "et": table, "cp1_eur_per_mw": 0.0}
            add_rows(self.net, "poly_cost", pp.create_poly_cost, new, cells)
            found.update(zip(missing, new, strict=True))
        self.origins |= {("poly_cost", found[index]): entries[index] for index in priced}
        return found


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


def _numbers_only(entry: Entry, values: dict[str, Any]) -> dict[str, Any]:
    for name in (name for name, value in values.items() if isinstance(value, Use)):
        raise entry.error(name, "cannot vary by step", "Give one number")
    return values
