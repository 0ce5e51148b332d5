"""Handing switches and lines to the market, which then chooses the open points."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..._types import Net
from ..market.investments import unbuilt_rows
from ..tables.cells import check_format, flags, need_format, numbers, set_cells
from ..tables.findings import Findings, input_error
from ..tables.reader import Column

STATE = {"switch": "closed", "line": "in_service"}
CONTROLLED = "dlmp_switch_control"
MOVE_COST = Column("cost_per_move", "money", "Cost of opening or closing it once", 0.0, at_least=0)
PER_STEP = Column("per_step", "", "Whether its state may change from step to step", 0.0)


def set_switch_control(
    net: Net, table: str, index: Any = None, *, cost_per_move: float = 0.0, per_step: bool = False
) -> None:
    """Let the market choose which switches or lines are open, for the best welfare.

    The chosen state has no loop and no path between two sources through any of these rows, and
    supplies every bus that can be supplied. Where a profile of `closed` or `in_service` is False,
    the row stays open. So does a new route from `set_investment`, until it is built.

    Args:
        net: The pandapower net, which is changed in place.
        table: "switch" for its `closed`, or "line" for its `in_service`.
        index: One or several indices of that table. By default all rows.
        cost_per_move: The money that it costs to open or to close one row. The first step's moves
            are counted from the state in the table.
        per_step: Whether the state may change from step to step. By default one state holds for
            the whole horizon.
    """
    check_format(net)
    if not isinstance(table, str) or table not in STATE:
        raise input_error(str(table), "", [], "cannot be switched", 'Give "switch" or "line"')
    rows, findings = net[table], Findings()
    if not (isinstance(cost_per_move, Real) and 0 <= cost_per_move < np.inf):
        remedy = "Give one number, 0 or more"
        findings.add(table, MOVE_COST.name, [], f"is {cost_per_move!r}", remedy)
    if not (np.ndim(per_step) == 0 and per_step in (False, True)):
        findings.add(table, PER_STEP.name, [], f"is {per_step!r}", "Give True or False")
    named = rows.index if index is None else pd.Index(index if np.ndim(index) else [index])
    remedy = f"Give an index of net.{table}"
    if named.dtype == bool:
        findings.add(table, "", [], "the index is a mask", f"Give net.{table}.index[mask]")
    elif not len(named):
        remedy = remedy if len(rows) else 'Create some, or give the table "line"'
        findings.add(table, "", [], "no row is chosen", remedy)
    else:
        findings.flag(table, "", named, ~named.isin(rows.index), "there is no such row", remedy)
    findings.raise_any()

    for column, value in ((MOVE_COST, cost_per_move), (PER_STEP, per_step)):
        lost = named.intersection(rows.index[(numbers(rows, column.name) > 0) & (not value)])
        problem, remedy = "the earlier one is dropped", "Give it again to keep it"
        findings.note(table, column.name, lost, problem, remedy)
    if table == "line" and flags(rows.loc[named], "in_service", True).all():
        is_open = ~flags(net.switch, "closed", True) & ~(numbers(net.switch, CONTROLLED) > 0)
        problem = "is open and stays so, and none of the chosen lines is a tie that could be closed"
        remedy = 'To let the market close open switches, give "switch" in place of "line"'
        findings.note("switch", "closed", net.switch.index[is_open], problem, remedy)
    findings.warn_of_notes()
    for name, cell in {
        CONTROLLED: 1,
        MOVE_COST.name: cost_per_move,
        PER_STEP.name: per_step,
    }.items():
        set_cells(rows, named, name, float(cell), float)
    need_format(net, 3)


def controlled_rows(net: Net) -> dict[str, pd.Index]:
    """Return the rows that the market switches, for each table that has any."""
    found = {table: net[table].index[numbers(net[table], CONTROLLED) > 0] for table in STATE}
    found = {
        t: rows.drop(unbuilt_rows(net, t), errors="ignore")
        for t, rows in found.items()
        if len(rows)
    }
    return {table: index for table, index in found.items() if len(index)}
