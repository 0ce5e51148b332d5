"""Estimating the money at stake in each variable and row, by which a solver weighs them."""

import numpy as np
from scipy import sparse

from ..._types import Array
from .programs import Objective

_PASSES = 3


def estimate_worth(
    objective: Objective, rows: sparse.csr_array, traded: Array
) -> tuple[Array, Array]:
    """Return what a unit of each variable and of each row is worth.

    A variable is worth its cost, or what it has `traded` at the usual price. A row is worth the
    geometric mean of that over its variables, each divided by its coefficient. A variable with no
    worth of its own, such as a store's level, has the mean of its rows'.
    """
    worth = np.maximum(np.abs(objective.linear) + objective.hessian.diagonal(), traded)
    sizes = abs(rows.copy())
    sizes.eliminate_zeros()
    pattern, logs, row_worth = sizes.sign(), sizes.copy(), np.zeros(rows.shape[0])
    logs.data = np.log(logs.data)
    for _ in range(_PASSES):
        is_known = worth > 0
        count = pattern @ is_known
        total = pattern @ np.log(np.where(is_known, worth, 1)) - logs @ is_known
        is_new = (row_worth == 0) & (count > 0)
        row_worth[is_new] = np.exp(total[is_new] / count[is_new])
        of_rows = row_worth @ sizes / np.maximum((row_worth > 0) @ pattern, 1)
        worth = np.where(is_known, worth, of_rows)
    usual = np.median(worth[worth > 0]) if worth.any() else 1.0
    return np.where(worth > 0, worth, usual), np.where(row_worth > 0, row_worth, usual)
