"""Voltage and branch limits: the paper's (32) and (33), at both ends of each branch."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._optimise.blocks import Block
from ..._optimise.expressions import Expression
from ..._optimise.limits import BRANCH, VOLTAGE, Limit
from ..._types import Array
from ..ratings import Rating
from .distflow import FlowVariables
from .network import Network
from .sizes import Sizes

_VOLTAGE_SPREAD = 0.1  # of the squared voltage, in a loaded feeder
_REACH_MARGIN = 1.5  # for losses and low voltage; the AC check still tests every rating
_MOST_CURRENT_PER_MVA = 2.5  # at 0.5 pu, with room for taps
_ABSURD_RATING = 1e4  # times the typical flow, such as case33bw's 99999 kA


class VoltageLimit(NamedTuple):
    """One end of some nodes' bands. It holds `where` it is given, unless a set-point `is_set`."""

    name: str
    limit: Limit
    node: Array
    where: Array
    is_set: Array


class BranchLimit(NamedTuple):
    """A rating at one end of some branches, and `where` it can bind."""

    name: str
    limit: Limit
    rating: Rating
    branch: Array
    where: Array


def add_limits(
    block: Block, network: Network, flows: FlowVariables, sizes: Sizes, screen: bool
) -> None:
    for name, limit, node, where, is_set in voltage_limits(network):
        block.add_limit(name, flows.v2[:, node], limit, where, fixed=is_set)
    for name, limit, rating, branch, where in branch_limits(network, sizes, screen):
        quantities, labels = _at_end(network, flows, rating, branch), limit.elements
        bounded, size = quantities[0], sizes.branch_mva[branch]
        if len(quantities) > 1:  # a cone needs plain variables
            p, q = (block.add_variable(f"{name}_{power}", size, labels=labels) for power in "pq")
            block.require(f"{name}_p_sum", p == quantities[0], labels=labels)
            block.require(f"{name}_q_sum", q == quantities[1], labels=labels)
            bounded = p**2 + q**2
        block.add_limit(name, bounded, limit, where)


def voltage_limits(network: Network) -> Iterator[VoltageLimit]:
    """As in runopp, a voltage set-point overrules the limits of its bus."""
    for band in network.voltage_bands:
        is_set = ~np.isnan(network.held_vm_pu[:, band.node])
        for end, value in (("min", band.min_vm_pu), ("max", band.max_vm_pu)):
            facts = band.table, f"{end}_vm_pu", band.index, value, end == "max"
            limit = Limit(VOLTAGE, *facts, _VOLTAGE_SPREAD, power=2, steps=network.steps)
            name = f"{band.table}_vm_{end}"
            yield VoltageLimit(name, limit, band.node, np.isfinite(value), is_set)


def branch_limits(network: Network, sizes: Sizes, screen: bool) -> Iterator[BranchLimit]:
    """With `screen`, leave out ratings above all that the grid beyond them could draw or feed."""
    for rating in network.ratings:
        allowed, size = rating.rated * rating.percent / 100, sizes.branch_mva[rating.branch]
        matters = allowed < _ABSURD_RATING * size
        if screen:
            matters &= allowed < _REACH_MARGIN * sizes.reach_mva[:, rating.branch]
        if rating.side == "to" and not rating.in_mva:  # a bare line has one current
            matters &= network.admittances.to_shunt[:, rating.branch] != 0
        if (kept := matters.any(axis=0)).any():
            typical = np.where(matters, allowed, 1.0)[:, kept] ** 2
            facts = rating.table, "max_loading_percent", rating.index[kept], rating.percent[:, kept]
            limit = Limit(
                BRANCH, *facts, True, typical, rating.rated[:, kept] / 100, 2, network.steps
            )
            name = f"{rating.table}_{rating.side}_max"
            yield BranchLimit(name, limit, rating, rating.branch[kept], matters[:, kept])


def _at_end(
    network: Network, flows: FlowVariables, rating: Rating, branch: Array
) -> list[Expression]:
    """Return an end's active and reactive power, or its squared current."""
    lines, ends = network.admittances, network.topology
    p, q, i2 = (own[:, branch] for own in flows[:3])
    if rating.at_from_end:
        y, n2 = lines.from_shunt[:, branch], np.abs(lines.ratio[:, branch]) ** 2
        v2 = flows.v2[:, ends.from_node[branch]] / n2
    else:  # seen in the direction of the flow, the far end's shunt takes away
        y, n2, z = -lines.to_shunt[:, branch], np.ones(1), lines.impedance[:, branch]
        p, q, v2 = p - z.real * i2, q - z.imag * i2, flows.v2[:, ends.to_node[branch]]
    if rating.in_mva:
        return [p + y.real * v2, q - y.imag * v2]
    return [(i2 + np.abs(y) ** 2 * v2 + 2 * (y.real * p - y.imag * q)) / n2]  # |I + y V|^2


def add_current_caps(block: Block, flows: FlowVariables, sizes: Sizes, losses_pay: Array) -> None:
    """At steps where losses pay, hold the relaxation to currents that the grid's users could cause.

    That cuts off no physical dispatch above 0.5 pu. It tightens the bound on the welfare, and
    without it the solver chases currents that are thousands of times too large.
    """
    cap = _MOST_CURRENT_PER_MVA * np.maximum(sizes.reach_mva, sizes.branch_mva / 10)
    where, branches = losses_pay[:, None] & np.isfinite(cap), np.arange(cap.shape[1])
    block.require("current_cap", flows.i2 <= np.where(where, cap, 0) ** 2, where, branches)
