"""The tree that joins the nodes whose power can change, with each chain of branches as one link."""

from dataclasses import dataclass

import numpy as np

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
    link_of_branch: Array  # NONE in a part of the grid where nothing changes


def skeleton_of(tree: Tree, ends: Topology, changes: Array) -> Skeleton:
    """`changes` marks the nodes that must be joints."""
    ties = np.setdiff1d(np.arange(len(ends.from_node)), tree.branches)
    is_joint = changes.copy()
    for nodes in (ends.reference_nodes, ends.from_node[ties], ends.to_node[ties]):
        is_joint[nodes] = True
    leads_on = tree.sum_upwards(is_joint.astype(int)) > 0
    is_joint |= np.bincount(tree.parents, leads_on[tree.children], ends.node_count) > 1

    joint = np.where(is_joint, np.cumsum(is_joint) - 1, NONE)
    for child, parent in zip(tree.children[::-1], tree.parents[::-1], strict=True):
        if leads_on[child] and not is_joint[parent]:
            joint[parent] = joint[child]
    link = np.full(len(ends.from_node), NONE)
    link[tree.branches], link[ties] = joint[tree.children], is_joint.sum() + np.arange(len(ties))
    return Skeleton(np.flatnonzero(is_joint), link)
