"""The balanced grid as a nodal network."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._types import Array
from ..nodal.network import MagnitudeLimits, NodalNetwork, Origin, each_step
from ..skeleton import skeleton_of
from .grid_limits import branch_limits, voltage_limits
from .network import Network
from .sizes import Sizes, lumped_shunts

_ALIGNED = 0.995  # the cosine of about six degrees


def nodal_form(network: Network, sizes: Sizes, changes: Array, screen: bool) -> NodalNetwork:
    """`changes` marks the nodes whose power the market may change."""
    ends, lines = network.topology, network.admittances
    (steps, count), roots = network.held_vm_pu.shape, ends.reference_nodes
    i, j, nodes = ends.from_node, ends.to_node, np.arange(count)
    y, n, branches = 1 / lines.impedance, lines.ratio, np.tile(np.arange(len(i)), 2)
    series, loss_worth = (
        each_step(branches, np.append(i, j), np.hstack(entries), (len(i), count))
        for entries in ([y / n, -y], [lines.impedance.conj() / 2] * 2)
    )
    is_held = ~np.isnan(network.held_vm_pu)
    is_held[:, roots] = False
    must_stay = changes | is_held.any(axis=0) | network.has_free_q
    is_retained = np.isin(nodes, skeleton_of(network.tree, ends, must_stay).nodes)
    source_vm_pu = network.held_vm_pu[:, roots]
    level = np.ones((steps, count))
    level[:, roots] = np.nan_to_num(source_vm_pu, nan=1.0)
    level = network.tree.sum_downwards(level, np.zeros((steps, len(network.tree.children))))
    limits, origins = _limits(network, sizes, is_held, screen)
    no_load = level * np.sqrt(network.no_load_v2()[0]) * np.exp(1j * network.base_angle)
    return NodalNetwork(
        admittance=admittance_matrix(network, lumped_shunts(network), slice(None)),
        terminals=sparse.eye_array(steps * count, format="csr"),
        by_voltage=network.by_voltage.reshape(2, -1).T,
        no_load=no_load.ravel(),
        sources=(roots + count * np.arange(steps)[:, None]).ravel(),
        source_vm_pu=source_vm_pu.ravel(),
        has_free_q=np.tile(network.has_free_q, steps),
        step=np.repeat(network.steps, count),
        size_mva=np.tile(sizes.node_mva, steps),
        is_retained=np.tile(is_retained, steps),
        series=series,
        impedance=lines.impedance.ravel(),
        loss_worth=loss_worth,
        limits=limits,
        origins=origins,
        has_uniform_loops=_has_uniform_loops(network),
    )


def admittance_matrix(network: Network, shunts: Array, steps: slice) -> sparse.csr_array:
    """Return the nodes' admittances, with one block for each of these steps."""
    ends, lines = network.topology, network.admittances
    i, j, nodes = ends.from_node, ends.to_node, np.arange(ends.node_count)
    y, n = 1 / lines.impedance[steps], lines.ratio[steps]
    return each_step(
        np.concatenate([i, j, i, j, nodes]),
        np.concatenate([i, j, j, i, nodes]),
        np.hstack([y / np.abs(n) ** 2, y, -y / n.conj(), -y / n, shunts[steps]]),
        (len(nodes), len(nodes)),
    )


def _has_uniform_loops(network: Network) -> bool:
    branches = np.flatnonzero(network.tree.in_loop)
    loop = network.tree.loop_of[network.topology.from_node[branches]]
    z = network.admittances.impedance[0, branches]
    whole = np.hypot(np.bincount(loop, z.real), np.bincount(loop, z.imag))
    return bool((whole >= _ALIGNED * np.bincount(loop, np.abs(z))).all())


class _Rows(NamedTuple):
    """Limits on |near V[node] + far V[other]|^2, with each array by step and element."""

    origin: Origin | None
    where: Array
    node: Array
    other: Array
    near: Array | float
    far: Array | float
    exponent: int
    bound: Array
    side: int
    typical: Array | float
    size_mva: Array
    branch: Array | int


def _limits(
    network: Network, sizes: Sizes, is_held: Array, screen: bool
) -> tuple[MagnitudeLimits, list[Origin]]:
    """Join the rows. A rating is part 0 of the price, congestion, and a voltage is part 1."""
    parts: list[Any] = list(_rows(network, sizes, is_held, screen))
    (steps, count), branches = is_held.shape, len(network.topology.from_node)
    step = np.concatenate([np.nonzero(own.where)[0] for own in parts])
    node, other, near, far, exponent, bound, side, typical, size_mva, branch = (
        np.concatenate([np.broadcast_to(own[k], own.where.shape)[own.where] for own in parts])
        for k in range(2, len(_Rows._fields))
    )
    node, other, is_branch = node + count * step, other + count * step, branch >= 0

    def one_each(entries: Any, column: Array, has: Array, width: int) -> sparse.csr_array:
        data = np.broadcast_to(entries, has.shape)[has]
        starts = np.append(0, np.cumsum(has))
        return sparse.csr_array((data, column[has], starts), (len(has), steps * width))

    phasor = one_each(near, node, near != 0, count) + one_each(far, other, is_branch, count)
    limits = MagnitudeLimits(
        phasor.astype(complex),
        one_each(1.0, node, exponent != 0, count),
        *(exponent, bound, side, typical, size_mva, (~is_branch).astype(int), node),
        one_each(1.0, branch + branches * step, is_branch, branches),
    )
    return limits, [own.origin for own in parts if own.origin is not None]


def _rows(network: Network, sizes: Sizes, is_held: Array, screen: bool) -> Iterator[_Rows]:
    lines, ends = network.admittances, network.topology
    for band in voltage_limits(network):
        limit, node, where = band.limit, band.node, band.where & ~band.is_set
        bounds = limit.bound, 1 if limit.upper else -1, limit.typical, sizes.node_mva[node]
        yield _Rows(band._replace(where=where), where, node, node, 1.0, 0.0, 0, *bounds, -1)
    for end in branch_limits(network, sizes, screen):
        _, limit, rating, branch, where = end
        i, j = ends.from_node[branch], ends.to_node[branch]
        y, n = 1 / lines.impedance[:, branch], lines.ratio[:, branch]
        current: tuple[Array, Array, Array, Array] = j, i, y + lines.to_shunt[:, branch], -y / n
        if rating.at_from_end:
            current = i, j, (y + lines.from_shunt[:, branch]) / np.abs(n) ** 2, -y / n.conj()
        size = np.minimum(sizes.branch_mva[branch], np.sqrt(limit.typical))
        bounds = limit.bound, 1, limit.typical, size
        yield _Rows(end, where, *current, int(rating.in_mva), *bounds, branch)
    nodes, held = np.arange(ends.node_count), network.held_vm_pu**2
    yield _Rows(None, is_held, nodes, nodes, 1.0, 0.0, 0, held, 0, 0.1, sizes.node_mva, -1)
