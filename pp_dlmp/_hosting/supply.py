"""The limits on what sources supply, and on the reactive power of gens that hold a voltage."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._grid.nodal.network import NodalNetwork
from .._participants.base import PLACEHOLDER_MW, Participants
from .._types import Array

# A limit keeps Re(conj(direction) S) below its bound. That of a rating is the direction of S.
_DIRECTIONS = {"max_p_mw": 1, "min_p_mw": -1, "max_q_mvar": 1j, "min_q_mvar": -1j, "max_s_mva": 0}


def balancing(group: Participants) -> tuple[Array, Array]:
    """Mark the elements whose P, and whose Q, is whatever the power flow needs."""
    none = np.zeros((1, len(group.index)), bool)
    is_source = group.data.get("is_slack", none | (group.table == "ext_grid"))[0]
    return is_source, is_source | ~np.isnan(group.held_vm_pu() + none).all(axis=0)


class SupplyLimits(NamedTuple):
    """`summing` leads from the nodes' mismatches to each row's supply S, in MVA."""

    origins: pd.DataFrame
    summing: sparse.csr_array
    direction: Array
    bound: Array
    size: Array

    @classmethod
    def of(cls, groups: list[Participants], network: NodalNetwork, count: int) -> "SupplyLimits":
        """The limits of elements at one of the `count` terminals add up."""
        parts = []
        for group in groups:
            of_p, of_q = balancing(group)
            for column, direction in _DIRECTIONS.items():
                step, at = np.nonzero(group.is_live & (of_q if np.imag(direction) else of_p))
                bound = group[column][step, at] * (-1 if column.startswith("min") else 1)
                facts = {"table": group.table, "column": column, "element": group.index[at]}
                facts |= {"step": step, "terminal": step * count + group.node[at], "bound": bound}
                parts.append(pd.DataFrame(facts))
        firsts = dict.fromkeys(["table", "element", "step"], "first")
        rows = pd.concat(parts).groupby(["terminal", "column"]).agg(firsts | {"bound": "sum"})
        rows = rows[rows["bound"] < PLACEHOLDER_MW].reset_index()
        nodes = 1.0 * (network.terminals[:, rows["terminal"].to_numpy(int)].T != 0)
        is_source = nodes @ network.is_source > 0
        summing = sparse.csr_array(
            nodes * is_source[:, None] * network.is_source + nodes * ~is_source[:, None]
        )
        bound = rows["bound"].to_numpy(float)
        size = np.maximum(np.abs(bound), 0.1 * (summing @ network.size_mva)).clip(1e-9) / 2
        return cls(rows, summing, rows["column"].map(_DIRECTIONS).to_numpy(complex), bound, size)

    def directions(self, supply: Array) -> Array:
        return np.where(self.direction == 0, np.exp(1j * np.angle(supply)), self.direction)

    def excess(self, supply: Array) -> Array:
        return ((self.directions(supply).conj() * supply).real - self.bound) / self.size
