"""How the flows respond to a change in the withdrawals: DistFlow, linearised on the skeleton.

It need only be roughly right, since the exact prices correct it. It must be sparse, so it has a
variable only where and when something can change.
"""

import numpy as np

from ..._optimise.components import numbered
from ..._optimise.expressions import NONE, Expression
from ..._types import Array
from ..skeleton import Skeleton
from .network import Flows, Network


class Response:
    """Its variables follow the model's own, and there is one of its `equations` for each.

    `p` and `q` are the changes at each link's lower end. `w` is that of a joint's squared voltage,
    as a share of its no-load value.
    """

    def __init__(
        self,
        network: Network,
        skeleton: Skeleton,
        flows: Flows,
        no_load_v2: tuple[Array, Array],
        first_column: int,
        link_mva: Array,
    ) -> None:
        self._network, self._skeleton, self._flows = network, skeleton, flows
        self._no_load, self._link_mva = no_load_v2, link_mva
        self.width, self.typical = first_column, np.zeros(0)
        self.equations: list[Expression] = []
        lines = network.admittances
        self._sending = flows.v2[:, network.topology.from_node] / np.abs(lines.ratio) ** 2
        # The change in a branch's i2 for each MW and Mvar more along its link
        self._strain = 2 * skeleton.along * np.array([flows.p, flows.q]) / self._sending

    def solve_for(
        self,
        taken: tuple[Expression, Expression],
        is_free: Array,
        source_v2: Expression,
        watched: Array,
    ) -> tuple[Expression, Expression]:
        """Write the equations for changes `taken` at the joints; return what the sources must add.

        `is_free` says where P and where Q can change, and `watched` whose voltage matters.
        """
        own, z = self._skeleton, self._network.admittances.impedance
        joints, is_link = len(own.nodes), own.upper != NONE
        ends_loop = np.isin(np.arange(joints), own.lower[own.on_loop])
        has_w = own.at_or_above(watched | ends_loop)
        has_p, has_q = (self._by_link(own.at_or_above(free)) for free in is_free)
        # Reactive losses move the voltage too.
        has_q = (has_q | (has_p & self._by_link(has_w))) & is_link | own.on_loop
        has_p = has_p & is_link | own.on_loop
        self.p, self.q = (self._add_variables(has, self._link_mva) for has in (has_p, has_q))
        self.w = self._add_variables(has_w & is_link[:joints], 0.1) + source_v2
        angle = self._add_variables(np.broadcast_to(own.on_loop[:joints], has_w.shape), 0.1)

        needed = []
        for power, part, change, has in (
            (self.p, z.real, taken[0], has_p),
            (self.q, z.imag, taken[1], has_q),
        ):
            by_p, by_q = (own.sum_links(part * strain) for strain in self._strain)
            entering = power + by_p * self.p + by_q * self.q
            leaving = entering.moved(self._cells_at(own.upper), has_w.shape)
            balance = change + leaving - power.sum_by(own.lower, joints)
            self.equations.append(balance[has[:, :joints]])
            needed.append(balance[:, ~is_link[:joints]])

        scale = np.ones(z.shape)
        scale[:, self._network.tree.branches] = self._no_load[1]
        self._resistance = (2 * np.array([z.real, z.imag]) + np.abs(z) ** 2 * self._strain) / scale
        r, x = (own.sum_links(part) for part in self._resistance)
        drop = self.w[:, own.upper] - self.w[:, own.lower] - r * self.p - x * self.q
        self.equations.append(drop[(self._by_link(has_w) | own.on_loop) & is_link])
        r, x = (own.sum_links(part / self._sending) for part in (z.real, z.imag))
        turn = angle[:, own.upper] - angle[:, own.lower] - x * self.p + r * self.q
        self.equations.append(turn[np.broadcast_to(own.on_loop, has_p.shape)])
        return needed[0], needed[1]

    def change_of(self, kind: int, step: Array, place: Array) -> Expression:
        """Return the change in some cells of one of the four arrays of `Flows`."""
        own = self._skeleton
        if kind == 3:
            return self._v2_change(step, place)
        link = own.link_of_branch[place]
        p, q = ((link != NONE) * power[step, link] for power in (self.p, self.q))
        if kind < 2:
            return own.along[place] * (p, q)[kind]
        node = self._network.topology.from_node[place]
        by_voltage = self._flows.i2[step, place] / self._flows.v2[step, node]
        by_p, by_q = self._strain[:, step, place]
        return by_p * p + by_q * q - by_voltage * self._v2_change(step, node)

    def _v2_change(self, step: Array, node: Array) -> Expression:
        own, tree = self._skeleton, self._network.tree
        joint, change = own.joint_of_node[node], self.w[step, own.joint_of_node[node]]
        if (own.nodes[joint] != own.foot_of_node[node]).any():
            steps, place = np.unique(step, return_inverse=True)
            on_tree = self._resistance[:, steps][..., tree.branches]
            path = tree.sum_downwards(np.zeros((2, len(steps), len(own.foot_of_node))), on_tree)
            r, x = path[:, place, own.nodes[joint]] - path[:, place, own.foot_of_node[node]]
            change += r * self.p[step, joint] + x * self.q[step, joint]
        return change * self._no_load[0][step, node]

    def _add_variables(self, present: Array, typical: Array | float) -> Expression:
        columns = numbered(present, self.width)
        self.typical = np.append(self.typical, np.broadcast_to(typical, present.shape).T[present.T])
        self.width += int(present.sum())
        return Expression.of_columns(columns)

    def _by_link(self, by_joint: Array) -> Array:
        return by_joint[:, self._skeleton.lower]

    def _cells_at(self, joints: Array) -> Array:
        firsts = np.arange(len(self._sending))[:, None] * len(self._skeleton.nodes)
        return np.where(joints == NONE, NONE, firsts + joints)
