"""Adding to a grid's nodal equations its limits, and the currents that make its losses."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from ..._inputs.grid.phases import PHASES
from ..._optimise.limits import BRANCH, UNBALANCED, VOLTAGE
from ..._types import Array
from ..limits import GridLimit
from ..network import Network
from ..sequences import TO_SEQUENCES
from ..sizes import Sizes
from ..tree import chains, retained_nodes
from .algebra import Entries
from .equations import NodalEquations
from .form import NodalForm
from .limits import MagnitudeLimits
from .network import NodalNetwork

_ALIGNED = 0.995  # the cosine of about six degrees
_PARTS = [BRANCH, VOLTAGE, UNBALANCED]  # in the order of the grid's `limit_parts`


def nodal_network(
    form: NodalForm, limits: list[GridLimit], sizes: Sizes, changes: Array
) -> NodalNetwork:
    """`changes` marks the terminals whose power the market may change."""
    grid, steps = form.grid, len(form.grid.steps)
    is_held = (~np.isnan(grid.held_vm_pu)).any(axis=0) | grid.has_free_q
    must_stay = changes.reshape(-1, len(is_held)).any(axis=0) | is_held
    is_retained = retained_nodes(grid.tree, grid.topology, must_stay)
    series = _Series(form, is_retained)
    # The idle phases at a feeder's end can join the eliminated buses before it, with no fill-in.
    tree = grid.tree
    is_end = (tree.sum_upwards(is_retained.astype(int)) == 1) & (tree.loop_of < 0)
    is_end[tree.children] &= ~is_retained[tree.parents]
    is_end &= ~is_held & (np.bincount(form.bus) == len(PHASES))  # no source, and no delta
    stays = (is_retained & ~is_end)[form.bus]
    stays[form.shares.rows[np.isin(form.shares.columns, np.flatnonzero(changes))]] = True
    origins = [limit.only(~grid.is_overruled(limit)) for limit in limits]
    held, node_mva = form.equations.regulators, np.tile(sizes.node_mva[form.bus], steps)
    set_points = MagnitudeLimits.of_set_points(
        held.measured, held.vm_pu, node_mva, steps * series.count
    )
    rows = [*(_rows(form, limit, sizes, series) for limit in origins), vars(set_points).values()]
    fields = (
        sparse.vstack(f, "csr") if sparse.issparse(f[0]) else np.concatenate(f)
        for f in zip(*rows, strict=True)
    )
    return NodalNetwork(
        **{name: getattr(form.equations, name) for name in NodalEquations.__annotations__},
        bus=form.flat(form.bus).ravel(),
        size_mva=node_mva / grid.phases,
        is_retained=np.tile(stays, steps),
        series=form.matrix(series.currents, series.count),
        impedance=np.broadcast_to(series.impedance, (steps, series.count)).ravel(),
        loss_cost=form.matrix(series.costs, series.count),
        limits=MagnitudeLimits(*fields),
        origins=origins,
        has_uniform_loops=_has_uniform_loops(grid),
    )


class _Series:
    """The currents in which the losses and the limits are curved, for the Hessian.

    A balanced branch loses z |I|^2. Three phases lose z1 |I|^2 in each, and in the return
    (z0 - z1) / 3 |Ia + Ib + Ic|^2. There, lines in series share their rows, and rows without losses
    follow for a transformer's other side and for each bus's negative sequence.

    `at_end` has the row by whether it is the from end, branch and phase, and `negative` by bus.
    """

    def __init__(self, form: NodalForm, is_retained: Array) -> None:
        grid, ends, lines = form.grid, form.grid.topology, form.grid.admittances.at(form.distinct)
        i, j, z = form.nodes[ends.from_node], form.nodes[ends.to_node], lines.impedance[..., None]
        self.negative, self.count = np.zeros(len(is_retained), int), 0
        if grid.phases == 1:
            rows = self._numbered(i.shape)
            self.at_end, self.impedance = np.array([rows, rows]), lines.impedance
            self.currents = [
                Entries.of(rows, i, 1 / z / lines.ratio[..., None]),
                Entries.of(rows, j, -1 / z),
            ]
            self.costs = [Entries.of(rows, end, z.conj() / 2) for end in (i, j)]
            return
        is_trafo, chain = ends.branch_table == "trafo", chains(grid.tree, ends, is_retained)
        chain[np.isin(chain, chain[is_trafo]) & (chain >= 0)] = -2
        chain[chain == -2] = -2 - np.flatnonzero(chain == -2)
        _, first, shared = np.unique(chain, return_index=True, return_inverse=True)
        rows, returns = self._numbered((len(first), 3)), self._numbered((len(first), 1))
        self.at_end = np.array([rows[shared]] * 2)
        self.at_end[1, is_trafo] = far = self._numbered((is_trafo.sum(), 3))
        limited = [limit.place for limit in grid.limits if limit.kind == UNBALANCED]
        buses = np.unique(np.concatenate([first[:0], *limited]))
        self.negative[buses] = self._numbered(buses.shape)
        self.currents = [
            Entries.of(self.negative[buses, None], form.nodes[buses], TO_SEQUENCES[None, [2]])
        ]
        for (to, by_to), (at, by_from) in zip(form.ends[False], form.ends[True], strict=True):
            self.currents += [
                Entries.of(rows[..., None], to[first, None], by_to[:, first]),
                Entries.of(returns, to[first], by_to[:, first].sum(axis=2)),
                Entries.of(far[..., None], at[is_trafo, None], by_from[:, is_trafo]),
            ]
        zero = grid.sequences[0].at(form.distinct)
        z_return = (1 / (1 / zero.impedance + zero.to_shunt)[..., None] - z) / 3
        z_return *= np.abs(z_return) < 1e3 * np.abs(z)  # or else nothing returns
        self.costs = [Entries.of(rows[shared], end, z.conj() / 2) for end in (i, j)]
        self.costs.append(Entries.of(returns[shared], j, z_return.conj() / 3))
        self.impedance = np.zeros((len(z), self.count), complex)
        for row, _, cost in self.costs:
            np.add.at(self.impedance.T, row, cost.T.conj())

    def _numbered(self, shape: tuple[int, ...]) -> Array:
        first, self.count = self.count, self.count + int(np.prod(shape))
        return np.arange(first, self.count).reshape(shape)


def _rows(form: NodalForm, limit: GridLimit, sizes: Sizes, series: _Series) -> Iterator[Any]:
    """Yield the fields of MagnitudeLimits."""
    (step, element), phases, width = np.nonzero(limit.where), form.grid.phases, len(form.bus)
    place, phase = limit.place[element], PHASES.find(limit.phase)
    typical = np.broadcast_to(limit.typical, limit.where.shape)[limit.where]

    def matrix(columns: Array, values: Any, count: int = width) -> sparse.csr_array:
        data = np.broadcast_to(values, columns.shape).flatten()
        places = (
            (columns + count * step[:, None]).ravel(),
            np.arange(len(step) + 1) * columns.shape[1],
        )
        return sparse.csr_array((data, *places), (len(step), len(limit.where) * count))

    if limit.kind == BRANCH:
        (near, by_near), (far, by_far) = form.ends[limit.at_from_end]
        cells, exponent = (step % len(by_near), place, phase), int(limit.in_mva)
        node, curved = near[place, phase], series.at_end[int(limit.at_from_end), place, phase, None]
        yield matrix(
            np.hstack([near[place], far[place]]), np.hstack([by_near[cells], by_far[cells]])
        )
        yield matrix(node[:, None][:, :exponent], 1.0)
        size = np.minimum(sizes.branch_mva[place] / phases, np.sqrt(typical))
    else:
        node, size = form.nodes[place, phase], sizes.node_mva[place] / phases
        exponent = -(limit.kind == UNBALANCED)
        curved = series.negative[place, None][:, :-exponent]
        if exponent:
            yield from (matrix(form.nodes[place], TO_SEQUENCES[sequence]) for sequence in (2, 1))
        else:
            yield from (matrix(node[:, None], 1 + 0j), matrix(curved, 1.0))
    part, ones = _PARTS.index(limit.kind or ""), np.ones(len(step), int)
    side, kind = 1 if limit.upper else -1, 8 * part + 4 * limit.upper + phase
    yield from (exponent * ones, limit.bound[limit.where], side * ones, typical, size)
    yield from (part * ones, kind * ones, node + width * step, matrix(curved, 1.0, series.count))


def _has_uniform_loops(network: Network) -> bool:
    branches = np.flatnonzero(network.tree.in_loop)
    loop = network.tree.loop_of[network.topology.from_node[branches]]
    z = network.admittances.impedance[0, branches]
    total = np.hypot(np.bincount(loop, z.real), np.bincount(loop, z.imag))
    return bool((total >= _ALIGNED * np.bincount(loop, np.abs(z))).all())
