"""The data that a three-phase power flow needs beyond a balanced one."""

from typing import Any

import numpy as np
import pandas as pd

from ..._errors import Advice
from ..._refusals import THREE_PHASES, refusal_of
from ..._types import Net
from ..tables.cells import check_format, flags, numbers, set_cells, texts
from ..tables.reader import Column, Reader
from .checks import in_service
from .vector_groups import check_vector_groups, shift_degrees, windings

IMPEDANCE_SHUNTS = tuple(
    f"{name}{zero}_pu" for name in ("gf", "bf", "gt", "bt") for zero in ("", "0")
)
# The columns that are rewritten for runpp_3ph, which a profile would undo
CORRECTED = {
    "ext_grid": ("s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"),
    "trafo": (
        "vk0_percent",
        "vkr0_percent",
        "mag0_percent",
        "mag0_rx",
        "si0_hv_partial",
        "rn_ohm",
        "xn_ohm",
    ),
    "impedance": IMPEDANCE_SHUNTS,
}
_RULES: dict[str, dict[str, Any]] = {
    **{name: {"above": 0} for name in ("s_sc_max_mva", "x0x_max", "mag0_percent")},
    "si0_hv_partial": {"above": 0, "at_most": 1},
}


def fill_zero_sequence(net: Net) -> pd.DataFrame:
    """Fill in typical values for the missing data that `run_market(net, phases=3)` needs.

    Cells that have a value keep it. The typical values are:

    - `ext_grid`: `s_sc_max_mva` is 10 below 1 kV, 200 below 50 kV, and otherwise 5,000. `rx_max`
      and `r0x0_max` are 0.1, and `x0x_max` is 1.
    - `line`: `r0_ohm_per_km` and `x0_ohm_per_km` are 4 times the positive sequence below 1 kV, and
      otherwise 3 times. `c0_nf_per_km` is 0.6 times the positive sequence.
    - `trafo`: `vector_group` is Dyn, or YNyn for a regulator, which has equal rated voltages and no
      phase shift. `vk0_percent` and `vkr0_percent` are the positive sequence, or a tenth of it for
      Yzn and Dzn. `mag0_percent` is 1,000 for Yyn, 1e9 / `vk_percent` for a regulator, and
      otherwise 10,000. `mag0_rx` is 0, and `si0_hv_partial` is 0.9.
    - `impedance`: all values are as in the positive sequence.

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
                (table, column, *cell) for cell in zip(rows.index[is_empty], values, strict=True)
            ]
    return pd.DataFrame(filled, columns=["table", "column", "element", "value"])


def _typical(net: Net) -> dict[tuple[str, str], Any]:
    source_kv = net.bus["vn_kv"].reindex(net.ext_grid["bus"]).to_numpy()
    factor = np.where(net.bus["vn_kv"].reindex(net.line["from_bus"]) < 1, 4.0, 3.0)
    trafos, groups = net.trafo, windings(net.trafo)
    vk_percent = numbers(trafos, "vk_percent")
    is_regulator = numbers(trafos, "vn_hv_kv") == numbers(trafos, "vn_lv_kv")
    is_regulator &= (shift_degrees(trafos) == 0) & np.isin(groups, ("", "ynyn"))
    winding = np.where(np.isin(groups, ("yzn", "dzn")), 0.1, 1.0)
    # mag0_percent is relative to vk0_percent, which for a regulator is next to nothing.
    of_regulator = 1e9 / np.fmax(vk_percent, 1e-9)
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
        ("trafo", "vector_group"): np.where(is_regulator, "YNyn", "Dyn").astype(object),
        ("trafo", "vk0_percent"): winding * vk_percent,
        ("trafo", "vkr0_percent"): winding * numbers(trafos, "vkr_percent"),
        ("trafo", "mag0_percent"): np.select(
            [is_regulator, groups == "yyn"], [of_regulator, 1e3], 1e4
        ),
        ("trafo", "mag0_rx"): 0.0,
        ("trafo", "si0_hv_partial"): 0.9,
        **{
            ("impedance", f"{name}0_pu"): numbers(net.impedance, f"{name}_pu")
            for name in ("rft", "xft", "rtf", "xtf", "gf", "bf", "gt", "bt")
        },
    }


def _is_empty(rows: pd.DataFrame, column: str) -> Any:
    if column == "vector_group":
        return texts(rows, column).str.strip().isin(["", "nan"]).to_numpy()
    return rows[column].isna().to_numpy() if column in rows else np.ones(len(rows), bool)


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
    check_vector_groups(reader)
    _check_what_runpp_3ph_misreads(reader)
    for feature in ("trafo3w", "xward", "gen.slack", "shunt.step_dependency_table"):
        table, _, column = feature.partition(".")
        rows, column = net[table], column or "in_service"
        is_used = in_service(rows) & flags(rows, column, column == "in_service")
        findings.flag(table, column, rows.index, is_used, *_refused(feature))
    for feature, option, value in (
        ('trafo_model="pi"', "trafo_model", "pi"),
        ("consider_line_temperature", "consider_line_temperature", True),
    ):
        if net.user_pf_options.get(option) == value:
            findings.add("user_pf_options", option, [], *_refused(feature))


def _refused(feature: str) -> tuple[str, str]:
    refusal = refusal_of(feature, THREE_PHASES)
    return f"cannot work with three phases, since {refusal.reason}", refusal.remedy


def _check_what_runpp_3ph_misreads(reader: Reader) -> None:
    net, findings = reader.net, reader.findings
    for (table, column), series in reader.profiles.items():
        if column in CORRECTED.get(table, ()):
            problem = "cannot change from step to step in three phases"
            findings.add(table, column, series.columns, problem, "Give one number")
    for name in ("rn_ohm", "xn_ohm"):
        reader.series("trafo", Column(name, default=0.0), net.trafo.index[in_service(net.trafo)])
    rows = net.impedance[in_service(net.impedance)]
    differences = [numbers(rows, f"{part}ft0_pu") - numbers(rows, f"{part}tf0_pu") for part in "rx"]
    problem = "differs by direction, which the market's grid model cannot represent"
    remedy = "Make rtf0_pu and xtf0_pu equal rft0_pu and xft0_pu"
    findings.flag(
        "impedance", "rtf0_pu", rows.index, np.nan_to_num(differences).any(axis=0), problem, remedy
    )
    leaks = net.line.index[in_service(net.line) & (numbers(net.line, "g0_us_per_km") > 0)]
    problem = "has no effect, in runpp_3ph either"
    findings.note("line", "g0_us_per_km", leaks, problem, "Set it to 0")
