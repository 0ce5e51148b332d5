"""Warning of columns that describe an element, where the market runs it otherwise.

Converters and SimBench fill these columns, and they need no warning as long as they hold.
"""

import numpy as np

from .._inputs.tables.cells import flags, numbers
from .._inputs.tables.reader import Reader
from .unused_columns import Live, is_simbench_storage

_CHARGE = "charge_efficiency"
_ROUNDING = 0.01


def note_unheeded_descriptions(reader: Reader, live: Live) -> None:
    for table in ("load", "sgen", "gen", "storage", "ext_grid"):
        if "cos_phi" in reader.net[table]:
            _note_power_factor(reader, table, live)
    if {"efficiency_percent", "self-discharge_percent_per_day"} & set(reader.net.storage):
        _note_storage_losses(reader, live)


def _note_power_factor(reader: Reader, table: str, live: Live) -> None:
    rows = reader.net[table].loc[reader.unread(table, "cos_phi", live(table))]
    # Beside a subtransient reactance it is the rated power factor, for short circuits.
    rows = rows[~np.isnan(numbers(rows, "cos_phi")) & np.isnan(numbers(rows, "xdss_pu"))]
    stated = np.abs(numbers(rows, "cos_phi"))
    p, q, low, high = (
        reader.peek(table, column, rows.index)
        for column in ("p_mw", "q_mvar", "min_q_mvar", "max_q_mvar")
    )
    # A fixed element's own q_mvar is meant to count, as in pandapower's lv_schutterwald.
    fixed_differs = (stated < 1) & p.any(axis=0) & ~q.any(axis=0)
    has_no_q = ((low == 0) & (high == 0)).all(axis=0)
    is_free = flags(rows, "controllable", False) | (table in ("gen", "ext_grid"))
    differs = np.where(is_free, ~(has_no_q & (stated == 1)), fixed_differs)
    problem = "has no effect on such a row, which does not keep this power factor"
    remedy = "Give a fixed element its q_mvar, and a controllable one min_q_mvar and max_q_mvar"
    remedy += ". Then empty the cell"
    reader.findings.note(table, "cos_phi", rows.index[differs], problem, remedy)


def _note_storage_losses(reader: Reader, live: Live) -> None:
    index = live("storage")
    rows = reader.net.storage.loc[index.difference(reader.unread("storage", _CHARGE, index))]
    charge, discharge = numbers(rows, _CHARGE), numbers(rows, "discharge_efficiency")
    is_corrected = is_simbench_storage(rows) & ~np.isnan(charge)  # and perhaps edited since
    charge, discharge = np.nan_to_num([charge, discharge], nan=1.0)
    stated = numbers(rows, "efficiency_percent")
    stated = np.where(stated > 1, stated / 100, stated)  # SimBench's is a fraction
    differs = np.all(np.abs(stated - np.array([charge, charge * discharge])) > _ROUNDING, axis=0)
    problem = "is not read, so the market assumes other losses"
    remedy = f"Give {_CHARGE} and discharge_efficiency, as fractions that agree with it"
    unheeded = rows.index[differs & ~is_corrected]
    reader.findings.note("storage", "efficiency_percent", unheeded, problem, remedy)
    column = "self-discharge_percent_per_day"
    is_unheeded = (numbers(rows, column) > 0) & ~(numbers(rows, "self_discharge_per_h") >= 0)
    remedy = "Give self_discharge_per_h, as the fraction that is lost in an hour"
    reader.findings.note("storage", column, rows.index[is_unheeded], problem, remedy)
