"""The branch-flow equations: the paper's (28) to (31), (35) and (36), with taps and shunts."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._optimise.components import add_at_most, add_equality, add_variable, start_at, times
from ..._optimise.expressions import Sums, Term
from ..._types import Array, Block
from .network import Grid
from .runpp import LOWEST_VM_PU
from .sizes import Sizes, lumped_shunts

# The constraints that are physics. Whatever else touches the grid's variables is a limit.
PHYSICS = ("balance_p", "balance_q", "voltage_drop", "current", "loop_voltage", "loop_angle")


class Flows(NamedTuple):
    """Power into each branch's series impedance, its squared current, and squared node voltages."""

    p: Array
    q: Array
    i2: Array
    v2: Array


class Withdrawal(NamedTuple):
    """Some elements' power, steps x elements, which `sign` turns into what they take."""

    node: Array
    sign: float
    p: Array
    q: Array


def add_distflow(
    block: Block,
    grid: Grid,
    sizes: Sizes,
    demand: Array,
    withdrawals: list[Withdrawal],
    exact: bool,
) -> Flows:
    flows = _add_variables(block, grid, sizes, exact)
    _add_balances(block, grid, flows, demand, withdrawals)
    _add_voltage_drop(block, grid, flows)
    _add_current(block, grid, flows, exact)
    if exact and grid.has_loops:
        _add_loop_angles(block, grid, flows)
    return flows


def _add_variables(block: Block, grid: Grid, sizes: Sizes, exact: bool) -> Flows:
    steps, size = len(grid.held_vm_pu), sizes.branch_mva
    branches, nodes = np.arange(len(size)), np.arange(grid.topology.node_count)
    lowest = LOWEST_VM_PU**2 if exact else 0.0
    return Flows(
        add_variable(block, "p", branches, size, steps=steps),
        add_variable(block, "q", branches, size, steps=steps),
        add_variable(block, "i2", branches, size**2, steps=steps, lower=None if exact else 0.0),
        add_variable(block, "v2", nodes, 1.0, steps=steps, fixed=grid.held_vm_pu**2, lower=lowest),
    )


def _add_balances(
    block: Block, grid: Grid, flows: Flows, demand: Array, withdrawals: list[Withdrawal]
) -> None:
    """What leaves a node, with its fixed demand, sums to zero. The multipliers are the prices."""
    ends, z, shunts = grid.topology, grid.admittances.impedance, lumped_shunts(grid).conj()
    nodes = np.arange(ends.node_count)
    for name, part, where in (("p", np.real, True), ("q", np.imag, ~grid.has_free_q)):
        leaving = Sums(
            len(nodes),
            Term(ends.from_node, 1, getattr(flows, name)),
            Term(ends.to_node, -1, getattr(flows, name)),
            Term(ends.to_node, part(z), flows.i2),
            Term(nodes, part(shunts), flows.v2),
            *(Term(own.node, own.sign, getattr(own, name)) for own in withdrawals),
        )
        add_equality(block, f"balance_{name}", nodes, leaving, -part(demand), where)


def _add_voltage_drop(block: Block, grid: Grid, flows: Flows) -> None:
    ends, z, branches = grid.topology, grid.admittances.impedance, np.arange(flows.p.shape[1])
    mismatch = Sums(
        len(branches),
        Term(branches, np.abs(grid.admittances.ratio) ** -2, flows.v2[:, ends.from_node]),
        Term(branches, -1, flows.v2[:, ends.to_node]),
        Term(branches, -2 * z.real, flows.p),
        Term(branches, -2 * z.imag, flows.q),
        Term(branches, np.abs(z) ** 2, flows.i2),
    )
    add_equality(block, "voltage_drop", branches, mismatch, 0.0)


def _add_current(block: Block, grid: Grid, flows: Flows, exact: bool) -> None:
    """|S|^2 = |V|^2 |I|^2, or its relaxation to a cone."""
    p, q, i2, v2 = flows
    branches = np.arange(p.shape[1])
    excess = Sums(
        len(branches),
        Term(branches, 1, p, p),
        Term(branches, 1, q, q),
        Term(branches, -(np.abs(grid.admittances.ratio) ** -2), i2, v2[:, grid.topology.from_node]),
    )
    (add_equality if exact else add_at_most)(block, "current", branches, excess, 0.0)


def _add_loop_angles(block: Block, grid: Grid, flows: Flows) -> None:
    """Round a loop the angles must close. In rectangular voltages that stays quadratic."""
    tree, ends, lines = grid.tree, grid.topology, grid.admittances
    steps, nodes, on_loop = len(flows.v2), np.arange(ends.node_count), tree.loop_of >= 0
    anchored = np.where(tree.is_loop_anchor, 0.0, np.nan)
    real = add_variable(block, "v_real", nodes, 1.0, steps=steps, where=on_loop)
    imag = add_variable(block, "v_imag", nodes, 1.0, steps=steps, where=on_loop, fixed=anchored)
    add_equality(block, "loop_voltage", nodes, real**2 + imag**2, flows.v2, on_loop)

    loop = np.flatnonzero(tree.in_loop)
    one, other, z = ends.from_node[loop], ends.to_node[loop], lines.impedance[:, loop]
    cosine = real[:, one] * real[:, other] + imag[:, one] * imag[:, other]
    sine = imag[:, one] * real[:, other] - real[:, one] * imag[:, other]
    turn = np.exp(1j * grid.loop_shift[:, loop]) / np.abs(lines.ratio[:, loop])
    across = times(z.imag, flows.p[:, loop]) + times(-z.real, flows.q[:, loop])
    add_equality(
        block, "loop_angle", loop, times(turn.imag, cosine) + times(turn.real, sine), across
    )


def start_from_voltages(block: Block, grid: Grid, voltages: Array) -> None:
    """Start the exact model at a power flow's solution, or flat at steps whose voltages are NaN."""
    solved = ~np.isnan(voltages).any(axis=1, keepdims=True)
    voltages = np.where(solved, voltages, np.exp(1j * grid.base_angle))
    power = np.where(solved, grid.series_flows(voltages), 0.0)
    sending = np.abs(voltages[:, grid.topology.from_node] / grid.admittances.ratio)
    start_at(block.p, power.real)
    start_at(block.q, power.imag)
    start_at(block.i2, np.abs(power / sending) ** 2)
    start_at(block.v2, np.abs(voltages) ** 2)
    if grid.has_loops:
        turned = voltages * np.exp(-1j * grid.base_angle)
        turned = turned * np.exp(-1j * np.angle(turned[:, grid.tree.loop_of]))
        start_at(block.v_real, turned.real)
        start_at(block.v_imag, turned.imag)
