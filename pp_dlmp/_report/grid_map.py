"""The map's data: where buses and branches stand, and the values that colour them."""

import json
from collections import defaultdict
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower.topology import create_nxgraph

from .._errors import MarketError
from .._inputs.grid.switch_control import STATE, controlled_rows
from .._inputs.tables.cells import FLEET_TABLE, SITE_TABLE, names_of, texts
from .._results.stored import as_switched
from .._studies.kept_grid import CUSTOMER_TABLES
from .._types import Array, Net
from ..plot._data import branch_loadings
from ..plot._layout import is_tangle, map_positions, source_buses, tree_positions
from ..plot._limits import loading_limits
from ..plot._view import AT_THE_SOURCE, View
from .bottlenecks import grid_limits, place_of
from .compression import packed_array
from .limit_wording import limit_text
from .wording import labels_of, per_mwh, with_labels

_ENDS = {
    "line": [("from_bus", "to_bus")],
    "trafo": [("hv_bus", "lv_bus")],
    "trafo3w": [("hv_bus", "mv_bus"), ("hv_bus", "lv_bus")],
    "impedance": [("from_bus", "to_bus")],
    "switch": [("bus", "element")],
}
_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_FEW_CELLS = 50_000  # buses x steps, up to which the report clears again for marginal emissions
_MOST_REASONS = 300  # of each kind at a step


class _Branch(NamedTuple):
    table: str
    element: int
    ends: tuple[int, int]


def map_data(view: View) -> dict[str, Any]:
    net, branches = view.net, _branches(view.net)
    closed, loadings = create_nxgraph(as_switched(net, 0)), branch_loadings(view)
    unrated = np.full(len(view.index), np.nan)
    loading = [loadings.get(branch.table, {}).get(branch.element, unrated) for branch in branches]
    limits = {table: loading_limits(view, table) for table in loadings}
    limit = [limits.get(branch.table, {}).get(branch.element, unrated) for branch in branches]
    names = {
        table: dict(zip(net[table].index, labels_of(view, table, net[table].index), strict=True))
        for table in _ENDS
    }
    return {
        "buses": labels_of(view, "bus", net.bus.index),
        "busIndex": net.bus.index.tolist(),
        "sources": net.bus.index.get_indexer(source_buses(net)).tolist(),
        "branches": [names[branch.table][branch.element] for branch in branches],
        "branchEnds": net.bus.index.get_indexer(
            [bus for branch in branches for bus in branch.ends]
        ).tolist(),
        "branchKeys": [f"{branch.table} {branch.element}" for branch in branches],
        "openAt": _open_branches(view, branches),
        "movedAt": _moved_branches(view, branches),
        "atLimit": _at_limit(view),
        "loading": packed_array(np.reshape(loading, (-1, len(unrated))).T, 0.01),
        "loadingLimit": packed_array(np.reshape(limit, (-1, len(unrated))).T, 0.01),
        "customers": _customers(view),
        "powerUnit": view.units.label("MW"),
        "layouts": _layouts(net, closed, branches),
        "layers": _layers(view),
        "components": view.components,
        "upstreamComponents": [
            component for component in view.components if component in AT_THE_SOURCE
        ],
        "phases": list(view.phases),
        "priceUnit": per_mwh(view),
        "exchange": (view.units.scale * view.total("ext_grid")).round(6).tolist(),
        "reasons": _reasons(view),
    }


def _branches(net: Net) -> list[_Branch]:
    found = []
    for table, pairs in _ENDS.items():
        rows = net.switch[net.switch["et"] == "b"] if table == "switch" else net[table]
        for pair in pairs:
            ends = rows[list(pair)].astype(int).itertuples()
            found += [_Branch(table, index, (start, end)) for index, start, end in ends]
    return found


def _open_branches(view: View, branches: list[_Branch]) -> list[list[int]]:
    """List for each step the branches that are out of service, or have an open switch."""
    runs = {table: _states(view, table) for table in {branch.table for branch in branches}}
    is_open = np.array([runs[branch.table][branch.element] for branch in branches], float) == 0
    if len(switches := view.net.switch):
        closed = _states(view, "switch")
        places = defaultdict(list)
        for place, branch in enumerate(branches):
            for bus in branch.ends:
                places[branch.table, branch.element, bus].append(place)
        for index, kind, element, bus in switches[["et", "element", "bus"]].itertuples():
            at = places.get((_SWITCHED.get(kind, ""), element, bus), [])
            if at:
                is_open[at] |= closed[index].to_numpy(float) == 0
    return [np.flatnonzero(at_step).tolist() for at_step in is_open.reshape(-1, len(view.index)).T]


def _states(view: View, table: str) -> pd.DataFrame:
    return view.inputs(table, STATE.get(table, "in_service"))


def _customers(view: View) -> list[tuple[str, int]]:
    """List the sites, what is connected, and each named vehicle, with the place of its bus."""
    net, found = view.net, list[tuple[str, int]]()
    if sites := view.site_buses:
        places = net.bus.index.get_indexer([*sites.values()]).tolist()
        found += zip(labels_of(view, SITE_TABLE, sites), places, strict=True)
    for table in CUSTOMER_TABLES:
        labels = labels_of(view, table, net[table].index)
        found += zip(labels, net.bus.index.get_indexer(net[table]["bus"]).tolist(), strict=True)
    if FLEET_TABLE in net.storage and "name" in net.get(FLEET_TABLE, ()):
        named = net[FLEET_TABLE].assign(name=names_of(net[FLEET_TABLE]))[["name", "fleet"]]
        named = named[~named["name"].str.fullmatch(r"\d*")].drop_duplicates()  # not just numbered
        vehicles = named.merge(
            net.storage[["bus", FLEET_TABLE]], left_on="fleet", right_on=FLEET_TABLE
        )
        places = net.bus.index.get_indexer(vehicles["bus"]).tolist()
        found += zip(vehicles["name"] + " (vehicle)", places, strict=True)
    return [(label, bus) for label, bus in found if bus >= 0]


def _moved_branches(view: View, branches: list[_Branch]) -> list[list[int]]:
    """List for each step the branches with a row that the market has left in another state."""
    net, moved = view.net, np.zeros((len(view.index), len(branches)), bool)
    for table, index in controlled_rows(net).items():
        differs = _states(view, table)[index] != view.get_series(table, STATE[table])[index]
        for element in index[differs.any()]:
            key = table, element
            if table == "switch" and net.switch.at[element, "et"] in _SWITCHED:
                key = _SWITCHED[net.switch.at[element, "et"]], net.switch.at[element, "element"]
            moved[np.ix_(differs[element], [branch[:2] == key for branch in branches])] = True
    return [np.flatnonzero(at_step).tolist() for at_step in moved]


def _at_limit(view: View) -> list[list[str]]:
    keys: list[list[str]] = [[] for _ in view.index]
    for step, table, element in grid_limits(view)[["step", "table", "element"]].to_numpy():
        keys[step].append(place_of(view, table, element))
    return keys


def _layers(view: View) -> dict[str, Any]:
    """Each is steps x buses. Those of a phase are named like "price a"."""
    layers: dict[str, tuple[pd.DataFrame, float]] = {}
    for phase in (None, *view.phases):
        of_phase = {
            component or "price": (view.prices(phase, component), 1e-4)
            for component in ("", *view.components)
        }
        where = ("res_bus", "vm_pu") if phase is None else ("res_bus_3ph", f"vm_{phase}_pu")
        of_phase["vm"] = view.get_series(*where), 1e-5
        layers |= {f"{name} {phase or ''}".strip(): layer for name, layer in of_phase.items()}
    if (result := view.result) is not None and result.carbon.emissions_t:
        layers["intensity"] = result.carbon_intensity, 1e-4
        if "_marginal" in vars(result) or view.prices().size <= _FEW_CELLS:
            with suppress(MarketError):  # the map then does not offer them
                layers["marginal"] = result.marginal_emissions, 1e-4
    return {
        name: packed_array(values.reindex(columns=view.net.bus.index).to_numpy(float), step)
        for name, (values, step) in layers.items()
    }


def _reasons(view: View) -> list[list[tuple[str, str, str]]]:
    """List for each step the kind, the place and the text of its limits, the costliest first."""
    limits = grid_limits(view).sort_values("gain", ascending=False)
    limits = limits.groupby(["step", "kind"]).head(_MOST_REASONS)
    found: list[list[tuple[str, str, str]]] = [[] for _ in view.index]
    for row, label in zip(
        limits.to_dict("records"), with_labels(view, limits)["element"], strict=True
    ):
        place = place_of(view, row["table"], row["element"])
        found[int(row["step"])].append((row["kind"], place, f"{label} ({_limit_of(view, row)})"))
    return found


def _limit_of(view: View, row: dict[Any, Any]) -> str:
    return limit_text(row["column"], row["limit"], view.units, row.get("phase", ""))


def _layouts(net: Net, closed: Any, branches: list[_Branch]) -> list[dict[str, Any]]:
    """The first is the one to open with."""
    tree = tree_positions(net, closed)
    paths = [
        _elbow(tree[start], tree[end], closed.has_edge(start, end)) for *_, (start, end) in branches
    ]
    layouts = [_layout("One-line tree", net, tree, paths, np.ones(2))]
    built = create_nxgraph(net, respect_switches=False, include_out_of_service=True)
    if (places := map_positions(net, built)) is not None:
        routes = texts(net.line, "geo").to_dict()
        paths = [
            _route(
                routes[branch.element] if branch.table == "line" else "",
                *map(places.get, branch.ends),
            )
            for branch in branches
        ]
        on_map = _layout("Geodata", net, places, paths, _stretch(np.array([*places.values()])))
        layouts.insert(is_tangle(net, closed), on_map | {"isToScale": True})
    return layouts


def _elbow(start: Array, end: Array, is_closed: bool) -> Array:
    near, far = sorted((start, end), key=lambda point: point[0])
    is_in_tree = is_closed and far[0] - near[0] == 1
    return np.array([near, [near[0], far[1]], far] if is_in_tree else [near, far])


def _route(geo: str, start: Any, end: Any) -> Array:
    """Follow a line's own geodata, in whichever direction they run."""
    try:
        way = np.array(json.loads(geo)["coordinates"], float)[:, :2]
    except (ValueError, TypeError, KeyError, IndexError):
        return np.array([start, end])
    is_reversed = np.hypot(*(way[0] - start)) > np.hypot(*(way[-1] - start))
    return np.vstack([start, way[::-1] if is_reversed else way, end])


def _stretch(points: Array) -> Array:
    """A degree of longitude is shorter than one of latitude."""
    x, y = np.abs(points[np.isfinite(points).all(axis=1)]).T
    is_in_degrees = x.max() <= 180 and 3 * np.ptp(y) < y.min() and y.max() < 85
    return np.array([np.cos(np.radians(y.mean())) if is_in_degrees else 1.0, 1.0])


def _layout(
    name: str, net: Net, points: dict[int, Array], paths: list[Array], stretch: Array
) -> dict[str, Any]:
    buses = np.array([points[bus] for bus in net.bus.index]) * stretch
    corner = np.nanmin(buses, axis=0)
    size = np.nanmax(buses - corner) or 1.0

    def listed(places: Array) -> Any:
        scaled = pd.DataFrame(((places - corner) / size).round(6).T)
        return scaled.astype(object).where(np.isfinite(scaled), None).to_numpy().tolist()

    ends = np.cumsum([0, *map(len, paths)]).tolist()
    ways = np.vstack([np.zeros((0, 2)), *paths]) * stretch
    return {"name": name, "buses": listed(buses), "ways": listed(ways), "wayStarts": ends}
