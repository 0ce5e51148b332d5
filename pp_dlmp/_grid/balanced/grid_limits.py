"""Voltage and branch limits: the paper's (32) and (33), at both ends of each branch."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._optimise.components import add_at_most, add_equality, add_variable, times
from ..._optimise.expressions import Sums, Term
from ..._optimise.limits import BRANCH, VOLTAGE, Limit, add_bound, add_limit
from ..._types import Array, Block
from .distflow import Flows
from .network import Grid
from .ratings import Rating
from .sizes import Sizes

_VOLTAGE_SPREAD = 0.1  # of the squared voltage, in a loaded feeder
_REACH_MARGIN = 1.5  # for losses and low voltage; the AC check still tests every rating
_MOST_CURRENT_PER_MVA = 2.5  # at 0.5 pu, with room for taps
_ABSURD_RATING = 1e4  # times the typical flow, such as case33bw's 99999 kA


def add_voltage_limits(block: Block, grid: Grid, flows: Flows) -> None:
    """As in runopp, a voltage set-point overrules the limits of its bus."""
    for band in grid.voltage_bands:
        is_held, v2 = ~np.isnan(grid.held_vm_pu[:, band.node]), flows.v2[:, band.node]
        for end, value in (("min", band.min_vm_pu), ("max", band.max_vm_pu)):
            column, upper = f"{end}_vm_pu", end == "max"
            limit = Limit(
                VOLTAGE, band.table, column, band.index, value, upper, _VOLTAGE_SPREAD, power=2
            )
            add_bound(block, f"{band.table}_vm_{end}", v2, limit, is_held)


def add_branch_limits(block: Block, grid: Grid, flows: Flows, sizes: Sizes, screen: bool) -> None:
    """With `screen`, leave out ratings above all that the grid beyond them could draw or feed."""
    for rating in grid.ratings:
        allowed = rating.rated * rating.percent / 100
        size = sizes.branch_mva[rating.branch]
        matters = allowed < _ABSURD_RATING * size
        if screen:
            matters &= allowed < _REACH_MARGIN * sizes.reach_mva[:, rating.branch]
        if rating.side == "to" and not rating.in_mva:  # a bare line has one current
            matters &= grid.admittances.to_shunt[:, rating.branch] != 0
        kept = matters.any(axis=0)
        if not kept.any():
            continue
        part = replace(rating, index=rating.index[kept], branch=rating.branch[kept])
        name, where = f"{rating.table}_{rating.side}", matters[:, kept]
        squared: Array | Sums
        if rating.in_mva:
            squared = _squared_power(block, name, grid, flows, part, size[kept])
        else:
            squared = _squared_current(grid, flows, part)
        percent, per_percent = rating.percent[:, kept], rating.rated[:, kept] / 100
        limit = Limit(BRANCH, rating.table, "max_loading_percent", part.index, percent, upper=True)
        typical = np.where(where, allowed[:, kept], 1.0) ** 2
        limit = replace(limit, typical=typical, factor=per_percent, power=2)
        add_limit(block, f"{name}_max", squared, limit, where)


def add_current_caps(block: Block, flows: Flows, sizes: Sizes, losses_pay: Array) -> None:
    """At steps where losses pay, hold the relaxation to currents that the grid's users could cause.

    That cuts off no physical dispatch above 0.5 pu. It tightens the bound on the welfare, and
    without it the solver chases currents that are thousands of times too large.
    """
    branches = np.arange(len(sizes.branch_mva))
    cap = _MOST_CURRENT_PER_MVA * np.maximum(sizes.reach_mva, sizes.branch_mva / 10)
    i2 = Sums(len(branches), Term(branches, 1, flows.i2))
    add_at_most(block, "current_cap", branches, i2, cap**2, losses_pay[:, None] & np.isfinite(cap))


def _end(grid: Grid, flows: Flows, rating: Rating) -> tuple[Array, Array, Array, Array]:
    """Return an end's shunt, squared voltage and ratio, and the impedance on the way to it."""
    lines, ends, branch = grid.admittances, grid.topology, rating.branch
    if rating.at_from_end:
        ratio = np.abs(lines.ratio[:, branch])
        v2 = flows.v2[:, ends.from_node[branch]]
        return lines.from_shunt[:, branch], v2, ratio, np.zeros(ratio.shape, complex)
    # Seen in the direction of the flow, the far end's shunt takes away.
    shunt = -lines.to_shunt[:, branch]
    return (
        shunt,
        flows.v2[:, ends.to_node[branch]],
        np.ones(shunt.shape),
        lines.impedance[:, branch],
    )


def _squared_current(grid: Grid, flows: Flows, rating: Rating) -> Sums:
    """|I + y V|^2 = |I|^2 + |y|^2 |V|^2 + 2 Re(y S), which is linear in the model's variables."""
    y, v2, ratio, z = _end(grid, flows, rating)
    p, q, i2 = (cells[:, rating.branch] for cells in flows[:3])
    terms = (
        (1 - 2 * (y * z).real, i2),
        (np.abs(y / ratio) ** 2, v2),
        (2 * y.real, p),
        (-2 * y.imag, q),
    )
    ends = np.arange(len(rating.index))
    return Sums(len(ends), *(Term(ends, factor / ratio**2, cells) for factor, cells in terms))


def _squared_power(
    block: Block, name: str, grid: Grid, flows: Flows, rating: Rating, size: Array
) -> Array:
    y, v2, ratio, z = _end(grid, flows, rating)
    squared = []
    for power, part in (("p", np.real), ("q", np.imag)):
        series = getattr(flows, power)[:, rating.branch] + times(
            -part(z), flows.i2[:, rating.branch]
        )
        at_end = add_variable(block, f"{name}_{power}", rating.index, size, steps=len(v2))
        shunt = times(part(y.conj()) / ratio**2, v2)
        add_equality(block, f"{name}_{power}_sum", rating.index, at_end, series + shunt)
        squared.append(at_end**2)
    return squared[0] + squared[1]
