"""Sorting the rows of a net's tables into participants and fixed elements."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._inputs.grid.checks import in_service
from .._inputs.series.plans import planned_in_service
from .._inputs.tables.cells import KIND_COLUMN, flags, texts
from .._inputs.tables.reader import Reader
from .._participants import kinds
from .._participants.base import Participants
from .._participants.ext_grid import ExternalGrids
from .._participants.fixed import POWER_OF, FixedElements, read_fixed
from .._participants.voltage_dependence import with_voltage_dependence
from .._types import Array

_DEMAND = ("load", "motor", "asymmetric_load", "ward", "xward")


class Elements(NamedTuple):
    """`lost_mw` has by table the demand that an outage cuts off, steps x elements."""

    upstream: ExternalGrids
    participants: list[Participants]
    fixed: list[FixedElements]
    lost_mw: dict[str, pd.DataFrame]


def read_elements(
    reader: Reader, nodes_of: Callable[[str, pd.DataFrame], Array], supplied: Array, phases: int
) -> Elements:
    """`supplied` is steps x nodes."""
    fixed, participants, steps = [], [], reader.horizon.steps
    lost_mw, loads_there = {}, np.zeros((steps, 0), bool)
    for table in dict.fromkeys([*POWER_OF, *(kind.table for kind in kinds())]):
        if not len(reader.net[table]):
            continue
        node = nodes_of(table, reader.net[table])
        live = in_service(reader.net[table]) & (node >= 0)
        is_on = planned_in_service(reader, table, reader.net[table].index)
        is_there, needed = is_on & supplied[:, node], np.zeros(is_on.shape)
        table_kinds = [kind for kind in kinds() if kind.table == table]
        rows = _with_offers_alone_controllable(reader, table, table_kinds, live)
        kind_of = np.full(len(rows), "", object)
        for kind in table_kinds:
            claimed = live & (kind_of == "") & kind.claims(rows)
            if claimed.any():
                group = kind.read(reader, rows.index[claimed], node[claimed], is_there[:, claimed])
                if not group.is_live.all():
                    needed[:, claimed], group = group.needed_mw(), group.only_while(group.is_live)
                participants.append(group)
            kind_of[claimed] = kind.name
        left = live & (kind_of == "")
        reader.remember(table, KIND_COLUMN, rows.index[live], kind_of[None, live])
        reader.remember(table, "bus", rows.index[live], rows["bus"].to_numpy()[None, live])
        if table_kinds:
            _check_stated_kinds(reader, table, rows[live], kind_of[live])
        if left.any():
            elements = read_fixed(reader, table, rows.index[left], node[left])
            if table in _DEMAND and not is_there.all():
                needed[:, left] = elements.withdrawal_mva.real.clip(0)
            fixed.append(elements.only_while(is_there[:, left]))
            loads_there = is_there[:, left] if table == "load" else loads_there
        if not is_there.all() and (lost := needed * (is_on & ~is_there)).any():
            lost_mw[table] = pd.DataFrame(lost, columns=rows.index)
    grids = [group for group in participants if isinstance(group, ExternalGrids)]
    nowhere = pd.RangeIndex(0), np.zeros(0, int), np.zeros((steps, 0), bool)
    upstream = grids[0] if grids else ExternalGrids.read(reader, *nowhere)
    others = [group for group in participants if group is not upstream]
    fixed = with_voltage_dependence(reader, [upstream, *others], fixed, loads_there, phases == 1)
    return Elements(upstream, others, fixed, lost_mw)


def _with_offers_alone_controllable(
    reader: Reader, table: str, table_kinds: list[type[Participants]], live: Array
) -> pd.DataFrame:
    rows = reader.net[table]
    no_offer = np.zeros(len(rows), bool)
    for kind in table_kinds:
        if (claimed := live & kind.claims(rows)).any():
            no_offer[claimed] |= kind.without_offer(reader, rows.index[claimed])
    problem = "with no cost and no limit on its infeed it keeps its p_mw"
    remedy = "Give it a cost row, min_p_mw and max_p_mw, or set controllable=False"
    reader.findings.note(table, "", rows.index[no_offer], problem, remedy)
    if no_offer.any():
        return rows.assign(controllable=flags(rows, "controllable", False) & ~no_offer)
    return rows


def _check_stated_kinds(reader: Reader, table: str, rows: pd.DataFrame, kind_of: Array) -> None:
    stated, controllable = texts(rows, KIND_COLUMN).to_numpy(), flags(rows, "controllable", False)
    names = [kind.name for kind in kinds() if kind.table == table]
    problem = f"names no kind of participant in net.{table}"
    remedy = f"Give one of {', '.join(names)}, or empty the cell; or upgrade pp_dlmp"
    unclaimed = controllable & (kind_of == "")
    reader.findings.flag(table, KIND_COLUMN, rows.index, unclaimed, problem, remedy)
    idle, known = (stated != "") & (stated != kind_of), np.isin(stated, names)
    reader.findings.note(table, KIND_COLUMN, rows.index[idle & ~known], problem, remedy)
    problem = "has no effect, since the row is not controllable and so keeps its p_mw"
    remedy = "Set controllable=True, or in_service=False to leave it out"
    reader.findings.note(table, KIND_COLUMN, rows.index[idle & known], problem, remedy)
