"""pandapower's result tables for every step: the power flow's own, and the market's columns."""

from typing import Any

import numpy as np

from .._clearing.task import Verified
from .._inputs.series.profiles import whole_columns
from .._inputs.tables.cells import SITE_TABLE
from .._inputs.tables.reader import Reader
from .._market.market import Market
from .._participants.base import Participants
from .._participants.reserve import RESULTS
from .._types import Array, Net
from .curtailment import DISTANCE, curtailment, distances_km
from .stored import Tables


def result_tables(net: Net, market: Market, answer: Verified, prices: dict[str, Array]) -> Tables:
    tables = {table: dict(columns) for table, columns in answer.replay.tables.items()}
    node = market.grid.node_of_bus.to_numpy()
    is_supplied = (node >= 0) & market.grid.supplied[:, node]
    for name, by_node in prices.items():
        tables["bus"][name] = np.where(is_supplied, by_node[:, node], np.nan)
        for phase, own_node in market.grid.phase_nodes.items():
            price, part = (name, "") if "reserve" in name else (name[:5], name[5:])
            column_name = f"{price}_{phase}{part}"
            tables["bus_3ph"][column_name] = np.where(is_supplied, by_node[:, own_node], np.nan)
    for schedule in answer.clearing.schedules:
        group = schedule.participants
        for column in (c for c in (*group.results, *RESULTS) if c.name in schedule.columns):
            _put(net, tables, group, column.name, schedule.columns[column.name], column.default)
    for group, columns in curtailment(market, answer.clearing, prices):
        for name, values in columns.items():
            _put(net, tables, group, name, values, 0.0)
        if group.table != "storage":  # as a result, it also reaches a study, which keeps no net
            km = distances_km(net, group.table)
            tables[group.table][DISTANCE] = np.tile(km, (market.horizon.steps, 1))
    for table, lost in market.lost_mw.items():
        tables[table]["shed_p_mw"] = tables[table].get("shed_p_mw", 0.0) + lost.to_numpy()
    if settings := market.taps.as_profiles() | (
        market.switches.as_profiles() if market.switches else {}
    ):
        others = {key: profile for key, profile in Reader(net).profiles.items() if key in settings}
        for (table, name), values in whole_columns(net, others, settings).items():
            tables.setdefault(table, {})[name] = values.astype(float)
    if len(market.sites.index):
        sites, clearing = market.sites, answer.clearing
        tables[SITE_TABLE] = {"p_mw": sites.net_mw(clearing)} | sites.charges(clearing)
    _share_out_sources(net, answer, tables)
    return tables


def _put(
    net: Net, tables: Tables, group: Participants, column: str, own: Array, default: Any
) -> None:
    """Write one kind's values. The table's other rows have the `default`."""
    rows = net[group.table].index
    values = tables[group.table].setdefault(
        column, np.full((group.horizon.steps, len(rows)), default, float)
    )
    values[:, rows.get_indexer(group.index)] = own
    if f"{group.table}_3ph" in tables:
        tables[f"{group.table}_3ph"][column] = values


def _share_out_sources(net: Net, answer: Verified, tables: Tables) -> None:
    """Where sources share a node, runpp splits their power by a rule; the market's split counts."""
    sources = [s for s in answer.clearing.all_schedules if s.participants.sets_voltage]
    at_node = np.bincount(np.concatenate([schedule.participants.node for schedule in sources]))
    for schedule in sources:
        group, rows = schedule.participants, net[schedule.participants.table]
        for place in np.flatnonzero(at_node[group.node] > 1):
            row = rows.index.get_loc(group.index[place])
            bus = net.bus.index.get_loc(rows["bus"].iloc[row])
            for column, cleared in (("p_mw", schedule.p_mw), ("q_mvar", schedule.q_mvar)):
                tables["bus"][column][:, bus] += (
                    tables[group.table][column][:, row] - cleared[:, place]
                )
                tables[group.table][column][:, row] = cleared[:, place]
