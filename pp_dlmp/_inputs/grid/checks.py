"""Checks on the grid's own tables, made before pandapower is asked to read them."""

from numbers import Real

import numpy as np
import pandas as pd

from ..._types import Array, Net
from ..series.plans import switching_states
from ..tables.cells import BUS_COLUMNS, SWITCHED_TABLES, element_tables, flags
from ..tables.reader import Column, Reader
from .tap_changers import check_step_tables
from .vector_groups import clock_degrees

_SIDES = ("hv", "mv", "lv")
_POSITIVE = {
    "bus": ("vn_kv",),
    "line": ("length_km", "parallel", "df"),
    "trafo": ("sn_mva", "vn_hv_kv", "vn_lv_kv", "parallel", "df"),
    "trafo3w": tuple(name for side in _SIDES for name in (f"sn_{side}_mva", f"vn_{side}_kv")),
    "impedance": ("sn_mva",),
    "ext_grid": ("vm_pu",),
    "gen": ("vm_pu",),
    "xward": ("vm_pu",),
}
_REQUIRED = {
    "line": ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "g_us_per_km"),
    "trafo": ("vk_percent", "vkr_percent", "pfe_kw", "i0_percent"),
    "trafo3w": tuple(f"{name}_{side}_percent" for side in _SIDES for name in ("vk", "vkr")),
    "impedance": ("rft_pu", "xft_pu", "rtf_pu", "xtf_pu"),
    "shunt": ("p_mw", "q_mvar", "step"),
    "ward": ("pz_mw", "qz_mvar"),
    "xward": ("pz_mw", "qz_mvar", "r_ohm", "x_ohm"),
    "ext_grid": ("va_degree",),
}
_SERIES_IMPEDANCE = {
    "line": ["r_ohm_per_km", "x_ohm_per_km"],
    "trafo": ["vk_percent"],
    "impedance": ["rft_pu", "xft_pu"],
    "xward": ["r_ohm", "x_ohm"],
}
_AS_INJECTIONS = "Replace it by an sgen or load at each AC end"
_UNSUPPORTED = {
    "dcline": _AS_INJECTIONS,
    "svc": "Replace it by a controllable sgen with reactive limits",
    "ssc": "Replace it by a controllable sgen with reactive limits",
    "tcsc": "Replace it by an impedance",
    **dict.fromkeys(
        [
            "vsc",
            "vsc_stacked",
            "vsc_bipolar",
            "b2b_vsc",
            "bi_vsc",
            "line_dc",
            "load_dc",
            "source_dc",
        ],
        _AS_INJECTIONS,
    ),
}


def in_service(rows: pd.DataFrame) -> Array:
    return flags(rows, "in_service", True)


def source_buses(net: Net) -> Array:
    slack = in_service(net.gen) & flags(net.gen, "slack", False)
    buses = np.append(net.ext_grid["bus"][in_service(net.ext_grid)], net.gen["bus"][slack])
    return buses[np.isin(buses, net.bus.index[in_service(net.bus)])]


def check_references(reader: Reader) -> None:
    """Check that indices are unique and name rows that exist; nothing can be read otherwise."""
    net, findings = reader.net, reader.findings
    for table, rows in element_tables(net):
        if f"res_{table}" not in net and not table.endswith("_cost"):
            continue
        repeated = rows.index.duplicated()
        findings.flag(table, "", rows.index, repeated, "the index repeats", "Renumber the rows")
        for column in rows.columns.intersection(BUS_COLUMNS):
            unknown = ~np.isin(rows[column], net.bus.index)
            findings.flag(table, column, rows.index, unknown, "names no bus", "Give a bus index")
    kinds = SWITCHED_TABLES
    for et, switches in net.switch.groupby("et") if len(net.switch) else ():
        unknown = ~np.isin(switches["element"], net[kinds[et]].index if et in kinds else [])
        problem = f"names no {kinds.get(et, 'known kind of element')}"
        findings.flag(
            "switch",
            "element",
            switches.index,
            unknown,
            problem,
            "Correct its et or element, or drop the switch",
        )


def check_grid(reader: Reader) -> None:
    net, findings = reader.net, reader.findings
    for table in {**_POSITIVE, **_REQUIRED}:
        index = net[table].index[in_service(net[table])]
        columns = [Column(name, above=0) for name in _POSITIVE.get(table, ())]
        columns += [Column(name) for name in _REQUIRED.get(table, ())]
        data = {column.name: reader.series(table, column, index) for column in columns}
        if table in _SERIES_IMPEDANCE:
            names = _SERIES_IMPEDANCE[table]
            is_zero = np.all([data[name] == 0 for name in names], axis=0)
            remedy = "Give it an impedance, or join its buses by a closed bus-bus switch"
            findings.flag(table, names[-1], index, is_zero, "has no impedance at all", remedy)
        if table == "trafo" and len(index):
            has_clock = ~np.isnan(clock_degrees(net.trafo.loc[index]))
            reader.series(table, Column("shift_degree"), index[~has_clock])
            reader.series(table, Column("shift_degree", default=0.0), index[has_clock])
        if table == "impedance":
            uneven = (data["rft_pu"] != data["rtf_pu"]) | (data["xft_pu"] != data["xtf_pu"])
            problem = "differs by direction, which the market's grid model cannot represent"
            remedy = "Make rtf_pu and xtf_pu equal rft_pu and xft_pu"
            findings.flag(table, "rtf_pu", index, uneven, problem, remedy)
    check_step_tables(reader)

    for name in ("sn_mva", "f_hz"):
        if not (isinstance(net[name], Real) and 0 < net[name] < np.inf):
            findings.add("net", name, [], f"is {net[name]}", "Give a positive number")
    if not any(
        source_buses(state_net).size
        for state_net in [s.net for s in switching_states(reader)] or [net]
    ):
        remedy = "Add an ext_grid, or a gen with slack=True, on a bus in service"
        findings.add("ext_grid", "in_service", [], "nothing feeds the grid", remedy)
    for table, remedy in _UNSUPPORTED.items():
        if len(net.get(table, ())):
            problem, remedy = "the market has no model of it", f"{remedy}, or set in_service=False"
            findings.flag(
                table, "in_service", net[table].index, in_service(net[table]), problem, remedy
            )


def check_models(reader: Reader) -> None:
    """Refuse behaviour that runpp would follow and the market cannot."""
    net, findings = reader.net, reader.findings
    if net.user_pf_options.get("tdpf"):
        problem = "the market has no model of lines that heat up"
        remedy = "Switch it off; consider_line_temperature is honoured"
        findings.add("user_pf_options", "tdpf", [], problem, remedy)
