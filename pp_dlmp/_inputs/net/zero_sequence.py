"""The data that a three-phase power flow needs beyond a balanced one."""

from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ..._errors import Advice
from ..._types import Net
from .findings import listing
from .grid_checks import in_service
from .reader import Column, Reader
from .tables import BUS_COLUMNS, check_format, element_tables, flags, numbers, set_cells, texts

_VECTOR_GROUPS = ("dyn", "ynyn")
_RULES: dict[str, dict[str, Any]] = {
    **{name: {"above": 0} for name in ("s_sc_max_mva", "x0x_max", "mag0_percent")},
    "si0_hv_partial": {"above": 0, "at_most": 1},
}


def fill_zero_sequence(net: Net) -> pd.DataFrame:
    """Fill in typical values for the missing data that `run_market(net, phases=3)` needs.

    Cells that have a value keep it. The manual's page on three phases lists the typical values.

    Args:
        net: The pandapower net, which is changed in place.

    Returns:
        One row for each cell that was filled, with its `table`, `column`, `element` and `value`.
    """
    check_format(net)
    filled = []
    for (table, column), typical in _typical(net).items():
        is_empty, rows = _is_empty(net[table], column), net[table]
        if is_empty.any():
            values = np.broadcast_to(typical, len(rows))[is_empty]
            kind = object if column == "vector_group" else float
            set_cells(rows, rows.index[is_empty], column, values, kind)
            filled += [
                (table, column, *own) for own in zip(rows.index[is_empty], values, strict=True)
            ]
    return pd.DataFrame(filled, columns=["table", "column", "element", "value"])


def _typical(net: Net) -> dict[tuple[str, str], Any]:
    source_kv = net.bus["vn_kv"].reindex(net.ext_grid["bus"]).to_numpy()
    factor = np.where(net.bus["vn_kv"].reindex(net.line["from_bus"]) < 1, 4.0, 3.0)
    return {
        ("ext_grid", "s_sc_max_mva"): np.select(
            [source_kv < 1, source_kv < 50], [10.0, 200.0], 5000.0
        ),
        ("ext_grid", "rx_max"): 0.1,
        ("ext_grid", "x0x_max"): 1.0,
        ("ext_grid", "r0x0_max"): 0.1,
        ("line", "r0_ohm_per_km"): factor * numbers(net.line, "r_ohm_per_km"),
        ("line", "x0_ohm_per_km"): factor * numbers(net.line, "x_ohm_per_km"),
        ("line", "c0_nf_per_km"): 0.6 * numbers(net.line, "c_nf_per_km"),
        ("trafo", "vector_group"): "Dyn",
        ("trafo", "vk0_percent"): numbers(net.trafo, "vk_percent"),
        ("trafo", "vkr0_percent"): numbers(net.trafo, "vkr_percent"),
        ("trafo", "mag0_percent"): 10_000.0,
        ("trafo", "mag0_rx"): 0.0,
        ("trafo", "si0_hv_partial"): 0.9,
        **{
            ("impedance", f"{name}0_pu"): numbers(net.impedance, f"{name}_pu")
            for name in ("rft", "xft", "rtf", "xtf", "gf", "bf", "gt", "bt")
        },
    }


def _is_empty(rows: pd.DataFrame, column: str) -> Any:
    if column == "vector_group":
        return texts(rows, column).isin(["", "nan"]).to_numpy()
    return rows[column].isna().to_numpy() if column in rows else np.ones(len(rows), bool)


def _winding_letters(trafos: pd.DataFrame) -> pd.Series:
    """The clock number is dropped, since shift_degree holds it."""
    return texts(trafos, "vector_group").str.strip().str.rstrip("0123456789")


def check_three_phase_data(reader: Reader) -> None:
    net, findings = reader.net, reader.findings
    remedy = Advice("Give it, or fill in typical values with {fill_zero_sequence}")
    for table, column in _typical(net):
        rows = net[table][in_service(net[table])]
        is_empty = _is_empty(rows, column)
        findings.flag(table, column, rows.index, is_empty, "is needed for three phases", remedy)
        if column != "vector_group":
            rule = _RULES.get(column, {"at_least": -np.inf if table == "impedance" else 0})
            reader.series(table, Column(column, **rule), rows.index[~is_empty])
    r0, x0 = (numbers(net.line, f"{part}0_ohm_per_km") for part in "rx")
    is_zero = in_service(net.line) & (r0 == 0) & (x0 == 0)
    findings.flag("line", "x0_ohm_per_km", net.line.index, is_zero, "has no impedance", remedy)
    is_over = numbers(net.trafo, "vkr0_percent") > numbers(net.trafo, "vk0_percent")
    is_over &= in_service(net.trafo) & (numbers(net.trafo, "vk0_percent") > 0)
    findings.flag("trafo", "vkr0_percent", net.trafo.index, is_over, "is above vk0_percent", remedy)
    trafos = net.trafo[in_service(net.trafo) & ~_is_empty(net.trafo, "vector_group")]
    is_other = ~_winding_letters(trafos).str.lower().isin(_VECTOR_GROUPS)
    groups = listing(texts(trafos, "vector_group")[is_other].unique())
    problem = f"is {groups}, but runpp_3ph has a sound model only of Dyn and YNyn"
    findings.flag("trafo", "vector_group", trafos.index, is_other, problem, "Give one of those")
    for table, column, wrong, other in (
        ("trafo3w", "in_service", True, "Replace it by two-winding transformers"),
        ("xward", "in_service", True, "Replace it by a ward"),
        (
            "shunt",
            "step_dependency_table",
            flags(net.shunt, "step_dependency_table", False),
            "Switch it off",
        ),
        ("gen", "slack", flags(net.gen, "slack", False), "Replace it by an ext_grid"),
        ("ext_grid", "controllable", flags(net.ext_grid, "controllable", False), "Set it to False"),
    ):
        is_wrong = in_service(net[table]) & wrong
        findings.flag(
            table, column, net[table].index, is_wrong, "cannot work with three phases", other
        )


def suit_to_runpp_3ph(net: Net) -> None:
    """Mend in a copy what runpp_3ph would stumble over or misread."""
    for table, kind in (("trafo3w", "t3"), ("xward", ""), ("ext_grid", "")):
        net[table] = net[table][in_service(net[table])].copy()
        net.switch = net.switch[net.switch["et"] != kind].copy()
    fill_zero_sequence(net)  # of what is out of service
    if len(net.trafo):
        net.trafo["vector_group"] = _winding_letters(net.trafo).where(in_service(net.trafo), "Dyn")
    _open_dead_ends(net)
    net.switch["z_ohm"] = 3 * net.switch["z_ohm"]  # it counts a third


def _open_dead_ends(net: Net) -> None:
    """A line to a bus that is out of service gives NaN throughout, so it gets an open switch."""
    lines, dead = net.line[in_service(net.line)], net.bus.index[~in_service(net.bus)]
    ends = pd.concat([lines["from_bus"], lines["to_bus"]])
    if not len(ends := ends[ends.isin(dead)]):
        return
    for table, rows in element_tables(net):
        if table != "line" and (columns := rows.columns.intersection(BUS_COLUMNS)).size:
            is_there = rows[columns].isin(ends.to_numpy()).any(axis=1)
            if table == "switch":
                is_there |= (rows["et"] == "b") & rows["element"].isin(ends)
            if (flag := "closed" if table == "switch" else "in_service") in rows:
                rows.loc[is_there, flag] = False
    net.bus.loc[ends, "in_service"] = True
    for line, bus in ends.items():
        pp.create_switch(net, bus, line, "l", closed=False)
