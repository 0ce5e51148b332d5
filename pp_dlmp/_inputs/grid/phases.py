"""Which phases each element sits on."""

import re

import numpy as np
import pandas as pd

from ..._errors import Advice
from ..._types import Array, Net
from ..tables.cells import element_tables, texts
from ..tables.findings import Findings
from ..tables.reader import Reader
from .checks import in_service
from .vector_groups import note_idle_clock_numbers

COLUMN, UNBALANCE = "phases", "max_unbalance_percent"
PHASES = "abc"
ON_PHASES = ("load", "sgen", "storage", "gen", "motor", "ward")
ASYMMETRIC = ("asymmetric_load", "asymmetric_sgen")


def phases_of(rows: pd.DataFrame, table: str, findings: Findings) -> Array:
    """Return each row's letters in order, such as "ac"."""
    if COLUMN not in rows or table not in ON_PHASES:
        return np.full(len(rows), PHASES, object)
    cells = [
        "" if pd.isna(cell) else re.sub(r"[\s,+]", "", str(cell)).lower() for cell in rows[COLUMN]
    ]
    named = np.array(["".join(sorted(set(cell))) or PHASES for cell in cells], object)
    unknown = np.array([not set(letters) <= set(PHASES) for letters in named], bool)
    remedy = 'Give "a", "b", "c" or several, such as "ab"'
    findings.flag(table, COLUMN, rows.index, unknown & in_service(rows), "names no phases", remedy)
    return np.where(unknown, PHASES, named)


def is_delta(rows: pd.DataFrame) -> Array:
    """For such a row a, b and c mean ab, bc and ca."""
    return (texts(rows, "type").str.lower() == "delta").to_numpy(bool)


def shares_of(letters: Array) -> Array:
    """Return the share of each row's power that each of the three phases has."""
    is_on = np.array([[phase in named for named in letters] for phase in PHASES], bool)
    return is_on / np.maximum(is_on.sum(axis=0), 1)


def has_single_phases(net: Net) -> bool:
    """Say whether an element in service has its own power for each phase, or lacks a phase."""
    return any(
        (
            ((phases_of(net[table], table, Findings()) != PHASES) | (table in ASYMMETRIC))
            & in_service(net[table])
        ).any()
        for table in (*ON_PHASES, *ASYMMETRIC)
        if len(net[table])
    )


def note_unequal_phases(reader: Reader) -> None:
    """Warn that a balanced clearing adds the phases up."""
    net, findings = reader.net, reader.findings
    problem = "is not equal on all phases, so a balanced clearing is an approximation"
    remedy = Advice("Pass {phases=3} for each phase's voltages and prices")
    for table in (*ON_PHASES, *ASYMMETRIC):
        if not len(rows := net[table]) or (table in ON_PHASES and COLUMN not in rows):
            continue
        is_unequal = phases_of(rows, table, Findings()) != PHASES
        for column in ("p_{}_mw", "q_{}_mvar") if table in ASYMMETRIC else ():
            powers = [reader.peek(table, column.format(phase), rows.index) for phase in PHASES]
            is_unequal |= ~np.isclose(powers, powers[0], rtol=1e-6, atol=0).all(axis=(0, 1))
        findings.note(table, "", rows.index[is_unequal & in_service(rows)], problem, remedy)
    if UNBALANCE in net.bus:
        limited = net.bus.index[net.bus[UNBALANCE].notna()]
        findings.note("bus", UNBALANCE, limited, "has no effect in a balanced clearing", remedy)
    note_idle_clock_numbers(reader)


def note_idle_phases(reader: Reader) -> None:
    for table, rows in element_tables(reader.net):
        if COLUMN in rows and table not in ON_PHASES and f"res_{table}" in reader.net:
            is_some = texts(rows, COLUMN).str.lower().str.fullmatch("[abc]{1,2}").to_numpy(bool)
            problem = "has no effect, since such a row is always on all three"
            remedy = f"It is read for {', '.join(ON_PHASES)}"
            reader.findings.note(table, COLUMN, rows.index[is_some], problem, remedy)


def put_on_phases(net: Net) -> None:
    """Turn the rows that runpp_3ph would drop or split evenly into asymmetric loads and sgens."""
    for table in ASYMMETRIC:
        net[table]["type"] = np.where(is_delta(net[table]), "delta", "wye")
    for table in ON_PHASES:
        rows, results = net[table], net[f"res_{table}"].reindex(net[table].index)
        if not len(rows):
            continue
        shares = shares_of(phases_of(rows, table, Findings()))
        cells = {"name": [f"{table} {index}" for index in rows.index], "bus": rows["bus"]}
        for phase, share in zip(PHASES, shares, strict=True):
            cells[f"p_{phase}_mw"] = share * results["p_mw"].fillna(0.0)
            cells[f"q_{phase}_mvar"] = share * results["q_mvar"].fillna(0.0)
        added = pd.DataFrame(cells).assign(scaling=1.0, in_service=in_service(rows))
        added["type"] = np.where(is_delta(rows), "delta", "wye")
        target = "asymmetric_sgen" if table.endswith("gen") else "asymmetric_load"
        added.index = max(net[target].index, default=-1) + 1 + np.arange(len(added))
        both = pd.concat([net[target], added]) if len(net[target]) else added
        net[target] = both.reindex(columns=net[target].columns.union(added.columns, sort=False))
        if table == "ward":
            rows[["ps_mw", "qs_mvar"]] = 0.0
        else:
            rows["in_service"] = False
