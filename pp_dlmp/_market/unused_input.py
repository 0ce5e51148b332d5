"""Telling the user about every part of a net that the market does not use."""

from functools import cache

import numpy as np
import pandas as pd

from .._errors import Advice
from .._grid.calling import MODELLED
from .._inputs.grid.checks import in_service
from .._inputs.grid.switch_control import CONTROLLED, PER_STEP
from .._inputs.grid.tap_changers import CHOSEN
from .._inputs.market.carbon_tiers import TABLE as CARBON_TABLE
from .._inputs.market.investments import note_candidates_in_service
from .._inputs.series.profiles import PLANNED
from .._inputs.tables.cells import BUS_COLUMNS, flags
from .._inputs.tables.findings import Finding
from .._inputs.tables.reader import Reader
from .._inputs.tables.spelling import did_you_mean, pandapowers_columns
from .._participants.base import Participants
from .._participants.generator import EMISSION
from .market import Market
from .unused_columns import Live, likely_columns, market_columns, note_unread_columns
from .unused_descriptions import note_unheeded_descriptions
from .unused_options import note_options_set_aside

_STRUCTURAL = {
    *PLANNED,
    CHOSEN,
    CONTROLLED,
    PER_STEP.name,
    "controllable",
    "committable",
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
        if column in PLANNED:
            remedy = "Give the plan to a switch's closed, or to a grid element's in_service"
        reader.findings.add(table, column, elements, "cannot change from step to step", remedy)


def refuse_unknown_profiles(reader: Reader) -> None:
    for (table, column), elements in reader.unread_profiles().items():
        is_limit = column.startswith(("min_", "max_")) and table not in MODELLED
        is_known = table in MODELLED and column in pandapowers_columns(table)
        if not (column in reader.net[table] or is_limit or is_known):
            problem = "has a profile, but the market reads no such column there"
            likely = likely_columns(reader, table, column)
            remedy = did_you_mean(likely) if likely else "Check the column's name"
            reader.findings.add(table, column, elements, problem, remedy)


def note_unused_input(reader: Reader, market: Market) -> None:
    net, findings, node_of_bus = reader.net, reader.findings, market.grid.node_of_bus
    participants = [market.upstream, *market.participants]
    problem = "the market does not run it, and takes the tables' present values"
    remedy = "Give the settings by set_profile, or set in_service=False"
    findings.note("controller", "", market.idle_controllers, problem, remedy)
    remedy = Advice("Pass {run_control=True}, or set in_service=False")
    findings.note("controller", "", market.taps.idle_controllers, problem, remedy)
    is_supplied = (node_of_bus >= 0) & market.grid.supplied[:, node_of_bus].any(axis=0)
    unsupplied = net.bus.index[in_service(net.bus) & ~is_supplied]
    problem = "unsupplied, so the elements at this bus take no part and the prices are NaN"
    findings.note("bus", "", unsupplied, problem, "Connect it, or set in_service=False")

    @cache
    def live(table: str) -> pd.Index:
        rows = net[table]
        ends = [rows[column] for column in rows.columns.intersection(BUS_COLUMNS)]
        buses = [rows.index] if table == "bus" else ends
        supplied = [node_of_bus.loc[bus].to_numpy() >= 0 for bus in buses]
        return rows.index[np.all([in_service(rows), *supplied], axis=0)]

    for (table, column), elements in reader.unread_profiles().items():
        unused, remedy = elements.intersection(live(table)), _profile_remedy(reader, table, column)
        findings.note(table, column, unused, "the profile has no effect", remedy)
    note_candidates_in_service(net, findings)
    _note_cost_rows(reader, participants, live)
    _note_idle_carbon_price(reader, participants)
    note_unread_columns(reader, live)
    note_unheeded_descriptions(reader, live)
    note_options_set_aside(reader, live)


def _profile_remedy(reader: Reader, table: str, column: str) -> str:
    is_known = column in {*market_columns(reader, table), *pandapowers_columns(table)}
    if not is_known and (likely := likely_columns(reader, table, column)):
        return did_you_mean(likely)
    if table in MODELLED:
        return "Give it to a column that runpp reads with your options, or remove it"
    return "A controllable element follows its limits, such as max_p_mw; a fixed one its p_mw"


def _note_cost_rows(reader: Reader, participants: list[Participants], live: Live) -> None:
    for costs in ("poly_cost", "pwl_cost"):
        for table, rows in reader.net[costs].groupby("et", dropna=False):
            known = reader.net.get(table, pd.DataFrame())
            exists = rows["element"].isin(known.index)
            problem, remedy = f"names no {table}", "Correct its et or element, or drop it"
            reader.findings.note(costs, "", rows.index[~exists], problem, remedy)
            if not exists.any():
                continue
            priced = [i for group in participants if group.table == table for i in group.index]
            if table in ("load", "sgen"):
                priced = known.index[flags(known, "controllable", False)].intersection(priced)
            unused = rows.index[rows["element"].isin(live(table).difference(priced))]
            problem = (
                f"left out of the welfare, as in runopp, since its {table} is not controllable"
            )
            reader.findings.note(
                costs, "", unused, problem, "Make the element controllable, or drop the cost row"
            )


def _note_idle_carbon_price(reader: Reader, participants: list[Participants]) -> None:
    emits = any(np.any(group.data.get(EMISSION.name, 0)) for group in participants)
    if reader.carbon.prices_per_t.any() and not emits:
        problem = "the carbon price has no effect, since nothing emits"
        remedy = f"Give the ext_grid or a generator an {EMISSION.name}"
        reader.findings.notes.append(Finding(CARBON_TABLE, "", (), problem, remedy))
