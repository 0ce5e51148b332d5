"""What could be built: rows that describe one unit, with its cost for a year."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._types import Net
from ..series.profiles import Profiles, accept_cells, replace_values
from ..tables.cells import (
    KIND_COLUMN,
    check_format,
    flags,
    has_profile,
    need_format,
    numbers,
    set_cells,
    text_cells,
)
from ..tables.findings import Findings, input_error

COST, MOST, WHOLE = "dlmp_cost_per_year", "dlmp_max_units", "dlmp_whole_units"
UNIT_STORE = "dlmp_unit_store_mwh"
HEAT_STORE, BRANCHES = "heat_store", ("line", "trafo")
_PARTICIPANTS = ("storage", "sgen", "gen", "load")
TABLES = (*_PARTICIPANTS, HEAT_STORE, *BRANCHES)
_MOST_CIRCUITS = 10


class Candidate(NamedTuple):
    table: str
    element: int
    cost_per_year: float
    max_units: float
    whole: bool

    @property
    def is_circuit(self) -> bool:
        return self.table in BRANCHES

    @property
    def home(self) -> str:
        return home_of(self.table)


def home_of(table: str) -> str:
    """Return the table of the net that has such a candidate's row."""
    return "load" if table == HEAT_STORE else table


def set_investment(
    net: Net,
    table: str,
    index: Any,
    cost_per_year: float,
    *,
    max_units: float | None = None,
    whole: bool = False,
) -> None:
    """Make rows candidates, of which `run_planning` chooses how many units to build.

    A participant's row describes one unit, and the number of units scales all its powers, energies
    and profiles. None exists yet, so the row is taken out of service. For a line or transformer, a
    unit is a circuit that is added to its `parallel`, and one out of service is a new route.
    Until a row is built, neither a profile nor switch control puts it in service.

    Args:
        net: The pandapower net, which is changed in place.
        table: "storage", "sgen", "gen", "load", "line" or "trafo". With "heat_store", the index is
            that of a heat pump in `net.load`. The pump exists, and its `store_mwh` is one unit.
        index: One or several indices of that table.
        cost_per_year: What one unit costs in a year, such as `annual_cost` gives.
        max_units: The most units to build. By default there is no limit, or ten circuits.
        whole: Whether only whole units can be built. Circuits are always whole.
    """
    check_format(net)
    if not isinstance(table, str) or table not in TABLES:
        raise input_error(str(table), "", [], "cannot be built", f"Give one of {', '.join(TABLES)}")
    rows, findings = net[home_of(table)], Findings()
    named, most = pd.Index(np.atleast_1d(index)), np.inf if max_units is None else max_units
    for name, value in (("cost_per_year", cost_per_year), ("max_units", most)):
        if not (isinstance(value, Real) and value >= 0 and (value < np.inf or name == "max_units")):
            findings.add(table, name, named, f"is {value!r}", "Give one number, 0 or more")
    if not isinstance(whole, bool | np.bool_):
        findings.add(table, "whole", named, f"is {whole!r}", "Give True or False")
    unknown = ~named.isin(rows.index) | (named.dtype == bool)
    remedy = f"Give an index of net.{home_of(table)}"
    findings.flag(table, "", named, unknown, "there is no such row", remedy)
    findings.raise_any()
    named_rows = rows.loc[named]
    _check_rows(named_rows, table, findings)
    unit_mwh = np.fmax(numbers(named_rows, "store_mwh"), 0)
    unit_mwh = np.where(unit_mwh > 0, unit_mwh, numbers(named_rows, UNIT_STORE))
    if table == HEAT_STORE:
        wrong = ~(unit_mwh > 0) | has_profile(named_rows, "store_mwh")
        remedy = "Give a heat pump with one number there, the size of one unit"
        findings.flag("load", "store_mwh", named, wrong, "is 0, missing or varies", remedy)
    elif table == "load":
        problem, remedy = "its heat store is a candidate", "Size either the row or its store"
        findings.flag(
            table, UNIT_STORE, named, numbers(named_rows, UNIT_STORE) > 0, problem, remedy
        )
    findings.raise_any()

    for column, cell in ((COST, cost_per_year), (MOST, most), (WHOLE, whole)):
        set_cells(rows, named, column, float(cell) if cell < np.inf else np.nan, float)
    if table == HEAT_STORE:
        set_cells(rows, named, UNIT_STORE, unit_mwh, float)
        replace_values(net, "load", "store_mwh", named, 0.0)
    elif table in _PARTICIPANTS:
        rows.loc[named, "in_service"] = False
        accept_cells(rows, "in_service", named)
    need_format(net, 3)


def _check_rows(rows: pd.DataFrame, table: str, findings: Findings) -> None:
    def flag(column: str, wrong: Any, problem: str, remedy: str) -> None:
        findings.flag(home_of(table), column, rows.index, wrong, problem, remedy)

    kind = text_cells(rows, KIND_COLUMN)
    is_listed = np.isin(kind, ("bidder", "buyer", "seller")) | (
        (table == "storage") & ~np.isin(kind, ("", "battery"))
    )
    problem = "its vehicles or bids are listed one by one, so it has no size"
    flag(KIND_COLUMN, is_listed, problem, "Describe a unit as a battery, generator or load")
    if table in ("storage", "load", HEAT_STORE):
        is_fixed = ~flags(rows, "controllable", False)
        flag("controllable", is_fixed, "is not set, so the row has no offer", "Set it to True")
    problem, remedy = "gives a curve in MW, which has no size", "Give min_q_mvar and max_q_mvar"
    flag(
        "reactive_capability_curve",
        flags(rows, "reactive_capability_curve", False),
        problem,
        remedy,
    )
    for column in ("start_store_mwh", "end_store_mwh") if table == HEAT_STORE else ():
        flag(column, numbers(rows, column) > 0, "fills a store that may not be built", "Empty it")


def read_candidates(net: Net, findings: Findings) -> list[Candidate]:
    found = []
    for table in TABLES:
        rows = net[home_of(table)]
        rows = rows[
            _is_candidate(rows) & ((numbers(rows, UNIT_STORE) > 0) == (table == HEAT_STORE))
        ]
        _check_rows(rows, table, findings)
        cost, most = numbers(rows, COST), numbers(rows, MOST)
        for column, wrong in ((COST, ~(cost >= 0) | np.isinf(cost)), (MOST, most < 0)):
            problem = "is negative or no finite number"
            findings.flag(table, column, rows.index, wrong, problem, "Call set_investment again")
        if table == HEAT_STORE:
            problem, remedy = "is not 0, yet the store is a candidate", "Call set_investment again"
            findings.flag(
                "load", "store_mwh", rows.index, rows.get("store_mwh", 0) > 0, problem, remedy
            )
        whole = (numbers(rows, WHOLE) > 0) | (table in BRANCHES)
        most = np.where(np.isfinite(most), most, _MOST_CIRCUITS if table in BRANCHES else np.inf)
        cells = rows.index, cost, np.where(whole, np.floor(most), most), whole
        found += [
            Candidate(table, *fields) for fields in zip(*(c.tolist() for c in cells), strict=True)
        ]
    return found


def unbuilt_rows(net: Net, table: str) -> pd.Index:
    """Return the rows that do not exist yet, so that no profile or switching puts them in service.

    They are the candidates that are out of service, and the switches on such branches.
    """
    rows = net[table]
    if table == "switch":
        is_on = (
            (rows["et"] == et) & rows["element"].isin(unbuilt_rows(net, branches))
            for et, branches in zip("lt", BRANCHES, strict=True)
        )
        return rows.index[np.logical_or(*is_on)]
    if COST not in rows:
        return rows.index[:0]
    exists = flags(rows, "in_service", True) | (numbers(rows, UNIT_STORE) > 0)
    return rows.index[_is_candidate(rows) & ~exists]


def without_unbuilt(net: Net, profiles: Profiles) -> Profiles:
    """Leave out the `in_service` profiles of candidates, which hold only once these are built."""
    kept = dict(profiles)
    for table in (*_PARTICIPANTS, *BRANCHES):
        if (key := (table, "in_service")) in kept:
            kept[key] = kept[key].drop(columns=unbuilt_rows(net, table), errors="ignore")
            if kept[key].columns.empty:
                del kept[key]
    return kept


def note_candidates_in_service(net: Net, findings: Findings) -> None:
    for table in (table for table in _PARTICIPANTS if COST in net[table]):
        rows = net[table]
        runs = flags(rows, "in_service", True) & _is_candidate(rows)
        problem = "is a candidate for investment, and counts here as one unit that exists"
        remedy = "Set in_service=False, or clear the net that run_planning returns"
        unbuilt = rows.index[runs & ~(numbers(rows, UNIT_STORE) > 0)]
        findings.note(table, "in_service", unbuilt, problem, remedy)


def _is_candidate(rows: pd.DataFrame) -> Any:
    return rows[COST].notna().to_numpy() if COST in rows else np.zeros(len(rows), bool)
