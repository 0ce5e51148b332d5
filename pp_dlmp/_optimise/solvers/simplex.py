"""A linear program that is changed and solved again, from the basis that HiGHS ended with.

SciPy's functions always start cold, so this module uses HiGHS's own package.
"""

import highspy as highs
import numpy as np
from scipy import sparse

from ..._types import Array
from .programs import Infeasible, NoSolution
from .silence import without_highs_lines

_OPTIONS = {
    "output_flag": False,
    "simplex_dual_edge_weight_strategy": 1,  # Devex, whose weights cost nothing after a change
    "mip_rel_gap": 5e-4,
    "mip_max_nodes": 300,
}


class Simplex:
    """Minimises cost . x. A solve sets `x`, the `reduced_costs` and the rows' `multipliers`."""

    def __init__(self, cost: Array, lower: Array, upper: Array) -> None:
        self._highs, self.cost = highs.Highs(), cost
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)
        self._highs.addVars(len(cost), lower, upper)
        self._highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)

    def add_rows(self, matrix: sparse.csr_array, lower: Array, upper: Array) -> Array:
        """Return the numbers of the new rows."""
        first, count = self._highs.getNumRow(), len(lower)
        entries = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32), matrix.data
        self._highs.addRows(count, lower, upper, matrix.nnz, *entries)
        return first + np.arange(count)

    def free_rows(self, rows: Array) -> None:
        for row in rows.tolist():
            self._highs.changeRowBounds(row, -np.inf, np.inf)

    def delete_rows(self, rows: Array) -> None:
        """The basis stays valid if none of them binds."""
        self._highs.deleteRows(len(rows), rows.astype(np.int32))

    def set_bounds(self, columns: Array, lower: Array, upper: Array) -> None:
        self._highs.changeColsBounds(len(columns), columns.astype(np.int32), lower, upper)

    def solve(self) -> float:
        solution = self._run(self._highs)
        self.x, self.multipliers = np.array(solution.col_value), np.array(solution.row_dual)
        self._solution = solution
        return float(self.cost @ self.x)

    @property
    def reduced_costs(self) -> Array:
        return np.array(self._solution.col_dual)

    def best_integers(self, columns: Array) -> Array:
        """Solve a copy in which these columns are whole numbers, and return their values."""
        copy = highs.Highs()
        copy.passOptions(self._highs.getOptions())
        copy.passModel(self._highs.getLp())
        kinds = np.full(len(columns), int(highs.HighsVarType.kInteger), np.uint8)
        copy.changeColsIntegrality(len(columns), columns.astype(np.int32), kinds)
        with without_highs_lines():
            return np.array(self._run(copy).col_value)[columns].round()

    @staticmethod
    def _run(solver: highs.Highs) -> highs.HighsSolution:
        statuses = highs.HighsModelStatus
        for _ in range(2):
            solver.run()
            status, solution = solver.getModelStatus(), solver.getSolution()
            if status in (statuses.kOptimal, statuses.kSolutionLimit) and solution.value_valid:
                return solution
            solver.clearSolver()  # the old basis may have become ill-conditioned
        failure = Infeasible if status == statuses.kInfeasible else NoSolution
        raise failure(solver.modelStatusToString(status))
