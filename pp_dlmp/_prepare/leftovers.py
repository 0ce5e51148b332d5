"""Telling the user about every part of a net that the market does not use."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._net.controllers import note_other_controllers
from .._net.findings import listing
from .._net.reader import Reader
from .._net.tables import BUS_COLUMNS, flags
from .._participants.base import Participants
from .screening import in_service

_STRUCTURAL = {
    "in_service",
    "closed",
    "controllable",
    "slack",
    "element",
    "z_ohm",
    "vn_kv",
    *BUS_COLUMNS,
}


def refuse_structural_profiles(reader: Reader) -> None:
    for table, column in [key for key in reader.profiles if key[1] in _STRUCTURAL]:
        elements = reader.profiles.pop((table, column)).columns
        remedy = "Vary its power or its limits instead, or clear those steps as another net"
        reader.findings.add(table, column, elements, "cannot change from step to step", remedy)


def refuse_unknown_profiles(reader: Reader) -> None:
    for (table, column), elements in reader.unread_profiles().items():
        if column not in reader.net[table] and not column.startswith(("min_", "max_")):
            problem = "has a profile, but the market reads no such column there"
            reader.findings.add(table, column, elements, problem, "Check the column's name")


def note_leftovers(
    reader: Reader, node_of_bus: pd.Series, participants: list[Participants]
) -> None:
    net = reader.net
    note_other_controllers(net, reader.findings)
    unsupplied = net.bus.index[in_service(net.bus) & (node_of_bus < 0)]
    if len(unsupplied):
        reader.findings.notes.append(
            f"bus, index {listing(unsupplied)}: unsupplied, so what stands there takes no part "
            "and the prices are NaN. Connect it, or set in_service=False."
        )

    def live(table: str) -> pd.Index:
        rows = net[table]
        ends = [rows[column] for column in rows.columns.intersection(BUS_COLUMNS)]
        buses = [rows.index] if table == "bus" else ends
        supplied = [node_of_bus.loc[bus].to_numpy() >= 0 for bus in buses]
        return rows.index[np.all([in_service(rows), *supplied], axis=0)]

    for (table, column), elements in reader.unread_profiles().items():
        if len(unused := elements.intersection(live(table))):
            reader.findings.notes.append(
                f"{table}.{column}, index {listing(unused)}: the profile has no effect. A "
                "controllable element follows its limits, such as max_p_mw; a fixed one its p_mw."
            )
    for costs in ("poly_cost", "pwl_cost"):
        for table, rows in net[costs].groupby("et"):
            known = net.get(table, pd.DataFrame())
            idle = known.index.difference(live(table)) if len(known) else known.index
            priced = [i for group in participants if group.table == table for i in group.index]
            if table in ("load", "sgen"):
                priced = known.index[flags(known, "controllable", False)].intersection(priced)
            unused = rows.index[~rows["element"].isin([*priced, *idle])]
            if len(unused):
                reader.findings.notes.append(
                    f"{costs}, index {listing(unused)}: left out of the welfare, as in runopp, "
                    f"since it names no controllable {table}. Make that controllable, or drop it."
                )
