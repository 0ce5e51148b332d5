"""The tree that joins the nodes whose power can change, with each chain of branches as one link."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._optimise.expressions import NONE
from .._types import Array
from .internals import Topology
from .tree import Tree


@dataclass(frozen=True)
class Skeleton:
    """Its joints are numbered in the order of `nodes`, and link k leads down to joint k.

    A root's link is void. The branches that close loops follow as further links.
    """

    nodes: Array
    tree: Tree  # of the joints
    upper: Array  # the joint at each link's start, or NONE
    lower: Array
    on_loop: Array  # by link
    link_of_branch: Array  # NONE in a part of the grid where nothing changes
    along: Array  # 1 for a branch that points the way of its link, or else -1
    foot_of_node: Array  # the nearest node on a link
    joint_of_node: Array  # the joint below that

    def sum_links(self, by_branch: Array) -> Array:
        """Add up, steps x branches, what belongs to one link."""
        branches = np.flatnonzero(self.link_of_branch != NONE)
        places = self.link_of_branch[branches], branches
        shape = len(self.upper), len(self.link_of_branch)
        return (sparse.csr_array((np.ones(len(branches)), places), shape) @ by_branch.T).T

    def at_or_above(self, marked: Array) -> Array:
        """Mark, steps x joints, each joint that is marked or has a marked one below it."""
        return self.tree.sum_upwards(marked.astype(int)) > 0


def skeleton_of(tree: Tree, ends: Topology, changes: Array) -> Skeleton:
    """`changes` marks the nodes that must be joints."""
    count = ends.node_count
    ties = np.setdiff1d(np.arange(len(ends.from_node)), tree.branches)
    is_joint = changes.copy()
    is_joint[np.concatenate([ends.reference_nodes, ends.from_node[ties], ends.to_node[ties]])] = (
        True
    )
    leads_on = tree.sum_upwards(is_joint.astype(int)) > 0
    is_joint |= np.bincount(tree.parents, leads_on[tree.children], count) > 1
    nodes, number = np.flatnonzero(is_joint), np.cumsum(is_joint) - 1

    joint, above, foot = np.where(is_joint, number, NONE), np.full(count, NONE), np.arange(count)
    for child, parent in zip(tree.children[::-1], tree.parents[::-1], strict=True):
        if leads_on[child] and not is_joint[parent]:
            joint[parent] = joint[child]
    for child, parent in zip(tree.children, tree.parents, strict=True):
        above[child] = number[parent] if is_joint[parent] else above[parent]
        foot[child] = child if leads_on[child] else foot[parent]

    link, along = np.full(len(ends.from_node), NONE), np.ones(len(ends.from_node))
    link[tree.branches], link[ties] = joint[tree.children], len(nodes) + np.arange(len(ties))
    along[tree.branches] = np.where(ends.to_node[tree.branches] == tree.children, 1, -1)
    on_loop = np.zeros(len(nodes) + len(ties), bool)
    on_loop[link[tree.in_loop]] = True
    children = tree.children[is_joint[tree.children]]
    unused = np.zeros(0, int)
    return Skeleton(
        nodes,
        Tree(number[children], above[children], number[children], unused, unused, unused),
        np.append(above[nodes], number[ends.from_node[ties]]),
        np.append(np.arange(len(nodes)), number[ends.to_node[ties]]),
        on_loop,
        link,
        along,
        foot,
        joint[foot],
    )
