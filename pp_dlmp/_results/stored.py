"""The results of every step, kept in the net, and the ways to look at them."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .._inputs.grid.corrections import move_shunts_off_sources, suit_to_runpp, suit_to_runpp_3ph
from .._inputs.grid.phases import put_on_phases
from .._inputs.grid.switch_control import CONTROLLED, STATE, controlled_rows
from .._inputs.grid.tap_changers import CHOSEN, POSITION
from .._inputs.market.investments import without_unbuilt
from .._inputs.series.controllers import CONTROLLED_P, move_into_controllers, time_series_index
from .._inputs.series.horizon import Horizon, read_horizon
from .._inputs.series.profiles import drop_profiles, whole_columns, write_step
from .._inputs.series.samples import drop_samples
from .._inputs.tables.cells import (
    BUS_COLUMNS,
    NEEDS_COLUMN,
    RESULT_TABLE,
    content_name,
    flags,
    read_table,
    release_dispatch,
    set_cells,
)
from .._inputs.tables.findings import input_error, listing
from .._inputs.tables.packing import pack, unpack, unpack_step
from .._inputs.tables.reader import Reader
from .._inputs.tables.replacement import MARKS_COLUMN
from .._types import Array, Net

SERIES_TABLE = "res_dlmp_series"
_SET_POINTS = {
    "load": ("p_mw", "q_mvar"),
    "sgen": ("p_mw", "q_mvar"),
    "storage": ("p_mw", "q_mvar", "soc_percent"),
    "gen": ("p_mw", "vm_pu"),
}
# For each element table, its result columns as steps x rows.
Tables = dict[str, dict[str, Array]]


def result_items(
    net: Net, horizon: Horizon, tables: Tables, summary: dict[str, Any]
) -> dict[str, Any]:
    """Return what to put in the net, so that it can be changed all at once or not at all."""
    names = [(table, column) for table in tables for column in tables[table]]
    index = {table: net[_elements_of(table)].index for table in tables}
    counts = [len(index[table]) for table, _ in names]
    keys = pd.DataFrame(
        np.repeat(np.array(names, object), counts, axis=0), columns=["table", "column"]
    )
    keys["element"] = np.concatenate([index[table] for table, _ in names])
    series = pack(keys, np.hstack([tables[table][column] for table, column in names]))
    stamp = _stamp(net, index)
    row = {"version": 1, **horizon.as_row(), "stamp": stamp, **summary}
    items = {SERIES_TABLE: series, RESULT_TABLE: pd.DataFrame([row])}
    for name in net:
        table = name.removeprefix("res_")
        if table != name and _elements_of(table) in net and table not in tables and len(net[name]):
            items[name] = net[name].iloc[:0]  # left over from elements that are gone
    for table, columns in tables.items():
        first = np.column_stack([values[0] for values in columns.values()])
        items[f"res_{table}"] = pd.DataFrame(first, index[table], list(columns))
    return items


def _elements_of(table: str) -> str:
    return table.removesuffix("_3ph")


def _stamp(net: Net, elements: dict[str, Any]) -> str:
    """Sum up where the elements stand, to notice when their indices come to mean others."""
    content = b""
    for table in sorted(name for name in elements if name == _elements_of(name)):
        rows = net[table]
        places = rows.index.get_indexer(np.sort(elements[table]))
        # Renumbering leaves the rows where they are. Saving may sort them, and nothing else.
        keeps_order = (np.diff(rows.index.get_indexer(elements[table])) > 0).all()
        if (places < 0).any() or not (keeps_order or (np.diff(places) > 0).all()):
            return ""
        for column in BUS_COLUMNS:
            if column in rows:
                content += rows[column].to_numpy("<i8")[places].tobytes()
    return content_name("grid", content)


def _stored(net: Net) -> tuple[Horizon, pd.DataFrame]:
    summary, series = read_table(net, RESULT_TABLE), read_table(net, SERIES_TABLE)
    if summary is None or series is None:
        raise InputError("The net has no market results. Call run_market first.")
    once = series["column"].isin(["p_mw", "i_ka", "pl_mw", "va_degree", "closed"]).to_numpy()
    tables, labels = (series[name].to_numpy()[once] for name in ("table", "element"))
    elements = {table: pd.unique(labels[tables == table]) for table in pd.unique(tables)}
    if len(summary) > 1 or _stamp(net, elements) != summary["stamp"].iloc[0]:
        raise InputError(
            "Elements were renumbered, moved, dropped or merged since the market was cleared, so "
            "its results no longer fit the net. Call run_market again."
        )
    return Horizon.from_row(summary.iloc[0]), series


def get_series(net: Net, table: str, column: str) -> pd.DataFrame:
    """Return a result or an input column for all steps.

    Args:
        net: The pandapower net. For a result, `run_market` must have cleared it.
        table: A result table such as "res_bus", or an input table such as "load".
        column: A column of that table, such as "lam_p" or "p_mw".

    Returns:
        One row for each step and one column for each element, in the unit of `column`. The rows are
        indexed by the horizon's times, or by step number if it has none.

    Raises:
        InputError: There is no such column, or the results are missing or no longer fit the net.

    Example:
        >>> prices = get_series(net, "res_bus", "lam_p")  # doctest: +SKIP
    """
    if not table.startswith("res_"):
        return _input_series(net, table, column)
    horizon, series = _stored(net)
    element_table = table.removeprefix("res_")
    of_table = series["table"].to_numpy() == element_table
    rows = series[of_table & (series["column"].to_numpy() == column)]
    if len(rows):
        return unpack(rows, "element").set_axis(horizon.index)
    if _elements_of(element_table) in net and not len(net[_elements_of(element_table)]):
        return pd.DataFrame(index=horizon.index)
    known = (
        series["column"][of_table].unique() if of_table.any() else "res_" + series["table"].unique()
    )
    raise input_error(table, column, [], "is no market result", f"Name one of {listing(known, 30)}")


def all_series(net: Net) -> dict[tuple[str, str], tuple[Array, Array]]:
    """Return the elements and values of each result column of a net that has just been cleared."""
    rows = net[SERIES_TABLE]
    is_first = rows["first_step"].to_numpy() == 0
    values = unpack(rows.assign(number=is_first.cumsum()), "number").to_numpy()
    firsts = rows.loc[is_first, ["table", "column", "element"]]
    elements, places = firsts["element"].to_numpy(int), firsts.groupby(["table", "column"]).indices
    in_order = sorted(places.items(), key=lambda item: item[1][0])
    return {name: (elements[positions], values[:, positions]) for name, positions in in_order}


def _input_series(net: Net, table: str, column: str) -> pd.DataFrame:
    reader = Reader(net)
    reader.findings.raise_any()
    rows, key = net.get(table), (table, column)
    if key not in reader.profiles and (not isinstance(rows, pd.DataFrame) or column not in rows):
        raise input_error(table, column, [], "there is no such column", "Check its name")
    no_profile = pd.DataFrame(index=range(reader.horizon.steps))
    values = whole_columns(net, {key: reader.profiles.get(key, no_profile)})[key]
    return pd.DataFrame(values, reader.horizon.index, rows.index)


def _tables_at(net: Net, step: Any) -> dict[str, pd.DataFrame]:
    horizon, series = _stored(net)
    cells = unpack_step(series, ["table", "column", "element"], horizon.position(step))
    return {
        f"res_{table}": rows.pivot(index="element", columns="column", values="value")
        .reindex(index=net[_elements_of(table)].index, columns=rows["column"].unique())
        .rename_axis(columns=None)
        for table, rows in cells.groupby("table")
    }


def select_step(net: Net, step: Any) -> None:
    """Show one step of a cleared market in the net's `res_*` tables.

    `run_market` leaves step 0 there. `net.res_cost` is minus the welfare of the whole horizon,
    whichever step is shown.

    Args:
        net: A net that `run_market` has cleared. Its result tables are replaced.
        step: The step's number from 0, or its time.

    Raises:
        InputError: There is no such step, or the results are missing or no longer fit the net.

    Example:
        >>> select_step(net, 19)  # doctest: +SKIP
        >>> net.res_bus.lam_p  # doctest: +SKIP
    """
    net.update(_tables_at(net, step))
    net["res_cost"] = -float(net[RESULT_TABLE]["welfare"].iloc[0])


def dispatched_net(net: Net, step: Any) -> Net:
    """Return a plain pandapower copy of a cleared net at one step, ready for `runpp`.

    Args:
        net: A net that `run_market` has cleared. It is not changed.
        step: The step's number from 0, or its time.

    Returns:
        A copy with that step's profile values, set-points and results. Set-points are in MW and
        Mvar, with `scaling` set to 1. After a clearing with `phases=3`, the elements are asymmetric
        ones and the copy is ready for `runpp_3ph`.

    Raises:
        InputError: The net has no market results, or its elements or horizon have changed since.

    Example:
        >>> pandapower.runpp(dispatched_net(net, 19))  # doctest: +SKIP
    """
    results, (horizon, _) = _tables_at(net, step), _stored(net)
    if horizon.steps != read_horizon(net).steps:
        raise InputError("The horizon changed since the market was cleared. Call run_market again.")
    reader = Reader(net)
    reader.findings.raise_any()
    plain = copy.copy(net)
    for name in [name for name in plain if name.startswith(("dlmp_", "res_dlmp_"))]:
        del plain[name]
    plain = copy.deepcopy(plain)
    position = horizon.position(step)
    profiles = without_unbuilt(net, reader.profiles)
    now = {key: series.iloc[[position]] for key, series in profiles.items()}
    write_step(plain, whole_columns(plain, now), 0)
    drop_profiles(plain)
    drop_samples(plain)
    plain.sgen = plain.sgen.drop(columns=CONTROLLED_P, errors="ignore")
    plain.bus = plain.bus.drop(columns=[NEEDS_COLUMN, MARKS_COLUMN], errors="ignore")
    for table in POSITION:
        plain[table] = plain[table].drop(columns=CHOSEN, errors="ignore")
    for table in STATE:
        plain[table] = plain[table].drop(columns=CONTROLLED, errors="ignore")
    plain.controller = plain.controller.drop(time_series_index(plain))
    move_into_controllers(plain)
    release_dispatch(plain)
    plain.update(results)
    _write_switch_states(plain, results)
    _write_set_points(plain)
    if "res_bus_3ph" in results:
        put_on_phases(plain)
        move_shunts_off_sources(plain)
        suit_to_runpp_3ph(plain)
    else:
        suit_to_runpp(plain)
    return plain


def as_switched(net: Net, step: Any) -> Net:
    """Return a cleared net, or a shallow copy of it with the state that the market chose."""
    if not controlled_rows(net):
        return net
    switched = copy.copy(net)
    switched.update({table: net[table].copy() for table in STATE})
    _write_switch_states(switched, _tables_at(net, step))
    return switched


def _write_switch_states(net: Net, results: dict[str, pd.DataFrame]) -> None:
    """Put the switches and lines in the state that one step's result tables have, if any."""
    for table, column in STATE.items():
        if column in (cells := results.get(f"res_{table}", pd.DataFrame())):
            chosen = cells[column].reindex(net[table].index)
            net[table][column] = np.where(chosen.isna(), net[table][column], chosen) > 0


def _write_set_points(net: Net) -> None:
    vm_pu = net.res_bus["vm_pu"]

    def live(table: str) -> pd.Index:
        rows = net[table]
        cleared = net[f"res_{table}"]["p_mw"].reindex(rows.index).notna().to_numpy()
        supplied = vm_pu.loc[rows["bus"]].notna().to_numpy()
        return rows.index[flags(rows, "in_service", True) & supplied & cleared]

    for table, column in POSITION.items():
        if column in net[f"res_{table}"]:
            net[table][column] = net[f"res_{table}"][column].reindex(net[table].index)
    for table in ("sgen", "gen"):
        if "on" in net[f"res_{table}"]:
            net[table].loc[
                net[f"res_{table}"].index[net[f"res_{table}"]["on"] == 0], "in_service"
            ] = False
    # The loads' set-points become what they draw at this step's voltages.
    for column in net.load.columns[
        net.load.columns.astype(str).str.fullmatch(r"const_[iz]_._percent")
    ]:
        net.load.loc[live("load"), column] = 0.0
    for table, columns in _SET_POINTS.items():
        values = net[f"res_{table}"].reindex(index=live(table), columns=columns).assign(scaling=1.0)
        for column, cells in values.items():
            set_cells(net[table], cells.dropna().index, str(column), cells.dropna(), float)
    sources = live("ext_grid")
    held = vm_pu.loc[net.ext_grid.loc[sources, "bus"]].to_numpy()
    set_cells(net.ext_grid, sources, "vm_pu", held, float)
