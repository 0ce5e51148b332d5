"""The result tables of an unbalanced dispatch: by phase, and with the phases added up."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..._inputs.grid.checks import in_service
from ..._inputs.grid.phases import ASYMMETRIC, PHASES
from ..._inputs.series.profiles import Profiles, whole_columns
from ..._inputs.tables.cells import numbers
from ..._optimise.expressions import add_at
from ..._participants.dispatch import Dispatch
from ..._types import Array, Net
from ..ac_check import Replay
from ..limits import switch_ends
from ..network import Network
from ..sequences import LINE_TO_LINE, TO_PHASES, TO_SEQUENCES

_BY_PHASE = ("bus", "ext_grid", "load", "sgen", "storage", *ASYMMETRIC)
_SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv")}


def _branch_currents(network: Network, voltages: Array, branch: Array) -> Array:
    """Return what flows into some branches, as from and to end x steps x branches x phases."""
    ends, currents = network.topology, []
    for lines, to_sequence in zip(network.sequences, TO_SEQUENCES, strict=True):
        i, j = (voltages[:, end[branch]] @ to_sequence for end in (ends.from_node, ends.to_node))
        n, z = lines.ratio[:, branch], lines.impedance[:, branch]
        series = (i / n - j) / z
        at_from = (series + lines.from_shunt[:, branch] * i / n) / n.conj()
        currents.append([at_from, lines.to_shunt[:, branch] * j - series])
    return np.moveaxis(np.array(currents), 0, -1) @ TO_PHASES.T


def source_power(network: Network, voltages: Array, on_legs: Array) -> Array:
    """Return what each source feeds into each phase. runpp_3ph's own figures are not sound."""
    ends, legs = network.topology, np.vstack([np.eye(3), LINE_TO_LINE])
    roots, both = ends.reference_nodes, np.array([ends.from_node, ends.to_node])
    at_roots, branch = voltages[:, roots], np.flatnonzero(np.isin(both, roots).any(axis=0))
    with np.errstate(invalid="ignore"):
        current = np.conj(on_legs[:, roots] / (at_roots @ legs.T)) @ legs
    meets = both[:, branch, None] == roots
    current += np.einsum("etbp,ebr->trp", _branch_currents(network, voltages, branch), meets)
    shunts = network.admittances.node_shunt[:, roots, None]
    return at_roots * np.conj(current + shunts * at_roots)


def add_element_tables(
    found: Replay, net: Net, profiles: Profiles, network: Network, dispatch: Dispatch, fed: Array
) -> None:
    """`fed` is what the power flow's sources feed, steps x sources x phases."""
    ways, steps, count = network.connections, len(fed), network.topology.node_count
    powers = {
        table: np.zeros((steps, len(net[table]), 3), complex)
        for table in ("bus", "shunt", *ways.of_rows)
        if len(net[table])
    }
    entries: list[tuple[Any, Array]] = [
        *((schedule.participants, schedule.withdrawal_mva) for schedule in dispatch.schedules),
        *((group, group.withdrawal_mva) for group in dispatch.fixed),
    ]
    shares = ways.shares[:, :3] + ways.shares[:, 3:]
    by_phase = [(group, mva[..., None] * shares[group.node // count]) for group, mva in entries]
    # Sources at one bus keep the market's split, and share what is unequal among the phases.
    grids, cleared = dispatch.upstream.participants, -dispatch.upstream.withdrawal_mva
    source = np.searchsorted(network.topology.reference_nodes, grids.node % count)
    add_at(total := np.zeros(fed.shape[:2], complex), source, cleared)
    rest = (fed - total[..., None] / 3)[:, source] / np.bincount(source)[source, None]
    by_phase.append((grids, -cleared[..., None] / 3 - rest))
    drawn = [(group.table, group.index, taken) for group, taken in by_phase]
    for table, index, taken in (*drawn, *_by_admittances(net, profiles, network, found.voltages)):
        rows = net[table].index.get_indexer(index)
        powers[table][:, rows] += -taken if table.endswith(("gen", "ext_grid")) else taken
        buses = net.bus.index.get_indexer(net[table]["bus"].iloc[rows])
        np.add.at(powers["bus"].swapaxes(0, 1), buses, taken.swapaxes(0, 1))

    powers["bus"][:, network.topology.node_of_bus < 0] = complex(np.nan, np.nan)
    for table, power in powers.items():
        totals = {"p_mw": power.real.sum(axis=2), "q_mvar": power.imag.sum(axis=2)}
        _put(found, net, table, totals)
        if table in _BY_PHASE:
            columns = {f"p_{phase}_mw": power.real[..., k] for k, phase in enumerate(PHASES)}
            columns |= {f"q_{phase}_mvar": power.imag[..., k] for k, phase in enumerate(PHASES)}
            _put(found, net, f"{table}_3ph", (totals if table in _BY_PHASE[2:5] else {}) | columns)
    node = network.topology.node_of_bus
    for table in ("bus", "gen", "shunt", "ward"):
        at = node.to_numpy() if table == "bus" else node.loc[net[table]["bus"]].to_numpy()
        if len(at):
            positive = np.where(at >= 0, found.voltages[:, at] @ TO_SEQUENCES[1], np.nan)
            _put(
                found,
                net,
                table,
                {"vm_pu": np.abs(positive), "va_degree": np.angle(positive, True)},
            )


def _by_admittances(
    net: Net, profiles: Profiles, network: Network, voltages: Array
) -> Iterator[tuple[str, pd.Index, Array]]:
    """Yield what shunts and wards draw on each phase. They are earthed stars."""
    for table, names in (("shunt", ("p_mw", "q_mvar", "step")), ("ward", ("pz_mw", "qz_mvar"))):
        rows = net[table]
        node = network.topology.node_of_bus.loc[rows["bus"]].to_numpy()
        if not (is_live := in_service(rows) & (node >= 0)).any():
            continue
        none = pd.DataFrame(index=range(len(voltages)))
        cells = whole_columns(net, {(table, c): profiles.get((table, c), none) for c in names})
        p, q, *step = cells.values()
        power = p + 1j * q
        if step:
            ratio = net.bus["vn_kv"].loc[rows["bus"]].to_numpy() / numbers(rows, "vn_kv")
            power *= step[0] * np.nan_to_num(ratio, nan=1.0) ** 2
        at = voltages[:, node[is_live]]
        taken = power[:, is_live, None] / 3 * np.abs(at) ** 2
        yield table, rows.index[is_live], taken


def add_branch_totals(found: Replay, net: Net, network: Network) -> None:
    for table, sides in _SIDES.items():
        if results := found.tables.get(f"{table}_3ph"):
            is_dead = network.topology.branches_of[table] < 0
            for name in (name for name in results if name.endswith(("_mw", "_mvar"))):
                results[name][:, is_dead] = 0.0  # as runpp has it
            names = [f"p_{{}}{side}_mw" for side in sides] + [
                f"q_{{}}{side}_mvar" for side in sides
            ]
            totals = {
                name.format(""): np.sum(
                    [results[name.format(f"{phase}_")] for phase in PHASES], axis=0
                )
                for name in (*names, "pl_{}mw", "ql_{}mvar")
            }
            _put(found, net, table, totals | {"loading_percent": results["loading_percent"]})
    # runpp_3ph leaves impedances and switches out of its results.
    ends = network.topology
    if len(net.impedance):
        branch = ends.branches_of["impedance"]
        voltages = np.array(
            [found.voltages[:, end[branch]] for end in (ends.from_node, ends.to_node)]
        )
        currents = _branch_currents(network, found.voltages, branch)
        p_from, p_to = (voltages * currents.conj()).real.sum(axis=3) * (branch >= 0)
        _put(
            found, net, "impedance", {"p_from_mw": p_from, "p_to_mw": p_to, "pl_mw": p_from + p_to}
        )
    if len(net.switch) and len(ends.from_node):
        branch, at_ends = switch_ends(net.switch, ends)
        currents = np.abs(_branch_currents(network, found.voltages, branch)).max(axis=3)
        ka = np.sqrt(3) * (currents * at_ends[:, None]).max(axis=0)
        ka /= net.bus["vn_kv"].loc[net.switch["bus"]].to_numpy(float)
        ka = np.where(branch >= 0, ka, np.where(net.switch["closed"], np.nan, 0.0))
        with np.errstate(divide="ignore", invalid="ignore"):
            percent = 100 * ka / numbers(net.switch, "in_ka")
        _put(found, net, "switch", {"i_ka": ka, "loading_percent": percent})


def _put(found: Replay, net: Net, table: str, columns: dict[str, Array]) -> None:
    found.index[table] = net[table.removesuffix("_3ph")].index
    found.tables[table] = found.tables.get(table, {}) | columns
