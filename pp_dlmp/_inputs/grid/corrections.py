"""Rewriting, in a copy of a net, what pandapower's power flows would stumble over or misread."""

import numpy as np
import pandapower as pp
import pandas as pd

from ..._types import Net
from ..tables.cells import BUS_COLUMNS, element_tables, flags, numbers, set_cells
from .checks import in_service
from .tap_changers import busbars
from .vector_groups import shift_degrees, windings
from .zero_sequence import IMPEDANCE_SHUNTS, fill_zero_sequence

# A stiffer source drowns the grid's power in rounding. No real one reaches the first figure.
_STIFF_MVA, _STIFF_BY_POWER = 1e5, 5e5
_NO_MAGNETISING = 1e14  # mag0_percent


def suit_to_runpp(net: Net) -> None:
    if (is_empty := np.isnan(numbers(net.trafo, "shift_degree"))).any():
        degrees = shift_degrees(net.trafo)[is_empty]
        set_cells(net.trafo, net.trafo.index[is_empty], "shift_degree", degrees, float)
    for table in ("trafo", "trafo3w"):
        _separate_tap_tables(net, net[table])


def _separate_tap_tables(net: Net, trafos: pd.DataFrame) -> None:
    """pandapower puts all transformers that share a tap table at the position of one of them."""
    if not (uses_table := flags(trafos, "tap_dependency_table", False)).any():
        return
    ids = trafos["id_characteristic_table"][uses_table].dropna()
    for index, shared in ids[ids.duplicated()].items():
        table = net["trafo_characteristic_table"]
        unused = table["id_characteristic"].max() + 1
        copied = table[table["id_characteristic"] == shared].assign(id_characteristic=unused)
        net["trafo_characteristic_table"] = pd.concat([table, copied], ignore_index=True)
        trafos.loc[index, "id_characteristic_table"] = unused


def suit_to_runpp_3ph(net: Net) -> None:
    for table, kind in (("trafo3w", "t3"), ("xward", ""), ("ext_grid", "")):
        net[table] = net[table][in_service(net[table])].copy()
        net.switch = net.switch[net.switch["et"] != kind].copy()
    suit_to_runpp(net)
    fill_zero_sequence(net)  # of what is out of service
    _soften_ideal_sources(net)
    if len(net.trafo):
        _as_dyn_or_ynyn(net.trafo)
    _open_dead_ends(net)
    net.switch["z_ohm"] = 3 * net.switch["z_ohm"]  # it counts a third
    for column in IMPEDANCE_SHUNTS if len(net.impedance) else ():
        net.impedance[column] = net.impedance[column] / 9  # it counts them nine times


def move_shunts_off_sources(net: Net) -> None:
    """Turn each shunt and ward at a source into an impedance from that bus to itself.

    In plain runpp_3ph, such a row takes away the source's earthing, even if it is out of service.
    """
    busbar = pd.Series(busbars(net), net.bus.index)
    fed = net.bus.index[busbar.isin(busbar[net.ext_grid["bus"][in_service(net.ext_grid)]])]
    for table, p, q in (("shunt", "p_mw", "q_mvar"), ("ward", "pz_mw", "qz_mvar")):
        rows = net[table][net[table]["bus"].isin(fed)]
        ratio = net.bus["vn_kv"].loc[rows["bus"]].to_numpy() / numbers(rows, "vn_kv")
        factor = np.nan_to_num(ratio, nan=1.0) ** 2 * rows.get("step", 1.0)
        for index, mva in ((rows[p] + 1j * rows[q]) * factor)[in_service(rows)].items():
            bus, cells = rows.at[index, "bus"], {"gf_pu": mva.real, "bf_pu": -mva.imag}
            cells |= {"gt_pu": 0.0, "bt_pu": 0.0, "name": f"{table} {index}"}
            pp.create_impedance(net, bus, bus, 1.0, 1.0, 1.0, **cells)
        net[table] = net[table].drop(rows.index)


def _soften_ideal_sources(net: Net) -> None:
    """Cap each source's negative- and zero-sequence admittance. Its positive sequence is ideal.

    Up to a common factor, |Z2| = 1 / s_sc and |Z0| = |Z2| x0x √(1 + r0x0²) / √(1 + rx²).
    """
    sources = net.ext_grid
    s_sc, x0x = numbers(sources, "s_sc_max_mva"), numbers(sources, "x0x_max")
    tables = (net[table] for table in ("load", "sgen", "asymmetric_load", "asymmetric_sgen"))
    power_mw = sum(
        np.nansum(np.abs(numbers(rows, column) * numbers(rows, "scaling"))[in_service(rows)])
        for rows in tables
        for column in ("p_mw", "p_a_mw", "p_b_mw", "p_c_mw")
    )
    most_mva = max(_STIFF_MVA, _STIFF_BY_POWER * power_mw)
    capped = np.minimum(s_sc, most_mva)
    x_by_z = np.hypot(1, numbers(sources, "rx_max")) / np.hypot(1, numbers(sources, "r0x0_max"))
    sources["s_sc_max_mva"] = capped
    sources["x0x_max"] = np.maximum(x0x * (capped / s_sc), x_by_z * capped / most_mva)


def _as_dyn_or_ynyn(trafos: pd.DataFrame) -> None:
    """Describe each transformer by one of the two vector groups that runpp_3ph models soundly.

    The zero sequence is a T of the leakage Z_hv = si0 Z_k, Z_lv = Z_k - Z_hv and the magnetising
    Z_m, all in percent. If only the low-voltage side is earthed, it sees Z_lv + Z_hv ∥ Z_m
    behind a delta, Z_lv + Z_m behind an unearthed star, and Z_k if it is a zigzag. That becomes
    the Z_k of a Dyn without magnetising, so that the neutral's 3 Z_n is in series with all of it.
    """
    groups = np.where(in_service(trafos), windings(trafos), "dyn")
    vk, vkr = numbers(trafos, "vk0_percent"), numbers(trafos, "vkr0_percent")
    vk = np.where(vk == 0, numbers(trafos, "vk_percent"), vk)  # as in pandapower
    vkr = np.minimum(np.where(vkr == 0, numbers(trafos, "vkr_percent"), vkr), np.abs(vk))
    leakage = vkr + 1j * np.sign(vk) * np.sqrt(vk**2 - vkr**2)
    share = numbers(trafos, "si0_hv_partial").clip(max=1 - 1e-9)  # at 1 it divides by zero
    mag0, rx = numbers(trafos, "mag0_percent"), numbers(trafos, "mag0_rx")
    hv, magnetising = share * leakage, vk * mag0 / 100 * (rx + 1j) / np.hypot(rx, 1)
    with np.errstate(invalid="ignore"):  # rows out of service are unchecked
        beyond_lv = [hv * magnetising / (hv + magnetising), magnetising]
    leakage += np.select([groups == "dyn", groups == "yyn"], beyond_lv, hv) - hv
    is_ynyn = groups == "ynyn"
    trafos["shift_degree"] = shift_degrees(trafos)
    trafos["vector_group"] = np.where(is_ynyn, "YNyn", "Dyn")
    trafos["vk0_percent"], trafos["vkr0_percent"] = np.abs(leakage), leakage.real
    trafos["mag0_percent"] = np.where(is_ynyn, mag0, _NO_MAGNETISING)
    trafos["si0_hv_partial"] = share
    for column in trafos.columns.intersection(["rn_ohm", "xn_ohm"]):
        trafos[column] = 3 * numbers(trafos, column)  # it counts a third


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
