"""A linear program written row by row, as a yardstick that shares no code with the package."""

import numpy as np
from scipy.optimize import linprog


class LinearProgram:
    """A row is a list of (factor, variable) pairs."""

    def __init__(self):
        self._costs, self._bounds, self._rows = [], [], {"==": [], "<=": []}

    def variable(self, low=0.0, high=None, cost=0.0):
        self._costs.append(cost)
        self._bounds.append((low, high))
        return len(self._costs) - 1

    def require(self, row, sense, right):
        self._rows[sense].append((row, right))

    def least_cost(self):
        sides = []
        for rows in self._rows["<="], self._rows["=="]:
            matrix = np.zeros((len(rows), len(self._costs)))
            for number, (row, _) in enumerate(rows):
                for factor, variable in row:
                    matrix[number, variable] += factor
            sides += [matrix, [right for _, right in rows]] if rows else [None, None]
        answer = linprog(self._costs, *sides, bounds=self._bounds)
        assert answer.success, answer.message
        return answer.fun
